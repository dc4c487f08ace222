"""A call of one of torch's operators, as steps that write to given tensors."""

from functools import cache, partial
from typing import Any

from torch import Tensor

from torchsae.native import build
from torchsae.native.calls import Step
from torchsae.native.operators import fill_value, native_calls

_SHAPING = "dtype", "layout", "device", "pin_memory", "memory_format"


def bound(function: Any, args: list, kwargs: dict, results: list[Tensor]) -> list[Step]:
    calls = native_calls(function, args, kwargs, results) if build.enabled() else None
    return [_in_torch(function, args, kwargs, results)] if calls is None else list(calls)


def _in_torch(function: Any, args: list, kwargs: dict, results: list[Tensor]) -> Step:
    name = function.overloadpacket.__name__
    if function._schema.is_mutable:
        return partial(function._op, *args, **kwargs)
    if (value := fill_value(name, args)) is not None:
        return partial(results[0].fill_, value)
    if name in ("clone", "_to_copy"):
        return partial(results[0].copy_, args[0])
    if (found := _writing_overload(function)) is None:

        def copied() -> None:
            made = function(*args, **kwargs)
            for result, values in zip(results, [made] if len(results) == 1 else made, strict=True):
                result.copy_(values)

        return copied
    overload, names = found
    taken = {argument.name for argument in overload._schema.arguments}
    kwargs = {name: value for name, value in kwargs.items() if name in taken}
    return partial(overload._op, *args, **kwargs, **dict(zip(names, results, strict=True)))


@cache
def _writing_overload(function: Any) -> tuple[Any, list[str]] | None:
    """The operator's form that takes its results as arguments, and their names."""

    def inputs(overload: Any) -> list[tuple[str, str]]:
        arguments = overload._schema.arguments
        return [(a.name, str(a.type)) for a in arguments if not a.is_out and a.name not in _SHAPING]

    packet = function.overloadpacket
    for overload in (getattr(packet, name) for name in packet.overloads()):
        names = [argument.name for argument in overload._schema.arguments if argument.is_out]
        if names and inputs(overload) == inputs(function):
            return overload, names
    return None
