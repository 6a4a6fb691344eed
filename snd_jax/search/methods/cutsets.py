"""`cutsets`: a tree search over unions of the flowsheet's cutsets. It proves nothing.

A cutset is a minimal set of streams whose removal splits the flowsheet, so their flows balance. Each cutset
through a key variable gives a piece, without the keys, and each key is a piece of its own. A node is a union
of pieces, and its children add one more, the cheapest first. Source: Nguyen and Bagajewicz (docs/papers.md).
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import values_of
from snd_jax.plants.candidates import Network
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.graph import StreamGraph
from snd_jax.problem import Problem
from snd_jax.search.task import Steps, Task, single_objective

MOST_CUTSETS = 2000  # through one key
MOST_NODES = 4_000_000
BATCH = 4096


class _Flowsheet(NamedTuple):
    graph: StreamGraph
    at: Ints  # the stream of each candidate; that of its first reading for a bundle
    keys: dict[int, str]  # the key streams, with their names


def _flowsheet(problem: Problem) -> _Flowsheet | None:
    """From a config's plant, whatever its noise, or else from the structure of a criterion."""
    if isinstance(problem.model, Network) and isinstance(plant := problem.model.plant, Flowsheet):
        nothing = np.zeros(problem.size, bool)
        named = {name for criterion in problem.criteria for name in criterion.explain(nothing).get("of", ())}
        keys = {index: place for index, place in enumerate(plant.places) if place in named or not named}
        return _Flowsheet(plant.graph, problem.model.at, keys)
    parts = [part for criterion in problem.criteria for part in criterion.structure().parts]
    if not (graphs := [(part.owners, part.graph) for part in parts if part.graph]):
        return None
    (owners, first), at = graphs[0], np.full(problem.size + 1, -1)
    at[owners[::-1]] = first.stream[::-1]
    streams = [
        key for _, model in graphs if model.graph.size == first.graph.size for key in model.keys.tolist()
    ]
    return _Flowsheet(first.graph, at[:-1], {key: f"stream {key + 1}" for key in streams})


def why_not_applicable(problem: Problem) -> str | None:
    is_config = isinstance(problem.model, Network) and isinstance(problem.model.plant, Flowsheet)
    if not is_config and _flowsheet(problem) is None:
        return "it needs a plant of kind `flowsheet`, with flows alone. Use `exact` or `genetic`."
    return single_objective(problem)


def cutsets_through(graph: StreamGraph, stream: int) -> Iterator[frozenset[int]]:
    """Every cutset that holds `stream`. The surroundings are one more unit."""
    pairs = (np.column_stack([graph.source, graph.target]) - 1) % graph.nodes
    ends = {index: set(pair) for index, pair in enumerate(pairs.tolist()) if pair[0] != pair[1]}
    if stream not in ends:
        return
    neighbours = [set[int]() for _ in range(graph.nodes)]
    for pair in ends.values():
        for unit in pair:
            neighbours[unit] |= pair

    def reached(start: int, barred: set[int]) -> set[int]:
        found, fresh = set[int](), {start}
        while fresh:
            found |= fresh
            fresh = set[int]().union(*(neighbours[unit] for unit in fresh)) - found - barred
        return found

    # Both sides of a cutset are connected. Grow the near side, and let it swallow whatever it cuts off.
    source, target = sorted(ends[stream])
    whole, pending = reached(source, set()), [({source}, {target})]
    while pending:
        near, kept_far = pending.pop()
        far = reached(target, near)
        if kept_far <= far:
            near = whole - far
            yield frozenset(index for index, pair in ends.items() if pair & near and pair & far)
            for unit in sorted(unit for unit in far - kept_far if neighbours[unit] & near):
                pending.append((near | {unit}, kept_far))
                kept_far = kept_far | {unit}


def _fewest(task: Task) -> Bools:
    """The installed sensors, and the cheapest at each place where a constraint asks for one."""
    return task.space.masks(np.zeros((1, len(task.space.index)), int))[0]


