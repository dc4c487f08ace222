"""An area's likelihood given its pseudo values, as the mixture needs it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.small import Upper


@dataclass(frozen=True)
class GaussianEvidence:
    """The latent values integrate out exactly.

    Attributes:
        residual: (year, chain, series, area), the pseudo values less their prior mean.
        base: (year, year, 1, series, area), the covariance of the noise and the level.
    """

    residual: Tensor
    base: Tensor

    def log_density(self, covariance: Upper) -> Tensor:
        return small.log_density(covariance, small.upper_rows(self.base), self.residual)

    def with_slope(self, covariance: Upper) -> tuple[Tensor, Upper]:
        return small.log_density_and_slope(covariance, small.upper_rows(self.base), self.residual)

    def by_shift(self, covariance: Tensor) -> Callable[[Tensor], Tensor]:
        """The (chain, series) log likelihood ratio of a shift in the prior mean."""
        factor = small.Factor.from_eliminated(small.eliminate(covariance + self.base))
        residual = factor.forward(self.residual)

        def log_ratio(shift: Tensor) -> Tensor:
            shift = factor.forward(shift)
            return (torch.add(residual, shift, alpha=-0.5) * shift / factor.pivots).sum((0, -1))

        return log_ratio


class AreaPosterior:
    """Each area's Gaussian posterior, given pseudo values with a covariance of ``noise``.

    Args:
        prior: (year, year, chain, series, area), the covariance of the latent values.
        residual: (year, chain, series, area), the pseudo values less their prior mean.

    Attributes:
        shift: The posterior mean less the prior mean.
        spread: The factored posterior covariance.
        log_density: (chain, series, area), of ``residual``, up to a constant.
    """

    def __init__(self, prior: Tensor, noise: Tensor, residual: Tensor) -> None:
        years = len(residual)
        system = small.eliminate(torch.cat([prior + noise, prior, residual.unsqueeze(1)], dim=1))
        pivots = small.diagonal(system)
        whitened = system[:, years:] * pivots.rsqrt().unsqueeze(1)
        products = small.matmul(whitened[:, :years].transpose(0, 1), whitened)
        self.shift = products[:, years]
        self.spread = small.Factor.from_eliminated(small.eliminate(prior - products[:, :years]))
        self.log_density = -0.5 * (pivots.log() + whitened[:, years].square()).sum(0)
