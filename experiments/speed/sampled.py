"""The seven designs of the three-stream example, against the paper's recipe and our own method in NumPy."""

import functools
import itertools
import resource
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import Comparison, best_time, timed, with_fresh_memory

import snd_jax as snd
from snd_jax.arrays import Floats
from snd_jax.execution.devices import select_device

DRAWS = 2_000_000
DESIGNS = np.array(list(itertools.product([False, True], repeat=3))[1:])  # the last is the reference
GRID = np.linspace(-20, 20, 40_001)  # the paper's [80, 120], less the true flow
RECIPE_DRAWS = 200
BLOCK = 2**14  # keeps NumPy's temporaries in the cache
MEMORY_LIMIT = 2e9


def ours(draws: int = DRAWS) -> Floats:
    """From the config to the values, with the draws and the reference."""
    return np.asarray(snd.load_problem("three-streams", {"objective.samples": draws}).objectives[0](DESIGNS))


def _bandwidth(errors: Floats) -> float:
    return float(np.median(np.abs(errors - np.median(errors))) / 0.6745 * (4 / (3 * len(errors))) ** 0.2)


def _gaussian(distances: Floats, sd: Any) -> Floats:
    # NumPy's exp is many times slower where it underflows, which would flatter us.
    return np.exp(np.maximum(-0.5 * (distances / sd) ** 2, -200)) / (sd * np.sqrt(2 * np.pi))


def recipe(models: list[Any], readings: Floats) -> tuple[Floats, Floats]:
    """The paper's estimates and their density for one design: a grid search per draw, and a kernel sum."""
    errors, density = np.empty(readings.shape[1]), np.zeros(len(GRID))
    for number, draw in enumerate(readings.T):
        likelihood = np.ones(len(GRID))
        for model, reading in zip(models, draw, strict=True):
            parts = zip(model.weights, model.means, model.sds, strict=True)
            likelihood *= sum(weight * _gaussian(reading - mean - GRID, sd) for weight, mean, sd in parts)
        errors[number] = GRID[likelihood.argmax()]
    bandwidth = _bandwidth(errors)
    for error in errors:
        density += _gaussian(GRID - error, bandwidth)
    return errors, density / len(errors)


def numpy_estimates(models: list[Any], readings: Floats) -> Floats:
    """The best weighted mean over all assignments to components, then reweighted until it settles."""
    weights, means, sds = (np.array([getattr(m, key) for m in models]) for key in ("weights", "means", "sds"))
    heights, precisions, sensors = np.log(weights / sds), sds**-2, np.arange(len(models))
    best, point = np.full(readings.shape[1], -np.inf), np.zeros(readings.shape[1])
    for picks in itertools.product(range(weights.shape[1]), repeat=len(models)):
        precision, centred = precisions[sensors, picks], readings - means[sensors, picks, None]
        start = precision @ centred / precision.sum()
        height = heights[sensors, picks].sum() - precision @ (centred - start) ** 2 / 2
        best, point = np.maximum(best, height), np.where(height > best, start, point)
    for _ in range(60):
        residuals = (readings - point)[:, None] - means[..., None]
        terms = heights[..., None] - precisions[..., None] / 2 * residuals**2
        shares = np.exp(np.maximum(terms - terms.max(axis=1, keepdims=True), -200))
        shares *= precisions[..., None] / shares.sum(axis=1, keepdims=True)
        step = (shares * residuals).sum(axis=(0, 1)) / shares.sum(axis=(0, 1))
        point += step
        if np.abs(step).max() < 1e-4:
            break
    return point


def _binned_density(errors: Floats) -> Floats:
    """On the paper's grid, with the same tail rule as ours."""
    leading, spacing = errors[: 2**16], GRID[1] - GRID[0]
    centre, bandwidth = np.median(leading), _bandwidth(leading) * (len(leading) / len(errors)) ** 0.2
    counts = np.bincount(((errors - GRID[0]) / spacing + 0.5).astype(int), minlength=len(GRID))
    taps = int(6 * bandwidth / spacing)
    density = np.convolve(counts, _gaussian(spacing * np.arange(-taps, taps + 1), bandwidth), "same")
    deviation = np.median(np.abs(leading - centre))
    return (density + 1 / (np.pi * deviation * (1 + ((GRID - centre) / deviation) ** 2))) / len(errors)


def _readings(models: list[Any], count: int) -> Floats:
    rng = np.random.default_rng(0)
    return np.array([model.sample(rng, count) for model in models])


def numpy_method(models: list[Any]) -> Floats:
    """Our method in vectorised NumPy, without the standard errors."""
    readings, densities = _readings(models, DRAWS), []
    for mask in DESIGNS:
        chosen, blocks = (
            list(itertools.compress(models, mask)),
            np.array_split(readings[mask], DRAWS // BLOCK, 1),
        )
        densities.append(
            _binned_density(np.concatenate([numpy_estimates(chosen, block) for block in blocks]))
        )
    return np.trapezoid(densities[-1] * np.log(densities[-1] / np.array(densities)), GRID)


def _recipe_seconds(models: list[Any]) -> float:
    readings, seconds = _readings(models, RECIPE_DRAWS), 0.0
    for mask in DESIGNS:
        chosen = list(itertools.compress(models, mask))
        work = functools.partial(recipe, chosen, readings[mask])
        (spent, (errors, _)), (again, _) = timed(work), timed(work)
        np.testing.assert_allclose(errors, numpy_estimates(chosen, readings[mask]), atol=1e-3)
        seconds += min(spent, again)
    return seconds * DRAWS / RECIPE_DRAWS


def _peak_memory(draws: int) -> tuple[float, int]:
    """Seconds, and the most bytes that this process ever held."""
    select_device(None)
    seconds = timed(lambda: ours(draws))[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def run() -> Iterator[Comparison]:
    task = "sampled divergence, 7 designs of 2,000,000 draws"
    first, values = timed(ours)
    seconds = best_time(ours)
    models = [
        candidate.noise
        for candidate in snd.load_problem("three-streams", {"objective.samples": DRAWS}).model.candidates
    ]
    note = f"the peer is scaled from {RECIPE_DRAWS} draws"
    yield Comparison(task, seconds, _recipe_seconds(models), "the paper's recipe in NumPy", 100, note)

    np.testing.assert_allclose(values, numpy_method(models), atol=0.005)
    peer = best_time(lambda: numpy_method(models))
    yield Comparison(task, seconds, peer, "our method in NumPy", 4, note="only ours gives standard errors")
    yield Comparison(f"{task}, first call", first, note="includes compiling")

    seconds, peak = with_fresh_memory(_peak_memory, 10 * DRAWS)
    assert peak < MEMORY_LIMIT, peak
    note = f"peak memory {peak / 1e9:.2f} GB, of {MEMORY_LIMIT / 1e9:g} allowed; includes compiling"
    yield Comparison("the same with 20,000,000 draws", seconds, note=note)
