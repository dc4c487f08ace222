"""R-hat, effective sample size and Monte Carlo error for many quantities at once.

All three are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from torchsae.native.mixing import native_diagnostics

MAX_RHAT = 1.05
BULK_RHAT = 1.01
BULK_SHARE = 0.99
MIN_ESS = 400
MIN_CHAINS = 4
ARRAYS = "rhat", "ess", "mcse", "sd"

_CHUNK_VALUES = 100_000
_SUSPECT_SHARE, _LEAST_SUSPECTS, _BATCHES = 0.02, 8, 8
_FIRST_LAGS = 16


@dataclass(frozen=True)
class Diagnostics:
    """One value per quantity. A quantity that the data fix exactly counts as converged."""

    chains: int
    rhat: np.ndarray
    ess: np.ndarray
    mcse: np.ndarray
    sd: np.ndarray

    @classmethod
    def joined(cls, parts: list["Diagnostics"]) -> "Diagnostics":
        """All the parts' quantities on one axis."""
        arrays = ([getattr(part, name).ravel() for part in parts] for name in ARRAYS)
        return cls(parts[0].chains, *map(np.concatenate, arrays))

    @classmethod
    def stacked(cls, parts: list["Diagnostics"]) -> "Diagnostics":
        """The parts along a new first axis."""
        arrays = ([getattr(part, name) for part in parts] for name in ARRAYS)
        return cls(parts[0].chains, *map(np.stack, arrays))

    def of(self, position: int) -> "Diagnostics":
        return Diagnostics(self.chains, *(getattr(self, name)[position] for name in ARRAYS))

    def columns(self) -> dict[str, np.ndarray]:
        """What a table says of each row. A row that has not converged is not fit to quote."""
        converged = (self.rhat <= MAX_RHAT) & (self.ess >= MIN_ESS) & (self.chains >= MIN_CHAINS)
        return {"ess": self.ess, "rhat": self.rhat, "mcse": self.mcse, "converged": converged}

    @property
    def bulk_rhat(self) -> float:
        """The R-hat that 99% of the quantities stay under."""
        return float(np.quantile(self.rhat, BULK_SHARE, method="inverted_cdf"))

    @property
    def mcse_width(self) -> float:
        """The widest 95% Monte Carlo half-width, in posterior standard deviations."""
        return float(1.96 * np.max(self.mcse / np.where(self.sd > 0, self.sd, np.inf)))

    def growth_needed(self) -> float:
        """How many times as long the chains must be, judging that ESS grows, and R-hat's excess
        over 1 shrinks, in proportion to their length."""
        return max(
            MIN_ESS / max(self.ess.min(), 1e-9),
            (self.bulk_rhat - 1) / (BULK_RHAT - 1),
            (self.rhat.max() - 1) / (MAX_RHAT - 1),
        )

    def shortfalls(self) -> list[str]:
        """The ways in which the draws are not converged."""
        checks = {
            f"{self.chains} chains, fewer than {MIN_CHAINS}": self.chains >= MIN_CHAINS,
            f"largest R-hat {self.rhat.max():.3f}, above {MAX_RHAT}": self.rhat.max() <= MAX_RHAT,
            f"R-hat above {BULK_RHAT} for {np.mean(self.rhat > BULK_RHAT):.1%}": (
                self.bulk_rhat <= BULK_RHAT
            ),
            f"smallest ESS {self.ess.min():.0f}, below {MIN_ESS}": self.ess.min() >= MIN_ESS,
        }
        return [text for text, met in checks.items() if not met]


def diagnose_tables(
    parts: Iterable[tuple[str, np.ndarray]], *, hopeful: bool = False
) -> dict[str, Diagnostics]:
    """Diagnose (chain, draw, *shape) parts one at a time, and join those of the same name."""
    found: dict[str, list[Diagnostics]] = {}
    for name, draws in parts:
        found.setdefault(name, []).append(diagnose(draws, hopeful=hopeful))
    return {
        name: some[0] if len(some) == 1 else Diagnostics.joined(some)
        for name, some in found.items()
    }


