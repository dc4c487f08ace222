"""Solves with the covariance of all rows, in time linear in the number of areas.

The rows are A x + noise, where A is a ``Nesting`` and, for area l at every time,

    x[l] = local[l] + scale[l] * (loading[l] * (its groups' effects + basis @ a) + design[l] @ b),

and the coefficients are a and b together.

Each area's own rows are absorbed by one batched factorisation. What is left are the mixed
model equations of the group rows, the group effects and the coefficients, a sparse system with
a node per group.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import block_diag
from torch import Tensor

from torchsae.linalg import own_rows, small
from torchsae.linalg.block_sparse import BlockFactor, BlockSystem, OwnParts
from torchsae.linalg.elimination import EliminationPlan
from torchsae.linalg.nesting import Nesting, Panel, join, sparse_tensor
from torchsae.native.fused import Adjacent, Bins, Total, fused
from torchsae.native.products import by_series, sparse_product


@dataclass(frozen=True)
class Effects:
    """How shared effects enter the areas.

    Attributes:
        basis: (time, coefficient).
        design: (time, coefficient, 1, series, area).
        loading: (1, series, area).
        active: (group,), one for groups that have effects.
        embedding: (time, entry), from a group's effects to the times. None is the identity.
        scale: (chain, series, area). None is 1.
    """

    basis: Tensor
    design: Tensor
    loading: Tensor
    active: Tensor
    embedding: Tensor | None = None
    scale: Tensor | None = None

    def embedded(self, embedding: Tensor) -> "Effects":
        """The same effects, mapped from their own times to others."""
        basis, design = embedding @ self.basis, small.mix(embedding, self.design)
        return replace(self, basis=basis, design=design, embedding=embedding)

    def group_field(self, nesting: Nesting, groups: Tensor) -> Tensor:
        """(entry, chain, series, group) -> (time, chain, series, area), before any loading."""
        groups = groups * self.active
        return nesting.spread(
            groups if self.embedding is None else small.mix(self.embedding, groups)
        )

    def scaled(self, values: Tensor) -> Tensor:
        return values if self.scale is None else values * self.scale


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


@fused
def _field(
    groups: Tensor, yearly: Tensor, designed: Tensor, loading: Tensor, scale: Tensor | None
) -> Tensor:
    field = torch.addcmul(designed, groups + yearly, loading)
    return field if scale is None else field * scale


class NestedSystem:
    """The structure of the rows' covariance, worked out once.

    A node's entries are its group's rows, then its effects; its inner entries are the times, then
    its effects. An atom is the set of areas that belong to exactly the same groups. All that the
    nodes need from the areas are sums by atom.
    """

    def __init__(self, nesting: Nesting, effects: Effects | None = None) -> None:
        self.nesting, self.effects = nesting, effects
        times, groups = nesting.times, nesting.group_panel
        self.periods = len(groups.averages)
        entries = times if effects and effects.embedding is None else 0
        if effects and effects.embedding is not None:
            entries = effects.embedding.shape[1]

        by_area = nesting.membership.T.tocsr().sorted_indices()
        atoms: dict[tuple[int, ...], int] = {}
        members = np.split(by_area.indices, by_area.indptr[1:-1])
        atom_of_area = [atoms.setdefault(tuple(own.tolist()), len(atoms)) for own in members]
        # Short periods come first, and small groups have none. One entry is always kept.
        skipped = (groups.present[:-1, 0].cumsum(0) == 0).sum(0).cpu().numpy()
        plan = EliminationPlan(list(atoms), self.periods + entries, skipped, nesting.device)
        self.atoms, self.atom_of_area = len(atoms), plan.index(atom_of_area)
        pairs = [
            (plan.block(*pair), atom)
            for nodes, atom in atoms.items()
            for pair in combinations_with_replacement(nodes, 2)
        ]
        links = [(node, atom) for nodes, atom in atoms.items() for node in nodes]
        self.blocks_of_atoms = self._incidence(pairs, plan.blocks)
        self.nodes_of_atoms = self._incidence(links, nesting.groups)

        self.to_inner, self.to_coefficients = map(nesting.tensor, self._columns())
        self.all_atoms = Bins(plan.index([0])[None, None], 1)
        live = groups.present
        if effects:
            live = torch.cat([live, effects.active.expand(entries, *live.shape[1:])])
            self._design = effects.design[:, :, 0].permute(2, 1, 0, 3).flatten(2).contiguous()
        outer = block_diag(groups.averages.cpu().numpy(), np.eye(entries))
        self.groups = BlockSystem(plan, nesting.tensor(outer), live, self.periods)

    def with_scale(self, scale: Tensor) -> "NestedSystem":
        """The same structure, for another ``Effects.scale``."""
        assert self.effects is not None
        system = copy(self)
        system.effects = replace(self.effects, scale=scale)
        return system

    def _incidence(self, entries: list[tuple[int, int]], rows: int) -> Tensor:
        where = np.array(entries, dtype=int).reshape(-1, 2).T
        matrix = sparse.csr_array((np.ones(len(entries)), tuple(where)), shape=(rows, self.atoms))
        return sparse_tensor(matrix, self.nesting.device)

    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        """A node's inner entries, from the first columns of ``own_rows.absorb``, and the
        coefficients, from all of them."""
        times, effects = np.eye(self.nesting.times), self.effects
        if effects is None:
            return times, times[:0]
        embedding = times if effects.embedding is None else effects.embedding.cpu().numpy()
        basis, predictors = effects.basis.cpu().numpy(), np.eye(effects.design.shape[1])
        return block_diag(times, embedding.T), block_diag(times[:0], basis.T, predictors)

    def absorb(
        self, panel: Panel, covariance: Tensor, noise: Tensor
    ) -> tuple[small.Factor, Tensor, Tensor]:
        """``own_rows.absorb`` for a panel's areas, with its totals taken by atom."""
        units, effects = panel.units, self.effects
        upper, pivots, log_det, sums = own_rows.absorb(
            panel.averages,
            panel.present,
            covariance[..., units],
            panel.view(noise),
            effects and (effects.loading[..., units], effects.design[..., units]),
            None if effects is None or effects.scale is None else effects.scale[..., units],
            by=Bins(self.atom_of_area[None, None, units], self.atoms),
        )
        return small.Factor(upper, pivots), log_det, sums

    def field(self, values: EffectValues) -> Tensor:
        """What shared effects add to the areas: (time, chain, series, area)."""
        assert self.effects is not None
        basis, nesting = self.effects.basis, self.nesting
        by_time, by_area = values.coefficients.tensor_split([basis.shape[1]], dim=-1)
        designed = by_series(by_area, self._design).unflatten(-1, (nesting.times, -1))
        yearly = (by_time @ basis.T).movedim(-1, 0).unsqueeze(-1)
        groups, effects = self.effects.group_field(nesting, values.groups), self.effects
        return _field(groups, yearly, designed.movedim(2, 0), effects.loading, effects.scale)

    def field_transpose(self, pulls: Tensor) -> EffectValues:
        """The transpose of ``field``."""
        assert self.effects is not None
        pulls = self.effects.scaled(pulls)
        loaded = pulls * self.effects.loading
        by_time = loaded.sum(-1).movedim(0, -1) @ self.effects.basis
        by_area = by_series(pulls.movedim(0, 2).flatten(2), self._design.mT)
        groups = self.nesting.sum_members(loaded) * self.effects.active
        if self.effects.embedding is not None:
            groups = small.mix(self.effects.embedding.T, groups)
        return EffectValues(torch.cat([by_time, by_area], dim=-1), groups)


