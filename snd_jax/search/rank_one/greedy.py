"""Greedy selection by rank-one updates: buy what gains most for its price, until nothing helps or fits.

The requirements come first, and then the objective. A weak prior keeps every variance finite on the way. A
bundle's gain is taken as the sum of its readings' gains.
"""

from collections.abc import Generator

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.updates.posterior import Posterior
from snd_jax.search.rank_one.restated import Block, Restated

# The posteriors are formed anew once their figures have fallen to this share, before round-off takes over.
SHRUNK = 1e-10
# Weights that depend on the design are renewed after one step for each so many operations that it takes.
RENEWAL_WORK, LONGEST_RENEWAL = 2e7, 24


def option_gains(
    problem: Restated, choices: Ints, posteriors: list[Posterior], weights: Floats, by_slope: bool = False
) -> Floats:
    """What moving to each option but the first gains; −inf if it would read something less well.

    `weights` has one entry for each group. The posteriors' own weights must follow from them.
    `by_slope` takes the first-order gain of a sum of variances. While only the weak prior determines a key,
    the exact gain is the same for a faint reading as for a precise one.
    """
    total: Floats = np.zeros(problem.space.valid[1:].shape)
    for block, posterior in zip(problem.blocks, posteriors, strict=True):
        added = block.table.information[0, 1:] - block.table.under(choices)
        gains = np.maximum(added * posterior.variances, 0)
        if block.log_factor:
            np.log1p(gains, out=gains)
            gains *= weights[block.log_group] * block.log_factor
        else:
            gains = np.ones_like(gains) if by_slope else gains + 1
            np.divide(added, gains, out=gains)
            gains *= posterior.key_squares
        gains[added < 0] = -np.inf
        total += block.table.by_place(gains)
        if block.linear is not None:
            total -= weights[block.log_group] * (
                block.linear[1:] - problem.space.picked(block.linear, choices)
            )
    total[~problem.space.valid[1:]] = -np.inf
    held = np.flatnonzero(choices != 0)
    total[choices[held] - 1, held] = -np.inf
    return total


def posteriors_of(problem: Restated, choices: Ints, weights: Floats) -> list[Posterior]:
    def posterior(block: Block) -> Posterior:
        by_key = None if block.log_factor else block.weights * weights[block.group]
        return block.channels.posterior(block.table.under(choices), by_key)  # type: ignore[no-any-return]

    return [posterior(block) for block in problem.blocks]


class _Goal:
    """Which groups a step should lower, and how much each counts."""

    def __init__(self, problem: Restated, tightening: float) -> None:
        self.problem, self.is_limited = problem, ~np.isnan(problem.limit)
        self.limits = np.where(problem.power > 0, problem.limit / tightening, problem.limit)
        largest = np.zeros(len(self.limits))
        for block in problem.blocks:
            np.add.at(
                largest, block.group, block.weights * block.channels.largest_variances[: len(block.group)]
            )
        self.limits = np.where(problem.power > 0, np.minimum(self.limits, largest), self.limits)
        self.is_fixed = len(self.limits) == 1 and not self.is_limited[0]
        """Whether the weights are the same for every design."""

    def lacks_a_key(self, posteriors: list[Posterior]) -> bool:
        """Whether only the weak prior determines some key that counts."""
        return any(
            (
                block.weights
                * (posterior.key_variances - block.channels.largest_variances)[: len(block.group)]
                > 0
            ).any()
            for block, posterior in zip(self.problem.blocks, posteriors, strict=True)
            if len(block.group)
        )

    def levels(self, choices: Ints, posteriors: list[Posterior]) -> Floats:
        problem, levels = self.problem, self.problem.offset.copy()
        for block, posterior in zip(problem.blocks, posteriors, strict=True):
            np.add.at(levels, block.group, block.weights * posterior.key_variances[: len(block.group)])
            if block.log_factor > 0 and self.is_limited[block.log_group]:
                level = block.log_factor * block.channels.fit(block.table.under(choices)).log_det()
                levels[block.log_group] += level + (
                    0 if block.linear is None else problem.space.total(block.linear, choices)
                )
        return levels

    def weights(self, levels: Floats) -> Floats:
        """Failing limits count by their relative progress. Then come the objective's worst groups."""
        is_variance = self.problem.power > 0
        if (failing := levels > self.limits).any():
            return failing / np.where(is_variance, np.maximum(levels, 1e-300), 1.0)
        worst = levels[is_variance & ~self.is_limited].max(initial=1e-300)
        return np.where(self.is_limited, 0, np.where(is_variance, np.clip(levels / worst, 0, 1) ** 4, 1.0))


