"""Checks of reconciling rows of readings, against least squares by NumPy and SciPy."""

import numpy as np
from numpy.random import Generator

from snd_jax.arrays import Floats
from snd_jax.estimation.readings.fits import Fitter
from snd_jax.estimation.readings.linear import LinearFitter
from snd_jax.plants.algebraic.equations import equations
from snd_jax.plants.flowsheet import Flowsheet, Stream, flowsheet
from snd_jax.reconciliation.meters import instruments
from snd_jax.reconciliation.model import metered
from snd_jax.selftest.graph import STREAMS
from snd_jax.selftest.runner import DISTINCT, Case, check


def _case(
    fit: Fitter, readings: Floats, weights: Floats, expected: list[Floats], tolerance: float = 1e-8
) -> Case:
    def compute() -> Floats:
        fits = fit(readings, weights)
        return np.column_stack([fits.values, fits.variances, fits.statistic])

    return Case(compute, np.array(expected), DISTINCT, tolerance)


def _flows(rng: Generator) -> tuple[Flowsheet, Floats, tuple[Floats, Floats, list[Floats]]]:
    """A flowsheet, its meters' variances, and rows that each lack one reading, with their fits."""
    plant = flowsheet(
        [Stream(name, name[0].strip("-") or None, name[1].strip("-") or None) for name in STREAMS]
    )
    variance, readings = rng.uniform(0.5, 5, len(STREAMS)), rng.normal(100, 3, (DISTINCT, len(STREAMS)))
    weights, expected = 1 - np.eye(len(STREAMS))[rng.integers(len(STREAMS), size=DISTINCT)], []
    for reading, weight in zip(readings, weights / variance, strict=True):
        covariance = plant.rows @ np.linalg.solve(plant.rows.T * weight @ plant.rows, plant.rows.T)
        values = covariance @ (weight * reading)
        expected.append(np.array([*values, *np.diag(covariance), weight @ (reading - values) ** 2]))
    return plant, variance, (readings, weights, expected)


@check("reconciling: flows on the graph")
def _on_graph(rng: Generator) -> Case:
    plant, variance, rows = _flows(rng)
    return _case(metered(plant, list(instruments(plant).meters.values()), variance).fit, *rows)


@check("reconciling: linear balances")
def _linear(rng: Generator) -> Case:
    plant, variance, rows = _flows(rng)
    return _case(LinearFitter(plant.rows, plant.rows, variance), *rows)


@check("reconciling: nonlinear equations")
def _nonlinear(rng: Generator) -> Case:
    from scipy.optimize import least_squares

    plant, sd = equations(["Q = F * T"], {"F": 2.0, "T": 30.0, "Q": 60.0}), np.array([0.1, 0.5, 2.0])
    readings, expected = plant.nominal + sd * rng.normal(size=(DISTINCT, 3)), []
    for reading in readings:
        found = least_squares(
            lambda x, y=reading: (np.append(x, x.prod()) - y) / sd,
            reading[:2],
            "3-point",
            gtol=1e-14,
            ftol=1e-14,
            xtol=1e-14,
        )
        spread = np.diag(found.jac @ np.linalg.solve(found.jac.T @ found.jac, found.jac.T)) * sd**2
        expected.append(np.array([*found.x, found.x.prod(), *spread, 2 * found.cost]))
    fit = metered(plant, list(instruments(plant).meters.values()), sd**2).fit
    return _case(fit, readings, np.ones_like(readings), expected, 1e-6)
