"""What areas have in common: coefficients, year effects and group-year effects."""

import math

import torch
from torch import Generator, Tensor

from torchsae.kernels.lattice import lattice
from torchsae.kernels.variates import gamma, normal
from torchsae.linalg.covariance import autoregressive_precision
from torchsae.linalg.nested_solver import EffectPrecisions, Effects, EffectValues
from torchsae.models.multires.problem import Problem
from torchsae.sampling.driver import State

_COEFFICIENT_SCALE = 0.01
_GROUP_MEAN = (math.log(0.01), 0.0, 0.7)
_GROUP_SD = (1.2, 0.25, 0.6)


class SharedEffects:
    """Owns ``coefficients``, ``group_effects`` and their priors' parameters in the state.

    Effects are relative to an area's size. Each family of coefficients has a variance with an
    inverse gamma prior. A group's effects are an AR(1) series; ``group_prior`` is (3, chain,
    series): the log standard deviation, its slope in the log of the number of members, and the
    inverse hyperbolic tangent of the correlation.
    """

    def __init__(self, problem: Problem) -> None:
        prior, nesting = problem.prior, problem.nesting
        assert prior.design is not None and prior.families is not None
        members = nesting.tensor(nesting.membership.sum(axis=1))
        active = (members > 1).double()
        self.effects = Effects(problem.tensor(prior.design), problem.tensor(prior.loading), active)
        logs = members.log()
        self._log_members = (logs - (logs * active).sum() / active.sum().clamp_min(1)) * active
        self._families = nesting.tensor(
            prior.families[:, None] == range(prior.families.max(initial=0) + 1)
        )
        self._mean, self._sd = (
            members.new_tensor(v)[:, None, None] for v in (_GROUP_MEAN, _GROUP_SD)
        )
        self._years, self._series = nesting.times, nesting.series
        self._spacing = 1.5 / math.sqrt(2 + float(active.sum()) * self._years)

    def start(self, chains: int, generator: Generator) -> State:
        shape = self._families.new_ones(chains, self._series, self._families.shape[1])
        state = {
            "family_precision": gamma(shape, generator) / _COEFFICIENT_SCALE**2,
            "group_prior": self._mean + self._sd * normal((3, chains, self._series), generator),
        }
        return state | self.as_state(self.draw_prior(state, generator))

    @staticmethod
    def values(state: State) -> EffectValues:
        return EffectValues(state["coefficients"], state["group_effects"])

    @staticmethod
    def as_state(values: EffectValues) -> State:
        return {"coefficients": values.coefficients, "group_effects": values.groups}

    def _log_sd(self, log_sd: Tensor, slope: Tensor) -> Tensor:
        return log_sd[..., None] + slope[..., None] * self._log_members

    def precisions(self, state: State) -> EffectPrecisions:
        log_sd, slope, memory = state["group_prior"]
        years = autoregressive_precision(memory.tanh(), self._years)[:, :, None]
        groups = (-2 * self._log_sd(log_sd, slope)).exp()[..., None, None] * years
        return EffectPrecisions(state["family_precision"] @ self._families.T, groups)

    def draw_prior(self, state: State, generator: Generator) -> EffectValues:
        log_sd, slope, memory = state["group_prior"]
        sd = self._log_sd(log_sd, slope).exp()
        groups = normal((self._years, *sd.shape), generator)
        kept, fresh = memory.tanh()[..., None], memory.cosh().reciprocal()[..., None]
        for year in range(1, self._years):
            groups[year].mul_(fresh).addcmul_(groups[year - 1], kept)
        precision = state["family_precision"] @ self._families.T
        return EffectValues(normal(precision.shape, generator) * precision.rsqrt(), groups * sd)

    def update(self, state: State, generator: Generator) -> State:
        """Draw the priors' parameters given the effects."""
        squares = state["coefficients"].square() @ self._families
        shape = (1 + self._families.sum(0) / 2).expand_as(squares)
        precision = gamma(shape, generator) / (_COEFFICIENT_SCALE**2 + squares / 2)
        return state | {
            "family_precision": precision,
            "group_prior": self._group_prior(state, generator),
        }

    def _group_prior(self, state: State, generator: Generator) -> Tensor:
        effects = state["group_effects"] * self.effects.active
        squares, lagged = effects.square().sum(0), (effects[1:] * effects[:-1]).sum(0)
        inner = squares - effects[0].square() - effects[-1].square()
        groups, years = self.effects.active.sum(), self._years
        parameters = list(state["group_prior"])

        def log_density(position: int, points: Tensor) -> Tensor:
            log_sd, slope, memory = [*parameters[:position], points, *parameters[position + 1 :]]
            correlation = memory.tanh()[..., None]
            form = squares + correlation.square() * inner - 2 * correlation * lagged
            form = (form * (-2 * self._log_sd(log_sd, slope)).exp()).sum(
                -1
            ) * memory.cosh().square()
            log_det = groups * ((years - 1) * memory.cosh().log() - years * log_sd)
            return (
                log_det - form / 2 - ((points - self._mean[position]) / self._sd[position]) ** 2 / 2
            )

        for position in range(3):
            parameters[position] = lattice(
                parameters[position],
                lambda points, position=position: log_density(position, points),  # type: ignore[misc]
                self._spacing,
                generator=generator,
            )
        return torch.stack(parameters)
