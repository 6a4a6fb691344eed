"""`local_search`: designs for a large flowsheet, by reverse greedy and rank-one updates on its graph.

Relaxations give a bound meanwhile. A plant that is small enough then goes on to branch and bound.
"""

from collections.abc import Generator

from snd_jax.criteria.base import values_of
from snd_jax.criteria.flows import flows_of
from snd_jax.execution.background import in_background
from snd_jax.problem import Problem
from snd_jax.problem.dominance import best_possible
from snd_jax.search.flowsheet.scope import why_not_on_graph
from snd_jax.search.heuristics.alongside import alongside, from_the_best_design
from snd_jax.search.methods import cuts
from snd_jax.search.task import Steps, Task, single_objective
from snd_jax.search.tree.root import relaxed_weights
from snd_jax.search.tree.search import prove

# The most places at which branch and bound is worth trying.
BRANCHING_MOST = 300
# With more key streams than this, cutting planes on bounded gains are too slow to pass the convex relaxation.
MOST_KEYS = 512


def why_not_applicable(problem: Problem) -> str | None:
    return single_objective(problem) or why_not_on_graph(problem)


def _bounds(task: Task) -> Generator[str | None, None, None]:
    from snd_jax.search.cuts.variances import raise_variance_bound

    flows = flows_of(task.problem.objectives[0])
    assert flows is not None
    # Its first step compiles for seconds, and each later one is a single long call.
    steps = relaxed_weights(task, thorough=False)
    while (yield from in_background(lambda: next(steps, None))) is not None:
        pass
    if flows.measure != "log_det" and len(flows.of) <= MOST_KEYS:
        yield from raise_variance_bound(task)


def search(task: Task) -> Steps:
    # Numba takes a second to load, which other methods should not pay.
    from snd_jax.search.flowsheet.local_search import LocalSearch

    problem, objective, places = task.problem, task.problem.objectives[0], len(task.space.index)
    if objective.traits.linear:
        yield from cuts.search(task)
        return
    if "visited" not in task.saved:
        task.saved, task.snapshot = {}, from_the_best_design
        fullest = best_possible(problem, objective)[None]
        task.pool.raise_bound(values_of(objective, fullest)[0])
        task.pool.add(fullest)
        to_the_end = places > BRANCHING_MOST and task.settings.time_limit is not None
        yield from alongside(task, LocalSearch(task).steps(), _bounds(task), to_the_end=to_the_end)
    if not task.pool.closed and (places <= BRANCHING_MOST or not len(task.pool.masks)):
        yield from prove(task, first_only=places > BRANCHING_MOST)
