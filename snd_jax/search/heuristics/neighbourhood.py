"""Search the designs near relaxed weights, which are (options, places)."""

from collections.abc import Generator, Iterator

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import values_of
from snd_jax.search.heuristics import rounding, swaps
from snd_jax.search.infeasible import cheapest_designs
from snd_jax.search.pool import distinct
from snd_jax.search.relaxation.surrogate import with_trait
from snd_jax.search.task import Task

# The undecided places are enumerated up to this many designs, without and with a sampled criterion.
UNDECIDED, SAMPLED_UNDECIDED = 4096, 64
# How many roundings descend by swaps when each neighbour has to be scored.
SLOW_DESCENTS = 8
# Rounds in which the best designs are mixed with the weights, rounded and improved again.
REMIXES = 3
BLOCK = 512


def _fills(task: Task) -> bool:
    """Whether spending more can be expected to help."""
    objective = task.problem.objectives[0]
    return with_trait(objective, "monotone") is not None or not objective.traits.convex


def plain_rounding(task: Task, weights: Floats) -> Bools:
    return task.space.masks(rounding.plain(task.space, weights, fill=_fills(task)))


def _observable(task: Task, weights: Floats) -> Iterator[Bools]:
    """The cheapest and the heaviest designs with a finite value, where a criterion knows them, filled up."""
    space, problem = task.space, task.problem
    for prices in (problem.costs, 1 - space.spread(weights[None])[0]):
        for mask in cheapest_designs(problem, prices):
            choices = space.choices(mask[None])
            kept = (np.arange(len(weights))[:, None] == choices) & (choices > 0)
            yield space.masks(space.repair(choices, (weights + 9 * kept)[None], fill=_fills(task)))


def first_designs(task: Task, weights: Floats) -> Bools:
    """The plain rounding, which is often singular, and a few designs that are not."""
    return np.vstack([plain_rounding(task, weights), *_observable(task, weights)])


def enumerate_undecided(task: Task, weights: Floats) -> Generator[None, None, bool]:
    """Try every way to settle the places whose weights are least sure. Returns whether that was all."""
    around = task.space.choices(plain_rounding(task, weights))[0]
    most = SAMPLED_UNDECIDED if task.is_sampled else min(UNDECIDED, 8 * task.batch_size)
    choices, is_all = rounding.undecided(task.space, weights, around, most)
    for start in range(0, len(choices), task.batch_size):
        task.pool.add(task.space.masks(choices[start : start + task.batch_size]))
        yield None
    return is_all


def round_and_descend(
    task: Task, weights: Floats, rng: np.random.Generator, *, thorough: bool
) -> Iterator[None]:
    """Randomised rounding, then local search from the roundings."""
    space, pool = task.space, task.pool
    first_count = task.settings.roundings if thorough else min(task.settings.roundings, task.batch_size // 4)
    for remix in range(1 + REMIXES * swaps.is_quick(task)):
        mixed, count = weights, max(first_count // (4 if remix else 1), 1)
        if remix and len(pool.masks):
            leaders = space.choices(pool.masks[:: remix + 1][: 8 // 2**remix])
            mixed = 0.35 * weights + 0.65 * (leaders[:, None] == np.arange(len(weights))[:, None]).mean(0)
        for start in range(0, count, BLOCK):
            choices = rounding.randomised(space, mixed, min(count - start, BLOCK), rng, fill=_fills(task))
            masks = np.vstack(
                [pool.masks[:2], space.masks(choices), *(() if remix else _observable(task, weights))]
            )
            masks = masks[task.problem.constraints.satisfied(masks)]
            for _ in swaps.descend(task, _starts(task, masks[distinct(masks)], thorough), rng):
                yield None


def _starts(task: Task, masks: Bools, thorough: bool) -> Bools:
    """Those of `masks` that are worth a descent."""
    if swaps.is_quick(task) or not len(masks):
        return masks
    if task.is_sampled:
        if (smooth := task.problem.objectives[0].surrogate()) is not None:
            masks = masks[np.argsort(values_of(smooth, masks), kind="stable")]
        task.pool.add(masks[:SAMPLED_UNDECIDED])
        return task.pool.masks[:1] if len(task.pool.masks) else masks[:1]
    values, violations = task.pool.score(masks)
    return masks[np.lexsort((values[:, 0], violations))[: SLOW_DESCENTS if thorough else 2]]
