"""`exact`: branch and bound, a batch of nodes per compiled step.

`relax` finds the design to beat. Nodes are taken in order of their bounds, so that the bound of the whole
search rises, while a narrow beam dives for better designs. A node is ruled out by the convex bound, by a
monotone criterion on all its candidates together, or by the limits. Small nodes are enumerated.
"""

import time

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import values_of
from snd_jax.execution.chunks import on_cpu
from snd_jax.execution.lanes import map_rows
from snd_jax.problem import Problem
from snd_jax.problem.space import Space
from snd_jax.search.heuristics import swaps
from snd_jax.search.infeasible import cheapest_designs
from snd_jax.search.methods import relax
from snd_jax.search.pool import prices_of
from snd_jax.search.task import State, Steps, Task
from snd_jax.search.tree.bounding import (
    Nodes,
    Visit,
    bounder,
    bounding,
    can_prune,
    guide_for,
    visit,
)
from snd_jax.search.tree.branching import Pseudocosts
from snd_jax.search.tree.epsilon import sweep_front
from snd_jax.search.tree.queue import NodeQueue, join, take

# A node with at most 2 to this power designs is enumerated.
LEAF_BITS = 4
BEAM_SHARE = 1 / 16
# The first nodes go in small steps, so that a better design soon tightens the cutoff.
SMALL_STEP, SMALL_NODES = 256, 4096
# Once the optimum is proved, the search for its ties may take this many nodes, or as many again.
TIE_NODES = 20_000
# How long a cluster's worker keeps its subtrees before they are shared out again.
SLICE_SECONDS = 2.0


def why_not_applicable(problem: Problem) -> str | None:
    if len(problem.objectives) > 2:
        return "it sweeps fronts of two objectives only. Use `enumerate` or `nsga2`."
    if not can_prune(problem):
        return (
            "it needs a criterion that is convex or monotone, or that offers such a lower bound. "
            "Use `enumerate` for a proof, or `genetic`."
        )
    return None


