"""Sampling schedules against the recursion in NumPy."""

import itertools

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria import multirate, observability
from snd_jax.criteria.base import values_of
from snd_jax.criteria.kalman.blocks import Tabulated
from tests.contract import check_criterion
from tests.filtering import MASKS, by_steps, seeded

ROTATION = np.array([[0.0, -1], [1, 0]])
PERIODS = [1, 2, 3, 5]


def test_a_coupled_plant_sums_its_steps_and_explains_its_cycle():
    plant, weights = seeded(0, 0.9), np.array([1, 0, 2.5])
    criterion = multirate(*plant, PERIODS, horizon=23, P0=1.0, weights=weights)
    assert not isinstance(criterion.filter, Tabulated)
    every = np.array(list(itertools.product([False, True], repeat=4)))
    expected = [by_steps(*plant, mask, 23, PERIODS).sum(axis=0) @ weights for mask in every]
    np.testing.assert_allclose(criterion(every), expected, rtol=1e-11)

    details, path = criterion.explain(MASKS[2]), by_steps(*plant, MASKS[2], 400, PERIODS)
    assert details["cycle_steps"] == 10
    np.testing.assert_allclose([row["variance"] for row in details["variables"]], path[:23].mean(axis=0))
    assert details["periodic_mean"] == pytest.approx(path[-10:].mean(axis=0) @ weights, rel=1e-10)


def test_the_chart_of_a_schedule_skips_no_step():
    plant = seeded(0, 0.9)
    criterion = multirate(*plant, PERIODS, horizon=1000, P0=1.0)
    chart = criterion._chart(criterion.filter.model.on_host(), MASKS[2])
    assert chart["x"] == list(range(1, 101))
    np.testing.assert_allclose(chart["series"]["x3"], by_steps(*plant, MASKS[2], 100, PERIODS)[:, 2])


def test_samples_are_paid_for_within_the_horizon():
    problem = snd.load_problem("quadruple-tank", {"objective.0.horizon": 10, "sensors.0.cost": 7})
    mask = problem.model.parse("h1@3,h3@10,h4@11")
    assert mask @ problem.costs == pytest.approx(3 * 7 + 3 * 100 + 1 * 1 + 0 * 0.1)


def test_memory_does_not_grow_with_the_horizon():
    def working_memory(horizon):
        criterion = multirate(*seeded(0, 0.9), PERIODS, horizon=horizon)
        program = jax.jit(lambda own, masks: own.score(masks)).lower(criterion, np.ones((4, 4))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working_memory(10**6) == working_memory(100)


def test_independent_blocks_are_tabulated_and_any_other_mask_is_filtered():
    A, C = np.array([[0.9, 0, 0.2], [0, 1, 0], [0, 0, 0.7]]), np.eye(3)[[0, 1, 2, 0]]
    plant, periods = (A, C, np.eye(3), np.array([1.0, 2, 0.5, 4])), [2, 3, 5, 1]
    criterion = multirate(*plant, periods, horizon=11, P0=1.0)
    assert isinstance(criterion.filter, Tabulated)
    for mask in MASKS:
        assert float(criterion(mask)) == pytest.approx(by_steps(*plant, mask, 11, periods).sum(), rel=1e-12)
    check_criterion(criterion)


def test_a_period_can_hide_a_mode():
    C, periods = np.tile([1.0, 0], (4, 1)), [1, 2, 3, 4]
    masks = np.vstack([np.eye(4, dtype=bool), MASKS[2], [False, True, True, False]])
    criterion = multirate(ROTATION, C, 1.0, 1.0, periods)
    paths = [by_steps(ROTATION, C, np.eye(2), np.ones(4), mask, 240, periods) for mask in masks]
    hidden = np.array([0, 1, 0, 1, 1, 0])
    expected = np.where(hidden, np.inf, [path[-12:].sum() / 12 for path in paths])
    np.testing.assert_allclose(values_of(criterion, masks), expected, rtol=1e-10)
    np.testing.assert_array_equal(observability(ROTATION, C, periods)(masks), hidden)
    check_criterion(criterion)
