"""Solves with the covariance of all rows, in time linear in the number of areas.

The rows are A x + noise, where A is a ``Nesting`` and, for area l at every time,

    x[l] = local[l] + loading[l] * (sum of its groups' effects) + design[l] @ coefficients.

Each area's own rows are absorbed by one batched factorisation. What is left are the mixed
model equations of the group rows, the group effects and the coefficients, a sparse system with
a node per group.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from torchsae.linalg import small
from torchsae.linalg.block_sparse import BlockFactor, EliminationPlan
from torchsae.linalg.nesting import Nesting, Panel, join
from torchsae.linalg.segments import Segments


@dataclass(frozen=True)
class Effects:
    """How shared effects enter the areas.

    Attributes:
        design: (time, coefficient, 1, series, area).
        loading: (1, series, area).
        active: (group,), one for groups that have effects.
    """

    design: Tensor
    loading: Tensor
    active: Tensor


@dataclass(frozen=True)
class EffectValues:
    """``coefficients`` are (chain, series, coefficient); ``groups`` (time, chain, series, group)."""

    coefficients: Tensor
    groups: Tensor


@dataclass(frozen=True)
class EffectPrecisions:
    """Prior precisions: (chain, series, coefficient) and (chain, series, group, time, time)."""

    coefficients: Tensor
    groups: Tensor


class NestedSystem:
    """The structure of the rows' covariance, worked out once."""

    def __init__(self, nesting: Nesting, effects: Effects | None = None) -> None:
        self.nesting, self.effects = nesting, effects
        times, groups = nesting.times, nesting.group_panel
        self.periods = len(groups.averages)
        self.effect_times = times if effects else 0
        self.size = self.periods + self.effect_times
        self.columns = effects.design.shape[1] if effects else 0

        # An atom is the set of areas that belong to exactly the same groups.
        by_area = nesting.membership.T.tocsr().sorted_indices()
        atoms: dict[tuple[int, ...], int] = {}
        members = np.split(by_area.indices, by_area.indptr[1:-1])
        atom_of_area = [atoms.setdefault(tuple(own.tolist()), len(atoms)) for own in members]
        self.plan = plan = EliminationPlan(nesting.groups, list(atoms), self.size, nesting.device)
        self.atoms, self.atom_of_area = len(atoms), plan.index(atom_of_area)
        pairs = [
            (atom, plan.block(*pair))
            for nodes, atom in atoms.items()
            for pair in combinations_with_replacement(nodes, 2)
        ]
        links = [(atom, node) for nodes, atom in atoms.items() for node in nodes]
        self.pair_atoms, self.pair_blocks = plan.index(pairs).view(-1, 2).T.contiguous()
        self.link_atoms, self.link_nodes = plan.index(links).view(-1, 2).T.contiguous()
        panels = nesting.area_panels
        labels = torch.cat([self.atom_of_area[p.units].repeat(len(p.averages)) for p in panels])
        chunk = int(np.clip(len(labels) // self.atoms, 4, 64))
        self.segments = Segments(labels, self.atoms, chunk, tight=True)

        live = groups.present.movedim(0, -1)
        if effects:
            live = torch.cat([live, effects.active[:, None].expand(*live.shape[:-1], times)], -1)
            loaded = torch.diag_embed(effects.loading.expand(times, -1, -1, -1).movedim(0, -1))
            direct = torch.cat([loaded.movedim((-2, -1), (0, 1)), effects.design], dim=1)
            self.own_design = [panel.average(direct[..., panel.units]) for panel in panels]
            self.atom_design = groups.averages @ self.sum_atoms(direct)
        self.live = live
        rows, columns = (live.index_select(-2, nodes) for nodes in plan.block_nodes.T)
        self.live_blocks = rows.unsqueeze(-1) * columns.unsqueeze(-2)

    def sum_atoms(self, matrices: Tensor) -> Tensor:
        """(n, m, chain, series, area) -> (chain, series, atom, n, m)."""
        totals = matrices.new_zeros(*matrices.shape[:-1], self.atoms)
        totals.scatter_add_(-1, self.atom_of_area.expand_as(matrices), matrices)
        return totals.movedim((0, 1), (-2, -1))

    def field(self, values: EffectValues) -> Tensor:
        """What shared effects add to the areas: (time, chain, series, area)."""
        assert self.effects is not None
        common = torch.einsum("tqsa,csq->tcsa", self.effects.design[:, :, 0], values.coefficients)
        groups = self.nesting.spread(values.groups * self.effects.active)
        return torch.addcmul(common, groups, self.effects.loading)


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
        self.system, self.covariance = system, covariance
        nesting, size, periods = system.nesting, system.size, system.periods
        averages = nesting.group_panel.averages
        absorbed = [self._absorb(i, panel, noise) for i, panel in enumerate(nesting.area_panels)]
        self._own = [factor for factor, _ in absorbed]
        whitened = torch.cat([rows for _, rows in absorbed], dim=-1).movedim(0, -1)

        atoms = -system.segments.gram(whitened, size)
        atoms[..., :periods, :periods] += averages @ system.sum_atoms(covariance) @ averages.T
        if system.effects:
            atoms[..., :periods, periods:] += system.atom_design
            atoms[..., periods:, :periods] += system.atom_design[..., : nesting.times].mT
        batch = atoms.shape[:2]
        blocks = atoms.new_zeros(*batch, len(system.plan.block_nodes), size, size)
        blocks.index_add_(
            2, system.pair_blocks, atoms[..., :size].index_select(2, system.pair_atoms)
        )
        blocks = blocks * system.live_blocks
        border = atoms.new_zeros(*batch, nesting.groups, size, system.columns)
        border.index_add_(
            2, system.link_nodes, atoms[..., size:].index_select(2, system.link_atoms)
        )
        border = border * system.live.unsqueeze(-1)
        corner = -whitened[..., size:].mT @ whitened[..., size:]

        diagonal = blocks[:, :, : nesting.groups]
        group_noise = nesting.group_panel.view(noise).movedim(0, -1)
        diagonal[..., :periods, :periods] += torch.diag_embed(group_noise)
        if precisions:
            diagonal[..., periods:, periods:] -= precisions.groups
            corner = corner - torch.diag_embed(precisions.coefficients)
        self._precisions = precisions
        self._groups = BlockFactor(system.plan, blocks, border, corner, periods)

    def _absorb(self, position: int, panel: Panel, noise: Tensor) -> tuple[small.Factor, Tensor]:
        """Factor a panel's own rows, and whiten their (column, chain, series, row) couplings."""
        system, count = self.system, len(panel.averages)
        cross = panel.average(self.covariance[..., panel.units]).transpose(0, 1).contiguous()
        own = panel.average(cross)
        small.diagonal(own).add_(panel.view(noise))
        parts = [own, small.mix(system.nesting.group_panel.averages, cross).transpose(0, 1)]
        if system.effects:
            parts.append(system.own_design[position].expand(-1, -1, *own.shape[2:]))
        eliminated = small.eliminate(torch.cat(parts, dim=1))
        factor = small.Factor.from_eliminated(eliminated)
        whitened = eliminated[:, count:] * factor.pivots.rsqrt().unsqueeze(1)
        return factor, whitened.movedim(0, -2).flatten(-2)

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
        if effects := system.effects:
            pulls = nesting.sum_members(alone * effects.loading) * effects.active
            nodes = torch.cat([nodes, -pulls])
            border = -torch.einsum("tqsa,tcsa->csq", effects.design[:, :, 0], alone)
        nodes, border = self._solve_groups(nodes.movedim(0, -1), border)
        nodes = nodes.movedim(-1, 0)

        from_groups = nesting.spread(small.mix(groups.averages.T, nodes[:periods]))
        shift = small.matvec(self.covariance, from_groups)
        values = EffectValues(border, nodes[periods:]) if effects else None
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
        if self.covariance.shape[2] == len(nodes):
            nodes, border = self._groups.solve(nodes.unsqueeze(-1), border.unsqueeze(-1))
            return nodes.squeeze(-1), border.squeeze(-1)
        nodes, border = self._groups.solve(nodes.movedim(0, -1)[None], border.movedim(0, -1)[None])
        return nodes[0].movedim(-1, 0), border[0].movedim(-1, 0)