def diagnose(draws: np.ndarray, *, hopeful: bool = False) -> Diagnostics:
    """Diagnose draws of shape (chain, draw, *shape). Each result has ``shape``.

    Args:
        hopeful: Look only at the few quantities that seem slowest, and call the rest perfect.
            That is cheap, and draws that fail it would fail in full.
    """
    chains, count, *shape = draws.shape
    flat = draws.reshape(chains, count, -1)
    results = np.tile([[1.0], [np.inf], [0.0], [0.0]], flat.shape[-1])
    chosen: slice | np.ndarray = _suspects(flat) if hopeful else slice(None)
    some = flat[..., chosen]
    found = native_diagnostics(some, _score_table(chains * (count - count % 2)))
    rhat, ess, mcse, sd, median = _by_chunks(some) if found is None else found
    fixed = sd <= 1e-13 * np.abs(median)
    broken = ~np.isfinite(sd) | (np.isnan(rhat) & ~fixed)
    rhat[fixed], ess[fixed], mcse[fixed] = 1.0, chains * count, 0.0
    rhat[broken], ess[broken] = np.inf, 0.0
    results[:, chosen] = rhat, ess, mcse, sd
    return Diagnostics(chains, *results.reshape(4, *shape))


def _by_chunks(draws: np.ndarray) -> np.ndarray:
    """``native_diagnostics`` in NumPy."""
    chains, count, quantities = draws.shape
    results, width = np.empty((5, quantities)), max(1, _CHUNK_VALUES // (chains * count))
    for start in range(0, quantities, width):
        chunk = draws[..., start : start + width].transpose(2, 0, 1)
        with np.errstate(all="ignore"):
            found = _diagnose_chunk(np.ascontiguousarray(chunk, dtype=np.float64))
        results[:, start : start + width] = found
    return results


def _suspects(draws: np.ndarray) -> np.ndarray:
    """Which of (chain, draw, quantity) draws differ most for their spread: in the means of short
    batches, which foretell the effective size, and in the halves' means or spreads, as R-hat."""
    chains, count, quantities = draws.shape
    if count < 2 * _BATCHES:
        return np.arange(quantities)
    slowness, width = np.empty((3, quantities)), max(1, 10 * _CHUNK_VALUES // (chains * count))
    for start in range(0, quantities, width):
        part = draws[:, count % _BATCHES :, start : start + width]
        with np.errstate(all="ignore"):
            part = part - part[0].mean(0)
            batches = part.reshape(2 * chains, _BATCHES // 2, -1, part.shape[-1])
            means = batches.mean(2)
            spreads = np.abs(batches, out=batches).mean((1, 2))
            scale = np.where(spreads.any(0), spreads.mean(0), 1)
            found = (means / scale).var((0, 1)), (means / scale).mean(1).var(0)
            slowness[:, start : start + width] = *found, (spreads / scale).var(0)
    chosen = max(int(_SUSPECT_SHARE * quantities), _LEAST_SUSPECTS)
    return np.unique(np.argsort(slowness)[:, -chosen:])


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The effective size for the mean of (quantity, chain, draw) draws. NaN for a constant."""
    return _sd_and_size(draws)[1]


def _sd_and_size(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = draws.reshape(len(draws), -1)
    centred = flat - flat.mean(axis=1, keepdims=True)
    sd = np.sqrt(np.vecdot(centred, centred) / (flat.shape[1] - 1))
    centred *= 1 / sd[:, None]
    return sd, _effective_size(_split(centred.reshape(draws.shape)))


def _split(draws: np.ndarray) -> np.ndarray:
    half, odd = divmod(draws.shape[-1], 2)
    return (np.delete(draws, half, -1) if odd else draws).reshape(len(draws), -1, half)


def _diagnose_chunk(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    """draws: (quantity, chain, draw)."""
    split = _split(draws)
    bulk, median = _normal_scores(split)
    tails, _ = _normal_scores(np.abs(split - median[:, None, None]))
    rhat = np.fmax(_rhat(bulk), _rhat(tails))
    ess = _effective_size(bulk)
    sd, size = _sd_and_size(draws)
    return rhat, ess, sd / np.sqrt(size), sd, median


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles of the pooled ranks, ties averaged, and each quantity's median."""
    flat = draws.reshape(len(draws), -1)
    total = flat.shape[1]
    # Sorting is several times faster than argsort, so each draw's place goes in its last bits.
    # Numbers that are not negative sort as their bit patterns do.
    places = (1 << total.bit_length()) - 1
    keys = (flat - flat.min(axis=1, keepdims=True)).view(np.int64)
    keys &= ~places
    keys |= np.arange(total)
    keys.sort(axis=1)
    order = keys & places
    order += total * np.arange(len(flat))[:, None]
    keys |= places
    table = _score_table(total)
    ranked = np.tile(table[::2], len(flat))
    tied = np.flatnonzero(keys.ravel()[1:] == keys.ravel()[:-1])
    tied = tied[(tied + 1) % total > 0]
    if len(tied):
        begins = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        lengths = np.diff(begins, append=len(tied))
        shared = np.repeat(table[2 * (tied[begins] % total) + lengths], lengths)
        ranked[tied] = ranked[tied + 1] = shared
    scores = np.empty(flat.size)
    scores[order.ravel()] = ranked
    median = flat.ravel()[order[:, [(total - 1) // 2, total // 2]]].mean(axis=1)
    return scores.reshape(draws.shape), median


@lru_cache(4)
def _score_table(total: int) -> np.ndarray:
    """By twice the rank, counted from 0."""
    return special.ndtri((np.arange(2 * total) / 2 + 0.625) / (total + 0.25))


def _rhat(draws: np.ndarray) -> np.ndarray:
    count = draws.shape[-1]
    means = draws.mean(axis=-1)
    within = (np.vecdot(draws, draws) - count * means**2).mean(axis=-1) / (count - 1)
    return np.sqrt((count - 1) / count + means.var(axis=-1, ddof=1) / np.maximum(within, 0))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, over all chains of standardised draws."""
    quantities, chains, count = draws.shape
    means, lags = draws.mean(axis=-1), min(_FIRST_LAGS, count)
    between = means.var(axis=1, ddof=1)[:, None]
    padded = np.zeros((quantities, chains, count + lags), np.float32)
    np.subtract(draws, means[..., None], out=padded[..., :count], casting="same_kind")
    # Most sequences end within a few lags, which cost less than a Fourier transform.
    joined = padded.reshape(quantities, -1)
    shifted = sliding_window_view(joined, joined.shape[1] - lags + 1, axis=1)
    sums = np.vecdot(shifted, shifted[:, :1])
    time, ended = _correlation_time(sums / (chains * count), between, count)
    if not ended.all():
        length = fft.next_fast_len(2 * count, real=True)
        spectrum = fft.rfft(padded[~ended, :, :count], length)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        covariance = fft.irfft(power, length)[:, :count] / count
        time[~ended] = _correlation_time(covariance, between[~ended], count)[0]
    total = chains * count
    return total / np.maximum(time, 1 / np.log10(total))


def _correlation_time(
    covariance: np.ndarray, between: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """From (quantity, lag) autocovariances, and whether later lags would add nothing."""
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + between)
    correlation[:, 0] = 1
    pairs = correlation[:, :-1:2] + correlation[:, 1::2]
    falling = np.minimum.accumulate(pairs, axis=1)
    return 2 * falling.clip(min=0).sum(axis=1) - 1, ~(falling[:, -1] > 0)
