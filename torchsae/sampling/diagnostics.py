"""R-hat, effective sample size and Monte Carlo error for many quantities at once.

R-hat and bulk ESS are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021). The
Monte Carlo error is by batch means (Jones, Haran, Caffo and Neath 2006).
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft, special

MAX_RHAT = 1.05
BULK_RHAT = 1.01
BULK_SHARE = 0.99
MIN_ESS = 400
MIN_CHAINS = 4

_CHUNK_VALUES = 200_000


@dataclass(frozen=True)
class Diagnostics:
    """One value per quantity. A quantity that the data fix exactly counts as converged."""

    chains: int
    rhat: np.ndarray
    ess: np.ndarray
    mcse: np.ndarray
    sd: np.ndarray

    @property
    def bulk_rhat(self) -> float:
        """The R-hat that 99% of the quantities stay under."""
        return float(np.quantile(self.rhat, BULK_SHARE, method="inverted_cdf"))

    @property
    def mcse_width(self) -> float:
        """The widest 95% Monte Carlo half-width, in posterior standard deviations."""
        return float(1.96 * np.max(self.mcse / np.where(self.sd > 0, self.sd, np.inf)))

    def shortfalls(self) -> list[str]:
        """The ways in which the draws are not converged."""
        checks = {
            f"{self.chains} chains, fewer than {MIN_CHAINS}": self.chains >= MIN_CHAINS,
            f"largest R-hat {self.rhat.max():.3f}, above {MAX_RHAT}": self.rhat.max() <= MAX_RHAT,
            f"R-hat above {BULK_RHAT} for {np.mean(self.rhat > BULK_RHAT):.1%} of the estimates": (
                self.bulk_rhat <= BULK_RHAT
            ),
            f"smallest ESS {self.ess.min():.0f}, below {MIN_ESS}": self.ess.min() >= MIN_ESS,
        }
        return [text for text, met in checks.items() if not met]


def diagnose(draws: np.ndarray) -> Diagnostics:
    """Diagnose draws of shape (chain, draw, *shape). Each result has ``shape``."""
    chains, count, *shape = draws.shape
    flat = draws.reshape(chains, count, -1)
    results = np.empty((4, flat.shape[-1]))
    width = max(1, _CHUNK_VALUES // (chains * count))

    def fill(start: int) -> None:
        chunk = np.ascontiguousarray(flat[..., start : start + width].transpose(2, 0, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            results[:, start : start + width] = _diagnose_chunk(chunk)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(fill, range(0, flat.shape[-1], width)))
    return Diagnostics(chains, *results.reshape(4, *shape))


def _diagnose_chunk(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    """draws: (quantity, chain, draw)."""
    quantities, chains, count = draws.shape
    half = count // 2
    split = np.concatenate([draws[..., :half], draws[..., count - half :]], axis=1)
    bulk, median = _normal_scores(split)
    tails, _ = _normal_scores(np.abs(split - median[:, None, None]))
    rhat = np.fmax(_rhat(bulk), _rhat(tails))
    ess = _effective_size(bulk)

    length = int(np.sqrt(count))
    batches = draws[..., count % length :].reshape(quantities, -1, length).mean(axis=-1)
    mcse = batches.std(axis=1, ddof=1) / np.sqrt(batches.shape[1])
    sd = draws.reshape(quantities, -1).std(axis=1, ddof=1)

    fixed = sd <= 1e-13 * np.abs(median)
    broken = ~np.isfinite(sd) | (np.isnan(rhat) & ~fixed)
    rhat[fixed], ess[fixed], mcse[fixed] = 1.0, chains * count, 0.0
    rhat[broken], ess[broken] = np.inf, 0.0
    return rhat, ess, mcse, sd


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles of the pooled ranks, ties averaged, and each quantity's median."""
    flat = draws.reshape(len(draws), -1)
    total = flat.shape[1]
    order = np.argsort(flat, axis=1)
    order += total * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    table = special.ndtri((np.arange(2 * total) / 2 + 0.625) / (total + 0.25))
    twice_rank = 2 * np.arange(total)[None]
    tied = ordered[:, 1:] == ordered[:, :-1]
    if tied.any():
        position = np.arange(total)
        first = np.where(np.pad(tied, ((0, 0), (1, 0))), 0, position)
        last = np.where(np.pad(tied, ((0, 0), (0, 1))), total, position)
        twice_rank = np.maximum.accumulate(first, axis=1)
        twice_rank += np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(flat.size)
    scores[order] = table[twice_rank]
    median = (ordered[:, (total - 1) // 2] + ordered[:, total // 2]) / 2
    return scores.reshape(draws.shape), median


def _rhat(draws: np.ndarray) -> np.ndarray:
    count = draws.shape[-1]
    means = draws.mean(axis=-1)
    within = (np.einsum("qcd,qcd->qc", draws, draws) - count * means**2).mean(axis=-1) / (count - 1)
    return np.sqrt((count - 1) / count + means.var(axis=-1, ddof=1) / np.maximum(within, 0))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, over all chains."""
    _, chains, count = draws.shape
    means = draws.mean(axis=-1, keepdims=True)
    length = fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(draws - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :count] / count
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    pairs = correlation[:, : count // 2 * 2].reshape(len(draws), -1, 2).sum(axis=-1)
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(axis=1) - 1
    total = chains * count
    return total / np.maximum(time, 1 / np.log10(total))
