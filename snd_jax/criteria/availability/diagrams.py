"""Binary decision diagrams of whether each variable is lost, given the places with a sensor up. Host code."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from snd_jax.arrays import Ints
from snd_jax.estimation.dense.estimability import Estimability
from snd_jax.execution.lanes import map_rows
from snd_jax.plants.graph import StreamGraph

# On a flowsheet, the diagram is given up past this many streams × variables, or nodes.
MOST_STEPS, MOST_NODES = 40_000, 1_000_000

# The states that need no partition: the stream is determined; it is lost; it is lost unless it is metered.
_KNOWN, _LOST, _ON_A_CYCLE = range(3)


class Diagram(NamedTuple):
    """The fields of `ByDiagram`. Levels run upwards from the two leaves: 0 is determined, and 1 is lost."""

    members: Ints
    children: Ints
    roots: Ints


def _merged(without: Ints, with_one: Ints) -> tuple[Ints, Ints]:
    """The distinct pairs of children in one level, as (2, nodes), and the number of each given pair."""
    width = int(max(without.max(), with_one.max())) + 1
    pairs, numbers = np.unique(without * width + with_one, return_inverse=True)
    return np.array(np.divmod(pairs, width)), numbers


def _padded(places: Sequence[Sequence[int]], size: int, levels: Sequence[Ints], roots: Ints) -> Diagram:
    most, width = max(1, *map(len, places)), max(2, *(level.shape[1] for level in levels))
    members = np.array([[*group, *[size] * (most - len(group))] for group in places])
    children = np.array([np.pad(level, ((0, 0), (0, width - level.shape[1]))) for level in levels])
    return Diagram(members, children, roots)


def _estimable(structure: Estimability, masks: Any) -> Any:
    return structure.estimable(masks)


def from_every_subset(structure: Estimability, places: Sequence[Sequence[int]], size: int) -> Diagram:
    """The diagram of any plant, from the table of all subsets of `places`, each a list of candidates."""
    masks = np.zeros((2 ** len(places), size), bool)
    masks[:, [group[0] for group in places]] = np.arange(len(masks))[:, None] >> np.arange(len(places)) & 1
    with jax.ensure_compile_time_eval():
        table = map_rows(_estimable, structure, masks, min(structure.chunk(), len(masks)))
    nodes, levels = (~np.asarray(table, bool)).T.ravel().astype(np.int64), []
    for _ in places:
        level, nodes = _merged(nodes[::2], nodes[1::2])
        levels.append(level)
    return _padded(places, size, levels, nodes)


def from_flowsheet(graph: StreamGraph, at: Ints, of: Sequence[int]) -> Diagram | None:
    """The diagram of a flowsheet by frontier-based search, or None if it would be too large.

    `at` has the stream of each candidate. A flow is lost when its stream lies on a cycle of streams with no
    meter up, which makes this the two-terminal reliability of a network.
    """
    if len(graph.source) * len(of) > MOST_STEPS:
        return None
    order, room, searched = _sweep_order(graph), MOST_NODES, []
    for stream in of:
        if (found := _search(graph, order, stream, room)) is None:
            return None
        searched.append(found)
        room -= sum(level.shape[1] for level in found[1])
    # Merge equal nodes from the bottom up, across the variables too.
    below = [np.array([0, 1, 0])] * len(of)
    levels = []
    for step in reversed(range(len(order))):
        children = [nodes[steps[step]] for nodes, (_, steps) in zip(below, searched, strict=True)]
        level, numbers = _merged(*np.hstack(children))
        below = np.split(numbers, np.cumsum([part.shape[1] for part in children])[:-1])
        levels.append(level)
    if len(levels) * max(level.shape[1] for level in levels) > MOST_NODES:
        return None
    roots = np.array([nodes[root] for nodes, (root, _) in zip(below, searched, strict=True)])
    return _padded([np.flatnonzero(at == stream).tolist() for stream in order[::-1]], len(at), levels, roots)


def _sweep_order(graph: StreamGraph) -> list[int]:
    """The streams in an order that keeps the frontier small: the units with streams both done and to do."""
    adjacent = np.zeros((graph.nodes, graph.nodes), bool)
    adjacent[graph.source, graph.target] = adjacent[graph.target, graph.source] = True
    adjacent[0] = adjacent[:, 0] = False  # the surroundings are in the frontier throughout
    rank, done, ahead = np.zeros(graph.nodes, int), np.arange(graph.nodes) == 0, adjacent.sum(axis=1)
    for number in range(1, graph.nodes):
        frontier = done & (ahead > 0)
        closed = adjacent[frontier & (ahead == 1)].sum(axis=0)
        joined = adjacent[frontier].sum(axis=0)
        unit = np.lexsort((ahead, -joined, (ahead > 0) - closed, joined == 0, done))[0]
        rank[unit], done[unit], ahead = number, True, ahead - adjacent[unit]
    ends = np.sort([rank[graph.source], rank[graph.target]], axis=0)
    return np.lexsort(ends).tolist()


def _search(graph: StreamGraph, order: list[int], stream: int, room: int) -> tuple[int, list[Ints]] | None:
    """One stream's root, and each step's (2, states) successors: with no meter up there, and with one.

    A state is the partition of the frontier by the unmetered streams so far. It is a row that gives, for
    each unit in `tracked`, the first column of its part. Columns 0 and 1 are the stream's own ends.
    """
    ends = [(int(graph.source[edge]), int(graph.target[edge])) for edge in order]
    last = {unit: step for step, pair in enumerate(ends) for unit in pair}
    own_step = order.index(stream)
    tracked = list(ends[own_step])
    states = np.array([[0, 1]], np.int16)[: tracked[0] != tracked[1]]
    root, steps = 3 if len(states) else _ON_A_CYCLE, []
    for step, pair in enumerate(ends):
        settled = np.array([[_KNOWN, _LOST, _ON_A_CYCLE]] * 2)
        if step == own_step:
            settled[:, _ON_A_CYCLE] = _LOST, _KNOWN
        if not len(states):
            steps.append(settled)
            continue
        if (room := room - len(states)) < 0:
            return None
        for unit in dict.fromkeys(unit for unit in pair if unit not in tracked):
            states = np.pad(states, ((0, 0), (0, 1)), constant_values=len(tracked))
            tracked.append(unit)
        first, second = (states[:, [tracked.index(unit)]] for unit in pair)
        joined = states if step == own_step else np.where(states == second, first, states)
        following, is_open = np.vstack([joined, states]), np.array([last[unit] > step for unit in tracked])

        outcome = np.full(len(following), -1)
        for end in (0, 1):  # a part that has left the frontier can reach nothing more
            outcome[~(following[:, is_open] == following[:, [end]]).any(axis=1)] = _KNOWN
        outcome[following[:, 0] == following[:, 1]] = _LOST if step > own_step else _ON_A_CYCLE
        if step == own_step:
            outcome[len(states) :] = _KNOWN

        is_open[:2] = True
        tracked = [unit for unit, kept in zip(tracked, is_open, strict=True) if kept]
        live = following[outcome < 0][:, is_open]
        live = np.ascontiguousarray((live[:, :, None] == live[:, None, :]).argmax(axis=2), np.int16)
        as_bytes = live.view(np.dtype((np.void, 2 * len(tracked)))).ravel()
        _, distinct, numbers = np.unique(as_bytes, return_index=True, return_inverse=True)
        outcome[outcome < 0], states = 3 + numbers, live[distinct]
        steps.append(np.hstack([settled, outcome.reshape(2, -1)]))
    return root, steps
