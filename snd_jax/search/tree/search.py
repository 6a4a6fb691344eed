"""Branch and bound, a batch of nodes per step.

Nodes are taken in order of their bounds, so that the bound of the whole search rises, while a narrow beam
dives for better designs. What rules a node out is in `bounds/`. Small nodes are enumerated.
"""

import time
from collections.abc import Generator

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.execution.lanes import pipelined
from snd_jax.search.heuristics import swaps
from snd_jax.search.task import State, Steps, Task
from snd_jax.search.tree import copies, leaves
from snd_jax.search.tree.bounds import bounds_for, relaxation_for, relaxation_type
from snd_jax.search.tree.bounds.base import NodeBatch, NodeBound, Split
from snd_jax.search.tree.nodes import STORED_KEYS, Nodes, join, take
from snd_jax.search.tree.pacing import Pace, on_thread
from snd_jax.search.tree.queue import NodeQueue

BEAM_SHARE = 1 / 16
# The first nodes go in small steps, so that a better design soon tightens the cutoff.
SMALL_STEP, SMALL_NODES = 256, 4096
# A step as wide as a GPU's goes in pieces, so that the card splits one while the host takes in the last.
PIECE = 2**15
# Once the optimum is proved, the search for its ties may take this many nodes, or as many again.
TIE_NODES = 20_000
# How long a cluster's worker keeps its subtrees before they are shared out again.
SLICE_SECONDS = 2.0
# A step that has taken this many seconds lets the driver read the clock before it ends.
LONG_STEP = 0.25
# With more of the user's constraint rows than this, the exchanges around a new best design take too long.
MOST_ROWS_TO_EXCHANGE = 64


