"""What areas have in common: coefficients, year effects and group-year effects."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry
from torchsae.kernels.lattice import lattice
from torchsae.kernels.variates import accept, gamma, normal, uniform
from torchsae.linalg import small
from torchsae.linalg.covariance import autoregressive_precision
from torchsae.linalg.nested_solver import EffectPrecisions, Effects, EffectValues, NestedSystem
from torchsae.models.multires.definition import EffectsTerm, State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.inputs.prior_arrays import year_steps
from torchsae.models.multires.prior.process import Dims, Kept


class NoEffects:
    """Stands in for ``SharedEffects`` in a prior whose areas share nothing but clusters."""

    dims: ClassVar[Dims] = {}
    effects = None

    def _empty(self, *_: object) -> Any:
        return {}

    def _absent(self, *_: object) -> None:
        return None

    def added_to(self, level: Tensor, *_: object) -> Tensor:
        return level

    start = record = restore = as_state = _empty
    precisions = draw_prior = _absent


class SharedEffects:
    """``EffectsTerm``."""

    dims: ClassVar[Dims] = {
        "family_precision": ("series", "family"),
        "group_volatility": ("series", "group"),
        "group_prior": ("series", "group_parameter"),
        "shared_coefficients": ("series", "coefficient"),
    }

    def __init__(self, inputs: Inputs) -> None:
        self._term = term = inputs.options.term(EffectsTerm)
        prior, nesting = inputs.prior, inputs.nesting
        assert prior.design is not None and prior.families is not None
        members = nesting.tensor(nesting.membership.sum(axis=1))
        active = (members > 1).double()
        self.effects = Effects(
            nesting.tensor(year_steps(inputs.years)),
            inputs.tensor(prior.design),
            inputs.tensor(prior.loading),
            active,
        )
        if inputs.scales is not None:
            centred = np.eye(nesting.times, inputs.years)
            centred[: inputs.years] -= inputs.scales.centring
            self.effects = self.effects.embedded(nesting.tensor(centred))
        logs = nesting.sum_members(inputs.tensor(inputs.size)).log()
        centre = (logs * active).sum(-1, keepdim=True) / active.sum().clamp_min(1)
        self._log_sizes = (logs - centre) * active
        self._families = nesting.tensor(
            prior.families[:, None] == range(prior.families.max(initial=0) + 1)
        )
        log_step = math.log(term.group_step.median), term.group_step.log_sd
        normals = members.new_tensor([log_step, term.group_size_power, term.group_memory])
        self._mean, self.prior_sd = normals.T.contiguous()[..., None, None]
        self._to_units = nesting.tensor(prior.to_units)
        self._nesting, self._years, self._series = nesting, inputs.years, nesting.series
        self._spacing = 1.5 / math.sqrt(2 + float(active.sum()) * self._years)

    def start(self, chains: int, generator: Generator) -> State:
        batch, (shape, rate) = (chains, self._series), self._term.coefficient_precision
        shapes = self._families.new_full((*batch, self._families.shape[1]), shape)
        state: State = {
            "family_precision": gamma(shapes, generator) / rate,
            "group_prior": self._mean + self.prior_sd * normal((3, *batch), generator),
        }
        standard = normal((*batch, self._nesting.groups), generator)
        state["group_volatility"] = self._term.group_volatility * standard
        return state | self.as_state(self.draw_prior(state, generator))

    def record(self, state: State) -> dict[str, Tensor]:
        return {
            "family_precision": state["family_precision"],
            "group_volatility": state["group_volatility"],
            "group_prior": state["group_prior"].movedim(0, -1),
            "shared_coefficients": (state["coefficients"][:, :, None] @ self._to_units)[:, :, 0],
        }

    def restore(self, kept: Kept) -> State:
        """What ``precisions`` needs, from what was recorded."""
        return {
            "family_precision": kept("family_precision"),
            "group_volatility": kept("group_volatility"),
            "group_prior": kept("group_prior").movedim(-1, 0),
        }

    def added_to(self, level: Tensor, state: State, system: NestedSystem) -> Tensor:
        """The prior mean of the latent values, given the effects."""
        return system.field(self.values(state)) + level

    @staticmethod
    def values(state: State) -> EffectValues:
        return EffectValues(state["coefficients"], state["group_effects"])

    @staticmethod
    def as_state(values: EffectValues | None) -> State:
        assert values is not None
        return {"coefficients": values.coefficients, "group_effects": values.groups}

    def _log_sd(self, log_sd: Tensor, slope: Tensor) -> Tensor:
        return log_sd[..., None] + slope[..., None] * self._log_sizes

    def _scaled(self, state: State, years: Tensor) -> Tensor:
        """(chain, series, year, year) matrices over each group's variance."""
        log_variance = 2 * self._log_sd(*state["group_prior"][:2]) + state["group_volatility"]
        return small.batch_last(years)[..., None] * (-log_variance).exp()

    def precisions(self, state: State) -> EffectPrecisions:
        years = autoregressive_precision(state["group_prior"][2].tanh(), self._years)
        groups = small.batch_first(self._scaled(state, years))
        return EffectPrecisions(state["family_precision"] @ self._families.T, groups)

    def slopes(self, state: State) -> tuple[Tensor, Tensor]:
        """What the power of size multiplies; and the (year, year, chain, series, group) derivatives
        of the groups' precisions by the memory."""
        correlation = state["group_prior"][2].tanh()
        # A central difference is exact for a quadratic.
        above, below = (
            autoregressive_precision(correlation + end, self._years) for end in (0.5, -0.5)
        )
        return self._log_sizes, self._scaled(
            state, (above - below) * (1 - correlation**2)[..., None, None]
        )

    def coloured(self, innovations: Tensor, state: State) -> Tensor:
        """Standard normal (year, ..., chain, series, group) innovations -> effects."""
        return (
            self._coloured(innovations, state["group_prior"])
            * (state["group_volatility"] / 2).exp()
        )

    def _coloured(self, innovations: Tensor, prior: Tensor) -> Tensor:
        """Standard normal (year, chain, series, group) innovations -> effects."""
        log_sd, slope, memory = prior
        effects = innovations * self._log_sd(log_sd, slope).exp()
        effects[0] *= memory.cosh()[..., None]
        correlation = memory.tanh()[..., None]
        for year in range(1, self._years):
            effects[year].addcmul_(effects[year - 1], correlation)
        return effects

    def _innovations(self, effects: Tensor, prior: Tensor) -> Tensor:
        log_sd, slope, memory = prior
        first = effects[:1] / memory.cosh()[..., None]
        later = effects[1:] - memory.tanh()[..., None] * effects[:-1]
        return torch.cat([first, later]) * (-self._log_sd(log_sd, slope)).exp()

    def draw_prior(self, state: State, generator: Generator) -> EffectValues:
        precision = state["family_precision"] @ self._families.T
        shape = self._years, *precision.shape[:2], self._nesting.groups
        return EffectValues(
            normal(precision.shape, generator) * precision.rsqrt(),
            self.coloured(normal(shape, generator), state),
        )

    def draw_variances(self, state: State, generator: Generator) -> State:
        """The families' precisions and the groups' volatilities, given the effects."""
        squares = state["coefficients"].square() @ self._families
        shape, rate = self._term.coefficient_precision
        shapes = (shape + self._families.sum(0) / 2).expand_as(squares)
        precision = gamma(shapes, generator) / (rate + squares / 2)
        return state | {
            "family_precision": precision,
            "group_volatility": self._volatility(state, generator),
        }

    def update(
        self, state: State, log_ratio: Callable[[Tensor], Tensor], generator: Generator
    ) -> State:
        """Draw the priors' parameters given the effects, then move them with the effects.

        The first mixes well where the data say much about the effects, and the second where
        they say little (Yu and Meng 2011).

        Args:
            log_ratio: A (year, chain, series, area) shift in the areas' prior means -> the
                (chain, series) log likelihood ratio.
        """
        state, effects = self.draw_variances(state, generator), state["group_effects"]
        standard = effects * (-state["group_volatility"] / 2).exp()
        prior = self._given_effects(state["group_prior"], standard, generator)
        prior, effects = self._given_innovations(prior, effects, log_ratio, generator)
        return state | {"group_prior": prior, "group_effects": effects}

    def _volatility(self, state: State, generator: Generator) -> Tensor:
        """Each group's own. One without effects keeps its first draw, which nothing reads."""
        squares = self._innovations(state["group_effects"], state["group_prior"]).square().sum(0)

        def log_density(points: Tensor) -> Tensor:
            prior = self._term.group_volatility**-2
            own = torch.add(self._years * points, points.square(), alpha=prior)
            return -(own + squares * (-points).exp()) / 2

        spacing = 0.4 * min(self._term.group_volatility, 1)
        moved = lattice(state["group_volatility"], log_density, spacing, generator=generator)
        return torch.where(self.effects.active > 0, moved, state["group_volatility"])

    def log_prior(self, prior: Tensor) -> Tensor:
        return -((prior - self._mean) / self.prior_sd).square().sum(0) / 2

    def prior_geometry(self, position: Tensor) -> Geometry:
        """Of the (chain, series, 3) parameters of the groups' prior."""
        mean, precision = self._mean[:, 0, 0], self.prior_sd[:, 0, 0] ** -2
        density = self.log_prior(position.movedim(-1, 0))
        return Geometry(density, (mean - position) * precision, torch.diag(precision))

    def _given_effects(self, prior: Tensor, effects: Tensor, generator: Generator) -> Tensor:
        effects = effects * self.effects.active
        squares, lagged = effects.square().sum(0), (effects[1:] * effects[:-1]).sum(0)
        inner = squares - effects[0].square() - effects[-1].square()
        groups, parameters = self.effects.active.sum(), list(prior)

        def log_density(position: int, points: Tensor) -> Tensor:
            log_sd, slope, memory = (points if n == position else parameters[n] for n in range(3))
            correlation = memory.tanh()[..., None]
            form = squares + correlation.square() * inner - 2 * correlation * lagged
            form = (form * (-2 * self._log_sd(log_sd, slope)).exp()).sum(-1)
            standard = (points - self._mean[position]) / self.prior_sd[position]
            return -groups * (self._years * log_sd + memory.cosh().log()) - (form + standard**2) / 2

        for position in range(3):
            density = partial(log_density, position)
            parameters[position] = lattice(
                prior[position], density, self._spacing, generator=generator
            )
        return torch.stack(parameters)

    def _given_innovations(
        self,
        prior: Tensor,
        start: Tensor,
        log_ratio: Callable[[Tensor], Tensor],
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """A random walk step in each parameter, of a length that is itself random."""
        innovations, effects = self._innovations(start, prior), start
        steps = (
            self.prior_sd
            * normal(prior.shape, generator)
            * (-2.5 * uniform(prior.shape, generator)).exp()
        )
        density = self.log_prior(prior)
        for position in range(3):
            proposal = prior.clone()
            proposal[position] += steps[position]
            proposed = self._coloured(innovations, proposal)
            proposed_density = self.log_prior(proposal) + log_ratio(
                self.group_field(proposed - start)
            )
            moved = accept(proposed_density - density, generator)
            prior, density = (
                torch.where(moved, proposal, prior),
                torch.where(moved, proposed_density, density),
            )
            effects = torch.where(moved[..., None], proposed, effects)
        return prior, effects

    def group_field(self, effects: Tensor) -> Tensor:
        """What (year, chain, series, group) effects add to the areas."""
        return self.effects.group_field(self._nesting, effects) * self.effects.loading
