"""Torch's operators as native calls, which cost a fraction of torch's own on small tensors.

Each function has its operator's name, and takes the operator's result and then its arguments.
Whole numbers pass through doubles, and so must be below 2^53.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsae.native import loops, products, triangular
from torchsae.native.calls import NativeCall
from torchsae.native.loops import Indexed, Result, loop
from torchsae.native.tape import UnfusableError

Calls = list[NativeCall]

_FILLS = {
    **dict.fromkeys(("zero", "zeros", "zeros_like", "new_zeros"), 0),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), 1),
}
_EXACT = torch.float64, torch.int64, torch.int32, torch.bool
_LOGICAL = "bitwise_", "logical_"
_RULES: dict[str, Callable[..., Calls]] = {}


def fill_value(name: str, args: list) -> Any:
    """What an operator fills its result with, or None if it is not one that does."""
    return args[-1] if name in ("fill", "full", "full_like", "new_full") else _FILLS.get(name)


def native_calls(function: Any, args: list, kwargs: dict, results: list[Tensor]) -> Calls | None:
    """What makes a call of an operator that writes to ``results``, or None if only torch can."""
    if not (results[0].is_cpu and loops.library()):
        return None
    name, out = function.overloadpacket.__name__.strip("_"), results[0]
    kwargs = {key: value for key, value in kwargs.items() if key != "out"}
    try:
        if (value := fill_value(name, args)) is not None:
            return [loop(None, [value], out)]
        if name in ("clone", "to_copy", "copy"):
            return [loop(None, [args[name == "copy"]], out)]
        if name in _RULES:
            return _RULES[name](results if len(results) > 1 else out, *args, **kwargs)
        tensors = [one for one in (*args, out) if isinstance(one, Tensor)]
        types = (torch.bool,) if name.startswith(_LOGICAL) else _EXACT
        if torch.Tag.pointwise in function.tags and all(one.dtype in types for one in tensors):
            return [loop(name, args, out, keywords=kwargs)]
    except UnfusableError:
        pass
    return None


def _rule(function: Callable[..., Calls]) -> Callable[..., Calls]:
    _RULES[function.__name__.strip("_")] = function
    return function


def _copy(source: Any, out: Tensor | Indexed) -> NativeCall:
    return loop(None, [source], out)


def _unless_same(source: Tensor, out: Tensor) -> Calls:
    return [] if source is out else [_copy(source, out)]


@_rule
def _cat(out: Tensor, parts: list[Tensor], dim: int = 0) -> Calls:
    parts = [part for part in parts if part.numel()]
    places = out.split([part.shape[dim] for part in parts], dim) if parts else ()
    return list(map(_copy, parts, places))


@_rule
def _stack(out: Tensor, parts: list[Tensor], dim: int = 0) -> Calls:
    return list(map(_copy, parts, out.unbind(dim)))


@_rule
def _diag_embed(
    out: Tensor, values: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1
) -> Calls:
    return [_copy(0, out), _copy(values, out.diagonal(offset, dim1, dim2))]


def _along(index: Tensor, axis: int, like: Tensor) -> Tensor:
    """A vector of positions, laid along an axis of a loop."""
    if index.ndim != 1:
        raise UnfusableError("an index is not a vector")
    strides = [0] * like.ndim
    strides[axis] = index.stride(0)
    return index.as_strided(like.shape, strides)


@_rule
def _gather(out: Tensor, values: Tensor, dim: int, index: Tensor) -> Calls:
    return [_copy(Indexed(values, dim, index), out)]


@_rule
def _index_select(out: Tensor, values: Tensor, dim: int, index: Tensor) -> Calls:
    return _gather(out, values, dim, _along(index, dim, out))


def _scattered(
    out: Tensor, base: Tensor, dim: int, index: Tensor, source: Any, how: Result
) -> Calls:
    if isinstance(source, Tensor):
        source = source.as_strided(index.shape, source.stride())
    return [*_unless_same(base, out), loop(None, [source], Indexed(out, dim, index), how)]


@_rule
def _scatter(
    out: Tensor, base: Tensor, dim: int, index: Tensor, source: Any, **other: Any
) -> Calls:
    if other:
        raise UnfusableError("there is no rule for a scatter that reduces")
    return _scattered(out, base, dim, index, source, Result.REPLACED)


@_rule
def _scatter_add(out: Tensor, base: Tensor, dim: int, index: Tensor, source: Tensor) -> Calls:
    return _scattered(out, base, dim, index, source, Result.ADDED)


@_rule
def _index_copy(out: Tensor, base: Tensor, dim: int, index: Tensor, source: Tensor) -> Calls:
    return _scatter(out, base, dim, _along(index, dim, source), source)


def _kept(out: Tensor, values: Tensor, dim: Sequence[int] | None) -> Tensor:
    """The result of a reduction, with the axes that were reduced."""
    axes = {axis % max(values.ndim, 1) for axis in dim or range(values.ndim)}
    return out.view([1 if axis in axes else size for axis, size in enumerate(values.shape)])


def _reduced(out: Tensor, rule: str | None, arguments: list[Any], how: Result) -> Calls:
    start = {Result.ADDED: 0, Result.LARGEST: -math.inf, Result.LEAST: math.inf}[how]
    return [_copy(start, out), loop(rule, arguments, out, how)]


@_rule
def _sum(out: Tensor, values: Tensor, dim: Any = None, *_: Any, **__: Any) -> Calls:
    return _reduced(_kept(out, values, dim), None, [values], Result.ADDED)


@_rule
def _mean(out: Tensor, values: Tensor, dim: Any = None, *_: Any, **__: Any) -> Calls:
    count = values.numel() / max(out.numel(), 1)
    return [*_sum(out, values, dim), loop("div", [out, count], out)]


@_rule
def _amax(out: Tensor, values: Tensor, dim: Any = None, *_: Any) -> Calls:
    return _reduced(_kept(out, values, dim), None, [values], Result.LARGEST)


@_rule
def _amin(out: Tensor, values: Tensor, dim: Any = None, *_: Any) -> Calls:
    return _reduced(_kept(out, values, dim), None, [values], Result.LEAST)


@_rule
def _linalg_vector_norm(
    out: Tensor, values: Tensor, order: float = 2, dim: Any = None, *_: Any, **__: Any
) -> Calls:
    if order != 2:
        raise UnfusableError("there is no rule for this norm")
    squares = _reduced(_kept(out, values, dim), "pow", [values, 2], Result.ADDED)
    return [*squares, loop("sqrt", [out], out)]


@_rule
def _var(out: Tensor, values: Tensor, dim: Any = None, correction: Any = None, **_: Any) -> Calls:
    kept, squares = _kept(out, values, dim), torch.empty_like(values)
    count = values.numel() / max(out.numel(), 1) - (1 if correction is None else correction)
    return [
        *_mean(out, values, dim),
        loop("sub", [values, kept], squares),
        *_reduced(kept, "pow", [squares, 2], Result.ADDED),
        loop("div", [out, max(count, 0)], out),
    ]


@_rule
def _logsumexp(out: Tensor, values: Tensor, dim: Any, *_: Any) -> Calls:
    kept, shifted = _kept(out, values, dim), torch.empty_like(values)
    largest = torch.empty_like(kept)
    return [
        *_amax(largest, values, dim),
        loop("nan_to_num", [largest, math.nan, 0, 0], largest),
        loop("sub", [values, largest], shifted),
        *_reduced(kept, "exp", [shifted], Result.ADDED),
        loop("log", [kept], kept),
        loop("add", [kept, largest], kept),
    ]


@_rule
def _log_softmax(out: Tensor, values: Tensor, dim: int, _: bool) -> Calls:
    shape = list(values.shape)
    shape[dim] = 1
    part = values.new_empty(shape)
    return [
        *_amax(part, values, [dim]),
        loop("sub", [values, part], out),
        *_reduced(part, "exp", [out], Result.ADDED),
        loop("log", [part], part),
        loop("sub", [out, part], out),
    ]


@_rule
def _bmm(out: Tensor, left: Tensor, right: Tensor) -> Calls:
    return [products.matrix_products(out, left, right)]


@_rule
def _mm(out: Tensor, left: Tensor, right: Tensor) -> Calls:
    return _bmm(out[None], left[None], right[None])


@_rule
def _linalg_cholesky_ex(
    results: list[Tensor], matrices: Tensor, upper: bool = False, check_errors: bool = False
) -> Calls:
    if upper or check_errors:
        raise UnfusableError("there is no rule for this factorisation")
    root, failed = results
    return [_copy(matrices, root), triangular.factor(root, failed)]


@_rule
def _linalg_solve_triangular(
    out: Tensor, root: Tensor, sides: Tensor, upper: bool, **other: Any
) -> Calls:
    if other:
        raise UnfusableError("there is no rule for this solve")
    return [_copy(sides, out), triangular.solve(root, out, upper=upper)]
