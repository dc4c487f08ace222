"""A sampler whose sweeps are recorded once for each kind, and then replayed."""

import logging
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Generator

from torchsae.native import build
from torchsae.native.capture import UnrepeatableError
from torchsae.native.replay import Replay, Tensors
from torchsae.native.threads import ThreadChoice
from torchsae.native.workspace import Workspace
from torchsae.sampling.memory import release_memory
from torchsae.sampling.settings import SamplerSettings

logger = logging.getLogger("torchsae")

_LEAST_SWEEPS = 60
"""Fewer would not repay the recording."""


def replayed(sampler: Any, settings: SamplerSettings) -> Any:
    """The sampler, wrapped if it can be and that pays."""
    sweeps = settings.max_sweeps if settings.draws is None else settings.draws * settings.thin
    pays = build.enabled() and sweeps >= _LEAST_SWEEPS
    return Replayed(sampler) if pays and hasattr(sampler, "turn") else sampler


class Replayed:
    """Wraps a sampler that has ``turn(step, warmup)``, a value that is equal for any two sweeps
    that make the same calls, or None for a sweep that is too rare to record."""

    def __init__(self, sampler: Any) -> None:
        self._sampler = sampler
        self._replays: dict[Hashable, Replay | None] = {}
        self._workspace: Workspace | None = None
        self._threads = ThreadChoice()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def sweep(self, state: Tensors, generator: Generator, *, step: int, warmup: int) -> Tensors:
        def sweep(state: Tensors) -> Tensors:
            return self._sampler.sweep(state, generator, step=step, warmup=warmup)

        turn = self._sampler.turn(step, warmup)
        return (
            sweep(state) if turn is None else self._call((turn, generator), sweep, state, generator)
        )

    def record(self, state: Tensors) -> Tensors:
        return self._call("record", self._sampler.record, state, None)

    @torch.inference_mode()
    def _call(
        self,
        kind: Hashable,
        function: Callable[[Tensors], Tensors],
        state: Tensors,
        generator: Generator | None,
    ) -> Tensors:
        key = kind, frozenset((name, values.shape) for name, values in state.items())
        if key not in self._replays:
            before = generator.get_state() if generator else None
            self._replays[key] = self._recorded(function, state)
            if generator and before is not None:
                generator.set_state(before)
        if (replay := self._replays[key]) is None:
            return function(state)
        with self._threads.timed():
            return replay(state)

    def _recorded(self, function: Callable[[Tensors], Tensors], state: Tensors) -> Replay | None:
        self._workspace = self._workspace or Workspace(next(iter(state.values())).device)
        try:
            return Replay(function, state, self._workspace)
        except UnrepeatableError as error:
            logger.debug("A sweep is not replayed: %s.", error)
            return None
        finally:
            release_memory()  # Replays work in the workspace, not where the recording did.
