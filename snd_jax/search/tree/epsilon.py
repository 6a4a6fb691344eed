"""The ε-constraint method for two objectives: minimise one, cap the other just below its value, repeat."""

import dataclasses
from collections.abc import Callable

import numpy as np

from snd_jax.problem import FINITE, Requirement, prices_of, tolerance
from snd_jax.search.task import State, Steps, Task


def sweep_front(task: Task, minimise: Callable[[Task], Steps]) -> Steps:
    """Trace the front with `minimise`, which proves optima. Each solve starts from the designs before it."""
    problem, limit = task.problem, float(task.saved.get("limit", FINITE))
    held = 0 if problem.objectives[0].traits.linear else 1
    capped, free = problem.objectives[held], problem.objectives[1 - held]
    is_cost = capped.traits.linear and np.array_equal(prices_of(capped), problem.costs)

    def snapshot() -> State:
        return {"limit": limit}

    task.snapshot = snapshot
    known = task.pool.masks
    while not (is_cost and limit < 0):
        if is_cost:
            narrowed = problem.replace(objective=free, budget=problem.constraints.budget_within(limit))
        else:
            narrowed = problem.replace(objective=free, require=(*problem.require, Requirement(capped, limit)))
        inner = Task(narrowed, dataclasses.replace(task.settings, gap=0.0), task.cluster)
        inner.pool.add(known)
        for _ in minimise(inner):
            if not len(task.pool.masks):
                task.pool.score(inner.pool.masks[:1])
            yield None
        known = inner.pool.masks
        task.pool.evaluated += inner.pool.evaluated
        task.pool.sure &= inner.pool.sure
        if not len(known):
            break
        reached = task.pool.score(known)[0][: inner.pool.tied, held].min()
        limit = reached - max(3 * tolerance(capped, reached), 1e-300)
        yield None
    task.pool.raise_bound(np.inf)
