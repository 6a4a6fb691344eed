"""The linear form of a problem with criteria of events, solved by HiGHS with rows added as they are needed.

It is solved with fractions until no row is violated, at the root or at a node of the tree. If all of its
variables are whole numbers, HiGHS's own branch and cut can finish the proof.
"""

import functools
import math
import time
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.events.models import LinearForm
from snd_jax.problem import margins, prices_of
from snd_jax.search.cuts.highs import MOST_NEAR_TIES, SolverError
from snd_jax.search.cuts.relaxation import price_step, relaxation
from snd_jax.search.events.scope import terms_of
from snd_jax.search.task import Task

# The fractional rounds end when this many of them together close less than this share of the gap.
PATIENCE, STALLED = 3, 0.01
# Rows are sought at this many of the last solutions that a whole-number solve met.
MOST_POINTS = 16
# The most rounds of new rows at a node of the tree.
NODE_ROUNDS = 3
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
    def __init__(self, task: Task) -> None:
        self.problem, self.pool = task.problem, task.pool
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
        forms = [helpers.form for helpers in self.helpers]
        is_priced = self.problem.objectives[0].traits.linear
        self.suits_highs = all(form.is_whole and (form.is_tight or is_priced) for form in forms)
        """Whether HiGHS's own branch and cut should finish the proof. It cannot add rows within its tree."""
        self.programme = relaxation(self.problem, prices)
        for row, most in rows:
            self.programme.add_rows(sparse.csr_array(row[None]), -np.inf, margins.raised(most, margins.SUM))
        self._root, self._given = (-np.inf, np.zeros(self.size)), self.programme.rows.shape[0]
        self._widest = self.programme.lower, self.programme.upper
        self._most_rows = 0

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
            if not len(found.lower):
                continue
            own = sparse.eye_array(self.size, format="csr")[columns.start + found.helpers]
            rest = sparse.csr_array(found.matrix) @ readings
            rest.resize(own.shape)
            self.programme.add_rows(sparse.csr_array(own + rest), found.lower)
            added += len(found.lower)
        return added

    def _at(self, weights: Floats | Bools) -> Floats:
        return np.pad(1.0 * weights, (0, self.size - len(weights)))

    def _objective_bound(self, bound: float) -> float:
        """A bound on the programme as one on the objective, rounded up to a value that it can have."""
        if self.step and np.isfinite(bound):
            bound = max(bound, self.step * math.ceil(margins.lowered(bound / self.step, margins.SUM)))
        return margins.lowered(self.constant, margins.SUM) + bound

    def _drop_slack_rows(self, point: Floats) -> None:
        """Once the rows have grown by half, keep only those that `point` meets with no slack."""
        programme = self.programme
        if (count := programme.rows.shape[0]) > self._most_rows:
            is_tight = programme.rows @ point < programme.row_lower + 1e-6
            programme.keep_rows(is_tight | (np.arange(count) < self._given) | (self._most_rows == 0))
            self._most_rows = 3 * programme.rows.shape[0] // 2 + 100

    def at_node(self, on: Bools, possible: Bools, cutoff: float) -> tuple[Floats, Floats]:
        """Bounds (2, n) on a node's designs without each candidate and with it, and the relaxed weights."""
        size, (lower, upper) = self.problem.size, (ends.copy() for ends in self._widest)
        lower[:size], upper[:size] = np.maximum(lower[:size], on), np.minimum(upper[:size], possible)
        bounds = np.where([lower[:size] > 0, upper[:size] < 1], np.inf, -np.inf)
        if (lower > upper).any():
            return bounds, on.astype(np.float64)
        self.programme.set_bounds(lower, upper)
        point = np.asarray((lower + upper) / 2, np.float64)
        for _ in range(NODE_ROUNDS):
            solution, reduced = self.programme.relaxed()
            rises = np.maximum([-reduced[:size], reduced[:size]], 0) * (lower < upper)[:size]
            plain = margins.lowered(self.constant, margins.SUM) + solution.bound + rises
            bounds = np.maximum(bounds, np.maximum(plain, self._objective_bound(solution.bound)))
            if not solution.points or bounds.min(axis=0).max() > cutoff:
                break
            self._drop_slack_rows(point := solution.points[0])
            if not self._add_violated(point):
                break
        return bounds, point[:size]

    def fractional(self, task: Task) -> Iterator[str | None]:
        """Rounds of new rows at the root, until the bound stalls. `task` gets the weights."""
        for mask in self.pool.masks[:1]:
            self._add_violated(self._at(mask))
        bounds = []
        while not self.pool.closed:
            solution, reduced = yield from self.programme.in_background(self.programme.relaxed)
            self.pool.raise_bound(self._objective_bound(solution.bound))
            if not solution.points:
                return
            self._root, point = (solution.bound, reduced), solution.points[0]
            task.weights = point[: self.problem.size]
            self.pool.add(task.weights[None] > 0.5)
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
        self._widest = programme.lower, programme.upper

    def whole_numbers(self, deadline: float) -> Iterator[str | None]:
        """Rounds of whole-number solves and new rows, until the best solution violates none."""
        pool, programme, size, near_ties = self.pool, self.programme, self.problem.size, 0
        seconds = FIRST_SECONDS
        while not pool.closed:
            # The bound of a solve is known only once it ends, so none may run past the time limit.
            seconds = min(seconds, max(0.8 * (deadline - time.perf_counter()), 0.1))
            self._fix_by_reduced_costs()
            solve = functools.partial(programme.integer, seconds, None, self.step, self.whole)
            solution = yield from programme.in_background(solve)
            self.pool.raise_bound(self._objective_bound(solution.bound))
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


_programmes = weakref.WeakKeyDictionary[Task, EventProgramme]()


def programme_for(task: Task) -> EventProgramme:
    """The one programme of a search, so that the tree starts from the root's rows."""
    if task not in _programmes:
        _programmes[task] = EventProgramme(task)
    return _programmes[task]
