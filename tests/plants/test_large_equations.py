"""The sparse factorisation of large plants, against the dense elimination and against singular values."""

import numpy as np
import pytest
from scipy import linalg

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.estimation import observability
from snd_jax.kernels.dense.elimination import Elimination
from snd_jax.kernels.dense.markowitz import sparse_null_space
from snd_jax.study.cases import load_study
from snd_jax.study.survey import survey


@pytest.mark.parametrize("seed", range(5))
def test_a_null_space_in_any_units_and_with_dependent_rows(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(60, 90)) * (rng.random((60, 90)) < 0.04)
    matrix = np.vstack([matrix, rng.normal(size=(10, 60)) * (rng.random((10, 60)) < 0.1) @ matrix])
    expected, units = linalg.null_space(matrix), 10 ** rng.uniform(-6, 6, 90)
    basis, free = sparse_null_space(10 ** rng.uniform(-6, 6, (70, 1)) * matrix / units, units)
    assert len(free) == expected.shape[1]
    expected, basis = expected @ np.linalg.inv(expected[free]), basis / units[:, None] * units[free]
    np.testing.assert_allclose(basis, expected, atol=1e-9)
    assert not basis[np.abs(expected) < 1e-13].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_large_plant_is_classified_as_a_small_one_is(seed, monkeypatch):
    rng, names = np.random.default_rng(seed), [f"x{number}" for number in range(520)]
    values, texts = rng.uniform(1, 2, 520), []
    for at in range(200, 520):
        a, b, c = rng.choice(at, 3, replace=False)
        values[at] = values[a] * values[b] / values[c]
        texts.append(f"x{at} * x{c} = x{a} * x{b}")
    offered = rng.permutation(names)[:230].tolist()
    data = {
        "plant": {
            "kind": "equations",
            "equations": [*texts, texts[0]],
            "nominal": dict(zip(names, values.tolist(), strict=True)),
        },
        "sensors": {"sd": 1, "at": offered, "cost": rng.integers(1, 9, 230).tolist()},
        "limits": {"installed": offered[:150]},
        "objective": {"criterion": "a"},
    }
    network = Builder().network(validate(data, None, False))
    sparse = observability.observability(network.plant, network)
    monkeypatch.setattr(observability, "MOST_IN_ORDER", 1000)
    dense = observability.observability(network.plant, network)
    assert len(network.plant.primaries) == 200
    for key in ("redundant", "measured", "observable", "unobservable", "beyond_reach", "cost"):
        assert getattr(sparse, key) == getattr(dense, key)
    assert dense.observable and dense.beyond_reach


def test_check_says_what_a_large_plant_cannot_estimate():
    plant = {
        "kind": "equations",
        "equations": [f"x{2 * k + 2} = x{2 * k} * x{2 * k + 1}" for k in range(260)],
        "nominal": {f"x{k}": 1 for k in range(521)},
    }
    config = {
        "plant": plant,
        "sensors": {"sd": 1, "at": ["x0", "x1", "x3"]},
        "limits": {"installed": ["x0", "x1"]},
        "objective": {"criterion": "cost"},
        "require": [{"criterion": "a", "of": [name], "at_most": 9} for name in ("x2", "x4", "x6")],
    }
    now, later, never = survey(load_study(config)).findings
    assert "with no new sensor" in now and "installed sensors cannot estimate x4" in later
    assert "no sensors on offer estimate x6" in never


def test_complete_pivoting_in_a_wide_sparse_matrix_takes_the_largest_entry_each_time():
    rng, every = np.random.default_rng(0), np.ones(300, bool)
    matrix = rng.integers(-3, 4, (400, 300)) * (rng.random((400, 300)) < 0.008)
    weights = rng.integers(0, 4, 400).astype(float)
    work, plain = (Elimination(matrix, np.abs(matrix)) for _ in range(2))
    for column, row in work.pivot_on_largest(weights, every, every).items():
        sizes = np.abs(plain.matrix) * plain.free * weights[:, None]
        assert sizes[row, column] == sizes.max() > 0
        plain.pivot(row, column, every)
    assert not plain.matrix[weights > 0][:, plain.free].any()


def test_measurements_may_have_many_more_rows_than_a_plant_has_variables():
    rows = np.random.default_rng(0).normal(size=(6000, 3))
    plant = snd.plants.measurements(rows)
    np.testing.assert_array_equal(plant.combinations(["y6000", "x2"]), [rows[-1], [0, 1, 0]])
    assert {"measurements", "flowsheet", "equations"} <= set(dir(snd.plants))
