"""Fedorov's exchange descent over any number of candidates, for several starts at once.

One product of the held rows with all rows gives the effect of every exchange, on the device. The best of them
form a shortlist, among which exchanges are then made one at a time until none helps.
"""

import functools
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.updates.posterior import Posterior, exchange_changes
from snd_jax.execution import compiler
from snd_jax.search import tuning
from snd_jax.search.rank_one.greedy import posteriors_of
from snd_jax.search.rank_one.restated import Restated

# The held sensors are padded to a multiple of this, so that a budget's designs share a compiled program.
PADDING = 8


def why_no_exchanges(problem: Restated) -> str | None:
    if problem.form != "dense" or len(problem.limit) > 1 or problem.is_priced:
        return "they need one sum or log determinant to minimise, on dense rows or a field"
    if len(problem.blocks) > tuning.MAX_EXCHANGE_BLOCKS:
        return "there are too many scenarios"
    if not all(block.table.is_simple and block.reference is None for block in problem.blocks):
        return "some place reads several quantities, or none"
    return None


def _total_change(blocks: Any, factors: Any, leaving: Any, entering: Any, xp: Any) -> Any:
    """(out, in): the objective's change; +inf if the newcomer is barred or too dear.

    `leaving` holds the linear term of each sensor, and the money that it leaves. `entering` holds the linear
    term of each newcomer, and its price.
    """
    total = entering[0] - leaving[0][:, None]
    for (products, out, into), factor in zip(blocks, factors, strict=True):
        change = exchange_changes(products, out, into, xp)
        total = total + xp.where(change < np.inf, factor * change, np.inf)
    return xp.where(entering[1] <= leaving[1][:, None], total, np.inf)


def best_exchanges(
    blocks: list[tuple[Array, Array, Array]],
    factors: Float[Array, " blocks"],
    leaving: Float[Array, "starts 2 out"],
    entering: Float[Array, "starts 2 n"],
) -> tuple[Int[Array, "starts out"], Float[Array, "starts out"]]:
    """For each start and each sensor that it holds, the best to take in its stead, and the change."""
    starts, _, held = leaving.shape
    shaped = [(products.reshape(starts, -1, held, products.shape[1]), *rest) for products, *rest in blocks]
    changes = jax.vmap(functools.partial(_total_change, xp=jnp), (0, None, 0, 0))(
        shaped, factors, leaving, entering
    )
    least, size = changes.min(axis=2, keepdims=True), changes.shape[2]
    # Unlike `argmin`, this vectorises.
    return jnp.where(changes == least, jnp.arange(size), size - 1).min(axis=2), least[:, :, 0]


