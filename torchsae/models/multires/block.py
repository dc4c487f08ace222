"""The sweep whose areas and shared effects are one exact Gaussian draw."""

from torch import Generator, Tensor

from torchsae.kernels.gaussian_block import gaussian_block
from torchsae.kernels.variates import normal
from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor, NestedSystem
from torchsae.models.multires.evidence import GaussianEvidence
from torchsae.models.multires.problem import Problem
from torchsae.models.multires.sampler import MultiresSampler
from torchsae.models.multires.splitting import SharedErrorSplit, diagonal_matrix
from torchsae.sampling.driver import State


class BlockSampler(MultiresSampler):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.system = NestedSystem(problem.nesting, self.shared.effects if self.shared else None)
        self._evidence_base = self.split.noise + self.level_variance
        self._block_base = diagonal_matrix(self.likelihood.white) + self.level_variance

    def start(self, chains: int, generator: Generator) -> State:
        state = self.draw_values(self.draw_parameters(chains, generator), generator)
        return self.draw_local_coefficients(state, generator)

    def sweep(self, state: State, generator: Generator, *, step: int, warmup: int) -> State:
        residual = state["pseudo"] - self.prior_mean(state, self.system)
        state = self.mixture.update(
            state, GaussianEvidence(residual, self._evidence_base), generator
        )
        state = self.draw_values(state, generator)
        state = self.draw_local_coefficients(state, generator)
        return self.shared.update(state, generator) if self.shared else state

    @property
    def residual(self) -> Tensor:
        """(1, series, slot), the rows less their prior mean."""
        nesting = self.problem.nesting
        return self.likelihood.observed - nesting.apply(
            self.level_mean.expand(nesting.times, -1, -1, -1)
        )

    def factor(self, state: State, covariance: Tensor, noise: Tensor) -> NestedFactor:
        """The covariance of the rows, with the true values and shared effects integrated out."""
        precisions = self.shared.precisions(state) if self.shared else None
        return NestedFactor(self.system, covariance + self._block_base, noise, precisions)

    def draw_values(self, state: State, generator: Generator) -> State:
        """The true values, the shared effects and the pseudo values, given the priors."""
        likelihood, shared = self.likelihood, self.shared
        covariance = self.mixture.covariance(state)
        noise = normal((len(covariance) + 1, *covariance.shape[2:]), generator)
        smooth = small.Factor.of(covariance).colour(noise[1:])
        smooth += self.level_mean + self.level_variance.sqrt() * noise[0]
        draw = gaussian_block(
            self.factor(state, covariance, likelihood.noise),
            likelihood.observed,
            likelihood.noise,
            smooth_draw=smooth,
            white_variance=likelihood.white,
            effects_draw=shared.draw_prior(state, generator) if shared else None,
            generator=generator,
        )
        latent = draw.total - draw.white
        has_errors = isinstance(self.split, SharedErrorSplit)
        pseudo = draw.total if has_errors else self.split.draw(latent, generator)
        effects = shared.as_state(draw.effects) if shared and draw.effects else {}
        return state | effects | {"latent": latent, "pseudo": pseudo}
