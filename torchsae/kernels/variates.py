"""Random variates from an explicit generator, in float64 on the generator's device."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchsae.native import noise
from torchsae.native.fused import fused


def normal(shape: Sequence[int], generator: Generator) -> Tensor:
    """By inversion, which is vectorised; in float64 on the CPU, ``torch.randn`` is not."""
    if (native := noise.drawn(noise.Kind.NORMAL, shape, generator)) is not None:
        return native
    return uniform(shape, generator).mul_(2).sub_(1 - 2.0**-53).erfinv_().mul_(2**0.5)


def normal_above(low: Tensor, generator: Generator) -> Tensor:
    """Standard normal variates, each given that it exceeds ``low``."""
    place = 1 - uniform(low.shape, generator)
    near = -torch.special.ndtri(place * torch.special.erfc(low / 2**0.5) / 2)
    return torch.where(low < 30, near, low - place.log() / low)  # So far out, it is exponential.


def uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    if (native := noise.drawn(noise.Kind.UNIFORM, shape, generator)) is not None:
        return native
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def gamma(concentration: Tensor, generator: Generator) -> Tensor:
    """Gamma variates of rate one. torch.distributions cannot take a generator."""
    concentration = concentration.double().contiguous()
    native = noise.drawn(noise.Kind.GAMMA, concentration.shape, generator, concentration)
    return torch._standard_gamma(concentration, generator=generator) if native is None else native


def categorical(log_weights: Tensor, generator: Generator) -> Tensor:
    """(choice, *batch) unnormalised log weights -> (*batch,) positions."""
    places = uniform(log_weights.shape[1:], generator)
    flat = position_at(log_weights.reshape(len(log_weights), 1, 1, -1), places.view(1, 1, -1))
    return flat.view_as(places).long()


@fused
def position_at(log_weights: Tensor, place: Tensor) -> Tensor:
    """The choice, as a float, at a uniform ``place``. A weight that is not finite counts as 0."""
    log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
    cumulative = (log_weights - log_weights.amax(0)).clamp_min(-700).exp().cumsum(0)
    return (cumulative < cumulative[-1] * place).double().sum(0)


def accept(log_ratio: Tensor, generator: Generator) -> Tensor:
    """The Metropolis decision. A ratio that is not a number is refused."""
    return uniform(log_ratio.shape, generator).log() < log_ratio
