"""The sweep that moves all areas at once by elliptical slice sampling.

Given pseudo values, an area's likelihood is a Gaussian, from linearising the link, times a
correction. Its latent values are written as that Gaussian's posterior mean plus its Cholesky
factor times standard normal ``position``. Every ellipse is therefore centred on the area's own
posterior, and the priors' parameters move with ``position`` fixed, which is nearly as good as
integrating the values out. Under the identity link the correction is zero.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from torchsae.kernels.elliptical_slice import elliptical_slice
from torchsae.kernels.variates import normal
from torchsae.linalg import small
from torchsae.linalg.nested_solver import EffectValues, NestedFactor, NestedSystem
from torchsae.linalg.nesting import Nesting, RowLayout
from torchsae.models.multires.evidence import AreaPosterior, GaussianEvidence
from torchsae.models.multires.problem import Problem
from torchsae.models.multires.sampler import MultiresSampler
from torchsae.sampling.driver import State

_ANCHOR_MEMORY = 0.95
_SETTLING_SWEEPS = 30
_LEVEL_WIDENING = 60.0
_LARGEST_STARTING_AMPLITUDE = 0.05


@dataclass(frozen=True)
class _Linearised:
    """Pseudo values on the latent scale. Arrays are (year, chain, series, area).

    Attributes:
        anchor: The latent values at which the log link is linearised; None for the identity.
        noise: (year, year, chain or 1, series, area), the covariance that the Gaussian gives
            ``pseudo``.
        factors: Of the true covariance of ``pseudo``, and of ``noise``.
    """

    pseudo: Tensor
    noise: Tensor
    factors: tuple[small.Factor, small.Factor] | None
    anchor: Tensor | None

    def correction(self, latent: Tensor) -> Tensor:
        """(chain, series, area): the true log likelihood less the Gaussian one."""
        if self.anchor is None or self.factors is None:
            return torch.zeros_like(latent[0])
        exact = self.factors[0].whiten(self.pseudo - self.anchor - (latent - self.anchor).expm1())
        linear = self.factors[1].whiten(self.pseudo - latent)
        difference = ((linear - exact) * (linear + exact)).sum(0) / 2
        return difference.nan_to_num(-math.inf, -math.inf, -math.inf)


@dataclass(frozen=True)
class _CorrectedEvidence:
    """The likelihood of the priors' parameters with ``position`` held fixed."""

    data: _Linearised
    mean: Tensor
    level_variance: Tensor
    position: Tensor

    def posterior(self, covariance: Tensor) -> AreaPosterior:
        prior = covariance + self.level_variance
        return AreaPosterior(prior, self.data.noise, self.data.pseudo - self.mean)

    def latent(self, posterior: AreaPosterior) -> Tensor:
        return self.mean + posterior.shift + posterior.spread.colour(self.position)

    def gaussian(self) -> GaussianEvidence:
        return GaussianEvidence(self.data.pseudo - self.mean, self.data.noise + self.level_variance)

    def log_density(self, covariance: small.Upper) -> Tensor:
        posterior = self.posterior(small.symmetric(covariance))
        return posterior.log_density + self.data.correction(self.latent(posterior))

    def with_slope(self, covariance: small.Upper) -> tuple[Tensor, small.Upper]:
        return self.log_density(covariance), self.gaussian().with_slope(covariance)[1]


