"""Calls of ``triangular.c``. Each raises ``UnfusableError`` for what LAPACK should do."""

import math

import torch
from torch import Tensor

from torchsae.native import build
from torchsae.native.calls import NativeCall, c_call
from torchsae.native.tape import UnfusableError

_LARGEST_SIZE = 128


def factor(matrices: Tensor, failed: Tensor) -> NativeCall:
    """Turns (*batch, n, n) matrices into their lower Cholesky factors."""
    _check(matrices, matrices.mT.is_contiguous() and failed.is_contiguous())
    job = [failed.numel(), matrices.shape[-1], matrices.data_ptr(), failed.data_ptr()]
    return c_call("triangular.c", "factor", job, (matrices, failed))


def solve(roots: Tensor, sides: Tensor, *, upper: bool) -> NativeCall:
    """Turns (*batch, n, m) right-hand sides into the solutions."""
    _check(roots, True)
    count, (size, columns) = math.prod(sides.shape[:-2]), sides.shape[-2:]
    try:
        roots = roots.expand(*sides.shape[:-1], size).view(count, size, size)
        sides = sides.view(count, size, columns)
    except RuntimeError as error:
        raise UnfusableError("the matrices are not evenly spaced") from error
    job = [count, size, columns, upper, roots.data_ptr(), *roots.stride()]
    return c_call(
        "triangular.c", "solve", [*job, sides.data_ptr(), *sides.stride()], (roots, sides)
    )


def _check(matrices: Tensor, laid_out: bool) -> None:
    suits = matrices.dtype == torch.float64 and matrices.shape[-1] <= _LARGEST_SIZE
    if not (laid_out and suits and build.library("triangular.c")):
        raise UnfusableError("the matrices do not suit")
