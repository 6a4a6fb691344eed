"""`local_search`: greedy steps, exchanges and annealing by rank-one updates, for any linear Gaussian model.

Relaxations give a bound meanwhile. A problem that is small enough then goes on to branch and bound.
"""

import time
from collections.abc import Generator

from snd_jax.criteria.base import values_of
from snd_jax.execution.background import in_background
from snd_jax.problem import Problem
from snd_jax.problem.dominance import best_possible
from snd_jax.search import plan, tuning
from snd_jax.search.cuts import budget
from snd_jax.search.heuristics.alongside import alongside, from_the_best_design
from snd_jax.search.methods import cuts
from snd_jax.search.rank_one.scope import form_of, why_no_rank_one
from snd_jax.search.relaxation import working_set
from snd_jax.search.task import Steps, Task, single_objective
from snd_jax.search.tree.bounds import relaxation_type
from snd_jax.search.tree.bounds.entropy import EntropyBound
from snd_jax.search.tree.root import raise_root_bound, relaxed_weights
from snd_jax.search.tree.search import prove


def why_not_applicable(problem: Problem) -> str | None:
    if reason := single_objective(problem):
        return reason
    reason = why_no_rank_one(problem)
    return reason and f"it needs rank-one updates, but {reason}. Use `exact`, `relax` or `genetic`."


def _bounds(task: Task) -> Generator[float | str | None, None, None]:
    problem = task.problem
    if problem.objectives[0].traits.linear:  # no requirement is monotone, so only the tree bounds the price
        return
    yield from raise_root_bound(task)
    is_small = len(task.space.index) <= tuning.MAX_PLACES_TO_BRANCH
    if is_small and issubclass(relaxation_type(problem), EntropyBound):
        yield from prove(task)  # this tree compiles nothing, and often ends before the local search would
        return
    if working_set.why_not_applicable(problem) is None:
        yield from working_set.raise_bound(task)
        return
    if budget.why_no_relaxation(problem) is None:
        # Its first step compiles for seconds, and each later one is a single long call.
        steps = relaxed_weights(task, thorough=False)
        while (yield from in_background(lambda: next(steps, None))) is not None:
            pass
    if plan.why_no_variance_planes(problem) is None:
        from snd_jax.search.cuts.variances import raise_variance_bound

        yield from raise_variance_bound(task)
    if budget.why_not_applicable(problem) is None:
        yield from budget.raise_bound_by_cuts(task)


def search(task: Task) -> Steps:
    from snd_jax.search.rank_one.annealing import is_loaded_quickly
    from snd_jax.search.rank_one.local_search import LocalSearch

    problem, objective = task.problem, task.problem.objectives[0]
    is_large = len(task.space.index) > tuning.MAX_PLACES_TO_BRANCH
    if cuts.why_not_applicable(problem) is None:
        yield from cuts.search(task)
        return
    if "visited" not in task.saved:
        task.saved, task.snapshot = {}, from_the_best_design
        if form_of(problem) == "graph" and objective.traits.monotone:
            task.pool.raise_bound(values_of(objective, best_possible(problem, objective)[None])[0])
        to_the_end = is_large and task.settings.time_limit is not None
        bounding = _bounds(task)
        if not objective.traits.differentiable and not is_loaded_quickly():
            # The bounds of a field compile nothing, so on a first run they go before the annealer's compiler.
            end = time.perf_counter() + cuts.HEAD_START
            for _ in bounding:
                yield None
                if time.perf_counter() > end:
                    break
        yield from alongside(task, LocalSearch(task).steps(), bounding, to_the_end=to_the_end)
    if not task.pool.closed and not (is_large and len(task.pool.masks)):
        yield from prove(task, first_only=is_large)
