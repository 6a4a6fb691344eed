"""The master problem of the cheapest design: the least price over the constraints and the cuts found so far.

It is solved first with fractions, then along dives that fix one candidate after another, and last in whole
numbers. Each solution that fails a requirement gives new cuts. Parts that share no row are solved apart.
"""

import functools
import math
import time
from collections.abc import Generator, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import values_of
from snd_jax.criteria.flows import flows_of
from snd_jax.execution.background import in_background
from snd_jax.problem import FINITE, Problem, Requirement, margins, prices_of
from snd_jax.problem.rows import Constraint, scaled, stacked, tightened
from snd_jax.search.cuts.covering import VIOLATED, Covering, Cut, as_matrix
from snd_jax.search.cuts.highs import Programme, Solution, SolverError
from snd_jax.search.cuts.separators import SEPARATORS
from snd_jax.search.flowsheet import circulation, growth
from snd_jax.search.task import Task

# The fractional rounds end when this many of them together raise the bound by less than this share.
PATIENCE, STALLED = 8, 1e-3
DIVES, DIVE_ROUNDS = 4, 3
# The first limit on one whole-number solve, in seconds. It grows when a solve reaches it.
FIRST_SECONDS = 4.0
# Each kind of cut starts with its share of this many seconds.
HEAD_START = 8.0
# The proof is given up after this many solutions that HiGHS could not tell from the best design.
MOST_NEAR_TIES = 16


def relaxation(problem: Problem, prices: Floats, most: float = 1.0) -> Programme:
    """The programme with the problem's own constraints. Further prices add variables between 0 and `most`."""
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


def _parts_of(requirement: Requirement) -> list[Requirement]:
    """A limit on the worst of several scenarios, as a limit on each. Each then gets its own cuts."""
    parts = requirement.criterion.worst_of()
    if parts is None:
        return [requirement]
    return [Requirement(part, min(requirement.ceiling / factor, FINITE)) for part, factor in parts]


def price_step(prices: Floats) -> float:
    """The largest step of which every price is a multiple; 0 if there is none."""
    for digits in range(7):
        scaled = prices * 10**digits
        if np.abs(scaled).sum() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=1e-14, atol=0):
            return math.gcd(*np.round(scaled).astype(np.int64).tolist()) / 10**digits
    return 0.0


