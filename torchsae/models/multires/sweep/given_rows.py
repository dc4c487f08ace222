"""Moves of the priors' parameters with everything Gaussian integrated out, even the pseudo values.

Each proposal costs a factorisation of the whole system.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry, langevin
from torchsae.kernels.variates import accept, normal, uniform
from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.assemble import Prior
from torchsae.models.multires.prior.shared import SharedEffects
from torchsae.models.multires.sweep.pseudo_values import RowLikelihood
from torchsae.native.fused import Bins, Total, fused

_FEW_TIME_SERIES = 0.1
_AREAS_THAT_HALVE_A_STEP = 40
_PROBES, _STEP_RANGE = 3, 1.3
_SCATTER_SHARE = 0.45
"""Of a chi-square variate's mean square that is its variance, at two or three degrees."""


class Marginal(Protocol):
    """The rows' distribution with everything Gaussian integrated out, as ``Block`` gives it."""

    prior: Prior
    rows: RowLikelihood

    def residual(self) -> Tensor: ...

    def factor(self, state: State, covariance: Tensor, noise: Tensor) -> NestedFactor: ...


def _log_likelihood(block: Marginal, chains: int) -> Callable[[State, Tensor], Tensor]:
    """From a state and the areas' covariances to (chain, series)."""
    residual = block.residual().expand(chains, -1, -1)

    def at(state: State, covariance: Tensor) -> Tensor:
        factor = block.factor(state, covariance, block.rows.noise)
        return -(factor.log_det + (residual * factor.solve(residual).rows).sum(-1)) / 2

    return at


class ClusterMoves:
    """Moves all clusters at once.

    When hardly any area of a cluster has two rows, the pseudo values are mostly echoes of its
    parameters, and conditioning on them would hold those parameters nearly still.
    """

    def __init__(self, inputs: Inputs, prior: Prior) -> None:
        has_series = inputs.rows.own_counts() > 1
        self._has_series, self._mixture = inputs.tensor(has_series), prior.mixture
        # Predictors can form clusters of nothing but areas with one row.
        few = has_series.mean(axis=1).min() < _FEW_TIME_SERIES or prior.mixture.similarities
        self._propose = prior.propose if few else None

    def move(
        self, state: State, covariance: Tensor, block: Marginal, generator: Generator
    ) -> tuple[State, Tensor]:
        """The state, and the areas' covariances in it."""
        if self._propose is None:
            return state, covariance
        current = state["clusters"]
        informed = Bins(state["labels"], self._mixture.slots).totals(self._has_series)
        proposal = self._propose(current, 1 / (1 + informed / _AREAS_THAT_HALVE_A_STEP), generator)
        proposed = self._mixture.covariance(state | {"clusters": proposal})
        likelihood = _log_likelihood(block, len(current))
        moved = accept(likelihood(state, proposed) - likelihood(state, covariance), generator)
        state = state | {"clusters": torch.where(moved[..., None, None], proposal, current)}
        return state, torch.where(moved[..., None], proposed, covariance)


def move_group_prior(
    state: State,
    factor: NestedFactor,
    residual: Tensor,
    effects: SharedEffects,
    generator: Generator,
    *,
    settling: bool = False,
) -> State:
    """A Langevin step in the prior of the groups' effects, which must then be drawn anew.

    Given the effects, or their standardised values, that prior creeps along a narrow ridge. The
    gradient needs traces of the effects' posterior covariance, which a few random probes estimate
    (Hutchinson 1989). They are the same at both ends of the step, so the move is exact.

    Args:
        settling: Take a short step unchecked, to come in from afar.
    """
    reduced = factor.reduced(residual * factor.system.nesting.present)
    years, *batch = state["group_effects"].shape
    probes = normal((years, _PROBES, *batch), generator) * effects.effects.active

    def geometry(position: Tensor) -> Geometry:
        moved: State = state | {"group_prior": position.movedim(-1, 0)}
        precisions, drawn = effects.precisions(moved), effects.coloured(probes, moved)
        precision = small.batch_last(precisions.groups)
        density, solved = factor.with_precisions(precisions).group_posterior(
            reduced, _pulls(precision, drawn)
        )
        everything = Bins(density.new_zeros(1, 1, 1, dtype=torch.int64), 1)
        scores, squares = _scores(precision, *effects.slopes(moved), solved, drawn, by=everything)
        prior = effects.prior_geometry(position)
        return Geometry(
            density + prior.log_density,
            scores[..., 0].movedim(0, -1) + prior.gradient,
            _SCATTER_SHARE * small.unpacked(squares[..., 0]) + prior.metric,
        )

    step = (-_STEP_RANGE * uniform(batch[:2], generator)).exp() * (0.5 if settling else 1)
    start = state["group_prior"].movedim(0, -1)
    prior, _ = langevin(start, geometry, step, generator=generator, adjusted=not settling)
    return state | {"group_prior": prior.movedim(-1, 0)}


_pulls = fused(small.matmul)


@fused
def _scores(
    precision: Tensor, log_size: Tensor, by_memory: Tensor, solved: Tensor, drawn: Tensor
) -> tuple[Total, Total]:
    """Each group's estimated scores, and the packed squares of their parts that the rows give."""

    def forms(left: Tensor, right: Tensor) -> Tensor:
        scale, memory = (
            (small.matmul(one, left) * right).sum((0, 1)) for one in (precision, by_memory)
        )
        return torch.stack([scale, scale * log_size, -memory / 2])

    observed = forms(solved[:, :1], solved[:, :1])
    expected = forms(drawn - solved[:, 1:], drawn) / drawn.shape[1]
    return Total(observed - expected), Total(
        small.packed(small.gram(observed[None], observed[None]))
    )
