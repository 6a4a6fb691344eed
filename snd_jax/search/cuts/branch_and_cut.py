"""Branch and cut on the relaxation, with new cuts sought at the nodes.

Dense cuts are only tight near the point at which they were found, so a tree that finds its own does far
better than one that must make do with those of the root. The node with the lowest bound is taken first.
Every bound is worked out from the multipliers, so the proof does not rest on HiGHS's tolerances.
"""

import heapq
import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snd_jax.arrays import Floats, Ints
from snd_jax.search.cuts.highs import SolverError
from snd_jax.search.cuts.relaxation import Relaxation, Solved

# A node gets further rounds of cuts while each closes this share of its gap.
WORTHWHILE = 0.02
# With no design known, a node's gap is taken to be this share of its bound.
ASSUMED_GAP = 0.2
# A variable this close to 0 or 1 counts as whole.
WHOLE = 1e-6
# The search ends after HiGHS has failed at this many nodes.
MOST_FAILURES = 100


class _Node(NamedTuple):
    bound: float
    number: int
    fixings: NDArray[np.uint8]  # the lower and the upper bound of each variable, as bits
    cuts: Ints  # those that were tight at its parent
    branch: tuple[int, int, float] | None  # the side, the variable and how far that was moved


class _Pseudocosts:
    """How much the bound has risen per unit of change in each variable, downward and upward."""

    def __init__(self, prices: Floats) -> None:
        self.prices = prices + 1e-3 * (np.median(prices) or 1.0)
        self.rises, self.counts = np.zeros((2, 2, len(prices)))

    def learn(self, branch: tuple[int, int, float], rise: float) -> None:
        side, variable, distance = branch
        if np.isfinite(rise) and distance > WHOLE:
            self.rises[side, variable] += max(rise, 0) / distance
            self.counts[side, variable] += 1

    def scores(self, point: Floats) -> Floats:
        """The product of the two rises expected. A variable not yet tried is judged by its option's price."""
        tried = self.counts @ self.prices
        typical = self.rises.sum(axis=1) / tried if tried.all() else np.ones(2)
        rates = (self.rises + (typical[:, None] + 1e-6) * self.prices) / (self.counts + 1)
        return rates[0] * point * rates[1] * (1 - point)


def _bound_node(master: Relaxation, inherited: float) -> Generator[None, None, Solved]:
    """Rounds of cuts within the programme's present bounds. A design that turns up goes to the pool."""
    last = inherited
    for rounds in itertools.count():
        solved = bound, point, _ = yield from master.solve()
        if point is None or bound > master.cutoff:
            break
        if (np.minimum(point, 1 - point) < WHOLE).all():
            design = np.round(point)
            # The separators are quicker than the criteria, so they are asked first.
            if not (yield from master.separate(design)):
                best = master.pool.best
                master.pool.add(master.options.weights(design)[None] > 0.5)
                if master.pool.best < best or not (yield from master.separate(design, thorough=True)):
                    break
            continue
        gap = min(master.cutoff - bound, ASSUMED_GAP * abs(bound))
        if (rounds and bound - last <= WORTHWHILE * gap) or not (yield from master.separate(point)):
            break
        last = bound
    return solved


def branch_and_cut(master: Relaxation) -> Iterator[None]:
    """Raise the pool's bound until it meets the best design."""
    pool, size, numbers, failures = master.pool, len(master.prices), itertools.count(1), 0
    pseudocosts = _Pseudocosts(
        master.options.running(master.options.per_option(master.prices))[master.options.variables]
    )
    queue = [
        _Node(pool.bound, 0, np.packbits([master.lower > 0, master.upper > 0]), master.cuts.tight(), None)
    ]
    best = np.inf
    while queue and queue[0].bound <= master.cutoff:
        pool.raise_bound(master.rounded(queue[0].bound))
        yield None
        if pool.best < best:
            best = pool.best
            master.fix_dear_options()
        node = heapq.heappop(queue)
        lower, upper = np.unpackbits(node.fixings, count=2 * size).reshape(2, size).astype(np.float64)
        lower, upper = np.maximum(lower, master.lower), np.minimum(upper, master.upper)
        if (lower > upper).any():
            continue
        master.programme.set_bounds(lower, upper)
        master.cuts.restore(node.cuts)
        solved = yield from _bound_node(master, node.bound)
        if node.branch:
            pseudocosts.learn(node.branch, min(solved.bound, pool.best) - node.bound)
        if (bound := max(solved.bound, node.bound)) > master.cutoff or bound == np.inf:
            continue
        if solved.point is None and (failures := failures + 1) > MOST_FAILURES:
            raise SolverError(f"it failed at {MOST_FAILURES} nodes of the search")
        point = (lower + upper) / 2 if solved.point is None else solved.point
        lower, upper = master.fixed(solved, lower, upper, master.cutoff)
        if not (lower < upper).any():
            pool.add(master.options.weights(lower)[None] > 0.5)
            continue
        # A whole solution that no cut removes is split on too, until its design stands alone.
        variable = int(
            np.where(lower < upper, pseudocosts.scores(np.clip(point, WHOLE**2, 1 - WHOLE)), -1).argmax()
        )
        for side in (0, 1):
            fixings = np.array([lower > 0, upper > 0])
            fixings[:, variable] = side
            branch = side, variable, abs(side - point[variable])
            heapq.heappush(
                queue, _Node(bound, -next(numbers), np.packbits(fixings), master.cuts.tight(), branch)
            )
    pool.raise_bound(pool.best)
