"""A sparse symmetric system of equal blocks with a dense border.

The block between nodes g and h is C[g] S[g, h] C[h]', and a node has a matrix of its own besides.
C takes a few *inner* entries to the node's, less those that the node lacks. Elimination changes
only S, which is the smaller. The system is quasi-definite: positive on the first entries of every
node, and negative on the rest and on the border.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.covariance import cholesky
from torchsae.linalg.elimination import EliminationPlan
from torchsae.native.fused import Adjacent, Picked, fused
from torchsae.native.products import Taken, add_products, products, set_products


@dataclass(frozen=True)
class OwnParts:
    """Each node's own matrix. The batch is (chain or 1, series, node).

    Attributes:
        variances: (positive, *batch), the diagonal of its positive part.
        covariance: (positive, positive, *batch), added to that part.
        precision: (negative, negative, *batch), the negative of the other part.
    """

    variances: Tensor
    covariance: Tensor | None
    precision: Tensor | None

    def added_to(self, matrix: Tensor) -> Tensor:
        """Overwrites a (size, size, *batch) matrix."""
        cut = len(self.variances)
        small.diagonal(matrix)[:cut].add_(self.variances)
        if self.covariance is not None:
            matrix[:cut, :cut] += self.covariance
        if self.precision is not None:
            matrix[cut:, cut:] -= self.precision
        return matrix


class BlockSystem:
    """What stays the same from one factor to the next.

    Args:
        outer: (size, inner), which is C for a node that lacks nothing.
        live: (size, 1, series, node), one for the entries that a node has.
        positive: How many entries of a node are positive.
    """

    def __init__(self, plan: EliminationPlan, outer: Tensor, live: Tensor, positive: int) -> None:
        self.plan, self.outer, self.live, self.positive = plan, outer, live, positive
        self.size, count = len(outer), len(plan.root)
        self.root_outer = live[..., plan.root].permute(3, 1, 2, 0)[..., None] * outer
        first, second = np.triu_indices(count)
        self.root_sides = plan.index(first.tolist()), plan.index(second.tolist())
        self.root_diagonal = plan.index(np.flatnonzero(first == second).tolist())
        places = np.arange(len(first) * self.size**2).reshape(len(first), self.size, self.size)
        grid = np.empty((count, self.size, count, self.size), dtype=np.int64)
        grid[second, :, first], grid[first, :, second] = places.mT, places
        plus, minus = slice(positive), slice(positive, None)
        parts = (
            grid[:, rows, :, columns]
            for rows, columns in ((plus, plus), (plus, minus), (minus, minus))
        )
        self._root_places = [
            torch.tensor(
                part.reshape(count * part.shape[1], count * part.shape[3]), device=outer.device
            )
            for part in parts
        ]

    def dense_root(self, blocks: Tensor, own: OwnParts) -> list[Tensor]:
        """The root's positive, mixed and negative parts, each (*batch, row, column)."""
        first, second = self.root_sides
        half = products(Taken(self.root_outer, first), Taken(blocks, self.plan.root_blocks))
        whole = products(Taken(half), Taken(self.root_outer.mT, second))
        whole = whole.movedim(0, 2)
        diagonal = whole.index_select(2, self.root_diagonal)
        picked = (
            None if part is None else part.index_select(-1, self.plan.root)
            for part in vars(own).values()
        )
        OwnParts(*picked).added_to(small.batch_last(diagonal))  # type: ignore[arg-type]
        entries = whole.index_copy_(2, self.root_diagonal, diagonal).flatten(2)
        return [
            entries.index_select(2, places.flatten()).view(*entries.shape[:2], *places.shape)
            for places in self._root_places
        ]


