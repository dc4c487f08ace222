"""A Metropolis-adjusted Langevin move in a local metric (Girolami and Calderhead 2011)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchsae.kernels.variates import accept, normal


@dataclass(frozen=True)
class Geometry:
    """A log density (*batch,), its gradient (*batch, dim) and a metric (*batch, dim, dim).

    The gradient and the metric only shape proposals, so they may be approximate.
    """

    log_density: Tensor
    gradient: Tensor
    metric: Tensor


def langevin(
    position: Tensor,
    geometry: Callable[[Tensor], Geometry],
    step: Tensor,
    *,
    generator: Generator,
    adjusted: bool = True,
) -> tuple[Tensor, Tensor]:
    """Move each member part of a Newton step, with the noise that a normal target would need.

    Args:
        position: (*batch, dim). Members must be independent.
        step: (*batch,) in (0, 2). At 1, a normal target whose precision is the metric is drawn
            afresh, and beyond that it is overrelaxed.
        adjusted: False takes every step, which is only for warm-up. On a long slope nearly all
            would be refused.

    Returns:
        The new position, and (*batch,) whether each member moved.
    """
    step = step[..., None, None]
    spread = (step * (2 - step)).sqrt()
    reach = spread * (position.shape[-1] ** 0.5 + 2)

    def local(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        here = geometry(point)
        root, failed = torch.linalg.cholesky_ex(here.metric)
        drift = step * torch.linalg.solve_triangular(root, here.gradient[..., None], upper=False)
        # Far from the mode a full step could never be reversed, and so would never be accepted.
        drift = drift * (reach / drift.norm(dim=-2, keepdim=True)).clamp_max(1)
        weight = here.log_density + root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return root, drift, weight.masked_fill(failed > 0, torch.nan)

    root, drift, weight = local(position)
    noise = normal(drift.shape, generator)
    shift = torch.linalg.solve_triangular(root.mT, drift + spread * noise, upper=True)
    proposal = position + shift[..., 0].nan_to_num(0.0, 0.0, 0.0)
    if not adjusted:
        return torch.where(weight.isfinite()[..., None], proposal, position), weight.isfinite()
    root, drift, proposed_weight = local(proposal)
    back = (root.mT @ shift + drift) / spread
    squares = noise.square().sum((-2, -1)) - back.square().sum((-2, -1))
    moved = accept(proposed_weight - weight + squares / 2, generator)
    return torch.where(moved[..., None], proposal, position), moved
