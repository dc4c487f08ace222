"""A decorator for torch functions that do the same small computation for every batch member.

Tensors are (*entries, chain, series, item), and the three batch axes broadcast. The function must
not branch on values or write into its arguments, and negates a mask with ``logical_not``. On a CPU
it is recorded once for each layout of its arguments and then run natively. Anywhere else, or if it
mixes members or draws random numbers, it is simply called.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchsae.native.capture import may_run_natively
from torchsae.native.machine import Access, Launch, Operand
from torchsae.native.recorder import Recorder, entries
from torchsae.native.tape import UnfusableError

logger = logging.getLogger("torchsae")

Leaf = tuple[Tensor, Tensor | None]

_KEPT_LAYOUTS = 64


@dataclass(frozen=True)
class Picked:
    """An argument whose tensors end in an axis of labels. Each member is handed its label's.

    Attributes:
        labels: (chain, series, item), which may broadcast.
    """

    tables: Any
    labels: Tensor


@dataclass(frozen=True)
class Total:
    """A result that the caller gets summed over the items of each label."""

    values: Tensor


@dataclass(frozen=True)
class Adjacent:
    """A result whose entries are best kept side by side for each member, as matrices are."""

    values: Tensor


@dataclass(frozen=True)
class Bins:
    """The (chain, series, item) labels, each below ``count``, that totals are taken by."""

    labels: Tensor
    count: int

    def totals(self, values: Tensor) -> Tensor:
        """(..., chain, series, item) -> (..., chain, series, label)."""
        values, labels = torch.broadcast_tensors(values, self.labels)
        if self.count == 1:
            return values.sum(-1, keepdim=True)
        return values.new_zeros(*values.shape[:-1], self.count).scatter_add_(-1, labels, values)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arguments may be nested in lists, tuples and dataclasses. A tensor with fewer than three
    axes is a constant of the recording. The result is a tensor, a ``Total``, an ``Adjacent`` or a
    tuple of them. A call whose function returns totals needs the keyword ``by``, a ``Bins``.
    """
    kernels: dict[Any, _Kernel | None] = {}
    recordings: dict[Any, _Recording] = {}

    @wraps(function)
    def call(*arguments: Any, by: Bins | None = None) -> Any:
        leaves: list[Leaf] = []
        if may_run_natively():
            key = _describe((arguments, by), None, leaves, _layout)
            if key not in kernels:
                if len(kernels) >= _KEPT_LAYOUTS:
                    kernels.clear()
                    recordings.clear()
                with _disable_current_modes():
                    kernels[key] = _kernel(function, arguments, by, leaves, recordings)
            if kernel := kernels[key]:
                return kernel(leaves, by)
        results = function(*_rebuild(arguments, None, _pick))
        if isinstance(results, tuple):
            return tuple(_summed(result, by) for result in results)
        return _summed(results, by)

    return call


def _describe(
    tree: Any, labels: Tensor | None, leaves: list[Leaf], layout: Callable[[Tensor], Any]
) -> Any:
    """A key, with the ``layout`` of each batched tensor. Collects those on the way."""
    if isinstance(tree, Tensor):
        if not tree.is_cpu:
            leaves.append((tree, labels))
            return tree.device
        if tree.ndim < 3:
            return tree.shape, *entries(tree)
        leaves.append((tree, labels))
        return layout(tree)
    if isinstance(tree, Bins):
        return layout(tree.labels), tree.count
    if isinstance(tree, list | tuple):
        return tuple([_describe(part, labels, leaves, layout) for part in tree])
    if isinstance(tree, Picked):
        return layout(tree.labels), _describe(tree.tables, tree.labels, leaves, layout)
    if is_dataclass(tree):
        return type(tree), _describe(list(vars(tree).values()), labels, leaves, layout)
    return tree


def _layout(tensor: Tensor) -> Any:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


def _outline(tensor: Tensor) -> Any:
    """All that a recording depends on."""
    return tensor.shape[:-3], *(size > 1 for size in tensor.shape[-3:])


def _rebuild(tree: Any, labels: Tensor | None, change: Callable[..., Tensor]) -> Any:
    """The tree with ``change(tensor, labels)`` in place of each batched tensor."""
    if isinstance(tree, Tensor):
        return change(tree, labels) if tree.ndim >= 3 else tree
    if isinstance(tree, list | tuple):
        return type(tree)([_rebuild(part, labels, change) for part in tree])
    if isinstance(tree, Picked):
        return _rebuild(tree.tables, tree.labels, change)
    if is_dataclass(tree):
        parts = {name: _rebuild(part, labels, change) for name, part in vars(tree).items()}
        return type(tree)(**parts)  # type: ignore[misc]
    return tree


def _pick(table: Tensor, labels: Tensor | None) -> Tensor:
    if labels is None or table.shape[-1] == 1:
        return table
    if labels.shape[:2] == (1, 1):
        return table.index_select(-1, labels[0, 0])
    table, labels = torch.broadcast_tensors(table[..., None], labels.unsqueeze(-2))
    return table[..., 0].gather(-1, labels[..., 0, :])


def _summed(result: Any, by: Bins | None) -> Tensor:
    if not isinstance(result, Total):
        return _values(result)
    assert by is not None
    return by.totals(result.values)


