"""Moves of the clusters' parameters, with the areas' values integrated out."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchsae.kernels.dirichlet_process import cluster_sizes
from torchsae.kernels.hmc import Point, hmc
from torchsae.kernels.langevin import Geometry, langevin
from torchsae.kernels.variates import uniform
from torchsae.models.multires.by_cluster import OuterSums, total
from torchsae.models.multires.processes import Process, Slope
from torchsae.sampling.driver import State

_LANGEVIN_ACCEPTANCE = 0.55
_HAMILTONIAN_ACCEPTANCE = 0.7
_LEAPFROG_STEPS = 8
_METRIC_MEMORY = 0.7


@dataclass
class ClusterPosterior:
    """Given the (chain, series, area) labels, the clusters are independent."""

    process: Process
    labels: Tensor
    slots: int
    slope: Slope

    @cached_property
    def _outer_sums(self) -> OuterSums:
        return OuterSums(self.labels, self.slots)

    def geometry(self, parameters: Tensor, *, metric: bool = True) -> Geometry:
        """The metric is the scatter of the areas' scores, so one step suits all cluster sizes."""
        density, scores = self.process.scores(parameters, self.labels, self.slope)
        gradient = total(scores, self.labels, self.slots).movedim(0, -1)
        scatter = gradient.new_zeros(*gradient.shape, len(scores))
        if metric:
            mean = gradient / (cluster_sizes(self.labels, self.slots)[..., None] + 2)
            scatter = self._outer_sums(scores[None]) - gradient[..., None] * mean[..., None, :]
        areas = Geometry(total(density, self.labels, self.slots), gradient, scatter)
        return self.process.geometry(parameters, areas)

    def adapted(self, log_step: Tensor, surplus: Tensor) -> Tensor:
        """A step nudged by each cluster's surplus of acceptance, weighted by its areas."""
        return (log_step + 0.2 * surplus.gather(-1, self.labels).mean(-1, keepdim=True)).clamp(
            -5, 0
        )


def langevin_move(
    state: State, posterior: ClusterPosterior, adapt: bool, generator: Generator
) -> State:
    """One step in the metric of the place where each cluster now is."""
    clusters, log_step = state["clusters"], state["log_step"]
    step = (log_step + 1 - 2.5 * uniform(clusters.shape[:-1], generator)).clamp_max(0).exp()
    clusters, moved = langevin(clusters, posterior.geometry, step, generator=generator)
    if adapt:
        log_step = posterior.adapted(log_step, moved.double() - _LANGEVIN_ACCEPTANCE)
    return {"clusters": clusters, "log_step": log_step}


@dataclass(frozen=True)
class _Whitened:
    """The posterior in coordinates about ``origin`` in which the metric is the identity."""

    posterior: ClusterPosterior
    origin: Tensor
    inverse_root: Tensor

    def parameters(self, position: Tensor) -> Tensor:
        return self.origin + (position[..., None, :] @ self.inverse_root)[..., 0, :]

    def value_and_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        found = self.posterior.geometry(self.parameters(position), metric=False)
        return found.log_density, (self.inverse_root @ found.gradient[..., None])[..., 0]

    def gradient(self, position: Tensor) -> Tensor:
        return self.value_and_gradient(position)[1]


def hamiltonian_move(
    state: State, posterior: ClusterPosterior, adapt: bool, generator: Generator
) -> State:
    """A trajectory in each slot's ``metric``, which is averaged in warm-up and then fixed.

    With dozens of parameters a cluster, single steps are too short. Large clusters keep their
    slots, and so their metrics; the others are served by the Langevin and Wishart moves.
    """
    clusters, metric, log_stride = state["clusters"], state["metric"], state["log_stride"]
    if adapt:
        metric = torch.lerp(
            posterior.geometry(clusters).metric.nan_to_num(0, 0, 0), metric, _METRIC_MEMORY
        )
    identity = torch.eye(metric.shape[-1], dtype=metric.dtype, device=metric.device)
    root = torch.linalg.cholesky_ex(metric).L
    density = _Whitened(
        posterior, clusters, torch.linalg.solve_triangular(root, identity, upper=False)
    )
    origin = torch.zeros_like(clusters)
    stride = (log_stride + 0.3 - uniform(clusters.shape[:-1], generator)).exp()[..., None]
    start = Point(origin, *density.value_and_gradient(origin))
    end, info = hmc(start, density, stride=stride, steps=_LEAPFROG_STEPS, generator=generator)
    if adapt:
        log_stride = posterior.adapted(log_stride, 2 * (info.acceptance - _HAMILTONIAN_ACCEPTANCE))
    return {
        "clusters": density.parameters(end.position),
        "metric": metric,
        "log_stride": log_stride,
    }
