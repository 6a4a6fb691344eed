"""A flowsheet's structure as a graph: units are nodes and streams are edges. Host code.

Flows that balance at every node are sums of flows around cycles. So which flows the meters determine is a
question about cycles, and its answer is exact whatever the flows and their noise. The methods take about
linear time.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _Partition:
    """Disjoint sets of nodes, by union-find. SciPy's takes longer to import than a small plant to read."""

    def __init__(self, size: int) -> None:
        self.parent = list(range(size))

    def find(self, node: int) -> int:
        parent = self.parent
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    def join(self, node: int, into: int) -> bool:
        """Merge two sets under the root of `into`; False if they were one already."""
        node, into = self.find(node), self.find(into)
        self.parent[node] = into
        return node != into


@dataclass(frozen=True, eq=False)
class StreamGraph:
    """Node 0 is the surroundings, and every other node has a balance. Streams may run in parallel."""

    source: Ints  # the node that each stream leaves
    target: Ints  # the node that it enters; a stream that is in no balance runs from 0 to 0
    nodes: int

    @property
    def size(self) -> int:
        """The number of streams."""
        return len(self.source)

    def _grow(self, streams: Iterable[int]) -> tuple[Bools, _Partition]:
        source, target, parts = self.source.tolist(), self.target.tolist(), _Partition(self.nodes)
        forest = np.zeros(self.size, bool)
        forest[[stream for stream in streams if parts.join(source[stream], target[stream])]] = True
        return forest, parts

    def spanning_forest(self, order: Ints) -> Bools:
        """The streams of `order` that close no cycle with those before them (Kruskal's algorithm)."""
        return self._grow(order.tolist())[0]

    def components(self, among: Bools) -> Ints:
        """A label for each node, the same for nodes that the streams `among` connect."""
        parts = self._grow(np.flatnonzero(among).tolist())[1]
        return np.array([parts.find(node) for node in range(self.nodes)])

    def freedom(self, among: Bools) -> int:
        """The number of independent cycles of the streams `among`: their flows' degrees of freedom."""
        return int(among.sum() - self.spanning_forest(np.flatnonzero(among)).sum())

    def _rooted(self, forest: Bools) -> tuple[list[int], list[int], list[int]]:
        """Each node's parent in `forest`, the stream to that parent, and the node's depth."""
        source, target = self.source.tolist(), self.target.tolist()
        touching: list[list[int]] = [[] for _ in range(self.nodes)]
        for stream in np.flatnonzero(forest).tolist():
            touching[source[stream]].append(stream)
            touching[target[stream]].append(stream)
        parent, upward, depth = [-1] * self.nodes, [-1] * self.nodes, [0] * self.nodes
        for root in range(self.nodes):
            reached = [root] if parent[root] < 0 else []
            for node in reached:
                for stream in touching[node]:
                    if stream != upward[node]:
                        child = source[stream] + target[stream] - node
                        parent[child], upward[child], depth[child] = node, stream, depth[node] + 1
                        reached.append(child)
        return parent, upward, depth

    def on_cycle(self, among: Bools) -> Bools:
        """Which streams lie on a cycle of the streams `among`.

        If those are the unmeasured streams, these are the unobservable ones.
        """
        forest = self.spanning_forest(np.flatnonzero(among))
        parent, upward, depth = self._rooted(forest)
        found, merged = among & ~forest, _Partition(self.nodes)
        for ends in zip(self.source[found].tolist(), self.target[found].tolist(), strict=True):
            # Each cycle is merged into its highest node, so that no stream is walked twice.
            low, high = map(merged.find, ends)
            while low != high:
                if depth[low] < depth[high]:
                    low, high = high, low
                found[upward[low]] = True
                merged.join(low, parent[low])
                low = merged.find(low)
        return found

    def redundant(self, meters: Ints) -> Bools:
        """Which streams are measured, and stay observable if one of their `meters` (a count each) is lost."""
        label = self.components(meters == 0)
        return (meters > 1) | ((meters == 1) & (label[self.source] != label[self.target]))

    def cheapest_meters(self, prices: Floats) -> Bools:
        """The streams of least total price whose flows determine all the others.

        They are those outside a spanning forest of greatest price. On a tie the earlier stream is metered.
        """
        return ~self.spanning_forest(np.argsort(prices, kind="stable")[::-1])

    def cycle_basis(self, free: Ints) -> "csr_array":
        """Every flow in terms of the flows `free`, whose removal must leave a spanning forest."""
        from scipy.sparse import csr_array

        signs, positions = self.cycle_entries(free)
        return csr_array((signs, positions), shape=(self.size, len(free)))

    def cycle_entries(self, free: Ints) -> tuple[list[float], tuple[list[int], list[int]]]:
        """The non-zero entries of `cycle_basis`, and their rows and columns."""
        parent, upward, depth = self._rooted(~np.isin(np.arange(self.size), free))
        source, target = self.source.tolist(), self.target.tolist()
        rows, columns, signs = free.tolist(), list(range(len(free))), [1.0] * len(free)
        for column, stream in enumerate(free.tolist()):
            # The flow returns from the stream's target to its source, up the forest and down again.
            node, other, sign = target[stream], source[stream], 1.0
            while node != other:
                if depth[node] < depth[other]:
                    node, other, sign = other, node, -sign
                rows.append(upward[node])
                columns.append(column)
                signs.append(sign if source[upward[node]] == node else -sign)
                node = parent[node]
        return signs, (rows, columns)
