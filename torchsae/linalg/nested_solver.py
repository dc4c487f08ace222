"""Solves with the covariance of all rows, in time linear in the number of areas.

The rows are A x + noise, where A is a ``Nesting`` and, for area l at every time,

    x[l] = local[l] + loading[l] * (its groups' effects + basis @ a) + design[l] @ b,

and the coefficients are a and b together.

Each area's own rows are absorbed by one batched factorisation. What is left are the mixed
model equations of the group rows, the group effects and the coefficients, a sparse system with
a node per group.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.block_sparse import BlockFactor, EliminationPlan
from torchsae.linalg.nesting import Nesting, Panel, join, sparse_tensor
from torchsae.linalg.segments import Segments


@dataclass(frozen=True)
class Effects:
    """How shared effects enter the areas.

    Attributes:
        basis: (time, coefficient).
        design: (time, coefficient, 1, series, area).
        loading: (1, series, area).
        active: (group,), one for groups that have effects.
    """

    basis: Tensor
    design: Tensor
    loading: Tensor
    active: Tensor


@dataclass(frozen=True)
class EffectValues:
    """Values: (chain, series, coefficient) and (time, chain, series, group)."""

    coefficients: Tensor
    groups: Tensor


@dataclass(frozen=True)
class EffectPrecisions:
    """Prior precisions: (chain, series, coefficient) and (chain, series, group, time, time)."""

    coefficients: Tensor
    groups: Tensor


class NestedSystem:
    """The structure of the rows' covariance, worked out once.

    A node's entries are its group's rows, then its effects. An atom is the set of areas that
    belong to exactly the same groups; all that the nodes need from the areas are sums by atom.
    """

    def __init__(self, nesting: Nesting, effects: Effects | None = None) -> None:
        self.nesting, self.effects = nesting, effects
        times, groups = nesting.times, nesting.group_panel
        self.periods = len(groups.averages)
        self.size = self.periods + (times if effects else 0)

        by_area = nesting.membership.T.tocsr().sorted_indices()
        atoms: dict[tuple[int, ...], int] = {}
        members = np.split(by_area.indices, by_area.indptr[1:-1])
        atom_of_area = [atoms.setdefault(tuple(own.tolist()), len(atoms)) for own in members]
        self.plan = plan = EliminationPlan(nesting.groups, list(atoms), self.size, nesting.device)
        self.atoms, self.atom_of_area = len(atoms), plan.index(atom_of_area)
        pairs = [
            (plan.block(*pair), atom)
            for nodes, atom in atoms.items()
            for pair in combinations_with_replacement(nodes, 2)
        ]
        links = [(node, atom) for nodes, atom in atoms.items() for node in nodes]
        self.blocks_of_atoms = self._incidence(pairs, len(plan.block_nodes))
        self.nodes_of_atoms = self._incidence(links, nesting.groups)
        self.segments = [self._segments(panel) for panel in nesting.area_panels]

        # Sums by atom have a column per time for the local terms and, with effects, a column
        # per time for the loading, then the design's columns.
        self.width = self.columns = times
        live = groups.present.movedim(0, -1)
        if effects:
            self.width, self.columns = 2 * times, 2 * times + effects.design.shape[1]
            identity = torch.eye(times, dtype=live.dtype, device=live.device)
            live = torch.cat([live, effects.active[:, None].expand(*live.shape[:-1], times)], -1)
            loaded = identity[:, :, None, None, None] * effects.loading
            direct = torch.cat([loaded, effects.design], dim=1)
            self.own_design = [p.average(direct[..., p.units]) for p in nesting.area_panels]
            self.atom_design = self.sum_atoms(direct)
            self._design = effects.design[:, :, 0].permute(2, 1, 0, 3).flatten(2).contiguous()
        self.live = live.movedim(2, 0)
        rows, columns = (self.live[nodes] for nodes in plan.block_nodes.T)
        self.live_blocks = rows.unsqueeze(-1) * columns.unsqueeze(-2)

    def _incidence(self, entries: list[tuple[int, int]], rows: int) -> Tensor:
        where = np.array(entries, dtype=int).reshape(-1, 2).T
        matrix = sparse.csr_array((np.ones(len(entries)), tuple(where)), shape=(rows, self.atoms))
        return sparse_tensor(matrix, self.nesting.device)

    def _segments(self, panel: Panel) -> Segments:
        labels = self.atom_of_area[panel.units]
        chunk = min(len(labels) // (2 * len(labels.unique())), 64 // max(len(panel.averages), 1))
        return Segments(labels, self.atoms, max(chunk, 1), tight=True)

    def to_node(self, sums: Tensor) -> Tensor:
        """(..., column) sums by atom -> (..., entry of a node)."""
        times, averages = self.nesting.times, self.nesting.group_panel.averages
        local = sums[..., :times].contiguous() @ averages.T
        return torch.cat([local, sums[..., times : self.width]], dim=-1)

    def to_coefficients(self, sums: Tensor) -> Tensor:
        """(..., column) sums by atom -> (..., coefficient)."""
        if self.effects is None:
            return sums[..., :0]
        by_time = sums[..., self.nesting.times : self.width].contiguous() @ self.effects.basis
        return torch.cat([by_time, sums[..., self.width :]], dim=-1)

    def sum_atoms(self, matrices: Tensor) -> Tensor:
        """(n, m, chain, series, area) -> (atom, chain, series, n, m)."""
        totals = matrices.new_zeros(*matrices.shape[:-1], self.atoms)
        totals.scatter_add_(-1, self.atom_of_area.expand_as(matrices), matrices)
        return totals.permute(4, 2, 3, 0, 1)

    def field(self, values: EffectValues) -> Tensor:
        """What shared effects add to the areas: (time, chain, series, area)."""
        assert self.effects is not None
        basis, nesting = self.effects.basis, self.nesting
        by_time, by_area = values.coefficients.tensor_split([basis.shape[1]], dim=-1)
        designed = by_area.transpose(0, 1) @ self._design
        designed = designed.unflatten(-1, (nesting.times, -1)).permute(2, 1, 0, 3)
        relative = nesting.spread(values.groups * self.effects.active)
        relative += (by_time @ basis.T).movedim(-1, 0).unsqueeze(-1)
        return relative.mul_(self.effects.loading).add_(designed)

    def field_transpose(self, pulls: Tensor) -> EffectValues:
        """The transpose of ``field``."""
        assert self.effects is not None
        loaded = pulls * self.effects.loading
        by_time = loaded.sum(-1).movedim(0, -1) @ self.effects.basis
        by_area = (pulls.permute(2, 1, 0, 3).flatten(2) @ self._design.mT).transpose(0, 1)
        groups = self.nesting.sum_members(loaded) * self.effects.active
        return EffectValues(torch.cat([by_time, by_area], dim=-1), groups)


@dataclass(frozen=True)
class Solution:
    """The inverse covariance of the rows times a residual, and what follows from it.

    Attributes:
        rows: (chain, series, slot).
        areas: (time, chain, series, area), A' times ``rows``. The posterior mean of any local
            term is its prior covariance times this.
        effects: The posterior means of the shared effects.
    """

    rows: Tensor
    areas: Tensor
    effects: EffectValues | None


class NestedFactor:
    """The factored covariance of the rows. A factor of one chain serves any number of chains.

    Args:
        covariance: (time, time, chain, series, area), of the local terms.
        noise: (1, series, slot), the rows' positive variances; one for empty slots.

    Attributes:
        log_det: (chain, series), the log determinant of the rows' covariance.
    """

    def __init__(
        self,
        system: NestedSystem,
        covariance: Tensor,
        noise: Tensor,
        precisions: EffectPrecisions | None = None,
    ) -> None:
        self.system, self.covariance, self._precisions = system, covariance, precisions
        nesting, periods = system.nesting, system.periods
        times, batch = nesting.times, covariance.shape[2:4]
        width, columns = system.width, system.columns

        # What each atom's own rows explain of the couplings, and of the design's own products.
        sums = covariance.new_zeros(system.atoms, batch.numel(), width, columns)
        designed = covariance.new_zeros(*batch, columns - width, columns - width)
        self._own = []
        for position, panel in enumerate(nesting.area_panels):
            factor, whitened = self._absorb(position, panel, noise)
            self._own.append(factor)
            system.segments[position].add_gram(sums, whitened.flatten(2, 3))
            design = whitened[:, width:].permute(2, 3, 1, 0, 4).flatten(3)
            designed = designed + design @ design.mT
        sums = sums.unflatten(1, batch).neg_()
        top = sums.sum(0)
        whole = torch.cat([top, torch.cat([top[..., width:].mT, -designed], -1)], -2)
        corner = system.to_coefficients(system.to_coefficients(whole).mT)

        sums[..., :times, :times] += system.sum_atoms(covariance)
        if system.effects:
            sums[..., :times, times:] += system.atom_design
            sums[..., times:, :times] += system.atom_design[..., :times].mT
        sums = system.to_node(sums.mT).mT
        blocks = _by_atom(system.blocks_of_atoms, system.to_node(sums)).mul_(system.live_blocks)
        border = _by_atom(system.nodes_of_atoms, system.to_coefficients(sums))
        border = border.mul_(system.live.unsqueeze(-1))

        diagonal = blocks[: nesting.groups]
        group_noise = nesting.group_panel.view(noise).transpose(0, -1)
        diagonal[..., :periods, :periods] += torch.diag_embed(group_noise)
        if precisions:
            diagonal[..., periods:, periods:] -= precisions.groups.movedim(2, 0)
            corner = corner - torch.diag_embed(precisions.coefficients)
        self._groups = BlockFactor(system.plan, blocks, border, corner, periods)

    def _absorb(self, position: int, panel: Panel, noise: Tensor) -> tuple[small.Factor, Tensor]:
        """Factor a panel's own rows, and whiten their (period, column, ...) couplings."""
        cross = panel.average(self.covariance[..., panel.units])
        own = panel.average(cross.transpose(0, 1))
        small.diagonal(own).add_(panel.view(noise))
        parts = [own, cross]
        if self.system.effects:
            parts.append(self.system.own_design[position].expand(-1, -1, *own.shape[2:]))
        eliminated = small.eliminate(torch.cat(parts, dim=1))
        factor = small.Factor.from_eliminated(eliminated)
        return factor, eliminated[:, len(own) :] * factor.pivots.rsqrt().unsqueeze(1)

    @property
    def log_det(self) -> Tensor:
        total = self._groups.log_det + sum(own.pivots.log().sum((0, -1)) for own in self._own)
        if self._precisions:
            groups = torch.linalg.cholesky_ex(self._precisions.groups).L.diagonal(dim1=-2, dim2=-1)
            total = total - 2 * groups.log().sum((-2, -1))
            total = total - self._precisions.coefficients.log().sum(-1)
        return total

    def solve(self, residual: Tensor) -> Solution:
        """Solve for a (chain, series, slot) residual."""
        system, nesting = self.system, self.system.nesting
        groups, periods = nesting.group_panel, system.periods
        residual = residual * nesting.present
        _, alone = self._solve_own(residual, None)

        explained = groups.average(nesting.sum_members(small.matvec(self.covariance, alone)))
        nodes = groups.view(residual) - explained
        border = residual.new_zeros(*residual.shape[:2], 0)
        if system.effects:
            pulls = system.field_transpose(alone)
            nodes, border = torch.cat([nodes, -pulls.groups]), -pulls.coefficients
        nodes, border = self._solve_groups(nodes.transpose(0, -1), border)
        nodes = nodes.transpose(0, -1)

        from_groups = nesting.spread(small.mix(groups.averages.T, nodes[:periods]))
        shift = small.matvec(self.covariance, from_groups)
        values = EffectValues(border, nodes[periods:]) if system.effects else None
        if values:
            shift += system.field(values)
        own, from_own = self._solve_own(residual, shift)
        return Solution(join([*own, nodes[:periods]]), from_own + from_groups, values)

    def _solve_own(self, residual: Tensor, shift: Tensor | None) -> tuple[list[Tensor], Tensor]:
        rows, areas = [], []
        for panel, factor in zip(self.system.nesting.area_panels, self._own, strict=True):
            left = panel.view(residual)
            if shift is not None:
                left = left - panel.average(shift[..., panel.units])
            rows.append(factor.solve(left))
            areas.append(small.mix(panel.averages.T, rows[-1]))
        return rows, torch.cat(areas, dim=-1)

    def _solve_groups(self, nodes: Tensor, border: Tensor) -> tuple[Tensor, Tensor]:
        """Right-hand sides are (node, chain, series, size) and (chain, series, coefficient)."""
        if self.covariance.shape[2] == len(border):
            nodes, border = self._groups.solve(nodes.unsqueeze(-1), border.unsqueeze(-1))
            return nodes.squeeze(-1), border.squeeze(-1)
        nodes, border = self._groups.solve(
            nodes.movedim(1, -1)[:, None], border.movedim(0, -1)[None]
        )
        return nodes[:, 0].movedim(-1, 1), border[0].movedim(-1, 0)


def _by_atom(incidence: Tensor, sums: Tensor) -> Tensor:
    return (incidence @ sums.flatten(1).contiguous()).view(incidence.shape[0], *sums.shape[1:])
