"""Plants and sensors on which a Kalman criterion easily goes wrong. Equal shapes share programs."""

import itertools

import jax
import numpy as np
import pytest
from scipy import linalg

import snd_jax as snd
from snd_jax.criteria import kalman, multirate
from snd_jax.criteria.base import values_of
from tests.filtering import MASKS, by_scipy, by_steps, rod, rod_nodes, seeded, with_covariance

EVERY = np.array(list(itertools.product([False, True], repeat=4)))
PERIODS = [1, 2, 3, 2]


def problem_of(tmp_path, plant, rest):
    keys = "\n".join(
        f"{key} = {np.asarray(value).tolist()}".replace("True", "true") for key, value in plant.items()
    )
    (tmp_path / "case.toml").write_text(f'[plant]\nkind = "state_space"\n{keys}\n{rest}')
    return snd.load_problem(tmp_path / "case.toml")


@pytest.mark.parametrize(("pole", "variance"), [(0.2, 5e-7), (0.05, 1e-6), (0.6, 3e-8)])
def test_a_precise_reading_of_a_sum_does_not_end_the_iteration_early(pole, variance):
    # The difference of the two states is not read, and the sum is all but known.
    plant = pole * np.eye(2), np.array([[1.0, 1.0]]), np.eye(2), np.array([variance])
    expected = by_scipy(*plant, np.array([True])).sum()
    assert expected == pytest.approx(1 / (1 - pole**2), rel=1e-6)
    assert float(kalman(*plant)([1])) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("noise", [1.0, 1e-5])
def test_a_value_does_not_depend_on_its_batch(noise):
    A, C, Q, variance = seeded(0, 0.99)
    criterion = kalman(A, C, noise * Q, variance * [1e-5, 1, 1, 1e3])
    assert values_of(criterion, EVERY).tolist() == [values_of(criterion, mask[None])[0] for mask in EVERY]


@pytest.mark.parametrize("variance", [1e-10, 1e-14])
def test_sensors_whose_precision_spans_seven_decades(variance):
    A, C, Q, variances = seeded(2, 0.9)
    variances[0] = variance
    expected = [with_covariance(A, C, Q, np.diag(variances), mask, 200)[-1].sum() for mask in MASKS]
    np.testing.assert_allclose(kalman(A, C, Q, variances)(MASKS), expected, rtol=1e-9)


@pytest.mark.parametrize("rate", [1e5, 1e6, 1e7])
def test_the_total_of_a_closed_stiff_plant_is_a_random_walk(rate):
    A = [[-rate, 2 * rate, 0], [rate, -2 * rate - 1 / 4, 1 / 8], [0, 1 / 4, -1 / 8]]
    plant = snd.plants.state_space(A, [[1, 0, 0], [1, -2, 0], [0, 2, -1], [0, 0, 1]], 1.0, continuous=True)
    values = kalman(plant.A, plant.C, plant.Q, 1.0)([[0, 0, 0, 0], [0, 1, 1, 0], [1, 0, 0, 0]])
    assert values.tolist() == [
        np.inf,
        np.inf,
        pytest.approx(by_scipy(plant.A, plant.C, plant.Q, np.ones(4), MASKS[1]).sum()),
    ]


@pytest.mark.parametrize(("growth", "drive"), [(1.1, 0.0), (3.0, 0.0), (1.1, 0.7)])
def test_an_overflow_reaches_only_the_states_that_it_drives(growth, drive):
    A, options = np.array([[growth, drive], [0, 0.5]]), {"horizon": 4000, "of": [[0, 1]]}
    assert float(kalman(A, np.eye(2), 1.0, 1.0, **options)([0, 1])) == pytest.approx(0.531129, abs=1e-6)
    driven = kalman(A.T, np.eye(2), 1.0, 1.0, **options)
    assert float(driven([0, 0])) == pytest.approx(np.inf if drive else 4 / 3)


