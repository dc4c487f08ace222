"""Covariances between areas that are diagonal plus low rank, and are never formed in full."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor


def sum_by(values: Tensor, index: Tensor, size: int, dim: int = -1) -> Tensor:
    """Add up the entries along `dim` that have the same `index`, into `size` totals."""
    shape = list(values.shape)
    shape[dim] = size
    return values.new_zeros(shape).index_add_(dim, index, values)


@dataclass(frozen=True)
class LowRank:
    """The matrix left right', each factor (*batch, areas, rank)."""

    left: Tensor
    right: Tensor

    def diagonal(self) -> Tensor:
        """(*batch, areas)."""
        return (self.left * self.right).sum(-1)

    def scaled(self, rows: Tensor, columns: Tensor) -> LowRank:
        """Multiply each row and each column by its own number, (*batch, areas)."""
        return LowRank(rows[..., None] * self.left, columns[..., None] * self.right)

    def row_sums(self, area: Tensor, part: Tensor, parts: int) -> Tensor:
        """Sum each listed area's row over the areas listed in the same part, (*batch, listed)."""
        totals = sum_by(self.right[..., area, :], part, parts, dim=-2)
        return (self.left[..., area, :] * totals[..., part, :]).sum(-1)


@dataclass(frozen=True)
class StructuredCovariance:
    """The covariance of two vectors of area values, such as the errors of two years.

    Attributes:
        own: (*batch, areas), what an area shares with itself alone.
        common: What all areas share, through the regression coefficients.
        blocks: What areas controlled to the same total share, with each area's block, (areas,).
            Entries between areas of different blocks are 0.
    """

    own: Tensor
    common: LowRank
    blocks: tuple[LowRank, Tensor] | None = None

    def diagonal(self) -> Tensor:
        """Each area's covariance with itself, (*batch, areas)."""
        diagonal = self.own + self.common.diagonal()
        return diagonal if self.blocks is None else diagonal + self.blocks[0].diagonal()

    def with_group(self, group: Tensor, area: Tensor, groups: int) -> Tensor:
        """Each member's covariance with the sum of its group.

        Args:
            group, area: (members,), one entry for each member of each group.

        Returns:
            (*batch, members). Its sum over a group is the covariance of the group's two sums.
        """
        covariance = self.own[..., area] + self.common.row_sums(area, group, groups)
        if self.blocks is None:
            return covariance
        factors, block = self.blocks
        parts, part = torch.unique(block[area] * groups + group, return_inverse=True)
        return covariance + factors.row_sums(area, part, len(parts))

    def scaled(self, rows: Tensor, columns: Tensor) -> StructuredCovariance:
        """The covariance once each vector is multiplied, area by area, by (*batch, areas)."""
        blocks = self.blocks and (self.blocks[0].scaled(rows, columns), self.blocks[1])
        own = rows * self.own * columns
        return StructuredCovariance(own, self.common.scaled(rows, columns), blocks)

    def exponentiated(self, row_mean: Tensor, column_mean: Tensor) -> StructuredCovariance:
        """The covariance of the exponentials, whose means are given, (*batch, areas).

        Exact for an area with itself. Between areas it is first order in a covariance that is
        itself of order 1 / areas.
        """
        diagonal = self.diagonal()
        exact = replace(self, own=self.own + diagonal.expm1() - diagonal)
        return exact.scaled(row_mean, column_mean)

    def controlled(
        self, block: Tensor, row_share: Tensor, column_share: Tensor, total_covariance: Tensor
    ) -> StructuredCovariance:
        """The covariance once each block's sum is replaced by an independent total.

        An area's error becomes its own, less its share of its block's, plus its share of the
        total's.

        Args:
            block: (areas,).
            row_share, column_share: (*batch, areas); 0 for an area that is not controlled.
            total_covariance: (*batch, blocks).
        """
        count = total_covariance.shape[-1]

        def centred(factor: Tensor, share: Tensor) -> Tensor:
            return factor - share[..., None] * sum_by(factor, block, count, dim=-2)[..., block, :]

        common = LowRank(
            centred(self.common.left, row_share), centred(self.common.right, column_share)
        )
        spread = (sum_by(self.own, block, count) + total_covariance)[..., block]
        within = LowRank(
            torch.stack([row_share, -self.own], dim=-1),
            torch.stack([spread * column_share - self.own, column_share], dim=-1),
        )
        return StructuredCovariance(self.own, common, (within, block))
