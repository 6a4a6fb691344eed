"""Checks of the searches' own kernels: each search must find the value that brute force in NumPy finds."""

import itertools

import numpy as np
from numpy.random import Generator

from snd_jax import criteria
from snd_jax.arrays import Floats
from snd_jax.problem import Problem
from snd_jax.search.driver import solve
from snd_jax.selftest.runner import Case, check

# Enough designs for `enumerate` to screen them on the device.
CANDIDATES, UNKNOWNS, COUNT = 17, 3, 8


def _search(
    rng: Generator, letter: str, method: str, count: int = COUNT, prior: Floats | None = None
) -> Case:
    rows = rng.normal(size=(CANDIDATES, UNKNOWNS if prior is None else len(prior)))
    chosen = rows[np.array(list(itertools.combinations(range(CANDIDATES), count)))]
    spectra = np.linalg.eigvalsh(chosen.mT @ chosen + (0 if prior is None else prior))
    values = {"d": -np.log(spectra).sum(axis=1), "a": (1 / spectra).sum(axis=1)}[letter]
    problem = Problem(getattr(criteria, f"{letter}_optimal")(rows, 1.0, prior=prior), count=count)
    # Enumeration also owes the runners-up, which test its screen more sharply than the winner does.
    wanted = 5 if method == "enumerate" else 1

    def compute() -> list[float]:
        result = solve(problem, method)
        return [result.value, *result.runner_up_values][:wanted]

    return Case(compute, np.sort(values)[:wanted], len(values))


@check("enumeration by determinants")
def _determinants(rng: Generator) -> Case:
    return _search(rng, "d", "enumerate")


@check("enumeration by traces")
def _traces(rng: Generator) -> Case:
    return _search(rng, "a", "enumerate")


@check("branch and bound")
def _exact(rng: Generator) -> Case:
    return _search(rng, "d", "exact")


@check("branch and bound with a weak prior")
def _factorisation(rng: Generator) -> Case:
    """Fewer sensors than unknowns, which calls for the factorisation bound."""
    return _search(rng, "d", "exact", 4, 1e-3 * np.eye(8))


@check("relaxation")
def _relax(rng: Generator) -> Case:
    return _search(rng, "d", "relax")


@check("genetic search")
def _genetic(rng: Generator) -> Case:
    return _search(rng, "d", "genetic")
