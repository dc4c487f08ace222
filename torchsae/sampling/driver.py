"""The loop that runs every sampler: warm-up, collection, stopping and checkpoints."""

import logging
import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchsae.data.errors import InputError
from torchsae.sampling.batches import narrowed, next_batch, pays_to_shrink
from torchsae.sampling.checkpoint import DEFAULTS, Checkpoint, differences, stored_draws
from torchsae.sampling.diagnostics import Diagnostics, diagnose_tables
from torchsae.sampling.memory import reusing_memory
from torchsae.sampling.replayed import replayed
from torchsae.sampling.settings import SamplerSettings, resolve_seed
from torchsae.sampling.signals import HeldSignals
from torchsae.sampling.store import (
    FEWEST_DRAWS,
    SERIES_DRAWS,
    DrawStore,
    evenly_spaced,
    fewest_draws,
)

logger = logging.getLogger("torchsae")

State = dict[str, Tensor]
Judged = Callable[[dict[str, np.ndarray], int], Iterable[tuple[str, np.ndarray]]]
"""From the kept draws and a series to named (chain, draw, ...) parts of all that must converge."""

_LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.4
_COUNTERS = "step", "total", "warmup", "sweeps"


class Sampler(Protocol):
    """A Markov chain on a batch of chains. All that changes between sweeps is in the state.

    A sampler may also have ``status(state) -> str``, shown beside the progress bar, and
    ``turn``, with which its sweeps are replayed: see ``Replayed``.
    """

    default_warmup: int

    def start(self, chains: int, generator: Generator) -> State:
        """Dispersed starting points."""

    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        """Move every chain once, adapting while ``step < warmup``."""

    def record(self, state: State) -> dict[str, Tensor]:
        """What to keep, each (chain, ...). ``"estimate"`` must be among it."""


@dataclass(frozen=True)
class Series:
    """Problems that share no unknown, so that each can stop on its own.

    Attributes:
        cells: The estimates of one series.
        sampler: Makes the sampler of some series, whose records are each (chain, series, ...).
            It adds any warnings about them to the list.
    """

    count: int
    cells: int
    sampler: Callable[[list[int], list[str]], Sampler]


@dataclass
class Run:
    """A finished or interrupted run. ``draws`` are each (chain, draw, ...).

    Attributes:
        verdicts: For each series, the diagnostics of each table.
        sampler, state: Of the last batch.
        series_sweeps: For each series, its sweeps after warm-up.
    """

    draws: dict[str, np.ndarray]
    verdicts: list[dict[str, Diagnostics]]
    sampler: Any
    state: State
    seed: int
    warmup: int
    series_sweeps: list[int]
    seconds: float
    seconds_per_sweep: float | None
    interrupted: bool
    warnings: list[str]

    @property
    def diagnostics(self) -> Diagnostics:
        return self.verdicts[0]["estimates"]

    @property
    def sweeps(self) -> int:
        return max(self.series_sweeps)


def run(
    sampler: Sampler | Series,
    settings: SamplerSettings,
    *,
    seed: int | None,
    device: torch.device,
    identity: dict[str, Any] | None = None,
    judged: Judged = lambda draws, _: [("estimates", draws["estimate"])],
) -> Run:
    """Run a sampler for ``settings.draws`` draws, or until it converges.

    A plain sampler is judged as a whole. ``Series`` run in batches of bounded size, and each stops
    when it has converged. All end with as many draws as the first to stop had.

    Args:
        identity: The data and model options as JSON values. A checkpoint made with others is
            refused.

    Raises:
        KeyboardInterrupt: On Ctrl-C before every series has draws to return.
    """
    loop = _Loop(sampler, settings, seed, device, identity or {})
    hidden = None if settings.progress is None else not settings.progress
    with (
        reusing_memory(),
        HeldSignals(termination=loop.path is not None) as signals,
        tqdm(total=loop.total, initial=loop.step, disable=hidden, unit="sweep") as bar,
    ):
        while loop.unfinished and not signals.interrupted:
            if loop.step < loop.total:
                loop.advance()
                bar.set_description_str(loop.stage(), False)
                if bar.update() and hasattr(loop.sampler, "status"):
                    bar.set_postfix_str(loop.sampler.status(loop.state))
            else:
                loop.check(judged)
                bar.total = bar.n + loop.total - loop.step
            if signals.pending or time.monotonic() - loop.saved_at > settings.checkpoint_seconds:
                loop.save()
                signals.release()
    interrupted = bool(loop.unfinished)
    if interrupted:
        loop.save()
        loop.cut_short()
    draws = loop.store.draws()
    verdicts = [
        loop.verdicts.get(series) or diagnose_tables(judged(draws, series))
        for series in range(len(loop.sweeps))
    ]
    return Run(
        draws=draws,
        verdicts=verdicts,
        sampler=loop.sampler,
        state=loop.state,
        seed=loop.seed,
        warmup=loop.warmup,
        series_sweeps=loop.sweeps,
        seconds=loop.seconds,
        seconds_per_sweep=statistics.fmean(loop.durations) if loop.durations else None,
        interrupted=interrupted,
        warnings=loop.warnings + loop.notes,
    )


