"""Relaxed designs in compiled code: at each place, weights on the options that sum to 1, within the limits.

Arrays are (options, places, batch). A limit is a row of prices; a multiplier on it turns it into a price
added to every option, and the places then decide independently.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Floats
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem.space import Space

Table = Float[Array, "options places batch"]
Allowed = Bool[Array, "options places batch"]
Multipliers = Float[Array, "limits batch"]

ROOT_STEPS = 40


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
        zero = jnp.zeros((*self.valid.shape, multipliers.shape[1]), multipliers.dtype)
        return sum((row[:, :, None] * own for row, own in zip(self.rows, multipliers, strict=True)), zero)

    def lowest(self, table: Table, allowed: Allowed) -> tuple[Float[Array, " batch"], Table]:
        """The least sum of one allowed entry per place, and how much each option would add to it."""
        least = across(jnp.minimum, jnp.where(allowed, table, jnp.inf))
        return over_places(least), table - least

    def tighten(self, allowed: Allowed) -> Allowed:
        """Without the options that no design within the limits can take."""
        for row, limit, equal in zip(self.rows, self.limits, self.equal, strict=True):
            for sign in (1, -1) if equal else (1,):
                total, extra = self.lowest(sign * row[:, :, None], allowed)
                allowed &= total + extra <= sign * limit + 1e-13 * jnp.abs(limit)
        return allowed

    def balance(
        self, usage: Callable[[Multipliers, int], Array], start: Multipliers, scale: Array
    ) -> Multipliers:
        """Multipliers at which `usage(multipliers, limit)`, which falls as they rise, meets each limit.

        `scale` is the size of a typical price. Several limits take turns, which is close enough: bounds hold
        for any multipliers.
        """
        multipliers = start
        for limit in list(range(len(self.equal))) * (1 if len(self.equal) == 1 else 2):

            def excess(own: Array, limit: int = limit, others: Array = multipliers) -> Array:
                return usage(others.at[limit].set(own), limit) - self.limits[limit]

            size = jnp.maximum(jnp.abs(self.rows[limit]).max(), jnp.finfo(start.dtype).tiny ** 0.5)
            root = _root(excess, multipliers[limit], scale / size, 1e-4 * size, self.equal[limit])
            multipliers = multipliers.at[limit].set(root)
        return multipliers


def _root(excess: Callable[[Array], Array], start: Array, stride: Array, slack: Array, signed: bool) -> Array:
    """Newton's method in a bracket, on a falling function. Unless `signed`, the root is at least 0."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, low, high, stride, _, steps = state
        value, slope = jax.jvp(excess, (point,), (jnp.ones_like(point),))
        done = (jnp.abs(value) <= slack) | (not signed) & (point <= 0) & (value <= 0)
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        guess = point + jnp.sign(value) * jnp.minimum(jnp.abs(value / slope), stride)
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        guess = jnp.where(done | ~jnp.isfinite(guess), point, guess if signed else jnp.maximum(guess, 0))
        return guess, low, high, stride * 2, (guess == point).all(), steps + 1

    far = jnp.full_like(start, jnp.inf)
    state = start, -far, far, jnp.broadcast_to(stride / 4, start.shape), False, 0
    return lax.while_loop(lambda state: ~state[4] & (state[5] < ROOT_STEPS), step, state)[0]


def polytope(space: Space, extra: tuple[Floats, float] | None = None) -> Polytope:
    """The limits of a space, on the host. `extra` is a last row of prices and its limit."""
    problem = space.problem
    limits: list[tuple[Floats, float, bool]] = []
    if problem.count is not None:
        limits.append((space.counts, problem.count, True))
    is_budget = extra is not None and np.array_equal(extra[0], space.costs)
    if problem.budget is not None and not is_budget:
        limits.append((space.costs, problem.spendable, False))
    if extra is not None:
        most = min(extra[1], problem.spendable if is_budget else np.inf, extra[0].max(axis=0).sum() * 2)
        limits.append((extra[0], most, False))
    return Polytope(
        space.members,
        space.holders,
        problem.installed.astype(np.float64),
        space.valid,
        np.array([row for row, _, _ in limits], np.float64).reshape(len(limits), *space.valid.shape),
        np.array([limit for _, limit, _ in limits], np.float64),
        tuple(equal for _, _, equal in limits),
    )