def _pieces(task: Task) -> Bools:
    """The new sensors of each piece that can be measured in full."""
    flowsheet, nothing = _flowsheet(task.problem), np.zeros(task.problem.size, bool)
    assert flowsheet is not None
    keys = set(flowsheet.keys)
    pieces = {frozenset({key}) for key in keys}
    for key in sorted(keys):
        found = list(itertools.islice(cutsets_through(flowsheet.graph, key), MOST_CUTSETS + 1))
        if len(found) > MOST_CUTSETS:
            task.notes.append(f"Only {MOST_CUTSETS} of the cutsets through {flowsheet.keys[key]} were used.")
        pieces |= {cutset - keys for cutset in found[:MOST_CUTSETS]}

    space = task.space
    cheapest = space.masks((space.valid[1:2] & (space.counts[:1] == 0)).astype(int))[0]
    if len(space.valid) > 2:
        task.notes.append("Only the cheapest sensor at each place was tried.")
    equipped, held = set(flowsheet.at[cheapest].tolist()), flowsheet.at[_fewest(task)]
    new = cheapest & ~np.isin(flowsheet.at, held)
    masks = [new & np.isin(flowsheet.at, list(piece)) for piece in pieces if piece <= equipped]
    return np.unique([nothing, *masks], axis=0)[1:]


def _numbers(masks: Bools) -> list[int]:
    return [int.from_bytes(row.tobytes()) for row in np.packbits(masks, axis=1)]


def _masks(numbers: Sequence[int], size: int) -> Bools:
    packed = np.frombuffer(b"".join(number.to_bytes(-(-size // 8)) for number in numbers), np.uint8)
    return np.unpackbits(packed.reshape(len(numbers), -1), axis=1, count=size).astype(bool)


def _values_below(problem: Problem, masks: Bools, cutoff: float) -> Floats:
    """The objective of the feasible designs that beat `cutoff`; +inf for the others."""
    objective, values = problem.objectives[0], np.full(len(masks), np.inf)
    tests = [(requirement.criterion, requirement.ceiling) for requirement in problem.require]
    if (floor := objective.lower_bound()) is not None:
        tests.insert(0, (floor, cutoff))
    open_ = problem.within_limits(masks)
    for criterion, ceiling in tests:
        open_[open_] = values_of(criterion, masks[open_]) <= ceiling
    if open_.any():
        values[open_] = objective.race(masks[open_], cutoff)[0]
    return np.where(values < cutoff, values, np.inf)


def search(task: Task) -> Steps:
    """With `stopping_rule`, a branch that has beaten the fullest design ends when its objective rises."""
    problem, masks = task.problem, _pieces(task)
    pieces, fewest, fullest = _numbers(masks), _fewest(task), np.inf
    if task.settings.stopping_rule:
        fullest = values_of(problem.objectives[0], (masks.any(axis=0) | fewest)[None])[0]
    seen, stack = {0}, list[tuple[int, float]]()
    nodes = {0: np.inf}  # each with its parent's value
    while nodes:
        numbers, parents = list(nodes), np.array(list(nodes.values()))
        new = _masks(numbers, problem.size)
        masks, costs = new | fewest, problem.costs @ new.T
        task.pool.add(masks)
        goes_on = problem.constraints.can_grow(masks)
        values = parents
        if task.settings.stopping_rule:
            values = _values_below(problem, masks, fullest)
            goes_on &= values <= parents
        stack += [(numbers[row], values[row]) for row in np.argsort(-costs, kind="stable") if goes_on[row]]
        yield None
        if len(seen) > MOST_NODES:
            task.notes.append(f"The search stopped after {MOST_NODES} unions of cutsets.")
            return
        nodes = {}
        while stack and len(nodes) < BATCH:
            number, value = stack.pop()
            children = {number | piece for piece in pieces} - seen
            seen |= children
            nodes |= dict.fromkeys(sorted(children), value)
    task.notes.append(f"Searched {len(seen) - 1} unions of {len(pieces)} pieces of cutsets.")
