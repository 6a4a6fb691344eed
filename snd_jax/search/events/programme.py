"""The linear form of a problem with criteria of events, solved by HiGHS with rows added as they are needed.

It is solved with fractions until no row is violated. Reduced costs then rule out most candidates, and the
rest is solved in whole numbers, again until no row is violated.
"""

import functools
import math
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.events.models import LinearForm
from snd_jax.problem import margins, prices_of
from snd_jax.search.cuts.highs import SolverError
from snd_jax.search.cuts.master import MOST_NEAR_TIES, price_step, relaxation
from snd_jax.search.events.scope import terms_of
from snd_jax.search.task import Task

# The fractional rounds end when this many of them together close less than this share of the gap.
PATIENCE, STALLED = 3, 0.01
# Rows are sought at this many of the last solutions that a whole-number solve met.
MOST_POINTS = 16
# The first limit on one whole-number solve, in seconds. It doubles when a solve reaches it.
FIRST_SECONDS = 16.0


class _Helpers(NamedTuple):
    """The helper variables of one scenario of one criterion."""

    form: LinearForm
    readings: sparse.csr_array  # from the candidates' mask to the readings'
    columns: slice


class _Sum(NamedTuple):
    """constant + Σ prices · variables[columns]."""

    constant: float
    terms: list[tuple[slice, Floats]]

    def row(self, size: int) -> Floats:
        row = np.zeros(size)
        for columns, prices in self.terms:
            row[columns] = prices
        return row


