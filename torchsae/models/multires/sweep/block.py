"""The sweep whose areas and shared effects are one exact Gaussian draw."""

from collections.abc import Hashable
from functools import partial

import torch
from torch import Generator, Tensor

from torchsae.kernels.gaussian_block import BlockDraw, gaussian_block
from torchsae.kernels.variates import normal
from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor, NestedSystem
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.area_likelihood import GaussianLikelihood
from torchsae.models.multires.prior.assemble import Prior
from torchsae.models.multires.prior.shared import SharedEffects
from torchsae.models.multires.sweep.effect_moves import EffectMoves
from torchsae.models.multires.sweep.given_rows import ClusterMoves
from torchsae.models.multires.sweep.lone_areas import LoneAreas
from torchsae.models.multires.sweep.pseudo_values import RowLikelihood, diagonal_matrix
from torchsae.models.multires.sweep.sampler import MultiresSampler
from torchsae.native.fused import fused

_LONE_TURN = 2
"""One on which the paper's clusters rest after warm-up."""

_shift_forms = fused(GaussianLikelihood.shift_forms)


@fused
def _prior_draw(mean: Tensor, level_variance: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    level = mean + level_variance.sqrt() * noise[0]
    return small.Factor.of(covariance).colour(noise[1:]).add_(level)


class Block:
    """Everything Gaussian, given the priors' parameters. It is cheap to make from a ``system``, so
    a sweep whose levels or error variances change can make one each time."""

    def __init__(self, prior: Prior, rows: RowLikelihood, system: NestedSystem) -> None:
        self.prior, self.rows, self.system = prior, rows, system
        self._base = diagonal_matrix(rows.white) + prior.level_variance

    def residual(self) -> Tensor:
        """(1, series, slot), the rows less their prior mean."""
        mean = self.prior.level_mean.expand(self.rows.nesting.times, -1, -1, -1)
        return self.rows.observed - self.rows.nesting.apply(mean)

    def factor(self, state: State, covariance: Tensor, noise: Tensor) -> NestedFactor:
        """The covariance of the rows, with the true values and shared effects integrated out."""
        precisions = self.prior.effects.precisions(state)
        return NestedFactor(self.system, covariance + self._base, noise, precisions)

    def draw(
        self,
        state: State,
        covariance: Tensor,
        generator: Generator,
        factor: NestedFactor | None = None,
    ) -> BlockDraw:
        """``factor`` is the state's, if known."""
        prior, rows = self.prior, self.rows
        noise = normal((len(covariance) + 1, *covariance.shape[2:]), generator)
        return gaussian_block(
            factor or self.factor(state, covariance, rows.noise),
            rows.observed,
            rows.noise,
            smooth_draw=_prior_draw(prior.level_mean, prior.level_variance, covariance, noise),
            white_variance=rows.white,
            effects_draw=prior.effects.draw_prior(state, generator),
            generator=generator,
        )


class BlockSampler(MultiresSampler):
    def __init__(self, inputs: Inputs, prior: Prior, rows: RowLikelihood) -> None:
        super().__init__(inputs, prior, rows)
        self.system = NestedSystem(inputs.nesting, prior.effects.effects)
        self.block = Block(prior, rows, self.system)
        self._pseudo_base = self.pseudo.noise + prior.level_variance
        self._given_rows = ClusterMoves(inputs, prior)
        shared = prior.effects
        self._effect_moves = (
            EffectMoves(inputs, shared) if isinstance(shared, SharedEffects) else None
        )
        options, nesting = inputs.options, inputs.nesting
        # Only the paper's prior has clusters so unlike that pseudo values hold an area in one.
        echoes = options.prior == "paper" and options.errors == "independent" and nesting.groups
        mixed = options.max_clusters > 1
        self._lone = LoneAreas(nesting, rows.noise, rows.size) if echoes and mixed else None

    def start(self, chains: int, generator: Generator) -> State:
        state = self.prior.start((chains, *self.inputs.grid.shape[:2]), generator)
        state = self.draw_values(state, self.mixture.covariance(state), generator)
        return self.mixture.process.move_given_latent(state, 0, generator)

    def turn(self, step: int, warmup: int) -> Hashable:
        moves_prior = self._effect_moves is not None and EffectMoves.moves_prior(step, warmup)
        return step % self.mixture.process.turns, step < warmup, moves_prior

    @torch.inference_mode()
    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        """Comments number the steps as the paper's supplement does."""
        if self._lone and step % self.mixture.process.turns == _LONE_TURN:
            alone = self._lone.likelihood(state["latent"], self.rows.observed, generator)
            state = self.mixture.draw_labels(state, alone, step, generator, self._lone.race)  # 1(d)
            covariance = self.mixture.covariance(state)
        else:
            state, covariance = self._move_given_pseudo(state, generator, step, warmup)
        moves, factor = self._effect_moves, None
        if moves:
            state, factor = moves.given_rows(state, covariance, self.block, step, warmup, generator)
        state = self.draw_values(state, covariance, generator, factor)  # 1(a)
        return self.mixture.process.move_given_latent(state, step, generator)  # 1(c)

    def _move_given_pseudo(
        self, state: State, generator: Generator, step: int, warmup: int
    ) -> tuple[State, Tensor]:
        """The state with new parameters of the priors, and the areas' covariances in it."""
        mean = self.effects.added_to(self.prior.level_mean, state, self.system)
        likelihood = GaussianLikelihood(state["pseudo"] - mean, self._pseudo_base)
        state = self.mixture.update(state, likelihood, step, warmup, generator)  # 1(d), 2, 1(b)
        covariance = self.mixture.covariance(state)
        if self._effect_moves:
            forms = partial(_shift_forms, likelihood, covariance)
            state = self._effect_moves.given_pseudo(state, forms, generator)
        return self._given_rows.move(state, covariance, self.block, generator)

    def draw_values(
        self,
        state: State,
        covariance: Tensor,
        generator: Generator,
        factor: NestedFactor | None = None,
    ) -> State:
        """The true values, shared effects and pseudo values: (S1) for all areas at once."""
        draw = self.block.draw(state, covariance, generator, factor)
        latent = draw.total - draw.white
        pseudo = self.pseudo.after_block(draw, latent, generator, self.rows.observed)
        return state | self.effects.as_state(draw.effects) | {"latent": latent, "pseudo": pseudo}
