"""A spanning forest of the unmeasured streams. Each of its trees is one node of the contracted flowsheet."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from snd_jax.arrays import Bools, Ints
from snd_jax.plants.graph import StreamGraph


class Forest(NamedTuple):
    tree: Ints  # of each node; the surroundings are in tree 0
    order: Ints  # the nodes, each after its parent
    parent: Ints  # of each node; −1 for a root
    edge: Ints  # from each node to its parent; −1 for a root


def adjacency(source: Ints, target: Ints, nodes: int) -> sparse.csr_array:
    """The symmetric matrix with an entry for each pair of nodes that an edge joins."""
    ends = np.concatenate([source, target]), np.concatenate([target, source])
    return sparse.csr_array((np.ones(2 * len(source)), ends), shape=(nodes, nodes))


def components(source: Ints, target: Ints, nodes: int) -> Ints:
    """The connected component of each node, numbered in order of their first nodes."""
    joined = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(nodes, nodes))
    return csgraph.connected_components(joined, directed=False)[1].astype(np.int64)


def spanning_forest(graph: StreamGraph, shorted: Bools, rank: Ints | None = None) -> Forest:
    """The breadth-first forest of the `shorted` edges. Ties and roots go to the lowest `rank`."""
    edges, nodes = np.flatnonzero(shorted), graph.nodes
    rank = np.arange(nodes) if rank is None else rank
    source, target, by_rank = graph.source[edges], graph.target[edges], np.argsort(rank)
    tree = components(source, target, nodes)
    roots = np.unique(tree[by_rank], return_index=True)[1]
    # One search from an extra node that is joined to every root.
    joined = adjacency(np.append(rank[source], roots), np.append(rank[target], 0 * roots + nodes), nodes + 1)
    order, parents = csgraph.breadth_first_order(joined, nodes)
    parent = np.append(by_rank, -1)[parents[rank]]
    edge = np.full(nodes, -1)
    for child, other in ((source, target), (target, source)):
        below = parent[child] == other
        edge[child[below]] = edges[below]
    return Forest(tree, by_rank[order[1:]], parent, edge)
