"""The order in which a graph's nodes are eliminated, and the neighbours that each then has. Host code."""

import itertools
from dataclasses import dataclass

import numpy as np

from snd_jax.arrays import Ints
from snd_jax.kernels.graph.recorder import TooDenseError


@dataclass(frozen=True, eq=False)
class Ordering:
    """A graph with its nodes renumbered in the order of their elimination. Node 0 comes last."""

    rank: Ints  # each node's new number
    edges: list[tuple[int, int]]  # the ends of each edge, the earlier one first
    fronts: list[list[int]]  # each node's neighbours when its turn comes, in order


def ordering(source: Ints, target: Ints, nodes: int, most: float) -> Ordering:
    """A fill-reducing order. Raises `TooDenseError` if the elimination takes more than `most` updates."""
    neighbours: dict[int, set[int]] = {node: set() for node in range(1, nodes)}
    for one, other in zip(source.tolist(), target.tolist(), strict=True):
        if one and other and one != other:
            neighbours[one].add(other)
            neighbours[other].add(one)
    order = _remove_leaves_and_chains(neighbours)
    rank = np.argsort([*order, *_minimum_degree(neighbours), 0])
    ends = np.sort([rank[source], rank[target]], axis=0)
    edges = list(zip(ends[0].tolist(), ends[1].tolist(), strict=True))

    later: list[set[int]] = [set() for _ in range(nodes)]
    for first, second in edges:
        later[first].add(second)
    fronts = []
    for node, found in enumerate(later):
        front = sorted(found - {node})
        fronts.append(front)
        if front:
            later[front[0]].update(front)
        if (most := most - len(front) * (len(front) - 1) / 2) < 0:
            raise TooDenseError
    return Ordering(rank, edges, fronts)


def _remove_leaves_and_chains(neighbours: dict[int, set[int]]) -> list[int]:
    """Eliminate the nodes with at most two neighbours, in rounds of nodes that do not touch each other.

    That halves a long pipeline in each round. Minimum degree would take it from its ends, a node a step.
    """
    order, waiting = [], set(neighbours)
    while waiting:
        turn, waiting = sorted(waiting), set()
        for node in turn:
            if node not in waiting and len(neighbours[node]) <= 2:
                order.append(node)
                around = neighbours.pop(node)
                for other in around:
                    neighbours[other].update(around)
                    neighbours[other] -= {node, other}
                waiting |= around
    return order


def _minimum_degree(neighbours: dict[int, set[int]]) -> list[int]:
    """SuperLU's multiple minimum degree order. SciPy gives it only with a factor, here an empty one."""
    if len(neighbours) <= 4:
        return list(neighbours)
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    nodes = np.array(list(neighbours))
    starts = np.cumsum([0, *map(len, neighbours.values())])
    others = np.searchsorted(nodes, list(itertools.chain.from_iterable(map(sorted, neighbours.values()))))
    pattern = sparse.csc_array((np.full(len(others), 1e-9), others.astype(np.int32), starts.astype(np.int32)))
    factor = spilu(
        pattern + sparse.eye_array(len(nodes), format="csc"),
        drop_tol=0.5,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return list(nodes[np.argsort(factor.perm_c)].tolist())
