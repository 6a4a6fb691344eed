"""`relax`: solve the relaxed problem, then find the best design near its weights.

The designs tried are the plain rounding, every way to settle the places that the relaxation is unsure of,
randomised roundings, and all that swaps lead to from the best of these.
"""

from collections.abc import Generator, Iterator

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import values_of
from snd_jax.problem import Problem
from snd_jax.search.heuristics import rounding, swaps
from snd_jax.search.infeasible import cheapest_designs
from snd_jax.search.methods.greedy import shed
from snd_jax.search.pool import distinct
from snd_jax.search.relaxation import solver
from snd_jax.search.task import Steps, Task, single_objective
from snd_jax.search.tree.bounding import bounder, bounding, can_prune, guide_for, with_everything

# The undecided places are enumerated up to this many designs, without and with a sampled criterion.
UNDECIDED, SAMPLED_UNDECIDED = 4096, 64
# How many roundings descend by swaps when each neighbour has to be scored.
SLOW_DESCENTS = 8
# Rounds in which the best designs are mixed with the weights, rounded and improved again.
REMIXES = 3
BLOCK = 512


def why_not_applicable(problem: Problem) -> str | None:
    objective = problem.objectives[0]
    criteria = [each.criterion for each in problem.require] if objective.traits.linear else [objective]
    if criteria and all(criterion.stand_in() is None for criterion in criteria):
        return "it needs a differentiable criterion. Use `enumerate`, `greedy` or `genetic`."
    return single_objective(problem)


def relaxed_weights(task: Task, *, thorough: bool = True) -> Iterator[Floats]:
    """Ever better (options, places) weights; the pool gets their bound. Nothing if there is no gradient."""
    problem, space, pool = task.problem, task.space, task.pool
    guide = guide_for(task, proving=True)
    proving = bool(guide.criteria)
    guide = guide if proving else guide_for(task, proving=False)
    if problem.objectives[0].traits.linear and not len(pool.masks):
        # A price has no gradient to follow until some design says how much may be spent.
        for _ in shed(task):
            pass
    if not guide.criteria:
        return
    # A convex function has one minimum, so further starts only help the method along.
    starts = min(task.settings.starts, 2) if proving and problem.size > 200 else task.settings.starts
    starts *= thorough or not proving
    for weights in solver.solve(task, bounder(task, guide, pool.best), proving, starts):
        task.weights = space.spread(weights[None])[0]
        yield weights


def _fills(task: Task) -> bool:
    """Whether spending more can be expected to help."""
    objective = task.problem.objectives[0]
    return bounding(objective, "monotone") is not None or not objective.traits.convex


def plain_rounding(task: Task, weights: Floats) -> Bools:
    return task.space.masks(rounding.plain(task.space, weights, fill=_fills(task)))


def find_design(task: Task, *, thorough: bool) -> Generator[None, None, Floats]:
    """Offer good designs to the pool, and return the (options, places) weights that led to them."""
    problem, space, pool = task.problem, task.space, task.pool
    pool.raise_bound(with_everything(problem))
    weights = space.valid / space.valid.sum(axis=0)
    for call, weights in enumerate(relaxed_weights(task, thorough=thorough)):
        if call == 0:
            pool.add(np.vstack([plain_rounding(task, weights), *_observable(task, weights)]))
        yield None
    rng, sampled = np.random.default_rng(task.settings.seed), any(c.traits.sampled for c in problem.criteria)

    if swaps.is_quick(task):
        # One descent first, so that a large problem soon has a good design to show.
        pool.add(np.vstack([plain_rounding(task, weights), *_observable(task, weights)]))
        for _ in swaps.descend(task, pool.masks[:1], rng):
            yield None

    around = space.choices(plain_rounding(task, weights))[0]
    most = SAMPLED_UNDECIDED if sampled else min(UNDECIDED, 8 * task.handful)
    choices, is_all = rounding.undecided(space, weights, around, most)
    for start in range(0, len(choices), task.handful):
        pool.add(space.masks(choices[start : start + task.handful]))
        yield None
    if is_all and thorough and (can_prune(problem) or not sampled):
        pool.raise_bound(np.inf)
        return weights

    count = task.settings.roundings if thorough else min(task.settings.roundings, task.handful // 4)
    for remix in range(1 + REMIXES * swaps.is_quick(task)):
        mixed = weights
        if remix and len(pool.masks):
            leaders = space.choices(pool.masks[:: remix + 1][: 8 // 2**remix])
            mixed = 0.35 * weights + 0.65 * (leaders[:, None] == np.arange(len(weights))[:, None]).mean(
                axis=0
            )
        for start in range(0, count // (4 if remix else 1) or 1, BLOCK):
            size = min(count // (4 if remix else 1) - start, BLOCK) or 1
            masks = space.masks(rounding.randomised(space, mixed, size, rng, fill=_fills(task)))
            masks = np.vstack([pool.masks[:2], masks, *(() if remix else _observable(task, weights))])
            masks = masks[problem.within_limits(masks)]
            for _ in swaps.descend(task, _starts(task, masks[distinct(masks)], thorough, sampled), rng):
                yield None
    return weights


def _observable(task: Task, weights: Floats) -> list[Bools]:
    """The cheapest and the heaviest designs with a finite value, where a criterion knows them, filled up."""
    space, problem = task.space, task.problem
    found = []
    for prices in (problem.costs, 1 - space.spread(weights[None])[0]):
        for mask in cheapest_designs(problem, prices):
            choices = space.choices(mask[None])
            kept = (np.arange(len(weights))[:, None] == choices) & (choices > 0)
            found.append(
                space.masks(rounding.repair(space, choices, (weights + 9 * kept)[None], fill=_fills(task)))
            )
    return found


def _starts(task: Task, masks: Bools, thorough: bool, sampled: bool) -> Bools:
    """Those of `masks` that are worth a descent."""
    if swaps.is_quick(task) or not len(masks):
        return masks
    if sampled:
        if (smooth := task.problem.objectives[0].stand_in()) is not None:
            masks = masks[np.argsort(values_of(smooth, masks), kind="stable")]
        task.pool.add(masks[:SAMPLED_UNDECIDED])
        return task.pool.masks[:1] if len(task.pool.masks) else masks[:1]
    values, misses = task.pool.score(masks)
    return masks[np.lexsort((values[:, 0], misses))[: SLOW_DESCENTS if thorough else 2]]


def search(task: Task) -> Steps:
    weights = yield from find_design(task, thorough=True)
    if not len(task.pool.masks) and not task.pool.closed:
        from snd_jax.search.methods.exact import prove  # which itself starts from this module

        task.notes.append("No rounding was feasible, so the search branched until one was.")
        yield from prove(task, weights, first_only=True)
        yield from swaps.descend(task, task.pool.masks[:1], np.random.default_rng(task.settings.seed))
