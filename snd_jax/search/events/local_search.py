"""Greedy construction and destroy-and-repair for the criteria of events.

One pass over the table gives the gain from every further sensor. Dropping one sensor and buying the best is
therefore the best exchange for it, and dropping a few reaches further.
"""

from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion
from snd_jax.problem import prices_of
from snd_jax.search.events.scope import terms_of
from snd_jax.search.task import Task

# The most sensors that one round drops.
MOST_DROPPED = 4
# A worse design becomes the current one if it is within about this share of the value.
LEEWAY = 2e-3


class _Gains:
    """A criterion's value at a design, and about how much each further candidate would lower it."""

    def __init__(self, criterion: Criterion) -> None:
        self.prices = prices_of(criterion) if criterion.traits.linear else None
        self.terms, self.is_worst = terms_of(criterion)

    def __call__(self, mask: Bools) -> tuple[float, Floats]:
        if self.prices is not None:
            return float(self.prices @ mask), -self.prices
        values, gains = np.zeros(len(self.terms)), np.zeros((len(self.terms), len(mask)))
        for number, (model, owners, factor) in enumerate(self.terms):
            value, by_reading = model.gains(np.append(mask, False)[owners])
            values[number] = factor * float(value)
            gains[number] = factor * np.bincount(owners, np.asarray(by_reading), len(mask) + 1)[:-1]
        if not self.is_worst:
            return values.sum(), gains.sum(axis=0)
        # The sum breaks ties, as when no one sensor helps in both of two equally bad scenarios.
        return values.max(), values.max() - (values[:, None] - gains).max(axis=0) + 1e-6 * gains.sum(axis=0)


class LocalSearch:
    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.rng = task, task.problem, np.random.default_rng(task.settings.seed)
        self.objective = _Gains(self.problem.objectives[0])
        self.required = [(_Gains(limit.criterion), limit.ceiling) for limit in self.problem.require]
        self.rows = self.problem.constraints.linear()
        self.entries = self.rows.A.tocoo()
        prices = self.problem.costs if self.objective.prices is None else self.objective.prices
        self.prices = np.maximum(prices, 1e-9 * prices.max() or 1.0)

    def _room(self, mask: Bools) -> tuple[Bools, Bools]:
        """The candidates whose purchase breaks no upper limit, and those that help to reach a lower one."""
        entries, used = self.entries, self.rows.A @ mask
        fits, is_wanted = self.problem.free & ~mask, np.zeros(len(mask), bool)
        fits[entries.col[(entries.data > 0) & (entries.data > (self.rows.ub - used)[entries.row])]] = False
        is_wanted[entries.col[(entries.data > 0) & (used < self.rows.lb)[entries.row]]] = True
        return fits, is_wanted & fits

    def _complete(self, mask: Bools, preference: Floats) -> Iterator[tuple[float, float]]:
        """Buy greedily, in place. Yields the excess over the requirements and the value at each step."""
        constraints = self.problem.constraints
        by_price = self.objective.prices is not None or constraints.is_budgeted
        preference = preference / self.prices ** (by_price * self.rng.choice([1, 1, 0.5, 0]))
        while True:
            (value, gains), excess, relief = self.objective(mask), 0.0, np.zeros(len(mask))
            for required, ceiling in self.required:
                level, lowered = required(mask)
                over, unit = max(level - ceiling, 0), abs(ceiling) or 1.0
                excess, relief = excess + over / unit, relief + np.clip(lowered, 0, over) / unit
            yield excess, value
            fits, is_wanted = self._room(mask)
            merit = relief if excess > 0 else gains
            if not (choices := is_wanted if is_wanted.any() else fits & (merit > 0)).any():
                return
            merit = np.where(merit > 0, merit * preference, merit / preference)
            mask[np.where(choices, merit, -np.inf).argmax()] = True

    def steps(self) -> Iterator[int]:
        """Improve the best design for ever. Yields the number of rounds since it last got better."""
        problem, pool, rng = self.problem, self.task.pool, self.rng
        current, trial = problem.installed, problem.installed.copy()
        held, best, idle, preference = (np.inf, np.inf), np.inf, 0, np.ones(problem.size)
        while True:
            for reached in self._complete(trial, preference):  # noqa: B007 (the last one is used)
                yield idle
            if not problem.constraints.satisfied(trial):
                reached = np.inf, np.inf
            pool.evaluated += problem.size
            if reached[0] == 0 and reached[1] <= pool.threshold:
                pool.add(trial[None])
            if reached <= (held[0], held[1] + LEEWAY * rng.exponential() * abs(held[1])):
                current, held = trial, reached
            idle = 0 if pool.best < best else idle + 1
            if len(pool.masks) and idle % 64 == 0:
                current, held = pool.masks[0], (0.0, pool.best)
            best, trial = pool.best, current.copy()
            bought = rng.permutation(np.flatnonzero(trial & problem.free))
            dropped = bought[: rng.integers(1, MOST_DROPPED + 1)]
            trial[dropped] = False
            preference = rng.lognormal(sigma=0.2 * rng.random() * (len(dropped) > 1), size=problem.size)
            preference[dropped[1:2]] = 1e-6
            if self.task.weights is not None and rng.random() < 0.5:
                preference *= 1e-3 + (self.task.weights > 0.01)
