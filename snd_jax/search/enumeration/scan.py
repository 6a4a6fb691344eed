"""Go through the ranks of the designs in rounds, in constant memory. Host code.

The device makes designs from their ranks and screens them against the runners-up so far. It reports one
minimum per group of designs, and only the groups that pass come to the host, where the pool scores them
again. If the criterion can bound all subsets at once, a rank stands for the whole subtree of the last places.
"""

import dataclasses
import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.execution.chunks import chunk_size, fitted, on_cpu
from snd_jax.execution.lanes import lane_count, map_lanes, pipelined
from snd_jax.problem.polytope import polytope
from snd_jax.problem.ranking import ranking, size_of
from snd_jax.problem.space import Space
from snd_jax.search.enumeration.screen import Screen, screen_step
from snd_jax.search.pool import SolutionPool
from snd_jax.search.task import Task

# Up to this many designs go straight to the pool, which saves compiling the screen.
FEW_DESIGNS = 2**14
TREE_DEPTH = 12
# Scoring a design directly, and starting a subtree, in units of one leaf of a subtree.
DIRECT_WORK, ROOT_WORK = 40, 2000
FRONT_SAMPLE = 128
# One call of the screen takes at most this many keys and chunks.
CPU_KEYS, GPU_KEYS, MOST_CHUNKS = 2**23, 2**28, 256
# A group is a whole chunk on a CPU. A GPU's chunk is too large to fetch, and has groups of this many keys.
GROUP_KEYS = 2**10
# A round of screening, here or on a cluster's worker, should last this long: the lanes wait for each other
# at its end, and Ctrl-C waits for it. Rounds start at a chunk a lane, and grow by at most GROWTH.
ROUND_SECONDS, GROWTH = 1.0, 16
# Designs added to the pool at once. More would compile the criterion's kernel for large batches.
BLOCK = 512


def _prefix(space: Space) -> tuple[Bools, int]:
    """The places above the subtrees, and the depth of those."""
    depth = min(TREE_DEPTH, len(space.index) - 1)
    return space.valid[:, : len(space.index) - depth], depth


def tree_work(space: Space) -> float:
    """The work of going through the space by subtrees, in leaves; infinite if that cannot be done."""
    problem = space.problem
    if len(problem.criteria) > 1 or not space.binary or problem.objectives[0].subsets() is None:
        return np.inf
    allowed, depth = _prefix(space)
    return size_of(space, allowed, depth) * (2**depth + ROOT_WORK)


def _screened(screen: Screen, calls: list[Ints], stop: int, front: Floats, output: int) -> Floats:
    """One output of `screen_step` for the chunks that begin at the positions in each of `calls`."""
    parts = [
        (np.pad(firsts, (0, screen.chunks - len(firsts))), np.int64(len(firsts)), np.int64(stop), front)
        for firsts in calls
    ]
    fetched = map_lanes(screen_step, screen, parts, lambda outputs: jax.device_get(outputs[output]))
    return np.concatenate([keys[: len(firsts)] for keys, firsts in zip(fetched, calls, strict=True)])


def _stride(size: int) -> int:
    """A step that visits every rank once and spreads the first visits widely, within 64-bit products."""
    return next(
        stride for stride in range(int(min(size, 2**19) * 0.618) + 1, 0, -1) if math.gcd(stride, size) == 1
    )


