"""Checks of the kernels for Kalman filters, observability and nonlinear plants."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg

from snd_jax import criteria
from snd_jax.arrays import Bools, Floats
from snd_jax.execution.compiler import jit
from snd_jax.kernels.dense.exponential import exponentials
from snd_jax.plants.ode.perturbations import observability_covariance
from snd_jax.plants.ode.plant import ode
from snd_jax.selftest.runner import DISTINCT, Case, check, scoring

STATES, CANDIDATES = 3, 6


def _plant(rng: Generator, radius: float) -> tuple[Floats, Floats, Floats]:
    A = rng.normal(size=(STATES, STATES))
    return radius * A / np.abs(linalg.eigvals(A)).max(), rng.normal(size=(CANDIDATES, STATES)), np.eye(STATES)


def _updated(predicted: Floats, C: Floats) -> Floats:
    return np.linalg.inv(np.linalg.inv(predicted) + C.T @ C)


def _traces(A: Floats, C: Floats, Q: Floats, mask: Bools, steps: int, periods: Any = 1) -> list[float]:
    """The trace of the filtered covariance at each step, from the identity."""
    covariance, traces = np.eye(STATES), []
    for step in range(1, steps + 1):
        covariance = _updated(A @ covariance @ A.T + Q, C[mask & (step % periods == 0)])
        traces.append(np.trace(covariance))
    return traces


@check("Kalman steady state")
def _steady(rng: Generator) -> Case:
    """The plant is unstable, so the design with no sensor has no steady state."""
    A, C, Q = _plant(rng, 1.05)

    def plain(mask: Bools) -> float:
        if not mask.any():
            return np.inf
        return np.trace(_updated(linalg.solve_discrete_are(A.T, C[mask].T, Q, np.eye(mask.sum())), C[mask]))

    return scoring(rng, criteria.kalman(A, C, Q, 1.0), plain)


@check("Kalman with an exact reading")
def _exact_reading(rng: Generator) -> Case:
    (A, C, Q), variances = _plant(rng, 0.7), np.arange(CANDIDATES, dtype=float)

    def plain(mask: Bools) -> float:
        covariance, rows = Q, C[mask]
        for _ in range(60):
            predicted = A @ covariance @ A.T + Q
            seen = rows @ predicted
            covariance = predicted - seen.T @ np.linalg.solve(seen @ rows.T + np.diag(variances[mask]), seen)
            covariance = (covariance + covariance.T) / 2
        return np.trace(covariance)

    return scoring(rng, criteria.kalman(A, C, Q, variances), plain, batch=DISTINCT)


@check("Kalman over a horizon")
def _horizon(rng: Generator) -> Case:
    A, C, Q = _plant(rng, 0.9)
    criterion = criteria.kalman(A, C, Q, 1.0, horizon=15, P0=np.eye(STATES))
    return scoring(rng, criterion, lambda mask: _traces(A, C, Q, mask, 15)[-1])


@check("Kalman tables")
def _tables(rng: Generator) -> Case:
    """Each sensor reads one of several uncoupled states, so the values are looked up block by block."""
    A, C, Q = np.diag([0.9, 0.7, 0.5]), np.tile(np.eye(STATES), (2, 1)), np.eye(STATES)
    periods = np.resize([1, 2], CANDIDATES)
    criterion = criteria.multirate(A, C, Q, 1.0, periods, horizon=6, P0=np.eye(STATES))
    return scoring(rng, criterion, lambda mask: sum(_traces(A, C, Q, mask, 6, periods)))


@check("Kalman periodic steady state")
def _periodic(rng: Generator) -> Case:
    (A, C, Q), periods = _plant(rng, 0.7), np.resize([1, 2, 3], CANDIDATES)

    def plain(mask: Bools) -> Any:
        return np.mean(_traces(A, C, Q, mask, 60, periods)[-6:])

    return scoring(rng, criteria.multirate(A, C, Q, 1.0, periods), plain, batch=DISTINCT)


@check("hidden modes")
def _observability(rng: Generator) -> Case:
    """A repeated pole, which no single sensor can resolve."""
    A, C = np.diag([0.9, 0.9, 0.5]), rng.integers(0, 2, (CANDIDATES, STATES)).astype(float)
    stacked = np.stack([C, C @ A, C @ A @ A])

    def plain(mask: Bools) -> float:
        return STATES - np.linalg.matrix_rank((stacked * mask[:, None]).reshape(-1, STATES))

    return scoring(rng, criteria.observability(A, C), plain, least_share=0.1)


@check("sum of Gramians")
def _gramian(rng: Generator) -> Case:
    roots = rng.normal(size=(CANDIDATES, 2 * STATES, STATES))
    matrices = roots.mT @ roots

    def plain(mask: Bools) -> float:
        return -np.linalg.eigvalsh(matrices[mask].sum(axis=0))[-1]

    return scoring(rng, criteria.gramian(matrices, measure="norm"), plain)


@check("matrix exponential")
def _exponential(rng: Generator) -> Case:
    matrices = rng.normal(size=(DISTINCT, STATES, STATES))
    return Case(lambda: jit(exponentials)(matrices), linalg.expm(matrices), DISTINCT)


def _lag(x: Any, p: Any, u: Any) -> Any:
    return p - x


@check("ODE integration")
def _integration(rng: Generator) -> Case:
    """A first-order lag answers a unit step with 1 − exp(−t), whose square has a known integral."""
    plant, horizon = ode(_lag, guess=[0], parameters=[1]), 10.0
    expected = horizon - 2 * (1 - np.exp(-horizon)) + (1 - np.exp(-2 * horizon)) / 2
    return Case(lambda: observability_covariance(plant, horizon).matrices.ravel(), [expected], 1, 1e-6)