class _Resources:
    """What each change of option would take from the count, the budget and the other constraints."""

    def __init__(self, problem: Restated) -> None:
        self.problem, self.space, self.whole = problem, problem.space, problem.space.problem.constraints
        self.cheapest = (
            np.append(0, np.sort(self.whole.costs[self.whole.free]).cumsum())
            if self.whole.is_budgeted
            else None
        )

    def is_short(self, choices: Ints) -> bool:
        return bool(
            self.whole.count and self.space.picked(self.space.counts, choices).sum() < self.whole.count
        )

    def effort(self, choices: Ints) -> Floats:
        """What each option but the first takes, by which its gain is divided; +inf if it cannot fit."""
        space, whole, shares = self.space, self.whole, []
        if whole.count is not None:
            added = space.counts[1:] - (held := space.picked(space.counts, choices))
            left = whole.count - held.sum()
            shares.append(np.where(added <= left, np.maximum(added, 1e-3) / max(left, 1), np.inf))
        if self.cheapest is not None:
            spent = space.costs[1:] - (held := space.picked(space.costs, choices))
            money = whole.spendable - held.sum()
            # Keep enough money for the cheapest sensors that the count still needs.
            kept = (
                0
                if whole.count is None
                else self.cheapest[np.clip(left - added, 0, len(self.cheapest) - 1).astype(int)]
            )
            shares.append(np.where(spent + kept <= money, np.maximum(spent / (money or 1), 1e-9), np.inf))
        effort: Floats = sum(shares[1:], shares[0]) if shares else np.ones(space.valid[1:].shape)
        if self.problem.is_priced:
            prices = self.problem.prices
            spent = np.maximum(
                prices[1:] - space.picked(prices, choices), 1e-9 * prices[prices > 0].min(initial=1.0)
            )
            effort = np.where(effort < np.inf, spent, np.inf)
        if whole.given:
            options = np.arange(1, len(space.valid))[:, None]
            effort = np.where((self.problem.overloads(choices, options) > 0) & (choices == 0), np.inf, effort)
        return effort


def forward(
    problem: Restated, choices: Ints, *, tightening: float = 1.0, preference: Floats | None = None
) -> Generator[None, None, Ints]:
    """Add to `choices` one option at a time, and yield after each.

    Limits on variances are divided by `tightening`. `preference` is a factor on the gains at each place.
    """
    choices, goal, resources = choices.copy(), _Goal(problem, tightening), _Resources(problem)
    weights = np.ones(len(goal.limits))
    posteriors, age = posteriors_of(problem, choices, weights), 0 if goal.is_fixed else LONGEST_RENEWAL
    work = sum(len(each.variances) * len(each.start) ** 2 for each in posteriors)
    renewal, first = min(work // RENEWAL_WORK, LONGEST_RENEWAL - 1), _size(posteriors)
    was_failing = np.zeros(len(weights), bool)
    for _ in range(problem.space.valid.size):
        levels = goal.levels(choices, posteriors)
        failing = levels > goal.limits
        is_stale = not goal.is_fixed and (age > renewal or was_failing.any() > (failing & was_failing).any())
        if is_stale or (age and (problem.form == "filter" or _size(posteriors) < SHRUNK * first)):
            weights = weights if goal.is_fixed else goal.weights(levels)
            posteriors, age = posteriors_of(problem, choices, weights), 0
            first, was_failing = _size(posteriors), goal.levels(choices, posteriors) > goal.limits
            if not goal.is_fixed and was_failing.any() != failing.any():
                age = LONGEST_RENEWAL * (problem.form != "filter" or was_failing.any())
                weights = goal.weights(goal.levels(choices, posteriors))
                posteriors = posteriors_of(problem, choices, weights)
        is_short, effort = resources.is_short(choices), resources.effort(choices)
        if (not weights.any() and not is_short) or effort.min() == np.inf:
            break
        is_singular = goal.is_fixed and goal.lacks_a_key(posteriors)
        gains = option_gains(problem, choices, posteriors, weights, by_slope=is_singular)
        gains[effort == np.inf] = 0
        gains = gains if preference is None else np.where(gains > 0, gains * preference, gains)
        with np.errstate(invalid="ignore"):
            scores = gains / effort
            if not scores.flat[scores.argmax()] > 0:  # a count must be met even by sensors that gain nothing
                losses = np.where(gains > 0, scores, (gains - 1e-300) * effort)
                scores = np.where(effort < np.inf, losses, -np.inf)
        option, place = np.unravel_index(scores.argmax(), scores.shape)
        if not scores[option, place] > (-np.inf if is_short else 0):
            break
        for block, posterior in zip(problem.blocks, posteriors, strict=True):
            table = block.table
            for channel in range(table.first[place], table.first[place + 1]):
                if (
                    added := table.information[0, option + 1, channel]
                    - table.information[0, choices[place], channel]
                ) > 0:
                    posterior.add(channel, added)
        choices[place], age = option + 1, age + 1
        yield None
    return choices


def _size(posteriors: list[Posterior]) -> float:
    """The largest of the figures that lose digits as they fall."""
    figures = (each.variances if each.weights is None else each.key_squares for each in posteriors)
    return max(float(each.max(initial=0.0)) for each in figures)
