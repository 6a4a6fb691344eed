"""The classes of variables and the cheapest additions, against ranks and brute force."""

import itertools

import numpy as np
import pytest

from snd_jax.estimation.observability import observability
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.plants.linear import balances, measurements

pytestmark = pytest.mark.filterwarnings("ignore::snd_jax.InputWarning")


def rank(rows):
    return np.linalg.matrix_rank(rows, tol=1e-9) if len(rows) else 0


@pytest.mark.parametrize("seed", range(25))
def test_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    plant = balances(rng.choice([-1, 0, 0, 1], size=(rng.integers(3, 6), 8)))
    states = rng.choice(["installed", "forbidden", "free", "free"], 8)
    candidates = tuple(
        Candidate(
            place,
            kind,
            1.0,
            float(rng.integers(1, 20)),
            installed=(state, kind) == ("installed", "p"),
            forbidden=state == "forbidden",
        )
        for place, state in zip(plant.places, states, strict=True)
        for kind in "pq"
    )
    network = Network(plant, candidates)
    seen = observability(plant, network)

    rows, there, free = plant.rows, np.flatnonzero(states == "installed"), np.flatnonzero(states == "free")
    for index, name in enumerate(plant.places):
        others = [place for place in there if place != index]
        determined = rank(rows[[*others, index]]) == rank(rows[others])
        classes = (seen.measured, seen.redundant) if index in there else (seen.unobservable, seen.observable)
        assert name in classes[int(determined)]
        assert (name in seen.beyond_reach) == (
            rank(rows[[*there, *free, index]]) > rank(rows[[*there, *free]])
        )

    prices, full = network.costs.reshape(8, 2).min(axis=1), rank(rows[[*there, *free]])
    subsets = (list(some) for size in range(len(free) + 1) for some in itertools.combinations(free, size))
    assert seen.cost == min(prices[some].sum() for some in subsets if rank(rows[[*there, *some]]) == full)
    assert rank(rows[[*there, *network.at[seen.additions]]]) == full


def test_a_prior_counts_as_known():
    plant = measurements([[1, 1], [0, 1]], prior=[1, 0])
    network = Network(plant, (Candidate("y1", "meter", 1.0, 2.0), Candidate("y2", "meter", 1.0, 3.0)))
    seen = observability(plant, network)
    assert (seen.observable, seen.unobservable, seen.additions) == (["x1"], ["x2"], [0])
