"""The exact Gaussian draw of all movements and errors, given the areas' levels."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchsae.kernels.gaussian_block import BlockDraw, gaussian_block
from torchsae.kernels.variates import normal
from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor, NestedSystem
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.level_links import LEVEL_LINKS
from torchsae.models.multires.prior.area_likelihood import Movements
from torchsae.models.multires.prior.assemble import Prior
from torchsae.models.multires.sweep.pseudo_values import RowLikelihood
from torchsae.native.fused import fused

_BEND = 0.05
"""The share of its level below which a value is bent away from its bound."""


def with_steps(values: Tensor, times: int) -> Tensor:
    """(year, *batch) -> (time, *batch), with 0 for the census steps that follow the years."""
    return torch.cat([values, values.new_zeros(times - len(values), *values.shape[1:])])


@fused
def _local_covariance(
    covariance: Tensor, movements: Movements, free: Tensor, white: Tensor
) -> Tensor:
    rows = [row + free for row in movements.covariance(small.upper_rows(covariance))]
    rows += [rows[0][:0]] * (len(white) - len(rows))
    rows = [with_steps(row, len(white) - time) for time, row in enumerate(rows)]
    for row, variance in zip(rows, white, strict=True):
        row[0] += variance
    return small.symmetric(rows)


@fused
def _local_draw(
    covariance: Tensor, movements: Movements, free: Tensor, mean: Tensor, noise: Tensor
) -> Tensor:
    path = small.Factor.of(covariance).colour(noise[1:])
    path = path - small.mix(movements.centring[None], path)
    return (
        mean + movements.scale(small.upper_rows(covariance)).sqrt() * path + free.sqrt() * noise[0]
    )


def _bent(ratio: Tensor) -> Tensor:
    return torch.where(ratio > _BEND, ratio, _BEND * (ratio / _BEND - 1).clamp(-30, 0).exp())


@fused
def _inside(values: Tensor, level: Tensor, centring: Tensor, ceiling: float) -> Tensor:
    """(year, *batch) values moved inside 0 and ``ceiling``, keeping their mean if it is inside."""
    if ceiling == 1:
        high = level > 0.5
        values, level = torch.where(high, 1 - values, values), torch.where(high, 1 - level, level)
    mean = level * _bent(small.mix(centring[None], values) / level)
    ratios = _bent(values / mean)
    values = (mean * ratios / small.mix(centring[None], ratios)).clamp_max(ceiling)
    return torch.where(high, 1 - values, values) if ceiling == 1 else values


class LevelScales:
    """``Scales`` on the device. Totals are (year, *batch), and levels (*batch,)."""

    def __init__(self, inputs: Inputs) -> None:
        scales = inputs.scales
        assert scales is not None
        self.link = LEVEL_LINKS[str(inputs.options.link)]
        self.denominator, self.free_variance, self._reach = map(
            inputs.tensor, (scales.denominator, scales.free_variance, scales.reach)
        )
        # The free error is the sampler's device, which a saved fit's densities do without.
        error = inputs.tensor(inputs.levels.free_error if inputs.levels else 0 * scales.unit)
        self.free_variance, self._erring = self.free_variance + error, error > 0
        self.unit = self.denominator * inputs.tensor(scales.unit)
        self.largest_movement = inputs.tensor(scales.largest_movement)
        self.centring = inputs.nesting.tensor(scales.centring)

    def at(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """The totals with no movement, and what a movement of 1 adds to them."""
        value = self.link.value(level)
        return self.unit * value, self._reach * self.link.slope(value)

    def inside(self, totals: Tensor, level: Tensor) -> Tensor:
        """The true totals, from those with any free error.

        Movements are linear, so a large one can leave the link's range. It is bent back.
        """
        free = small.mix(self.centring[None], totals - self.at(level)[0])
        totals = totals - self._erring * free
        low, high = self.link.bounds
        if low < 0:
            return totals
        return _inside(totals / self.unit, self.link.value(level), self.centring, high) * self.unit

    def clamped(self, totals: Tensor) -> Tensor:
        return totals.clamp(*(bound * self.unit for bound in self.link.bounds))


class LevelBlock:
    """``Block`` for the regression prior, at some (chain, series, area) levels."""

    def __init__(
        self,
        prior: Prior,
        rows: RowLikelihood,
        system: NestedSystem,
        scales: LevelScales,
        level: Tensor,
    ) -> None:
        self.prior, self.rows = prior, rows
        self.mean, loading = scales.at(level)
        self.system = system.with_scale(loading)
        self.movements = Movements(scales.centring, loading, scales.largest_movement)
        self._parts = self.movements, scales.free_variance

    def residual(self) -> Tensor:
        """(chain, series, slot), the rows less their prior mean."""
        nesting = self.rows.nesting
        return self.rows.observed - nesting.apply(with_steps(self.mean, nesting.times))

    def factor(self, state: State, covariance: Tensor, noise: Tensor) -> NestedFactor:
        local = _local_covariance(covariance, *self._parts, self.rows.white)
        precisions = self.prior.effects.precisions(state)
        return NestedFactor(self.system, local, noise, precisions, self.rows.group_covariance)

    def draw(
        self, state: State, covariance: Tensor, generator: Generator, factor: NestedFactor | None
    ) -> tuple[BlockDraw, Tensor | None]:
        """Also draws the groups' offsets, if they have any. ``factor`` is the state's, if known."""
        rows, offsets, chains = self.rows, self.rows.offsets, covariance.shape[2]
        offset = offsets.draw_prior(chains, generator) if offsets else None
        if offsets and offset is not None:
            rows = replace(rows, observed=rows.observed - offsets.in_rows(offset))
        noise = normal((len(covariance) + 1, *covariance.shape[2:]), generator)
        local = _local_draw(covariance, *self._parts, self.mean, noise)
        draw = gaussian_block(
            factor or self.factor(state, covariance, rows.noise),
            rows.observed,
            rows.noise,
            smooth_draw=with_steps(local, rows.nesting.times),
            white_variance=rows.white,
            effects_draw=self.prior.effects.draw_prior(state, generator),
            generator=generator,
        )
        return draw, offsets.corrected(
            offset, draw.pulls
        ) if offsets and offset is not None else None
