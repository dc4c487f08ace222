"""The sweep of the regression prior: the levels, and then the block sweep at those levels."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchsae.kernels.variates import normal_above
from torchsae.linalg import small
from torchsae.linalg.nested_solver import EffectValues, NestedFactor, NestedSystem
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.area_likelihood import CentredLikelihood, GaussianLikelihood
from torchsae.models.multires.prior.assemble import Prior
from torchsae.models.multires.prior.level_likelihood import LevelLikelihood, level_forms
from torchsae.models.multires.prior.levels import Levels, retunes
from torchsae.models.multires.prior.shared import SharedEffects
from torchsae.models.multires.sweep.controls import controls_of
from torchsae.models.multires.sweep.effect_moves import EffectMoves
from torchsae.models.multires.sweep.given_rows import ClusterMoves
from torchsae.models.multires.sweep.level_block import LevelBlock, LevelScales
from torchsae.models.multires.sweep.pooled_rows import Pooling
from torchsae.models.multires.sweep.pseudo_values import RowLikelihood
from torchsae.models.multires.sweep.sampler import MultiresSampler
from torchsae.native.fused import fused
from torchsae.results.sampled import GROUP_OFFSET

_CONTROL_ROUNDS, _WARMUP_GROWTH = 2, 40

_shift_forms = fused(CentredLikelihood.shift_forms)


class RegressionSampler(MultiresSampler):
    effects: SharedEffects
    terms: ClassVar = {
        "level": ("regression", "neighbours", "groups", "own departure"),
        "movement": ("year effects", "predictors' changes", "group effects", "own movements"),
    }

    def __init__(self, inputs: Inputs, prior: Prior, rows: RowLikelihood) -> None:
        super().__init__(inputs, prior, rows)
        assert inputs.levels is not None
        self.levels, self.scales, self._years = Levels(inputs), LevelScales(inputs), inputs.years
        self._terms += (self.levels,)
        # More areas make the posterior narrower, and so the way in longer.
        self.default_warmup += round(_WARMUP_GROWTH * math.log(self.levels.largeness))
        self.dims |= self.levels.dims | {
            "term_variance": ("series", "term"),
            "census_step": ("series", "area", "census"),
            GROUP_OFFSET: ("series", "published_group", "period"),
        }
        self.system = NestedSystem(inputs.nesting, prior.effects.effects)
        self._effect_moves = EffectMoves(inputs, self.effects)
        self._given_rows = ClusterMoves(inputs, prior)
        self._pseudo_base = (
            self.pseudo.noise[: self._years, : self._years] + self.scales.free_variance
        )
        self._pseudo_factor = small.Factor.of(self._pseudo_base)
        self.pooled = Pooling(inputs, rows).rows()
        bounds = inputs.data.estimates.get("bound")
        self._bounds = None if bounds is None else inputs.nesting.pad(bounds.to_numpy(float))
        self.controls = controls_of(
            inputs, self.scales.at(inputs.tensor(inputs.levels.first.level))[0]
        )

    def start(self, chains: int, generator: Generator) -> State:
        state = self.prior.start((chains, *self.inputs.grid.shape[:2]), generator)
        self.mixture.process.calm(state)
        state |= self.levels.start(chains, generator)
        state = self.draw_values(state, self.mixture.covariance(state), generator)
        return self.levels.tuned(state, self.level_likelihood(state))

    def turn(self, step: int, warmup: int) -> Hashable:
        return (
            None
            if retunes(step, warmup)
            else (step % 2, step < warmup, EffectMoves.moves_prior(step, warmup))
        )

    @torch.inference_mode()
    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        state = self.levels.update(state, self.level_likelihood(state), step, warmup, generator)
        block = self.block(state)
        likelihood = self._movements_likelihood(state, block)
        state = self.mixture.update(state, likelihood, step, warmup, generator)
        covariance = self.mixture.covariance(state)
        state = self._effect_moves.given_pseudo(
            state,
            lambda shift: _shift_forms(likelihood, covariance, shift[: self._years]),
            generator,
        )
        state, covariance = self._given_rows.move(state, covariance, block, generator)
        state, factor = self._effect_moves.given_rows(
            state, covariance, block, step, warmup, generator
        )
        return self.draw_values(state, covariance, generator, factor)

    def _movements_likelihood(self, state: State, block: LevelBlock) -> CentredLikelihood:
        mean = block.mean + block.system.field(self.effects.values(state))[: self._years]
        totals = GaussianLikelihood(state["pseudo"] - mean, self._pseudo_base)
        return CentredLikelihood(totals, block.movements)

    def block(self, state: State) -> LevelBlock:
        rows = replace(self.rows, observed=state.get("observed", self.rows.observed))
        return LevelBlock(self.prior, rows, self.system, self.scales, state["level"])

    def level_likelihood(self, state: State) -> LevelLikelihood:
        scales, link = self.scales, self.scales.link
        value = link.value(state["level"])
        paths = state["pseudo"], state["latent"], scales.unit
        forms = level_forms(self._pseudo_factor, scales.centring, *paths, value, link.slope(value))
        return LevelLikelihood(link, forms, self.pooled)

    def draw_values(
        self,
        state: State,
        covariance: Tensor,
        generator: Generator,
        factor: NestedFactor | None = None,
    ) -> State:
        """The movements, shared effects, steps and offsets; any bounded rows; the pseudo values."""
        rows, years = self.rows, self._years
        draw, offset = self.block(state).draw(state, covariance, generator, factor)
        latent = (draw.total - draw.white)[:years]
        state = state | self.effects.as_state(draw.effects)
        state |= {"latent": latent, "census_step": draw.white[years:]}
        shift = torch.zeros_like(rows.observed)
        if rows.offsets and offset is not None:
            state["group_offset"], shift = offset, rows.offsets.in_rows(offset)
        if self._bounds is not None:
            mean, spread = rows.nesting.apply(draw.total) + shift, self._bounds * rows.noise.sqrt()
            beyond = mean + spread * normal_above((rows.observed - mean) / spread, generator)
            state["observed"] = torch.where(self._bounds != 0, beyond, rows.observed)
        observed = state.get("observed", rows.observed) - shift
        return state | {
            "pseudo": self.pseudo.after_block(draw, latent, generator, observed)[:years]
        }

    def kept(self, state: State) -> dict[str, Tensor]:
        totals = self.scales.inside(state["latent"], state["level"])
        for _ in range(_CONTROL_ROUNDS if self.controls else 0):
            assert self.controls is not None
            totals = self.scales.clamped(self.controls.met(totals))
        kept = {
            "estimate": (totals / self.scales.denominator).movedim(0, -1),
            "term_variance": self._term_variances(state),
        }
        if len(state["census_step"]):
            kept["census_step"] = (state["census_step"] / self.rows.size).movedim(0, -1).float()
        if self.rows.offsets:
            kept[GROUP_OFFSET] = self.rows.offsets.published(state["group_offset"])
        return kept

    def _term_variances(self, state: State) -> Tensor:
        """(chain, series, term): over areas for the levels, and over cells for the movements."""
        parts = self.levels.current(state).parts()
        levels = torch.stack([*parts, state["level"] - sum(parts)]).var(-1, correction=0)
        effects, years = self.effects.effects, self._years
        yearly = (state["coefficients"][..., : years - 1] @ effects.basis.T).movedim(-1, 0)[
            ..., None
        ]
        groups = self.effects.group_field(state["group_effects"])
        shared = self.system.field(EffectValues(state["coefficients"], state["group_effects"]))
        mean, loading = self.scales.at(state["level"])
        own = state["latent"] - mean
        own = (own - small.mix(self.scales.centring[None], own)) / loading - shared[:years]
        paths = yearly, shared - groups - yearly, groups, own
        movements = torch.stack([path[:years].square().mean((0, -1)) for path in paths])
        return torch.cat([levels, movements]).movedim(0, -1)
