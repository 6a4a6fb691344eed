"""A linear programme in HiGHS, to which rows can be added, and which may have whole-number variables.

HiGHS's tolerances are absolute, so it is given scaled prices and rows. Every status that it returns is read.
"""

import threading
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import highspy
import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.execution.background import in_background
from snd_jax.problem import margins
from snd_jax.problem.rows import Constraint, scaled

Status = highspy.HighsModelStatus
T = TypeVar("T")

# HiGHS sees the largest price of a variable that is not fixed as about the first number. Where a
# whole-number solve must tell finer differences apart, it sees it as up to the second.
PRICE, LARGEST_PRICE = 2.0**5, 2.0**18
# A proof is given up after this many solutions that HiGHS could not tell from the best design.
MOST_NEAR_TIES = 16


class SolverError(RuntimeError):
    """HiGHS refused a model or gave up on it. The message says at which step."""

    @property
    def note(self) -> str:
        """The sentence for a result's notes."""
        return f"HiGHS could not finish the proof: {self}. The bound so far still holds."


class Solution(NamedTuple):
    bound: float  # +inf if there is no solution, and −inf if nothing is known
    points: list[Floats]  # the best last
    is_final: bool  # whether the solver ran to its end
    is_cut_short: bool = False  # whether it ran out of time, and can go on from where it is


