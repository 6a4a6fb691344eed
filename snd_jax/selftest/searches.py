"""Checks of the searches' own kernels: each search must find the value that brute force in NumPy finds."""

import itertools

import numpy as np
from numpy.random import Generator

from snd_jax import criteria
from snd_jax.arrays import Floats
from snd_jax.problem import Problem
from snd_jax.problem.space import Space
from snd_jax.search.driver import solve
from snd_jax.search.rank_one import exchanges
from snd_jax.search.rank_one.restated import Restated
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
def _by_traces(rng: Generator) -> Case:
    return _search(rng, "a", "enumerate")


@check("branch and bound")
def _exact(rng: Generator) -> Case:
    return _search(rng, "d", "exact")


@check("branch and bound with a weak prior")
def _factorisation(rng: Generator) -> Case:
    """Fewer sensors than unknowns, which calls for the factorisation bound."""
    return _search(rng, "d", "exact", 4, 1e-3 * np.eye(8))


def _many_rows(rng: Generator) -> tuple[Floats, Problem]:
    """Enough rows for their products to run on the device."""
    rows = rng.normal(size=(2**14, 4))
    return rows, Problem(criteria.a_optimal(rows, 1.0, prior=1.0), count=6)


def _traces(rows: Floats, chosen: list[int]) -> Floats:
    """The trace of the covariance after adding each row to those `chosen`; +inf for one of them."""
    information = np.eye(4) + rows[chosen].T @ rows[chosen] + rows[:, :, None] * rows[:, None]
    return np.where(
        np.isin(np.arange(len(rows)), chosen), np.inf, np.linalg.trace(np.linalg.inv(information))
    )


@check("gains of many candidates")
def _gains(rng: Generator) -> Case:
    (rows, problem), chosen = _many_rows(rng), list[int]()
    for _ in range(6):
        chosen.append(int((values := _traces(rows, chosen)).argmin()))
    return Case(lambda: [solve(problem, "greedy").value], values.min(keepdims=True), len(rows))


@check("exchanges among many candidates")
def _exchanges(rng: Generator) -> Case:
    """Two starts descend together. No single exchange may then be better than what they reach."""
    rows, problem = _many_rows(rng)
    starts = 1 * (np.argsort(rng.random((2, len(rows))), axis=1) < 6)

    def compute() -> list[float]:
        *_, designs = exchanges.descend(Restated(Space(problem)), starts, np.random.default_rng(0))
        ratios = []
        for chosen in (np.flatnonzero(design).tolist() for design in designs):
            tables = [_traces(rows, chosen[:out] + chosen[out + 1 :]) for out in range(6)]
            ratios.append(float(np.min(tables) / tables[0][chosen[0]]))
        return ratios

    return Case(compute, np.ones(2), starts.size)


@check("relaxation")
def _relax(rng: Generator) -> Case:
    return _search(rng, "d", "relax")


@check("genetic search")
def _genetic(rng: Generator) -> Case:
    return _search(rng, "d", "genetic")
