"""Planes below a stream's variance, from the relaxation in which each gain is at most its meter's weight.

The best estimator of stream j has gains λ = eⱼ + Cᵀπ with |λᵢ| ≤ 1, so |λᵢ| ≤ wᵢ holds beside
var = Σ vᵢ λᵢ² / wᵢ. By duality, any circulation f of the flowsheet gives, for every design z,

    var(j) ≥ 2 fⱼ − Σ zᵢ hᵢ(fᵢ),   where hᵢ(f) is f² / vᵢ up to |f| = vᵢ, and 2 |f| − vᵢ past it.

The best circulation for given weights is found by reweighted least squares on the contracted neighbourhood
of j. Leaving the rest of the plant without flow weakens the plane, but never makes it false.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.graph.forest import Forest, spanning_forest
from snd_jax.estimation.models import GraphModel
from snd_jax.kernels.compiled import compiled, inner
from snd_jax.plants.graph import StreamGraph
from snd_jax.problem.margins import SUM

REWEIGHTINGS = 8
# A weight below this counts as no meter, and no conductance exceeds the key's flow by more than its inverse.
FAINT = 1e-7
# A flow below this share of the key's is left out, and the plane is lowered to make up for it.
NEGLIGIBLE_FLOW = 1e-11


class _Graph(NamedTuple):
    source: Ints
    target: Ints
    first_edge: Ints  # of each tree of the forest, in `edges`
    edges: Ints  # those that join two trees
    first_reading: Ints  # of each edge
    weight: Floats  # of each reading
    variance: Floats


class _Work(NamedTuple):
    local: Ints  # each tree's number in the key's neighbourhood, or −1
    trees: Ints  # those of the neighbourhood
    edges: Ints  # those that carry flow
    listed: Bools  # whether a branch of the forest is among them
    flow: Floats
    conductance: Floats
    surplus: Floats  # of each tree
    mesh: Floats  # the conductances between the trees of the neighbourhood, below the diagonal
    potential: Floats
    constants: Floats  # of each key's plane
    found: Floats  # rows of a key's position, an edge and its flow


@inner
def _conductance(graph: _Graph, edge: int, flow: float, scale: float) -> tuple[float, float]:
    """The c and k for which f² / c + k lies above Σ w h(f), and touches it at `flow`."""
    resistance, constant = 0.0, 0.0
    for reading in range(graph.first_reading[edge], graph.first_reading[edge + 1]):
        resistance += graph.weight[reading] / max(graph.variance[reading], abs(flow), FAINT * scale)
        constant += graph.weight[reading] * max(abs(flow) - graph.variance[reading], 0.0)
    return 1 / max(resistance, FAINT / scale), constant


@inner
def _neighbourhood(
    graph: _Graph, tree: Ints, key: int, local: Ints, trees: Ints, edges: Ints
) -> tuple[int, int]:
    """List the trees nearest to `key`, its own ends first, and the edges among them. Returns both counts."""
    count, found, done = 0, 0, 0
    for node in (tree[graph.source[key]], tree[graph.target[key]], 0):
        if local[node] < 0:
            local[node], trees[count], count = count, node, count + 1
    while done < count and tree[graph.source[key]] != tree[graph.target[key]]:
        here, done = trees[done], done + 1
        for position in range(graph.first_edge[here], graph.first_edge[here + 1] if here else 0):
            edge = graph.edges[position]
            there = tree[graph.source[edge]] + tree[graph.target[edge]] - here
            if local[there] < 0 and count < len(trees):
                local[there], trees[count], count = count, there, count + 1
            if edge != key and (local[there] >= done or there == 0):
                edges[found], found = edge, found + 1
    return count, found


@inner
def potentials(mesh: Floats, count: int, potential: Floats) -> float:
    """By star-mesh elimination, the potentials with node 0 at 0 and node 1 at 1; and their conductance."""
    for node in range(count - 1, 1, -1):
        total = 0.0
        for other in range(node):
            total += mesh[node, other]
        for other in range(node):
            if mesh[node, other] > 0:
                share = mesh[node, other] / total
                for third in range(other):
                    mesh[other, third] += share * mesh[node, third]
    potential[0], potential[1] = 0.0, 1.0
    for node in range(2, count):
        total, level = 0.0, 0.0
        for other in range(node):
            total += mesh[node, other]
            level += mesh[node, other] * potential[other]
        potential[node] = level / total if total > 0 else 0.0
    return mesh[1, 0]


@compiled
def _circulations(
    graph: _Graph, forest: Forest, keys: Ints, limits: Floats, is_limit: bool, work: _Work
) -> int:
    """Fill `work.constants`, and some rows of `work.found`. Returns the number of those rows."""
    local, trees, edges, listed, flow, conductance, surplus, mesh, potential, constants, found = work
    tree, filled = forest.tree, 0
    for position in range(len(keys)):
        key, limit = keys[position], limits[position]
        count, used = _neighbourhood(graph, tree, key, local, trees, edges)
        is_loop, through = (
            tree[graph.source[key]] == tree[graph.target[key]],
            limit if is_limit else 1e-4 * limit,
        )
        for _ in range(REWEIGHTINGS):
            own, constant = _conductance(graph, key, flow[key], through)
            for row in range(count):
                for column in range(row):
                    mesh[row, column] = 0
            for edge in edges[:used]:
                conductance[edge], extra = _conductance(graph, edge, flow[edge], through)
                first, second = local[tree[graph.source[edge]]], local[tree[graph.target[edge]]]
                mesh[max(first, second), min(first, second)] += conductance[edge]
                constant += extra
            rest = np.inf if is_loop else potentials(mesh, count, potential)
            if not rest > 0:
                through, used, flow[key] = 0.0, 0, 0.0
                break
            variance = 1 / (1 / own + 1 / rest)
            # The flow that gives the most violated cut or, for an objective, the highest plane.
            steepest = limit / 2 + np.sqrt(limit * limit / 4 + constant * variance)
            flow[key] = through = min(steepest, 100 * limit) if is_limit else min(variance, limit)
            for edge in edges[:used]:
                drop = potential[local[tree[graph.source[edge]]]] - potential[local[tree[graph.target[edge]]]]
                flow[edge] = conductance[edge] * drop * through / rest
        for node in trees[:count]:
            local[node] = -1

        # Close the circulation along the forest. What round-off leaves at a root lowers the plane.
        edges[used], used = key, used + 1
        metered, leak = used, 0.0
        for index in range(2 * metered):
            edge = edges[index // 2]
            node = graph.target[edge] if index % 2 else graph.source[edge]
            amount = flow[edge] if index % 2 else -flow[edge]
            while forest.parent[node] >= 0:
                branch = forest.edge[node]
                flow[branch] += amount if graph.source[branch] == node else -amount
                if not listed[branch]:
                    listed[branch], edges[used], used = True, branch, used + 1
                node = forest.parent[node]
            surplus[tree[node]] += amount
        for node in trees[:count]:
            leak, surplus[node] = leak + abs(surplus[node]), 0.0
        for edge in edges[:used]:
            if abs(flow[edge]) > NEGLIGIBLE_FLOW * through and filled < len(found):
                found[filled, 0], found[filled, 1], found[filled, 2] = position, edge, abs(flow[edge])
                filled += 1
            else:
                leak += abs(flow[edge])
            flow[edge], listed[edge] = 0.0, False
        constants[position] = 2 * (through * (1 - SUM) - leak)
    return filled


class Circulations:
    """The relaxation at one point. It has a weight for each reading.

    The streams that are neither metered nor among `keys` are contracted, and `rank` picks their forest.
    """

    def __init__(self, flows: GraphModel, weights: Floats, keys: Ints, rank: Ints) -> None:
        graph, size = flows.graph, len(flows.graph.source)
        shorted = np.bincount(flows.stream, weights > FAINT, size) == 0
        shorted[keys] = False
        self._forest = forest = spanning_forest(graph, shorted, rank)
        ends = forest.tree[np.stack([graph.source, graph.target])]
        joining = np.flatnonzero(ends[0] != ends[1])
        at = ends[:, joining].ravel()
        readings = np.argsort(flows.stream, kind="stable")
        readings = readings[weights[readings] > FAINT]
        self._graph = _Graph(
            np.array(graph.source, np.int64),
            np.array(graph.target, np.int64),
            np.append(0, np.bincount(at, minlength=graph.nodes).cumsum()),
            np.tile(joining, 2)[np.argsort(at, kind="stable")],
            np.append(0, np.bincount(flows.stream[readings], minlength=size).cumsum()),
            weights[readings].astype(np.float64),
            flows.variance[readings].astype(np.float64),
        )
        self._variance = flows.variance
        self._meters = sparse.csr_array(
            (np.ones(len(weights)), (flows.stream, np.arange(len(weights)))), shape=(size, len(weights))
        )

    def planes(
        self, keys: Ints, limits: Floats, *, is_limit: bool, most: int
    ) -> tuple[Floats, sparse.csr_array]:
        """Constants b and rows a with var(key) ≥ b − a z. The keys must be among those given before.

        The planes are made to cut off variances over `limits` or, unless `is_limit`, to be as high as
        they can up to them. Each uses at most `most` contracted nodes.
        """
        size, nodes = len(self._graph.source), len(self._forest.tree)
        lists = [np.full(nodes, -1), np.zeros(most, np.int64), np.zeros(size, np.int64), np.zeros(size, bool)]
        shapes: tuple[Any, ...] = (
            size,
            size,
            nodes,
            (most, most),
            most,
            len(keys),
            (min(len(keys) * size, max(2**19, size)), 3),
        )
        work = _Work._make([*lists, *map(np.zeros, shapes)])
        arguments = np.array(keys, np.int64), np.array(limits, np.float64), is_limit
        filled = _circulations(self._graph, self._forest, *arguments, work)
        position, edge, flow = work.found[:filled].T
        rows = sparse.csr_array((flow, (position.astype(int), edge.astype(int))), shape=(len(keys), size))
        rows = rows @ self._meters
        flow, variance = rows.data, self._variance[rows.indices]
        rows.data = np.where(flow < variance, flow**2 / np.maximum(variance, flow), 2 * flow - variance)
        return work.constants, rows


def load() -> None:
    """Compile the loops, or read them from the cache, by finding the plane of a single stream."""
    index, one = np.zeros(1, np.int64), np.ones(1)
    flows = GraphModel(StreamGraph(index, index, 1), index, one, index)
    Circulations(flows, one, index, index).planes(index, one, is_limit=True, most=3)
