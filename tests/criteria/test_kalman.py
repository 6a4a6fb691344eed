"""Plants of one shape share a compiled program, so most of these have three states."""

import jax
import numpy as np
import pytest

from snd_jax import InputError, Requirement
from snd_jax.criteria import kalman, multirate, observability
from tests.contract import check_criterion
from tests.filtering import MASKS, by_scipy, by_steps, seeded

# A flow that wanders, the tank that it fills, and a state that decays.
TANK = np.array([[1.0, 0, 0], [1, 1, 0], [0.3, 0, 0.5]])


@pytest.mark.parametrize("kind", ["unstable", "singular A", "little noise", "rank-one noise", "no noise"])
@pytest.mark.parametrize("seed", [0, 2, 3])  # one growing mode each, so that they share programs
def test_the_steady_state_agrees_with_scipy_in_any_units_and_order(kind, seed):
    A, C, Q, variance = seeded(seed, 1.3)
    if kind == "singular A":
        A[:, 0] = 0
        A *= 1.3 / np.abs(np.linalg.eigvals(A)).max()
    Q = {"little noise": 1e-12 * Q, "rank-one noise": np.outer(Q[0], Q[0]), "no noise": 0 * Q}.get(kind, Q)
    expected = [by_scipy(A, C, Q, variance, mask).sum() for mask in MASKS]
    np.testing.assert_allclose(kalman(A, C, Q, variance)(MASKS), expected, rtol=1e-8)

    units, gains, order = np.array([1e6, 1, 1e-7]), np.array([1e-5, 1, 1e4, 3]), [2, 0, 3, 1]
    rows, noise = (gains[:, None] * C / units)[order], (variance * gains**2)[order]
    scaled = kalman(A * units[:, None] / units, rows, Q * np.outer(units, units), noise, weights=units**-2)
    np.testing.assert_allclose(scaled(MASKS[:, order]), expected, rtol=1e-8)
    assert scaled(np.zeros(4)) == np.inf


@pytest.mark.parametrize(
    ("A", "C", "Q", "variance", "on", "expected"),
    [
        ([[0, 0], [3, 0]], [[0, 1]], [[1, 1e-17], [0, 1]], 1, 1, 1 + 10 / 11),
        (2, 1, 0, 1, 1, 0.75),
        (np.diag([1, 0.5]), [[0, 1]], 1, 1, 1, np.inf),
        (0.9, 1, 1e-14, 1e-14, 1, 1e-14 * 1.4838999 / 2.4838999),
        (0.999999, 1, 1, 1, 0, 500000.25),
        (1, 1, 1, 1, 1, 0.618034),
    ],
    ids=["singular A", "wrong root", "undetectable", "tiny noise", "slow mode", "filtered"],
)
def test_small_plants_that_mislead_solvers(A, C, Q, variance, on, expected):
    assert float(kalman(A, C, Q, variance)([on])) == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_variable_is_estimable_while_another_diverges():
    # Mixed coordinates, in which round-off splits the double eigenvalue and no zero helps.
    mix = np.random.default_rng(0).normal(size=(3, 3))
    C, variance = np.eye(3)[[0, 1, 2, 0]], np.array([1.0, 2, 0.5, 4])
    back = np.linalg.inv(mix)
    criterion = kalman(mix @ TANK @ back, C @ back, mix @ mix.T, variance, of=back, weights=[1, 0, 2])
    expected = [by_steps(TANK, C, np.eye(3), variance, mask, 200)[-1] @ [1, 0, 2] for mask in MASKS]
    np.testing.assert_allclose(criterion(MASKS), expected, rtol=1e-9)
    assert criterion.explain(MASKS[1])["not_estimable"] == ["x2"]
    assert criterion([0, 0, 0, 0]) == np.inf

    # At the kink where the tank's level has no weight, a cut still lies below every design.
    heights, slopes = jax.jit(lambda own, w: own.cut(w))(criterion, MASKS[1:2] / 2)
    assert (heights + (MASKS - MASKS[1] / 2) @ slopes[0] <= np.array(expected)).all()