class _Start:
    """One design, and the option that each of its empty places offers in this pass."""

    def __init__(self, problem: Restated, choices: Ints, width: int, rng: np.random.Generator) -> None:
        space, self.problem, self.choices = problem.space, problem, choices
        self.held = np.resize(rng.permutation(np.flatnonzero(choices)), width)
        is_single = space.valid & (space.counts == space.counts[0] + 1)
        self.offered = np.where(choices > 0, choices, 1)
        if len(space.valid) > 2:
            drawn = np.where(is_single, rng.random(is_single.shape), -1).argmax(axis=0)
            self.offered = np.where(choices > 0, choices, drawn)
        self.posteriors: list[Posterior] = posteriors_of(problem, choices, np.ones(1))
        self.can_move = is_single[self.offered, space.index]
        self.prices = space.costs[self.offered, space.index] - space.costs[0]
        self.money = min(space.problem.spendable - space.total(space.costs, choices), 1e300)
        self.linear = np.zeros(len(choices))
        self.figures = []
        for block, posterior in zip(problem.blocks, self.posteriors, strict=True):
            information, size = block.table.information[0], len(choices)
            self.linear += (
                0 if block.linear is None else block.linear[self.offered, space.index] - block.linear[0]
            )
            squares = posterior.variances if posterior.weights is None else posterior.key_squares
            amounts = information[self.offered, space.index] - information[0, :size]
            self.figures.append(np.array([amounts, posterior.variances[:size], squares[:size]]))

    def terms(self) -> tuple[Floats, Floats]:
        leaving = np.array([self.linear, np.where(self.can_move, self.prices + self.money, -np.inf)])[
            :, self.held
        ]
        is_open = self.can_move & (self.choices == 0)
        if self.problem.space.problem.constraints.given:
            # A newcomer that breaks only a few constraints may still replace the sensor in its way.
            is_open &= self.problem.overloads(self.choices, self.offered) <= 3
        return leaving, np.array([self.linear, np.where(is_open, self.prices, np.inf)])

    def descend(self, shortlist: Ints, factors: Floats) -> Ints:
        """The design after the best exchange among its own sensors and `shortlist`, until none helps."""
        places = np.union1d(self.held, shortlist)
        places = places[self.can_move[places]]
        problem, choices, money = self.problem, self.choices.copy(), self.money
        tables = [posterior.among(places) for posterior in self.posteriors]
        amounts, prices, linear = (
            [each[0, places] for each in self.figures],
            self.prices[places],
            self.linear[places],
        )
        is_barred, violation = np.zeros((len(places),) * 2, bool), None
        for _ in range(4 * len(places)):
            out, blocks = np.flatnonzero(is_held := choices[places] > 0), []
            for table, amount in zip(tables, amounts, strict=True):
                figures = np.array([amount, np.diag(table[0]), np.diag(table[-1])])
                blocks.append((table[:, out], figures[:, out], figures))
            terms = (
                np.array([linear, prices + money])[:, out],
                np.array([linear, np.where(is_held, np.inf, prices)]),
            )
            with np.errstate(all="ignore"):
                changes = np.where(is_barred[out], np.inf, _total_change(blocks, factors, *terms, np))
            if not changes.min(initial=0.0) < -self.tolerance:
                break
            row, into = divmod(int(changes.argmin()), changes.shape[1])
            moved = choices.copy()
            moved[places[out[row]]], moved[places[into]] = 0, self.offered[places[into]]
            if problem.space.problem.constraints.given:
                violation = problem.violation(choices) if violation is None else violation
                if problem.violation(moved) > violation:
                    is_barred[out[row], into] = True
                    continue
            choices, money = moved, money + prices[out[row]] - prices[into]
            for table, amount in zip(tables, amounts, strict=True):
                _update(table, into, amount[into])
                _update(table, out[row], -amount[out[row]])
        return choices

    @property
    def tolerance(self) -> float:
        """A smaller change is round-off."""
        sums = [each.weights @ each.key_variances for each in self.posteriors if each.weights is not None]
        return 1e-8 * float(sum(sums) if sums else 1.0)


def _update(table: Floats, channel: int, information: float) -> None:
    """Give a channel of `Posterior.among` more information, or less."""
    rate, shared = information / (1 + information * table[0, channel, channel]), table[0, channel].copy()
    if len(table) > 1:
        through = table[1, channel] - rate * table[1, channel, channel] / 2 * shared
        table[1] -= rate * (np.outer(shared, through) + np.outer(through, shared))
    table[0] -= rate * np.outer(shared, shared)


def descend(problem: Restated, designs: Ints, rng: np.random.Generator) -> Generator[Ints, None, None]:
    """Yield the (starts, places) `designs` after each pass, until no exchange improves any of them."""
    factors = np.array([block.log_factor or 1.0 for block in problem.blocks])
    for _ in range(tuning.MAX_EXCHANGE_PASSES if designs.any(axis=1).all() else 0):
        width = min(-(-int((designs > 0).sum(axis=1).max()) // PADDING) * PADDING, tuning.MAX_LEAVING)
        starts, blocks = [_Start(problem, choices, width, rng) for choices in designs], []
        for number in range(len(problem.blocks)):
            vectors = np.concatenate([start.posteriors[number].vectors(start.held) for start in starts])
            products = starts[0].posteriors[number].rows.times(vectors.reshape(-1, vectors.shape[-1]))
            figures = np.array([start.figures[number] for start in starts])
            held = np.array([start.figures[number][:, start.held] for start in starts])
            products = products if products.shape[1] == designs.shape[1] else products[:, : designs.shape[1]]
            blocks.append((products, held, figures))
        terms = (np.array(each) for each in zip(*(start.terms() for start in starts), strict=True))
        best, changes = jax.device_get(
            compiler.jit(best_exchanges)(*jax.device_put((blocks, factors, *terms)))
        )
        moved = np.array(
            [
                start.descend(picks[change < np.inf], factors)
                if change.min() < -start.tolerance
                else start.choices
                for start, picks, change in zip(starts, best, changes, strict=True)
            ]
        )
        if np.array_equal(moved, designs):
            return
        yield (designs := moved)
