"""A design for a run whose search gave none: by greedy rank-one steps, or else the fullest design."""

import numpy as np

from snd_jax.problem.dominance import best_possible
from snd_jax.search.rank_one.scope import why_no_rank_one
from snd_jax.search.task import Steps, Task

BY_GREEDY = "The search had no design when it was stopped, so this one is from greedy steps."
FULLEST = "The search found no design, so this is the fullest one that fits the limits."


def add_fullest(task: Task) -> None:
    """Try the best sensors at every place, and the last option at every place."""
    problem, space = task.problem, task.space
    masks = [
        best_possible(problem, criterion) for criterion in problem.criteria if not criterion.traits.linear
    ]
    choices = np.vstack([*(space.choices(mask[None]) for mask in masks[:2]), space.valid.sum(axis=0) - 1])
    for mask in (
        np.unique(space.masks(choices), axis=0) if problem.size < 10_000 else space.masks(choices[:1])
    ):
        if not len(task.pool.masks):
            task.pool.add(mask[None])
    if len(task.pool.masks):
        task.notes.append(FULLEST)


def search(task: Task) -> Steps:
    """Stop at the first design. For a front, it is that of the first objective that is not a price."""
    problem = task.problem
    goals = [each for each in problem.objectives if not each.traits.linear] or problem.objectives
    single = Task(problem.replace(objective=goals[0]), task.settings) if task.pool.is_front else task
    if why_no_rank_one(single.problem) is None:
        from snd_jax.search.rank_one.local_search import LocalSearch

        for _ in LocalSearch(single).construct():
            if len(single.pool.masks):
                break
            yield None
    if single is not task:
        task.pool.add(single.pool.masks[:1])
    if len(task.pool.masks):
        task.notes.append(BY_GREEDY)
        return
    add_fullest(task)
    if not len(task.pool.masks) and (problem.constraints.is_counted or problem.constraints.is_budgeted):
        yield None
        # Spread evenly, as the limits allow, since nothing better is known.
        choices = np.random.default_rng(task.settings.seed).integers(
            task.space.valid.sum(axis=0), size=(1, len(task.space.index))
        )
        task.pool.add(task.space.masks(task.space.repair(choices, fill=True)))
        task.notes += ["The search had no design when it was stopped, so this is a random one."] * len(
            task.pool.masks
        )
