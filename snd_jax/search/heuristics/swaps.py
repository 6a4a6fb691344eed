"""Local search: move to the best design that differs at one or two places, until none is better."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem.constraints import DenseRows
from snd_jax.search.pool import SINGULAR, TRACE_WEIGHT, distinct
from snd_jax.search.task import Steps, Task

# The most neighbours of one design that are scored per move, without and with a sampled criterion.
NEIGHBOURS, SAMPLED_NEIGHBOURS = 512, 64
# In a large plant most exchanges do not affect each other, so that many are tried at once: from the first
# number of candidates, the second number of exchanges.
EXCHANGES_AT_ONCE = ((0, 1), (128, 4), (256, 12), (512, 36))
# The most changes of one place that are combined into pairs.
SINGLES = 1024
# With more of the user's constraint rows than this, neighbours are scored one by one.
MOST_ROWS = 16


def is_quick(task: Task) -> bool:
    """Whether the criterion estimates all swaps at once, so that many designs can descend together."""
    problem = task.problem
    if len(problem.criteria) > 1 or problem.objectives[0].swaps() is None:
        return False
    has_copies = len(set(zip(problem.places, problem.kinds, strict=True))) < problem.size
    return not has_copies and problem.constraints.dense_rows(MOST_ROWS) is not None


def descend(task: Task, masks: Bools, rng: np.random.Generator) -> Steps:
    """Descend from each of `masks`, all within the limits. The pool sees every design on the way."""
    if is_quick(task):
        for start in range(0, len(masks), task.batch_size):
            yield from _descend_together(task, masks[start : start + task.batch_size])
        return
    for choices in task.space.choices(masks):
        yield from _descend_alone(task, choices, rng)


@pytree
class _Exchange:
    criterion: Criterion
    rows: DenseRows
    free: Bool[Leaf, " n"]
    places: Int[Leaf, " n"]
    per_place: Int[Leaf, ""]
    slots: int = static()  # at least as many as a design has new sensors


def best_exchange(exchange: _Exchange, part: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """For each mask and each candidate that it could drop, the best to add and the value; n is none.

    `off_weight` is the weight of a sensor that is off.
    """
    masks, off_weight = part
    size, estimate = masks.shape[1], exchange.criterion.swaps()
    assert estimate is not None
    movable = masks & exchange.free
    # The r-th new sensor is where the running count first reaches r; a slot past the last one gives n.
    leaving = (jnp.cumsum(movable, axis=1)[:, None, :] <= jnp.arange(exchange.slots + 1)[:, None]).sum(axis=2)
    values = estimate(exchange.criterion, jnp.maximum(masks, off_weight[:, None]), leaving)

    places = jnp.append(exchange.places, -1)
    held = jnp.zeros(masks.shape, int).at[:, exchange.places].add(masks.astype(int))[:, exchange.places]
    has_room, can_enter = (
        jnp.pad(flags, ((0, 0), (0, 1)), constant_values=True)
        for flags in (held < exchange.per_place, ~masks & exchange.free)
    )
    fits = can_enter[:, None, :] & (has_room[:, None, :] | (places[leaving][:, :, None] == places))
    fits &= exchange.rows.allow_exchange(masks, leaving[:, :, None], jnp.arange(size + 1))
    values = jnp.where(fits & ~jnp.isnan(values), values, jnp.inf)
    least = values.min(axis=2, keepdims=True)
    # Unlike `argmin`, this vectorises.
    return leaving, jnp.where(values == least, jnp.arange(size + 1), size).min(axis=2), least[:, :, 0]


def _exchanged(limits: DenseRows, masks: Bools, leaving: Ints, entering: Ints, values: Floats) -> Bools:
    """(sizes, designs, n): each design after its best exchange, and after several of the next best too."""
    sizes = [size for least, size in EXCHANGES_AT_ONCE if masks.shape[1] >= least]
    moved, rows, made = np.pad(masks, ((0, 0), (0, 1))), np.arange(len(masks)), []
    for number, slot in enumerate(np.argsort(values, axis=1, kind="stable").T[: sizes[-1]], start=1):
        out, into = leaving[rows, slot], entering[rows, slot]
        moved[:, -1] = False
        fits = ~moved[rows, into] & limits.allow_exchange(moved[:, :-1], out, into)
        fits &= values[rows, slot] < np.inf
        moved[rows[fits], out[fits]], moved[rows[fits], into[fits]] = False, True
        if number in sizes:
            made.append(moved[:, :-1].copy())
    return np.stack(made)


def _is_better(values: Floats, violations: Floats, than: Floats, violated: Floats) -> Bools:
    with np.errstate(invalid="ignore"):
        return (violations < violated - 1e-9) | (
            (violations <= violated) & (values < than - 1e-10 * np.abs(than))
        )


def _descend_together(task: Task, masks: Bools) -> Steps:
    problem, pool = task.problem, task.pool
    masks, limits = masks[distinct(masks)], problem.constraints.dense_rows(MOST_ROWS)
    assert limits is not None
    values, violations = pool.score(masks)
    while len(masks):
        slots = min(-(-int((masks & problem.free).sum(axis=1).max() + 1) // 16) * 16, problem.size)
        exchange = _Exchange(
            problem.objectives[0], limits, problem.free, problem.places, np.int64(problem.per_place), slots
        )
        part = masks, np.where(violations >= SINGULAR / 2, TRACE_WEIGHT, 0.0)
        chunk = chunk_size(2 * slots * problem.size)
        exchanges = map_rows(best_exchange, exchange, part, min(chunk, 16) if on_cpu() else chunk)
        moved = _exchanged(limits, masks, *exchanges).reshape(-1, problem.size)
        new_values, new_violations = pool.score(moved)
        new_violations[~problem.within_limits(moved)] = np.inf
        keys = new_values.reshape(-1, len(masks)), new_violations.reshape(-1, len(masks))
        bundle = np.lexsort(keys, axis=0)[0]
        best = bundle * len(masks) + np.arange(len(masks))
        better = best[_is_better(new_values[best, 0], new_violations[best], values[:, 0], violations)]
        better = better[distinct(moved[better])]
        masks, values, violations = moved[better], new_values[better], new_violations[better]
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
    keep = (place[first] != place[second]) | (second == len(option) - 1)
    keep &= space.constraints.fit_pairs(choices, option, place, first, second)
    first, second = first[keep], second[keep]

    def changed(*changes: Ints) -> Ints:
        designs = np.tile(choices, (len(changes[0]), 1))
        for change in changes:
            designs[np.arange(len(designs)), place[change]] = option[change]
        return designs

    if len(first) > most:
        cheap = objective.surrogate() if objective.traits.sampled else objective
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
    sampled = task.is_sampled
    value, violation = pool.score(space.masks(choices[None]))
    while len(near := _neighbours(task, choices, SAMPLED_NEIGHBOURS if sampled else NEIGHBOURS, rng)):
        if sampled and len(pool.masks):
            # Only the best design is worth the draws, and the pool can drop its neighbours early.
            before = pool.best
            pool.add(space.masks(near))
            if not pool.best < before:
                return
            choices = space.choices(pool.masks[:1])[0]
        else:
            values, violations = pool.score(space.masks(near))
            best = np.lexsort((values[:, 0], violations))[:1]
            if not _is_better(values[best, 0], violations[best], value[:, 0], violation)[0]:
                return
            choices, value, violation = near[best[0]], values[best], violations[best]
        yield None
