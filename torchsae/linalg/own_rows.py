"""What areas' own rows contribute to a nested solve. The batch is (chain, series, area)."""

import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.nesting import average
from torchsae.native.fused import Total, fused


@fused
def absorb(
    averages: Tensor,
    present: Tensor,
    covariance: Tensor,
    noise: Tensor,
    effects: tuple[Tensor, Tensor] | None,
    scale: Tensor | None,
) -> tuple[Tensor, Tensor, Total, Total]:
    """Factor the covariance of each area's rows, and eliminate them from the larger system.

    Args:
        averages, present: Those of a ``Panel``.
        covariance: (time, time, *batch), of the local terms.
        noise: (period, *batch).
        effects: The loading, and the (time, predictor, *batch) design.
        scale: (*batch,), a factor on both.

    Returns:
        A ``Factor``'s two parts, the log determinant, and the packed Schur complement. Its
        columns are one a time for the local terms and, with effects, one a time for the loading
        and then the design's.
    """
    times, periods = len(covariance), len(averages)
    couplings = covariance = small.symmetric(small.upper_rows(covariance))
    if effects:
        loading, design = effects if scale is None else (part * scale for part in effects)
        identity = torch.eye(times, dtype=loading.dtype, device=loading.device)
        parts = covariance, identity[:, :, None, None, None] * loading, design
        couplings = torch.cat([part.expand(-1, -1, *covariance.shape[2:]) for part in parts], 1)
    cross = average(averages, present, couplings)
    own = average(averages, present, cross[:, :times].transpose(0, 1))
    small.diagonal(own).add_(noise)
    eliminated = small.eliminate(torch.cat([own, cross], dim=1))
    factor, reduced = small.Factor.from_eliminated(eliminated), eliminated[:, periods:]
    if periods:
        complement = small.gram(reduced * -factor.pivots.reciprocal().unsqueeze(1), reduced)
    else:
        complement = [torch.zeros_like(couplings[0, row:]) for row in range(couplings.shape[1])]
    for time in range(times):
        complement[time] = complement[time] + couplings[time, time:]
    log_det = factor.pivots.log().sum(0)
    return factor.upper, factor.pivots, Total(log_det), Total(small.packed(complement))


@fused
def solve_alone(
    averages: Tensor, factor: small.Factor, covariance: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """As if there were no groups or effects: each area's pull and its posterior mean."""
    pull = small.mix(averages.T, factor.solve(residual))
    return pull, small.matvec(covariance, pull)


@fused
def solve_given_groups(
    averages: Tensor,
    present: Tensor,
    factor: small.Factor,
    covariance: Tensor,
    residual: Tensor,
    from_groups: Tensor,
    field: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The own rows' solution and each area's whole pull, given its groups' pull and the effects."""
    shift = small.matvec(covariance, from_groups)
    if field is not None:
        shift += field
    rows = factor.solve(residual - average(averages, present, shift))
    return rows, small.mix(averages.T, rows) + from_groups
