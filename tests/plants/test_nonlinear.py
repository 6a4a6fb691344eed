"""The `ode` plant: its steady state, its checks and its linearisation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import snd_jax as snd
from snd_jax.plants.ode.equilibrium import growth_rate


def tanks(x, p, u):
    return jnp.array([u[0] - p[0] * jnp.sqrt(x[0]), p[0] * jnp.sqrt(x[0]) - p[1] * jnp.sqrt(x[1])])


def two_tanks(guess=(1.0, 1.0), **options):
    return snd.plants.ode(tanks, guess=guess, parameters={"a": 2.0, "b": 1.0}, inputs=[3.0], **options)


@pytest.mark.parametrize("guess", [(1.0, 1.0), (1e4, 1e-3)], ids=["near", "where Newton steps below zero"])
def test_steady_state(guess):
    np.testing.assert_allclose(two_tanks(guess).steady_state, [2.25, 9.0], rtol=1e-13)


def test_a_steady_value_of_zero_gets_a_usable_scale():
    plant = snd.plants.ode(lambda x, p, u: -jnp.sinh(x) - x**2, guess=[0.3])
    assert (plant.steady_state[0], plant.state_scales[0]) == (0, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: snd.plants.ode(lambda x, p, u: 1 + x**2, guess=[0.0]), "No steady state.*'x1'"),
        (lambda: snd.plants.ode(lambda x, p, u: np.exp(x), guess=[0.0]), "jax.numpy"),
        (lambda: snd.plants.ode(lambda x, p, u: x[:1], guess=[0.0, 1.0]), "returns 1 rates"),
        (lambda: two_tanks((1.0, -1.0)), "not finite at `guess`, for x2"),
        (lambda: two_tanks(names=["level"]), "`names` has 1"),
        (lambda: two_tanks().using(state_scales=[1, 0]), "`state_scales` must be positive"),
        (lambda: two_tanks().dynamics(), "`process_noise`"),
        (lambda: snd.plants.reactor(nodes=0), "`nodes`"),
        (lambda: snd.plants.column(["alfa"]), "Did you mean 'alpha'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(snd.InputError, match=message):
        build()


def test_linearisation_for_the_kalman_criteria():
    plant = two_tanks().using(dt=0.5, process_noise=[0.0, 0.2])
    A = np.array([[-2 / 3, 0, -1.5, 0], [2 / 3, -1 / 6, 1.5, -3], [0, 0, 0, 0], [0, 0, 0, 0]])
    model = plant.dynamics()
    np.testing.assert_allclose(model.A, expm(A[:2, :2] / 2), atol=1e-14)
    np.testing.assert_allclose(model.Q, np.diag([0, 0.6 * (1 - np.exp(-1 / 6))]), atol=1e-14)
    drifting = plant.using(parameter_noise=0.1).dynamics()
    assert (drifting.states, drifting.places) == (("x1", "x2", "a", "b"), ("x1", "x2"))
    np.testing.assert_allclose(drifting.A, expm(A / 2), atol=1e-14)
    np.testing.assert_allclose(drifting.Q[2:, 2:], 0.05 * np.eye(2), atol=1e-14)


def test_a_long_cascade_is_not_taken_for_unstable():
    order = np.random.default_rng(0).permutation(300)
    cascade = np.kron(np.eye(150), [[-1, 0.5], [-0.5, -1]]) + 3 * np.eye(300, k=-2)
    assert growth_rate(cascade[np.ix_(order, order)]) == pytest.approx(-1)
