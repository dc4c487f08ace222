"""``SizedProcess`` with moves for areas whose movements are far from the usual."""

from dataclasses import dataclass

from torch import Tensor

from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.area_likelihood import AreaLikelihood
from torchsae.models.multires.prior.process import Relabelling, Tables
from torchsae.models.multires.prior.sized_process import SizedAreas, SizedProcess
from torchsae.native.fused import Picked, fused


@dataclass(frozen=True)
class _Amplitudes:
    """Areas that keep the variance of a year's step, whichever cluster they are in."""

    areas: SizedAreas
    usual: Tensor

    def under(self, tables: Tables) -> SizedAreas:
        areas = self.areas
        volatility = areas.volatility + self.usual - _usual(areas, tables)
        return SizedAreas(areas.squared_loading, areas.falloff, volatility)


def _usual(areas: SizedAreas, tables: Tables) -> Tensor:
    """The log variance of a year's step at a volatility of 0."""
    by_lag, _, power = tables
    return (by_lag[0] - by_lag[1:2].sum(0)).log() + power * areas.falloff


_own_usual = fused(_usual)


@fused
def _density(held: _Amplitudes, tables: Tables, likelihood: AreaLikelihood, sd: float) -> Tensor:
    areas = held.under(tables)
    return likelihood.log_density(areas.covariance(tables)) - (areas.volatility / sd).square() / 2


@fused
def _volatility(held: _Amplitudes, tables: Tables) -> Tensor:
    return held.under(tables).volatility


class InterwovenProcess(SizedProcess):
    """An area that moves much is either volatile in a calm cluster or usual in a wild one. So
    every second draw of the labels holds its amplitude, and not its volatility."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        assert inputs.scales is not None
        self._squared = self._squared * inputs.tensor(inputs.scales.movement_scale**2)

    def relabelling(
        self, state: State, tables: Tables, likelihood: AreaLikelihood, step: int
    ) -> Relabelling:
        if step % 2:
            return super().relabelling(state, tables, likelihood, step)
        areas = self.areas(state)
        held = _Amplitudes(areas, _own_usual(areas, Picked(tables, state["labels"])))
        return Relabelling(
            lambda labels: _density(held, Picked(tables, labels), likelihood, self._volatility),
            lambda labels: {"volatility": _volatility(held, Picked(tables, labels))},
        )
