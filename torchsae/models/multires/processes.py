"""The Gaussian process of an area's own movements, under each cluster's parameters.

Parameters are (chain, series, slot, parameter), unconstrained. The first three are the logs of
the rational quadratic's precision, length and shape.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry
from torchsae.kernels.variates import gamma, normal
from torchsae.kernels.wishart import standard_wishart_root, wishart_root
from torchsae.linalg import small
from torchsae.linalg.covariance import lag_matrix, rational_quadratic
from torchsae.models.multires.by_cluster import OuterSums, pick, transform

Covariances = Callable[[Tensor], Tensor]
"""Labels -> each area's (year, year, chain, series, area) covariance."""

Slope = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Covariances -> each area's log density, and its derivative by the covariance."""


class Process(Protocol):
    least_step: float

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor: ...

    def covariances(self, parameters: Tensor) -> Covariances: ...

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        """Each area's log density, and its (score, chain, series, area) derivatives."""

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        """The posterior, from each cluster's sums of densities, scores and scores' squares."""


class _Kernel:
    """The rational quadratic over a run of years."""

    def __init__(self, years: int, nugget: float, device: torch.device) -> None:
        self.years, self.nugget = years, nugget
        self.lags = lag_matrix(years, device).flatten()
        self.by_lag = (self.lags == torch.arange(years, device=device)[:, None]).double()

    def tables(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return rational_quadratic(parameters[..., :3], self.years, self.nugget)

    def matrix(self, by_lag: Tensor) -> Tensor:
        return by_lag.index_select(0, self.lags).unflatten(0, (self.years, self.years))

    def scores(self, slope: Tensor, derivatives: Tensor, labels: Tensor) -> Tensor:
        return small.matvec(pick(derivatives, labels), small.mix(self.by_lag, slope.flatten(0, 1)))


class SizedProcess:
    """The default: one process an area, whose relative amplitude is a power of the area's size.

    The fourth parameter is that power. The base distribution is normal: at the typical size an
    amplitude of 0.3% to 30%, a length scale of about 1 to 10 years, and a power between no
    dependence on size and the square root law of independent individuals.

    Args:
        loading: (1, series, area).
        log_size: (1, series, area).
    """

    least_step = 0.2
    _MEAN = (-2 * math.log(0.03), math.log(2 * 3.0**2), 0.0, 0.2)
    _SD = (2.3, 1.5, 1.0, 0.12)

    def __init__(self, loading: Tensor, log_size: Tensor, years: int) -> None:
        self._kernel = _Kernel(years, 1e-4, loading.device)
        self._squared, self._falloff = loading.square(), -2 * log_size
        self._mean, self._sd = loading.new_tensor(self._MEAN), loading.new_tensor(self._SD)

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return self._mean + self._sd * normal((*shape, 4), generator)

    def _scale(self, parameters: Tensor, labels: Tensor) -> Tensor:
        return (pick(parameters[..., 3], labels) * self._falloff).exp_().mul_(self._squared)

    def covariances(self, parameters: Tensor) -> Covariances:
        values, _ = self._kernel.tables(parameters)
        return lambda labels: self._kernel.matrix(
            pick(values, labels) * self._scale(parameters, labels)
        )

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        values, derivatives = self._kernel.tables(parameters)
        scale = self._scale(parameters, labels)
        density, by_covariance = slope(self._kernel.matrix(pick(values, labels) * scale))
        scores = self._kernel.scores(by_covariance, derivatives, labels) * scale
        return density, torch.cat([scores, -scores[:1] * self._falloff])

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        standard = (parameters - self._mean) / self._sd
        return Geometry(
            areas.log_density - standard.square().sum(-1) / 2,
            areas.gradient - standard / self._sd,
            areas.metric + torch.diag(self._sd**-2),
        )


class CoefficientProcess:
    """The paper's: features times matrix normal coefficients, which are integrated out.

    After the kernel's three, the parameters are the lower triangle of the Cholesky factor of
    the coefficients' precision, with logs on the diagonal. The base distribution is Gamma(1, 1)
    for the kernel's parameters and Wishart(features + 1, I) for the precision.

    Args:
        features: (year, feature, 1, series, area).
    """

    least_step = 0.05

    def __init__(self, features: Tensor) -> None:
        years, self.size = features.shape[:2]
        self._kernel = _Kernel(years, 1e-8, features.device)
        self._features = features.transpose(0, 1).contiguous()
        self._rows, self._columns = torch.tril_indices(self.size, self.size, device=features.device)
        self._on_diagonal = self._rows == self._columns
        self._degrees = (self.size + 1 - self._rows).double()

    def root(self, parameters: Tensor) -> Tensor:
        """(..., feature, feature), the Cholesky factor of the precision."""
        entries = parameters[..., 3:]
        root = parameters.new_zeros(*parameters.shape[:-1], self.size, self.size)
        root[..., self._rows, self._columns] = torch.where(
            self._on_diagonal, entries.exp(), entries
        )
        return root

    def _joined(self, kernel: Tensor, root: Tensor) -> Tensor:
        entries = root[..., self._rows, self._columns]
        return torch.cat([kernel, torch.where(self._on_diagonal, entries.log(), entries)], dim=-1)

    def _inverse_root(self, parameters: Tensor) -> Tensor:
        identity = torch.eye(self.size, dtype=parameters.dtype, device=parameters.device)
        return torch.linalg.solve_triangular(self.root(parameters), identity, upper=False)

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        ones = self._features.new_ones(*shape, 3)
        root = standard_wishart_root(ones[..., 0] * (self.size + 1), self.size, generator)
        return self._joined(gamma(ones, generator).log(), root)

    def covariances(self, parameters: Tensor) -> Covariances:
        values, inverse = self._kernel.tables(parameters)[0], self._inverse_root(parameters)

        def covariance(labels: Tensor) -> Tensor:
            loadings = transform(inverse, labels, self._features)
            products = small.matmul(loadings.transpose(0, 1), loadings)
            return products.mul_(self._kernel.matrix(pick(values, labels)))

        return covariance

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        """The precision's scores are for a change ``root @ (I + change)``; see ``geometry``."""
        values, derivatives = self._kernel.tables(parameters)
        loadings = transform(self._inverse_root(parameters), labels, self._features)
        products = small.matmul(loadings.transpose(0, 1), loadings)
        kernel = self._kernel.matrix(pick(values, labels))
        density, by_covariance = slope(products * kernel)
        scores = [self._kernel.scores(by_covariance * products, derivatives, labels)]
        pulled = small.matmul(loadings, by_covariance.mul_(kernel).mul_(-2))
        scores += [small.matvec(loadings[: row + 1], pulled[row]) for row in range(self.size)]
        return density, torch.cat(scores)

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        kernel, entries = parameters[..., :3], parameters[..., 3:]
        stretch = torch.where(self._on_diagonal, entries.exp(), 1.0)
        inverse = self._inverse_root(parameters)[..., self._rows[:, None], self._rows]
        jacobian = torch.diag_embed(torch.ones_like(parameters))
        same_column = self._columns[:, None] == self._columns
        jacobian[..., 3:, 3:] = inverse * same_column * stretch[..., None, :]

        # Bartlett: squared diagonal entries are chi-squared, and the others standard normal.
        squares = torch.where(self._on_diagonal, stretch, entries).square()
        degrees = self._degrees * self._on_diagonal
        density = (kernel - kernel.exp()).sum(-1) + (degrees * entries - squares / 2).sum(-1)
        gradient = [1 - kernel.exp(), torch.where(self._on_diagonal, degrees - squares, -entries)]
        metric = [0.5 + kernel.exp(), torch.where(self._on_diagonal, degrees + squares, 1.0)]
        return Geometry(
            areas.log_density + density,
            (areas.gradient[..., None, :] @ jacobian)[..., 0, :] + torch.cat(gradient, -1),
            jacobian.mT @ areas.metric @ jacobian + torch.diag_embed(torch.cat(metric, -1)),
        )

    def _standard_coefficients(
        self, parameters: Tensor, labels: Tensor, values: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Coefficients given the values, whitened on both sides, and the kernel's factors."""
        kernel = self._kernel.matrix(self._kernel.tables(parameters)[0])
        roots = torch.linalg.cholesky_ex(kernel.movedim((0, 1), (-2, -1))).L
        loadings = transform(self._inverse_root(parameters), labels, self._features)
        covariance = small.matmul(loadings.transpose(0, 1), loadings).mul_(pick(kernel, labels))
        loadings = loadings.transpose(0, 1)
        standard = normal(loadings.shape, generator)
        missed = values - (loadings * transform(roots, labels, standard)).sum(1)
        pulls = loadings * small.Factor.of(covariance).solve(missed).unsqueeze(1)
        return standard + transform(roots.mT, labels, pulls), roots

    def draw_precision(
        self,
        parameters: Tensor,
        labels: Tensor,
        sizes: Tensor,
        values: Tensor,
        generator: Generator,
    ) -> tuple[Callable[[], Tensor], Tensor]:
        """Draw the coefficients given (year, chain, series, area) values, then their precision.

        Returns:
            A function giving the (feature, year, chain, series, area) coefficients, and the new
            parameters.
        """
        standard, roots = self._standard_coefficients(parameters, labels, values, generator)
        inverse = self._inverse_root(parameters)
        squares = (
            inverse.mT @ OuterSums(labels, sizes.shape[-1])(standard.transpose(0, 1)) @ inverse
        )
        squares.diagonal(dim1=-2, dim2=-1).add_(1)
        root = wishart_root(sizes * self._kernel.years + self.size + 1, squares, generator)

        def coefficients() -> Tensor:
            return transform(inverse.mT, labels, transform(roots, labels, standard).transpose(0, 1))

        return coefficients, self._joined(parameters[..., :3], root)