class _Tree:
    def __init__(
        self, task: Task, nodes: Nodes | None, visited: int = 0, beam: int = 0, weights: Floats | None = None
    ) -> None:
        """From open `nodes`, of which the first `beam` are diving; or else from the root, at `weights`."""
        grouped = copies.merged(task)
        if nodes is not None and nodes.codes.shape[1:] != grouped.space.valid.shape:
            grouped = task  # release 0.1.0 stored its nodes with the copies apart
        if weights is not None and grouped is not task:
            weights = copies.merged_weights(grouped, task.space.spread(weights[None])[0])
        self.task, self.grouped, self.space, self.visited = task, grouped, grouped.space, visited
        self.relaxation, self.bounds = relaxation_for(grouped), bounds_for(grouped)
        if nodes is None:
            even = self.space.valid / self.space.valid.sum(axis=0)
            nodes = self.relaxation.root(even if weights is None else weights, task.pool.bound)
        elif len(nodes.bounds):
            # A checkpoint may come from a release that used another bound, whose warm start does not fit.
            fresh = self.relaxation.root(self.space.valid / self.space.valid.sum(axis=0), -np.inf).multipliers
            if fresh.shape[1] != nodes.multipliers.shape[1]:
                nodes = nodes._replace(multipliers=fresh.repeat(len(nodes.bounds), axis=0))
        self.beam, self.queue = take(nodes, slice(beam)), NodeQueue(take(nodes, slice(beam, None)))
        self.width = self.relaxation.width
        self.taken = take(nodes, slice(0))
        """The nodes of the queue that the present step is working on."""
        chunk = min(criterion.chunk(2**20) for criterion in task.problem.criteria)
        self.scoring = Pace(chunk)
        self.paces = [Pace(2 * PIECE if bound.keeps_time else chunk) for bound in self.bounds]
        self.roundings = 8 if task.is_sampled else task.batch_size // 4

    def __len__(self) -> int:
        return len(self.queue) + len(self.beam.bounds)

    @property
    def bound(self) -> float:
        return min(self.queue.bound, self.beam.bounds.min(initial=np.inf))

    def describe(self) -> str:
        """A note that names the bounds in use."""
        names = [self.relaxation.name] if self.relaxation.applies(self.grouped.problem) else []
        names += [bound.name for bound in self.bounds]
        return f"Node bounds used: {', '.join(names) or 'the constraints alone'}."

    def open_nodes(self) -> Nodes:
        return join([self.beam, self.taken, self.queue.everything()])

    def step(self) -> Steps:
        """Split one batch of nodes. It yields often, and until it ends the open nodes stay as they were."""
        pool = self.task.pool
        width = min(self.width, SMALL_STEP) if self.visited < SMALL_NODES else self.width
        beam_width = max(int(width * BEAM_SHARE), 1)
        diving = len(self.beam.bounds) or beam_width
        self.taken = self.queue.pop(width - len(self.beam.bounds), pool.cutoff, newest=not len(pool.masks))
        nodes = join([self.beam, self.taken])
        children, parents = (
            (yield from self._branch(nodes)) if len(nodes.bounds) else (nodes, np.zeros(0, int))
        )
        self.visited += len(nodes.bounds)
        from_beam = np.flatnonzero(parents < diving)
        best = from_beam[np.argsort(children.bounds[from_beam], kind="stable")[:beam_width]]
        self.beam, self.taken = take(children, best), take(nodes, slice(0))
        self.queue.push(take(children, np.delete(np.arange(len(parents)), best)))

    def _branch(self, nodes: Nodes) -> Generator[None, None, tuple[Nodes, Ints]]:
        """The children that stay open, and the row of each one's parent."""
        starts, children, parents = range(0, len(nodes.bounds), PIECE), [], []
        pieces = ((take(nodes, slice(start, start + PIECE)), self.task.pool.cutoff) for start in starts)
        splits = pipelined(lambda piece: self.relaxation.split(*piece), pieces)
        for start in starts:
            split = yield from on_thread(lambda: next(splits))
            rows = yield from self._take_in(split)
            children.append(take(split.children, rows))
            parents.append(start + rows // 2)
        return join(children), np.concatenate(parents)

    def _add(self, choices: Ints) -> Generator[None, None, None]:
        for part in self.scoring.parts(len(choices)):
            self.task.pool.add(self.space.masks(choices[part]))
            yield None

    def _take_in(self, split: Split) -> Generator[None, None, Ints]:
        """Add the designs among some children to the pool. Returns the rows of those that stay open."""
        task, pool, constraints = self.task, self.task.pool, self.task.problem.constraints
        children, before = split.children, pool.best
        pool.evaluated += len(children.bounds) // 2
        rows = self._open(children, np.arange(len(children.bounds)))
        is_leaf = split.sizes[rows] <= leaves.LEAF_BITS
        yield from self._add(leaves.designs_in(self.space, children.codes[rows[is_leaf]] > 0))
        rows = rows[~is_leaf]
        for bound, pace in zip(self.bounds, self.paces, strict=True):
            for part in pace.parts(len(rows)):
                self._tighten(bound, split, rows[part])
                yield None
            rows = self._open(children, rows)

        nearly_whole = rows[np.argsort(split.fractionality[rows], kind="stable")[: self.roundings]]
        yield from self._add(children.codes[nearly_whole].argmax(axis=1))
        if pool.best < before and (
            not constraints.given or len(constraints.side_rows[1]) <= MOST_ROWS_TO_EXCHANGE
        ):
            for _ in swaps.descend(task, pool.masks[:1], np.random.default_rng(task.settings.seed)):
                yield None
        return self._open(children, rows)

    def _open(self, nodes: Nodes, rows: Ints) -> Ints:
        return rows[(nodes.bounds[rows] <= self.task.pool.cutoff) & (nodes.bounds[rows] < np.inf)]

    def _tighten(self, bound: NodeBound, split: Split, rows: Ints) -> None:
        """Apply a bound to the children in `rows`, in place."""
        children = split.children
        batch = NodeBatch(self.space, children.codes[rows] > 0, split.relaxed[rows])
        found = bound(batch, self.task.pool.cutoff)
        children.bounds[rows] = np.fmax(children.bounds[rows], found.values)
        if found.on is not None or found.off is not None:
            allowed = batch.after(found)
            children.codes[rows] *= allowed
            children.bounds[rows[(allowed.sum(axis=1) == 0).any(axis=1)]] = np.inf


def _explore(task: Task, piece: tuple[Nodes, int]) -> tuple[Nodes, int]:
    """A worker's turn with some subtrees: what is left of them, and how many nodes it visited."""
    tree, began = _Tree(task, *piece), time.perf_counter()
    while len(tree) and time.perf_counter() - began < SLICE_SECONDS and len(tree) < 16 * tree.width:
        for _ in tree.step():
            pass
    return tree.open_nodes(), tree.visited - piece[1]


def _share_out(tree: _Tree, workers: int) -> None:
    nodes = tree.queue.pop(workers * tree.width, tree.task.pool.cutoff)
    pieces = [(take(nodes, slice(worker, None, workers)), tree.visited) for worker in range(workers)]
    for rest, visited in tree.task.delegate(_explore, pieces):
        tree.queue.push(rest)
        tree.visited += visited


def prove(task: Task, weights: Floats | None = None, *, first_only: bool = False) -> Steps:
    """Branch and bound from the root or from `task.saved`; with `first_only`, until any design is found."""
    pool, saved = task.pool, task.saved
    if saved:
        tree = _Tree(
            task, Nodes(*(saved[key] for key in STORED_KEYS)), int(saved["visited"]), int(saved["beam"])
        )
    else:
        yield from on_thread(lambda: relaxation_type(task.problem))  # some bounds solve the root to answer
        tree = _Tree(task, None, weights=weights)

    def snapshot() -> State:
        nodes = dict(zip(STORED_KEYS, tree.open_nodes(), strict=True))
        return nodes | {"visited": tree.visited, "beam": len(tree.beam.bounds)}

    task.snapshot = None if first_only else snapshot
    if not first_only and tree.describe() not in task.notes:
        task.notes.append(tree.describe())
    last = np.inf
    while len(tree) and tree.visited < last and not (first_only and len(pool.masks)):
        if task.cluster is not None and len(tree.queue) >= 32 * task.cluster.workers:
            _share_out(tree, task.cluster.workers)
        else:
            began = time.perf_counter()
            yield from (None for _ in tree.step() if time.perf_counter() > began + LONG_STEP)
        pool.raise_bound(tree.bound)
        if pool.closed and last == np.inf:
            last = tree.visited + max(tree.visited, TIE_NODES)
        if len(tree):
            yield None
    copies.add_ties(task, tree.grouped)
    if len(tree) and not first_only:
        task.notes.append("The optimum is proved, but the search for designs that tie with it was cut short.")
