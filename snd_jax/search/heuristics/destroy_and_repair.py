"""Destroy-and-repair search for the cheapest design, for any criteria. Each step scores a batch."""

from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.base import values_of
from snd_jax.problem import prices_of
from snd_jax.search.task import Task

# Designs per call of the kernels.
BLOCK = 256
# A dearer design becomes the current one if it is within about this share of one sensor's price.
LEEWAY = 0.1
# After this many rounds with no better design, the search goes back to the best.
RESTART = 25


class DestroyAndRepair:
    """Buy a few sensors, then give up those whose price is highest for the slack that they keep."""

    def __init__(self, task: Task) -> None:
        self.space, self.pool, self.problem = task.space, task.pool, task.problem
        self.prices = task.space.totals(prices_of(task.problem.objectives[0]))
        self.rows, self.rng = task.problem.constraints.linear(), np.random.default_rng(task.settings.seed)
        self.ceilings = np.array([requirement.ceiling for requirement in task.problem.require])
        self.fullest = task.space.valid.sum(axis=0) - 1

    def _slack(self, designs: Ints) -> tuple[Floats, Floats]:
        """What is left of each requirement's limit, and how far the constraints are from being met."""
        masks = self.space.masks(designs)
        self.pool.evaluated += len(masks)
        values = [values_of(requirement.criterion, masks) for requirement in self.problem.require]
        sums = (self.rows.A @ masks.T).T
        violation = np.maximum(np.maximum(sums - self.rows.ub, self.rows.lb - sums), 0).sum(axis=1)
        return self.ceilings - np.reshape(values, (-1, len(masks))).T, violation

    def _repair(self, choices: Ints, preference: Floats) -> Iterator[None]:
        """Step down from `choices`, in place, while the requirements hold. Long runs of steps go together."""
        space, (slack, violation) = self.space, self._slack(choices[None])
        is_open = space.valid & (slack >= 0).all()
        while (moves := is_open & (np.arange(len(is_open))[:, None] < choices)).any():
            option, place = np.nonzero(moves)
            parts = []
            for start in range(0, len(place), BLOCK):
                designs = np.tile(choices, (len(place[start : start + BLOCK]), 1))
                designs[np.arange(len(designs)), place[start : start + BLOCK]] = option[start : start + BLOCK]
                parts.append(self._slack(designs))
                yield None
            left, violations = map(np.concatenate, zip(*parts, strict=True))
            is_open[option, place] = meets = (left >= 0).all(axis=1)
            saving = self.prices[choices[place], place] - self.prices[option, place]
            gain = violation - violations if violation > 0 else np.where(violations > 0, 0, saving)
            if not (useful := np.flatnonzero(meets & (gain > 0))).size:
                break
            slack_used = np.maximum((slack - left[useful]) / (slack + 1e-300), 0).sum(axis=1)
            order = useful[
                np.argsort((slack_used + 1e-9) / (gain[useful] * preference[place[useful]]), kind="stable")
            ]
            order = order[np.sort(np.unique(place[order], return_index=True)[1])]
            runs = np.unique(np.geomspace(1, max(len(order) // 4, 1), 8).astype(int))
            designs = np.tile(choices, (len(runs), 1))
            for design, run in zip(designs, runs, strict=True):
                design[place[order[:run]]] = option[order[:run]]
            after, violations = self._slack(designs)
            longest = np.flatnonzero(
                (runs == 1) | (after >= slack / 2).all(axis=1) & (violations <= violation)
            )[-1]
            choices[:], slack, violation = designs[longest], after[longest][None], violations[longest]
        self.pool.add(space.masks(choices[None]))

    def steps(self) -> Iterator[int]:
        """Improve the best design for ever. Yields the number of rounds since it last got better."""
        space, rng, idle = self.space, self.rng, 0
        current = self.fullest.copy()
        for _ in self._repair(current, np.ones(len(current))):
            yield 0
        while True:
            best = self.pool.best
            if len(self.pool.masks) and (
                idle % RESTART == 0 or not self.problem.feasible(space.masks(current[None]))
            ):
                current = space.choices(self.pool.masks[:1])[0]
            held = int((current > 0).sum())
            bought = rng.permutation(len(current))[: int(min(len(current), 4 * held + 2) ** rng.random()) + 1]
            trial, preference = current.copy(), rng.lognormal(sigma=rng.random(), size=len(current))
            trial[bought] = self.fullest[bought]
            preference[trial != current] *= rng.choice([1e-4, 1.0])
            for _ in self._repair(trial, preference):
                yield idle
            leeway = LEEWAY * rng.exponential() * space.total(self.prices, current) / max(held, 1)
            if space.total(self.prices, trial) <= space.total(self.prices, current) + leeway:
                current = trial
            idle = 0 if self.pool.best < best else idle + 1
            yield idle
