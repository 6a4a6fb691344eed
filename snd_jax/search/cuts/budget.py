"""A bound on the best variances within a budget or a count, from the cuts of the cheapest design.

If every design whose value is at most some level costs more than the budget, then the optimum lies above that
level. Levels are tried by bisection. Those near the optimum are the hardest, so each trial has limited time.
"""

import contextlib
import dataclasses
import time
from collections.abc import Generator
from typing import Literal

import numpy as np

from snd_jax.criteria.base import values_of
from snd_jax.criteria.linear import cost
from snd_jax.problem import Problem, Requirement, margins
from snd_jax.problem.dominance import best_possible
from snd_jax.search.cuts import scope
from snd_jax.search.pool import SolutionPool
from snd_jax.search.task import Task

NAME = "the least price of each value, by cuts"
# The time for one trial at first, in seconds. It grows by this factor once the levels left are all too hard.
FIRST_SECONDS, GROWTH = 3.0, 3.0
# The bisection ends when its interval is this share of the gap, and the whole gap is tried at this ratio.
NARROW, NEARLY_PROVED = 0.3, 1.03


def why_not_applicable(problem: Problem) -> str | None:
    """Why the objective cannot be bounded in this way, if it cannot."""
    objective, constraints = problem.objectives[0], problem.constraints
    if not (constraints.is_budgeted or constraints.is_counted):
        return "there is neither a budget nor a count"
    if reason := scope.why_not_on_graph(objective) and scope.why_not_dense(objective):
        return reason
    structure = objective.structure()
    if not structure.is_worst or any(part.measure == "sum" for part in structure.parts):
        return "the objective is a sum, for which the relaxation gives more"
    return None


def why_no_relaxation(problem: Problem) -> str | None:
    """Why the convex relaxation is not worth solving before these cuts, if it is not."""
    if why_not_applicable(problem) is None and scope.why_not_on_graph(problem.objectives[0]):
        return "the disturbance cuts include its planes"
    return None


@dataclasses.dataclass(eq=False)
class _Affordable(SolutionPool):
    """A pool for which only the designs that cost at most `most` matter, and any one of them will do."""

    most: float = 0.0

    @property
    def best(self) -> float:
        return min(super().best, margins.raised(self.most, margins.ACCURACY) + 1e-200)

    @property
    def closed(self) -> bool:
        return self.best <= self.most or self.bound > self.most


def _try_level(
    task: Task, level: float, seconds: float
) -> Generator[str | None, None, Literal["none", "found", "open"]]:
    """Find out whether a design within the limits has a value of at most `level`."""
    from snd_jax.search.cuts.master import Master  # which loads HiGHS

    problem, objective = task.problem, task.problem.objectives[0]
    require = (*problem.require, Requirement(objective, level / (1 + margins.VALUE)))
    # The budget, or else the count, becomes the price to minimise.
    *_, (prices, most, is_count) = problem.constraints.resources()
    freed = {"count" if is_count else "budget": None}
    trial = Task(problem.replace(objective=cost(prices), require=require, **freed), task.settings)
    trial.pool = pool = _Affordable(trial.problem, most=most)
    with contextlib.closing(Master(trial).steps()) as steps:
        began = time.perf_counter()
        for step in steps:
            # Loading does not count, nor does the time that others take between two steps.
            seconds -= (time.perf_counter() - began) * (pool.evaluated > 0)
            if pool.closed or seconds < 0:
                break
            yield step
            began = time.perf_counter()
    task.pool.evaluated += pool.evaluated
    task.pool.add(pool.masks)
    return "found" if pool.best <= most else "none" if pool.closed and pool.sure else "open"


def raise_bound_by_cuts(task: Task) -> Generator[str | None, None, None]:
    """Raise the bound until it meets the best design. With no time limit, it ends where that is hard."""
    problem, pool, objective = task.problem, task.pool, task.problem.objectives[0]
    pool.raise_bound(values_of(objective, best_possible(problem, objective)[None])[0])
    seconds, too_hard, met = FIRST_SECONDS, np.inf, np.inf
    while not pool.closed and pool.best > 0:
        best = min(met, pool.best, 1e6 * pool.bound or np.inf) * (1 - margins.VALUE / 2)
        if best == np.inf or best <= pool.bound:
            return
        # Levels are compared by their logarithms.
        low, high = max(pool.bound, best / 1e3), min(too_hard, best)
        if high <= low or np.log(high / low) < NARROW * np.log(best / low):
            if task.settings.time_limit is None:
                return
            level, seconds, too_hard = min(max(high, low * NEARLY_PROVED), best), GROWTH * seconds, np.inf
        else:
            level = best if high == best < NEARLY_PROVED * low else np.sqrt(low * high)
        answer = yield from _try_level(task, level, seconds)
        if answer == "none":
            pool.raise_bound(level)
        elif answer == "open":
            too_hard = level
        elif pool.best > level:  # the design found is short of the count, so this level cannot be ruled out
            met = level
            if level < NEARLY_PROVED * low:
                return
        yield None
