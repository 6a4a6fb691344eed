"""Seeded flowsheets of awkward shapes."""

import warnings
from fractions import Fraction

import numpy as np

from snd_jax import InputWarning
from snd_jax.plants.flowsheet import Stream, flowsheet


def random_flowsheet(seed, units, streams):
    """Random ends, so that there may be parallel streams, bridges, tanks and parts with no way outside."""
    rng = np.random.default_rng(seed)
    names = [None, *(f"U{number}" for number in range(units))]
    ends = [rng.choice(units + 1, 2, replace=False) for _ in range(streams)]
    degrees = np.bincount(np.ravel(ends), minlength=units + 1)
    rows = [Stream(f"S{number}", names[a], names[b]) for number, (a, b) in enumerate(ends)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return flowsheet(rows, tanks=[names[node] for node in range(1, units + 1) if degrees[node] == 1])


def exact_covariance(plant, at, variance, weights):
    """The covariance of every flow in rational arithmetic. An unobservable flow's variance is above 1e100.

    A vanishing prior makes the information regular, and an exact reading is a very precise one.
    """
    rows = plant.rows.astype(int).astype(object)
    size = rows.shape[1]
    work = np.hstack([np.eye(size, dtype=int).astype(object) * Fraction(1, 10**150), rows.T])
    for place, noise, weight in zip(at, variance, weights, strict=True):
        gain = Fraction(float(weight)) / (Fraction(noise) or Fraction(1, 10**150))
        work[:, :size] += np.outer(rows[place], rows[place]) * gain
    for pivot in range(size):
        work[pivot] /= work[pivot, pivot]
        for row in set(range(size)) - {pivot}:
            work[row] -= work[row, pivot] * work[pivot]
    return rows @ work[:, size:]
