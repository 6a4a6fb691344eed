"""`schedule` against a NumPy filter and brute force."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.report.page import page
from snd_jax.search.heuristics import conditional_gradient
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from tests.contract import check_criterion
from tests.filtering import seeded

A, C, Q, VARIANCE = seeded(3, 1.05)
STEPS, SENSORS = 3, 4
CONFIG = {
    "plant": {"kind": "state_space", "A": A, "C": C, "Q": Q},
    "sensors": {"variance": VARIANCE, "cost": [1, 2, 3, 4]},
    "objective": {"criterion": "schedule", "horizon": STEPS},
    "limits": {"per_step": 1},
}


def by_numpy(mask, noise=None, start=Q, of=None):
    noise, of = np.diag(VARIANCE) if noise is None else noise, np.eye(3) if of is None else of
    P, total = start, 0.0
    for due in np.reshape(mask, (-1, SENSORS)).astype(bool):
        X = A @ P @ A.T + Q
        P = X - X @ C[due].T @ np.linalg.pinv(C[due] @ X @ C[due].T + noise[np.ix_(due, due)]) @ C[due] @ X
        total += np.trace(of @ P @ of.T)
    return total


def every(per_step):
    options = [row for row in itertools.product([False, True], repeat=SENSORS) if sum(row) <= per_step]
    return np.array(list(itertools.product(options, repeat=STEPS))).reshape(-1, STEPS * SENSORS)


@pytest.fixture(scope="module")
def criterion():
    return snd.criteria.schedule(A, C, Q, VARIANCE, STEPS)


def test_the_contract(criterion):
    check_criterion(criterion)


@pytest.mark.parametrize("noise", [np.diag(VARIANCE), np.diag([0, 1e-9, 1, 1]), 0.5 + np.eye(4)])
def test_the_values_are_those_of_a_numpy_filter(noise):
    masks, of = np.random.default_rng(0).random((8, 12)) < 0.4, np.array([[1.0, 2, 0], [0, 0, 1]])
    built = snd.criteria.schedule(A, C, Q, None, STEPS, 2.0, covariance=noise, of=of)
    expected = [by_numpy(mask, noise, 2 * np.eye(3), of) for mask in masks]
    np.testing.assert_allclose(values_of(built, masks), expected, rtol=1e-7)
    timetable, variances = built.explain(masks[0])["charts"]
    assert np.array_equal(np.transpose(list(timetable["series"].values())).ravel(), masks[0])
    assert np.sum(list(variances["series"].values())) == pytest.approx(expected[0])


def test_exchanges_within_a_step_are_exact(criterion):
    mask = np.isin(np.arange(13), [0, 2, 5, 11])
    leaving = np.array([0, 2, 5, 11, 12])
    values = jax.jit(criterion.swaps())(criterion, mask[None, :-1] * 1.0, leaving[None])[0]
    for (row, out), new in itertools.product(enumerate(leaving), np.flatnonzero(~mask)):
        if 12 in (out, new) or out // SENSORS == new // SENSORS:
            changed = mask & (np.arange(13) != out) | (np.arange(13) == new)
            assert values[row, new] == pytest.approx(by_numpy(changed[:-1]), rel=1e-10)


@pytest.mark.parametrize("limits", [{}, {"count": 4}, {"costs": np.tile([1, 2, 3, 4], 3), "budget": 9}])
def test_exchanges_reach_the_optimum_and_the_bound_is_true(criterion, limits, monkeypatch):
    monkeypatch.setattr(conditional_gradient, "MOST_STEPS", 50)
    per_step = LinearConstraint(np.kron(np.eye(STEPS), np.ones(SENSORS)), ub=2)
    problem, masks = snd.Problem(criterion, constraints=per_step, **limits), every(2)
    best = values_of(criterion, masks[problem.within_limits(masks)]).min()
    task = Task(problem, Settings())
    assert conditional_gradient.applies(problem)
    list(conditional_gradient.find_design(task))
    assert task.pool.best == pytest.approx(best) == by_numpy(task.pool.masks[0])
    assert 0.95 * values_of(criterion, task.weights[None])[0] < task.pool.bound < best


def test_a_config_reads_names_without_a_step_as_every_step_and_draws_the_schedule():
    limits = {"installed": ["y1"], "forbidden": ["y2@1"], "groups": [{"at": ["y3"], "at_most": 1}]}
    result = snd.run(CONFIG | {"limits": limits | {"per_step": 1}})
    masks = every(1).reshape(-1, STEPS, SENSORS) | [True, False, False, False]
    masks = masks[~masks[:, 0, 1] & (masks[:, :, 2].sum(axis=1) <= 1)]
    best, (run,) = min(masks, key=by_numpy), result["runs"]
    assert (run["status"], run["value"]) == ("optimal", pytest.approx(by_numpy(best)))
    assert [row["at"] for row in run["sensors"]] == [f"y{i + 1}@{t + 1}" for t, i in np.argwhere(best) if i]
    assert run["cost"] == (best * [0, 2, 3, 4]).sum()
    dots = snd.plots.chart(run["details"]["charts"][0]).axes[0].lines[0].get_xydata()
    assert sorted(dots.tolist()) == sorted([t + 1, 3 - i] for t, i in np.argwhere(best).tolist())
    assert "sensor read" in page(result)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"objective.criterion": "kalman"}, "`per_step` needs"),
        ({"require": {"criterion": "kalman", "at_most": 1}}, "not with `kalman`"),
        ({"sensors.periods": [1, 2]}, "cannot have `periods`"),
        ({"objective.horizon": 10**8}, "Shorten the `horizon`"),
        ({"plant": {"kind": "measurements", "rows": C}}, "needs a plant of kind `state_space`"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(snd.InputError, match=words):
        snd.load_problem(CONFIG, settings)