def sampler_identity(settings: SamplerSettings) -> dict[str, Any]:
    """The settings that decide the draws."""
    names = "chains", "warmup", "draws", "thin", "max_sweeps", "mcse_width"
    return {name: getattr(settings, name) for name in names}


class _Loop:
    """A run's position: fresh, or restored from its checkpoint.

    Attributes:
        batch: The series that the sampler moves. ``step`` and ``total`` count its sweeps.
        sweeps: For each series, those after warm-up at which it stopped; 0 until then.
        notes: The warnings that belong to the run, and so to its checkpoint.
    """

    state: State

    def __init__(
        self,
        source: Sampler | Series,
        settings: SamplerSettings,
        seed: int | None,
        device: torch.device,
        identity: dict[str, Any],
    ) -> None:
        self.started = self.saved_at = time.monotonic()
        self.settings, self.device = settings, device
        self.series = source if isinstance(source, Series) else Series(1, 1, lambda *_: source)
        self._divided = isinstance(source, Series)
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.verdicts: dict[int, dict[str, Diagnostics]] = {}
        self.durations: deque[float] = deque(maxlen=200)
        self.path = None if settings.checkpoint is None else Path(settings.checkpoint)
        saved = Checkpoint.load(self.path) if self.path and self.path.exists() else None
        self.seed = resolve_seed(saved.identity["seed"] if saved and seed is None else seed)
        self.identity = identity | {
            **DEFAULTS,
            "seed": self.seed,
            "device": device.type,
            "sampler": sampler_identity(settings),
        }
        if saved and (changed := differences(saved.identity, self.identity)):
            raise InputError(
                f"{self.path} belongs to another run: {'; '.join(changed)}. "
                "Undo the change to resume, or choose another place for this run."
            )
        self.generator = Generator(device).manual_seed(self.seed)
        self.sweeps = [0] * self.series.count
        self._start(saved.position["batch"][: self.series.count] if saved else self._batch_from(0))
        self.warmup = self.sampler.default_warmup if settings.warmup is None else settings.warmup
        self.store = DrawStore(
            self.sampler.record(self.state),
            settings,
            self.series.count if self._divided else None,
            saved.position["capacity"] if saved else None,
            self.path and self.path.parent,
        )
        if saved:
            self._restore(saved)
        else:
            several = max(fewest_draws(settings), SERIES_DRAWS)
            first = several if self.series.count > 1 else FEWEST_DRAWS
            self._aim(settings.draws or min(first, self.store.capacity), 0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def unfinished(self) -> list[int]:
        """The series of the batch that are still to converge."""
        return [series for series in self.batch if not self.sweeps[series]]

    def stage(self) -> str:
        done = f", {np.count_nonzero(self.sweeps)} of {len(self.sweeps)} series done"
        return ("warm-up" if self.step < self.warmup else "sampling") + done * (
            len(self.sweeps) > 1
        )

    def advance(self) -> None:
        began = time.perf_counter()
        self.state = self.sampler.sweep(
            self.state, self.generator, step=self.step, warmup=self.warmup
        )
        self.step += 1
        if self.store.wants(self.step - self.warmup):
            self.store.add(self.sampler.record(self.state))
        if self.step > self.warmup:
            self.durations.append(time.perf_counter() - began)

    def check(self, judged: Judged) -> None:
        """Stop the series that are done. Then set a time to look again, or start the next batch."""
        sampled, growths = self.step - self.warmup, []
        for series in self.unfinished:
            found, needed = self._judge(partial(judged, self.store.draws(), series))
            if found:
                self.verdicts[series], self.sweeps[series] = found, sampled
                self.store.capacity = self.store.count
            else:
                growths.append(min(max(1.05 * needed, _LEAST_GROWTH), _MOST_GROWTH))
        if growths:
            self._shrink()
            growth = sorted(growths)[len(growths) // 3]
            self._aim(math.ceil(sampled * growth / self.settings.thin), sampled)
        elif 0 in self.sweeps:
            self._start(self._batch_from(self.sweeps.index(0)))
            self._aim(self.store.capacity, 0)

    def cut_short(self) -> None:
        """End with the draws so far, the same number for every series."""
        if self.store.count < 4 or self.sweeps.count(0) > len(self.unfinished):
            raise KeyboardInterrupt
        if finished := np.flatnonzero(self.sweeps).tolist():
            self.store.level(finished)
        self.sweeps = [sweeps or self.step - self.warmup for sweeps in self.sweeps]
        self.verdicts.clear()
        self.warnings.append(f"Interrupted after {self.store.count} draws per chain.")

    def save(self) -> None:
        if self.path is not None:
            draws = self.store.draws(self.store.capacity if any(self.sweeps) else None)
            position = {
                **{name: getattr(self, name) for name in (*_COUNTERS, "batch", "notes", "seconds")},
                **{name: getattr(self.store, name) for name in ("held", "schedule", "capacity")},
            }
            state = {name: value.detach().cpu().numpy() for name, value in self.state.items()}
            begun = max([*self.batch, *np.flatnonzero(self.sweeps).tolist()]) + 1
            checkpoint = Checkpoint(
                self.identity, position, state, self.generator.get_state().numpy()
            )
            try:
                checkpoint.save(self.path, draws, begun if self._divided else None)
            except OSError as error:
                message = (
                    f"Could not write {self.path} ({error.strerror}). "
                    "The run goes on, and any earlier checkpoint stands."
                )
                logger.warning(message)
                if message not in self.warnings:
                    self.warnings.append(message)
        self.saved_at = time.monotonic()

    def _batch_from(self, first: int) -> list[int]:
        return next_batch(first, self.series.count, self.series.cells * self.settings.chains)

    def _start(self, batch: list[int]) -> None:
        vars(self).pop("sampler", None)  # Its memory is then free for the next.
        self.batch, self.step = batch, 0
        self.sampler: Sampler = replayed(self.series.sampler(batch, self.notes), self.settings)
        self.state = self.sampler.start(self.settings.chains, self.generator)
        self._shapes = {name: value.shape for name, value in self.state.items()}

    def _aim(self, steps: int, sampled: int) -> None:
        """Look next after ``steps`` times ``thin`` sweeps, or at the limit."""
        settings, sweeps = self.settings, steps * self.settings.thin
        if settings.draws is None:
            sweeps = min(sweeps, max(settings.max_sweeps, 4 * settings.thin))
        self.total = self.warmup + sweeps
        self.store.follow(self.batch, self.unfinished)
        self.store.plan(sampled, sweeps)

    def _judge(
        self, parts: Callable[[], Iterable[tuple[str, np.ndarray]]]
    ) -> tuple[dict[str, Diagnostics] | None, float]:
        """A series' final diagnostics if it is to stop, and the growth that it needs."""
        settings = self.settings
        last = settings.draws is not None or self.step - self.warmup >= settings.max_sweeps
        for hopeful in [False] if last else [True, False]:
            found = diagnose_tables(parts(), hopeful=hopeful)
            needed = max(
                *(part.growth_needed() for part in found.values()),
                (found["estimates"].mcse_width / (settings.mcse_width or math.inf)) ** 2,
            )
            hopeless = not all(np.isfinite(part.sd).all() for part in found.values())
            if needed > 1 and not (last or hopeless):
                return None, needed
        if needed > 1 and settings.draws is None and not hopeless:
            limit = f"Stopped at sampler.max_sweeps={settings.max_sweeps}. Raise it to run longer."
            self.notes += [limit] * (limit not in self.notes)
        return found, needed

    def _shrink(self) -> None:
        """Leave the finished series behind, judging that the rest need as long again."""
        rest, chains = self.unfinished, self.settings.chains
        idle = (len(self.batch) - len(rest)) * self.series.cells * chains
        if not pays_to_shrink(idle, self.step - self.warmup):
            return
        sampler = replayed(self.series.sampler(rest, []), self.settings)
        start = sampler.start(chains, Generator(self.device).manual_seed(self.seed))
        shapes = {name: value.shape for name, value in start.items()}
        if state := narrowed(self.state, self._shapes, shapes, np.isin(self.batch, rest)):
            self.batch, self.sampler, self.state, self._shapes = rest, sampler, state, shapes

    def _restore(self, saved: Checkpoint) -> None:
        assert self.path is not None
        position, store = saved.position, self.store
        self.identity = saved.identity
        self.state = {name: torch.from_numpy(v).to(self.device) for name, v in saved.state.items()}
        self.generator.set_state(torch.from_numpy(saved.generator))
        vars(self).update({name: position[name] for name in _COUNTERS})
        self.sweeps = self.sweeps[: self.series.count]
        self.notes = self.notes if position["notes"] is None else position["notes"]
        self.started -= position["seconds"]
        held, schedule = (np.array(position[name], dtype=int) for name in ("held", "schedule"))
        # Format 1 had room for more.
        schedule = schedule[evenly_spaced(schedule, store.capacity)]
        kept = np.isin(held, schedule) if len(held) > store.capacity else slice(None)
        for name, first, values in stored_draws(self.path):
            store.restore(name, first, values[:, kept])
        store.hold(held[kept].tolist(), schedule.tolist())
        store.follow(self.batch, self.unfinished)
        logger.info("Resuming from %s at sweep %d.", self.path, self.step)
