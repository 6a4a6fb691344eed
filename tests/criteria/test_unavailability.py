"""`unavailability` against a sum over every pattern of failures."""

import functools
import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.availability.diagrams import from_flowsheet
from snd_jax.criteria.base import values_of
from tests.contract import check_criterion
from tests.flowsheets import random_flowsheet


def brute_force(blocks, failure, of, mask):
    """Each variable's chance of being lost, or +inf, by singular values."""
    chosen = np.flatnonzero(mask)
    up = np.array(list(itertools.product([True, False], repeat=len(chosen))), bool).reshape(
        2 ** len(chosen), -1
    )
    owners = np.repeat(np.arange(len(chosen)), [len(blocks[index]) for index in chosen])
    read = np.vstack([of[:0], *(blocks[index] for index in chosen)]) * up[:, owners, None]
    read = np.pad(read, ((0, 0), (0, 1), (0, 0)))
    lost = np.abs(of @ np.linalg.pinv(read, rcond=1e-10) @ read - of).max(axis=2) > 1e-8
    return np.where(lost[0], np.inf, np.where(up, 1 - failure[chosen], failure[chosen]).prod(axis=1) @ lost)


@functools.cache
def plant(size, unknowns):
    """Distinct sparse rows of 0 and ±1, so that many sets of them are dependent."""
    rng = np.random.default_rng(size)
    every = [
        row
        for row in itertools.product([0, 1, -1], repeat=unknowns)
        if 0 < np.abs(row).sum() <= 2 and row > (0,) * unknowns
    ]
    rows = np.array(every, float)[rng.permutation(len(every))[:size]]
    return rows, rng.uniform(0.02, 0.15, size), np.vstack([rows[:2], np.ones(unknowns)])


def test_every_design_of_a_small_plant_is_exact():
    rows, failure, of = plant(7, 3)
    rows, failure = (
        np.vstack([rows, rows[:2]]),
        np.append(failure[:6], [1.0, 0.3, 0.0]),
    )  # with second sensors
    criterion = snd.criteria.unavailability(rows, failure, of=of)
    masks = np.array(list(itertools.product([False, True], repeat=9)))
    expected = np.array([brute_force(rows[:, None], failure, of, mask) for mask in masks])
    np.testing.assert_allclose(criterion(masks), expected.max(axis=1), 1e-12)
    limits = [0.1, 0.02, 0.5]
    np.testing.assert_allclose(
        snd.Requirement(criterion, limits).criterion(masks), (expected / limits).max(axis=1)
    )
    assert [row["unavailability"] for row in criterion.explain(masks[-1])["variables"]] == pytest.approx(
        expected[-1]
    )
    assert criterion.traits.monotone and not criterion.traits.sampled
    check_criterion(criterion)
    result = snd.solve(snd.Problem(criterion, count=5), "enumerate")
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(expected.max(axis=1)[masks.sum(axis=1) == 5].min()),
    )


def test_a_large_plant_is_exact_for_small_designs_and_within_its_error_for_large_ones():
    rows, failure, of = plant(20, 5)
    rng, sizes = np.random.default_rng(0), np.array([0, 4, 6, 7, 8, 8, 8, 9, 11, 12, 12, 13])
    masks = np.array([rng.permutation(20) < size for size in sizes])
    expected = np.array([brute_force(rows[:, None], failure, of[2:], mask)[0] for mask in masks])
    assert np.isfinite(expected[sizes == 8]).any() and np.isfinite(expected[sizes > 9]).all()
    draws = [
        snd.criteria.unavailability(rows, failure, of=of[2:], samples=256, seed=seed) for seed in range(25)
    ]
    values = np.array([values_of(criterion, masks) for criterion in draws])
    errors = np.array([criterion.standard_error(masks) for criterion in draws])
    np.testing.assert_allclose(values[0, sizes <= 8], expected[sizes <= 8], 1e-12)
    assert not errors[:, sizes <= 8].any()
    misses, stated = (
        values[:, sizes > 9] - expected[sizes > 9],
        np.sqrt((errors[:, sizes > 9] ** 2).mean(axis=0)),
    )
    assert (np.abs(misses.mean(axis=0)) < 4 * stated / 25**0.5).all()
    np.testing.assert_allclose(misses.std(axis=0) / stated, 1, atol=0.4)
    assert draws[0].explain(masks[-1])["variables"][0]["unavailability_standard_error"] == errors[0, -1]
    assert draws[0].traits.sampled and not draws[0].traits.monotone


@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_the_diagram_of_a_flowsheet_is_exact():
    """Evaluated in NumPy, since each flowsheet has a diagram of its own shape."""
    for seed in range(25):
        sheet, rng = random_flowsheet(seed, 2 + seed % 5, 9), np.random.default_rng(seed)
        at = rng.integers(len(sheet.places), size=11)
        failure, mask = rng.uniform(0.05, 0.4, 11), rng.random(11) < 0.85
        diagram = from_flowsheet(sheet.graph, at, range(len(sheet.places)))
        lost = np.eye(diagram.children.shape[2])[1]
        for members, (without, with_one) in zip(diagram.members, diagram.children, strict=True):
            none_up = np.append(np.where(mask, failure, 1), 1)[members].prod()
            lost = none_up * lost[without] + (1 - none_up) * lost[with_one]
        expected = brute_force(sheet.rows[at, None], failure, sheet.rows, mask)
        np.testing.assert_allclose(lost[diagram.roots], np.minimum(expected, 1), 1e-12)


def test_a_long_pipeline_has_its_closed_form():
    """Every meter on it reads the same flow, and the side draw at its end needs a meter on each side."""
    streams = [{"name": f"P{k}", "from": f"U{k}" if k else None, "to": f"U{k + 1}"} for k in range(200)]
    streams += [{"name": name, "from": "U200"} for name in ("draw", "rest")]
    plant = {"kind": "flowsheet", "streams": streams}
    objective = {"criterion": "unavailability", "of": ["draw"], "failure_probability": 0.9}
    criterion = (
        Builder()
        .problem(validate({"plant": plant, "sensors": {"sd": 1}, "objective": objective}, None, False))
        .objectives[0]
    )
    mask = np.arange(202) % 5 == 1  # 40 on the pipeline, and `rest`
    assert float(criterion(mask)) == pytest.approx(1 - (1 - 0.9**40) * 0.1, rel=1e-12)
    assert not criterion.traits.sampled


def test_in_a_config_a_bundle_goes_down_as_a_whole():
    data = {
        "plant": {"kind": "balances", "matrix": [[1, -1, -1]], "variables": ["F", "A", "B"]},
        "sensors": [
            {"sd": 1, "at": ["F"]},
            {"name": "pair", "sd": 1, "at": ["A", "B"], "bundle": True, "failure_probability": 0.3},
        ],
        "objective": {"criterion": "unavailability", "of": ["F"], "failure_probability": 0.1},
    }
    criterion = Builder().problem(validate(data, None, False)).objectives[0]
    np.testing.assert_allclose(criterion([[1, 0], [0, 1], [1, 1], [0, 0]]), [0.1, 0.3, 0.03, np.inf])
    del data["objective"]["failure_probability"]
    with pytest.raises(snd.InputError, match="objective: the sensor 'F' has no `failure_probability`"):
        Builder().problem(validate(data, None, False))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"failure_probability": 1.5}, "between 0 and 1"),
        ({"samples": 3}, "at least 64"),
        ({"of": ["x1"]}, "only if"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(snd.InputError, match=words):
        snd.criteria.unavailability(np.eye(2), **{"failure_probability": 0.1} | options)
