"""Copies of one sensor as one integer variable, when they arrive as separate candidates.

A tree that tells copies apart proves the same thing once for each way to exchange them.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.problem import Problem, prices_of
from snd_jax.search.pool import MOST_TIES
from snd_jax.search.task import Task

# Every place is padded to the longest catalogue, so merging must leave at most this share of the variables,
SHRINK = 0.75
# and no variable may have more values than this.
MOST_COPIES = 64


def _labels(criterion: Criterion) -> Floats | Ints | None:
    return prices_of(criterion) if criterion.traits.linear else criterion.structure().copies()


def merged(task: Task) -> Task:
    """`task` with each set of copies at a place of its own, if that pays. The two share their pool."""
    problem = task.problem
    labels = [labels for criterion in problem.criteria if (labels := _labels(criterion)) is not None]
    is_crowded = np.bincount(problem.places, ~problem.forbidden).max() > problem.per_place
    if is_crowded or len(labels) < len(problem.criteria):
        return task
    decided = np.where(problem.free, -1, np.arange(problem.size))
    keys = np.column_stack([*labels, problem.costs, problem.constraints.column_labels(), decided])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if len(set(groups[problem.free])) > SHRINK * problem.free.sum():
        return task
    most = int(np.bincount(groups).max())
    is_merged = len(set(zip(groups, problem.places, problem.kinds, strict=True))) == groups.max() + 1
    if is_merged or min(most, problem.constraints.most_sensors()) > MOST_COPIES:
        return task
    per_place = max(min(most, problem.constraints.most_sensors()), 1)
    grouped = Task(problem.replace(places=groups, kinds=groups, per_place=per_place), task.settings)
    grouped.pool = task.pool
    return grouped


def merged_weights(grouped: Task, relaxed_mask: Floats) -> Floats:
    """(options, places) weights that mix the two numbers of copies nearest to the relaxed mask's."""
    space = grouped.space
    total = np.bincount(grouped.problem.places, relaxed_mask)
    wanted = np.append(total[grouped.problem.places], 0)[space.members[1, :, 0]]
    weights = space.valid * (np.maximum(1 - np.abs(space.counts - wanted), 0) + 1e-9)
    return weights / weights.sum(axis=0)


def separate_weights(task: Task, relaxed_mask: Floats) -> Floats:
    """(options, places) weights in which each candidate is taken independently, as often as the mask says."""
    chance = np.clip(relaxed_mask, 1e-6, 1 - 1e-6)
    logits = np.where(task.space.valid, task.space.totals(np.log(chance / (1 - chance))), -np.inf)
    weights = np.exp(logits - logits.max(axis=0))
    return weights / weights.sum(axis=0)


def exchanges(problem: Problem, mask: Bools) -> Iterator[Bools]:
    """The designs that take as many of each kind of copy in `problem` as `mask` does."""
    groups = [np.flatnonzero(problem.kinds == kind) for kind in np.unique(problem.kinds[mask])]
    ways = (itertools.combinations(group.tolist(), int(mask[group].sum())) for group in groups)
    for taken in itertools.product(*(itertools.islice(way, MOST_TIES + 2) for way in ways)):
        yield np.isin(np.arange(problem.size), list(itertools.chain(*taken)))


def add_ties(task: Task, grouped: Task) -> None:
    """Add the designs that differ from the best ones only in which copies they take."""
    for mask in task.pool.masks[: task.pool.tied] if grouped is not task else ():
        masks = np.array(list(itertools.islice(exchanges(grouped.problem, mask), MOST_TIES + 2)))
        task.pool.add(task.space.masks(task.space.choices(masks)))
