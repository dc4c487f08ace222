"""An area's likelihood given its pseudo values, as the mixture needs it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsae.linalg import small


@dataclass(frozen=True)
class GaussianEvidence:
    """The latent values integrate out exactly.

    Attributes:
        residual: (year, chain, series, area), the pseudo values less their prior mean.
        base: (year, year, 1, series, area), the covariance of the noise and the level.
    """

    residual: Tensor
    base: Tensor

    def log_density(self, covariance: Tensor) -> Tensor:
        return small.log_density(covariance + self.base, self.residual)

    def with_slope(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return small.log_density_and_slope(covariance + self.base, self.residual)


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
