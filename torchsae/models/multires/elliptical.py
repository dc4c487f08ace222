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

_ANCHOR_MEMORY = 0.9


@dataclass(frozen=True)
class _Linearised:
    """Pseudo values on the latent scale. Arrays are (year, chain, series, area).

    Attributes:
        anchor: The latent values at which the log link is linearised; None for the identity.
        noise: (year, year, chain, series, area), the covariance of ``pseudo``.
    """

    pseudo: Tensor
    noise: Tensor
    noise_factor: small.Factor | None
    anchor: Tensor | None

    def correction(self, latent: Tensor) -> Tensor:
        """(chain, series, area): the true log likelihood less the Gaussian one."""
        if self.anchor is None or self.noise_factor is None:
            return torch.zeros_like(latent[0])
        step = latent - self.anchor
        miss = self.noise_factor.whiten(self.pseudo - latent)
        bend = self.noise_factor.whiten(step.expm1() - step)
        return (bend * (miss - bend / 2)).sum(0).nan_to_num(-math.inf, -math.inf, -math.inf)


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

    def log_density(self, covariance: Tensor) -> Tensor:
        posterior = self.posterior(covariance)
        return posterior.log_density + self.data.correction(self.latent(posterior))

    def with_slope(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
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
        scatter = 0.1 * normal((self.problem.nesting.times, chains, *size.shape[1:]), generator)
        latent = scatter if self.logged else self.level_mean.sign() * size + scatter * size
        state |= {"latent": latent, "anchor": torch.zeros_like(latent)}
        return self.draw_local_coefficients(state, generator)

    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        pseudo = self.split.draw(self.values(state), generator)
        evidence = self._evidence(state, self._linearised(pseudo, state["anchor"]))
        state = self.mixture.update(
            state, evidence if self.logged else evidence.gaussian(), generator
        )
        covariance = self.mixture.covariance(state)
        if self.shared:
            state = state | self._move_effects(state, evidence, covariance, generator)
            evidence = replace(evidence, mean=self.prior_mean(state, self.system))
            state = self.shared.update(state, generator)
        state = state | {"latent": self._move_areas(evidence, covariance, generator)}
        if step < warmup:
            state["anchor"] = torch.lerp(state["latent"], state["anchor"], _ANCHOR_MEMORY)
        return self.draw_local_coefficients(state, generator)

    def _linearised(self, pseudo: Tensor, anchor: Tensor) -> _Linearised:
        if not self.logged:
            return _Linearised(pseudo, self.split.noise, None, None)
        slope = self.likelihood.size * anchor.exp()
        noise = self.split.noise / (slope.unsqueeze(1) * slope)
        return _Linearised(anchor + pseudo / slope - 1, noise, small.Factor.of(noise), anchor)

    def _evidence(self, state: State, data: _Linearised) -> _CorrectedEvidence:
        mean = self.prior_mean(state, self.system)
        evidence = _CorrectedEvidence(data, mean, self.level_variance, state["latent"])
        posterior = evidence.posterior(self.mixture.covariance(state))
        position = posterior.spread.whiten(state["latent"] - mean - posterior.shift)
        return replace(evidence, position=position)

    def _move_areas(
        self, evidence: _CorrectedEvidence, covariance: Tensor, generator: Generator
    ) -> Tensor:
        posterior = evidence.posterior(covariance)
        centre = evidence.mean + posterior.shift
        current = posterior.spread.colour(evidence.position)
        fresh = posterior.spread.colour(normal(current.shape, generator))

        def point(angle: Tensor) -> Tensor:
            return torch.addcmul(centre, current, angle.cos()).addcmul_(fresh, angle.sin())

        correction = evidence.data.correction
        angle = elliptical_slice(
            lambda angle: correction(point(angle)),
            correction(centre + current),
            generator=generator,
        )
        return point(angle)

    def _move_effects(
        self, state: State, evidence: _CorrectedEvidence, covariance: Tensor, generator: Generator
    ) -> State:
        """One ellipse a chain, centred on the shared effects' Gaussian posterior."""
        assert self.shared is not None
        system, cells, data = self.system, self.system.nesting, evidence.data
        total = covariance + self.level_variance + data.noise
        own = small.Factor.of(total)
        factor = NestedFactor(system, total, 1 - cells.present, self.shared.precisions(state))
        prior = self.shared.draw_prior(state, generator)
        imagined = system.field(prior) + own.colour(normal(data.pseudo.shape, generator))
        centre, explained = (
            factor.solve(cells.apply(values)).effects
            for values in (data.pseudo - self.level_mean, imagined)
        )
        assert centre is not None and explained is not None
        axes = _difference(self.shared.values(state), centre), _difference(prior, explained)
        current, fresh = (small.matvec(data.noise, own.solve(system.field(axis))) for axis in axes)
        latent = evidence.latent(evidence.posterior(covariance))

        def correction(angle: Tensor) -> Tensor:
            moved = current * (angle.cos() - 1)[..., None] + fresh * angle.sin()[..., None]
            return data.correction(latent + moved).sum(-1)

        angle = elliptical_slice(correction, data.correction(latent).sum(-1), generator=generator)
        cos, sin = angle.cos()[..., None], angle.sin()[..., None]
        return self.shared.as_state(
            EffectValues(
                centre.coefficients + cos * axes[0].coefficients + sin * axes[1].coefficients,
                centre.groups + cos * axes[0].groups + sin * axes[1].groups,
            )
        )


def _difference(first: EffectValues, second: EffectValues) -> EffectValues:
    return EffectValues(first.coefficients - second.coefficients, first.groups - second.groups)
