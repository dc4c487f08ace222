"""An area's likelihood given its pseudo values, as the mixture needs it."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.small import Upper


class AreaLikelihood(Protocol):
    """A dataclass for each area's (chain, series, area) likelihood, given its covariance."""

    def log_density(self, covariance: Upper) -> Tensor: ...

    def with_slope(self, covariance: Upper) -> tuple[Tensor, Upper]: ...


@dataclass(frozen=True)
class GaussianLikelihood:
    """The latent values integrate out exactly.

    Attributes:
        residual: (year, chain, series, area), the pseudo values less their prior mean.
        base: (year, year, chain or 1, series, area), the covariance of the noise and the level.
    """

    residual: Tensor
    base: Tensor

    def log_density(self, covariance: Upper) -> Tensor:
        return small.log_density(covariance, small.upper_rows(self.base), self.residual)

    def with_slope(self, covariance: Upper) -> tuple[Tensor, Upper]:
        return small.log_density_and_slope(covariance, small.upper_rows(self.base), self.residual)

    def shift_forms(self, covariance: Tensor, shift: Tensor) -> Tensor:
        """(2, *batch): the slope and the curvature of the log density along a shift in the mean."""
        factor = small.Factor.of(covariance + self.base)
        residual, shift = factor.forward(self.residual), factor.forward(shift)
        return (torch.stack([residual, shift]) * (shift * factor.pivots.reciprocal())).sum(1)


@dataclass(frozen=True)
class Movements:
    """How an area's own relative movements enter its totals: centred, damped and then scaled.

    Attributes:
        centring: (year,), the weights under which they average 0.
        loading: (chain, series, area).
        largest: (1, series, area), the limit of their standard deviation.
    """

    centring: Tensor
    loading: Tensor
    largest: Tensor

    def scale(self, covariance: Upper) -> Tensor:
        """The square of what multiplies a centred path with this stationary covariance."""
        of_mean = small.mix(self.centring[None], self._with_mean(covariance))[0]
        return self.loading.square() / (1 + (covariance[0][0] - of_mean) / self.largest**2)

    def _with_mean(self, covariance: Upper) -> Tensor:
        return small.mix(self.centring[None], small.symmetric(covariance))[0]

    def covariance(self, covariance: Upper) -> Upper:
        with_mean, scale = self._with_mean(covariance), self.scale(covariance)
        with_mean = with_mean - small.mix(self.centring[None], with_mean) / 2
        return [(row - with_mean[n] - with_mean[n:]) * scale for n, row in enumerate(covariance)]


@dataclass(frozen=True)
class CentredLikelihood:
    """Of the covariance of relative movements."""

    totals: GaussianLikelihood
    movements: Movements

    def log_density(self, covariance: Upper) -> Tensor:
        return self.totals.log_density(self.movements.covariance(covariance))

    def with_slope(self, covariance: Upper) -> tuple[Tensor, Upper]:
        movements = self.movements
        totals, scale = movements.covariance(covariance), movements.scale(covariance)
        density, slope = self.totals.with_slope(totals)
        whole, weights = small.symmetric(slope), movements.centring[:, None, None, None]
        # What a wider path gains is partly taken back by the damping.
        damping = (whole * small.symmetric(totals)).sum((0, 1))
        damping = damping / (movements.largest * movements.loading).square()
        sums = whole.sum(0)
        sums = sums - weights * (sums.sum(0) + damping) / 2
        rows = [row - weights[n] * sums[n:] - sums[n] * weights[n:] for n, row in enumerate(slope)]
        rows[0][0] -= damping
        return density, [row * scale for row in rows]

    def shift_forms(self, covariance: Tensor, shift: Tensor) -> Tensor:
        """As ``GaussianLikelihood``'s, for a relative shift."""
        own = small.symmetric(self.movements.covariance(small.upper_rows(covariance)))
        return self.totals.shift_forms(own, shift * self.movements.loading)
