"""The order in which the nodes of a sparse block system are eliminated.

Nodes that do not touch are eliminated together, in rounds, lowest degree first. Metros go
before states, so a few metros that cross state lines never make the nation one dense system.
What remains is the root, which is solved densely.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

_DENSE_ENTRIES = 40
_LEAST_TO_SPLIT = 100
"""The nodes, over all series, from which it pays to take a round in several parts."""


@dataclass(frozen=True)
class _Round:
    """Nodes eliminated together. An edge joins one of them, its pivot, to a later node.

    Attributes:
        skipped: How many of their first entries they all lack.
    """

    skipped: int
    nodes: Tensor
    zeros: Tensor
    fill_pivots: Tensor
    edge_blocks: Tensor
    edge_pivots: Tensor
    edge_nodes: Tensor
    fill_left: Tensor
    fill_right: Tensor
    fill_blocks: Tensor


class EliminationPlan:
    """The order of elimination, and where each block is stored.

    Block ``n`` is the diagonal block of node ``n``. Off the diagonal, a block's rows belong to
    whichever of its two nodes is eliminated first.

    Args:
        cliques: Sets of nodes that all touch each other.
        size: The entries of a node.
        skipped: (series, node), how many of its first entries a node lacks.

    Attributes:
        root_blocks: The root's upper triangle, by rows.
    """

    def __init__(
        self, cliques: list[tuple[int, ...]], size: int, skipped: np.ndarray, device: torch.device
    ) -> None:
        (series, nodes), least = skipped.shape, skipped.min(axis=0).tolist()
        whole, root = _order(nodes, cliques, size)
        rounds: list[dict[int, set[int]]] = []
        for chosen in whole:
            parts: dict[int, dict[int, set[int]]] = defaultdict(dict)
            for node, others in chosen.items():
                parts[least[node] * (len(chosen) * series >= _LEAST_TO_SPLIT)][node] = others
            rounds += parts.values()
        order = [node for chosen in rounds for node in chosen] + root
        self._rank = {node: rank for rank, node in enumerate(order)}
        self._blocks = {(node, node): node for node in range(nodes)}
        self._device = device
        self.rounds = [
            self._round(chosen, min(least[node] for node in chosen)) for chosen in rounds
        ]
        self.root = self.index(root)
        pairs = list(combinations_with_replacement(root, 2))
        self.root_blocks = self.index([self.block(*pair) for pair in pairs])
        self.blocks = len(self._blocks)

    def index(self, values: list) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=self._device)

    def block(self, first: int, second: int) -> int:
        """Where the block between two nodes is stored."""
        key = (first, second) if self._rank[first] < self._rank[second] else (second, first)
        return self._blocks.setdefault(key, len(self._blocks))

    def _round(self, chosen: dict[int, set[int]], skipped: int) -> _Round:
        edges: list[tuple[int, int, int]] = []
        fills: list[tuple[int, int, int]] = []
        for pivot, (node, others) in enumerate(chosen.items()):
            later = list(enumerate(sorted(others, key=self._rank.__getitem__), len(edges)))
            edges += [(self.block(node, other), pivot, other) for _, other in later]
            pairs = combinations_with_replacement(later, 2)
            fills += [(left, right, self.block(a, b)) for (left, a), (right, b) in pairs]
        columns = [self.index(table).view(-1, 3).T.contiguous() for table in (edges, fills)]
        pivots = self.index([edges[left][1] for left, _, _ in fills])
        nodes, zeros = self.index(list(chosen)), self.index([0] * len(chosen))
        return _Round(skipped, nodes, zeros, pivots, *columns[0], *columns[1])


def _order(
    nodes: int, cliques: list[tuple[int, ...]], size: int
) -> tuple[list[dict[int, set[int]]], list[int]]:
    """Each round's nodes with their neighbours at that time, and the nodes left for last."""
    graph: dict[int, set[int]] = {node: set() for node in range(nodes)}
    for clique in cliques:
        for node in clique:
            graph[node].update(set(clique) - {node})
    rounds = []
    while len(graph) * size > _DENSE_ENTRIES:
        least = min(map(len, graph.values()))
        if least > len(graph) / 3:
            break
        chosen: dict[int, set[int]] = {}
        for node in sorted(graph, key=lambda node: len(graph[node])):
            if len(graph[node]) <= 2 * least + 4 and chosen.keys().isdisjoint(graph[node]):
                chosen[node] = graph[node]
        for node, others in chosen.items():
            del graph[node]
            for other in others:
                graph[other] = (graph[other] | others) - {node, other}
        rounds.append(chosen)
    return rounds, list(graph)