@dataclass(frozen=True)
class Solution:
    """The inverse covariance of the rows times a residual, and what follows from it.

    Attributes:
        rows: (chain, series, slot).
        areas: (time, chain, series, area), A' times ``rows``. The posterior mean of any local
            term is its prior covariance times this.
        effects: The posterior means of the shared effects.
        field: What they add to the areas.
    """

    rows: Tensor
    areas: Tensor
    effects: EffectValues | None
    field: Tensor | None


class NestedFactor:
    """The factored covariance of the rows. A factor of one chain serves any number of chains.

    Args:
        covariance: (time, time, chain, series, area), of the local terms.
        noise: (1, series, slot), the rows' positive variances; one for empty slots.
        group_covariance: (group, 1, series, period, period), of further errors of groups' rows.

    Attributes:
        log_det: (chain, series), the log determinant of the rows' covariance.
    """

    def __init__(
        self,
        system: NestedSystem,
        covariance: Tensor,
        noise: Tensor,
        precisions: EffectPrecisions | None = None,
        group_covariance: Tensor | None = None,
    ) -> None:
        self.system, self.covariance, self._precisions = system, covariance, precisions
        nesting = system.nesting
        absorbed = [system.absorb(panel, covariance, noise) for panel in nesting.area_panels]
        self._own, self._log_dets, parts = zip(*absorbed, strict=True)
        to_coefficients = system.to_coefficients
        *self._of_atoms, total = _of_atoms(
            list(parts), system.to_inner, to_coefficients, by=system.all_atoms
        )
        self._corner = to_coefficients @ small.unpacked(total[..., 0]) @ to_coefficients.T
        self._group_errors = (
            nesting.group_panel.view(noise),
            None if group_covariance is None else group_covariance.permute(3, 4, 1, 2, 0),
        )

    def with_precisions(self, precisions: EffectPrecisions | None) -> "NestedFactor":
        """For other priors of the effects. The areas' own rows are not absorbed again."""
        other = copy(self)
        other._precisions = precisions
        vars(other).pop("_groups", None)
        return other

    @cached_property
    def _groups(self) -> BlockFactor:
        system, precisions, corner = self.system, self._precisions, self._corner
        own = OwnParts(
            *self._group_errors, small.batch_last(precisions.groups) if precisions else None
        )
        if precisions:
            corner = corner - torch.diag_embed(precisions.coefficients)
        blocks, border = map(
            _summed, (system.blocks_of_atoms, system.nodes_of_atoms), self._of_atoms
        )
        return BlockFactor(system.groups, blocks, own, border, corner)

    @property
    def log_det(self) -> Tensor:
        total = self._groups.log_det + sum(part.sum(-1) for part in self._log_dets)
        if self._precisions:
            total = total - _log_det(small.batch_last(self._precisions.groups)).sum(-1)
            total = total - self._precisions.coefficients.log().sum(-1)
        return total

    def _panels(self, residual: Tensor) -> list[tuple[Panel, small.Factor, Tensor, Tensor]]:
        return [
            (panel, factor, self.covariance[..., panel.units], panel.view(residual))
            for panel, factor in zip(self.system.nesting.area_panels, self._own, strict=True)
        ]

    def reduced(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """What is left of a residual, 0 in empty slots, once the areas' own rows are absorbed:
        (node, chain, series, size) and (chain, series, coefficient)."""
        system, nesting = self.system, self.system.nesting
        panels, groups = self._panels(residual), nesting.group_panel
        found = [own_rows.solve_alone(panel.averages, *rest) for panel, *rest in panels]
        alone, means = (torch.cat(parts, dim=-1) for parts in zip(*found, strict=True))
        nodes = groups.view(residual) - groups.average(nesting.sum_members(means))
        border = residual.new_zeros(*residual.shape[:2], 0)
        if system.effects:
            pulls = system.field_transpose(alone)
            nodes, border = torch.cat([nodes, -pulls.groups]), -pulls.coefficients
        return nodes.transpose(0, -1), border

    def group_posterior(
        self, reduced: tuple[Tensor, Tensor], pulls: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What the precisions of the effects bear on.

        Args:
            reduced: Of a residual.
            pulls: (entry, side, chain, series, group), 0 for groups without effects.

        Returns:
            The residual's (chain, series) log density, less a part that is the same for all
            precisions. And (entry, 1 + side, chain, series, group): the posterior mean of the
            groups' effects, and then their posterior covariance times the pulls.
        """
        (nodes, border), periods, sides = reduced, self.system.periods, 1 + pulls.shape[1]
        wide = nodes.new_zeros(*border.shape[:2], len(nodes), nodes.shape[-1], sides).movedim(2, 0)
        wide[..., 0], wide[..., periods:, 1:] = nodes, -pulls.permute(4, 2, 3, 0, 1)
        rim = border.new_zeros(*border.shape, sides)
        rim[..., 0] = border
        wide, rim = self._groups.solve(wide, rim)
        form = (nodes * wide[..., 0]).sum((0, -1)) + (border * rim[..., 0]).sum(-1)
        return -(self.log_det + form) / 2, wide[..., periods:, :].permute(3, 4, 1, 2, 0)

    def solve(self, residual: Tensor) -> Solution:
        """Solve for a (chain, series, slot) residual."""
        system, nesting = self.system, self.system.nesting
        groups, periods = nesting.group_panel, system.periods
        residual = residual * nesting.present
        nodes, border = self._solve_groups(*self.reduced(residual))
        nodes = nodes.transpose(0, -1)

        from_groups = nesting.spread(small.mix(groups.averages.T, nodes[:periods]))
        values = EffectValues(border, nodes[periods:]) if system.effects else None
        field = system.field(values) if values else None
        found = [
            own_rows.solve_given_groups(
                panel.averages,
                panel.present,
                *rest,
                from_groups[..., panel.units],
                None if field is None else field[..., panel.units],
            )
            for panel, *rest in self._panels(residual)
        ]
        rows, areas = zip(*found, strict=True)
        return Solution(join([*rows, nodes[:periods]]), torch.cat(areas, dim=-1), values, field)

    def _solve_groups(self, nodes: Tensor, border: Tensor) -> tuple[Tensor, Tensor]:
        """Right-hand sides are (node, chain, series, size) and (chain, series, coefficient)."""
        if self.covariance.shape[2] == len(border):
            nodes, border = self._groups.solve(nodes.unsqueeze(-1), border.unsqueeze(-1))
            return nodes.squeeze(-1), border.squeeze(-1)
        nodes, border = self._groups.solve(
            nodes.movedim(1, -1)[:, None], border.movedim(0, -1)[None]
        )
        return nodes[:, 0].movedim(-1, 1), border[0].movedim(-1, 0)


@fused
def _log_det(matrix: Tensor) -> Tensor:
    return small.Factor.of(matrix).pivots.log().sum(0)


@fused
def _of_atoms(
    parts: list[Tensor], to_inner: Tensor, to_coefficients: Tensor
) -> tuple[Adjacent, Adjacent, Total]:
    """From the panels' packed sums: what an atom adds to the blocks of its groups, to their
    borders and to the sum over all."""
    total = sum(parts[1:], parts[0])
    top = small.batch_last(small.unpacked(total))[: to_inner.shape[1]]
    blocks = small.congruent(to_inner, top[:, : len(top)])
    return Adjacent(blocks), Adjacent(small.congruent(to_inner, top, to_coefficients)), Total(total)


def _summed(incidence: Tensor, matrices: Tensor) -> Tensor:
    """(row, column, chain, series, atom) -> (block, chain, series, row, column)."""
    return sparse_product(incidence, small.batch_first(matrices), axis=2).movedim(2, 0)
