"""Random plants are what the manual says, and never change."""

import hashlib
import json

import numpy as np
import pytest
from scipy import stats

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.plants.seeded import draws, matrices
from snd_jax.plants.seeded.sites import site
from snd_jax.study.cases import load_study


def network(sensors=(), **plant):
    config = {"plant": {"kind": "random"} | plant, "objective": {"criterion": "a"}, "sensors": sensors}
    return Builder().checked(load_study(config).config({}))


def digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


def test_the_plants_of_a_seed_are_pinned_to_the_last_bit():
    """Users' configs rest on these. If this fails, mend the code and not the test."""
    gaussian, correlated, dynamic = (
        network(family=family, candidates=40, unknowns=unknowns, seed=7)
        for family, unknowns in (("gaussian", 6), ("correlated", 6), ("state_space", 7))
    )
    arrays = gaussian.plant.rows, correlated.plant.rows, gaussian.costs, dynamic.plant.A
    assert [digest(array.astype("<f8").tobytes()) for array in arrays] == [
        "93f018fb12cd3a20",
        "7d5cca5f0673cb2a",
        "8425f32ed8ea787c",
        "b7d64a478274bdbc",
    ]
    assert np.array_equal(dynamic.plant.C[:, :6], gaussian.plant.rows)
    assert np.array_equal(dynamic.plant.Q, 0.1 * np.eye(7)) and (dynamic.variances == 1).all()
    assert digest(json.dumps(site(120, 7)).encode()) == "c9f4218703e8233b"
    assert digest(json.dumps(site(20, 7, 6)).encode()) == "30f9ef7e137a6ed2"
    last = network(family="flowsheet", candidates=20, unknowns=6, seed=7).candidates[-1]
    assert (last.place, last.variance, last.cost) == ("S20", pytest.approx(0.0888586844208651**2), 1560)


def test_the_bits_are_those_of_splitmix64_and_the_series_are_accurate():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert draws._split_mix(np.uint64(1234567), np.arange(3)).tolist() == published
    x = np.geomspace(1e-16, 1e3, 200)
    np.testing.assert_allclose(draws.log(x), np.log(x), rtol=0, atol=2e-14)
    assert [draws.exp(y) for y in (-7.0, 0.0, 6.2)] == pytest.approx(np.exp([-7.0, 0.0, 6.2]), rel=1e-14)


def test_the_families_have_their_stated_distributions():
    rows = matrices.gaussian_rows(2000, 20, seed=1)
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert (
        np.abs(np.corrcoef(np.hstack([rows, matrices.gaussian_rows(2000, 20, seed=2)]).T) - np.eye(40)).max()
        < 0.1
    )
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_allclose(np.cov(matrices.correlated_rows(5, 20_000, 0, 0.7)), 0.7**lags, atol=0.04)
    values = np.linalg.svd(matrices.stable_transition(31), compute_uv=False)
    assert 0.8 < values.min() < 0.83 and 0.96 < values.max() < 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("streams", "unknowns"), [(2, 1), (20, 6), (30, 29), (60, 1), (90, 8), (150, None)])
def test_a_flowsheet_balances_and_has_the_size_asked_for(streams, unknowns):
    for seed in range(3):
        given = {"unknowns": unknowns} if unknowns else {}
        plant = network(family="flowsheet", candidates=streams, seed=seed, **given).plant
        assert (plant.nominal > 0).all() and len(plant.places) == streams
        np.testing.assert_allclose(plant.incidence @ plant.nominal, 0, atol=1e-9)
        assert streams - np.linalg.matrix_rank(plant.incidence) == (unknowns or streams // 2)


def test_a_catalogue_replaces_the_plants_own_sensors():
    offered = network([{"name": "fine", "sd": 0.5}, {"name": "coarse", "sd": 2}], candidates=5)
    assert offered.variances.tolist() == [0.25, 4] * 5


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ({"family": "flowsheet", "candidates": 6, "unknowns": 6}, "more candidates than unknowns"),
        ({"candidates": 90_000, "unknowns": 4000}, "too large"),
        ({"candidates": 6, "seed": -1}, "seed"),
        ({"unknowns": 6}, "candidates"),
    ],
)
def test_mistakes_are_named(plant, words):
    with pytest.raises(snd.InputError, match=words):
        network(**plant)
