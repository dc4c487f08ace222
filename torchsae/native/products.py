"""Sparse products, and sums of products of many small matrices: natively, or else in torch."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsae.native import build
from torchsae.native.calls import NativeCall, c_call
from torchsae.native.capture import may_run_natively, run_natively
from torchsae.native.tape import UnfusableError

_LARGEST_FACTOR = 2**16


class Taken(NamedTuple):
    """(item, chain, series, row, column) matrices, and the item that each product takes.

    Without ``positions``, the items are taken in order.
    """

    matrices: Tensor
    positions: Tensor | None = None

    def gathered(self) -> Tensor:
        positions = self.positions
        return self.matrices if positions is None else self.matrices.index_select(0, positions)


def add_products(out: Taken, left: Taken, right: Taken, weights: Taken | None = None) -> None:
    """Add left diag(weights) right to ``out``, whose positions may repeat.

    The weights are columns. Positions must be in range, and ``out`` may not overlap the others.
    """
    if _is_native(*(part.matrices for part in (out, left, right, weights) if part)):
        reads = [True, *left, *(weights or (None, None)), *right, out.positions]
        return run_natively(_bind_products, reads, [out.matrices])
    factors = right.gathered() if weights is None else right.gathered() * weights.gathered()
    if out.positions is None:
        out.matrices.add_(left.gathered() @ factors)
    else:
        out.matrices.index_add_(0, out.positions, left.gathered() @ factors)


def set_products(out: Taken, left: Taken, right: Taken) -> None:
    """Replace items of ``out``, whose positions must differ, by left right."""
    if _is_native(out.matrices, left.matrices, right.matrices):
        reads = [False, *left, None, None, *right, out.positions]
        run_natively(_bind_products, reads, [out.matrices])
    else:
        items = slice(None) if out.positions is None else out.positions
        out.matrices[items] = left.gathered() @ right.gathered()


def products(left: Taken, right: Taken) -> Tensor:
    """(product, chain, series, row, column). Chains and series broadcast."""
    if not _is_native(left.matrices, right.matrices):
        return left.gathered() @ right.gathered()
    count = len(left.matrices if left.positions is None else left.positions)
    batch = map(max, left.matrices.shape[1:3], right.matrices.shape[1:3])
    shape = *batch, count, left.matrices.shape[-2], right.matrices.shape[-1]
    # A thread works through one chain's products, so they lie together.
    out = right.matrices.new_empty(shape).movedim(2, 0)
    set_products(Taken(out), left, right)
    return out


def matrix_products(out: Tensor, left: Tensor, right: Tensor) -> NativeCall:
    """The call that sets (batch, n, m) values to the products of two batches of matrices."""
    small = left.shape[-1] * min(out.shape[1:]) <= _LARGEST_FACTOR
    if not (small and out.dtype == torch.float64 and build.library("products.c")):
        raise UnfusableError("the product is for BLAS")
    out, left, right = (part[None, None] for part in (out, left, right))
    return _bind_products(False, left, None, None, None, right, None, None, out)


def by_series(rows: Tensor, matrices: Tensor) -> Tensor:
    """(chain, series, n) rows times (series or 1, n, m) matrices: (chain, series, m)."""
    if not _is_native(rows, matrices):
        return (rows.transpose(0, 1) @ matrices).transpose(0, 1)
    out = rows.new_empty(*rows.shape[:2], matrices.shape[-1])
    sums, left = (part.transpose(0, 1)[None, None] for part in (out, rows))
    set_products(Taken(sums), Taken(left), Taken(matrices[None, None]))
    return out


def sparse_product(matrix: Tensor, values: Tensor, axis: int = -1) -> Tensor:
    """An (n, m) matrix in compressed rows times values whose ``axis`` is m long. It becomes n."""
    if not _is_native(values):
        moved = values.movedim(axis, 0)
        found = matrix @ moved.reshape(len(moved), math.prod(moved.shape[1:])).contiguous()
        return found.view(len(found), *moved.shape[1:]).movedim(0, axis).contiguous()
    shape, axis = list(values.shape), axis % values.ndim
    assert shape[axis] == matrix.shape[1]
    shape[axis] = matrix.shape[0]
    out = values.new_empty(shape)
    sizes = math.prod(shape[:axis]), *matrix.shape, math.prod(shape[axis + 1 :])
    parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    run_natively(partial(_bind_sparse, sizes, parts), [values.contiguous()], [out])
    return out


def _is_native(*tensors: Tensor) -> bool:
    plain = all(t.is_cpu and t.dtype == torch.float64 and not t.requires_grad for t in tensors)
    return plain and may_run_natively() and build.library("products.c") is not None


def _bind_products(adds: bool, *tensors: Any) -> NativeCall:
    *reads, targets, out = tensors
    left, count = reads[0], len(out if targets is None else targets)
    job = [adds, count, *out.shape[1:4], left.shape[-1], out.shape[-1]]
    for matrices, positions in *zip(reads[::2], reads[1::2], strict=True), (out, targets):
        job += [0 if part is None else part.data_ptr() for part in (matrices, positions)]
        axes = (
            [(1, 0)] * 5
            if matrices is None
            else zip(matrices.shape, matrices.stride(), strict=True)
        )
        job += [stride * (size > 1) for size, stride in axes]
    return c_call("products.c", "products", job, tensors)


def _bind_sparse(sizes: tuple[int, ...], parts: tuple[Tensor, ...], *tensors: Tensor) -> NativeCall:
    tensors = *parts, *tensors
    job = [*sizes, *(tensor.data_ptr() for tensor in tensors)]
    return c_call("products.c", "sparse_product", job, tensors)
