"""`relax`: solve the relaxed problem, then find the best design near its weights.

The designs tried are the plain rounding, every way to settle the places that the relaxation is unsure of,
randomised roundings, and all that swaps lead to from the best of these.
"""

from collections.abc import Generator

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.problem import Problem
from snd_jax.search.heuristics import conditional_gradient, neighbourhood, swaps
from snd_jax.search.task import Steps, Task, single_objective
from snd_jax.search.tree.bounds import can_prune
from snd_jax.search.tree.bounds.monotone import bound_with_all
from snd_jax.search.tree.root import relaxed_weights
from snd_jax.search.tree.search import prove


def why_not_applicable(problem: Problem) -> str | None:
    criteria = problem.criteria[len(problem.objectives) :]
    criteria = criteria if problem.objectives[0].traits.linear else problem.objectives[:1]
    if criteria and all(criterion.surrogate() is None for criterion in criteria):
        return "it needs a differentiable criterion. Use `enumerate`, `greedy` or `genetic`."
    return single_objective(problem)


def find_design(task: Task, *, thorough: bool) -> Generator[None, None, Floats]:
    """Add good designs to the pool, and return the (options, places) weights that led to them."""
    problem, space, pool = task.problem, task.space, task.pool
    pool.raise_bound(bound_with_all(problem))
    weights = space.valid / space.valid.sum(axis=0)
    if conditional_gradient.applies(problem):
        yield from conditional_gradient.find_design(task)
        return weights
    for call, weights in enumerate(relaxed_weights(task, thorough=thorough)):
        if call == 0:
            pool.add(neighbourhood.first_designs(task, weights))
        yield None
    rng = np.random.default_rng(task.settings.seed)
    if swaps.is_quick(task):
        # One descent first, so that a large problem soon has a good design to show.
        pool.add(neighbourhood.first_designs(task, weights))
        for _ in swaps.descend(task, pool.masks[:1], rng):
            yield None
    tried_all = yield from neighbourhood.enumerate_undecided(task, weights)
    if tried_all and thorough and (not task.is_sampled or can_prune(problem)):
        pool.raise_bound(np.inf)
    else:
        yield from neighbourhood.round_and_descend(task, weights, rng, thorough=thorough)
    return weights


def search(task: Task) -> Steps:
    weights = yield from find_design(task, thorough=True)
    if not len(task.pool.masks) and not task.pool.closed:
        task.notes.append("No rounding was feasible, so the search branched until one was.")
        yield from prove(task, weights, first_only=True)
        yield from swaps.descend(task, task.pool.masks[:1], np.random.default_rng(task.settings.seed))
