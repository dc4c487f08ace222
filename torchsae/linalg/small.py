"""Many small symmetric matrices at once.

The batch axes come last and the loops run over the matrix axis, so each step is one long
vector operation. LAPACK, called once per matrix, is several times slower at these sizes.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce

import torch
from torch import Tensor

Upper = list[Tensor]
"""A symmetric matrix as its rows from the diagonal on: row i is (n - i, *batch)."""

_LONG_BATCH = 1500
_SHARED_LOG = 5
"""Their product stays in range if each is within 1e-60 and 1e60."""


def diagonal(matrix: Tensor) -> Tensor:
    """(n, >= n, *batch) -> a view (n, *batch)."""
    return matrix.diagonal(dim1=0, dim2=1).movedim(-1, 0)


def batch_last(matrices: Tensor) -> Tensor:
    """A view of (*batch, n, m) matrices, as torch's own linear algebra has them, in our order."""
    return matrices.movedim((-2, -1), (0, 1))


def batch_first(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(n, m, *batch), (m, *batch) -> (n, *batch)."""
    total = matrix[:, 0] * vector[0]
    for column in range(1, len(vector)):
        total.addcmul_(matrix[:, column], vector[column])
    return total


def lower_matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matvec`` that reads only the lower triangle."""
    total = matrix[:, 0] * vector[0]
    for column in range(1, len(vector)):
        total[column:].addcmul_(matrix[column:, column], vector[column])
    return total


def upper_matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matvec`` that reads only the upper triangle."""
    total = matrix[:, -1] * vector[-1]
    for column in range(len(vector) - 1):
        total[: column + 1].addcmul_(matrix[: column + 1, column], vector[column])
    return total


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """(n, m, *batch), (m, k, *batch) -> (n, k, *batch)."""
    return matvec(left[:, :, None], right)


def mix(weights: Tensor, values: Tensor) -> Tensor:
    """One (n, m) matrix times (m, *batch) values: (n, *batch)."""
    return (weights @ values.flatten(1)).view(len(weights), *values.shape[1:])


def congruent(weights: Tensor, matrix: Tensor, others: Tensor | None = None) -> Tensor:
    """weights matrix others', for fixed weights and an (n, m, *batch) matrix. By default the
    others are the weights."""
    return mix(
        weights, mix(weights if others is None else others, matrix.transpose(0, 1)).transpose(0, 1)
    )


def upper_rows(matrix: Tensor) -> Upper:
    return [row[position:] for position, row in enumerate(matrix)]


def symmetric(rows: Upper) -> Tensor:
    """The whole (n, n, *batch) matrix."""
    matrix = rows[0].new_empty(len(rows), *rows[0].shape)
    for position, row in enumerate(rows):
        matrix[position, position:] = row
        matrix[position + 1 :, position] = row[1:]
    return matrix


def packed(rows: Upper) -> Tensor:
    """(n (n + 1) / 2, *batch), the rows end to end."""
    return torch.cat(rows)


def unpacked(entries: Tensor) -> Tensor:
    """The result of ``packed`` -> (*batch, n, n), laid out for torch's own linear algebra."""
    size = math.isqrt(2 * len(entries))
    places = _packed_places(size, entries.device)
    return entries.movedim(0, -1).index_select(-1, places.flatten()).unflatten(-1, places.shape)


@cache
def _packed_places(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        steps = torch.arange(size, device=device)
        row, column = torch.minimum(steps[:, None], steps), torch.maximum(steps[:, None], steps)
        return row * (2 * size - row - 1) // 2 + column


def gram(left: Tensor, right: Tensor) -> Upper:
    """left' right for two (m, n, *batch) matrices, where that is known to be symmetric."""
    left, right = left.transpose(0, 1), right.transpose(0, 1)
    return [matvec(right[row:], left[row]) for row in range(len(left))]


def eliminate(system: Tensor) -> Tensor:
    """Turn [M | B] into [D L' | L^-1 B], where M = L D L' and L has a unit diagonal.

    There is no pivoting, so M must be positive definite or quasi-definite.

    Args:
        system: (n, n + k, *batch). It is overwritten, unless it takes part in autograd. Only
            the upper triangle of M is read, and only that of the result has meaning.
    """
    size = len(system)
    if system.requires_grad:
        done, rest = [], system
        for step in range(size):
            row, rest = rest[0], rest[1:, 1:]
            done.append(torch.cat([system[step, :step], row]))
            rest = rest - (row[1 : size - step] / row[0]).unsqueeze(1) * row[1:]
        return torch.stack(done) if done else system
    if system[:1, :1].numel() >= _LONG_BATCH:
        _eliminate_rows(upper_rows(system))
        return system
    for step in range(size - 1):
        row = system[step]
        ratios = (row[step + 1 : size] * row[step].reciprocal()).unsqueeze(1)
        system[step + 1 :, step + 1 :].addcmul_(ratios, row[step + 1 :], value=-1)
    return system


def _eliminate_rows(rows: Upper) -> list[Tensor]:
    """``eliminate`` a row at a time: more calls, but half the arithmetic, and done in cache.

    Returns each row of L' to the right of the diagonal.
    """
    ratios: list[Tensor] = []
    for position, row in enumerate(rows):
        for earlier, ratio in enumerate(ratios):
            lag = position - earlier
            row.addcmul_(ratio[lag - 1], rows[earlier][lag:], value=-1)
        ratios.append(row[1 : len(rows) - position] * row[0].reciprocal())
    return ratios


@dataclass(frozen=True)
class Factor:
    """M = L D L', from ``eliminate``.

    Attributes:
        upper: (n, n, *batch), L' above the diagonal and zero elsewhere.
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
        upper = system[:, : len(system)] * pivots.reciprocal().unsqueeze(1)
        for row in range(len(upper)):
            upper[row, : row + 1] = 0
        return cls(upper, pivots)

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


def log_product(factors: list[Tensor]) -> Tensor:
    """Minus infinity unless all are positive. A few share each logarithm."""
    runs = (factors[at : at + _SHARED_LOG] for at in range(0, len(factors), _SHARED_LOG))
    first, *others = (reduce(torch.mul, [one.clamp_min(0) for one in run]).log() for run in runs)
    return sum(others, first)


def _normal(first: Upper, second: Upper, residual: Tensor) -> tuple[Tensor, Upper, list[Tensor]]:
    """The log density, the eliminated rows with the residual as last column, and their ratios."""
    rows = []
    for position, value in enumerate(residual):
        row = residual.new_empty(len(residual) - position + 1, *value.shape)
        torch.add(first[position].expand_as(row[:-1]), second[position], out=row[:-1])
        row[-1] = value
        rows.append(row)
    ratios = _eliminate_rows(rows)
    total = log_product([row[0] for row in rows]).add_(len(rows) * math.log(2 * math.pi))
    for row in rows:
        total.addcmul_(row[-1], row[-1] * row[0].reciprocal())
    return total.mul_(-0.5).nan_to_num_(-math.inf, -math.inf, -math.inf), rows, ratios


def log_density(first: Upper, second: Upper, residual: Tensor) -> Tensor:
    """The zero-mean normal log density of (n, *batch) residuals, for the covariance
    ``first + second``. It is minus infinity where that is not positive definite."""
    return _normal(first, second, residual)[0]


def log_density_and_slope(first: Upper, second: Upper, residual: Tensor) -> tuple[Tensor, Upper]:
    """``log_density``, and its derivative by each entry of the covariance."""
    density, rows, ratios = _normal(first, second, residual)
    size = len(rows)
    # Takahashi's recursion gives the inverse, and the solution as one more column of it.
    inverse = residual.new_empty(size, size + 1, *residual.shape[1:])
    for step in reversed(range(size)):
        row = inverse[step, step + 1 :]
        row[:-1], row[-1] = 0, rows[step][-1] * rows[step][0].reciprocal()
        for later, ratio in enumerate(ratios[step], step + 1):
            row.addcmul_(ratio, inverse[later, step + 1 :], value=-1)
        inverse[step + 1 :, step] = row[:-1]
        inverse[step, step] = rows[step][0].reciprocal() - (ratios[step] * row[:-1]).sum(0)
    solved = inverse[:, size]
    slope = [inverse[i, i:size].addcmul_(solved[i], solved[i:], value=-1) for i in range(size)]
    return density, [row.mul_(-0.5) for row in slope]