def test_a_hidden_mode_that_explodes_leaves_the_sum_of_two_twins_alone():
    criterion = kalman([[1, -0.5], [-0.5, 1]], [[1, 1]], 0.5, 1.0, horizon=300, of=[[1, 1]])
    np.testing.assert_allclose(criterion([[1], [0]]), [0.531129, 4 / 3], rtol=1e-6)


@pytest.mark.parametrize("damping", [0.0, 1e-4])
def test_a_symmetric_beam_agrees_with_scipy_where_it_is_detectable(damping):
    identity = np.eye(5)
    A = np.block([[0 * identity, identity], [-rod(5) @ rod(5), -damping * identity]])
    plant = snd.plants.state_space(A, np.eye(5, 10), 1.0, dt=0.3, continuous=True)
    masks, matrices = (
        np.vstack([identity, identity[1] + identity[3]]) > 0,
        (plant.A, plant.C, plant.Q, np.ones(5)),
    )
    detectable = [damping > 0 or nodes == 0 for nodes in [*rod_nodes(5), 1]]
    expected = [
        by_scipy(*matrices, mask).sum() if ok else np.inf for mask, ok in zip(masks, detectable, strict=True)
    ]
    np.testing.assert_allclose(kalman(*matrices)(masks), expected, rtol=1e-7)


@pytest.mark.parametrize("digits", [6, 5, 4])
def test_process_noise_that_rounding_made_indefinite(digits):
    # A random acceleration gives noise of rank one, which these roundings take just below semidefinite.
    A, C, exact = np.array([[1, 0.1], [0, 1]]), np.eye(1, 2), np.outer([0.005, 0.1], [0.005, 0.1]) * 4 / 3
    typed = np.array([[float(f"{entry:.{digits}g}") for entry in row] for row in exact])
    with pytest.warns(snd.InputWarning, match="`Q`"):
        value = float(kalman(A, C, typed, 1.0)([1]))
    assert value == pytest.approx(
        by_scipy(A, C, exact, np.ones(1), np.ones(1, bool)).sum(), rel=10 ** (1 - digits)
    )
    assert digits < 6 or round(value, 6) == 0.309888


def test_a_rod_is_not_observed_from_a_node(tmp_path):
    require = '[[require]]\ncriterion = "observability"\nat_most = 0\n'
    prices = f'[[sensors]]\nsd = 0.1\ncost = {[2, 2, 1] + [2] * 12}\n[objective]\ncriterion = "cost"\n'
    problem = problem_of(tmp_path, {"A": rod(15, True), "Q": 0.01, "continuous": True}, prices + require)
    assert problem.feasible(np.eye(15, dtype=bool)).tolist() == [
        cell not in (1, 2, 4, 7, 10, 12, 13) for cell in range(15)
    ]

    goal = '[[sensors]]\nsd = 0.1\n[objective]\ncriterion = "kalman"\n[limits]\ncount = 1\n'
    problem = problem_of(tmp_path, {"A": rod(9), "Q": 1, "dt": 5, "continuous": True}, goal + require)
    result = snd.solve(problem, method="enumerate")
    assert np.flatnonzero(result.mask).tolist() in ([2], [6])
    assert result.value == pytest.approx(4.500025, abs=1e-6)


def test_correlated_noise_from_a_config(tmp_path):
    rest = '[[sensors]]\ncovariance = [[1, 0.6], [0.6, 1]]\n[objective]\ncriterion = "kalman"'
    problem = problem_of(tmp_path, {"A": [[0.9, 0.1], [0, 0.8]], "Q": 1}, rest)
    assert float(problem.objectives[0]([1, 1])) == pytest.approx(1.113477, abs=1e-6)


@pytest.mark.parametrize("correlation", [0.8, 1.0])
def test_correlated_noise_follows_the_recursion(correlation):
    A, C, Q, variance = seeded(3, 0.9)
    R = np.diag(variance)
    R[0, 2] = R[2, 0] = -correlation * np.sqrt(variance[0] * variance[2])
    paths = np.array([with_covariance(A, C, Q, R, mask, 200).sum(axis=1) for mask in EVERY])
    np.testing.assert_allclose(kalman(A, C, Q, covariance=R)(EVERY), paths[:, -1], rtol=1e-9)
    sums = [with_covariance(A, C, Q, R, mask, 7, PERIODS).sum() for mask in EVERY]
    np.testing.assert_allclose(multirate(A, C, Q, None, PERIODS, covariance=R, horizon=7, P0=1)(EVERY), sums)


