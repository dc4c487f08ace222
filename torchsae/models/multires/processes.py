"""The Gaussian process of an area's own movements, under each cluster's parameters.

Parameters are (chain, series, slot, parameter), unconstrained. The first three are the logs of
the rational quadratic's precision, length and shape.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry
from torchsae.kernels.variates import normal, uniform
from torchsae.linalg import small
from torchsae.linalg.covariance import rational_quadratic
from torchsae.linalg.small import Upper
from torchsae.models.multires.by_cluster import pick

Covariances = Callable[[Tensor], Upper]
"""Labels -> each area's covariance over years; the batch is (chain, series, area)."""

Slope = Callable[[Upper], tuple[Tensor, Upper]]
"""Covariances -> each area's log density, and its derivative by the covariance."""


class Process(Protocol):
    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor: ...

    def covariances(self, parameters: Tensor) -> Covariances: ...

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        """Each area's log density, and its (score, chain, series, area) derivatives."""

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        """The posterior, from each cluster's sums of densities, scores and scores' squares."""


def stationary(by_lag: Tensor) -> Upper:
    return [by_lag[: len(by_lag) - year] for year in range(len(by_lag))]


def kernel_scores(slope: Upper, derivatives: Tensor, labels: Tensor) -> Tensor:
    """From derivatives by a stationary covariance's entries to those by its parameters."""
    by_lag = slope[0].clone()
    for row in slope[1:]:
        by_lag[: len(row)] += row
    by_lag[1:] *= 2
    return small.matvec(pick(derivatives, labels), by_lag)


class SizedProcess:
    """The default: one process an area, whose relative amplitude is a power of the area's size.

    Three more parameters follow the kernel's: its roughness, the log of a white noise variance
    relative to the kernel's fall at lag 1, and that power. The base distribution is normal: at the
    typical size an amplitude of 0.4% to 20%, a length scale of about 1 to 10 years, paths nearer
    a random walk than a smooth curve, white noise of about half a year's step, and a power
    between no dependence on size and the square root law of independent individuals.

    Sampling noise hides how rough the paths are, and noisy predictors make them rougher. A kernel
    that is always smooth fits as well, but its intervals for changes are too narrow.

    Args:
        loading: (1, series, area).
        log_size: (1, series, area).
    """

    _MEAN = (-2 * math.log(0.03), math.log(2 * 3.0**2), 0.0, 2.0, -0.7, 0.2)
    _SD = (2.0, 1.5, 1.0, 1.0, 0.7, 0.12)

    def __init__(self, loading: Tensor, log_size: Tensor, years: int) -> None:
        self._years = years
        self._squared, self._falloff = loading.square(), -2 * log_size
        self._mean, self._sd = loading.new_tensor(self._MEAN), loading.new_tensor(self._SD)

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return self._mean + self._sd * normal((*shape, len(self._MEAN)), generator)

    def with_volatility(self, volatility: Tensor) -> "SizedProcess":
        """The process with variances multiplied by exp of (chain, series, area) values."""
        process = copy(self)
        process._squared = self._squared * volatility.exp()
        return process

    def propose(self, parameters: Tensor, reach: Tensor, generator: Generator) -> Tensor:
        """A move that is reversible for the base distribution; ``reach`` (0 to 1) is by cluster."""
        angle = math.pi / 2 * (-2.5 * uniform((*parameters.shape[:2], 1), generator)).exp()
        angle = (angle * reach)[..., None]
        fresh = self._sd * normal(parameters.shape, generator)
        return self._mean + angle.cos() * (parameters - self._mean) + angle.sin() * fresh

    def _kernel(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = rational_quadratic(
            parameters[..., :3], self._years, 1e-4, parameters[..., 3]
        )
        white = torch.zeros_like(values)
        white[0] = (parameters[..., 4] - parameters[..., 0] - parameters[..., 1]).exp()
        slopes[:2] -= white
        return values + white, torch.cat([slopes, white[None]])

    def _scale(self, parameters: Tensor, labels: Tensor) -> Tensor:
        return (pick(parameters[..., 5], labels) * self._falloff).exp_() * self._squared

    def covariances(self, parameters: Tensor) -> Covariances:
        values, _ = self._kernel(parameters)
        return lambda labels: stationary(pick(values, labels) * self._scale(parameters, labels))

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        values, derivatives = self._kernel(parameters)
        scale = self._scale(parameters, labels)
        density, by_covariance = slope(stationary(pick(values, labels) * scale))
        scores = kernel_scores(by_covariance, derivatives, labels) * scale
        return density, torch.cat([scores, -scores[:1] * self._falloff])

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        standard = (parameters - self._mean) / self._sd
        return Geometry(
            areas.log_density - standard.square().sum(-1) / 2,
            areas.gradient - standard / self._sd,
            areas.metric + torch.diag(self._sd**-2),
        )