class Scan:
    """One task's way through the ranks. Position p stands for rank p × stride, modulo their number."""

    def __init__(self, task: Task) -> None:
        self.task, self.depth = task, 0
        space = task.space
        designs = size_of(space, space.valid)
        allowed = space.valid
        if designs > FEW_DESIGNS and tree_work(space) < designs * DIRECT_WORK:
            allowed, self.depth = _prefix(space)
        self.ranks = ranking(space, allowed, self.depth)
        self.size, self.designs = int(self.ranks.size), int(designs)
        self.stride = _stride(self.size) if designs > FEW_DESIGNS else 1
        self.screen = self._screen() if designs > FEW_DESIGNS else None
        self.sampled = task.is_sampled
        unscreened = BLOCK // (1 + self.sampled) if on_cpu() or self.sampled else FEW_DESIGNS
        self.unit = self.screen.chunk if self.screen else unscreened
        self.length = self.unit * lane_count()  # of the next round

    def _screen(self) -> Screen | None:
        def cheap(criterion: Criterion) -> Criterion | None:
            floor = criterion.lower_bound() if criterion.traits.sampled else criterion
            return floor if floor is None or floor.traits.linear else self.task.screening(floor)

        problem, limits = self.task.problem, polytope(self.task.space)
        objectives = tuple(map(cheap, problem.objectives))
        required = [
            (floor, requirement.ceiling)
            for requirement in problem.require
            if (floor := cheap(requirement.criterion)) is not None
        ]
        used = [floor for floor in objectives if floor is not None] + [floor for floor, _ in required]
        if not used:
            return None
        leaves, chunk = None, min(floor.chunk(self.designs) for floor in used)
        if self.depth:
            bits = np.arange(2**self.depth) >> np.arange(self.depth)[:, None] & 1
            leaves, chunk = limits.rows[:, 1, -self.depth :] @ bits, chunk_size(2 * 2**self.depth)
        chunk = fitted(chunk, -(-self.size // lane_count()))
        screen = Screen(
            self.ranks,
            np.int64(self.stride),
            limits,
            objectives,
            tuple(floor for floor, _ in required),
            np.array([ceiling for _, ceiling in required]),
            leaves,
            chunk=chunk,
            chunks=int(
                np.clip((CPU_KEYS if on_cpu() else GPU_KEYS) // (chunk << self.depth), 1, MOST_CHUNKS)
            ),
            group=chunk if on_cpu() else math.gcd(chunk, max(GROUP_KEYS >> self.depth, 1)),
            depth=self.depth,
        )
        return jax.device_put(screen)

    def masks(self, positions: Ints, leaves: Ints) -> Bools:
        choices = self.ranks.choices(positions * self.stride % self.size)
        return self.task.space.masks(np.hstack([choices, leaves[:, None] >> np.arange(self.depth) & 1]))

    def advance(self, start: int, stop: int) -> Iterator[int]:
        """Go through the positions from `start` to `stop`, yielding often the first that is not yet done."""
        pool, screen = self.task.pool, self.screen
        if screen is None:
            for first in range(start, stop, self.unit):
                end = min(first + self.unit, stop)
                pool.add(self.masks(np.arange(first, end), np.zeros(end - first, int)))
                yield end
            return

        def rounds(first: int) -> Iterator[tuple[int, int, Floats]]:
            while first < stop:
                end = min(first + self.length, stop)
                yield first, end, _front_sample(pool)
                first = end

        for end, minima in pipelined(lambda span: self._round(screen, *span), rounds(start)):
            for _ in self._fetch_passing(screen, start, end, minima):
                yield start
            # Subtrees hold unequal numbers of designs; this share is exact once all are done.
            pool.evaluated += self.designs * end // self.size - self.designs * start // self.size
            start = end
            yield start

    def _round(self, screen: Screen, start: int, stop: int, front: Floats) -> tuple[int, Floats]:
        """Screen a range, and set the length of the next. Gives `stop`, and the least key of each group."""
        firsts, lanes = np.arange(start, stop, screen.chunk), lane_count()
        calls = min(-(-len(firsts) // (screen.chunks * lanes)) * lanes, len(firsts))
        began = time.perf_counter()
        minima = _screened(screen, np.array_split(firsts, calls), stop, front, 0)
        growth = min(ROUND_SECONDS / (time.perf_counter() - began), GROWTH)
        self.length = max(int(growth * len(firsts) / lanes), 1) * lanes * screen.chunk
        return stop, minima.ravel()

    def _fetch_passing(self, screen: Screen, start: int, stop: int, minima: Floats) -> Iterator[None]:
        """Screen again, with all their keys, only the groups whose least key passes, best first."""
        pool, narrow = self.task.pool, dataclasses.replace(screen, chunk=screen.group)
        order, wanted = np.flatnonzero(_passing(pool, minima)), 1
        order = order[np.argsort(minima[order], kind="stable")]
        while len(order := order[_passing(pool, minima[order])]):
            taken, order = start + screen.group * order[:wanted], order[wanted:]
            keys = _screened(narrow, [taken], stop, _front_sample(pool), 1)
            chunk, offset, leaf = np.nonzero(_passing(pool, keys))
            yield from self._rescore(taken[chunk] + offset, leaf, keys[chunk, offset, leaf])
            wanted = min(2 * wanted, narrow.kept)

    def _rescore(self, positions: Ints, leaves: Ints, keys: Floats) -> Iterator[None]:
        """Add the designs that passed, lowest key first, until the rest are above the pool's threshold."""
        pool, order, block = self.task.pool, np.argsort(keys, kind="stable"), 32
        while len(order := order[_passing(pool, keys[order])]):
            counted = pool.evaluated
            pool.add(self.masks(positions[order[:block]], leaves[order[:block]]))
            pool.evaluated = counted
            order, block = order[block:], min(4 * block, BLOCK // (1 + self.sampled))
            yield None


def _passing(pool: SolutionPool, keys: Floats) -> Bools:
    return (keys <= pool.threshold) & (keys < np.inf)


def _front_sample(pool: SolutionPool) -> Floats:
    """Points of the front so far, spread along it, for the screen to test dominance against."""
    if not pool.is_front or not len(pool.values):
        return np.full((FRONT_SAMPLE, pool.values.shape[1]), np.inf)
    return pool.values[np.linspace(0, len(pool.values) - 1, FRONT_SAMPLE).astype(int)]


def _scan_range(task: Task, span: tuple[int, int]) -> tuple[int, float]:
    """A worker's piece: where it ends, and how many positions it did per second."""
    began, scan = time.perf_counter(), Scan(task)
    scan.length = span[1] - span[0]
    *_, stop = scan.advance(*span)
    return stop, (stop - span[0]) / (time.perf_counter() - began)


def share_out(scan: Scan, workers: int, start: int, end: int) -> Iterator[int]:
    """`advance` on a cluster, in pieces that follow its pace and shrink towards the end."""
    length = scan.unit

    def spans(first: int) -> Iterator[tuple[int, int]]:
        while first < end:
            least = max(length // 8, scan.unit) if scan.screen else 4  # setting up a screen takes time too
            stop = min(first + max(min(length, (end - first) // (2 * workers)), least), end)
            yield first, stop
            first = stop

    for stop, pace in scan.task.stream(_scan_range, spans(start)):
        length = int(pace * ROUND_SECONDS)
        yield stop