@pytest.mark.parametrize("noise", ["regular", "rank one"])
def test_exact_readings_follow_the_recursion(noise):
    A, C, Q, variance = seeded(3, 0.9)
    # Two exact readings say the same thing, and with noise of rank one they leave no error at all.
    C[1], variance[:2], Q = 3 * C[0], 0, Q if noise == "regular" else np.outer(Q[0], Q[0])
    close = {"rtol": 1e-8, "atol": 1e-10}
    paths = np.array([with_covariance(A, C, Q, np.diag(variance), mask, 300).sum(axis=1) for mask in EVERY])
    np.testing.assert_allclose(kalman(A, C, Q, variance)(EVERY), paths[:, -1], **close)
    np.testing.assert_allclose(kalman(A, C, Q, variance, horizon=3, P0=1)(EVERY), paths[:, 2], **close)
    means = [with_covariance(A, C, Q, np.diag(variance), mask, 300, PERIODS)[-6:].sum() / 6 for mask in EVERY]
    np.testing.assert_allclose(multirate(A, C, Q, variance, PERIODS)(EVERY), means, **close)


def test_an_exact_position_gives_the_velocity_one_step_late():
    A, C = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 2.0]]), np.eye(3)[[0, 1, 2, 2]]
    criterion = kalman(A, C, [0, 5, 0], [0, 1, 0, 1])
    values = criterion([[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0]])
    np.testing.assert_allclose(values, [5, 5.75, np.inf], rtol=1e-9)
    assert criterion.explain([1, 0, 0, 0])["not_estimable"] == ["x3"]


@pytest.mark.parametrize("horizon", [None, 3])
def test_exact_readings_have_a_true_convex_bound(horizon):
    A, C, Q, variance = seeded(3, 0.9)
    criterion = kalman(A, C, Q, variance * [0, 1, 1, 1], horizon=horizon)
    assert not criterion.traits.convex
    assert criterion.surrogate().traits.differentiable
    weights, values = np.array([[0, 0, 0.5, 0.3]]), values_of(criterion, EVERY)
    height, gradient = jax.jit(lambda bound, at: bound.cut(at))(criterion.lower_bound(), weights)
    assert (height + (EVERY - weights) @ gradient[0] <= values + 1e-9).all()
    ahead = by_steps(A, C, Q, variance / [1e9, 1e-6, 0.5, 0.3], MASKS[0], 200)[-1].sum()
    assert horizon or float(height[0] + 1e-6 * gradient[0, 1]) == pytest.approx(ahead, rel=1e-8)


def test_nothing_is_proved_where_round_off_decides_what_is_seen():
    # The end of a rod sees every mode, but in a step of 40 all but the slowest die away.
    A, last = rod(5), np.eye(5)[4:]

    def status(observable):
        require = [snd.Requirement(observable, at_most=0)]
        return snd.solve(snd.Problem(snd.criteria.cost([1.0]), require=require), "enumerate").status

    assert status(snd.criteria.observability(A, last, continuous=True, dt=40.0)) == "optimal"
    assert status(snd.criteria.observability(linalg.expm(40 * A), last)) == "unknown"


def test_a_lasting_mode_that_is_seen_by_about_the_threshold_is_in_doubt():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A, none = turn @ np.diag([1.0, -1.0, 0.5]) @ turn.T, np.zeros((0, 1), bool)
    doubts = [kalman(A, [turn @ [share, 1, 1]], 1.0, 1.0).why_unproved(none) for share in (0, 2e-11, 1e-3)]
    assert [doubt is not None for doubt in doubts] == [False, True, False]
