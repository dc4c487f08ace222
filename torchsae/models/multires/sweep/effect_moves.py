"""Moves of the shared effects' priors, for sweeps that end with a joint Gaussian draw."""

import torch
from torch import Generator, Tensor

from torchsae.kernels.langevin import Geometry, langevin
from torchsae.kernels.variates import normal, uniform
from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor
from torchsae.models.multires.definition import State
from torchsae.models.multires.inputs.build import Inputs
from torchsae.models.multires.prior.group_volatilities import Forms, GroupVolatilities
from torchsae.models.multires.prior.shared import SharedEffects
from torchsae.models.multires.sweep.given_rows import Marginal
from torchsae.native.fused import Bins, Total, fused

_PROBES, _STEP_RANGE = 3, 1.3
_SCATTER_SHARE = 0.45
"""Of a chi-square variate's mean square that is its variance, at two or three degrees."""


class EffectMoves:
    def __init__(self, inputs: Inputs, effects: SharedEffects) -> None:
        self._effects, self._volatilities = effects, GroupVolatilities(inputs, effects)

    @staticmethod
    def moves_prior(step: int, warmup: int) -> bool:
        """That costs two factors of the groups' system, or one in warm-up."""
        return step % (2 if step < warmup else 4) == 1

    def given_pseudo(self, state: State, forms: Forms, generator: Generator) -> State:
        state = self._volatilities.move(state, forms, generator)
        return self._effects.draw_variances(state, generator)

    def given_rows(
        self,
        state: State,
        covariance: Tensor,
        block: Marginal,
        step: int,
        warmup: int,
        generator: Generator,
    ) -> tuple[State, NestedFactor]:
        """Also returns the new state's factor, with which the effects must be drawn next."""
        effects, factor = self._effects, block.factor(state, covariance, block.rows.noise)
        if not self.moves_prior(step, warmup):
            return state, factor
        state = move_group_prior(
            state, factor, block.residual(), effects, generator, settling=step < warmup
        )
        return state, factor.with_precisions(effects.precisions(state))


def move_group_prior(
    state: State,
    factor: NestedFactor,
    residual: Tensor,
    effects: SharedEffects,
    generator: Generator,
    *,
    settling: bool = False,
) -> State:
    """A Langevin step in the prior of the groups' effects, which must then be drawn anew.

    Given the effects, or their standardised values, that prior creeps along a narrow ridge. The
    gradient needs traces of the effects' posterior covariance, which a few random probes estimate
    (Hutchinson 1989). They are the same at both ends of the step, so the move is exact.

    Args:
        settling: Take a short step unchecked, to come in from afar.
    """
    years, *batch = state["group_effects"].shape
    reduced = factor.reduced(residual.expand(batch[0], -1, -1) * factor.system.nesting.present)
    probes = normal((years, _PROBES, *batch), generator) * effects.effects.active

    def geometry(position: Tensor) -> Geometry:
        moved: State = state | {"group_prior": position.movedim(-1, 0)}
        precisions, drawn = effects.precisions(moved), effects.coloured(probes, moved)
        precision = small.batch_last(precisions.groups)
        density, solved = factor.with_precisions(precisions).group_posterior(
            reduced, _pulls(precision, drawn)
        )
        everything = Bins(density.new_zeros(1, 1, 1, dtype=torch.int64), 1)
        scores, squares = _scores(precision, *effects.slopes(moved), solved, drawn, by=everything)
        prior = effects.prior_geometry(position)
        return Geometry(
            density + prior.log_density,
            scores[..., 0].movedim(0, -1) + prior.gradient,
            _SCATTER_SHARE * small.unpacked(squares[..., 0]) + prior.metric,
        )

    step = (-_STEP_RANGE * uniform(batch[:2], generator)).exp() * (0.5 if settling else 1)
    start = state["group_prior"].movedim(0, -1)
    prior, _ = langevin(start, geometry, step, generator=generator, adjusted=not settling)
    return state | {"group_prior": prior.movedim(-1, 0)}


_pulls = fused(small.matmul)


@fused
def _scores(
    precision: Tensor, log_size: Tensor, by_memory: Tensor, solved: Tensor, drawn: Tensor
) -> tuple[Total, Total]:
    """Each group's estimated scores, and the packed squares of their parts that the rows give."""

    def forms(left: Tensor, right: Tensor) -> Tensor:
        scale, memory = (
            (small.matmul(one, left) * right).sum((0, 1)) for one in (precision, by_memory)
        )
        return torch.stack([scale, scale * log_size, -memory / 2])

    observed = forms(solved[:, :1], solved[:, :1])
    expected = forms(drawn - solved[:, 1:], drawn) / drawn.shape[1]
    return Total(observed - expected), Total(
        small.packed(small.gram(observed[None], observed[None]))
    )
