"""Arrays of variates, each from one seed. Torch's generator draws them one at a time on a CPU."""

from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Generator, Tensor

from torchsae.native import build
from torchsae.native.calls import NativeCall, c_call
from torchsae.native.capture import may_run_natively, run_natively


class Kind(IntEnum):
    UNIFORM, NORMAL, GAMMA = range(3)


def drawn(
    kind: Kind, shape: Sequence[int], generator: Generator, concentration: Tensor | None = None
) -> Tensor | None:
    """Standard variates, or None where torch should draw them.

    Args:
        concentration: Of gamma variates: float64, contiguous and of that shape.
    """
    if not (generator.device.type == "cpu" and may_run_natively() and build.library("noise.c")):
        return None
    seed = torch.empty((), dtype=torch.int64, device="cpu").random_(generator=generator)
    out = torch.empty(tuple(shape), dtype=torch.float64, device="cpu")
    run_natively(_bind, [kind, seed, concentration], [out])
    return out


def _bind(kind: Kind, seed: Tensor, concentration: Tensor | None, out: Tensor) -> NativeCall:
    tensors = seed, concentration, out
    addresses = [0 if tensor is None else tensor.data_ptr() for tensor in tensors]
    return c_call("noise.c", "fill", [out.numel(), kind, *addresses], tensors)
