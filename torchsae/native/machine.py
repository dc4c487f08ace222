"""Runs programs on ``machine.c``."""

import ctypes
from array import array
from collections.abc import Sequence
from enum import IntEnum
from itertools import product
from typing import NamedTuple

from torch import Tensor

from torchsae.native import build
from torchsae.native.calls import NativeCall
from torchsae.native.capture import run_natively
from torchsae.native.tape import OPERATIONS, Program, UnfusableError

_CACHE_BYTES = 2**21
_ENUM = f"enum {{ {', '.join(f'OP_{name}' for name in OPERATIONS)} }};"


class Access(IntEnum):
    READ, WRITE, ACCUMULATE = range(3)


class Operand(NamedTuple):
    """A tensor (*entries, *batch) of a program, with three batch axes.

    Attributes:
        values: The name or literal of each entry.
        labels: (*batch,), each member's position on the tensor's last axis, if not its own.
    """

    access: Access
    values: Sequence[float]
    tensor: Tensor
    labels: Tensor | None = None


def interpreter(file: str, lanes: int, *defined: str) -> ctypes.CDLL | None:
    """A C file that runs programs, built with registers of so many lanes."""
    macros = "".join(f"#define {macro}\n" for macro in (f"LANES {lanes}", *defined))
    return build.library("instructions.c", file, preamble=f"{macros}{_ENUM}\n")


def _address(values: array) -> int:
    return values.buffer_info()[0]


def _batch_strides(tensor: Tensor) -> list[int]:
    """Zero along an axis that is broadcast."""
    return [tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in (-3, -2, -1)]


class Launch:
    """A program bound to its operands' shapes and strides. The layout is that of ``machine.c``.

    Args:
        operands: Examples. Those that are read come first.
    """

    def __init__(self, program: Program, batch: Sequence[int], operands: list[Operand]) -> None:
        members = batch[0] * batch[1] * batch[2]
        wide = members >= 64 and program.register_count * 32 * 8 <= _CACHE_BYTES
        lanes = 32 if wide else 8 if members > 4 else 4
        machine = interpreter("machine.c", lanes)
        if machine is None:
            raise UnfusableError("there is no C compiler")
        self._run = machine.run
        self._read = sum(operand.access == Access.READ for operand in operands)
        described, self._tables = array("q"), list[array]()
        for access, values, tensor, labels in operands:
            axes = zip(tensor.shape[:-3], tensor.stride(), strict=False)
            offsets = map(
                sum, product(*([n * stride for n in range(size)] for size, stride in axes))
            )
            used = [
                (offset, program.registers[value])
                for offset, value in zip(offsets, values, strict=True)
                if value in program.registers and (value or access != Access.ACCUMULATE)
            ]
            tables = [array("q", [pair[part] for pair in used]) for part in (0, 1)]
            label_strides = [0, 0, 0] if labels is None else _batch_strides(labels)
            described.extend([access, *_batch_strides(tensor), *label_strides, tensor.shape[-1]])
            described.extend([len(used), *map(_address, tables)])
            self._tables += tables
        constants, instructions = array("d", program.constants), array("i", program.instructions)
        parts: list[array] = [constants, instructions, described]
        counts = program.register_count, len(constants), len(instructions) // 5, len(operands)
        self._launch = array("q", [*batch, *counts, *map(_address, parts)])
        self._tables += parts

    def __call__(self, tensors: Sequence[tuple[Tensor, Tensor | None]]) -> None:
        """Run on each operand's tensor and labels, which must be laid out like the examples."""
        data, labels = zip(*tensors, strict=True)
        run_natively(self._bind, [labels, *data[: self._read]], data[self._read :])

    def _bind(self, labels: Sequence[Tensor | None], *data: Tensor) -> NativeCall:
        pairs = list(zip(data, labels, strict=True))
        addresses = [0 if part is None else part.data_ptr() for pair in pairs for part in pair]
        return NativeCall(self._run, [_address(self._launch), *addresses], (self, pairs))
