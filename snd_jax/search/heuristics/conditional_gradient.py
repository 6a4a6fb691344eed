"""A bound and a good design from gradients and exchange values alone, under any linear constraints.

The relaxation is solved by conditional gradients (Frank and Wolfe, 1956), and its rounding is improved by
iterated local search. The constraints stay on the host, so only the criterion's own three programs are
compiled. That suits a schedule, which has a constraint for each of its many steps.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.execution.lanes import map_rows
from snd_jax.problem import Problem, tolerance
from snd_jax.search.task import Task

FIRST_STEPS, MOST_STEPS = 20, 300  # of the relaxation: before the first rounding, and in all
CLOSE = 1e-3  # the relative gap at which the relaxation counts as solved
# HiGHS solves a linear program to about this share of its largest price, for each candidate.
LP_TOLERANCE = 1e-7
# So many of the best exchanges are tried at once, since those far apart hardly affect each other.
TOGETHER = (1, 2, 4, 12)
MOST_KICKED = 4  # sensors that one kick exchanges at random
DROPPED = 0.3  # the chance that it drops one instead, which may free money for a better one
PATIENCE = 12  # kicks in a row that may bring nothing, for each sensor of the design
CHAINS = 2  # descents that run side by side


def applies(problem: Problem) -> bool:
    """Whether the objective is convex and knows its exchanges, but has no model for the rank-one searches."""
    objective = problem.objectives[0]
    if len(problem.criteria) > 1 or not objective.traits.convex or objective.swaps() is None:
        return False
    return not objective.structure().parts and problem.constraints.minimise(problem.costs) is not None


def _cut(criterion: Criterion, weights: Array) -> tuple[Array, Array]:
    return criterion.cut(weights)


def _exchanges(criterion: Criterion, part: tuple[Array, Array]) -> Array:
    estimate = criterion.swaps()
    assert estimate is not None
    return estimate(criterion, *part)


def _relaxed(task: Task) -> Iterator[Floats]:
    """Ever better weights. Each tangent plane, at its lowest within the constraints, is a bound."""
    problem, pool = task.problem, task.pool
    weights = np.where(problem.free, 0.5, problem.installed)
    for step in range(MOST_STEPS):
        (value,), (slope,) = map_rows(_cut, problem.objectives[0], weights[None], 1)
        pool.evaluated += 1
        if not np.isfinite([value, *slope]).all() or (vertex := problem.constraints.minimise(slope)) is None:
            return
        gap = slope @ (weights - vertex)
        pool.raise_bound(value - gap - LP_TOLERANCE * problem.size * np.abs(slope).max())
        weights = weights + 2 / (step + 2) * (vertex - weights)
        yield weights
        if step and gap <= CLOSE * abs(value):
            return


class _Exchanges:
    """Local search by exchanges. Candidate number n stands for none, so an exchange may only add or drop."""

    def __init__(self, task: Task) -> None:
        from scipy import sparse

        self.task, self.problem, rows = task, task.problem, task.problem.constraints.linear()
        limits = np.concatenate([rows.ub, -rows.lb])
        matrix = sparse.vstack([rows.A, -rows.A], format="csr")[np.isfinite(limits)]
        self.limits = limits[np.isfinite(limits)]
        self.matrix = sparse.hstack([matrix, sparse.csr_array((len(self.limits), 1))], format="csc")
        self.columns = sparse.csr_array(
            (np.ones(self.matrix.nnz), np.arange(self.matrix.nnz), self.matrix.indptr),
            shape=(self.problem.size + 1, self.matrix.nnz),
        )
        self.slots = self.problem.constraints.most_sensors() + 1

    def leaving(self, mask: Bools) -> Ints:
        new = np.flatnonzero(mask & self.problem.free)
        return np.append(new, np.full(self.slots - len(new), self.problem.size))

    def allowed(self, mask: Bools, leaving: Ints) -> Bools:
        """(leaving, n + 1): whether each exchange keeps every constraint."""
        matrix = self.matrix
        room = (self.limits - matrix @ np.append(mask, False))[:, None] + matrix[:, leaving].toarray()
        # The rows that are broken once a candidate has left, corrected for those that the new one is in.
        touched = room[matrix.indices]
        broken = (room < 0).sum(axis=0) + self.columns @ (
            1.0 * (matrix.data[:, None] > touched) - (touched < 0)
        )
        return (broken.T == 0) & np.append(self.problem.free & ~mask, True)

    def _steps(self, mask: Bools, leaving: Ints, values: Floats, value: float) -> list[Bools]:
        """The design after its best exchange, and after several of the next best too."""
        values = np.where(self.allowed(mask, leaving) & ~np.isnan(values), values, np.inf)
        entering, least = values.argmin(axis=1), values.min(axis=1)
        moved, made = np.append(mask, False), []
        for number, slot in enumerate(np.argsort(least, kind="stable")[: TOGETHER[-1]], start=1):
            if not least[slot] < value:
                break
            if not moved[entering[slot]]:
                moved[leaving[slot]], moved[entering[slot]], moved[-1] = False, True, False
            made += [moved[:-1].copy()] * (number in TOGETHER)
        return made

    def descend(self, masks: Bools) -> Iterator[None]:
        """From each design, until no exchange improves it."""
        problem, pool, objective = self.problem, self.task.pool, self.problem.objectives[0]
        chains = list(zip(masks, pool.score(masks)[0][:, 0], strict=True))
        while chains:
            masks = np.array([mask for mask, _ in chains])
            leaving = np.array([self.leaving(mask) for mask in masks])
            estimates = map_rows(_exchanges, objective, (masks.astype(np.float64), leaving), 1)
            current, chains = chains, []
            for (mask, value), out, values in zip(current, leaving, estimates, strict=True):
                target = value - tolerance(objective, value) if value < np.inf else value
                tried = np.array(self._steps(mask, out, values, target), bool).reshape(-1, problem.size)
                tried = tried[problem.within_limits(tried)] if len(tried) else tried
                if len(tried) and (scores := pool.score(tried)[0][:, 0]).min() < target:
                    chains.append((tried[scores.argmin()], scores.min()))
            yield None

    def kicked(self, mask: Bools, rng: np.random.Generator) -> Bools:
        """The design with a few sensors, neighbours in the order of the candidates, exchanged at random."""
        new, moved = np.flatnonzero(mask & self.problem.free), np.append(mask, False)
        first = rng.integers(len(new))
        for out in new[first : first + rng.integers(2, MOST_KICKED + 1)]:
            allowed = self.allowed(moved[:-1], out[None])[0]
            if allowed[-1] and rng.random() < DROPPED:
                moved[out] = False
            elif allowed[:-1].any():
                moved[out], moved[rng.choice(np.flatnonzero(allowed[:-1]))] = False, True
        return moved[:-1]


def find_design(task: Task) -> Iterator[None]:
    """Add good designs and a bound to the pool, and leave the relaxed weights with the task."""
    problem, pool, search = task.problem, task.pool, _Exchanges(task)

    def from_rounding(weights: Floats) -> Iterator[None]:
        if (rounded := problem.constraints.minimise(-weights - 1e-3, integer=True)) is not None:
            yield from search.descend(rounded[None] > 0.5)

    relaxation = _relaxed(task)
    for task.weights in itertools.islice(relaxation, FIRST_STEPS):
        yield None
    yield from from_rounding(np.zeros(problem.size) if task.weights is None else task.weights)

    # The bound and the design take turns, so that both are good whenever the time runs out.
    rng, idle = np.random.default_rng(task.settings.seed), 0
    while len(pool.masks) and not pool.closed and idle < PATIENCE * (pool.masks[0] & problem.free).sum():
        before, task.weights = pool.best, next(relaxation, task.weights)
        yield from search.descend(np.array([search.kicked(pool.masks[0], rng) for _ in range(CHAINS)]))
        idle = 0 if pool.best < before - tolerance(problem.objectives[0], before) else idle + CHAINS
    for task.weights in relaxation:
        yield None
