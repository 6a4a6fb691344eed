"""The information gain against vectorised NumPy, a schedule against the greedy one, and a whole campaign."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.arrays import Bools, Floats
from snd_jax.plants.seeded.matrices import gaussian_rows

DRAWS, CANDIDATES, COUNT, BATCH = 2000, 40, 6, 64
BLOCK = 32  # outer draws at a time, which keeps the tuned NumPy's temporaries in the cache
SECONDS = 10


def vectorised_gains(predictions: Floats, noise: Floats, masks: Bools) -> Floats:
    """All pairs of draws at once, with their distances by one matrix product."""
    values = np.empty(len(masks))
    for number, mask in enumerate(masks):
        inner, observed = predictions[:, mask], (predictions + noise)[:, mask]
        own = ((noise[:, mask] ** 2).sum(axis=1) - (observed**2).sum(axis=1)) / 2
        ratios = observed @ inner.T - (inner**2).sum(axis=1) / 2 + own[:, None]
        values[number] = np.log(np.exp(ratios).mean(axis=1)).mean()
    return values


def tuned_gains(predictions: Floats, noise: Floats, masks: Bools) -> Floats:
    """One matrix product and one exponential in place for each block, on the chosen columns only."""
    values, sums = np.empty(len(masks)), np.empty(DRAWS)
    for number, mask in enumerate(masks):
        inner, ones = predictions[:, mask], np.ones((DRAWS, 1))
        observed = inner + noise[:, mask]
        own = ((noise[:, mask] ** 2).sum(axis=1) - (observed**2).sum(axis=1)) / 2
        left = np.column_stack([observed, ones, own])
        right = np.column_stack([inner, -(inner**2).sum(axis=1) / 2, ones]).T.copy()
        for start in range(0, DRAWS, BLOCK):
            ratios = left[start : start + BLOCK] @ right
            sums[start : start + BLOCK] = np.exp(ratios, out=ratios).sum(axis=1)
        values[number] = np.log(sums / DRAWS).mean()
    return values


def information_gain() -> Iterator[Comparison]:
    rows, theta = gaussian_rows(CANDIDATES, 3), gaussian_rows(DRAWS, 3, seed=1)
    criterion = snd.criteria.information_gain(np.sin(theta @ rows.T), 0.5)
    masks = np.random.default_rng(0).random((BATCH, CANDIDATES)).argsort(axis=1) < COUNT
    draws = [np.asarray(array)[:-1].T for array in (criterion.predictions, criterion.noise)]
    ours = best_time(lambda: criterion(masks), 10)
    task = f"`information_gain` per design, {COUNT} readings and {DRAWS:,} draws"
    for name, gains, target in (
        ("vectorised NumPy", vectorised_gains, 5),
        ("cache-blocked NumPy", tuned_gains, None),
    ):
        np.testing.assert_allclose(criterion(masks), gains(*draws, masks), rtol=1e-9)
        yield Comparison(
            task, ours / BATCH, best_time(partial(gains, *draws, masks), 2) / BATCH, name, target
        )


def greedy_schedule(A: Floats, C: Floats, Q: Floats, steps: int) -> float:
    """The value if each step reads the pair that is best for that step."""
    P, total, pairs = Q, 0.0, C[list(itertools.combinations(range(len(C)), 2))]
    for _ in range(steps):
        every = np.linalg.inv(np.linalg.inv(A @ P @ A.T + Q) + pairs.mT @ pairs)
        P = min(every, key=np.trace)
        total += np.trace(P)
    return total


def schedule() -> Iterator[Comparison]:
    plant = {"kind": "random", "family": "state_space", "candidates": 20, "unknowns": 10}
    problem = snd.load_problem(
        {"plant": plant, "objective": {"criterion": "schedule"}, "limits": {"per_step": 2}}
    )
    model, result = problem.model.plant.once, snd.solve(problem, time_limit=SECONDS)
    greedy = greedy_schedule(model.A, model.C, model.Q, 20)
    assert result.bound < result.value < greedy
    note = f"{result.value:.2f} in {SECONDS} s against {greedy:.2f}, bound {result.bound:.2f}; with compiling"
    seconds = result.history[result.history[:, 1] < greedy, 0].min()
    yield Comparison(
        "`schedule`, 2 of 20 sensors at 20 steps: beating the greedy schedule", seconds, note=note
    )


def campaign() -> Iterator[Comparison]:
    seconds, table = timed(lambda: snd.compare("relaxed-vs-exact", sweep=True))
    compiling = [row for row in table["rows"] if row["compile_seconds"]]
    assert all(row["plant.seed"] == 0 for row in compiling), compiling
    note = f"{sum(row['compile_seconds'] for row in compiling):.0f} s of it compiling, all for the first seed"
    yield Comparison("`snd compare relaxed-vs-exact --sweep`, 30 runs", seconds, note=note)


def run() -> Iterator[Comparison]:
    yield from information_gain()
    yield from schedule()
    yield from campaign()
