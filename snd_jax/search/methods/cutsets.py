"""`cutsets`: a tree search over unions of the flowsheet's cutsets. It proves nothing.

A cutset is a minimal set of streams whose removal splits the flowsheet, so their flows balance. Each cutset
through a key variable gives a piece, without the keys, and each key is a piece of its own. A node is a union
of pieces, and its children add one more, the cheapest first. Source: Nguyen and Bagajewicz (docs/papers.md).
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import values_of
from snd_jax.plants.candidates import Network
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.problem import Problem
from snd_jax.search.task import Steps, Task, single_objective

MOST_CUTSETS = 2000  # through one key
MOST_NODES = 4_000_000
BATCH = 4096


def why_not_applicable(problem: Problem) -> str | None:
    if not (isinstance(problem.model, Network) and isinstance(problem.model.plant, Flowsheet)):
        return "it needs a config with a plant of kind `flowsheet`. Use `exact` or `genetic`."
    return single_objective(problem)


def cutsets_through(plant: Flowsheet, stream: int) -> Iterator[frozenset[int]]:
    """Every cutset that holds `stream`. The surroundings are one more unit."""
    graph, streams = plant.graph, len(plant.streams)
    pairs = (np.column_stack([graph.source, graph.target])[:streams] - 1) % graph.nodes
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
    problem, network = task.problem, task.problem.model
    plant, nothing = network.plant, np.zeros(problem.size, bool)
    named = {name for criterion in problem.criteria for name in criterion.explain(nothing).get("of", ())}
    keys = {index for index, place in enumerate(plant.places) if place in named or not named}
    pieces = {frozenset({key}) for key in keys}
    for key in sorted(keys):
        found = list(itertools.islice(cutsets_through(plant, key), MOST_CUTSETS + 1))
        if len(found) > MOST_CUTSETS:
            task.notes.append(f"Only {MOST_CUTSETS} of the cutsets through {plant.places[key]} were used.")
        pieces |= {cutset - keys for cutset in found[:MOST_CUTSETS]}

    space = task.space
    cheapest = space.masks((space.valid[1:2] & (space.counts[:1] == 0)).astype(int))[0]
    if len(space.valid) > 2:
        task.notes.append("Only the cheapest sensor at each place was tried.")
    equipped, held = set(network.at[cheapest].tolist()), network.at[_fewest(task)]
    new = cheapest & ~np.isin(network.at, held)
    masks = [new & np.isin(network.at, list(piece)) for piece in pieces if piece <= equipped]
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
