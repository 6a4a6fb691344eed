"""Checks of the kernels for schedules, the information gain and sampling times."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from snd_jax import criteria
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.execution.lanes import map_rows
from snd_jax.plants.ode.plant import ode
from snd_jax.selftest.runner import DISTINCT, Case, check, scoring

STATES, SENSORS, STEPS = 3, 2, 4
DRAWS = 100


def _schedule(rng: Generator) -> tuple[Criterion, Callable[[Any], float]]:
    """A schedule, and its value by the information form of the filter."""
    A, C = 0.5 * rng.normal(size=(STATES, STATES)), rng.normal(size=(SENSORS, STATES))

    def plain(mask: Any) -> float:
        covariance, total = np.eye(STATES), 0.0
        for weights in mask.reshape(STEPS, SENSORS):
            predicted = A @ covariance @ A.T + np.eye(STATES)
            covariance = np.linalg.inv(np.linalg.inv(predicted) + C.T * weights @ C)
            total += np.trace(covariance)
        return total

    return criteria.schedule(A, C, 1.0, 1.0, horizon=STEPS), plain


@check("schedule")
def _values(rng: Generator) -> Case:
    return scoring(rng, *_schedule(rng))


def _gradient_and_drops(criterion: Any, weights: Any) -> Any:
    leaving = np.tile(np.arange(criterion.size), (len(weights), 1))
    return criterion.gradient(weights)[1], criterion.swaps()(criterion, weights, leaving)[:, :, -1]


@check("schedule's gradient and exchanges")
def _derivatives(rng: Generator) -> Case:
    (criterion, plain), weights = _schedule(rng), rng.uniform(0.2, 0.8, STEPS * SENSORS)
    units = np.eye(len(weights))
    slopes = [(plain(weights + 1e-5 * unit) - plain(weights - 1e-5 * unit)) / 2e-5 for unit in units]
    drops = [plain(weights * (1 - unit)) for unit in units]

    def compute() -> Floats:
        return np.ravel(map_rows(_gradient_and_drops, criterion, weights[None], 1))

    return Case(compute, slopes + drops, 1, 1e-6)


@check("information gain")
def _information_gain(rng: Generator) -> Case:
    """Two readings are written out, and thirty take a matrix product."""
    criterion: Any = criteria.information_gain(np.sin(rng.normal(size=(DRAWS, 1)) * np.arange(32)), 1.0)
    predictions, noise = np.asarray(criterion.predictions)[:-1].T, np.asarray(criterion.noise)[:-1].T
    masks = rng.random((DISTINCT, 32)).argsort(axis=1) < np.resize([2, 30], (DISTINCT, 1))

    def plain(mask: Bools) -> float:
        squares = (((predictions + noise)[:, None, mask] - predictions[:, mask]) ** 2).sum(axis=2)
        return np.mean(logsumexp(-squares / 2, axis=1) + np.diag(squares) / 2) - np.log(DRAWS)

    return Case(lambda: values_of(criterion, masks), [plain(mask) for mask in masks], DISTINCT)


def _decay(x: Any, p: Any, u: Any) -> Any:
    return -p * x


@check("ODE sampling times")
def _sampling(rng: Generator) -> Case:
    plant, times = ode(_decay, initial=[1], parameters=[1]), np.array([0.5, 1, 3])
    return Case(lambda: plant.sampled(times).rows.ravel(), -times * np.exp(-times), 1, 1e-6)
