"""The paper's Gaussian process: predictors times coefficients that vary smoothly over years."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry
from torchsae.kernels.variates import gamma, normal
from torchsae.kernels.wishart import standard_wishart_root, wishart_root
from torchsae.linalg import small
from torchsae.linalg.covariance import rational_quadratic
from torchsae.linalg.small import Upper
from torchsae.models.multires.by_cluster import OuterSums, pick, transform
from torchsae.models.multires.processes import Covariances, Slope, kernel_scores, stationary


def _products(loadings: Tensor) -> Upper:
    """Inner products between the years of (feature, year, *batch) loadings."""
    by_year = loadings.transpose(0, 1)
    return [small.matvec(by_year[year:], by_year[year]) for year in range(len(by_year))]


def _times(first: Upper, second: Upper) -> Upper:
    return [left * right for left, right in zip(first, second, strict=True)]


class CoefficientProcess:
    """The paper's: features times matrix normal coefficients, which are integrated out.

    The coefficients' precision is R R', with R lower triangular. After the kernel's three, the
    parameters are R's lower triangle: logs on the diagonal and, below it, ratios to the column's
    diagonal entry. The base distribution is Gamma(1, 1) for the kernel's parameters and
    Wishart(features + 1, I) for the precision.

    Args:
        features: (year, feature, 1, series, area).
    """

    def __init__(self, features: Tensor) -> None:
        self._years, self.size = features.shape[:2]
        self._kernel = partial(rational_quadratic, times=self._years, nugget=1e-8)
        self._features = features.transpose(0, 1).contiguous()
        self._rows, self._columns = torch.tril_indices(self.size, self.size, device=features.device)
        self._on_diagonal = self._rows == self._columns
        # Bartlett's degrees of freedom, plus the Jacobian of the ratios below each diagonal entry.
        self._powers = 2 * (self.size - self._rows).double() * self._on_diagonal

    def root(self, parameters: Tensor) -> Tensor:
        """(..., feature, feature), the Cholesky factor of the precision."""
        table = parameters.new_zeros(*parameters.shape[:-1], self.size, self.size)
        table[..., self._rows, self._columns] = parameters[..., 3:]
        scales = table.diagonal(dim1=-2, dim2=-1).exp()
        return table.tril(-1) * scales[..., None, :] + torch.diag_embed(scales)

    def _joined(self, kernel: Tensor, root: Tensor) -> Tensor:
        scales = root.diagonal(dim1=-2, dim2=-1)
        table = root.tril(-1) / scales[..., None, :] + torch.diag_embed(scales.log())
        return torch.cat([kernel, table[..., self._rows, self._columns]], dim=-1)

    def _inverse_root(self, parameters: Tensor) -> Tensor:
        identity = torch.eye(self.size, dtype=parameters.dtype, device=parameters.device)
        return torch.linalg.solve_triangular(self.root(parameters), identity, upper=False)

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        ones = self._features.new_ones(*shape, 3)
        root = standard_wishart_root(ones[..., 0] * (self.size + 1), self.size, generator)
        return self._joined(gamma(ones, generator).log(), root)

    def covariances(self, parameters: Tensor) -> Covariances:
        values, inverse = self._kernel(parameters[..., :3])[0], self._inverse_root(parameters)
        return lambda labels: _times(
            _products(transform(inverse, labels, self._features)), stationary(pick(values, labels))
        )

    def scores(self, parameters: Tensor, labels: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        """The precision's scores are for a change ``root @ (I + change)``; see ``geometry``."""
        values, derivatives = self._kernel(parameters[..., :3])
        loadings = transform(self._inverse_root(parameters), labels, self._features)
        products, kernel = _products(loadings), stationary(pick(values, labels))
        density, by_covariance = slope(_times(products, kernel))
        scores = [kernel_scores(_times(by_covariance, products), derivatives, labels)]
        pulled = small.matmul(loadings, small.symmetric(_times(by_covariance, kernel)).mul_(-2))
        scores += [small.matvec(loadings[: row + 1], pulled[row]) for row in range(self.size)]
        return density, torch.cat(scores)

    def geometry(self, parameters: Tensor, areas: Geometry) -> Geometry:
        kernel, entries, root = parameters[..., :3], parameters[..., 3:], self.root(parameters)
        scales = root[..., self._columns, self._columns]
        inverse = self._inverse_root(parameters)[..., self._rows[:, None], self._rows]
        by_ratio = inverse * (self._columns[:, None] == self._columns) * scales[..., None, :]
        jacobian = torch.diag_embed(torch.ones_like(parameters))
        jacobian[..., 3:, 3:] = torch.where(self._on_diagonal, jacobian[..., 3:, 3:], by_ratio)

        squares = root.square().sum(-2)
        density = (kernel - kernel.exp()).sum(-1) + entries @ self._powers - squares.sum(-1) / 2
        squares = squares[..., self._columns]
        gradient = [
            1 - kernel.exp(),
            torch.where(self._on_diagonal, self._powers - squares, -entries * scales**2),
        ]
        metric = [
            0.5 + kernel.exp(),
            torch.where(self._on_diagonal, self._powers + squares, scales**2),
        ]
        return Geometry(
            areas.log_density + density,
            (areas.gradient[..., None, :] @ jacobian)[..., 0, :] + torch.cat(gradient, -1),
            jacobian.mT @ areas.metric @ jacobian + torch.diag_embed(torch.cat(metric, -1)),
        )

    def _standard_coefficients(
        self, parameters: Tensor, labels: Tensor, values: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Coefficients given the values, whitened on both sides, and the kernel's factors."""
        kernel = self._kernel(parameters[..., :3])[0]
        roots = torch.linalg.cholesky_ex(
            small.symmetric(stationary(kernel)).movedim((0, 1), (-2, -1))
        ).L
        loadings = transform(self._inverse_root(parameters), labels, self._features)
        covariance = small.symmetric(_times(_products(loadings), stationary(pick(kernel, labels))))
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
        squares = inverse.mT @ OuterSums(labels, sizes.shape[-1])(standard) @ inverse
        squares.diagonal(dim1=-2, dim2=-1).add_(1)
        root = wishart_root(sizes * self._years + self.size + 1, squares, generator)

        def coefficients() -> Tensor:
            return transform(inverse.mT, labels, transform(roots, labels, standard).transpose(0, 1))

        return coefficients, self._joined(parameters[..., :3], root)