def _kernel(
    function: Callable[..., Any],
    arguments: Any,
    by: Bins | None,
    leaves: list[Leaf],
    recordings: dict[Any, "_Recording"],
) -> "_Kernel | None":
    labels = [labels for _, labels in leaves if labels is not None] + ([by.labels] if by else [])
    suitable = all(
        tensor.is_cpu and tensor.dtype == torch.float64 and not tensor.requires_grad
        for tensor, _ in leaves
    )
    if not suitable or any(tensor.dtype != torch.int64 for tensor in labels):
        return None
    shapes = [t.shape[-3:] if picks is None else (*t.shape[-3:-1], 1) for t, picks in leaves]
    batch = _broadcast([*shapes, *(tensor.shape for tensor in labels)])
    if not math.prod(batch):
        return None
    try:
        key = _describe(arguments, None, [], _outline)
        if key not in recordings:
            recordings[key] = _Recording(function, arguments)
        return _Kernel(recordings[key], by, leaves, batch)
    except UnfusableError as error:
        logger.debug("%s is not fused: %s.", function.__name__, error)
        return None


def _broadcast(shapes: list[Any]) -> tuple[int, ...]:
    """``torch.broadcast_shapes``, which would first spend a second importing SymPy."""
    point = torch.empty((), device="cpu")
    return tuple(torch.broadcast_tensors(*(point.expand(shape) for shape in shapes))[0].shape)


def _inner_member(function: Callable[..., Any], arguments: Any, others: float) -> Tensor:
    """Torch's results for the first member, set off centre in a small batch of ``others``."""

    def surrounded(tensor: Tensor, labels: Tensor | None) -> Tensor:
        items = (tensor if labels is None else labels).shape[-1]
        batch = [4 if size > 1 else 1 for size in (*tensor.shape[-3:-1], items)]
        block = tensor.new_full((*tensor.shape[:-3], *batch), others)
        chain, series, item = (size // 4 for size in batch)
        block[..., chain, series, item] = tensor[..., 0, 0, 0]
        return block

    values = map(_values, tree_leaves(function(*_rebuild(arguments, None, surrounded))))
    return torch.cat([v.expand(*v.shape[:-3], 4, 4, 4)[..., 1, 1, 1].flatten() for v in values])


def _values(result: Tensor | Total | Adjacent) -> Tensor:
    return result if isinstance(result, Tensor) else result.values


class _Recording:
    """A function's program for one member.

    Attributes:
        inputs, outputs: The names of each batched argument's entries, and of each result's.
        results: Each one's shape and type.
    """

    def __init__(self, function: Callable[..., Any], arguments: Any) -> None:
        recorder, self.inputs = Recorder(), list[list[float]]()

        def named(tensor: Tensor, _: Tensor | None) -> Tensor:
            names = recorder.inputs((*tensor.shape[:-3], 1, 1, 1))
            self.inputs.append(entries(names))
            return names

        # Outside inference mode, torch breaks composite operators into those that have rules.
        with torch.inference_mode(False):
            names = _rebuild(arguments, None, named)
            with recorder:
                results = function(*names)
        # The recording is of one member, and would hide any use of the others.
        plain, spoilt = (_inner_member(function, arguments, fill) for fill in (1.0, math.nan))
        if not torch.allclose(plain, spoilt, atol=0, equal_nan=True):
            raise UnfusableError("it mixes the members of the batch")
        self.single = not isinstance(results, tuple)
        results = [results] if self.single else results
        self.results = [(_values(result).shape[:-3], type(result)) for result in results]
        self.outputs = [entries(_values(result)) for result in results]
        self.program = recorder.tape.program([name for names in self.outputs for name in names])


class _Kernel:
    """A recording, bound to one layout of its arguments."""

    def __init__(
        self, recording: _Recording, by: Bins | None, leaves: list[Leaf], batch: tuple[int, ...]
    ) -> None:
        self._single, self._results, self._batch = recording.single, recording.results, batch
        read = zip(recording.inputs, leaves, strict=True)
        operands = [Operand(Access.READ, names, *leaf) for names, leaf in read]
        for names, (tensor, labels) in zip(recording.outputs, self._allocate(by), strict=True):
            access = Access.WRITE if labels is None else Access.ACCUMULATE
            operands.append(Operand(access, names, tensor, labels))
        self._launch = Launch(recording.program, batch, operands)

    def _allocate(self, by: Bins | None) -> Iterator[Leaf]:
        for shape, kind in self._results:
            if kind is Total and by:
                # A label's entries are adjacent in memory, since they are added to together.
                size = (*self._batch[:2], by.count, *shape)
                totals = torch.zeros(size, dtype=torch.float64, device="cpu")
                yield totals.movedim((0, 1, 2), (-3, -2, -1)), by.labels
            elif kind is Adjacent:
                values = torch.empty((*self._batch, *shape), dtype=torch.float64, device="cpu")
                yield values.movedim((0, 1, 2), (-3, -2, -1)), None
            else:
                yield torch.empty((*shape, *self._batch), dtype=torch.float64, device="cpu"), None

    def __call__(self, leaves: list[Leaf], by: Bins | None) -> Any:
        results = list(self._allocate(by))
        self._launch(leaves + results)
        return results[0][0] if self._single else tuple(tensor for tensor, _ in results)