class EllipticalSampler(MultiresSampler):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Given pseudo values, the shared effects see one row for each area and year.
        series, area, year = np.indices(problem.grid.shape).reshape(3, -1)
        nesting = problem.nesting
        cells = Nesting(
            RowLayout(series, area, year, year),
            nesting.membership,
            series=nesting.series,
            times=nesting.times,
            device=nesting.device,
        )
        self.system = NestedSystem(cells, self.shared.effects if self.shared else None)

    def start(self, chains: int, generator: Generator) -> State:
        state = self.draw_parameters(chains, generator)
        size = self.likelihood.size
        scatter = 0.1 * normal((chains, *size.shape[1:]), generator).expand(
            self.problem.nesting.times, -1, -1, -1
        )
        latent = scatter.clone() if self.logged else (self.level_mean.sign() + scatter) * size
        if self.shared:
            # Given pseudo values this kernel is slow to calm wild paths, so none starts wild.
            state["clusters"][..., 0].clamp_min_(-2 * math.log(_LARGEST_STARTING_AMPLITUDE))
        state |= {"latent": latent, "anchor": torch.zeros_like(latent[:, :1])}
        return self.draw_local_coefficients(state, generator)

    @torch.inference_mode()
    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        # A start is far out in the tails, where the correction is huge and would trap it. So the
        # first sweeps of warm-up sample the linearised model.
        settling = self.logged and step < min(warmup, _SETTLING_SWEEPS)
        values = self.likelihood.size * (1 + state["latent"]) if settling else self.values(state)
        pseudo = self.split.draw(values, generator)
        evidence = self._evidence(state, self._linearised(pseudo, state["anchor"]))
        if settling:
            uncorrected = replace(evidence.data, anchor=None)
            evidence = replace(evidence, data=uncorrected, position=normal(pseudo.shape, generator))
        state = self.mixture.update(
            state, evidence if self.logged else evidence.gaussian(), step, warmup, generator
        )
        covariance = self.mixture.covariance(state)
        posterior = evidence.posterior(covariance)
        centre = evidence.mean + posterior.shift
        offset = posterior.spread.colour(evidence.position)
        if self.shared:
            state, centre = self._move_shared(
                state, evidence, covariance, centre, offset, generator
            )
        fresh = posterior.spread.colour(normal(offset.shape, generator))
        state = state | {"latent": _move_areas(evidence.data, centre, offset, fresh, generator)}
        if step < warmup and not settling:
            state["anchor"] = torch.lerp(
                state["latent"].mean(1, keepdim=True), state["anchor"], _ANCHOR_MEMORY
            )
        return self.draw_local_coefficients(state, generator, step)

    def _linearised(self, pseudo: Tensor, anchor: Tensor) -> _Linearised:
        if not self.logged:
            return _Linearised(pseudo, self.split.noise, None, None)
        slope = self.likelihood.size * anchor.exp()
        noise = self.split.noise / (slope.unsqueeze(1) * slope)
        exact = small.Factor.of(noise)
        # A small count could be far smaller still, so on the log scale its level has a long left
        # tail. A Gaussian narrower than that tail would trap any chain that entered it.
        level_variance = exact.whiten(torch.ones_like(anchor)).square().sum(0).reciprocal()
        noise = noise + (_LEVEL_WIDENING * level_variance.square()).clamp_max(100)
        factors = exact, small.Factor.of(noise)
        return _Linearised(anchor + pseudo / slope - 1, noise, factors, anchor)

    def _evidence(self, state: State, data: _Linearised) -> _CorrectedEvidence:
        mean = self.prior_mean(state, self.system)
        evidence = _CorrectedEvidence(data, mean, self.level_variance, state["latent"])
        posterior = evidence.posterior(self.mixture.covariance(state))
        position = posterior.spread.whiten(state["latent"] - mean - posterior.shift)
        return replace(evidence, position=position)

    def _move_shared(
        self,
        state: State,
        evidence: _CorrectedEvidence,
        covariance: Tensor,
        centre: Tensor,
        offset: Tensor,
        generator: Generator,
    ) -> tuple[State, Tensor]:
        """Move the shared effects and their priors. The areas' ``centre`` follows them."""
        assert self.shared is not None
        data, total = evidence.data, covariance + self.level_variance + evidence.data.noise
        own = small.Factor.of(total)

        def follow(shift: Tensor) -> Tensor:
            return small.matvec(data.noise, own.solve(shift))

        def correction(centre: Tensor) -> Tensor:
            return data.correction(centre + offset).sum(-1)

        middle, current, fresh = self._effects_ellipse(state, data, total, own, generator)
        along, across = (follow(self.system.field(axis)) for axis in (current, fresh))

        def moved(angle: Tensor) -> Tensor:
            return centre + along * (angle.cos() - 1)[..., None] + across * angle.sin()[..., None]

        angle = elliptical_slice(
            lambda a: correction(moved(a)), correction(centre), generator=generator
        )
        cos, sin = angle.cos()[..., None], angle.sin()[..., None]
        state = state | {
            "coefficients": middle.coefficients
            + cos * current.coefficients
            + sin * fresh.coefficients,
            "group_effects": middle.groups + cos * current.groups + sin * fresh.groups,
        }

        centre = moved(angle)
        gaussian = replace(evidence, mean=self.prior_mean(state, self.system)).gaussian()
        by_shift, before = gaussian.by_shift(covariance), correction(centre)
        updated = self.shared.update(
            state,
            lambda shift: by_shift(shift) + correction(centre + follow(shift)) - before,
            generator,
        )
        shift = self.shared.group_field(updated["group_effects"] - state["group_effects"])
        return updated, centre + follow(shift)

    def _effects_ellipse(
        self,
        state: State,
        data: _Linearised,
        total: Tensor,
        own: small.Factor,
        generator: Generator,
    ) -> tuple[EffectValues, EffectValues, EffectValues]:
        """The shared effects' Gaussian posterior mean, their offset from it, and a fresh offset."""
        assert self.shared is not None
        system, cells = self.system, self.system.nesting
        factor = NestedFactor(system, total, 1 - cells.present, self.shared.precisions(state))
        prior = self.shared.draw_prior(state, generator)
        imagined = system.field(prior) + own.colour(normal(data.pseudo.shape, generator))
        middle, explained = (
            factor.solve(cells.apply(values)).effects
            for values in (data.pseudo - self.level_mean, imagined)
        )
        assert middle is not None and explained is not None
        return middle, _difference(self.shared.values(state), middle), _difference(prior, explained)


def _move_areas(
    data: _Linearised, centre: Tensor, offset: Tensor, fresh: Tensor, generator: Generator
) -> Tensor:
    def point(angle: Tensor) -> Tensor:
        return torch.addcmul(centre, offset, angle.cos()).addcmul_(fresh, angle.sin())

    def correction(angle: Tensor) -> Tensor:
        return data.correction(point(angle))

    return point(
        elliptical_slice(correction, data.correction(centre + offset), generator=generator)
    )


def _difference(first: EffectValues, second: EffectValues) -> EffectValues:
    return EffectValues(first.coefficients - second.coefficients, first.groups - second.groups)
