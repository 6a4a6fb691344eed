"""Checks of the kernels for data reconciliation, gross errors and failed sensors."""

import itertools

import numpy as np
from numpy.random import Generator
from scipy import special

from snd_jax import criteria
from snd_jax.arrays import Bools, Floats
from snd_jax.selftest.dense import CANDIDATES, small_rows
from snd_jax.selftest.plain import MEASURES, gains, measured
from snd_jax.selftest.runner import DISTINCT, Case, check, scoring

CRITICAL = -special.ndtri(0.025)


@check("loss of a sensor")
def _residual_precision(rng: Generator) -> Case:
    rows = small_rows(rng)
    variance = measured(MEASURES["g"], rows)

    def plain(mask: Bools) -> float:
        return np.sqrt(max(map(variance, mask & ~np.eye(CANDIDATES, dtype=bool))))

    return scoring(rng, criteria.residual_precision(rows, 1.0), plain)


@check("unavailability")
def _unavailability(rng: Generator) -> Case:
    """Against the sum over all the ways in which six sensors can be up or down."""
    rows, down = rng.integers(-1, 2, (6, 3)).astype(float), 0.1
    states = np.array(list(itertools.product([False, True], repeat=len(rows))))
    chances = np.where(states, 1 - down, down).prod(axis=1)
    lost = np.array([gains(rows, state, rows[:1]) is None for state in states])
    digits = 2 ** np.arange(len(rows))[::-1]

    def plain(mask: Bools) -> float:
        return np.inf if lost[mask @ digits] else chances @ lost[(states & mask) @ digits]

    return scoring(rng, criteria.unavailability(rows, down, of=rows[:1]), plain)


def _after_elimination(rows: Floats, mask: Bools, bias: Floats) -> Floats:
    """The sd plus the bias of each estimate, once the measurement test has removed what it can find."""
    mask = mask.copy()
    while (estimator := gains(rows, mask)) is not None:
        residual = np.diag(mask) - (rows * mask[:, None]) @ estimator
        redundancy = np.where((np.diag(residual) > 1e-9) & (bias != 0), np.diag(residual), np.inf)
        statistics = np.abs(residual @ bias) / np.sqrt(redundancy)
        if statistics.max() <= CRITICAL:
            return np.linalg.norm(estimator, axis=1) + np.abs(estimator @ bias)
        mask[np.argmax(statistics >= statistics.max() * (1 - 1e-9))] = False
    return np.full(rows.shape[1], np.inf)


@check("serial elimination")
def _accuracy(rng: Generator) -> Case:
    rows = rng.normal(size=(8, 2))
    biases = rng.normal(0, 6, (12, 8)) * (rng.random((12, 8)) < 0.25)

    def plain(mask: Bools) -> float:
        return np.mean([_after_elimination(rows, mask, bias) for bias in biases], axis=0).max()

    return scoring(rng, criteria.accuracy(rows, 1.0, biases=biases), plain, batch=DISTINCT)
