"""`milp`: the criteria of events as a mixed-integer linear programme in HiGHS, beside a local search."""

import math
import time
from collections.abc import Generator

import numpy as np

from snd_jax.problem import Problem, margins
from snd_jax.search.events.local_search import LocalSearch
from snd_jax.search.events.scope import terms_of, why_no_linear_form
from snd_jax.search.heuristics.alongside import alongside, from_the_best_design
from snd_jax.search.task import Steps, Task, single_objective
from snd_jax.search.tree.search import prove

# HiGHS starts once the local search has gone this many rounds with no better design.
FIRST_ROUNDS = 8


def why_not_applicable(problem: Problem) -> str | None:
    return why_no_linear_form(problem) or single_objective(problem)


def _floor(problem: Problem) -> float:
    """A bound on the objective from the number of readings alone."""
    terms, is_worst = terms_of(problem.objectives[0])
    most = problem.constraints.most_sensors() + int(problem.installed.sum())
    floors = [
        factor * model.floor(int(np.sort(np.bincount(owners)[: problem.size])[::-1][:most].sum()))
        for model, owners, factor in terms
    ]
    return margins.lowered((max if is_worst else sum)(floors), margins.SUM) if floors else -math.inf


def _bounding(task: Task, deadline: float) -> Generator[float | str | None, None, None]:
    # HiGHS takes a while to load, which other methods should not pay.
    from snd_jax.search.cuts.highs import SolverError
    from snd_jax.search.events.programme import programme_for

    try:
        programme = programme_for(task)
        yield from programme.fractional(task)
        if programme.suits_highs:
            yield from programme.whole_numbers(deadline)
    except SolverError as error:
        task.notes.append(f"HiGHS could not finish the proof, since {error}. The tree search took over.")
    if not task.pool.closed:
        yield from prove(task)


def search(task: Task) -> Steps:
    if "visited" in task.saved:
        yield from prove(task)
        return
    deadline = time.perf_counter() + (task.settings.time_limit or math.inf)
    task.saved, task.snapshot, improving = {}, from_the_best_design, LocalSearch(task).steps()
    task.pool.raise_bound(_floor(task.problem))
    while not task.pool.closed and next(improving) < FIRST_ROUNDS:
        yield None
    yield from alongside(task, improving, _bounding(task, deadline))
