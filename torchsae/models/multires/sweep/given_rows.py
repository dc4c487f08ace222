"""Moves of the priors' parameters with everything Gaussian integrated out, even the pseudo values.

Each proposal costs a factorisation of the whole system.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchsae.kernels.variates import accept
from torchsae.linalg.nested_solver import NestedFactor
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.assemble import Prior
from torchsae.models.multires.sweep.pseudo_values import RowLikelihood
from torchsae.native.fused import Bins

_FEW_TIME_SERIES = 0.1
_AREAS_THAT_HALVE_A_STEP = 40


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
