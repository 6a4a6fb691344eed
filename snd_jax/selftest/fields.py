"""Checks of the kernels for fields and for tables of events."""

import numpy as np
from numpy.random import Generator

from snd_jax import criteria, plants
from snd_jax.arrays import Bools
from snd_jax.selftest.runner import DISTINCT, Case, check, scoring


@check("variance of a field")
def _field(rng: Generator) -> Case:
    field = plants.field(positions=rng.random((80, 2)), kernel="exponential", length_scale=0.3)
    prior = field.covariance

    def plain(mask: Bools) -> float:
        weights = np.linalg.solve(prior[mask][:, mask] + 0.1 * np.eye(mask.sum()), prior[mask])
        return prior.trace() - (weights * prior[mask]).sum()

    return scoring(rng, criteria.a_optimal(field, 0.1), plain, batch=DISTINCT)


@check("events that look alike")
def _isolation(rng: Generator) -> Case:
    seen = rng.random((30, 12)) < 0.2

    def plain(mask: Bools) -> float:
        return np.triu((seen[:, None, mask] == seen[:, mask]).all(axis=2), 1).sum()

    return scoring(rng, criteria.isolation(seen), plain, batch=DISTINCT)
