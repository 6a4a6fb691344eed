import control
import numpy as np
import pytest
from scipy import integrate, linalg, signal

from snd_jax import InputError
from snd_jax.criteria import kalman, multirate
from snd_jax.plants import state_space
from snd_jax.plants.flowsheet import Stream, flowsheet

STREAMS = [Stream("F1", None, "split"), Stream("F2", "split"), Stream("F3", "split", "M"), Stream("F4", "M")]


def test_discretisation_matches_the_integral():
    A, root = np.random.default_rng(0).normal(size=(2, 4, 4))
    plant = state_space(A, Q=root @ root.T, dt=0.7, continuous=True)

    def spread(time):
        return linalg.expm(A * time) @ root @ root.T @ linalg.expm(A.T * time)

    np.testing.assert_allclose(plant.A, linalg.expm(0.7 * A), rtol=1e-12)
    np.testing.assert_allclose(plant.Q, integrate.quad_vec(spread, 0, 0.7)[0], rtol=1e-10)


def test_a_stiff_plant_keeps_its_slow_mode():
    plant = state_space(np.diag([-1e6, -1.0]), Q=1.0, continuous=True)
    np.testing.assert_allclose(plant.A, np.diag([0, np.exp(-1)]), atol=1e-14)
    np.testing.assert_allclose(plant.Q, np.diag([5e-7, (1 - np.exp(-2)) / 2]), rtol=1e-12)


def test_unknown_inputs_become_random_walks():
    plant = state_space(0.0, Q=0.0, B=[[1.0]], D=[[2.0]], input_noise=3.0, continuous=True, dt=2.0)
    assert plant.states == ("x1", "u1")
    np.testing.assert_allclose(plant.A, [[1, 2], [0, 1]])
    np.testing.assert_allclose(plant.Q, [[8, 6], [6, 6]])  # 3 × (dt³/3, dt²/2, dt)
    np.testing.assert_array_equal(plant.C, [[1, 2]])
    assert state_space(0.5, Q=1.0, B=[[2.0]], input_noise=1.0).A.tolist() == [[0.5, 2], [0, 1]]


@pytest.mark.parametrize("system", [control.ss, signal.StateSpace])
def test_system_objects_bring_their_time_base(system):
    matrices = [[-1.0, 1.0], [0.0, -0.5]], [[0.0], [1.0]], [[1.0, 0.0]], [[0.0]]
    continuous = state_space(system(*matrices), Q=1.0, dt=0.1)
    np.testing.assert_allclose(continuous.A, linalg.expm(0.1 * np.array(matrices[0])))
    discrete = state_space(system(*matrices, dt=0.2), Q=1.0, input_noise=1.0)
    assert (discrete.dt, discrete.A[1].tolist(), discrete.C.tolist()) == (0.2, [0, -0.5, 1], [[1, 0, 0]])
    with pytest.raises(InputError, match="step of"):
        state_space(system(*matrices, dt=0.2), Q=1.0, dt=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1.0, 2.0]], "Q": 1.0}, "`A` is 1 × 2"),
        ({"A": 1.0}, "`Q`, the process noise"),
        ({"A": 1.0, "Q": 1.0, "B": [[1.0]]}, "input_noise"),
        ({"A": 1e4, "Q": 1.0, "continuous": True}, "Shorten `dt`"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        state_space(**arguments)


def test_a_junction_is_a_hold_up_with_a_free_reading():
    plant = flowsheet(STREAMS, tanks=["M"], process_noise=0.1, dt=2.0).dynamics()
    assert plant.states == ("F1", "F2", "F3", "F4", "M", "split")
    assert plant.A[4:].tolist() == [[0, 0, 2, -2, 1, 0], [2, -2, -2, 0, 0, 1]]
    assert plant.free[0].tolist() == [[0, 0, 0, 0, 0, 1]]
    np.testing.assert_allclose(plant.free[1], 1e-9)


def test_exact_junctions_condition_the_noise_on_the_balance():
    noise, balance = np.diag([1.0, 2, 3, 4, 5]), np.array([1.0, -1, -1, 0, 0])
    plant = flowsheet(STREAMS, tanks=["M"], process_noise=noise, exact_junctions=True).dynamics()
    conditioned = noise - np.outer(noise @ balance, noise @ balance) / (balance @ noise @ balance)
    np.testing.assert_allclose(plant.C @ plant.Q @ plant.C.T, conditioned, atol=1e-14)
    np.testing.assert_allclose((plant.C @ plant.A)[4], plant.C[4] + plant.C[2] - plant.C[3])


@pytest.mark.parametrize(
    ("noise", "message"),
    [(None, "needs `process_noise`"), ([1] * 5, "F4, M, split"), ([1, 1, 1, 1, 1, 0], "exact_junctions")],
)
def test_process_noise_must_cover_the_states(noise, message):
    with pytest.raises(InputError, match=message):
        flowsheet(STREAMS, tanks=["M"], process_noise=noise).dynamics()


def test_a_system_with_no_time_base_needs_to_be_told():
    system = control.ss([[0.5]], [[1.0]], [[1.0]], [[0.0]], None)
    with pytest.raises(InputError, match="`continuous=True` or `continuous=False`"):
        state_space(system, Q=1.0)
    assert state_space(system, Q=1.0, continuous=False).A.item() == 0.5
    assert state_space(system, Q=1.0, continuous=True, dt=2.0).A.item() == pytest.approx(np.e)


def test_the_kalman_criteria_take_a_plant():
    A, C = np.array([[0.9, 0.2], [0.0, 0.7]]), np.array([[1.0, 0.0], [1.0, 1.0]])
    plant = state_space(A, C, 0.3, states=["level", "flow"])
    ahead = linalg.solve_discrete_are(A.T, C[1:].T, 0.3 * np.eye(2), [[2.0]])
    filtered = np.linalg.inv(np.linalg.inv(ahead) + C[1:].T @ C[1:] / 2)
    assert float(kalman(plant, [1.0, 2.0])([0, 1])) == pytest.approx(np.trace(filtered))
    assert float(kalman(plant, variance=2.0, of=["flow"])([0, 1])) == pytest.approx(filtered[1, 1])
    assert kalman(plant, 2.0).explain([0, 1])["of"] == ["level", "flow"]
    sampled = [multirate(*model, 2.0, [1, 2], horizon=3) for model in ((plant,), (A, C, 0.3))]
    assert float(sampled[0]([1, 1])) == float(sampled[1]([1, 1]))
    for arguments, message in [((plant, C, 0.3, 1.0), "has its own `C`"), ((A,), "Give the matrices")]:
        with pytest.raises(InputError, match=message):
            kalman(*arguments)
