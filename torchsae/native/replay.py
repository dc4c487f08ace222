"""Repeats a function's calls on fixed memory, without its Python, views and allocations.

What depends on no argument is computed once, and what no result needs is dropped. The rest becomes
a few calls of native code, or on a GPU one graph. The function must make the same calls whatever
its arguments hold, and change nothing outside its results.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

import torch
from torch import Generator, Tensor, UntypedStorage

from torchsae.native.binding import bound
from torchsae.native.calls import Step, chained
from torchsae.native.capture import Buffer, Call, Capture, Place, UnrepeatableError, mapped
from torchsae.native.cuda_graph import as_graph
from torchsae.native.workspace import Workspace, packed

Tensors = dict[str, Tensor]

_SEED_BYTES = 8


class Replay:
    """A function of named tensors, for arguments with the shapes of ``example``.

    It is run once to be recorded, and so draws its random numbers once.

    Raises:
        UnrepeatableError: If the host reads a tensor, or a tensor from outside is changed.
    """

    def __init__(
        self, function: Callable[[Tensors], Tensors], example: Tensors, workspace: Workspace
    ) -> None:
        capture = Capture()
        example = {name: _fresh(values) for name, values in example.items()}
        arguments = {name: capture.place(values, made=True) for name, values in example.items()}
        with capture:
            found = function(example)
        results = {name: capture.place(values) for name, values in found.items()}
        del example, found
        if capture.fault:
            raise UnrepeatableError(capture.fault)
        if any(buffer.outside is not None for call in capture.calls for buffer in call.writes):
            raise UnrepeatableError("it changes a tensor that is not its own")
        calls = _needed(capture.calls, _buffers(results.values()))
        written = {buffer for call in calls for buffer in call.writes}
        self._unchanged = {
            name: place == arguments.get(name) and place.buffer not in written
            for name, place in results.items()
        }
        results = {name: place for name, place in results.items() if not self._unchanged[name]}
        self._bind(calls, arguments, results, workspace)

    def _bind(
        self,
        calls: list[Call],
        arguments: dict[str, Place],
        results: dict[str, Place],
        workspace: Workspace,
    ) -> None:
        moving = _moving(calls, _buffers(arguments.values()))
        calls, memory = _with_seeds_together(calls, workspace)
        touched = [((call.reads | call.writes) & moving).difference(memory) for call in calls]
        last_use = {buffer: n for n, buffers in enumerate(touched) for buffer in buffers}
        last_use |= dict.fromkeys(_buffers(results.values()) & moving, len(calls))
        arguments = {name: place for name, place in arguments.items() if place.buffer in last_use}
        events = [([place.buffer for place in arguments.values()], list[Buffer]())]
        events += [
            (list(some), [b for b in some if last_use[b] == n]) for n, some in enumerate(touched)
        ]
        offsets, nbytes = packed({buffer: buffer.nbytes for buffer in last_use}, events)
        shared = workspace.shared(nbytes)
        memory |= {buffer: (shared, offset) for buffer, offset in offsets.items()}

        @cache
        def tensor(place: Place) -> Tensor:
            buffer = place.buffer
            if buffer not in memory:
                own = workspace.new(buffer.nbytes) if buffer.outside is None else buffer.outside
                memory[buffer] = own, 0
            storage, start = memory[buffer]
            empty = torch.empty(0, dtype=place.dtype, device=storage.device)
            offset = start // place.dtype.itemsize + place.offset
            return empty.set_(storage, offset, place.shape, place.strides)

        self._arguments = {name: tensor(place) for name, place in arguments.items()}
        steps: list[tuple[Step, Generator | None]] = []
        for call in calls:
            own = _steps(call, mapped(tensor, Place, call.arguments))
            if call.writes & moving:
                steps += [(step, _generator(call)) for step in own]
            else:
                for step in own:
                    step()
        on_gpu = workspace.device.type == "cuda"
        self.steps = (
            as_graph(steps, workspace.device) if on_gpu else chained(step for step, _ in steps)
        )
        self._results = {name: tensor(place) for name, place in results.items()}

    def __call__(self, arguments: Tensors) -> Tensors:
        for name, held in self._arguments.items():
            held.copy_(arguments[name])
        for step in self.steps:
            step()
        return {
            name: arguments[name] if unchanged else _fresh(self._results[name])
            for name, unchanged in self._unchanged.items()
        }


def _steps(call: Call, arguments: list[Any]) -> list[Step]:
    if isinstance(call.bind, torch._ops.OpOverload):
        return bound(call.bind, *arguments)
    return [call.bind(*arguments)]


def _generator(call: Call) -> Any:
    """The one that a random call names, if any."""
    if not call.random:
        return None
    args, kwargs, _ = call.arguments
    return next((one for one in (*args, *kwargs.values()) if isinstance(one, Generator)), None)


def _with_seeds_together(
    calls: list[Call], workspace: Workspace
) -> tuple[list[Call], dict[Buffer, tuple[UntypedStorage, int]]]:
    """Seeds that a generator gives one after the other are drawn by one call, to the same effect.

    Also returns the memory of each seed.
    """

    def source(call: Call) -> object:
        seeds = call.bind is torch.ops.aten.random_.default
        seeds = seeds and all(buffer.nbytes == _SEED_BYTES for buffer in call.writes)
        generator = _generator(call) if seeds else None  # Torch wraps it anew for each call.
        return generator and generator.device.type == "cpu" and generator._cdata

    memory: dict[Buffer, tuple[UntypedStorage, int]] = {}
    changed: dict[int, Call | None] = {}
    for generator, run in groupby((call for call in calls if call.random), source):
        if generator:
            first, *others = draws = list(run)
            storage = workspace.new(_SEED_BYTES * len(draws))
            for number, call in enumerate(draws):
                memory |= dict.fromkeys(call.writes, (storage, _SEED_BYTES * number))
            place = first.arguments[2][0]._replace(shape=(len(draws),), strides=(1,))
            changed[id(first)] = replace(first, arguments=[[place], first.arguments[1], [place]])
            changed |= dict.fromkeys(map(id, others))
    return [kept for call in calls if (kept := changed.get(id(call), call))], memory


def _fresh(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)


def _buffers(places: Iterable[Place]) -> set[Buffer]:
    return {place.buffer for place in places}


def _needed(calls: list[Call], wanted: set[Buffer]) -> list[Call]:
    needed = []
    for call in reversed(calls):
        if call.random or call.writes & wanted:
            wanted |= call.reads
            needed.append(call)
    return needed[::-1]


def _moving(calls: list[Call], arguments: set[Buffer]) -> set[Buffer]:
    """The buffers that do not hold the same values throughout every replay."""
    writers = Counter(buffer for call in calls for buffer in call.writes)
    moving = arguments | {buffer for buffer, count in writers.items() if count > 1}
    for call in calls:
        if call.random or (call.reads | call.writes) & moving:
            moving |= call.writes
    return moving
