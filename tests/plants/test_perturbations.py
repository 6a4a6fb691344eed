"""Observability covariance matrices against closed forms and stored curves, and runs that fail."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import snd_jax as snd
from snd_jax.plants import observability_covariance
from snd_jax.plants.ode.perturbations import _responses
from tests.contract import assert_lowers_for_cuda

STORED = json.loads((Path(__file__).parents[1] / "data" / "gramian.json").read_text())
HORIZON = 10.0
FAST, SLOW = (1 - np.exp(-2 * HORIZON)) / 2, 1 - np.exp(-HORIZON)
STEP = HORIZON - 2 * SLOW + FAST


def assert_near(found, wanted, tolerance):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def lag(x, p, u):
    return p - x


def test_a_linear_plant_gives_the_lyapunov_gramian():
    A, C = np.array([[-1, 2, 0], [0, -2, 1], [-0.5, 0, -3]]), np.array([[1.0, 0, 0], [0, 1, -1]])
    plant = snd.plants.ode(lambda x, p, u: A @ x, lambda x, p, u: C @ x, guess=np.zeros(3), parameters=[1.0])
    scales, turn = np.array([1, 2, 0.5]), np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    found = observability_covariance(
        plant.using(state_scales=scales), 30, sizes=[0.1, 1], directions=[np.eye(4), turn], full_matrix=True
    )
    for row, simulated, linear in zip(C, found.matrices, found.linear, strict=True):
        wanted = np.pad(
            solve_continuous_lyapunov(A.T, -np.outer(row, row)) * np.outer(scales, scales), (0, 1)
        )
        assert_near(simulated, wanted, 1e-8)
        assert_near(linear, wanted, 1e-13)


def test_a_lag_and_its_schur_complement():
    found = observability_covariance(
        snd.plants.ode(lag, guess=[0], parameters=[1]), HORIZON, full_matrix=True
    )
    assert_near(found.matrices[0], [[FAST, SLOW - FAST], [SLOW - FAST, STEP]], 1e-8)
    assert_near(snd.criteria.gramian(found, state_prior=0)([1]), -8.000181591, 1e-8)


def test_finite_perturbations_give_a_false_rank():
    plant = snd.plants.ode(lambda x, p, u: p[0] * p[1] ** 2 - x, guess=[0], parameters=[1, 1])
    found = observability_covariance(plant, HORIZON)
    assert_near(found.matrices[0], STEP * np.array([[1, 2], [2, 4.01]]), 1e-8)
    assert_near(snd.criteria.gramian(found, measure="log_det")([1]), -np.log(0.01 * STEP**2), 1e-7)
    details = snd.criteria.gramian(found).explain([1])
    assert (details["parameter_rank"], details["linearised_parameter_rank"]) == (2, 1)
    linear = snd.criteria.gramian(found.linear, measure="log_det")
    assert (linear([1]), linear.explain([1])["not_estimable"]) == (np.inf, ["p1", "p2"])


def test_units_faint_responses_and_instant_ones():
    def rates(x, p, u):
        return jnp.array([1e-9 * (1 + 1e-4 * (p[0] - 1)), 3e7]) - x

    plant = snd.plants.ode(rates, lambda x, p, u: jnp.array([x[0], x[1], p[0]]), guess=[1, 1], parameters=[1])
    nominal, final = (
        observability_covariance(plant, HORIZON, centring=centring).matrices.ravel()
        for centring in ("nominal", "final")
    )
    np.testing.assert_allclose(nominal, [1e-26 * STEP, 0, HORIZON], rtol=1e-7)
    transient = FAST - 2 * SLOW * (1 - SLOW) + HORIZON * (1 - SLOW) ** 2
    np.testing.assert_allclose(final, [1e-26 * transient, 0, 0], rtol=1e-6)


def curve(plant, stored):
    steps, nominal = stored["steps"] or [1.0], plant.values[0]
    found = observability_covariance(
        plant,
        stored["horizon"],
        sizes=abs(steps[0]) / nominal,
        directions="both" if len(steps) == 2 else "plus" if steps[0] > 0 else "minus",
        centring=stored["centre"],
        linearised=not stored["steps"],
    )
    return found.matrices.ravel() / nominal**2


@pytest.mark.parametrize("name", STORED["column"]["curves"])
def test_column_curves(name):
    stored = STORED["column"]["curves"][name]
    assert_near(curve(snd.plants.column(), stored), stored["W_pp"], 1e-6)


@pytest.mark.parametrize("name", STORED["reactor"]["curves"])
def test_reactor_curves(name):
    stored = STORED["reactor"]["curves"][name]
    plant = snd.plants.reactor(stored["N"], stored["p_in"], wall_follows=stored["wall_follows"])
    tolerance = 3e-3 if stored["centre"] == "final" else 1e-5 if name.startswith("mild") else 1e-3
    assert_near(curve(plant, stored), stored["W_pp"], tolerance)


def test_steady_states_of_the_bundled_models():
    assert_near(snd.plants.column().steady_state, STORED["column"]["steady_state"], 1e-9)
    assert_near(snd.plants.reactor(inlet_pressure=0.0175).nominal, STORED["reactor"]["temperatures"], 1e-9)


def test_the_columns_full_matrices():
    stored, found = STORED["column"], observability_covariance(snd.plants.column(), 100, full_matrix=True)
    assert_near(found.matrices[7], stored["stage8"], 1e-8)
    assert_near(np.einsum("kii->k", found.matrices), stored["trace_each"], 1e-8)
    for prior, wanted in stored["schur_each"].items():
        criterion = snd.criteria.gramian(found, scaled=True, state_prior=float(prior))
        assert_near(-criterion(np.eye(32)), wanted, 1e-6)
    assert 9 <= criterion.explain(np.eye(32)[7])["rank"] <= 17
    assert criterion.explain(np.ones(32))["rank"] == 33
    with pytest.raises(snd.InputError, match="Give a `state_prior` above"):
        snd.criteria.gramian(found, state_prior=0)


def test_a_stiff_plant_needs_the_stiff_solver():
    plant = snd.plants.ode(
        lambda x, p, u: jnp.array([p[0] - x[0], 1e9 * (x[0] - x[1])]), guess=[0, 0], parameters=[1]
    ).using(max_steps=2000)
    with pytest.raises(snd.InputError, match=r"p1 = .*`max_steps`.*set `stiff`"):
        observability_covariance(plant, HORIZON)
    assert_near(
        observability_covariance(plant.using(stiff=True), HORIZON).matrices.ravel(), [STEP, STEP], 1e-7
    )


def fold(x, p, u):
    """No steady state is left for p above 1. u bounds the growth rate, the reading, and the state."""
    return jnp.minimum(x**2 - 2 * x + p, u[0] * x) + 0 * jnp.sqrt(u[2] - x)


def fold_reading(x, p, u):
    return jnp.log(u[1] - x)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([1e30, 1e30, 1e30], "blew up at time"),
        ([1, 1e30, 5], "cannot be continued"),
        ([0.01, 1, 1e30], "'y1'"),
    ],
)
def test_a_failed_run_is_reported_with_its_perturbation(limits, message):
    plant = snd.plants.ode(fold, fold_reading, guess=[0.8], parameters={"heat": 0.96}, inputs=limits)
    with pytest.raises(snd.InputError, match=rf"heat = 1.056 \(\+0.096\).*{message}"):
        observability_covariance(plant, 100, sizes=[0.01, 0.1])


def test_bad_settings_and_an_unstable_plant():
    plant = snd.plants.ode(lag, guess=[0], parameters=[1])
    for settings, message in [
        ({"sizes": []}, "`sizes`"),
        ({"sizes": 1e-12}, "`linearised`"),
        ({"centring": "finale"}, "Did you mean 'final'"),
        ({"directions": [[[2.0]]]}, "not orthogonal"),
        ({"of": ["x1"]}, "`of` names 'x1'"),
    ]:
        with pytest.raises(snd.InputError, match=message):
            observability_covariance(plant, 1, **settings)
    unstable = snd.plants.ode(lambda x, p, u: x - p, guess=[0], parameters=[1])
    with pytest.warns(snd.InputWarning, match="unstable"), pytest.raises(snd.InputError, match="blows up"):
        observability_covariance(unstable, 1000, linearised=True)


def test_the_program_lowers_for_cuda_and_holds_nothing_per_step():
    model = snd.plants.ode(lag, guess=[0], parameters=[1]).deviations([0])
    arguments = (model, np.zeros((2, 1, 1)), np.array([[[0.1]], [[-0.1]]]), np.float64(1))
    assert_lowers_for_cuda(_responses, *arguments)
    # Horizon, tolerance and step limit are all data, so one program of fixed size serves any number of steps.
    program = _responses.lower(*arguments).compile()

    assert program(*arguments[:3], np.float64(1e5))[0].steps > 20_000
    assert program.memory_analysis().temp_size_in_bytes < 50_000
