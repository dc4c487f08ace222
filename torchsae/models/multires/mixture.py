"""The Dirichlet process mixture over areas, updated with the areas' values integrated out."""

import math
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchsae.kernels import dirichlet_process
from torchsae.kernels.langevin import Geometry, langevin
from torchsae.kernels.variates import gamma, uniform
from torchsae.linalg.small import Upper, symmetric
from torchsae.models.multires import by_cluster
from torchsae.models.multires.predictor_clusters import PredictorClusters
from torchsae.models.multires.processes import Process
from torchsae.sampling.driver import State

_ENUMERATED_CLUSTERS = 5
_STARTING_CLUSTERS = 4


class Evidence(Protocol):
    """Each area's (chain, series, area) likelihood as a function of its covariance."""

    def log_density(self, covariance: Upper) -> Tensor: ...

    def with_slope(self, covariance: Upper) -> tuple[Tensor, Upper]: ...


class Mixture:
    """Owns ``labels`` (chain, series, area), ``clusters`` and ``concentration`` in the state."""

    def __init__(self, process: Process, slots: int, predictors: PredictorClusters | None) -> None:
        self.process, self.slots, self.predictors = process, slots, predictors

    def start(self, chains: int, series: int, areas: int, generator: Generator) -> State:
        places = uniform((chains, series, areas), generator)
        state = {
            "labels": (places * min(self.slots, _STARTING_CLUSTERS)).long(),
            "clusters": self.process.draw_prior((chains, series, self.slots), generator),
            "concentration": gamma(places.new_ones(chains, series), generator),
        }
        if self.predictors:
            state |= self.predictors.start((chains, series, self.slots), generator)
        return state

    def covariance(self, state: State) -> Tensor:
        """(year, year, chain, series, area)."""
        return symmetric(self.process.covariances(state["clusters"])(state["labels"]))

    def update(self, state: State, evidence: Evidence, generator: Generator) -> State:
        if self.slots > 1:
            state = state | self._draw_labels(state, evidence, generator)
        if self.predictors:
            state = state | self.predictors.update(state, generator)
        return state | {"clusters": self._move_clusters(state, evidence, generator)}

    def _draw_labels(self, state: State, evidence: Evidence, generator: Generator) -> State:
        sizes = dirichlet_process.cluster_sizes(state["labels"], self.slots)
        concentration = dirichlet_process.draw_concentration(
            state["concentration"], sizes, generator
        )
        log_weights = dirichlet_process.draw_log_weights(sizes, concentration, generator)
        fresh = self.process.draw_prior(sizes.shape, generator)
        clusters = torch.where(sizes[..., None] > 0, state["clusters"], fresh)
        covariances = self.process.covariances(clusters)
        similarity = self.predictors.log_likelihood(state) if self.predictors else None

        def log_likelihood(labels: Tensor) -> Tensor:
            density = evidence.log_density(covariances(labels))
            return density + similarity(labels) if similarity else density

        labels = dirichlet_process.draw_labels(
            state["labels"],
            log_weights,
            log_likelihood,
            enumerated=_ENUMERATED_CLUSTERS,
            generator=generator,
        )
        return {"labels": labels, "clusters": clusters, "concentration": concentration}

    def _move_clusters(self, state: State, evidence: Evidence, generator: Generator) -> Tensor:
        """The metric is the sum of squares of the areas' scores, so it needs no tuning."""
        labels, clusters = state["labels"], state["clusters"]
        outer_sums = by_cluster.OuterSums(labels, self.slots)

        def geometry(parameters: Tensor) -> Geometry:
            density, scores = self.process.scores(parameters, labels, evidence.with_slope)
            sums = by_cluster.total(torch.cat([density[None], scores]), labels, self.slots)
            areas = Geometry(sums[0], sums[1:].movedim(0, -1), outer_sums(scores[None]))
            return self.process.geometry(parameters, areas)

        step = (uniform(clusters.shape[:-1], generator) * math.log(self.process.least_step)).exp()
        return langevin(clusters, geometry, step, generator=generator)[0]
