"""Many small symmetric matrices at once.

The batch axes come last and the loops run over the matrix axis, so each step is one long
vector operation. LAPACK, called once per matrix, is several times slower at these sizes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def diagonal(matrix: Tensor) -> Tensor:
    """(n, >= n, *batch) -> a view (n, *batch)."""
    return matrix.diagonal(dim1=0, dim2=1).movedim(-1, 0)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(n, m, *batch), (m, *batch) -> (n, *batch)."""
    total = matrix[:, 0] * vector[0]
    for column in range(1, len(vector)):
        total.addcmul_(matrix[:, column], vector[column])
    return total


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """(n, m, *batch), (m, k, *batch) -> (n, k, *batch)."""
    return matvec(left[:, :, None], right)


def mix(weights: Tensor, values: Tensor) -> Tensor:
    """One (n, m) matrix times (m, *batch) values: (n, *batch)."""
    return (weights @ values.flatten(1)).view(len(weights), *values.shape[1:])


def eliminate(system: Tensor) -> Tensor:
    """Turn [M | B] into [D L' | L^-1 B], where M = L D L' and L has a unit diagonal.

    There is no pivoting, so M must be positive definite or quasi-definite.

    Args:
        system: (n, n + k, *batch). It is overwritten, unless it takes part in autograd. Only
            the upper triangle of M is read, and only that of the result has meaning.
    """
    size = len(system)
    for step in range(size - 1):
        if system.requires_grad:
            row, system = system[step].clone(), system.clone()
        else:
            row = system[step]
        ratios = (row[step + 1 : size] / row[step]).unsqueeze(1)
        system[step + 1 :, step + 1 :].addcmul_(ratios, row[step + 1 :], value=-1)
    return system


@dataclass(frozen=True)
class Factor:
    """M = L D L', from ``eliminate``.

    Attributes:
        upper: (n, n, *batch), L' above the diagonal.
        pivots: (n, *batch), D.
    """

    upper: Tensor
    pivots: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Factor":
        """Factor an (n, n, *batch) matrix, leaving it as it is."""
        return cls.from_eliminated(eliminate(matrix.clone()))

    @classmethod
    def from_eliminated(cls, system: Tensor) -> "Factor":
        pivots = diagonal(system).clone()
        return cls(system[:, : len(system)] / pivots.unsqueeze(1), pivots)

    def forward(self, vector: Tensor) -> Tensor:
        """L^-1 times (n, *batch)."""
        result = vector.clone()
        for step in range(len(result) - 1):
            result[step + 1 :].addcmul_(self.upper[step, step + 1 :], result[step], value=-1)
        return result

    def solve(self, vector: Tensor) -> Tensor:
        """M^-1 times (n, *batch)."""
        result = self.forward(vector).div_(self.pivots)
        for step in range(len(result) - 1, 0, -1):
            result[:step].addcmul_(self.upper[:step, step], result[step], value=-1)
        return result

    def colour(self, noise: Tensor) -> Tensor:
        """Standard normal (n, *batch) noise made to have covariance M."""
        scaled = noise * self.pivots.clamp_min(0).sqrt()
        result = scaled.clone()
        for step in range(len(result) - 1):
            result[step + 1 :].addcmul_(self.upper[step, step + 1 :], scaled[step])
        return result

    def whiten(self, vector: Tensor) -> Tensor:
        """The inverse of ``colour``."""
        return self.forward(vector) * self.pivots.rsqrt()


def _log_density(pivots: Tensor, squares: Tensor) -> Tensor:
    value = -0.5 * (pivots.log().sum(0) + squares + len(pivots) * math.log(2 * math.pi))
    return value.nan_to_num_(-math.inf, -math.inf, -math.inf)


def log_density(covariance: Tensor, residual: Tensor) -> Tensor:
    """Zero-mean normal log density; minus infinity where the covariance is not positive.

    Args:
        covariance: (n, n, *batch).
        residual: (n, *batch).
    """
    system = eliminate(torch.cat([covariance, residual.unsqueeze(1)], dim=1))
    pivots = diagonal(system)
    return _log_density(pivots, system[:, -1].square().div_(pivots).sum(0))


def log_density_and_slope(covariance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """``log_density``, and its (n, n, *batch) derivative by the covariance."""
    size = len(residual)
    system = torch.cat([covariance, residual.unsqueeze(1)], dim=1)
    pivots, whitened = torch.empty_like(residual), torch.empty_like(residual)
    for step in range(size):  # The sweep operator, which ends at [-M^-1 | M^-1 r].
        row = system[step].clone()
        pivots[step], whitened[step] = row[step], row[size]
        ratios = row / row[step]
        system.addcmul_(row[:size].unsqueeze(1), ratios, value=-1)
        system[step] = ratios
        system[:, step] = ratios[:size]
        system[step, step] = -row[step].reciprocal()
    solved = system[:, size]
    slope = torch.addcmul(system[:, :size], solved.unsqueeze(1), solved).mul_(0.5)
    return _log_density(pivots, whitened.square_().div_(pivots).sum(0)), slope
