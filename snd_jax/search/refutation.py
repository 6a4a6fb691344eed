"""One cheap attempt to refute a proof before it is reported: score the neighbours of the best design."""

import numpy as np

from snd_jax.arrays import Bools
from snd_jax.criteria.base import values_of
from snd_jax.problem import prices_of, tolerance
from snd_jax.search.task import Task

# The most neighbours that are listed, and the most that a Monte Carlo criterion scores.
MOST_LISTED, MOST_SAMPLED = 4096, 8


def _neighbours(task: Task) -> Bools:
    """Designs within the limits that drop, add or exchange one sensor. If they are many, a random few."""
    problem, best, rng = task.problem, task.pool.masks[0], np.random.default_rng(task.settings.seed)
    # Candidate number `problem.size` stands for no sensor.
    leaving, entering = (np.flatnonzero(np.append(problem.free & held, True)) for held in (best, ~best))
    moves, most = len(leaving) * len(entering), min(MOST_LISTED, max(2**21 // problem.size, MOST_SAMPLED))
    row, column = np.divmod(rng.choice(moves, min(moves, most), replace=False), len(entering))
    masks = np.tile(np.append(best, False), (len(row), 1))
    masks[np.arange(len(row)), leaving[row]] = False
    masks[np.arange(len(row)), entering[column]] = True
    masks = masks[:, :-1]
    if problem.objectives[0].traits.linear:
        masks = masks[masks @ prices_of(problem.objectives[0]) < task.pool.best]
    return masks[problem.constraints.satisfied(masks)][: MOST_SAMPLED if task.is_sampled else task.batch_size]


def try_to_refute(task: Task) -> None:
    """If the best design is about to be called optimal, add any better neighbour to the pool.

    The pool then withdraws its bound. If the proof is right, nothing changes.
    """
    pool, objective = task.pool, task.problem.objectives[0]
    if pool.is_front or not (pool.closed and pool.sure and len(pool.masks)):
        return
    masks = _neighbours(task)
    values = masks @ prices_of(objective) if objective.traits.linear else values_of(objective, masks)
    better = masks[values < pool.best - tolerance(objective, pool.best)]
    if len(better) and (feasible := task.problem.feasible(better)).any():
        pool.add(better[feasible])