class EventProgramme:
    def __init__(self, task: Task, deadline: float) -> None:
        self.task, self.problem, self.pool, self.deadline = task, task.problem, task.pool, deadline
        self.helpers: list[_Helpers] = []
        # After the candidates comes one variable for the worst of the objective's scenarios.
        self.size = self.problem.size + 1
        goals = self._sums(self.problem.objectives[0], self.pool.best)
        limits = [
            (each, limit.ceiling)
            for limit in self.problem.require
            for each in self._sums(limit.criterion, limit.ceiling)
        ]
        rows = [(each.row(self.size), ceiling - each.constant) for each, ceiling in limits]
        self.constant, prices = max(goal.constant for goal in goals), goals[0].row(self.size)
        if len(goals) > 1:
            prices = np.zeros(self.size)
            prices[self.problem.size] = (
                max(goal.constant + goal.row(self.size).sum() for goal in goals) - self.constant
            )
            rows += [(goal.row(self.size) - prices, self.constant - goal.constant) for goal in goals]
        self.whole = np.arange(self.size) < self.problem.size
        for helpers in self.helpers:
            self.whole[helpers.columns] = helpers.form.is_whole
        self.step = price_step(prices) if self.whole[prices != 0].all() else 0.0
        self.programme = relaxation(self.problem, prices)
        for row, most in rows:
            self.programme.add_rows(sparse.csr_array(row[None]), -np.inf, margins.raised(most, margins.SUM))
        self._root = -np.inf, np.zeros(self.size)

    def _sums(self, criterion: Criterion, most: float) -> list[_Sum]:
        """Linear functions whose largest is the criterion, wherever that is at most `most`."""
        if criterion.traits.linear:
            return [_Sum(0.0, [(slice(self.problem.size), prices_of(criterion))])]
        terms, is_worst = terms_of(criterion)
        sums, picks = [], sparse.eye_array(self.problem.size + 1, self.problem.size, format="csr")
        for group in [[term] for term in terms] if is_worst else [terms]:
            sums.append(_Sum(sum(term.factor * term.model.least for term in group), []))
            for model, owners, factor in group:
                form = model.linear_form((most - sums[-1].constant) / factor)
                columns = slice(self.size, self.size + len(form.prices))
                self.helpers.append(_Helpers(form, picks[owners], columns))
                sums[-1].terms.append((columns, factor * form.prices))
                self.size = columns.stop
        return sums

    def _add_violated(self, point: Floats) -> int:
        """Add the rows that `point` violates, and return their number."""
        added, x = 0, point[: self.problem.size]
        for form, readings, columns in self.helpers:
            found = form.violated(readings @ np.where(x > 1e-9, x, 0), point[columns])
            own = sparse.eye_array(self.size, format="csr")[columns.start + found.helpers]
            rest = sparse.csr_array(found.matrix) @ readings
            rest.resize(own.shape)
            self.programme.add_rows(sparse.csr_array(own + rest), found.lower)
            added += len(found.lower)
        return added

    def _at(self, weights: Floats | Bools) -> Floats:
        return np.pad(1.0 * weights, (0, self.size - len(weights)))

    def _raise_bound(self, bound: float) -> None:
        """Take a bound on the programme, rounded up to a value that it can have."""
        if self.step and np.isfinite(bound):
            bound = max(bound, self.step * math.ceil(margins.lowered(bound / self.step, margins.SUM)))
        self.pool.raise_bound(self.constant + bound)

    def fractional(self) -> Iterator[str | None]:
        for mask in self.pool.masks[:1]:
            self._add_violated(self._at(mask))
        bounds = []
        while not self.pool.closed:
            solution, reduced = yield from self.programme.in_background(self.programme.relaxed)
            self._raise_bound(solution.bound)
            if not solution.points:
                return
            self._root, point = (solution.bound, reduced), solution.points[0]
            self.task.weights = point[: self.problem.size]
            self.pool.add(self.task.weights[None] > 0.5)
            bounds.append(self.constant + solution.bound)
            self._fix_by_reduced_costs()
            yield None
            gap = min(self.pool.best - bounds[-1], abs(bounds[-1]) or np.inf)
            if len(bounds) > 2 * PATIENCE and bounds[-1] - bounds[-1 - PATIENCE] <= STALLED * gap:
                return
            if not self._add_violated(point):
                return

    def _fix_by_reduced_costs(self) -> None:
        """Fix the whole variables whose other value would make a design worse than the best."""
        (bound, reduced), programme = self._root, self.programme
        is_dear = self.constant + bound + np.abs(reduced) > margins.raised(self.pool.best, margins.VALUE)
        is_dear &= self.whole
        programme.set_bounds(
            np.where(is_dear & (reduced < 0), programme.upper, programme.lower),
            np.where(is_dear & (reduced > 0), programme.lower, programme.upper),
        )

    def whole_numbers(self) -> Iterator[str | None]:
        pool, programme, size, near_ties = self.pool, self.programme, self.problem.size, 0
        seconds = FIRST_SECONDS
        while not pool.closed:
            # The bound of a solve is known only once it ends, so none may run past the time limit.
            seconds = min(seconds, max(0.8 * (self.deadline - time.perf_counter()), 0.1))
            self._fix_by_reduced_costs()
            solve = functools.partial(programme.integer, seconds, None, self.step, self.whole)
            solution = yield from programme.in_background(solve)
            self._raise_bound(solution.bound)
            points, added = solution.points[-MOST_POINTS:], 0
            for point in points:
                pool.add(point[None, :size] > 0.5)
                added += self._add_violated(point)
                yield None
            if not solution.is_final:
                seconds *= 2
            elif not added and not pool.closed:
                # HiGHS finds nothing better, but its tolerances leave room for it. So bar its solution.
                if (near_ties := near_ties + 1) > MOST_NEAR_TIES:
                    raise SolverError("its model cannot tell the best designs apart")
                taken = points[-1][:size] > 0.5
                programme.add_rows(sparse.csr_array(self._at(1 - 2.0 * taken)[None]), 1.0 - taken.sum())


def bounding_steps(task: Task, deadline: float) -> Generator[str | None, None, None]:
    """Raise the pool's bound until it meets the best design, or until HiGHS fails."""
    try:
        programme = EventProgramme(task, deadline)
        yield from programme.fractional()
        yield from programme.whole_numbers()
    except SolverError as error:
        task.notes.append(f"HiGHS could not finish the proof: {error}. The bound so far still holds.")
