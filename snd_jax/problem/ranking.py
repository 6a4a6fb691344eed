"""Number the designs that fit the count and the budget, so that any of them can be made from its rank.

A table counts the ways to finish a design from each place on, given the sensors and the money left. Prices
that are multiples of a common step are exact. Others are rounded down to a grid, so a few designs that are
just over the budget get a rank too, and are filtered out afterwards. So are those that break a
linear constraint over several places.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.pytree import Leaf, pytree
from snd_jax.problem import Problem
from snd_jax.problem.space import Space

MOST_LEVELS = 4096
TABLE_ENTRIES = 2**21
HUGE = 1e300  # sizes stop here
SATURATED = 2**50  # counts stop here, where floats are still exact; no one enumerates that many


def _price_step(costs: Floats, levels: int) -> float:
    """The largest step of which all prices are multiples, if `levels` of it cover them all; else a grid."""
    total = costs.max(axis=0).sum()
    for digits in range(7):
        scaled = costs * 10**digits
        if scaled.max() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=1e-13, atol=0):
            step = math.gcd(*np.round(scaled).astype(np.int64).ravel().tolist()) / 10**digits or 1.0
            return step if total / step <= levels else total / levels
    return total / levels


class _Grid:
    """What each option takes from the count and the budget, and what there is to take.

    The grid's shape does not depend on the budget, and seldom on the count, so a sweep compiles once.
    """

    def __init__(self, space: Space, allowed: Bools, spare: int) -> None:
        problem, self.allowed, self.spare = space.problem, allowed, spare
        self.counts = np.zeros(allowed.shape, int)
        self.prices = np.zeros(allowed.shape, int)
        self.count, self.money, rows, columns = problem.count or 0, 0, 1, 1
        if problem.count is not None:
            self.counts = space.counts[:, : allowed.shape[1]].astype(int)
            rows = 1 + max(min(problem.size, 64), 1 << problem.count.bit_length())
        if problem.budget is not None:
            levels = min(max(TABLE_ENTRIES // (allowed.size * rows), 32), MOST_LEVELS)
            step = _price_step(space.costs, levels)
            prices = np.floor(space.costs / step * (1 + 1e-12)).astype(int)
            self.prices, columns = prices[:, : allowed.shape[1]], 1 + int(prices.max(axis=0).sum())
            self.money = int(min(problem.spendable / step * (1 + 1e-11), columns - 1))
        self.shape = rows, columns

    def completions(self, ceiling: float) -> Iterator[Floats]:
        """From the last place back: the ways to finish with each option or one before, by what is left."""
        rows, columns = self.shape
        ways = np.zeros(self.shape)
        ways[: self.spare + 1] = 1
        for place in reversed(range(self.allowed.shape[1])):
            by_option = np.zeros((len(self.allowed), *self.shape))
            for option in np.flatnonzero(self.allowed[:, place] & (self.counts[:, place] < rows)):
                count, price = self.counts[option, place], self.prices[option, place]
                by_option[option, count:, price:] = ways[: rows - count, : columns - price]
            running = np.minimum(by_option.cumsum(axis=0), ceiling)
            ways = running[-1]
            yield running


def size_of(space: Space, allowed: Bools, spare: int = 0) -> float:
    """How many ranks there are with only the `allowed` options, which may cover just the first places.

    `spare` sensors of the count may be left over for the other places.
    """
    # Where every place may stay empty, a further place only adds designs.
    can_stay_empty = bool((allowed[0] & (space.counts[0, : allowed.shape[1]] == 0)).all())
    if can_stay_empty and _has_huge_count(space, allowed):
        return HUGE
    count = space.problem.constraints.only_count
    if count is not None and space.binary and allowed.all():
        places = allowed.shape[1]
        return float(min(sum(math.comb(places, count - left) for left in range(min(spare, count) + 1)), HUGE))
    grid, size = _Grid(space, allowed, spare), 1.0
    for running in grid.completions(HUGE):
        size = running[-1, grid.count, grid.money]
        if size == HUGE and can_stay_empty:
            break
    return float(size)


def _has_huge_count(space: Space, allowed: Bools) -> bool:
    """Whether the cheapest places alone give `HUGE` ways to meet a count, whose table would be large."""
    count, width = space.problem.count, allowed.shape[1]
    if count is None or count < 512:
        return False
    prices = np.sort(space.costs[1, :width][allowed[1] & (space.counts[1, :width] == 1)])[: count + 512]
    return prices[-count:].sum() <= space.problem.spendable and math.comb(len(prices), count) >= HUGE


def count_designs(problem: Problem) -> float:
    """The number of designs within the limits; more if prices were rounded or constraints link places."""
    space = Space(problem)
    return size_of(space, space.valid)


@pytree
class Ranking:
    running: Int[Leaf, "places states options"]  # the designs that take this option or an earlier one
    taken: Int[Leaf, "places options"]  # how each option moves the state
    start: Int[Leaf, ""]
    size: Int[Leaf, ""]

    def choices(self, ranks: Ints) -> Ints:
        """The (designs, places) choices of `ranks`, on the host."""
        carry, columns = (np.full(len(ranks), self.start), ranks), []
        for tables in zip(self.running, self.taken, strict=True):
            carry, choice = _choose(np, carry, tables)
            columns.append(choice)
        return np.stack(columns, axis=1)

    def traced_choices(self, ranks: Int[Array, " batch"]) -> Int[Array, "places batch"]:
        """The same in compiled code, batch last."""
        carry = jnp.full(len(ranks), self.start), ranks
        return lax.scan(lambda *state: _choose(jnp, *state), carry, (self.running, self.taken))[1]


def _choose(xp: Any, carry: tuple[Any, Any], tables: tuple[Any, Any]) -> tuple[tuple[Any, Any], Any]:
    (state, rank), (running, taken) = carry, tables
    ends = running[state, :-1]
    passed = rank[:, None] >= ends
    choice = passed.sum(axis=1)
    return (state - taken[choice], rank - xp.where(passed, ends, 0).max(axis=1)), choice


def ranking(space: Space, allowed: Bools, spare: int = 0) -> Ranking:
    """The ranking whose size `size_of` gives, which must be below `SATURATED`."""
    grid = _Grid(space, allowed, spare)
    running = np.array([table.reshape(len(table), -1).T for table in grid.completions(SATURATED)][::-1])
    start = grid.count * grid.shape[1] + grid.money
    taken = (grid.counts * grid.shape[1] + grid.prices).T
    return Ranking(running.astype(np.int64), taken.copy(), np.int64(start), np.int64(running[0, start, -1]))
