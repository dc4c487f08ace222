"""Elliptical slice sampling (Murray, Adams and MacKay 2010) for a batch."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchsae.kernels.variates import uniform

_MAX_SHRINKS = 40
_SHRINKS_PER_LOOK = 2


def elliptical_slice(
    log_likelihood: Callable[[Tensor], Tensor], current: Tensor, *, generator: Generator
) -> Tensor:
    """Choose each member's angle on its ellipse, ``position cos(angle) + prior_draw sin(angle)``.

    One masked loop shrinks all brackets. A member that has found nothing when the loop ends
    stays where it is, which keeps the move reversible.

    Args:
        log_likelihood: (*batch,) angles -> (*batch,). Members must be independent.
        current: (*batch,), the log likelihood at angle zero.

    Returns:
        (*batch,) angles.
    """
    level = current + uniform(current.shape, generator).log()
    angle = 2 * math.pi * uniform(current.shape, generator)
    low, high = angle - 2 * math.pi, angle
    found = torch.zeros_like(current, dtype=torch.bool)
    for shrink in range(_MAX_SHRINKS):
        found = found | (log_likelihood(angle) > level)
        if shrink % _SHRINKS_PER_LOOK == 0 and bool(found.all()):
            break
        low, high = torch.where(angle < 0, angle, low), torch.where(angle < 0, high, angle)
        angle = torch.where(found, angle, torch.lerp(low, high, uniform(angle.shape, generator)))
    return torch.where(found, angle, 0.0)