class BlockFactor:
    """The factored system. The batch is (chain, series).

    Args:
        blocks: (block, *batch, inner, inner). Overwritten.
        border: (node, *batch, inner, column), before C. Overwritten.
        corner: (*batch, column, column).
    """

    def __init__(
        self, system: BlockSystem, blocks: Tensor, own: OwnParts, border: Tensor, corner: Tensor
    ) -> None:
        self._system, self._rounds = system, []
        corner = corner.clone(memory_format=torch.contiguous_format)
        for step in system.plan.rounds:
            nodes = Picked(
                (blocks.permute(3, 4, 1, 2, 0), own, system.live), step.nodes[None, None]
            )
            inverse, weights = (
                part.permute(4, 2, 3, 0, 1) for part in _invert(nodes, system.outer, step.skipped)
            )
            inner = inverse[..., system.size :]
            edges = products(Taken(inner, step.edge_pivots), Taken(blocks, step.edge_blocks))
            rim = products(Taken(inner), Taken(border, step.nodes))
            add_products(
                Taken(blocks, step.fill_blocks),
                Taken(edges.mT, step.fill_left),
                Taken(edges, step.fill_right),
                Taken(weights, step.fill_pivots),
            )
            add_products(
                Taken(border, step.edge_nodes),
                Taken(edges.mT),
                Taken(rim, step.edge_pivots),
                Taken(weights, step.edge_pivots),
            )
            add_products(Taken(corner[None], step.zeros), Taken(rim.mT), Taken(rim), Taken(weights))
            self._rounds.append((step, inverse, weights, edges, rim))
        positive, mixed, negative = system.dense_root(blocks, own)
        plus, minus = self._split(
            products(Taken(system.root_outer), Taken(border, system.plan.root))
        )
        negative = torch.cat(
            [torch.cat([negative, minus], dim=-1), torch.cat([minus.mT, corner], dim=-1)], dim=-2
        )
        self._plus = cholesky(positive)
        cross = torch.cat([mixed, plus], dim=-1)
        self._cross = torch.linalg.solve_triangular(self._plus, cross, upper=False)
        self._minus = cholesky(self._cross.mT @ self._cross - negative)

    def _split(self, root: Tensor) -> list[Tensor]:
        """(node, *batch, size, column) -> the positive and the negative (*batch, row, column)."""
        parts = root.movedim(0, -3).tensor_split([self._system.positive], dim=-2)
        return [part.flatten(-3, -2) for part in parts]

    @property
    def log_det(self) -> Tensor:
        """(*batch,), the log of the absolute determinant."""
        roots = [part.diagonal(dim1=-2, dim2=-1) for part in (self._plus, self._minus)]
        total = 2 * torch.cat(roots, dim=-1).log().sum(-1)
        for _, _, weights, *_ in self._rounds:
            total = total - weights.abs().log().sum((0, -2, -1))
        return total

    def solve(self, nodes: Tensor, border: Tensor) -> tuple[Tensor, Tensor]:
        """Solve for right-hand sides (node, *batch, size, side) and (*batch, column, side).

        They must be 0 for the entries that a node lacks.
        """
        size, extra = self._system.outer.shape
        # Each node's entries are followed by inner ones: first to be added through C, then C' x.
        nodes = nodes.movedim(0, 2)
        nodes = torch.cat([nodes, nodes.new_zeros(*nodes.shape[:3], extra, nodes.shape[4])], 3)
        nodes = nodes.movedim(2, 0)
        inner, border = nodes[..., size:, :], border.clone(memory_format=torch.contiguous_format)
        reduced = []
        for step, inverse, weights, edges, rim in self._rounds:
            part = products(Taken(inverse), Taken(nodes, step.nodes))
            scaled = part * weights
            add_products(
                Taken(inner, step.edge_nodes), Taken(edges.mT), Taken(scaled, step.edge_pivots)
            )
            add_products(Taken(border[None], step.zeros), Taken(rim.mT), Taken(scaled))
            reduced.append(part.neg_())

        outer, places = self._system.root_outer, self._system.plan.root
        root = nodes[..., :size, :].index_select(0, places)
        add_products(Taken(root), Taken(outer), Taken(inner, places))
        root, border = self._solve_root(root, border)
        nodes.index_copy_(0, places, torch.cat([root, products(Taken(outer.mT), Taken(root))], -2))
        for step, inverse, weights, edges, rim in reversed(self._rounds):
            part = reduced.pop()
            add_products(Taken(part), Taken(rim), Taken(border[None], step.zeros))
            add_products(Taken(part, step.edge_pivots), Taken(edges), Taken(inner, step.edge_nodes))
            set_products(Taken(nodes, step.nodes), Taken(inverse.mT), Taken(part * weights))
        return nodes[..., :size, :], border

    def _solve_root(self, nodes: Tensor, border: Tensor) -> tuple[Tensor, Tensor]:
        (plus, minus), solve = self._split(nodes), torch.linalg.solve_triangular
        half = solve(self._plus, plus, upper=False)
        rest = self._cross.mT @ half - torch.cat([minus, border], dim=-2)
        rest = solve(self._minus.mT, solve(self._minus, rest, upper=False), upper=True)
        first = solve(self._plus.mT, half - self._cross @ rest, upper=True)
        count, cut, positive = len(nodes), minus.shape[-2], self._system.positive
        parts = (
            first.unflatten(-2, (count, positive)),
            rest[..., :cut, :].unflatten(-2, (count, self._system.size - positive)),
        )
        return torch.cat(parts, dim=-2).movedim(-3, 0), rest[..., cut:, :]


@fused
def _invert(
    node: tuple[Tensor, OwnParts, Tensor], outer: Tensor, skipped: int
) -> tuple[Adjacent, Adjacent]:
    """For a node's block L D L': L^-1 [I C], and -1 / D as a column.

    Args:
        node: Its block of S, its own matrix, and which entries it has.
        skipped: The first so many of those are left out. Their own variances must be 1.
    """
    block, own, live = node
    size = len(outer)
    matrix = small.congruent(outer, small.symmetric(small.upper_rows(block)))
    matrix = own.added_to(matrix * (live * live[:, None]))
    identity = torch.eye(size, dtype=block.dtype, device=block.device)
    sides = torch.cat([identity, outer], dim=1)[:, :, None, None, None] * live[:, None]
    parts = matrix[skipped:, skipped:], sides[skipped:].expand(-1, -1, *matrix.shape[2:])
    system = small.eliminate(torch.cat(parts, dim=1))
    return Adjacent(system[:, len(system) :]), Adjacent(-1 / small.diagonal(system)[:, None])
