"""Searching on a flowsheet's graph: the network's figures, the designs found and the bounds."""

import itertools

import numpy as np
import pytest

import snd_jax as snd
from experiments.instances import site
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.flows import flows_of
from snd_jax.estimation.graph.network import ResistorNetwork
from snd_jax.execution.background import WAITING
from snd_jax.search.cuts.variances import raise_variance_bound
from snd_jax.search.rank_one.local_search import LocalSearch
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from tests.search.flowsheets import plants

OBJECTIVES = {
    "a": {"criterion": "a"},
    "a of keys": {"criterion": "a", "of": plants.KEYS, "weights": [1, 30, 2]},
    "g": {"criterion": "g"},
    "d": {"criterion": "d"},
}
LIMITS = [{"count": 7}, {"budget": 300}, {"count": 6, "installed": ["S2:plain"], "budget": 280}]


def test_the_network_gives_the_variances_of_rational_arithmetic():
    graph, rng = (
        flows_of(plants.problem(OBJECTIVES["a"], seed=0).objectives[0]).graph,
        np.random.default_rng(0),
    )
    for _ in range(40):
        conductance = np.where(rng.random(10) < 0.6, 10 ** rng.uniform(0, 5, 10), np.inf)
        network, exact = ResistorNetwork(graph, conductance), plants.exact_variances(tuple(conductance))
        found = np.where(network.estimable(rng), network.variances(np.arange(10)), np.inf)
        assert found == pytest.approx(exact, rel=1e-7)
        flows = network.responses(rng.normal(size=(10, 1)) * network.measured[:, None])[1]
        assert plants.BALANCES @ flows == pytest.approx(0, abs=1e-9)


def searched(problem, steps, goal=-np.inf):
    task = Task(problem, Settings())
    taken = (step for step in LocalSearch(task).steps() if step != WAITING)
    for _ in itertools.islice(taken, steps):
        if task.pool.best <= goal:
            break
    return task


@pytest.mark.parametrize("name", OBJECTIVES)
def test_local_search_reaches_the_optimum_and_the_bound_stays_below_it(name):
    for seed in range(6):
        problem = plants.problem(OBJECTIVES[name], seed=seed, limits=LIMITS[seed % 3])
        least = plants.brute_force(problem)[1]
        assert searched(problem, 40, least).pool.best == pytest.approx(least)
        if name != "d" and least < np.inf:
            task = Task(problem, Settings())
            list(raise_variance_bound(task))
            assert 0.3 * least < task.pool.bound <= least * (1 + 1e-9)


def test_a_small_plant_goes_on_to_a_proof():
    problem = plants.problem(OBJECTIVES["a"], seed=1, limits=LIMITS[0])
    result = snd.solve(problem, "local_search")
    assert (result.status, result.value) == ("optimal", pytest.approx(plants.brute_force(problem)[1]))


def test_a_site_gets_a_design_as_good_as_exact_reverse_greedy():
    streams, count = site(160, seed=1), 110
    data = {"plant": {"kind": "flowsheet", "streams": streams}, "objective": OBJECTIVES["a"]}
    problem = Builder().problem(validate(data | {"limits": {"count": count}}, None, False))
    variance = np.array([stream["sd"] ** 2 for stream in streams])
    weighted = problem.model.plant.incidence * variance
    covariance = np.diag(variance) - weighted.T @ np.linalg.solve(
        weighted @ problem.model.plant.incidence.T, weighted
    )
    metered = np.ones(len(streams), bool)
    while metered.sum() > count:
        spare = variance - np.diag(covariance)
        harm = np.where(
            metered & (spare > 1e-9 * variance), (covariance**2).sum(axis=0) / (spare + 1e-300), np.inf
        )
        dropped = harm.argmin()
        covariance += np.outer(covariance[dropped], covariance[dropped]) / spare[dropped]
        metered[dropped] = False
    assert searched(problem, 80).pool.best <= np.trace(covariance) * (1 + 1e-6)
    assert snd.solve(problem, time_limit=0).method == "local_search"


def test_other_problems_are_refused_with_the_reason():
    plain = snd.Problem(snd.criteria.e_optimal(np.eye(2), 1.0), count=2)
    for method, reason in (("local_search", "needs rank-one updates"), ("cuts", "needs `cost` or `count`")):
        with pytest.raises(snd.InputError, match=reason):
            snd.solve(plain, method)
