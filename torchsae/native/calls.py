"""Calls of C functions, singly or many in a row."""

import ctypes
from array import array
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

from torchsae.native import build
from torchsae.native.threads import native_threads

Step = Callable[[], object]


class NativeCall:
    """``function(job, threads)``, whose job is a struct of 64-bit fields.

    The function returns 0, or 1 for a position out of range, or 2 for want of memory.

    Args:
        owners: What the job points to, to be kept alive.
    """

    def __init__(self, function: Any, job: list[int], owners: object) -> None:
        self.function, self._job, self._owners = function, array("q", job), owners
        self.job = ctypes.c_void_p(self._job.buffer_info()[0])

    def __call__(self) -> None:
        if status := self.function(self.job, native_threads()):
            raise IndexError("A label is out of range.") if status == 1 else MemoryError


def c_call(file: str, name: str, job: list[int], owners: object) -> NativeCall:
    return NativeCall(getattr(build.library(file), name), job, owners)


def chained(steps: Iterable[Step]) -> list[Step]:
    """The same steps, with each run of native calls made one."""
    joined: list[Step] = []
    for native, run in groupby(steps, lambda step: isinstance(step, NativeCall)):
        calls: list[Any] = list(run)
        if native and len(calls) > 1:
            pairs = [(ctypes.c_void_p.from_buffer(call.function), call.job) for call in calls]
            job = [len(calls), *(part.value or 0 for pair in pairs for part in pair)]
            calls = [c_call("calls.c", "in_turn", job, calls)]
        joined += calls
    return joined
