"""The linear relaxation of the cheapest design: the least price over the constraints and the cuts so far."""

import math
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import values_of
from snd_jax.execution.background import in_background
from snd_jax.problem import Problem, margins, tolerance
from snd_jax.problem.rows import stacked, tightened
from snd_jax.search.cuts import separators
from snd_jax.search.cuts.highs import Programme
from snd_jax.search.cuts.knapsack_cover import Covering
from snd_jax.search.cuts.options import Options
from snd_jax.search.cuts.store import CutStore
from snd_jax.search.task import Task

# The rounds at the root end when this many of them together raise the bound by less than this share.
PATIENCE, STALLED = 8, 1e-3
# Dense cuts slow each solve, so a round adds at most this many, and they go after this many slack solves.
# If the store has the third number of violated ones, no new ones are sought. Such rounds get more patience.
MOST_ADDED, LIFETIME, ENOUGH_STORED, DENSE_PATIENCE = 40, 5, 8, 24
# Each kind of cut starts with its share of this many seconds.
HEAD_START = 8.0
# A kind of cut that succeeds where the others fail earns this multiple of the time that it took.
REWARD = 3.0
# HiGHS is stopped this often, in seconds, so that the clock can be read.
SLICE = 0.5


def relaxation(problem: Problem, prices: Floats, most: float = 1.0) -> Programme:
    """The programme over the candidates, with the problem's own constraints.

    Further prices add variables between 0 and `most`.
    """
    constraints, extra = problem.constraints, len(prices) - problem.size
    lower, upper = constraints.lower, problem.installed | Covering(problem).purchasable
    lower, upper = constraints.propagate(lower, upper) or (lower, upper)
    programme = Programme(prices, np.append(lower, np.zeros(extra)), np.append(upper, np.full(extra, most)))
    rows = stacked([constraints.linear(), tightened(constraints.linear(), lower, upper)], problem.size)
    # Copies of one sensor are bought in order.
    order = np.flatnonzero(problem.free)
    labels = np.stack([constraints.column_labels(), problem.costs, problem.kinds, problem.places])
    order = order[np.lexsort(labels[:, order])]
    pairs = np.flatnonzero((labels[:, order[1:]] == labels[:, order[:-1]]).all(axis=0))
    picks = sparse.eye_array(problem.size, len(prices), format="csr")
    programme.add_rows(sparse.csr_array(rows.A @ picks), rows.lb, rows.ub)
    programme.add_rows(picks[order[pairs]] - picks[order[pairs + 1]], 0)
    return programme


def price_step(prices: Floats) -> float:
    """The largest step of which every price is a multiple; 0 if there is none."""
    for digits in range(7):
        scaled = prices * 10**digits
        if np.abs(scaled).sum() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=margins.ROW, atol=0):
            return math.gcd(*np.round(scaled).astype(np.int64).tolist()) / 10**digits
    return 0.0


class Solved(NamedTuple):
    bound: float  # on the price; +inf if there is no solution, and −inf if HiGHS failed
    point: Floats | None
    reduced: Floats  # the reduced costs that go with the bound