class Master:
    def __init__(self, task: Task) -> None:
        self.pool, self.problem, self.rng = task.pool, task.problem, np.random.default_rng(task.settings.seed)
        self.prices = prices_of(task.problem.objectives[0])
        self.notes = task.notes
        self.requirements = [part for requirement in task.problem.require for part in _parts_of(requirement)]
        self.separators = [
            kind(task.problem, requirement)
            for kind in SEPARATORS
            for requirement in self.requirements
            if kind.applies(task.problem, requirement)
        ]
        self._began, self._seconds = time.perf_counter(), np.zeros(len(self.separators))
        self.programme = relaxation(task.problem, self.prices)
        self.lower, self.upper = self.programme.lower, self.programme.upper
        self.given = self.programme.rows.shape[0]
        """The number of rows that are not cuts, or are never taken out again."""
        self.reserve = sparse.csr_array((0, len(self.prices)))
        """Cuts that were taken out because they were slack."""
        self._known: set[bytes] = set()
        self._root: tuple[float, Floats] = -np.inf, np.zeros(len(self.prices))
        self.step = price_step(self.prices[self.upper > 0])

    def _raise_bound(self, bound: float) -> None:
        """Take a bound on the designs that are cheaper than the best, rounded up to a possible price."""
        if self.step and np.isfinite(bound):
            bound = max(bound, self.step * math.ceil(margins.lowered(bound / self.step, margins.SUM)))
        self.pool.raise_bound(bound)

    def _add(self, cuts: list[Cut]) -> int:
        fresh = []
        for cut in cuts:
            order = np.argsort(cut.candidates)
            key = (
                cut.candidates[order].astype(np.int32).tobytes()
                + np.round(cut.coefficients[order], 5).tobytes()
            )
            if key not in self._known:
                self._known.add(key)
                fresh.append(cut)
        self.programme.add_rows(as_matrix(fresh, len(self.prices)), 1.0)
        return len(fresh)

    def separate(self, point: Floats, *, thorough: bool) -> int:
        """Add cuts that `point` violates, and return their number. `thorough` tries every kind if need be."""
        point = np.where(point < 1e-9, 0, np.where(point > 1 - 1e-9, 1, point))
        self.pool.evaluated += 1
        recalled = self.reserve @ point < 1 - VIOLATED
        self.programme.add_rows(self.reserve[recalled], 1.0)
        self.reserve, added = self.reserve[~recalled], int(recalled.sum())
        for number, separator in enumerate(self.separators):
            began = time.perf_counter()
            has_time = self._seconds[number] < separator.time_share * (HEAD_START + began - self._began)
            if has_time or (thorough and not added):
                added += self._add(separator(point, self.rng))
                self._seconds[number] += time.perf_counter() - began
        return added

    def _set_aside(self, points: list[Floats]) -> None:
        """Move to the reserve the cuts that are slack at all of `points`."""
        rows = self.programme.rows
        kept = (np.arange(rows.shape[0]) < self.given) | (
            (rows @ np.transpose(points)).min(axis=1) < 1 + 1e-3
        )
        self.reserve = sparse.vstack([self.reserve, rows[~kept]], format="csr")
        self.programme.keep_rows(kept)

    def _fix_dear_candidates(self) -> None:
        """Fix the candidates whose other value would make a design dearer than the best.

        Their prices show that, or their reduced costs. HiGHS's prices are then scaled by those that are left.
        """
        before = (self.lower < self.upper).sum()
        least = self.prices * np.where(self.prices > 0, self.lower, self.upper)
        by_price = margins.lowered(least.sum(), margins.SUM, np.abs(least).sum()), self.prices
        for bound, reduced in (by_price, self._root):
            dear = bound + np.abs(reduced) > margins.raised(self.pool.best, margins.VALUE)
            self.lower, self.upper = (
                np.where(dear & (reduced < 0), self.upper, self.lower),
                np.where(dear & (reduced > 0), self.lower, self.upper),
            )
        if (self.lower < self.upper).sum() < before:
            self.step = price_step(self.prices[self.upper > 0])
            self.programme.set_bounds(self.lower, self.upper)
            self.programme.rescale()

    def fractional(self) -> Iterator[Floats]:
        """Rounds of cuts at the root, until the bound stalls. Yields each solution."""
        bounds: list[float] = []
        while len(bounds) <= PATIENCE or bounds[-1] - bounds[-1 - PATIENCE] > STALLED * abs(bounds[-1]):
            self._fix_dear_candidates()
            solution, reduced = self.programme.relaxed()
            self._raise_bound(solution.bound)
            if not solution.points:
                return
            self._root, point = (solution.bound, reduced), solution.points[0]
            bounds.append(solution.bound)
            yield point
            if len(bounds) % 10 == 0:
                self._set_aside([point])
            if not self.separate(point, thorough=False) and not self.separate(point, thorough=True):
                return

    def dive(self) -> Iterator[Floats]:
        """Fix fractional candidates at random, with cuts on the way, until the price passes the best."""
        lower, upper = self.lower.copy(), self.upper.copy()
        while True:
            self.programme.set_bounds(lower, upper)
            for _ in range(DIVE_ROUNDS):
                solution = self.programme.relaxed()[0]
                if not solution.points or solution.bound >= self.pool.best:
                    return
                yield (point := solution.points[0])
                is_open = np.flatnonzero((point > 1e-6) & (point < 1 - 1e-6))
                if not (added := self.separate(point, thorough=False)):
                    break
            if not len(is_open) and not added:
                self.pool.add(point[None] > 0.5)
                return
            chosen = is_open[
                np.argsort(-point[is_open] * self.rng.random(len(is_open)))[: 1 + len(is_open) // 16]
            ]
            lower[chosen] = upper[chosen] = self.rng.random(len(chosen)) < 0.5 + point[chosen] / 2

    def _parts(self) -> list[tuple[Ints, Ints]]:
        """The open candidates and the rows of each part of the programme, the smallest first."""
        is_open, rows = self.lower < self.upper, self.programme.rows
        links = abs(rows) * is_open
        links.eliminate_zeros()
        graph = sparse.block_array([[sparse.csr_array((len(is_open),) * 2), links.T], [links, None]])
        labels = csgraph.connected_components(graph, directed=False)[1]
        columns, of_rows = labels[: len(is_open)], labels[len(is_open) :]
        # Parts too small to be worth a solve of their own are solved together.
        sizes = np.bincount(of_rows, minlength=labels.max() + 1)
        columns, of_rows = (np.where(sizes[part] > 1, part, -1) for part in (columns, of_rows))
        parts = [
            (np.flatnonzero((columns == label) & is_open), np.flatnonzero(of_rows == label))
            for label in np.union1d(columns, of_rows)
        ]
        return sorted(parts, key=lambda part: len(part[1]))

    def _solve_part(
        self, columns: Ints, rows: Ints, seconds: float, start: Floats | None
    ) -> Generator[str, None, Solution]:
        """Solve one part in whole numbers.

        Where one sensor fits a place, a variable means "this sensor or a dearer one", which branches better.
        """
        whole, shares = self.programme, self.problem.constraints.vacancies[self.problem.places] == 1
        seen = scaled(
            Constraint(whole.rows[rows], whole.row_lower[rows], whole.row_upper[rows]), self.lower, self.upper
        )[0]
        if not len(columns):
            return Solution(0.0 if (seen.lb <= 0).all() and (seen.ub >= 0).all() else np.inf, [], True)
        groups = np.where(shares, self.problem.places, -1 - np.arange(len(shares)))[columns]
        order = np.lexsort((self.prices[columns], groups))
        follows = np.flatnonzero(groups[order[1:]] == groups[order[:-1]])
        dearer = np.ones(len(follows)), (order[follows], order[follows + 1])
        masks = sparse.eye_array(len(columns), format="csr") - sparse.csr_array(
            dearer, shape=(len(columns),) * 2
        )
        part = Programme(self.prices[columns] @ masks, self.lower[columns], self.upper[columns])
        part.add_rows(seen.A[:, columns] @ masks, seen.lb, seen.ub)
        part.add_rows(masks[order[follows]], 0)
        start = None if start is None else np.round(spsolve(masks, start[columns]))
        solution = yield from part.in_background(functools.partial(part.integer, seconds, start, self.step))
        return solution._replace(points=[masks @ point for point in solution.points])

    def _exclude(self, mask: Bools) -> None:
        """Cut off a design that is not feasible, where no separator does."""
        problem, signs = self.problem, np.where(mask, -1.0, 1.0) * (self.lower < self.upper)
        for requirement in problem.require:
            criterion = requirement.criterion
            if criterion.traits.monotone and values_of(criterion, mask[None])[0] > requirement.ceiling:
                signs = 1.0 * ~mask
        self.programme.add_rows(sparse.csr_array(signs[None]), 1 + signs @ mask)

    def integer(self) -> Iterator[str | None]:
        """Rounds of whole-number solves and cuts, until the cheapest solution is feasible."""
        seconds, solved, near_ties = FIRST_SECONDS, dict[bytes, Solution](), 0
        while not self.pool.closed:
            self._fix_dear_candidates()
            start = 1.0 * self.pool.masks[0] if len(self.pool.masks) else None
            parts, solutions, is_open = self._parts(), [], self.lower < self.upper
            for columns, rows in parts:
                key = np.concatenate([columns, [-1], rows]).tobytes()
                if key not in solved or not solved[key].is_final:
                    solved[key] = yield from self._solve_part(columns, rows, seconds, start)
                solutions.append(solved[key])
            bounds = [
                float(self.prices @ (self.lower * ~is_open)),
                *(solution.bound for solution in solutions),
            ]
            self._raise_bound(np.inf if np.inf in bounds else sum(bounds))
            is_final, added = all(solution.is_final for solution in solutions), 0
            for back in range(1, 1 + np.clip(max(len(solution.points) for solution in solutions), 1, 32)):
                point = self.lower.copy() if start is None else np.clip(start, self.lower, self.upper)
                for (columns, _), solution in zip(parts, solutions, strict=True):
                    if solution.points:
                        point[columns] = solution.points[-min(back, len(solution.points))]
                best = self.pool.best
                self.pool.add(point[None] > 0.5)
                if self.prices @ point < self.pool.best and not self.pool.closed:
                    found = self.separate(point, thorough=back == 1)
                    if back == 1 and not found:
                        self._exclude(point > 0.5)
                    added += found
                elif back == 1 and is_final and self.pool.best == best and not self.pool.closed:
                    # HiGHS finds nothing cheaper, but its tolerances leave room for it.
                    if (near_ties := near_ties + 1) > MOST_NEAR_TIES:
                        raise SolverError("its tolerances are too coarse to tell these prices apart")
                    self._exclude(point > 0.5)
                yield None
            seconds *= 1 if is_final else 1.5 if added else 2

    def steps(self) -> Generator[str | None, None, None]:
        """Raise the pool's bound until it meets the best design, or until HiGHS fails."""
        try:
            yield from self._phases()
        except SolverError as error:
            self.notes.append(f"HiGHS could not finish the proof: {error}. The bound so far still holds.")

    def _phases(self) -> Generator[str | None, None, None]:
        if any(flows_of(requirement.criterion) for requirement in self.requirements):
            yield from in_background(circulation.load)
            yield from in_background(growth.load)
        points = []
        for point in self.fractional():
            points = [point]
            yield None
        for _ in range(DIVES if points else 0):
            self._fix_dear_candidates()
            for point in self.dive():
                points.append(point)
                yield None
        if points:
            self._set_aside(points)
        yield from self.integer()
