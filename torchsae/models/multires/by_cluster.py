"""Each cluster's values, handed to its areas. Labels are (chain, series, area or 1)."""

import math

import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.segments import Segments


def pick(table: Tensor, labels: Tensor) -> Tensor:
    """(..., chain, series, slot) -> (..., chain, series, area or 1)."""
    if table.shape[-1] == 1:
        return table
    return table.gather(-1, labels.expand(*table.shape[:-3], -1, -1, -1))


def transform(matrices: Tensor, labels: Tensor, values: Tensor) -> Tensor:
    """Multiply each area's (m, k) values by its cluster's (n, m) matrix.

    Args:
        matrices: (chain, series, slot, n, m).
        values: (m, k, chain or 1, series, area).

    Returns:
        (n, k, chain, series, area).
    """
    picked = pick(matrices.movedim((-2, -1), (0, 1)).contiguous(), labels)
    if picked.shape[-1] > 1:
        return small.matmul(picked, values)
    columns = values.permute(2, 3, 0, 1, 4).flatten(-2)
    product = picked[..., 0].permute(2, 3, 0, 1) @ columns
    return product.unflatten(-1, (values.shape[1], -1)).permute(2, 3, 0, 1, 4)


def total(values: Tensor, labels: Tensor, slots: int) -> Tensor:
    """(..., chain, series, area) -> (..., chain, series, slot)."""
    if slots == 1:
        return values.sum(-1, keepdim=True)
    sums = values.new_zeros(*values.shape[:-1], slots)
    return sums.scatter_add_(-1, labels.expand_as(values), values)


class OuterSums:
    """Sums of outer products over each cluster's areas."""

    def __init__(self, labels: Tensor, slots: int) -> None:
        chains, series, areas = labels.shape
        self._shape = chains, series, slots
        offsets = slots * torch.arange(chains * series, device=labels.device).view(
            chains, series, 1
        )
        chunk = min(64, max(2, areas // (2 * slots)))
        self._segments = Segments((labels + offsets).flatten(), chains * series * slots, chunk)

    def __call__(self, values: Tensor) -> Tensor:
        """(term, n, chain, series, area) -> (chain, series, slot, n, n), summed over terms too."""
        size = values.shape[1]
        totals = values.new_zeros(math.prod(self._shape), 1, size, size)
        self._segments.add_gram(totals, values.flatten(2).unsqueeze(2))
        return totals.view(*self._shape, size, size)