class _Tree:
    def __init__(self, task: Task, nodes: Nodes, visited: int = 0, beam: int = 0) -> None:
        self.task, self.visited = task, visited
        self.beam, self.queue = take(nodes, slice(beam)), NodeQueue(take(nodes, slice(beam, None)))
        problem = task.problem
        self.guide = guide_for(task, proving=True)
        self.objective = bounding(problem.objectives[0], "monotone")
        self.required = [
            (own, each.ceiling) for each in problem.require if (own := bounding(each.criterion, "monotone"))
        ]
        self.priority, self.experience = self._priority(), Pseudocosts(len(task.space.index))
        self.sampled = any(criterion.traits.sampled for criterion in problem.criteria)
        # A step holds as many nodes as some of the criterion's chunks, which reflect what one of them costs.
        chunk = self.guide.chunk()
        self.width = min(chunk * min(16 * chunk, 64), 4096 if on_cpu() else 2**18)

    def __len__(self) -> int:
        return len(self.queue) + len(self.beam.bounds)

    @property
    def bound(self) -> float:
        return min(self.queue.bound, self.beam.bounds.min(initial=np.inf))

    def everything(self) -> Nodes:
        return join([self.beam, self.queue.everything()])

    def _priority(self) -> Floats:
        """Without weights to go by, split first the places whose loss hurts most."""
        space = self.task.space
        if self.guide.criteria:
            return np.ones(len(space.index))
        harm = space.costs.max(axis=0)
        monotone = self.objective or next((own for own, _ in self.required), None)
        if monotone is not None:
            others = space.valid & ~np.eye(len(space.index), dtype=bool)[:, None, :]
            harm = values_of(monotone, space.spread(others) > 0)
        return (1 + np.argsort(np.argsort(harm, kind="stable"))) / len(harm)

    def step(self) -> None:
        pool = self.task.pool
        width = min(self.width, SMALL_STEP) if self.visited < SMALL_NODES else self.width
        diving = len(self.beam.bounds) or max(int(width * BEAM_SHARE), 1)
        taken = self.queue.pop(width - len(self.beam.bounds), pool.cutoff, newest=not len(pool.masks))
        nodes = join([self.beam, taken])
        try:
            children, parents = self._branch(nodes) if len(nodes.bounds) else (nodes, np.zeros(0, int))
        except BaseException:
            self.queue.push(taken)
            raise
        self.visited += len(nodes.bounds)
        from_beam = np.flatnonzero(parents < diving)
        best = from_beam[
            np.argsort(children.bounds[from_beam], kind="stable")[: max(int(width * BEAM_SHARE), 1)]
        ]
        self.beam = take(children, best)
        self.queue.push(take(children, np.delete(np.arange(len(parents)), best)))

    def _branch(self, nodes: Nodes) -> tuple[Nodes, Ints]:
        """The children that stay open, and the row of each one's parent."""
        task, pool, space = self.task, self.task.pool, self.task.space
        own = bounder(task, self.guide, pool.cutoff, self.priority * self.experience.worth())
        seen: Visit = map_rows(visit, own, nodes, own.chunk(len(nodes.bounds)))
        pool.evaluated += len(nodes.bounds)
        if self.guide.criteria:
            with np.errstate(invalid="ignore"):
                rises = np.minimum(seen.children.bounds.min(axis=1), pool.cutoff) - nodes.bounds
            self.experience.learn(nodes.sides, nodes.barred, np.maximum(rises, 0))
        size = seen.children.bounds.size
        children = Nodes(*(array.reshape(size, *array.shape[2:]) for array in seen.children))
        rows = np.flatnonzero((children.bounds <= pool.cutoff) & (children.bounds < np.inf))
        before = pool.best

        is_leaf = seen.sizes.ravel()[rows] <= LEAF_BITS
        pool.add(space.masks(_expand(space, children.codes[rows[is_leaf]] > 0)))
        rows = rows[~is_leaf]
        # Where the convex bound is finite, the monotone one on the objective is the weaker of the two.
        unbounded = rows if not self.guide.criteria else rows[seen.height[rows // 2] == np.inf]
        if self.objective is not None and len(unbounded):
            floors = values_of(self.objective, self._unions(children, unbounded))
            children.bounds[unbounded] = np.maximum(children.bounds[unbounded], floors)
        for criterion, ceiling in self.required:
            rows = rows[values_of(criterion, self._unions(children, rows)) <= ceiling]

        nearly = rows[
            np.argsort(seen.integral[rows // 2], kind="stable")[: 8 if self.sampled else task.handful // 4]
        ]
        pool.add(space.masks(children.codes[nearly].argmax(axis=1)))
        if pool.best < before:
            for _ in swaps.descend(task, pool.masks[:1], np.random.default_rng(task.settings.seed)):
                pass
        rows = rows[(children.bounds[rows] <= pool.cutoff) & (children.bounds[rows] < np.inf)]
        return take(children, rows), rows // 2

    def _unions(self, nodes: Nodes, rows: Ints) -> Bools:
        return self.task.space.spread(nodes.codes[rows] > 0) > 0


def _expand(space: Space, allowed: Bools) -> Ints:
    """The choices of the designs in some small nodes, without most of those outside the limits."""
    widths = allowed.sum(axis=1, dtype=np.int16)
    sizes = widths.prod(axis=1, dtype=np.int64)
    node = np.repeat(np.arange(len(sizes)), sizes)
    rank = np.arange(len(node)) - np.repeat(sizes.cumsum() - sizes, sizes)
    firsts = allowed.argmax(axis=1)
    totals = [space.total(table, firsts)[node] for table in (space.counts, space.costs)]
    moves = []
    for places in np.argsort(-widths, axis=1, kind="stable")[:, :LEAF_BITS].T:
        own = np.arange(len(places))
        options = np.argsort(~allowed[own, :, places], axis=1, kind="stable")
        rank, digit = np.divmod(rank, widths[own, places][node])
        place, option = places[node], options[node, digit]
        for total, table in zip(totals, (space.counts, space.costs), strict=True):
            total += table[option, place] - table[options[node, 0], place]
        moves.append((place, option))
    fits = space.excess(*totals) < 1e-9
    choices = firsts[node[fits]]
    for place, option in moves:
        choices[np.arange(len(choices)), place[fits]] = option[fits]
    return choices


def _explore(task: Task, piece: tuple[Nodes, int]) -> tuple[Nodes, int]:
    """A worker's turn with some subtrees: what is left of them, and how many nodes it visited."""
    tree, began = _Tree(task, *piece), time.perf_counter()
    while len(tree) and time.perf_counter() - began < SLICE_SECONDS and len(tree) < 16 * tree.width:
        tree.step()
    return tree.everything(), tree.visited - piece[1]


def _share_out(tree: _Tree, workers: int) -> None:
    nodes = tree.queue.pop(workers * tree.width, tree.task.pool.cutoff)
    pieces = [(take(nodes, slice(worker, None, workers)), tree.visited) for worker in range(workers)]
    for rest, visited in tree.task.delegate(_explore, pieces):
        tree.queue.push(rest)
        tree.visited += visited


def prove(task: Task, weights: Floats | None = None, *, first_only: bool = False) -> Steps:
    """Branch and bound from the root or from `task.saved`; with `first_only`, until any design is found."""
    pool, space, saved = task.pool, task.space, task.saved
    if saved:
        tree = _Tree(
            task, Nodes(*(saved[key] for key in Nodes._fields)), int(saved["visited"]), int(saved["beam"])
        )
    else:
        start = space.valid / space.valid.sum(axis=0) if weights is None else weights
        tree = _Tree(
            task, bounder(task, guide_for(task, proving=True), np.inf).roots(start[None], pool.bound)
        )

    def snapshot() -> State:
        return tree.everything()._asdict() | {"visited": tree.visited, "beam": len(tree.beam.bounds)}

    task.snapshot = None if first_only else snapshot
    last = np.inf
    while len(tree) and tree.visited < last and not (first_only and len(pool.masks)):
        if task.cluster is not None and len(tree.queue) >= 32 * task.cluster.workers:
            _share_out(tree, task.cluster.workers)
        else:
            tree.step()
        pool.raise_bound(tree.bound)
        if pool.closed and last == np.inf:
            last = tree.visited + max(tree.visited, TIE_NODES)
        if len(tree):
            yield None
    if len(tree) and not first_only:
        task.notes.append("The optimum is proved, but the search for designs that tie with it was cut short.")


def search(task: Task) -> Steps:
    if task.pool.is_front:
        yield from sweep_front(task, search)
        return
    weights, objective = None, task.problem.objectives[0]
    if not task.saved:
        if objective.traits.linear:
            for mask in cheapest_designs(task.problem, prices_of(objective)):
                task.pool.raise_bound(float(mask @ prices_of(objective)))
        weights = yield from relax.find_design(task, thorough=False)
    if task.pool.bound < np.inf:
        yield from prove(task, weights)
