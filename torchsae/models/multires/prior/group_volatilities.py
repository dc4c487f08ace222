"""Draws of the groups' volatilities that carry their effects along.

Given the effects, a scale can hardly move where the rows say little about them. With their
standardised values held instead, the likelihood is quadratic in the factor on the effects.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor

from torchsae.kernels.lattice import lattice
from torchsae.kernels.variates import uniform
from torchsae.models.multires.definition import EffectsTerm, State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.shared import SharedEffects
from torchsae.native.fused import fused

Forms = Callable[[Tensor], Tensor]
"""A shift in the areas' prior means -> (2, chain, series, area): the slope and the curvature of
the log likelihood along it."""


def _disjoint_sets(membership: sparse.csr_array) -> np.ndarray:
    """(set, group), true for groups that share no area: states, say, and then metros."""
    sizes = np.diff(membership.indptr)
    taken, sets = [np.zeros(membership.shape[1], bool)], np.full(len(sizes), -1)
    for group in np.argsort(-sizes, kind="stable")[: np.sum(sizes > 1)]:
        areas = membership.indices[membership.indptr[group] : membership.indptr[group + 1]]
        sets[group] = next(number for number, used in enumerate(taken) if not used[areas].any())
        if sets[group] == len(taken) - 1:
            taken.append(np.zeros_like(taken[0]))
        taken[sets[group]][areas] = True
    return sets == np.arange(max(len(taken) - 1, 1))[:, None]


@fused
def _log_density(points: Tensor, current: Tensor, forms: Tensor, sd: float) -> Tensor:
    """Of (point, chain, series, group) log scales."""
    growth = (points - current).expm1()
    return growth * (forms[0] - growth * forms[1] / 2) - (points / sd).square() / 2


class GroupVolatilities:
    def __init__(self, inputs: Inputs, effects: SharedEffects) -> None:
        self._term, self._effects = inputs.options.term(EffectsTerm), effects
        self._nesting = inputs.nesting
        self._sets = inputs.nesting.tensor(_disjoint_sets(inputs.nesting.membership)) > 0

    def move(self, state: State, forms: Forms, generator: Generator) -> State:
        """The volatilities of one set of disjoint groups, which each chain picks at random."""
        effects = state["group_effects"]
        chosen = self._sets[(uniform((*effects.shape[1:3],), generator) * len(self._sets)).long()]
        totals = self._nesting.sum_members(forms(self._effects.group_field(effects * chosen)))
        current, sd = state["group_volatility"] / 2, self._term.group_volatility / 2

        def log_density(points: Tensor) -> Tensor:
            return _log_density(points, current, totals, sd)

        moved = torch.where(
            chosen, lattice(current, log_density, sd / 2, generator=generator), current
        )
        return state | {
            "group_effects": effects * (moved - current).exp(),
            "group_volatility": 2 * moved,
        }
