"""The constraints in compiled code. A relaxed design has weights that sum to 1 over each place's options.

Arrays are (options, places, batch). A limit is a row of prices; a multiplier on it turns it into a price
added to every option, and the places then decide independently.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Floats
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem.options import row_of
from snd_jax.problem.space import Space

Table = Float[Array, "options places batch"]
Allowed = Bool[Array, "options places batch"]
Multipliers = Float[Array, "limits batch"]

ROOT_STEPS = 40
# Up to this many limits are written out in the program. More go through a loop, which compiles sooner.
UNROLLED = 3
# Only the first and last this many limits get multipliers. The others are still propagated and tested.
MOST_BALANCED = 16


def across(combine: Callable[[Any, Any], Any], table: Array) -> Array:
    """Reduce over the options. Written out when they are few, so that it fuses with its neighbours."""
    if len(table) <= 8:
        return functools.reduce(combine, list(table))
    half = len(table) // 2
    folded = across(combine, combine(table[:half], table[half : 2 * half]))
    return combine(folded, table[-1]) if len(table) % 2 else folded


def over_places(table: Float[Array, "places batch"]) -> Float[Array, " batch"]:
    """Sum over the places, as a product, which vectorises along the batch."""
    return jnp.ones(len(table), table.dtype) @ table


@pytree
class Polytope:
    members: Int[Leaf, "options places widest"]
    holders: Int[Leaf, "n holders"]
    installed: Float[Leaf, " n"]
    valid: Bool[Leaf, "options places"]
    rows: Float[Leaf, "limits options places"]
    limits: Float[Leaf, " limits"]
    equal: tuple[bool, ...] = static()  # whether each limit must be met exactly
    counted: bool = static()  # whether the first limit is the count
    budgeted: bool = static()  # whether the next one is the budget

    def masks(self, weights: Table) -> Float[Array, "batch n"]:
        flat = jnp.pad(weights.reshape(-1, weights.shape[2]), ((0, 1), (0, 0)))
        return (across(jnp.add, flat[self.holders.T]) + self.installed[:, None].astype(weights.dtype)).T

    def chosen(self, choices: Int[Array, "places batch"]) -> Float[Array, "batch n"]:
        """The masks of designs given as option numbers."""
        return self.masks(
            (choices == jnp.arange(len(self.valid))[:, None, None]).astype(self.installed.dtype)
        )

    def totals(self, figures: Float[Array, "batch n"]) -> Table:
        """A figure per candidate, summed over each option."""
        return across(jnp.add, jnp.pad(figures.T, ((0, 1), (0, 0)))[jnp.moveaxis(self.members, 2, 0)])

    def prices(self, multipliers: Multipliers) -> Table:
        """What the multipliers charge for each option."""
        if len(self.equal) > UNROLLED:
            return jnp.einsum("lop,lb->opb", self.rows, multipliers)
        zero = jnp.zeros((*self.valid.shape, multipliers.shape[1]), multipliers.dtype)
        return sum((row[:, :, None] * rate for row, rate in zip(self.rows, multipliers, strict=True)), zero)

    def fold(
        self, step: Callable[[Any, Any, Any], Any], state: Any, numbers: Sequence[int] | None = None
    ) -> Any:
        """`state = step(state, number, equal)` for each limit, or for those in `numbers`."""
        numbers = range(len(self.equal)) if numbers is None else numbers
        if len(self.equal) <= UNROLLED:
            return functools.reduce(lambda state, at: step(state, at, self.equal[at]), numbers, state)
        items = np.array(numbers), np.array(self.equal)[list(numbers)]
        return lax.scan(lambda state, item: (step(state, *item), None), state, items)[0]

    @property
    def balanced(self) -> list[int]:
        """The limits that get multipliers."""
        numbers = list(range(len(self.equal)))
        return sorted({*numbers[:MOST_BALANCED], *numbers[-MOST_BALANCED:]})

    def usage(self, choices: Int[Array, "places batch"]) -> Float[Array, "limits batch"]:
        """What designs use of each limit. `choices` may cover just the first places."""
        taken = choices == jnp.arange(len(self.valid))[:, None, None]
        return jnp.einsum("loj,ojb->lb", self.rows[:, :, : len(choices)], taken.astype(float))

    def fits(self, used: Array) -> Array:
        """Whether `used`, whose first axis is the limits, meets every limit, erring towards yes."""

        def step(fits: Array, at: Any, equal: Any) -> Array:
            limit = self.limits[at]
            return fits & jnp.where(equal, used[at] == limit, used[at] <= limit + 1e-13 * jnp.abs(limit))

        return self.fold(step, jnp.ones(used.shape[1:], bool))

    def violation(self, choices: Int[Array, "batch places"]) -> Float[Array, " batch"]:
        """0 for a design that fits, and otherwise at least 1."""
        places = jnp.arange(choices.shape[1])

        def step(total: Array, at: Any, equal: Any) -> Array:
            over = self.rows[at][choices, places].sum(axis=1) - self.limits[at]
            is_side = at >= self.counted + self.budgeted
            distance = is_side * over / jnp.maximum(jnp.abs(self.rows[at]).max(), 1e-300)
            return total + jnp.where(equal, jnp.abs(over), jnp.where(over > 0, 1 + distance, 0))

        return self.fold(step, jnp.zeros(len(choices)))

    def repair(self, choices: Int[Array, "batch places"], keys: Float[Array, "batch places"]) -> Array:
        """In the order of `keys`, empty the places past the count or the budget, and fill up to the count."""
        if not (self.counted or self.budgeted):
            return choices
        order, places = jnp.argsort(keys, axis=1), jnp.arange(choices.shape[1])

        def running(figures: Array) -> Array:
            sums = jnp.cumsum(jnp.take_along_axis(figures, order, axis=1), axis=1)
            return jnp.put_along_axis(sums, order, sums, axis=1, inplace=False)

        def within(at: int) -> Array:
            least = self.rows[at, 0]  # what the first options take cannot be saved
            return running(self.rows[at][choices, places] - least) <= self.limits[at] - least.sum()

        choices *= functools.reduce(jnp.logical_and, map(within, range(self.counted + self.budgeted)))
        if not self.counted:
            return choices
        missing = self.limits[0] - self.rows[0][choices, places].sum(axis=1, keepdims=True)
        return jnp.where(
            (choices == 0) & (running(1.0 * (choices == 0)) <= missing) & self.valid[1], 1, choices
        )

    def lowest(self, table: Table, allowed: Allowed) -> tuple[Float[Array, " batch"], Table]:
        """The least sum of one allowed entry per place, and how much each option would add to it."""
        least = across(jnp.minimum, jnp.where(allowed, table, jnp.inf))
        return over_places(least), table - least

    def tighten(self, allowed: Allowed) -> Allowed:
        """Without the options that no design within the limits can take."""

        def step(allowed: Allowed, at: Any, equal: Any) -> Allowed:
            for sign in (1,) if equal is False else (1, -1):
                total, extra = self.lowest(sign * self.rows[at][:, :, None], allowed)
                fits = total + extra <= sign * self.limits[at] + 1e-13 * jnp.abs(self.limits[at])
                allowed &= fits if sign > 0 else fits | jnp.logical_not(equal)
            return allowed

        return self.fold(step, allowed)

    def balance(
        self, usage: Callable[[Multipliers, Any], Array], start: Multipliers, scale: Array
    ) -> Multipliers:
        """Multipliers at which `usage(multipliers, limit)`, which falls as they rise, meets each limit.

        `scale` is the size of a typical price. Several limits take turns, which is close enough: bounds hold
        for any multipliers.
        """

        def step(multipliers: Multipliers, at: Any, equal: Any) -> Multipliers:
            def excess(rate: Array) -> Array:
                return usage(multipliers.at[at].set(rate), at) - self.limits[at]

            size = jnp.maximum(jnp.abs(self.rows[at]).max(), jnp.finfo(start.dtype).tiny ** 0.5)
            return multipliers.at[at].set(_root(excess, multipliers[at], scale / size, 1e-4 * size, equal))

        return self.fold(step, start, self.balanced * (1 if len(self.equal) == 1 else 2))


def _root(excess: Callable[[Array], Array], start: Array, stride: Array, slack: Array, signed: Any) -> Array:
    """Newton's method in a bracket, on a falling function. Unless `signed`, the root is at least 0."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, low, high, stride, _, steps = state
        value, slope = jax.jvp(excess, (point,), (jnp.ones_like(point),))
        done = (jnp.abs(value) <= slack) | jnp.logical_not(signed) & (point <= 0) & (value <= 0)
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        guess = point + jnp.sign(value) * jnp.minimum(jnp.abs(value / slope), stride)
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        guess = jnp.where(done | ~jnp.isfinite(guess), point, jnp.where(signed, guess, jnp.maximum(guess, 0)))
        return guess, low, high, stride * 2, (guess == point).all(), steps + 1

    far = jnp.full_like(start, jnp.inf)
    state = start, -far, far, jnp.broadcast_to(stride / 4, start.shape), False, 0
    return lax.while_loop(lambda state: ~state[4] & (state[5] < ROOT_STEPS), step, state)[0]


def polytope(space: Space, extra: tuple[Floats, float] | None = None) -> Polytope:
    """The limits of a space, on the host. `extra` is a last row of prices and its limit."""
    problem, constraints = space.problem, space.constraints
    budget = constraints.budget
    is_budget = extra is not None and np.array_equal(extra[0], space.costs)
    limits = [row for row in constraints.rows if not (is_budget and row is budget)]
    if extra is not None:
        most = min(extra[1], problem.spendable if is_budget else np.inf, extra[0].max(axis=0).sum() * 2)
        limits.append(row_of(extra[0], most, False))
    return Polytope(
        space.members,
        space.holders,
        problem.installed.astype(np.float64),
        space.valid,
        np.array([row.table for row in limits], np.float64).reshape(len(limits), *space.valid.shape),
        np.array([row.limit for row in limits], np.float64),
        tuple(row.equal for row in limits),
        constraints.count is not None,
        budget is not None and not is_budget,
    )
