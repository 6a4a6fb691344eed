"""Programs for the determinant of a resistor network's Laplacian, and for its currents. Host code."""

import itertools
from collections import defaultdict

from snd_jax.kernels.graph.ordering import Ordering
from snd_jax.kernels.graph.program import MINUS_ONE, ONE, ZERO, Program
from snd_jax.kernels.graph.recorder import Recorder, Term

Star = tuple[dict[int, int], int]
"""The slots of a node's conductance to each neighbour when it is eliminated, and of their sum."""


def _eliminate(graph: Ordering, recorder: Recorder) -> list[Star]:
    terms: list[defaultdict[int, list[Term]]] = [defaultdict(list) for _ in graph.fronts]
    for (first, second), slot in zip(graph.edges, recorder.inputs, strict=False):
        terms[first][second].append((slot, ONE, ONE))
    stars = []
    for node, front in enumerate(graph.fronts):
        arms = {other: recorder.total(terms[node].pop(other)) for other in front}
        pivot = recorder.sum(list(arms.values()))
        for first, second in itertools.combinations(front, 2):
            terms[first][second].append((arms[first], arms[second], pivot))
        stars.append((arms, pivot))
    return stars


def pivots(graph: Ordering, width: int, most: float) -> Program:
    """From each edge's conductance to pivots whose product is the determinant of the grounded Laplacian.

    The last node of each connected part is its ground, and has the pivot 1.
    """
    recorder = Recorder(len(graph.edges), width, most)
    return recorder.program([pivot if arms else ONE for arms, pivot in _eliminate(graph, recorder)])


def currents(graph: Ordering, width: int, most: float) -> Program:
    """From each edge's conductance, then the current fed into each node, to each edge's current up to sign.

    The feeds must sum to zero in each connected part. Currents are split among parallel paths and never
    found from a difference of potentials, so their error is round-off in the feed, whatever the conductances.
    """
    recorder = Recorder(len(graph.edges) + len(graph.fronts), width, most)
    stars = _eliminate(graph, recorder)
    fed: list[list[Term]] = [[] for _ in stars]
    for node, slot in zip(graph.rank.tolist(), recorder.inputs[len(graph.edges) :], strict=True):
        fed[node].append((slot, ONE, ONE))
    feeds = []
    for node, (arms, pivot) in enumerate(stars):
        feeds.append(recorder.total(fed[node]))
        for other, arm in arms.items():
            fed[other].append((feeds[node], arm, pivot))

    leaving: dict[tuple[int, int], int] = {}  # from a node to a later one, through all that joins them
    for node in reversed(range(len(stars))):
        arms, pivot = stars[node]
        terms = {other: [(feeds[node], arm, pivot)] for other, arm in arms.items()}
        for first, second in itertools.combinations(arms, 2):
            mesh = recorder.add(ZERO, arms[first], arms[second], pivot)
            through = recorder.add(ZERO, leaving[first, second], mesh, stars[first][0][second])
            terms[first].append((through, MINUS_ONE, ONE))
            terms[second].append((through, ONE, ONE))
        for other in arms:
            leaving[node, other] = recorder.total(terms[other])
    return recorder.program(
        [
            ZERO
            if first == second
            else recorder.add(ZERO, leaving[first, second], slot, stars[first][0][second])
            for (first, second), slot in zip(graph.edges, recorder.inputs, strict=False)
        ]
    )
