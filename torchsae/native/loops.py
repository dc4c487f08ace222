"""Runs a short program for every entry of some strided tensors, on ``loops.c``."""

import ctypes
import math
from array import array
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsae.native.calls import NativeCall
from torchsae.native.machine import interpreter
from torchsae.native.scalar_rules import ScalarRules
from torchsae.native.tape import Tape, UnfusableError

_LANES, _AXES, _REGISTERS = 256, 5, 16
_TASK_ENTRIES, _SHORT_AXIS = 2**13, 16
_TYPES = torch.float64, torch.int64, torch.bool, torch.float32, torch.uint8, torch.int32
_READ, _ENTRY = 0, "entry"


class Result(IntEnum):
    """What becomes of the value that a result's entry had."""

    REPLACED, ADDED, LARGEST, LEAST = range(1, 5)


class Indexed(NamedTuple):
    """``values``, taken on ``axis`` at ``positions``, which have the loop's shape."""

    values: Tensor
    axis: int
    positions: Tensor


def library() -> ctypes.CDLL | None:
    return interpreter("loops.c", _LANES, "PARTLY_USED")


def loop(
    rule: str | None,
    arguments: Sequence[Any],
    result: Tensor | Indexed,
    how: Result = Result.REPLACED,
    keywords: dict[str, Any] | None = None,
) -> NativeCall:
    """Apply one of ``ScalarRules``, or none, to tensors and numbers. All broadcast, the result too.

    Raises:
        UnfusableError: For another rule or type, or too many axes.
    """
    kinds = tuple(_ENTRY if isinstance(one, Tensor | Indexed) else one for one in arguments)
    program = _program(rule, kinds, tuple((keywords or {}).items()))
    given = [one for one, kind in zip(arguments, kinds, strict=True) if kind is _ENTRY]
    operands = [
        (one, _READ, held)
        for one, held in zip(given, program.inputs, strict=True)
        if held is not None
    ]
    operands.append((result, how, program.output))
    parts = [part for one, _, _ in operands for part in _layouts(one)]
    shared = how != Result.REPLACED or isinstance(result, Indexed)
    counts, strides = _traversal(tuple(parts), len(parts) - len(_layouts(result)), shared)
    job, rows = [*program.fields, *counts, len(operands) - 1], iter(strides)
    for one, access, held in operands:
        values = one.values if isinstance(one, Indexed) else one
        if values.dtype not in _TYPES[: 1 if access > Result.REPLACED else None]:
            raise UnfusableError(f"there is no loop over {values.dtype}")
        job += values.data_ptr(), _TYPES.index(values.dtype), access, held, *next(rows)
        if not isinstance(one, Indexed):
            job += [0] * (3 + _AXES)
        elif one.positions.dtype == torch.int64:
            job += one.positions.data_ptr(), values.stride(one.axis), values.shape[one.axis]
            job += next(rows)
        else:
            raise UnfusableError(f"there is no index of {one.positions.dtype}")
    return NativeCall(getattr(library(), "run"), job, (program, operands))  # noqa: B009


class _Program(NamedTuple):
    fields: list[int]
    inputs: list[int | None]
    output: int
    owners: tuple[array, array]


@lru_cache(4096)
def _program(rule: str | None, kinds: tuple[Any, ...], keywords: tuple[Any, ...]) -> _Program:
    tape = Tape()
    function = float if rule is None else ScalarRules(tape).find(rule)
    numbers = (*kinds, *(value for _, value in keywords))
    if function is None or not all(
        v is _ENTRY or isinstance(v, float | int | None) for v in numbers
    ):
        raise UnfusableError(f"there is no rule for torch's {rule}")
    values: list[Any] = [
        tape.fresh() if kind is _ENTRY else None if kind is None else float(kind) for kind in kinds
    ]
    output = function(*values, **dict(keywords))
    program = tape.program([output])
    if program.register_count > _REGISTERS:
        raise UnfusableError(f"the rule for torch's {rule} is too long")
    owners = array("d", program.constants), array("i", program.instructions)
    names = [value for value, kind in zip(values, kinds, strict=True) if kind is _ENTRY]
    return _Program(
        [len(owners[0]), len(owners[1]) // 5, *(part.buffer_info()[0] for part in owners)],
        [program.registers.get(name) for name in names],
        program.registers[output],
        owners,
    )


_Layout = tuple[tuple[int, ...], tuple[int, ...]]


def _layouts(operand: Tensor | Indexed) -> list[_Layout]:
    """The shape and strides of its values, and of any index."""
    if isinstance(operand, Tensor):
        return [(operand.shape, operand.stride())]
    # Torch lets the values be longer than the index on the other axes.
    shape = [*map(min, operand.values.shape, operand.positions.shape)]
    shape[operand.axis] = 1
    return [(tuple(shape), operand.values.stride()), *_layouts(operand.positions)]


@lru_cache(4096)
def _traversal(
    layouts: tuple[_Layout, ...], result: int, shared: bool
) -> tuple[list[int], list[list[int]]]:
    """The fields of a ``Loop`` from its axes to its span, and each layout's strides.

    Args:
        result: Which of the layouts is written.
        shared: Whether several entries may write to one place.
    """
    axes = []
    for axis in range(-1, -1 - max(len(shape) for shape, _ in layouts), -1):
        sizes = [shape[axis] if len(shape) >= -axis else 1 for shape, _ in layouts]
        by = [
            strides[axis] if size > 1 else 0
            for size, (_, strides) in zip(sizes, layouts, strict=True)
        ]
        if set(sizes) != {1}:
            axes.append((max(sizes) * all(sizes), by))
    # Memory is walked in the order in which the largest tensor lies.
    largest = max(reversed(range(len(layouts))), key=lambda n: math.prod(layouts[n][0]))
    joined: list[tuple[int, list[int]]] = []
    for size, by in sorted(axes, key=lambda axis: axis[1][largest] or math.inf):
        if joined and by == [joined[-1][0] * stride for stride in joined[-1][1]]:
            joined[-1] = joined[-1][0] * size, joined[-1][1]
        else:
            joined.append((size, by))
    joined = joined or [(1, [0] * len(layouts))]
    if len(joined) > _AXES:
        raise UnfusableError("a loop has too many axes")
    inner = max(range(len(joined)), key=lambda n: min(joined[n][0], _SHORT_AXIS))
    joined.insert(0, joined.pop(inner))
    shape, padding = [size for size, _ in joined], [0] * (_AXES - len(joined))
    entries = math.prod(shape)
    unit = 1 if not shared else math.prod(shape[:-1]) if joined[-1][1][result] else entries
    tasks = max(entries // _TASK_ENTRIES // 2 * 2, 1)
    span = math.ceil(entries / tasks / max(unit, 1)) * unit
    strides = [[by[n] for _, by in joined] + padding for n in range(len(layouts))]
    return [len(joined), *shape, *padding, entries, span], strides
