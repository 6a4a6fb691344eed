"""`enumerate`: look at every design within the limits, in constant memory.

The device makes designs from their ranks and screens them against the runners-up so far. It reports one
minimum per chunk, and only the designs that pass come to the host, where the ledger scores them again. If the
criterion can bound all subsets at once, a rank stands for the whole subtree of the last places.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, dtype_of, score_chunk
from snd_jax.execution.chunks import chunk_size, map_first, on_cpu
from snd_jax.execution.lanes import lane_count, map_lanes
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import Problem
from snd_jax.search.ledger import Ledger
from snd_jax.search.polytope import Polytope, polytope
from snd_jax.search.ranking import Ranking, count_designs, ranking, size_of
from snd_jax.search.space import Space
from snd_jax.search.task import Steps, Task

MOST_DESIGNS = 1e13
# Up to this many designs go straight to the ledger, which saves compiling the screen.
FEW_DESIGNS = 2**14
TREE_DEPTH = 12
# Scoring a design directly, and starting a subtree, in units of one leaf of a subtree.
DIRECT_WORK, ROOT_WORK = 40, 2000
FRONT_SAMPLE = 128
# A screen passes designs this close to the threshold, since its rounding differs from the ledger's.
MARGIN = {4: 1e-3, 8: 1e-7}
# Screening calls per piece of work that a cluster's worker takes.
CALLS_PER_PIECE = 64


def objection(problem: Problem) -> str | None:
    if (size := count_designs(problem)) > MOST_DESIGNS:
        return f"{size:.2g} designs are too many; the limit is {MOST_DESIGNS:.0e}. Use `exact` or `relax`."
    return None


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


@pytree
class _Screen:
    ranks: Ranking
    limits: Polytope
    objectives: tuple[Criterion | None, ...]  # each is a lower bound on its objective; None knows nothing
    required: tuple[Criterion, ...]
    ceilings: Float[Leaf, " required"]
    leaves: Float[Leaf, "limits subsets"] | None  # what each design of a subtree takes from each limit
    chunk: int = static()
    chunks: int = static()
    depth: int = static()

    def _fits(self, used: Array) -> Array:
        fits = jnp.ones(used.shape[1:], bool)
        for own, limit, equal in zip(used, self.limits.limits, self.limits.equal, strict=True):
            fits &= own == limit if equal else own <= limit * (1 + 1e-13)
        return fits

    def _used(self, choices: Int[Array, "places batch"]) -> Float[Array, "limits batch"]:
        taken = choices == jnp.arange(len(self.limits.valid))[:, None, None]
        return jnp.einsum("loj,ojb->lb", self.limits.rows[:, :, : len(choices)], taken.astype(float))

    def designs(self, choices: Int[Array, "places batch"], front: Array) -> Float[Array, " batch"]:
        masks, fits = self.limits.chosen(choices), self._fits(self._used(choices))
        for criterion, ceiling in zip(self.required, self.ceilings, strict=True):
            fits &= _eased(score_chunk(criterion, masks), criterion) <= ceiling
        lowest = jnp.full(len(masks), -jnp.inf)
        values = [
            lowest if each is None else _eased(score_chunk(each, masks), each) for each in self.objectives
        ]
        if len(values) > 1:
            beaten = functools.reduce(
                jnp.logical_and, (f[:, None] <= v for f, v in zip(front.T, values, strict=True))
            )
            fits &= ~beaten.any(axis=0)
        return jnp.where(fits, values[0], jnp.inf)

    def subtrees(self, choices: Int[Array, "places batch"]) -> Float[Array, "subsets batch"]:
        criterion = self.objectives[0]
        assert criterion is not None and self.leaves is not None
        bounds = criterion.subsets()
        assert bounds is not None
        masks = self.limits.chosen(jnp.pad(choices, ((0, self.depth), (0, 0)), constant_values=1))
        values = bounds(
            criterion, masks.astype(dtype_of(criterion)), self.limits.members[1, len(choices) :, 0]
        )
        fits = self._fits(self._used(choices)[:, None, :] + self.leaves[:, :, None])
        return jnp.where(fits, _eased(values, criterion), jnp.inf)


def _eased(values: Array, criterion: Criterion) -> Array:
    """`values` lowered by what rounding could have added; exact prices are left alone."""
    margin = 0.0 if criterion.traits.linear else MARGIN[values.dtype.itemsize]
    eased = values * (1 - margin * jnp.sign(values)) - margin * criterion.traits.logarithmic
    return eased.astype(float)


def screen_step(screen: _Screen, part: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The least key of each chunk of ranks from `start` to `stop`, and all keys; +inf is rejected."""
    start, stop, front = part

    def chunk(first: Array) -> tuple[Array, Array]:
        ranks = first + jnp.arange(screen.chunk)
        choices = screen.ranks.traced_choices(jnp.minimum(ranks, stop - 1))
        keys = screen.subtrees(choices) if screen.depth else screen.designs(choices, front)[None]
        keys = jnp.where(ranks < stop, keys, jnp.inf).ravel()
        return keys.min(), keys

    return map_first(
        chunk, start + screen.chunk * jnp.arange(screen.chunks), -((start - stop) // screen.chunk)
    )


class _Scan:
    """One task's way through the ranks."""

    def __init__(self, task: Task) -> None:
        self.task, self.depth = task, 0
        space, problem = task.space, task.problem
        designs = size_of(space, space.valid)
        allowed = space.valid
        if designs > FEW_DESIGNS and tree_work(space) < designs * DIRECT_WORK:
            allowed, self.depth = _prefix(space)
        self.ranks = ranking(space, allowed, self.depth)
        self.size, self.designs = int(self.ranks.size), designs
        self.screen = self._screen() if designs > FEW_DESIGNS else None
        sampled = any(criterion.traits.sampled for criterion in problem.criteria)
        self.stride = self.screen.chunk * self.screen.chunks if self.screen else 256 if sampled else 512

    def _screen(self) -> _Screen | None:
        def cheap(criterion: Criterion) -> Criterion | None:
            own = criterion.lower_bound() if criterion.traits.sampled else criterion
            return own if own is None or own.traits.linear else self.task.screening(own)

        problem, limits = self.task.problem, polytope(self.task.space)
        objectives = tuple(map(cheap, problem.objectives))
        required = [
            (own, each.ceiling) for each in problem.require if (own := cheap(each.criterion)) is not None
        ]
        used = [own for own in objectives if own is not None] + [own for own, _ in required]
        if not used:
            return None
        leaves, chunk, chunks = None, min(own.chunk(int(self.designs)) for own in used), 256
        if self.depth:
            bits = np.arange(2**self.depth) >> np.arange(self.depth)[:, None] & 1
            leaves, chunk = limits.rows[:, 1, -self.depth :] @ bits, chunk_size(2 * 2**self.depth)
        chunks = min(chunks, max((2**21 if on_cpu() else 2**26) // (chunk << self.depth), 1))
        ceilings = np.array([ceiling for _, ceiling in required])
        criteria = tuple(own for own, _ in required)
        return jax.device_put(
            _Screen(self.ranks, limits, objectives, criteria, ceilings, leaves, chunk, chunks, self.depth)
        )

    def masks(self, numbers: Ints) -> Bools:
        """The designs numbered rank × 2^depth + leaf."""
        leaf = numbers[:, None] >> np.arange(self.depth) & 1
        return self.task.space.masks(np.hstack([self.ranks.choices(numbers >> self.depth), leaf]))

    def advance(self, start: int, stop: int) -> int:
        """Go through some ranks from `start`, at most to `stop`; returns the next one."""
        ledger, screen = self.task.ledger, self.screen
        if screen is None:
            stop = min(start + self.stride, stop)
            ledger.offer(self.masks(np.arange(start, stop)))
            return stop
        # The first call is short, so that the others have a threshold.
        stride = self.stride if len(ledger.masks) or start else min(8 * screen.chunk, self.stride)
        starts = range(start, stop, stride)[: lane_count() * (4 if start else 1)]
        reach, front, counted = ledger.reach, _front_sample(ledger), ledger.evaluated

        def passing(output: tuple[Array, Array]) -> tuple[Ints, Floats]:
            minima = jax.device_get(output[0])
            chunks = np.flatnonzero((minima <= reach) & (minima < np.inf))
            if not len(chunks):
                return chunks, np.zeros(0)
            keys = jax.device_get(output[1])[chunks].reshape(len(chunks), -1, screen.chunk)
            chunk, leaf, rank = np.nonzero((keys <= reach) & (keys < np.inf))
            return ((chunks[chunk] * screen.chunk + rank) << self.depth) + leaf, keys[chunk, leaf, rank]

        ends = [min(first + stride, stop) for first in starts]
        parts = [(np.int64(first), np.int64(end), front) for first, end in zip(starts, ends, strict=True)]
        for first, end, (numbers, keys) in zip(
            starts, ends, map_lanes(screen_step, screen, parts, passing), strict=True
        ):
            real = numbers < (end - first) << self.depth
            self._rescore(numbers[real] + (first << self.depth), keys[real])
        # Subtrees hold unequal numbers of designs; this share is exact once all are done.
        ledger.evaluated = (
            counted + int(self.designs) * ends[-1] // self.size - int(self.designs) * start // self.size
        )
        return ends[-1]

    def _rescore(self, numbers: Ints, keys: Floats) -> None:
        """Offer the designs that passed, lowest key first, until the keys of the rest are out of reach."""
        ledger, block = self.task.ledger, 256
        while len(numbers):
            first = keys <= np.partition(keys, min(block, len(keys)) - 1)[min(block, len(keys)) - 1]
            first &= first.cumsum() <= 2 * block
            ledger.offer(self.masks(numbers[first]))
            rest = ~first & (keys <= ledger.reach)
            numbers, keys, block = numbers[rest], keys[rest], min(block * 4, 2**16)


def _front_sample(ledger: Ledger) -> Floats:
    """Points of the front so far, spread along it, for the screen to test dominance against."""
    if not ledger.is_front or not len(ledger.values):
        return np.full((FRONT_SAMPLE, ledger.values.shape[1]), np.inf)
    return ledger.values[np.linspace(0, len(ledger.values) - 1, FRONT_SAMPLE).astype(int)]


def _scan_range(task: Task, span: tuple[int, int]) -> None:
    scan, (position, stop) = _Scan(task), span
    while position < stop:
        position = scan.advance(position, stop)


def search(task: Task) -> Steps:
    scan, position = _Scan(task), int(task.saved.get("position", 0))

    def snapshot() -> dict[str, Any]:
        return {"position": position}

    task.snapshot = snapshot
    while position < scan.size:
        if task.cluster is None:
            position = scan.advance(position, scan.size)
        else:
            pieces = 2 * task.cluster.workers
            length = min(scan.stride * (CALLS_PER_PIECE if scan.screen else 1), -(-scan.size // pieces))
            spans = [(s, min(s + length, scan.size)) for s in range(position, scan.size, length)[:pieces]]
            task.delegate(_scan_range, spans)
            position = spans[-1][1]
        if position < scan.size:
            yield position / scan.size
    task.ledger.raise_bound(np.inf)
