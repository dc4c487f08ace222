"""An area's own movements: a Gaussian process whose amplitude is a power of the area's size."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry, langevin
from torchsae.kernels.variates import normal, uniform
from torchsae.linalg.covariance import rational_quadratic
from torchsae.linalg.small import Upper
from torchsae.models.multires.definition import MovementsTerm, State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.area_likelihood import AreaLikelihood
from torchsae.models.multires.prior.cluster_moves import ClusterPosterior, langevin_move
from torchsae.models.multires.prior.process import (
    Dims,
    Kept,
    Process,
    Slope,
    Tables,
    area_density,
    kernel_scores,
    stationary,
)
from torchsae.native.fused import fused

_WALK, _VOLATILITY_STEPS = 1.3, 3
_LARGEST_STARTING_AMPLITUDE = 0.05
_SCALES = slice(None, None, 5)
"""The first parameter and the last."""


@dataclass(frozen=True)
class SizedAreas:
    """The tables are the kernel by lag, its derivatives, and the power of size."""

    squared_loading: Tensor
    falloff: Tensor
    volatility: Tensor

    def _scale(self, power: Tensor) -> Tensor:
        return torch.addcmul(self.volatility, power, self.falloff).exp_() * self.squared_loading

    def covariance(self, tables: Tables) -> Upper:
        values, _, power = tables
        return stationary(values * self._scale(power))

    def scores(self, tables: Tables, slope: Slope) -> tuple[Tensor, Tensor]:
        values, derivatives, power = tables
        scale = self._scale(power)
        density, by_covariance = slope(stationary(values * scale))
        scores = kernel_scores(by_covariance, derivatives) * scale
        return density, torch.cat([scores, -scores[:1] * self.falloff])


@fused
def _sized_tables(parameters: Tensor, years: int) -> Tables:
    values, slopes = rational_quadratic(parameters[:3].movedim(0, -1), years, 1e-4, parameters[3])
    white = torch.zeros_like(values)
    white[0] = (parameters[4] - parameters[0] - parameters[1]).exp()
    slopes[:2] -= white
    return values + white, torch.cat([slopes, white[None]]), parameters[5]


@fused
def _stepped(
    areas: SizedAreas,
    tables: Tables,
    likelihood: AreaLikelihood,
    before: Tensor,
    noise: Tensor,
    uniforms: Tensor,
    sd: float,
) -> tuple[Tensor, Tensor]:
    """A Metropolis step from a log likelihood of ``before``: the volatility, and its own.

    Half the proposals are from the prior. The rest walk, which also works far out in its tail.
    """
    current, walks = areas.volatility, uniforms[0] < 0.5
    proposal = torch.where(walks, current + _WALK * sd * noise, sd * noise)
    proposed = SizedAreas(areas.squared_loading, areas.falloff, proposal)
    after = likelihood.log_density(proposed.covariance(tables))
    of_prior = torch.where(walks, (current.square() - proposal.square()) / (2 * sd**2), 0.0)
    moved = uniforms[1].log() < after - before + of_prior
    return torch.where(moved, proposal, current), torch.where(moved, after, before)


class SizedProcess(Process):
    """``MovementsTerm``. Roughness, white noise and the power follow the kernel's parameters."""

    dims: ClassVar[Dims] = {"volatility": ("series", "area")}
    turns = 2

    def __init__(self, inputs: Inputs) -> None:
        term, loading = inputs.options.term(MovementsTerm), inputs.tensor(inputs.prior.loading)
        self._years, self._volatility = inputs.years, term.volatility
        self._squared, self._falloff = loading.square(), -2 * inputs.tensor(inputs.prior.log_size)
        kernel = (
            (-2 * math.log(term.amplitude.median), 2 * term.amplitude.log_sd),
            (math.log(2 * term.length_scale.median**2), 2 * term.length_scale.log_sd),
            (math.log(term.kernel_shape.median), term.kernel_shape.log_sd),
        )
        normals = *kernel, term.roughness, term.white_noise, term.size_power
        self._mean, self._sd = loading.new_tensor(normals).T.contiguous()

    def start(self, state: State, generator: Generator) -> State:
        return state | {"volatility": self._volatility * normal(state["labels"].shape, generator)}

    def calm(self, state: State) -> None:
        state["clusters"][..., 0].clamp_min_(-2 * math.log(_LARGEST_STARTING_AMPLITUDE))

    def record(self, state: State) -> dict[str, Tensor]:
        return {"volatility": state["volatility"].float()}

    def restore(self, kept: Kept) -> State:
        return {"volatility": kept("volatility").double()}

    def move_areas(self, state: State, likelihood: AreaLikelihood, generator: Generator) -> State:
        """The volatilities take several steps, since the areas with a shock are the slowest."""
        tables, shape = self.own_tables(state), state["volatility"].shape
        density = area_density(self.areas(state), tables, likelihood)
        noises = normal((_VOLATILITY_STEPS, *shape), generator)
        for chances in zip(noises, uniform((len(noises), 2, *shape), generator), strict=True):
            volatility, density = _stepped(
                self.areas(state), tables, likelihood, density, *chances, self._volatility
            )
            state = state | {"volatility": volatility}
        return state

    def move_clusters(
        self, state: State, likelihood: AreaLikelihood, step: int, adapt: bool, generator: Generator
    ) -> State:
        if step % 2:
            state = langevin_move(
                state, ClusterPosterior(self, state, likelihood), adapt, generator
            )
        return self._move_scales(state, likelihood, generator)

    def _move_scales(self, state: State, likelihood: AreaLikelihood, generator: Generator) -> State:
        """The amplitude and its power of size alone, which set the areas' intervals. Without the
        kernel's shape their posterior is nearly normal, so a step can be whole or overrelaxed."""
        clusters = state["clusters"]
        posterior, (values, slopes, _) = (
            ClusterPosterior(self, state, likelihood),
            self.tables(clusters),
        )
        current, mean, sd = clusters[..., _SCALES], self._mean[_SCALES], self._sd[_SCALES]

        def geometry(scales: Tensor) -> Geometry:
            factor, standard = (current - scales)[..., 0].exp(), (scales - mean) / sd
            tables = values * factor, slopes[:1] * factor, scales[..., 1]
            density, scores, scatter = posterior.with_scatter(tables)
            return Geometry(
                density - standard.square().sum(-1) / 2,
                scores.movedim(0, -1) - standard / sd,
                scatter + torch.diag(sd**-2),
            )

        step = 0.6 + 1.1 * uniform(current.shape[:-1], generator)
        clusters = clusters.clone()
        clusters[..., _SCALES] = langevin(current, geometry, step, generator=generator)[0]
        return state | {"clusters": clusters}

    def draw_prior(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return self._mean + self._sd * normal((*shape, 6), generator)

    def areas(self, state: State) -> SizedAreas:
        return SizedAreas(self._squared, self._falloff, state["volatility"])

    def propose(self, parameters: Tensor, reach: Tensor, generator: Generator) -> Tensor:
        """A move that is reversible for the base distribution; ``reach`` (0 to 1) is by cluster."""
        angle = math.pi / 2 * (-2.5 * uniform((*parameters.shape[:2], 1), generator)).exp()
        angle = (angle * reach)[..., None]
        fresh = self._sd * normal(parameters.shape, generator)
        return self._mean + angle.cos() * (parameters - self._mean) + angle.sin() * fresh

    def tables(self, parameters: Tensor) -> Tables:
        return _sized_tables(parameters.movedim(-1, 0), self._years)

    def posterior(
        self, parameters: Tensor, tables: Tables, density: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        standard = (parameters - self._mean) / self._sd
        return density - standard.square().sum(-1) / 2, scores.movedim(0, -1) - standard / self._sd

    def metric(self, parameters: Tensor, tables: Tables, scatter: Tensor) -> Tensor:
        return scatter + torch.diag(self._sd**-2)
