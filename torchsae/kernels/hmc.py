"""Hamiltonian Monte Carlo with a diagonal mass matrix, for many chains in step."""

from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

# An energy error this large means the integrator has left the posterior (Stan's threshold).
DIVERGENT_ENERGY = 1000.0


class Density(Protocol):
    """A log density over (*batch, dim) whose batch members are independent."""

    def gradient(self, position: Tensor) -> Tensor:
        """(*batch, dim) -> (*batch, dim)."""

    def value_and_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """(*batch, dim) -> (*batch,) and (*batch, dim)."""


class Point(NamedTuple):
    """A position (*batch, dim) with its log density (*batch,) and gradient (*batch, dim)."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


class HmcInfo(NamedTuple):
    """What a move did. The proposal and its momentum are (*batch, dim), the rest (*batch,)."""

    acceptance: Tensor
    diverged: Tensor
    proposal: Tensor
    momentum: Tensor


def leapfrog(
    start: Point, momentum: Tensor, density: Density, *, stride: Tensor, steps: int
) -> tuple[Point, Tensor]:
    """Follow Hamilton's equations, and return the end point and its momentum.

    Args:
        momentum: (*batch, dim), in units where it is standard normal.
        stride: broadcasts to (*batch, dim); the step size times each coordinate's scale.
    """
    momentum = torch.addcmul(momentum, stride, start.gradient, value=0.5)
    position = torch.addcmul(start.position, stride, momentum)
    for _ in range(steps - 1):
        momentum.addcmul_(stride, density.gradient(position))
        position.addcmul_(stride, momentum)
    log_density, gradient = density.value_and_gradient(position)
    return Point(position, log_density, gradient), momentum.addcmul_(stride, gradient, value=0.5)


def hmc(
    start: Point, density: Density, *, stride: Tensor, steps: int, generator: Generator
) -> tuple[Point, HmcInfo]:
    """Move every batch member along its own trajectory of `steps` leapfrog steps (Neal 2011).

    A trajectory that ends in NaN or an infinite density is rejected and counted as divergent.

    Args:
        stride: broadcasts to (*batch, dim); the step size times each coordinate's scale.
    """
    momentum = torch.empty_like(start.position).normal_(generator=generator)
    end, end_momentum = leapfrog(start, momentum, density, stride=stride, steps=steps)
    kinetic_change = 0.5 * (end_momentum.square() - momentum.square()).sum(-1)
    energy_error = (start.log_density - end.log_density + kinetic_change).nan_to_num(
        nan=torch.inf, posinf=torch.inf, neginf=torch.inf
    )
    acceptance = torch.exp(-energy_error.clamp(min=0.0))
    accepted = torch.empty_like(acceptance).uniform_(generator=generator) < acceptance
    moved = Point(
        torch.where(accepted[..., None], end.position, start.position),
        torch.where(accepted, end.log_density, start.log_density),
        torch.where(accepted[..., None], end.gradient, start.gradient),
    )
    return moved, HmcInfo(acceptance, energy_error > DIVERGENT_ENERGY, end.position, end_momentum)
