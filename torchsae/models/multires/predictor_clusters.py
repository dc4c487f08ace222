"""The (Y,X) model: areas with like predictors are more likely to share a cluster.

An area's predictors are a matrix normal trend plus noise. The trend has the cluster's precision
across predictors and a conditional autoregression across years. Labels are drawn with the
trend integrated out.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from torchsae.kernels.dirichlet_process import cluster_sizes
from torchsae.kernels.lattice import lattice
from torchsae.kernels.variates import gamma, normal, uniform
from torchsae.kernels.wishart import standard_wishart_root, wishart_root
from torchsae.linalg import small
from torchsae.linalg.covariance import neighbours
from torchsae.models.multires.by_cluster import OuterSums, pick, total, transform
from torchsae.sampling.driver import State


def standardised(predictors: np.ndarray) -> np.ndarray:
    """(series, area, year, predictor) values on a signed log scale, with mean 0 and variance 1."""
    magnitude = np.abs(predictors)
    typical = np.median(magnitude, axis=(1, 2), keepdims=True)
    typical = np.where(typical > 0, typical, magnitude.mean(axis=(1, 2), keepdims=True))
    logs = np.arcsinh(100 * predictors / np.where(typical > 0, typical, 1.0))
    logs = logs - logs.mean(axis=(1, 2), keepdims=True)
    spread = logs.std(axis=(1, 2), keepdims=True)
    return logs / np.where(spread > 1e-12, spread, 1.0)


class PredictorClusters:
    """Owns the state's ``trend_root``, ``trend_precision``, ``trend_correlation``, ``noise_root``.

    Args:
        values: (predictor, year, 1, series, area).
        noise_weight: Extra degrees of freedom that hold the noise precision at the identity.
            The paper has none.
    """

    def __init__(self, values: Tensor, noise_weight: float) -> None:
        self.values, self._noise_weight = values, noise_weight
        self._size, self._years = values.shape[:2]
        self._adjacent = neighbours(self._years, values)
        self._degree = self._adjacent.sum(0).clamp_min(1)
        scale = self._degree.rsqrt()
        self._spectrum = torch.linalg.eigvalsh(scale[:, None] * self._adjacent * scale)
        self._identity = torch.eye(self._size, dtype=values.dtype, device=values.device)

    def start(self, shape: tuple[int, int, int], generator: Generator) -> State:
        """A draw from the prior, for (chain, series, slot) clusters."""
        ones = self.values.new_ones(shape)
        degrees = ones[..., :1] * (self._size + 1 + self._noise_weight)
        noise_root = standard_wishart_root(degrees, self._size, generator)
        return {
            "trend_root": standard_wishart_root(ones * (self._size + 1), self._size, generator),
            "trend_precision": gamma(ones, generator),
            "trend_correlation": 2 * uniform(shape, generator) - 1,
            "noise_root": noise_root / (1 + self._noise_weight) ** 0.5,
        }

    def _structure(self, correlation: Tensor) -> Tensor:
        return torch.diag(self._degree) - correlation[..., None, None] * self._adjacent

    def _bases(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Bases across predictors and years in which the noise is white and the trend's
        covariance diagonal, with that (predictor, year, chain, series, slot) diagonal."""
        relative = torch.linalg.solve_triangular(
            state["trend_root"], state["noise_root"], upper=False
        )
        across, turn = torch.linalg.eigh(relative.mT @ relative)
        along, years = torch.linalg.eigh(self._structure(state["trend_correlation"]))
        along = along.clamp_min(1e-14) * state["trend_precision"][..., None]
        variance = across.clamp_min(0)[..., :, None] / along[..., None, :]
        return (state["noise_root"] @ turn).mT, years.mT, variance.movedim((-2, -1), (0, 1))

    def _rotated(self, across: Tensor, along: Tensor, labels: Tensor, values: Tensor) -> Tensor:
        half = transform(across, labels, values).transpose(0, 1)
        return transform(along, labels, half).transpose(0, 1)

    def log_likelihood(self, state: State) -> Callable[[Tensor], Tensor]:
        """Labels -> each area's log density, up to a term that all clusters share."""
        across, along, variance = self._bases(state)
        log_det, weights = variance.log1p().sum((0, 1)), (1 + variance).reciprocal().contiguous()

        def density(labels: Tensor) -> Tensor:
            squares = self._rotated(across, along, labels, self.values).square_()
            return -0.5 * (squares.mul_(pick(weights, labels)).sum((0, 1)) + pick(log_det, labels))

        return density

    def update(self, state: State, generator: Generator) -> State:
        """Draw the trends, then the parameters given them. Empty clusters get prior draws."""
        labels, slots = state["labels"], state["trend_precision"].shape[-1]
        sizes = cluster_sizes(labels, slots)
        across, along, variance = self._bases(state)
        shrink = pick((variance / (1 + variance)).contiguous(), labels)
        rotated = self._rotated(across, along, labels, self.values) * shrink
        rotated.addcmul_(shrink.sqrt(), normal(rotated.shape, generator))
        trends = self._rotated(torch.linalg.inv_ex(across).inverse, along.mT, labels, rotated)

        noise = (self.values - trends).permute(2, 3, 0, 1, 4).flatten(-2)
        degrees = self._size + 1 + self._noise_weight + noise.shape[-1]
        inverse_scale = noise @ noise.mT + (1 + self._noise_weight) * self._identity
        noise_root = wishart_root(
            sizes.new_full(sizes.shape[:2], degrees), inverse_scale, generator
        )

        structure = self._structure(state["trend_correlation"])
        year_root = torch.linalg.cholesky_ex(structure).L
        white = transform(year_root.mT, labels, trends.transpose(0, 1))
        squares = OuterSums(labels, slots)(white) * state["trend_precision"][..., None, None]
        root = wishart_root(
            sizes * self._years + self._size + 1, squares + self._identity, generator
        )

        white = transform(root.mT, labels, trends)
        own = small.mix(self._degree[None], white.square().sum(0))[0]
        shared = 2 * (white[:, 1:] * white[:, :-1]).sum((0, 1))
        own, shared = total(torch.stack([own, shared]), labels, slots)
        correlation, precision = self._draw_autoregression(
            state["trend_correlation"], own, shared, sizes * self._size, generator
        )
        return {
            "trend_root": root,
            "trend_precision": precision,
            "trend_correlation": correlation,
            "noise_root": noise_root[:, :, None],
        }

    def _draw_autoregression(
        self, correlation: Tensor, own: Tensor, shared: Tensor, lines: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The correlation with the precision integrated out, then the precision.

        ``lines`` counts each cluster's series of years, and the sum of their quadratic forms is
        ``own - correlation * shared``.
        """
        shape = 1 + lines * self._years / 2

        def log_density(unbounded: Tensor) -> Tensor:
            value = unbounded.tanh()
            log_det = (-value[..., None] * self._spectrum).log1p().sum(-1)
            rate = 1 + (own - value * shared) / 2
            return lines * log_det / 2 - shape * rate.log() + (-value.square()).log1p()

        spacing = (1 + lines).rsqrt()
        moved = lattice(correlation.atanh(), log_density, spacing, generator=generator).tanh()
        correlation = torch.where(lines > 0, moved, 2 * uniform(moved.shape, generator) - 1)
        return correlation, gamma(shape, generator) / (1 + (own - correlation * shared) / 2)
