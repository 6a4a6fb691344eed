"""`exact`: branch and bound, from the design that `relax` finds."""

import math

from snd_jax.problem import Problem, prices_of
from snd_jax.search.infeasible import cheapest_designs
from snd_jax.search.methods import relax
from snd_jax.search.task import Steps, Task
from snd_jax.search.tree.bounds import can_prune
from snd_jax.search.tree.epsilon import sweep_front
from snd_jax.search.tree.search import prove


def why_not_applicable(problem: Problem) -> str | None:
    if len(problem.objectives) > 2:
        return "it sweeps fronts of two objectives only. Use `enumerate` or `nsga2`."
    if not can_prune(problem):
        return (
            "it needs a criterion that is convex or monotone, or that offers such a lower bound. "
            "Use `enumerate` for a proof, or `genetic`."
        )
    return None


def search(task: Task) -> Steps:
    if task.pool.is_front:
        yield from sweep_front(task, search)
        return
    weights, objective = None, task.problem.objectives[0]
    if not task.saved:
        if objective.traits.linear:
            for mask in cheapest_designs(task.problem, prices_of(objective)):
                task.pool.raise_bound(float(mask @ prices_of(objective)))
        weights = yield from relax.find_design(task, thorough=False)
    if task.pool.bound < math.inf:
        yield from prove(task, weights)