def test_the_steady_state_keeps_the_contract_and_limits_each_variable():
    plant = TANK, np.eye(3)[[0, 1, 2, 1]], np.eye(3), np.array([1.0, 2, 0.5, 4])
    limits = np.array([0.5, 2.0, 0.6])
    worst = Requirement(kalman(*plant), limits).criterion
    check_criterion(worst)
    assert float(worst(MASKS[2])) == pytest.approx((by_scipy(*plant, MASKS[2]) / limits).max())


def test_a_horizon_follows_the_recursion():
    A, C, Q, variance = seeded(1, 1.1)
    C[3], variance[0] = C[2], 1e-9
    paths = np.array([by_steps(A, C, Q, variance, mask, 40) for mask in MASKS])
    last = kalman(A, C, Q, variance, horizon=40, P0=1.0)
    np.testing.assert_allclose(last(MASKS), paths[:, -1].sum(axis=1), rtol=1e-9)
    mean = kalman(A, C, Q, variance, horizon=40, P0=1.0, average=True, worst=True)
    np.testing.assert_allclose(mean(MASKS), paths.mean(axis=1).max(axis=1), rtol=1e-9)
    np.testing.assert_allclose(last.explain(MASKS[2])["charts"][0]["series"]["x2"], paths[2, :, 1])


def test_independent_rows_take_the_packed_recursion():
    A, C, Q, variance = seeded(1, 0.9)
    plant, masks = (A, C[:2], Q, variance[:2]), MASKS[:, :2]
    last, summed = kalman(*plant, horizon=9, P0=1.0), multirate(*plant, [1, 2], horizon=9, P0=1.0)
    assert last.filter.packed is not None
    assert summed.filter.packed is not None
    np.testing.assert_allclose(
        last(masks), [by_steps(*plant, mask, 9)[-1].sum() for mask in masks], rtol=1e-11
    )
    np.testing.assert_allclose(
        summed(masks), [by_steps(*plant, mask, 9, [1, 2]).sum() for mask in masks], rtol=1e-11
    )


def test_grades_join_the_candidates_that_differ_only_in_precision():
    labels, merits = multirate(
        TANK, np.eye(3)[[0, 0, 0, 1]], 1.0, [1, 4, 4, 1], [1, 1, 2, 1], horizon=2
    ).grades()
    assert labels[0] == labels[1]
    assert len(set(labels.tolist())) == 3
    assert merits[0] > merits[1]


def test_a_very_precise_sensor_keeps_its_digits():
    criterion = kalman(1.0, [[3.0]], 1.0, 9e-14, horizon=2, P0=1e8)
    assert float(criterion([1])) == pytest.approx(1e-14, rel=1e-9, abs=0)


def test_observability_is_the_missing_rank_in_any_units():
    C, units = np.eye(3)[[0, 1, 2, 0]], np.array([1e-9, 1e8, 1])
    criterion = observability(TANK * units[:, None] / units, C / units)
    stacked = [np.vstack([C[mask], C[mask] @ TANK, C[mask] @ TANK @ TANK]) for mask in MASKS]
    assert criterion(MASKS).tolist() == [3 - np.linalg.matrix_rank(rows) for rows in stacked]
    assert criterion.explain(MASKS[2])["not_estimable"] == ["x3"]
    check_criterion(criterion)


def test_fifty_states():
    rng = np.random.default_rng(0)
    plant = rng.normal(size=(50, 50)) / 9, rng.normal(size=(20, 50)), np.eye(50), np.ones(20)
    mask = rng.random(20) < 0.5
    assert float(kalman(*plant)(mask)) == pytest.approx(by_scipy(*plant, mask).sum(), rel=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kalman(TANK, [[1.0, 0.0]], 1.0, 1.0), "`C` is 1 × 2"),
        (lambda: kalman(1, 1, 1, 1, horizon=2.5), "whole"),
        (lambda: kalman(1, 1, 1, 1, average=True), "Give `horizon`"),
        (lambda: kalman(1, 1, 1, 1, weights=0), "nothing is of interest"),
        (lambda: kalman(1, 1, 1, 5, unmeasured_variance=2), "better than a sensor"),
        (lambda: multirate(1, 1, 1, 1, [0], horizon=5), "`periods` must be positive"),
        (lambda: multirate(TANK, np.eye(3), 1, 1, [997, 991, 983]), "steps to repeat"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
