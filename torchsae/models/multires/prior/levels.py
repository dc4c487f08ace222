"""The areas' levels: a regression, the neighbours' field, the groups' effects and a departure."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchsae.kernels.hmc import Point, hmc
from torchsae.kernels.variates import accept, gamma, normal, uniform
from torchsae.models.multires.definition import DepartureTerm, RegressionTerm, State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.inputs.features import FAMILIES
from torchsae.models.multires.prior import level_moves
from torchsae.models.multires.prior.level_likelihood import LevelLikelihood, Site, normal_site
from torchsae.models.multires.prior.level_metric import LevelMetric
from torchsae.models.multires.prior.level_moves import SCALES, LevelPrior
from torchsae.models.multires.prior.level_terms import LevelTerms, TermsDensity
from torchsae.models.multires.prior.process import Dims

_LEAPFROG_STEPS, _USUAL_AREAS, _STEPS_POWER = 12, 4000, 1 / 3
"""With more areas the strides must be shorter, so a trajectory takes more of them."""

_LONGEST_STRIDE = 0.3
"""A longer trajectory would bring the quick terms back to where they were."""

_ACCEPTANCE, _JITTER = 0.75, 0.3
_SAFE_GROWTH, _CAUTION = 0.4, 0.8
_TUNING_MEMORY = 0.8
_INTERCEPT_PRECISION = 0.01
_NORMAL_DEGREES = 1000.0


def retunes(step: int, warmup: int) -> bool:
    """Whether a sweep ends by fitting the metric anew: at ever longer intervals in warm-up."""
    return step in [warmup * 3 // 4 >> halvings for halvings in range(6)] and step < warmup


def _caution(terms: Tensor, usual: Tensor) -> Tensor:
    """(chain, series, 1), the log of how much shorter strides must be than where they were tuned.

    The fields are stiffer where their scales are larger and the departure's is smaller. With few
    areas the scales roam far, and at the usual stride a chain would stick there.
    """
    departure, _, _, field, _, groups = (terms[..., -SCALES:] - usual[..., -SCALES:]).split(1, -1)
    return (field.maximum(groups - _SAFE_GROWTH) - departure / 2 - _SAFE_GROWTH).clamp_min(
        0
    ) * _CAUTION


class Levels:
    """``RegressionTerm``, ``SpatialTerm`` and ``DepartureTerm``."""

    dims: ClassVar[Dims] = {
        "level": ("series", "area"),
        "level_coefficients": ("series", "level_feature"),
        "level_scales": ("series", "level_scale"),
    }

    def __init__(self, inputs: Inputs) -> None:
        assert inputs.levels is not None
        self._arrays, self.nesting = inputs.levels, inputs.nesting
        self._term, self.terms = inputs.options.term(RegressionTerm), LevelTerms(inputs)
        self._metric, self.sizes = LevelMetric(self.terms), self.terms.sizes
        self.largeness = max(self.nesting.areas / _USUAL_AREAS, 1)
        self._steps = round(_LEAPFROG_STEPS * self.largeness**_STEPS_POWER)
        self._families = self.nesting.tensor(np.eye(len(FAMILIES))[self._arrays.features.families])
        degrees = inputs.options.term(DepartureTerm).departure_degrees
        self._degrees = inputs.tensor(np.where(self._arrays.has_rows, degrees, _NORMAL_DEGREES))

    def start(self, chains: int, generator: Generator) -> State:
        """Scattered about the first fit."""
        first, tensor = self._arrays.first, self.nesting.tensor
        batch = chains, self.nesting.series
        scales = self.terms.scale_mean.repeat(*batch, 1)
        scales[..., 0] = scales[..., 3] = tensor(np.log(first.departure[:, 0] / 1.5))
        scales += 0.3 * self.terms.scale_sd * normal(scales.shape, generator)
        fields = 0.3 * normal((*batch, sum(self.sizes[1:3])), generator)
        coefficients, anchor = tensor(first.coefficients).expand(*batch, -1), tensor(first.level)
        level = anchor + tensor(first.level_sd) * normal((*batch, self.nesting.areas), generator)
        shared = (coefficients[..., 1:].square() @ self._families + 1e-3) / (
            self._families.sum(0) + 1
        )
        state: State = {
            "level": level,
            "level_terms": torch.cat([coefficients, fields, scales], dim=-1),
            "departure_weight": torch.ones_like(level),
            "feature_family": 1 / shared,
            "level_anchor": anchor[None],
            "level_stride": level.new_full((*batch, 1), -2.0),
            "level_tunings": level.new_full((*batch, 1), 3.0),
        }
        state["level_usual"] = state["level_terms"].mean(0, True)
        return state | self._draw_precisions(state, generator)

    def record(self, state: State) -> dict[str, Tensor]:
        terms, named = state["level_terms"], len(self._arrays.features.names)
        kept = state["level"].float(), terms[..., 1 : 1 + named], terms[..., -SCALES:]
        return dict(zip(self.dims, kept, strict=True))

    def current(self, state: State) -> LevelPrior:
        return self.terms.prior(state["level_terms"])

    def update(
        self,
        state: State,
        likelihood: LevelLikelihood,
        step: int,
        warmup: int,
        generator: Generator,
    ) -> State:
        site = Site(*normal_site(likelihood, state["level_anchor"]))
        # One long trajectory every second sweep goes further than two short ones.
        if step % 2 == 0:
            state, acceptance = self._move_terms(state, likelihood, site, generator)
            if step < warmup:
                surplus = acceptance.mean(0)[..., None] - _ACCEPTANCE
                state["level_tunings"] = state["level_tunings"] + 1
                stride = state["level_stride"] + 2 * surplus * state["level_tunings"].rsqrt()
                state["level_stride"] = stride.clamp(-6, math.log(_LONGEST_STRIDE))
        state = state | self._draw_departures(state, likelihood, site, generator)
        state = state | self._draw_precisions(state, generator)
        if step >= warmup:
            return state
        state["level_anchor"], state["level_usual"] = (
            torch.lerp(now.mean(0, True), earlier, _TUNING_MEMORY)
            for now, earlier in (
                (state["level"], state["level_anchor"]),
                (state["level_terms"], state["level_usual"]),
            )
        )
        return self.tuned(state, likelihood) if retunes(step, warmup) else state

    def tuned(self, state: State, likelihood: LevelLikelihood) -> State:
        precision = normal_site(likelihood, state["level_anchor"])[1]
        return state | self._metric.tuned(state, precision)

    def _move_terms(
        self, state: State, likelihood: LevelLikelihood, site: Site, generator: Generator
    ) -> tuple[State, Tensor]:
        """One trajectory. Also returns its (chain, series) probability of acceptance."""
        terms, weight = state["level_terms"], state["departure_weight"]
        precision = torch.nn.functional.pad(
            state["feature_precision"], (1, 0), value=_INTERCEPT_PRECISION
        )
        position = level_moves.positions(self.current(state), weight, *site, state["level"])
        density = TermsDensity(self.terms, precision, (weight, *site, position, likelihood))
        whitened, origin = self._metric.whitened(state, density), torch.zeros_like(terms)
        # The stride depends on the place, so the way back must be able to draw it too.
        usual, jitter = state["level_usual"], normal(state["level_stride"].shape, generator)
        caution = _caution(terms, usual)
        stride = (state["level_stride"] - caution + _JITTER * (jitter - 0.7)).exp()
        start = Point(origin, *whitened.value_and_gradient(origin))
        end, info = hmc(start, whitened, stride=stride, steps=self._steps, generator=generator)
        back = jitter + (_caution(whitened.terms, usual) - caution) / _JITTER
        moved = accept((jitter.square() - back.square()) / 2, generator)
        moved &= (end.position != 0).any(-1, keepdim=True)
        return state | {
            "level_terms": torch.where(moved, whitened.terms, terms),
            "level": torch.where(moved, density.level, state["level"]),
        }, info.acceptance

    def _draw_departures(
        self, state: State, likelihood: LevelLikelihood, site: Site, generator: Generator
    ) -> State:
        """The levels with their weights integrated out, then the weights."""
        uniforms = uniform((level_moves.STEPS, 2, *state["level"].shape), generator)
        level, square = level_moves.redrawn(
            self.current(state), self._degrees, *site, state["level"], likelihood, uniforms
        )
        weight = gamma(((self._degrees + 1) / 2).expand_as(level), generator)
        return {"level": level, "departure_weight": 2 * weight / (self._degrees + square)}

    def _draw_precisions(self, state: State, generator: Generator) -> State:
        """Each coefficient's own factor on its family's precision, then the families'."""
        degrees, (shape, rate) = self._term.feature_degrees, self._term.feature_precision
        squares = state["level_terms"][..., 1 : self.sizes[0]].square()
        own = 2 * gamma(torch.full_like(squares, (degrees + 1) / 2), generator)
        own /= degrees + squares * (state["feature_family"] @ self._families.T)
        rates = rate + (own * squares) @ self._families / 2
        family = gamma((shape + self._families.sum(0) / 2).expand_as(rates), generator) / rates
        return {"feature_family": family, "feature_precision": own * (family @ self._families.T)}
