"""The solution pool. Every design is scored here, in full precision, before it counts."""

import dataclasses
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.problem import Problem, margins, prices_of, tolerance
from snd_jax.search import pareto

MOST_TIES = 64
RUNNERS_UP = 8
# Monte Carlo noise can blur many designs together, so more are kept for comparison with the winner.
SAMPLED_RUNNERS_UP = 32
REMEMBERED = 200_000
# The weight that an absent sensor is given to tell nearly observable designs from hopeless ones.
TRACE_WEIGHT = 1e-6
# Added to the violation of a design with an infinite value; more than any finite excess counts.
SINGULAR = 2e3


def _keys(masks: Bools) -> Any:
    """Each design as one sortable item."""
    packed = np.ascontiguousarray(np.packbits(masks, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


def distinct(masks: Bools) -> Ints:
    """The first row of each design, in their order."""
    return np.sort(np.unique(_keys(masks), return_index=True)[1])


@dataclasses.dataclass(eq=False)
class SolutionPool:
    """The best designs with their ties and runners-up, or the front if there are several objectives."""

    problem: Problem
    evaluated: int = 0
    bound: float = -np.inf
    """A proved lower bound on the designs that have not been added."""
    sure: bool = True
    """False once a design has been set aside on evidence short of proof."""
    is_refuted: bool = False
    """Whether a design has turned up below the bound, which shows the bound to be false."""

    def __post_init__(self) -> None:
        self.masks: Bools = np.zeros((0, self.problem.size), bool)
        self.values: Floats = np.zeros((0, len(self.problem.objectives)))
        self.tied = 0
        self._objective = self.problem.objectives[0]
        self._floors = {
            id(criterion): criterion.lower_bound()
            for criterion in self.problem.criteria
            if criterion.traits.sampled
        }
        if self._objective.traits.linear and not self.is_front:
            prices = prices_of(self._objective)
            self.bound = float(prices @ (self.problem.installed | self.problem.free & (prices < 0)))
        self._remembered: dict[tuple[int, bytes], float] = {}

    @property
    def is_front(self) -> bool:
        return self.values.shape[1] > 1

    @property
    def best(self) -> float:
        return float(self.values[:, 0].min(initial=np.inf))

    @property
    def cutoff(self) -> float:
        """No design above this can be the best or one of its ties."""
        if self.is_front or not len(self.masks):
            return np.inf
        slack = tolerance(self._objective, self.best)
        return (
            self.best + slack if self.tied <= MOST_TIES else float(np.nextafter(self.best - slack, -np.inf))
        )

    @property
    def threshold(self) -> float:
        """No design above this would even be a runner-up."""
        if self.tied > MOST_TIES or self._floors or self.is_front:
            return self.cutoff
        is_full = len(self.masks) - self.tied >= RUNNERS_UP
        return float(np.nextafter(self.values[-1, 0], -np.inf)) if is_full else np.inf

    @property
    def closed(self) -> bool:
        """Whether the bound leaves no room for a better design."""
        if self.is_front or not len(self.masks):
            return self.bound == np.inf
        return bool(self.bound >= self.best - tolerance(self._objective, self.best))

    def raise_bound(self, bound: float) -> None:
        """Take a new bound; +inf says that every design that matters has been added."""
        self.bound = max(self.bound, float(bound))

    def _values(self, criterion: Criterion, masks: Bools) -> Floats:
        if criterion.traits.linear:
            return masks @ prices_of(criterion)
        if not criterion.traits.sampled:
            return values_of(criterion, masks)
        if len(self._remembered) > REMEMBERED:
            self._remembered.clear()
        keys = [(id(criterion), row.tobytes()) for row in np.packbits(masks, axis=1)]
        new = {key: row for row, key in enumerate(keys) if key not in self._remembered}
        self._remembered.update(zip(new, values_of(criterion, masks[list(new.values())]), strict=True))
        return np.array([self._remembered[key] for key in keys])

    def score(self, masks: Bools) -> tuple[Floats, Floats]:
        """Record the feasible designs. Returns every objective, and each design's violation.

        The violation is 0 if all values are finite and all requirements are met, whatever the constraints.
        """
        self.evaluated += len(masks)
        problem, violations = self.problem, np.zeros(len(masks))
        columns = [self._values(criterion, masks) for criterion in problem.criteria]
        for criterion, values in zip(problem.criteria, columns, strict=True):
            singular = values == np.inf
            violations[singular] += SINGULAR
            if singular.any() and (smooth := criterion.surrogate()) is not None:
                nearly = values_of(smooth, np.maximum(masks[singular], TRACE_WEIGHT))
                violations[singular] += np.arcsinh(np.minimum(nearly, 1e300))
        for requirement, values in zip(problem.require, columns[len(problem.objectives) :], strict=True):
            over = (values > requirement.ceiling) & (values < np.inf)
            violations[over] += np.arcsinh(
                (values[over] - requirement.at_most) / (abs(requirement.at_most) or 1)
            )
        objectives = np.stack(columns[: len(problem.objectives)], axis=1)
        feasible = (violations == 0) & problem.constraints.satisfied(masks)
        self.record(masks[feasible], objectives[feasible])
        return objectives, violations

    def add(self, masks: Bools) -> None:
        """Record those designs that are feasible and good, with no more work than it takes to tell."""
        masks = masks[self.problem.constraints.satisfied(masks)]
        self.evaluated += len(masks)
        cheap = self._floors.get(id(self._objective), self._objective)
        if self.is_front or cheap is None or not (self._floors or cheap.traits.linear):
            self._examine(masks)
            return
        # The most promising first, so that their values rule out the rest.
        floors = self._values(cheap, masks)
        order, block = np.argsort(floors, kind="stable"), 16
        while len(order := order[(floors[order] <= self.threshold) & (floors[order] < np.inf)]):
            self._examine(masks[order[:block]])
            order, block = order[block:], block * 8

    offer = add  # the name in release 0.1.0

    def add_despite_ties(self, masks: Bools) -> None:
        """Like `add`, but a tie is let in even if there are too many already. The cheapest are kept."""
        tied, self.tied = self.tied, min(self.tied, MOST_TIES)
        before = self.masks
        self.add(masks)
        self.tied = tied if self.masks is before else self.tied

    def _examine(self, masks: Bools) -> None:
        for requirement in sorted(self.problem.require, key=lambda item: item.criterion.traits.sampled):
            for criterion in (self._floors.get(id(requirement.criterion)), requirement.criterion):
                if criterion is not None:
                    masks = masks[self._values(criterion, masks) <= requirement.ceiling]
        if not len(masks):
            return
        if self.is_front or not self._objective.traits.sampled:
            values = np.stack(
                [self._values(objective, masks) for objective in self.problem.objectives], axis=1
            )
        else:
            new = distinct(np.vstack([self.masks, masks]))[len(self.masks) :] - len(self.masks)
            masks = masks[new]
            raced, proved = self._objective.race(masks, self.cutoff) if len(new) else (np.zeros(0), True)
            values, self.sure = np.asarray(raced)[:, None], self.sure and proved
        self.record(masks, values)

    def _is_below_bound(self, value: float) -> bool:
        traits = self._objective.traits
        share = margins.VALUE if traits.linear else margins.ACCURACY
        return bool(
            margins.raised(value, share, abs(value) + traits.logarithmic) < min(self.bound, self.best)
        )

    def record(self, masks: Bools, values: Floats) -> None:
        """Take feasible designs whose values are known."""
        useful = np.isfinite(values).all(axis=1) & (bool(self._floors) | (values[:, 0] <= self.threshold))
        if not useful.any():
            return
        if self.sure and not self.is_front and self._is_below_bound(values[useful, 0].min()):
            self.sure, self.is_refuted = False, True
        masks, values = np.vstack([self.masks, masks[useful]]), np.vstack([self.values, values[useful]])
        first = distinct(masks)
        masks, values = masks[first], values[first]
        slack = np.stack(
            [tolerance(objective, values[:, k]) for k, objective in enumerate(self.problem.objectives)], 1
        )
        ranks = pareto.levels(values, slack)
        # Of equal designs the cheapest comes first, then the smallest, then that with the earliest sensors.
        earliness = np.unique(_keys(~masks), return_inverse=True)[1]
        price = np.dot(masks, self.problem.costs)
        order = np.lexsort(
            (earliness, masks.sum(axis=1), pareto.levels(price[:, None], 1e-12 * price.max())[:, 0])
        )
        if self.is_front:
            order, tied = order[pareto.non_dominated(ranks[order])], 0
        else:
            is_tie = values[:, 0] <= values.min() + tolerance(self._objective, values.min())
            ties, rest = order[is_tie[order]][: MOST_TIES + 1], order[~is_tie[order]]
            rest = rest[np.argsort(ranks[rest, 0], kind="stable")]
            kept = SAMPLED_RUNNERS_UP if self._objective.traits.sampled else RUNNERS_UP
            order, tied = np.concatenate([ties, rest[:kept]]), len(ties)
        self.masks, self.values, self.tied = masks[order], values[order], tied  # together, for other threads

    def state(self) -> dict[str, Any]:
        """Everything but the problem, as arrays."""
        return {key: getattr(self, key) for key in ("masks", "values", "evaluated", "bound", "sure")}

    def absorb(self, state: dict[str, Any]) -> None:
        """Add what a checkpoint or a worker holds."""
        self.record(state["masks"], state["values"])
        self.evaluated += int(state["evaluated"])
        self.raise_bound(state["bound"])
        self.sure = self.sure and bool(state["sure"])