class Programme:
    """Minimise prices × x, with x between `lower` and `upper`. No variable may be negative."""

    def __init__(self, prices: Floats, lower: Floats, upper: Floats) -> None:
        self.prices, self.lower, self.upper = prices, 1.0 * lower, 1.0 * upper
        self._widest = self.lower, self.upper
        self._columns = np.arange(len(prices), dtype=np.int32)
        self._highs: Any = highspy.Highs()
        self._set(output_flag=False)
        self._call("addVars", len(prices), self.lower, self.upper)
        self.rescale()
        self.rows = sparse.csr_array((0, len(prices)))
        self.row_lower, self.row_upper, self._row_scale = np.zeros((3, 0))

    def _call(self, name: str, *arguments: Any) -> None:
        if getattr(self._highs, name)(*arguments) == highspy.HighsStatus.kError:
            raise SolverError(f"its call {name} failed")

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._call("setOptionValue", name, value)

    def rescale(self, resolution: float = np.inf) -> None:
        """Scale the prices by those that are not fixed, and so that HiGHS tells `resolution` from zero."""
        largest = np.abs(self.prices[self.lower < self.upper]).max(initial=0.0) or 1.0
        unit = np.clip(resolution, largest / LARGEST_PRICE, largest / PRICE)
        self._unit = float(2.0 ** np.ceil(np.log2(unit)))
        prices = np.clip(self.prices, -LARGEST_PRICE * self._unit, LARGEST_PRICE * self._unit) / self._unit
        self._call("changeColsCost", len(prices), self._columns, prices)

    def add_rows(self, rows: sparse.csr_array, lower: Any, upper: Any = np.inf) -> None:
        if not rows.shape[0]:
            return
        lower, upper = (np.broadcast_to(side, rows.shape[0]).astype(np.float64) for side in (lower, upper))
        if not np.isfinite(rows.data).all() or np.isnan([lower, upper]).any():
            raise SolverError("a row holds a number that is not finite")
        seen, scale = scaled(Constraint(rows, lower, upper), *self._widest)
        matrix = seen.A
        self._call(
            "addRows",
            len(lower),
            seen.lb,
            seen.ub,
            matrix.nnz,
            matrix.indptr[:-1],
            matrix.indices,
            matrix.data,
        )
        self.rows, self._row_scale = (
            sparse.vstack([self.rows, rows], "csr"),
            np.append(self._row_scale, scale),
        )
        self.row_lower, self.row_upper = np.append(self.row_lower, lower), np.append(self.row_upper, upper)

    def keep_rows(self, kept: Bools) -> None:
        self._call("deleteRows", int((~kept).sum()), np.flatnonzero(~kept).astype(np.int32))
        self.rows, self._row_scale = self.rows[kept], self._row_scale[kept]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = 1.0 * lower, 1.0 * upper
        self._call("changeColsBounds", len(lower), self._columns, self.lower, self.upper)

    def in_background(self, solve: Callable[[], T]) -> Generator[str, None, T]:
        """Run one of the two solves on a thread, and yield until it ends. Closing the generator stops it."""
        stop = threading.Event()
        for callback in (self._highs.cbSimplexInterrupt, self._highs.cbMipInterrupt):
            callback.clear()
            callback.subscribe(lambda event: event.interrupt() if stop.is_set() else None)
        try:
            return (yield from in_background(solve))
        finally:
            stop.set()

    def _run(self) -> Any:
        """Solve, and return the model's status. After a failure, HiGHS gets one more try from scratch."""
        for _ in range(2):
            has_failed = self._highs.run() == highspy.HighsStatus.kError
            status = self._highs.getModelStatus()
            expected = Status.kOptimal, Status.kInfeasible, Status.kTimeLimit, Status.kInterrupt
            if not has_failed and status in expected:
                return status
            self._call("clearSolver")
        raise SolverError(f"it ended with the status '{self._highs.modelStatusToString(status)}'")

    def _dual_bound(self, prices: Floats, multipliers: Floats) -> tuple[float, Floats]:
        """The Lagrangian bound on prices × x, which holds for any multipliers, and its reduced costs."""
        sides = np.where(multipliers > 0, self.row_lower, self.row_upper)
        multipliers, sides = (np.where(np.isfinite(sides), array, 0) for array in (multipliers, sides))
        sizes = np.abs(prices) + np.abs(multipliers) @ abs(self.rows)
        reduced = margins.lowered(prices - multipliers @ self.rows, margins.SUM, sizes)
        terms = np.append(multipliers * sides, reduced * np.where(reduced > 0, self.lower, self.upper))
        return margins.lowered(terms.sum(), margins.SUM, np.abs(terms).sum()), reduced

    def relaxed(self, seconds: float = np.inf) -> tuple[Solution, Floats]:
        """The solution with fractions allowed, and its reduced costs.

        The bound is worked out here from the multipliers and the unscaled rows, so that it holds whatever the
        solver's tolerances. A claim that there is no solution is checked in the same way, from the dual ray.
        """
        nothing = np.zeros(len(self.prices))
        try:
            self._set(time_limit=self._highs.getRunTime() + seconds)
            status = self._run()
        except SolverError:
            return Solution(-np.inf, [], False), nothing
        if status == Status.kOptimal:
            solution = self._highs.getSolution()
            multipliers = self._unit * self._row_scale * np.array(solution.row_dual)
            bound, reduced = self._dual_bound(self.prices, multipliers)
            return Solution(bound, [np.clip(solution.col_value, self.lower, self.upper)], True), reduced
        if status == Status.kInfeasible and self._is_surely_empty():
            return Solution(np.inf, [], True), nothing
        return Solution(-np.inf, [], False, status == Status.kTimeLimit), nothing

    def _is_surely_empty(self) -> bool:
        """Whether the bounds or one row alone leave no solution, or else HiGHS's dual ray shows that."""
        nothing = np.zeros(len(self.prices))
        answer, has_ray, ray = self._highs.getDualRay()
        if (
            has_ray
            and answer != highspy.HighsStatus.kError
            and self._dual_bound(nothing, self._row_scale * ray)[0] > 0
        ):
            return True
        rises, falls = self.rows.maximum(0), self.rows.minimum(0)
        least, most = rises @ self.lower + falls @ self.upper, rises @ self.upper + falls @ self.lower
        round_off = margins.ROW * (abs(self.rows) @ self.upper)
        is_missed = (least - round_off > self.row_upper) | (most + round_off < self.row_lower)
        return bool(
            is_missed.any() or (self.lower > self.upper).any() or (self.row_lower > self.row_upper).any()
        )

    def expect_many_small_solves(self) -> None:
        """Leave out the preparation that pays only in a long solve."""
        self._set(presolve="off", simplex_scale_strategy=0, simplex_dual_edge_weight_strategy=1)

    def integer(
        self, seconds: float, start: Floats | None, step: float = 0.0, whole: Bools | None = None
    ) -> Solution:
        """The solution in whole numbers, with all the others that the solver met.

        `start` is a solution to beat, and every price is a multiple of `step`. If `whole` is given, only
        those variables must be whole numbers.
        """
        highs, points, size = self._highs, [], len(self.prices)
        whole = np.ones(size, bool) if whole is None else whole

        def rounded(point: Any) -> Floats:
            return np.where(whole, np.round(point), point)

        self.rescale(step)
        self._call("changeColsIntegrality", size, self._columns, whole.astype(np.uint8))
        self._set(time_limit=max(seconds, 0.01), mip_rel_gap=0.0, mip_abs_gap=0.0)
        if start is not None:
            self._call("setSolution", size, self._columns, 1.0 * start)
        highs.cbMipSolution.subscribe(lambda event: points.append(rounded(event.data_out.mip_solution)))
        status, info = self._run(), highs.getInfo()
        if status == Status.kInfeasible:
            return Solution(np.inf, [], True)
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            points.append(rounded(highs.getSolution().col_value))
        bound = info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else -np.inf
        return Solution(self._unit * (bound - margins.SOLVER), points, status == Status.kOptimal)
