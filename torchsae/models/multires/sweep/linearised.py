"""An area's likelihood under a curved link, as a Gaussian times a correction.

The Gaussian comes from linearising the link. An area's latent values are written as that
Gaussian's posterior mean plus its Cholesky factor times standard normal ``position``. Under the
identity link the correction is zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.models.multires.links import Link
from torchsae.models.multires.prior.area_likelihood import AreaLikelihood, GaussianLikelihood
from torchsae.native.fused import fused

_LEVEL_WIDENING = 60.0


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


@dataclass(frozen=True)
class Linearised:
    """Pseudo values on the latent scale. Arrays are (year, chain, series, area).

    Attributes:
        anchor: The latent values at which the link is linearised; None for no correction.
        noise: (year, year, chain or 1, series, area), the covariance that the Gaussian gives
            ``pseudo``.
        factors: Of the true covariance of ``pseudo``, and of ``noise``. None under a linear link.
        rise: The link's.
    """

    pseudo: Tensor
    noise: Tensor
    rise: Callable[[Tensor, Tensor], Tensor]
    factors: tuple[small.Factor, small.Factor] | None = None
    anchor: Tensor | None = None

    def correction(self, latent: Tensor) -> Tensor:
        """(chain, series, area): the true log likelihood less the Gaussian one."""
        if self.anchor is None or self.factors is None:
            return torch.zeros_like(latent[0])
        exact = self.factors[0].whiten(self.pseudo - self.anchor - self.rise(latent, self.anchor))
        linear = self.factors[1].whiten(self.pseudo - latent)
        difference = ((linear - exact) * (linear + exact)).sum(0) / 2
        return difference.nan_to_num(-math.inf, -math.inf, -math.inf)


@dataclass(frozen=True)
class CorrectedLikelihood:
    """The likelihood of the priors' parameters with ``position`` held fixed."""

    data: Linearised
    mean: Tensor
    level_variance: Tensor
    position: Tensor

    def posterior(self, covariance: Tensor) -> AreaPosterior:
        prior = covariance + self.level_variance
        return AreaPosterior(prior, self.data.noise, self.data.pseudo - self.mean)

    def latent(self, posterior: AreaPosterior) -> Tensor:
        return self.mean + posterior.shift + posterior.spread.colour(self.position)

    def gaussian(self) -> GaussianLikelihood:
        data = self.data
        return GaussianLikelihood(data.pseudo - self.mean, data.noise + self.level_variance)

    def simplest(self) -> AreaLikelihood:
        return self if self.data.factors else self.gaussian()

    def log_density(self, covariance: small.Upper) -> Tensor:
        posterior = self.posterior(small.symmetric(covariance))
        return posterior.log_density + self.data.correction(self.latent(posterior))

    def with_slope(self, covariance: small.Upper) -> tuple[Tensor, small.Upper]:
        return self.log_density(covariance), self.gaussian().with_slope(covariance)[1]

    def own_factor(self, covariance: Tensor) -> small.Factor:
        """Of the covariance of the pseudo values, given the shared effects."""
        return small.Factor.of(covariance + self.level_variance + self.data.noise)

    def follow(self, covariance: Tensor, shift: Tensor) -> Tensor:
        """How far the posterior mean moves when the prior mean moves by ``shift``."""
        return small.matvec(self.data.noise, self.own_factor(covariance).solve(shift))


def linearise(pseudo: Tensor, noise: Tensor, link: Link, anchor: Tensor) -> Linearised:
    """From pseudo values and their noise in the units of the estimates."""
    if link.linear:
        return Linearised(pseudo, noise, link.rise)
    slope = link.slope(anchor)
    widened, *parts = _widened(noise, slope)
    factors = small.Factor(*parts[:2]), small.Factor(*parts[2:])
    return Linearised(link.on_tangent(pseudo, anchor, slope), widened, link.rise, factors, anchor)


@fused
def _widened(noise: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    noise = noise / (slope.unsqueeze(1) * slope)
    exact = small.Factor.of(noise)
    # A small count could be far smaller still, so on the log scale its level has a long left
    # tail. A Gaussian narrower than that tail would trap any chain that entered it.
    level_variance = exact.whiten(torch.ones_like(slope)).square().sum(0).reciprocal()
    noise = noise + (_LEVEL_WIDENING * level_variance.square()).clamp_max(100)
    wide = small.Factor.of(noise)
    return noise, exact.upper, exact.pivots, wide.upper, wide.pivots


@fused
def position_of(likelihood: CorrectedLikelihood, covariance: Tensor, latent: Tensor) -> Tensor:
    posterior = likelihood.posterior(covariance)
    return posterior.spread.whiten(latent - likelihood.mean - posterior.shift)


@fused
def area_ellipses(
    likelihood: CorrectedLikelihood, covariance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each area's Gaussian posterior mean, its offset from that, and a fresh offset."""
    posterior = likelihood.posterior(covariance)
    colour = posterior.spread.colour
    return likelihood.mean + posterior.shift, colour(likelihood.position), colour(noise)


@fused
def on_ellipse(
    data: Linearised, centre: Tensor, offset: Tensor, fresh: Tensor, angle: Tensor
) -> Tensor:
    """The correction at each area's angle."""
    return data.correction(ellipse_point(centre, offset, fresh, angle))


def ellipse_point(centre: Tensor, offset: Tensor, fresh: Tensor, angle: Tensor) -> Tensor:
    return torch.addcmul(centre, offset, angle.cos()).addcmul_(fresh, angle.sin())


@fused
def shift_ratio(
    likelihood: CorrectedLikelihood, covariance: Tensor, latent: Tensor, shift: Tensor
) -> Tensor:
    """Each area's log likelihood ratio of a shift in its prior mean, which ``latent`` follows."""
    correction = likelihood.data.correction
    corrected = correction(latent + likelihood.follow(covariance, shift)) - correction(latent)
    slope, curvature = likelihood.gaussian().shift_forms(covariance, shift)
    return slope - curvature / 2 + corrected


@fused
def pseudo_noise(likelihood: CorrectedLikelihood, covariance: Tensor, noise: Tensor) -> Tensor:
    """Standard normal noise, given the covariance of the pseudo values."""
    return likelihood.own_factor(covariance).colour(noise)


follow = fused(CorrectedLikelihood.follow)
