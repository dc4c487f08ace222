"""An exact joint draw of all areas and shared effects, by Matheron's rule."""

from dataclasses import dataclass

from torch import Generator, Tensor

from torchsae.kernels.variates import normal
from torchsae.linalg import small
from torchsae.linalg.nested_solver import EffectValues, NestedFactor
from torchsae.native.fused import fused

_matvec = fused(small.matvec)


@dataclass(frozen=True)
class BlockDraw:
    """A posterior draw.

    Attributes:
        total: (time, chain, series, area), the sum of the local terms and the shared effects.
        white: (time, chain, series, area), the part of ``total`` that is white noise.
        pulls: (chain, series, slot), which correct a prior draw of any further error of the rows.
    """

    total: Tensor
    white: Tensor
    effects: EffectValues | None
    pulls: Tensor


def gaussian_block(
    factor: NestedFactor,
    observed: Tensor,
    noise: Tensor,
    *,
    smooth_draw: Tensor,
    white_variance: Tensor,
    effects_draw: EffectValues | None,
    generator: Generator,
) -> BlockDraw:
    """Draw from the prior, then correct the draw by the rows it fails to reproduce.

    The local covariance in ``factor`` must be that of ``smooth_draw`` plus ``white_variance``.

    Args:
        observed: (1, series, slot), the rows.
        noise: (1, series, slot), their variances.
        smooth_draw: (time, chain, series, area), the prior mean plus a draw of the local terms
            other than white noise.
        white_variance: (time, 1, series, area).
        effects_draw: A draw from the prior of the shared effects.
    """
    system = factor.system
    white = white_variance.sqrt() * normal(smooth_draw.shape, generator)
    total = smooth_draw + white
    if effects_draw:
        total += system.field(effects_draw)
    rows = system.nesting.apply(total)
    solution = factor.solve(observed - rows.addcmul_(noise.sqrt(), normal(rows.shape, generator)))
    total += _matvec(factor.covariance, solution.areas)
    effects = None
    if effects_draw and solution.effects and solution.field is not None:
        total += solution.field
        effects = EffectValues(
            effects_draw.coefficients + solution.effects.coefficients,
            effects_draw.groups + solution.effects.groups,
        )
    return BlockDraw(total, white.addcmul_(white_variance, solution.areas), effects, solution.rows)
