"""Local search: move to the best design that differs at one or two places, until none is better."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.execution.chunks import chunk_size
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import Problem
from snd_jax.search.pool import FAINT, SINGULAR, distinct
from snd_jax.search.task import Steps, Task

# The most neighbours of one design that are scored per move, without and with a sampled criterion.
NEIGHBOURS, SAMPLED_NEIGHBOURS = 512, 64
# In a large plant most exchanges do not affect each other, so that many are tried at once: from the first
# number of candidates, the second number of exchanges.
BUNDLES = ((0, 1), (128, 4), (256, 12), (512, 36))
# The most changes of one place that are combined into pairs.
SINGLES = 1024


def is_quick(task: Task) -> bool:
    """Whether the criterion estimates all swaps at once, so that many designs can descend together."""
    problem = task.problem
    has_copies = len(set(zip(problem.places, problem.kinds, strict=True))) < problem.size
    return len(problem.criteria) == 1 and problem.objectives[0].swaps() is not None and not has_copies


def descend(task: Task, masks: Bools, rng: np.random.Generator) -> Steps:
    """Descend from each of `masks`, all within the limits. The pool sees every design on the way."""
    if is_quick(task):
        for start in range(0, len(masks), task.handful):
            yield from _descend_together(task, masks[start : start + task.handful])
        return
    for choices in task.space.choices(masks):
        yield from _descend_alone(task, choices, rng)


@pytree
class _Exchange:
    criterion: Criterion
    costs: Float[Leaf, " n"]
    free: Bool[Leaf, " n"]
    places: Int[Leaf, " n"]
    per_place: Int[Leaf, ""]
    spendable: Float[Leaf, ""]
    counted: bool = static()
    slots: int = static()  # at least as many as a design has new sensors


def best_exchange(own: _Exchange, part: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """For each mask and each candidate that it could drop, the best to add and the value; n is none.

    `faint` is the weight of a sensor that is off.
    """
    masks, faint = part
    size, estimate = masks.shape[1], own.criterion.swaps()
    assert estimate is not None
    movable = masks & own.free
    # The r-th new sensor is where the running count first reaches r; a slot past the last one gives n.
    leaving = (jnp.cumsum(movable, axis=1)[:, None, :] <= jnp.arange(own.slots + 1)[:, None]).sum(axis=2)
    values = estimate(own.criterion, jnp.maximum(masks, faint[:, None]), leaving)

    costs, places = jnp.append(own.costs, 0.0), jnp.append(own.places, -1)
    held = jnp.zeros(masks.shape, int).at[:, own.places].add(masks.astype(int))[:, own.places]
    has_room, can_enter = (
        jnp.pad(a, ((0, 0), (0, 1)), constant_values=True) for a in (held < own.per_place, ~masks & own.free)
    )
    fits = can_enter[:, None, :] & (has_room[:, None, :] | (places[leaving][:, :, None] == places))
    fits &= (masks @ own.costs)[:, None, None] - costs[leaving][:, :, None] + costs <= own.spendable
    if own.counted:
        fits &= (leaving == size)[:, :, None] == (jnp.arange(size + 1) == size)
    values = jnp.where(fits & ~jnp.isnan(values), values, jnp.inf)
    least = values.min(axis=2, keepdims=True)
    # Unlike `argmin`, this vectorises.
    return leaving, jnp.where(values == least, jnp.arange(size + 1), size).min(axis=2), least[:, :, 0]


def _exchanged(problem: Problem, masks: Bools, leaving: Ints, entering: Ints, values: Floats) -> Bools:
    """(bundles, designs, n): each design after its best exchange, and after several of the next best too."""
    bundles = [size for least, size in BUNDLES if problem.size >= least]
    moved, rows, made = np.pad(masks, ((0, 0), (0, 1))), np.arange(len(masks)), []
    costs = np.append(problem.costs, 0.0)
    for number, slot in enumerate(np.argsort(values, axis=1, kind="stable").T[: bundles[-1]], start=1):
        out, into = leaving[rows, slot], entering[rows, slot]
        moved[:, -1] = False
        fits = ~moved[rows, into] & (moved @ costs - costs[out] + costs[into] <= problem.spendable)
        fits &= values[rows, slot] < np.inf
        moved[rows[fits], out[fits]], moved[rows[fits], into[fits]] = False, True
        if number in bundles:
            made.append(moved[:, :-1].copy())
    return np.stack(made)


def _is_better(values: Floats, misses: Floats, than: Floats, missed: Floats) -> Bools:
    with np.errstate(invalid="ignore"):
        return (misses < missed - 1e-9) | ((misses <= missed) & (values < than - 1e-10 * np.abs(than)))


def _descend_together(task: Task, masks: Bools) -> Steps:
    problem, pool = task.problem, task.pool
    masks = masks[distinct(masks)]
    values, misses = pool.score(masks)
    while len(masks):
        slots = min(-(-int((masks & problem.free).sum(axis=1).max() + 1) // 16) * 16, problem.size)
        limits = problem.free, problem.places, np.int64(problem.per_place), np.float64(problem.spendable)
        own = _Exchange(problem.objectives[0], problem.costs, *limits, problem.count is not None, slots)
        part = masks, np.where(misses >= SINGULAR / 2, FAINT, 0.0)
        exchanges = map_rows(best_exchange, own, part, min(chunk_size(2 * slots * problem.size), 16))
        moved = _exchanged(problem, masks, *exchanges).reshape(-1, problem.size)
        new_values, new_misses = pool.score(moved)
        new_misses[~problem.within_limits(moved)] = np.inf
        bundle = np.lexsort((new_values.reshape(-1, len(masks)), new_misses.reshape(-1, len(masks))), axis=0)[
            0
        ]
        best = bundle * len(masks) + np.arange(len(masks))
        better = best[_is_better(new_values[best, 0], new_misses[best], values[:, 0], misses)]
        better = better[distinct(moved[better])]
        masks, values, misses = moved[better], new_values[better], new_misses[better]
        yield None


def _neighbours(task: Task, choices: Ints, most: int, rng: np.random.Generator) -> Ints:
    """Designs within the limits that differ at one or two places: all, or the likeliest and some others."""
    space, objective = task.space, task.problem.objectives[0]
    option, place = np.nonzero(space.valid & (np.arange(len(space.valid))[:, None] != choices))
    if len(option) > SINGLES:
        option, place = np.stack([option, place])[:, rng.choice(len(option), SINGLES, replace=False)]
    # The last change changes nothing, so that a pair with it is a single change.
    option, place = np.append(option, choices[0]), np.append(place, 0)
    first, second = np.triu_indices(len(option), 1)
    count, cost = (
        space.total(table, choices)
        + (change := table[option, place] - table[choices[place], place])[first]
        + change[second]
        for table in (space.counts, space.costs)
    )
    keep = (space.excess(count, cost) == 0) & ((place[first] != place[second]) | (second == len(option) - 1))
    first, second = first[keep], second[keep]

    def changed(*changes: Ints) -> Ints:
        designs = np.tile(choices, (len(changes[0]), 1))
        for change in changes:
            designs[np.arange(len(designs)), place[change]] = option[change]
        return designs

    if len(first) > most:
        cheap = objective.stand_in() if objective.traits.sampled else objective
        order = rng.permutation(len(first))
        if cheap is not None:
            singles = np.minimum(values_of(cheap, space.masks(changed(np.arange(len(option))))), 1e300)
            promise = singles[first] + singles[second]
            if objective.traits.linear:
                # Any cheaper design would do, and the smallest saving is the likeliest to stay feasible.
                promise = np.where(promise < 2 * singles[-1], -promise, np.inf)
            likeliest = order[np.argsort(promise[order], kind="stable")[: most * 3 // 4]]
            order = np.concatenate([likeliest, order[~np.isin(order, likeliest)]])
        first, second = first[order[:most]], second[order[:most]]
    return changed(second, first)


def _descend_alone(task: Task, choices: Ints, rng: np.random.Generator) -> Steps:
    space, pool = task.space, task.pool
    sampled = any(criterion.traits.sampled for criterion in task.problem.criteria)
    value, miss = pool.score(space.masks(choices[None]))
    while len(near := _neighbours(task, choices, SAMPLED_NEIGHBOURS if sampled else NEIGHBOURS, rng)):
        if sampled and len(pool.masks):
            # Only the best design is worth the draws, and the pool can drop its neighbours early.
            before = pool.best
            pool.add(space.masks(near))
            if not pool.best < before:
                return
            choices = space.choices(pool.masks[:1])[0]
        else:
            values, misses = pool.score(space.masks(near))
            best = np.lexsort((values[:, 0], misses))[:1]
            if not _is_better(values[best, 0], misses[best], value[:, 0], miss)[0]:
                return
            choices, value, miss = near[best[0]], values[best], misses[best]
        yield None