class Relaxation:
    """The programme over the variables of `Options`, with the separators that add cuts to it."""

    def __init__(self, task: Task, *, keep_ties: bool = False) -> None:
        self.pool, self.problem, self.rng = task.pool, task.problem, np.random.default_rng(task.settings.seed)
        self.options = options = Options(task.space, keep_ties=keep_ties)
        self.prices = np.diff(options.prices)[options.variables - 1]
        self.base = float(options.prices[options.first].sum())
        """The price with every variable at 0."""
        self.lower, self.upper = np.zeros(len(self.prices)), np.ones(len(self.prices))
        """Bounds on the variables that hold for every design that is no dearer than the best."""
        self.programme, rows = Programme(self.prices, self.lower, self.upper), options.constraints()
        self.programme.add_rows(rows.A, rows.lb, rows.ub)
        self.cuts, self.step = CutStore(self.programme), price_step(options.prices)
        self.separators = separators.separators_for(task.problem, options)
        self.has_dense_cuts = separators.has_dense_cuts(task.problem)
        if self.has_dense_cuts:
            self.programme.expect_many_small_solves()
        self._began, self._seconds = time.perf_counter(), np.zeros(len(self.separators))
        self._root = self.last = Solved(-np.inf, None, np.zeros(len(self.prices)))

    def load(self) -> Generator[str, None, None]:
        """Compile the separators' loops and factor their models, on a thread."""
        for separator in self.separators:
            yield from in_background(separator.load)
        self._began = time.perf_counter()

    def rounded(self, bound: float) -> float:
        """A bound on the price, rounded up to a price that a design can have."""
        if self.step and np.isfinite(bound):
            return max(bound, self.step * math.ceil(margins.lowered(bound / self.step, margins.SUM)))
        return bound

    @property
    def cutoff(self) -> float:
        """No design that costs more than this is cheaper than the best."""
        best = self.pool.best
        if best == np.inf:
            return best
        tied = best - tolerance(self.problem.objectives[0], best) / 2
        return min(tied, margins.raised(self.rounded(tied) - self.step, margins.SUM, best))

    def solve(self) -> Generator[None, None, Solved]:
        """Solve with fractions, within the programme's present bounds."""
        bounds = self.programme.lower, self.programme.upper
        while (answer := self.programme.relaxed(SLICE))[0].is_cut_short:
            yield None
            self.programme.set_bounds(*bounds)  # `bound_within` may have changed them meanwhile
        solution, reduced = answer
        point = None
        if solution.points:
            point = np.where(
                solution.points[0] < 1e-9, 0, np.where(solution.points[0] > 1 - 1e-9, 1, solution.points[0])
            )
            self.cuts.note(point)
        self.last = Solved(margins.lowered(self.base, margins.ROW) + solution.bound, point, reduced)
        return self.last

    def separate(self, point: Floats, *, thorough: bool = False) -> Generator[None, None, int]:
        """Add cuts that `point` violates, and return their number. `thorough` tries every kind if need be."""
        self.pool.evaluated += 1
        most = MOST_ADDED if self.has_dense_cuts else None
        if most:
            self.cuts.retire(self.cuts.solves - LIFETIME, fewest=10)
        added = self.cuts.add_violated(point, most)
        if most and added >= ENOUGH_STORED:
            return added
        shares = self.options.shares(point)
        reduced = self.options.running(self.options.per_option(self.last.reduced))
        for number, separator in enumerate(self.separators):
            began = time.perf_counter()
            has_time = self._seconds[number] < separator.time_share * (HEAD_START + began - self._began)
            if has_time or (thorough and not added):
                rows, constants = self.options.linear(separator.rows(shares, reduced, self.rng))
                self.cuts.keep(rows, 1 - constants)
                found = self.cuts.add_violated(point, most)
                is_rewarded = found and not has_time and most
                self._seconds[number] += (time.perf_counter() - began) * (-REWARD if is_rewarded else 1)
                added += found
                yield None
        return added

    def exclude(self, point: Floats) -> None:
        """Cut off one design that the pool has seen, where no separator does."""
        mask, signs = self.options.weights(point) > 0.5, 1 - 2 * point
        row, lower = sparse.csr_array(signs[None]), 1 + signs[None] @ point
        for requirement in self.problem.require:
            criterion = requirement.criterion
            if criterion.traits.monotone and values_of(criterion, mask[None])[0] > requirement.ceiling:
                # No part of this design meets the requirement either, so a further sensor must be bought.
                adds = self.options.members @ (1.0 * ~mask) > 0
                row, constants = self.options.linear(sparse.csr_array(1.0 * adds[None]))
                lower = 1 - constants
        self.cuts.keep(row, lower)
        self.cuts.add_violated(point)

    def fixed(self, solved: Solved, lower: Floats, upper: Floats, most: float) -> tuple[Floats, Floats]:
        """Tighter bounds on the variables, which keep every design that costs at most `most`.

        `solved` must have been found within bounds at least as wide as `lower` and `upper`.
        """
        options, reduced = self.options, self.options.per_option(solved.reduced * (lower < upper))
        # Setting a variable to 1 does so for the cheaper options too, and setting it to 0 for the dearer.
        if_on = options.running(np.maximum(reduced, 0))[options.variables]
        if_off = options.running(np.maximum(-reduced, 0), downward=True)[options.variables]
        if solved.bound > most:
            return lower, upper
        return (
            np.where(solved.bound + if_off > most, upper, lower),
            np.where(solved.bound + if_on > most, lower, upper),
        )

    def fix_dear_options(self) -> None:
        """Rule out the options that would make a design dearer than the best, by price or by reduced cost.

        HiGHS's prices are then scaled by those that are left.
        """
        before, least = (self.lower < self.upper).sum(), self.base + self.prices @ self.lower
        for solved in (Solved(margins.lowered(least, margins.SUM), None, self.prices), self._root):
            most = margins.raised(self.pool.best, margins.VALUE)
            self.lower, self.upper = self.fixed(solved, self.lower, self.upper, most)
        self.programme.set_bounds(self.lower, self.upper)
        if (self.lower < self.upper).sum() < before:
            is_left = (self.options.rank == 0) | (self.options.per_option(self.upper) > 0)
            self.step = price_step(self.options.prices[is_left])
            self.programme.rescale()

    def bound_within(
        self, on: Bools, possible: Bools, cutoff: float, *, separate: bool
    ) -> tuple[float, Bools, Bools]:
        """A bound on the designs that have all of `on` and no more than `possible`.

        Also the candidates that each of them has if it is within the `cutoff`, and those that none then has.
        """
        lower, upper = self.options.between(on, possible)
        self.programme.set_bounds(lower, upper)
        for _ in self.solve():
            pass
        solved = self.last
        if separate and solved.point is not None and solved.bound <= cutoff:
            for _ in self.separate(solved.point):
                pass
        return solved.bound, *self.options.decided(*self.fixed(solved, lower, upper, cutoff))

    def root(self) -> Iterator[None]:
        """Rounds of cuts with fractions allowed, until the bound stalls."""
        bounds, patience = list[float](), DENSE_PATIENCE if self.has_dense_cuts else PATIENCE
        while len(bounds) <= patience or bounds[-1] - bounds[-1 - patience] > STALLED * abs(bounds[-1]):
            self.fix_dear_options()
            solved = yield from self.solve()
            self.pool.raise_bound(self.rounded(solved.bound))
            if solved.point is None:
                return
            self._root = solved
            bounds.append(solved.bound)
            yield None
            if len(bounds) % 10 == 0 and not self.has_dense_cuts:
                self.cuts.retire(self.cuts.solves)
            if not (yield from self.separate(solved.point)) and not (
                yield from self.separate(solved.point, thorough=not self.has_dense_cuts)
            ):
                return
