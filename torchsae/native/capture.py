"""Notes the calls that a function makes, to torch and to native code, and the memory they touch.

Views leave no call: each tensor is noted as a place in a buffer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

from torchsae.native import build
from torchsae.native.calls import Step

Binder = Callable[..., Step]
"""From a call's arguments to a function of none that makes the call."""

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_SEQUENCES = list, tuple
_UNFILLED = {"empty", "empty_like", "new_empty", "empty_strided"}


class UnrepeatableError(Exception):
    """The function's calls may differ from one time to the next."""


@dataclass(eq=False)
class Buffer:
    """``outside`` is the memory of one that was there before the function ran."""

    nbytes: int
    outside: torch.UntypedStorage | None = None


class Place(NamedTuple):
    buffer: Buffer
    dtype: torch.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


@dataclass(frozen=True)
class Call:
    """``arguments`` hold a ``Place`` for each tensor.

    Attributes:
        bind: Or one of torch's operators, whose ``arguments`` are its positional arguments, its
            keywords and its results.
    """

    bind: Binder
    arguments: list[Any]
    reads: set[Buffer]
    writes: set[Buffer]
    random: bool = False


def mapped(change: Callable[[Any], Any], kind: type, tree: Any) -> Any:
    """Nested lists, tuples and dicts, with each leaf of a kind changed."""
    if isinstance(tree, _SEQUENCES):
        return [change(one) if isinstance(one, kind) else mapped(change, kind, one) for one in tree]
    if isinstance(tree, dict):
        return (
            dict(zip(tree, mapped(change, kind, list(tree.values())), strict=True)) if tree else {}
        )
    return tree


class Capture(TorchDispatchMode):
    """While this is active, calls are made as usual and noted.

    Attributes:
        fault: Why the calls cannot be repeated, if they cannot.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.fault: str | None = None
        self._buffers: dict[StorageWeakRef, Buffer] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports torch's compiler, which takes seconds.

    def place(self, tensor: Tensor, *, made: bool = False) -> Place:
        storage = tensor.untyped_storage()
        key = StorageWeakRef(storage)
        if key not in self._buffers:
            self._buffers[key] = Buffer(storage.nbytes(), None if made else storage)
        layout = tensor.storage_offset(), tuple(tensor.shape), tensor.stride()
        return Place(self._buffers[key], tensor.dtype, *layout)  # type: ignore[arg-type]

    def note(self, bind: Binder, reads: Any, writes: Any, *, random: bool = False) -> None:
        """A call that ``bind(*reads, *writes)`` makes."""
        touched: list[set[Buffer]] = []

        def placed(tensor: Tensor) -> Place | Tensor:
            if tensor.layout != torch.strided:
                return tensor
            place = self.place(tensor)
            touched[-1].add(place.buffer)
            return place

        arguments = []
        for part in reads, writes:
            touched.append(set())
            arguments += mapped(placed, Tensor, part)
        self.calls.append(Call(bind, arguments, touched[0], touched[1], random))

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        if _is_composite(function):
            with self:
                return function._op_dk(_COMPOSITE, *args, **kwargs)
        result = function(*args, **kwargs)
        if function.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in function.tags:
            return result
        results = list(result) if isinstance(result, tuple | list) else [result]
        if _shape_varies(function, args) or not all(isinstance(one, Tensor) for one in results):
            self.fault = f"it waits for the result of torch's {name}"
            return result
        random = torch.Tag.nondeterministic_seeded in function.tags
        for one in results:
            self.place(one, made=not function._schema.is_mutable)
        if name not in _UNFILLED:
            # Of their first argument, these take only the shape.
            unread = name.endswith("_like") or name.startswith("new_")
            self.note(function, (args[unread:], kwargs), [results], random=random)
        return result


@cache
def _is_composite(function: Any) -> bool:
    return function.has_kernel_for_dispatch_key(_COMPOSITE)


def _shape_varies(function: Any, args: Any) -> bool:
    if function is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.dynamic_output_shape in function.tags


def may_run_natively() -> bool:
    """Any other mode than ``Capture`` must see torch's own calls."""
    return build.enabled() and isinstance(_get_current_dispatch_mode(), Capture | None)


def run_natively(bind: Binder, reads: Sequence[Any], writes: Sequence[Tensor]) -> None:
    """Make the call ``bind(*reads, *writes)()``, and tell any ``Capture`` of it."""
    bind(*reads, *writes)()
    if isinstance(mode := _get_current_dispatch_mode(), Capture):
        mode.note(bind, reads, writes)
