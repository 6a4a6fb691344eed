"""A linear programme in HiGHS, to which rows can be added, and which may have whole-number variables."""

import threading
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import highspy
import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.execution.background import in_background

Status = highspy.HighsModelStatus
T = TypeVar("T")


class Solution(NamedTuple):
    bound: float  # +inf if there is no solution, and −inf if nothing is known
    points: list[Floats]  # the best last
    is_final: bool  # whether the solver ran to its end


class Programme:
    """Minimise prices × x, with x between `lower` and `upper`."""

    def __init__(self, prices: Floats, lower: Floats, upper: Floats) -> None:
        self.prices, self.lower, self.upper = prices, 1.0 * lower, 1.0 * upper
        self._scale = float(np.median(np.abs(prices[prices != 0]))) if prices.any() else 1.0
        self._columns = np.arange(len(prices), dtype=np.int32)
        self._highs: Any = highspy.Highs()
        self._set(output_flag=False)
        self._highs.addVars(len(prices), self.lower, self.upper)
        self._highs.changeColsCost(len(prices), self._columns, prices / self._scale)
        self.rows = sparse.csr_array((0, len(prices)))
        self.row_lower, self.row_upper = np.zeros((2, 0))

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def add_rows(self, rows: sparse.csr_array, lower: Any, upper: Any = np.inf) -> None:
        lower, upper = (np.broadcast_to(side, rows.shape[0]).astype(np.float64) for side in (lower, upper))
        self._highs.addRows(rows.shape[0], lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        self.rows = sparse.vstack([self.rows, rows], format="csr")
        self.row_lower, self.row_upper = np.append(self.row_lower, lower), np.append(self.row_upper, upper)

    def keep_rows(self, kept: Bools) -> None:
        self._highs.deleteRows(int((~kept).sum()), np.flatnonzero(~kept).astype(np.int32))
        self.rows, self.row_lower, self.row_upper = (
            self.rows[kept],
            self.row_lower[kept],
            self.row_upper[kept],
        )

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = 1.0 * lower, 1.0 * upper
        self._highs.changeColsBounds(len(lower), self._columns, self.lower, self.upper)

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

    def relaxed(self) -> tuple[Solution, Floats]:
        """The solution with fractions allowed, and its reduced costs.

        The bound is worked out here from the multipliers, so that it holds whatever the solver's tolerances.
        """
        self._highs.run()
        status, solution = self._highs.getModelStatus(), self._highs.getSolution()
        if status != Status.kOptimal:
            is_empty = status == Status.kInfeasible
            return Solution(np.inf if is_empty else -np.inf, [], is_empty), np.zeros(len(self.prices))
        multipliers = self._scale * np.array(solution.row_dual)
        sides = np.where(multipliers > 0, self.row_lower, self.row_upper)
        multipliers, sides = (np.where(np.isfinite(sides), array, 0) for array in (multipliers, sides))
        reduced = self.prices - multipliers @ self.rows
        terms = np.append(multipliers * sides, reduced * np.where(reduced > 0, self.lower, self.upper))
        point = np.clip(solution.col_value, self.lower, self.upper)
        return Solution(terms.sum() - 1e-13 * np.abs(terms).sum(), [point], True), reduced

    def integer(self, seconds: float, start: Floats | None) -> Solution:
        """The solution in whole numbers, with all the others that the solver met. `start` is one to beat."""
        highs, points = self._highs, []
        if not len(self.prices):
            is_met = (self.row_lower <= 1e-9).all() and (self.row_upper >= -1e-9).all()
            return Solution(0.0 if is_met else np.inf, [], True)
        highs.changeColsIntegrality(len(self.prices), self._columns, np.ones(len(self.prices), np.uint8))
        self._set(time_limit=max(seconds, 0.01), mip_rel_gap=0.0, mip_abs_gap=0.0)
        if start is not None:
            highs.setSolution(len(start), self._columns, 1.0 * start)
        highs.cbMipSolution.subscribe(lambda event: points.append(np.round(event.data_out.mip_solution)))
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == Status.kInfeasible:
            return Solution(np.inf, [], True)
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            points.append(np.round(highs.getSolution().col_value))
        if status == Status.kOptimal:
            return Solution(float(self.prices @ points[-1]), points, True)
        is_cut_short = status in (Status.kTimeLimit, Status.kInterrupt) and np.isfinite(info.mip_dual_bound)
        return Solution(
            self._scale * (info.mip_dual_bound - 1e-6) if is_cut_short else -np.inf, points, False
        )
