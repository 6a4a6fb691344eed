"""A program for the conductance between each edge's ends through the rest of the network. Host code.

Taking the edge's own conductance from the whole would cancel. Instead the edges are the leaves of a binary
tree of parts (a branch decomposition). One pass up reduces each part to a mesh on the nodes that it shares
with the rest, and one pass down does the same for all that lies outside it. Neither subtracts.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from snd_jax.kernels.graph.ordering import Ordering
from snd_jax.kernels.graph.program import ZERO, Program
from snd_jax.kernels.graph.recorder import Recorder

Mesh = dict[tuple[int, int], int]
"""The slot of the conductance between each pair of nodes, the earlier node first."""

# From a front of this size on, a run of nodes with nearly the same front is treated as one.
LARGE_FRONT = 6


@dataclass(eq=False, slots=True)
class _Part:
    boundary: dict[int, int]  # the nodes that also have edges outside, and how many they have inside
    inside: Mesh
    wanted: bool  # whether it holds an edge that was asked for
    halves: tuple["_Part", ...] = ()


def _reduced(recorder: Recorder, one: Mesh, other: Mesh, kept: dict[int, int]) -> Mesh:
    """Two meshes in parallel, with every node but those `kept` removed by the star-mesh transform."""
    if len(kept) < 2:
        return {}
    add, mesh = recorder.add, dict(one)
    for pair, slot in other.items():
        mesh[pair] = add(mesh[pair], slot) if pair in mesh else slot
    for node in sorted({end for pair in mesh for end in pair}.difference(kept)):
        pairs = [pair for pair in mesh if node in pair]
        arms = sorted((pair[0] + pair[1] - node, mesh.pop(pair)) for pair in pairs)
        if len(arms) > 1:
            pivot = recorder.sum([slot for _, slot in arms])
            for (first, a), (second, b) in itertools.combinations(arms, 2):
                mesh[first, second] = add(mesh.get((first, second), ZERO), a, b, pivot)
    return mesh


def parallel_conductances(graph: Ordering, edges: Sequence[int], width: int, most: float) -> Program:
    """From each edge's conductance to that of the rest of the network between the ends of each of `edges`.

    A further, last input is the answer for an edge whose ends are one node.
    """
    recorder, wanted = Recorder(len(graph.edges) + 1, width, most), set(edges)
    degree = Counter(end for ends in graph.edges if ends[0] != ends[1] for end in ends)
    joined: list[_Part] = []

    def join(parts: Sequence[_Part]) -> _Part:
        if len(parts) == 1:
            return parts[0]
        one, other = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
        counts = dict(one.boundary)
        for node, count in other.boundary.items():
            counts[node] = counts.get(node, 0) + count
        boundary = {node: count for node, count in counts.items() if count < degree[node]}
        inside = _reduced(recorder, one.inside, other.inside, boundary)
        joined.append(_Part(boundary, inside, one.wanted or other.wanted, (one, other)))
        return joined[-1]

    leaves: dict[int, _Part] = {}
    waiting: list[list[_Part]] = [[] for _ in graph.fronts]  # the parts, by their earliest boundary node
    for edge, ends in enumerate(graph.edges):
        if ends[0] != ends[1]:
            shared = {end: 1 for end in ends if degree[end] > 1}
            leaves[edge] = _Part(
                shared, {ends: recorder.inputs[edge]} if len(shared) == 2 else {}, edge in wanted
            )
            if shared:
                waiting[min(shared)].append(leaves[edge])
    for front, parts in zip(graph.fronts, waiting, strict=True):
        if len(front) >= LARGE_FRONT and len(graph.fronts[front[0]]) < len(front):
            waiting[front[0]][:0] = parts
        elif parts:
            # Small parts join each other first, since each join to a large one costs the cube of its size.
            largest = max(len(part.boundary) for part in parts)
            small = [part for part in parts if 3 * len(part.boundary) <= 2 * largest]
            large = [part for part in parts if 3 * len(part.boundary) > 2 * largest]
            whole = join([join(group) for group in (small, large) if group])
            if whole.boundary:
                waiting[min(whole.boundary)].append(whole)

    outside: dict[_Part, Mesh] = {}
    for part in reversed(joined):
        around = outside.pop(part, {})
        for half, other in (part.halves, part.halves[::-1]):
            if half.wanted:
                outside[half] = _reduced(recorder, around, other.inside, half.boundary)
    return recorder.program(
        [
            outside.get(leaves[edge], {}).get(graph.edges[edge], ZERO)
            if edge in leaves
            else recorder.inputs[-1]
            for edge in edges
        ]
    )
