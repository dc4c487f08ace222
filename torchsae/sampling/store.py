"""Room for the draws that are kept, and the choice of sweeps to keep."""

import math
import os
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsae.sampling.settings import SamplerSettings

FEWEST_DRAWS = 300
SERIES_DRAWS = 400
"""Where there is room. All series keep as many draws as the first to stop, and from fewer a slow
series can show that it has converged only by running longer."""
_MOST_DRAWS = 1000
_USUAL_CHAINS = 4
_STORE_BYTES = 2**28
_MEMORY_BYTES = 2**31
_DOUBLE_BYTES = 2**26
"""A larger store keeps its estimates in single precision."""


def fewest_draws(settings: SamplerSettings) -> int:
    """The draws per chain with which a run can meet its stopping rule, however they are thinned."""
    pooled = max(FEWEST_DRAWS * _USUAL_CHAINS, 2 * (1.96 / (settings.mcse_width or math.inf)) ** 2)
    return max(FEWEST_DRAWS, math.ceil(pooled / settings.chains))


def evenly_spaced(sweeps: np.ndarray, count: int) -> np.ndarray:
    """The positions of at most ``count`` of these rising sweeps, spread over the whole run."""
    if len(sweeps) <= count:
        return np.arange(len(sweeps))
    rank = np.arange(count)
    nearest = np.searchsorted((sweeps[1:] + sweeps[:-1]) / 2, sweeps[-1] * (rank + 1) / count)
    return np.maximum.accumulate(nearest - rank).clip(0, len(sweeps) - count) + rank


class DrawStore:
    """At most ``capacity`` draws per chain, so a longer run needs no more memory.

    Args:
        example: One record. Each value is (chain, series, ...), or any (chain, ...) if
            ``series`` is None.
        series: How many there are in all, of which a record may hold any.
        capacity: By default what the settings and the size of a record call for.
        folder: Where the draws of many large series are kept, in files that have no name.

    Attributes:
        held: The sweep after warm-up of each draw.
        schedule: The sweeps that are to be held at the next check. Until then, each new draw of a
            full store replaces one that is not among them.
    """

    def __init__(
        self,
        example: dict[str, Tensor],
        settings: SamplerSettings,
        series: int | None,
        capacity: int | None,
        folder: Path | None,
    ) -> None:
        arrays = {name: value.detach().cpu().numpy() for name, value in example.items()}
        shapes = {
            name: array.shape if series is None else (len(array), series, *array.shape[2:])
            for name, array in arrays.items()
        }
        types = {name: array.dtype for name, array in arrays.items()}

        def size() -> int:
            return sum(math.prod(shapes[name]) * types[name].itemsize for name in shapes)

        most = settings.draws or max(_MOST_DRAWS, _MOST_DRAWS * _USUAL_CHAINS // settings.chains)
        if size() * most > _DOUBLE_BYTES:
            types["estimate"] = np.dtype(np.float32)
        room = _STORE_BYTES * min(series or 1, 2)
        fitting = max(fewest_draws(settings), min(most, room // size()))
        longest = max(settings.max_sweeps // settings.thin, 4)
        self.capacity = capacity or settings.draws or min(fitting, longest)
        mapped = (series or 1) > 1 and size() * self.capacity > _MEMORY_BYTES
        self._buffers = {}
        for name, (chains, *rest) in shapes.items():
            layout = (chains, self.capacity, *rest), types[name]
            self._buffers[name] = _mapped(*layout, folder) if mapped else np.zeros(*layout)
        self._thin, self._series = settings.thin, series
        self.hold([], [])
        self._from: tuple[Any, ...] = ()
        self._to: tuple[Any, ...] = ()

    def follow(self, batch: list[int], unfinished: list[int]) -> None:
        """Records hold the series of ``batch`` from now on. Only the unfinished ones are kept."""
        if len(unfinished) < (self._series or 0):
            self._from, self._to = (np.searchsorted(batch, unfinished),), (np.array(unfinished),)

    @property
    def count(self) -> int:
        return len(self.held)

    def hold(self, held: list[int], schedule: list[int]) -> None:
        self.held, self.schedule = held, schedule
        latest = max(held, default=0)
        self._coming = deque(sweep for sweep in schedule if sweep > latest)
        self._spare = deque(sorted(set(held) - set(schedule)))

    def plan(self, done: int, total: int) -> None:
        """Choose the sweeps to hold once the run has gone on from ``done`` to ``total``."""
        held = self.held if done else []
        coming = self._thin * np.arange(done // self._thin + 1, total // self._thin + 1)
        candidates = np.array([*sorted(held), *coming], dtype=int)
        self.hold(held, candidates[evenly_spaced(candidates, self.capacity)].tolist())

    def wants(self, sweep: int) -> bool:
        return bool(self._coming) and self._coming[0] == sweep

    def add(self, record: dict[str, Tensor]) -> None:
        full = self.count == self.capacity
        place = self.held.index(self._spare.popleft()) if full else self.count
        self.held[place : place + 1] = [self._coming.popleft()]
        for name, value in record.items():
            kept = value.detach().cpu().numpy()[:, *self._from]
            self._buffers[name][:, place][:, *self._to] = kept

    def level(self, finished: list[int]) -> None:
        """Thin the draws of finished series to the count that the others have reached."""
        for new, old in enumerate(evenly_spaced(np.arange(self.capacity) + 1, self.count)):
            for buffer in self._buffers.values():
                buffer[:, new, finished] = buffer[:, old, finished]

    def restore(self, name: str, first: int, values: np.ndarray) -> None:
        """Take back part of ``draws()``, which begins at the series ``first``."""
        series = () if self._series is None else (slice(first, first + values.shape[2]),)
        self._buffers[name][:, : values.shape[1], *series] = values

    def draws(self, count: int | None = None) -> dict[str, np.ndarray]:
        """Views of shape (chain, draw, ...), in the order of their sweeps."""
        for place, sweep in enumerate(sorted(self.held)):
            if self.held[place] != sweep:
                other = self.held.index(sweep, place)
                self.held[place], self.held[other] = sweep, self.held[place]
                for buffer in self._buffers.values():
                    first, second = buffer[:, place], buffer[:, other]
                    at: tuple[Any, ...] = slice(None), *self._to
                    first[at], second[at] = second[at], first[at].copy()
        return {name: buffer[:, : count or self.count] for name, buffer in self._buffers.items()}


def _mapped(shape: tuple[int, ...], dtype: np.dtype, folder: Path | None) -> np.ndarray:
    """Zeros in a temporary file, which the system holds in memory only while it has room."""
    if not math.prod(shape):
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile(dir=folder if folder and folder.is_dir() else None) as file:
        if hasattr(os, "posix_fallocate"):  # A full disk is then an error now, and no crash later.
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * dtype.itemsize)
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
