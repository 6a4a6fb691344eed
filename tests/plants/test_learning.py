"""The extended Kalman filter against stored runs and against closed forms."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import snd_jax as snd
from snd_jax.kernels.dense.exponential import exponentials

STORED = json.loads((Path(__file__).parents[1] / "data" / "gramian.json").read_text())["column"]["filter"]


def column_filter(stages, alpha, draws):
    masks = np.eye(32)[np.array(stages) - 1]
    return snd.plants.extended_kalman(
        snd.plants.column(),
        masks,
        0.01**2,
        truth={"alpha": alpha},
        parameter_sd=0.16,
        state_sd=0.01,
        draws=draws,
    )


def test_noise_free_runs():
    run = column_filter([entry["stage"] for entry in STORED], 1.76, 0)
    for entry, estimates, variances in zip(STORED, run.estimates, run.variances, strict=True):
        np.testing.assert_allclose(estimates[0, ::9, 0], entry["estimate"], rtol=1e-8)
        np.testing.assert_allclose(variances[0, ::9, 0], entry["variance"], rtol=1e-7)


def test_the_final_variance_is_that_of_the_sampled_gramian():
    A, C = snd.plants.column().linearised([0])
    flow, scales = expm(A), np.append(np.full(32, 0.5), 1.6)
    rows = np.array([C[7] @ np.linalg.matrix_power(flow, step) for step in range(1, 101)]) * scales
    W = rows.T @ rows
    complement = W[32, 32] - W[32, :32] @ np.linalg.solve(W[:32, :32] + 0.25 * np.eye(32), W[:32, 32])
    wanted = 1 / (1 / 0.16**2 + complement / (1.6 * 0.01) ** 2)
    assert wanted == pytest.approx(3.0747494104e-6, rel=1e-9)
    assert column_filter([8], 1.6, 0).variances[0, 0, -1, 0] == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("alpha", [1.76, 1.44])
def test_the_filter_settles_at_good_stages_and_not_at_the_feed(alpha):
    settling = column_filter([6, 8, 17], alpha, 24).settling_time(0.016)[:, 0]
    assert 7 <= settling[0] <= 14
    assert 9 <= settling[1] <= 17
    assert settling[2] == np.inf


def test_on_a_linear_plant_it_is_least_squares():
    """Designs of 0, 1 and 3 sensors in one batch, two of them at one place."""
    plant = snd.plants.ode(lambda x, p, u: p[:2] - x, guess=[0, 0], parameters={"a": 1, "b": 20, "c": 3})
    masks, variance = np.array([[0, 0, 0], [0, 1, 0], [1, 1, 1]]), np.array([0.04, 0.01, 0.09])
    settings = {
        "truth": {"b": 21.0, "a": 1.5},
        "parameter_sd": [2, 1],
        "dt": 0.5,
        "steps": 6,
        "at": [0, 0, 1],
    }
    run = snd.plants.extended_kalman(plant, masks, variance, draws=400, **settings)
    information = ((1 - np.exp(-run.times)) ** 2).sum() * (masks / variance) @ [[0, 1], [0, 1], [1, 0]]
    posterior = 1 / (information + np.array([1 / 4, 1]))
    np.testing.assert_allclose(run.variances[:, 0, -1], posterior, rtol=1e-10)
    squares = posterior**2 * (information + np.array([1 / 4, 0.5]) ** 2)
    assert (np.abs(run.rms_error[:, -1] - np.sqrt(squares)) <= 4 * run.standard_error[:, -1] + 1e-12).all()
    assert run.standard_error[2, -1].max() < 0.05 * run.rms_error[2, -1].max()

    again = snd.plants.extended_kalman(plant, masks[::-1], variance, draws=5, **settings)
    np.testing.assert_allclose(again.estimates[::-1], run.estimates[:, :5], rtol=1e-7)


def test_failures_are_reported():
    plant = snd.plants.ode(lambda x, p, u: jnp.sqrt(p) - x, guess=[1], parameters={"k": 1})
    with pytest.raises(snd.InputError, match="`truth`, the plant"):
        snd.plants.extended_kalman(plant, [1], 1e-6, truth={"k": -1}, parameter_sd=1)
    with pytest.raises(snd.InputError, match="reads x1 diverged by time 2"):
        snd.plants.extended_kalman(plant, [1], 1e-6, truth={"k": 0.01}, parameter_sd=1)
    with pytest.raises(snd.InputError, match="`truth` names 'K'"):
        snd.plants.extended_kalman(plant, [1], 1e-6, truth={"K": 1}, parameter_sd=1)


def test_exponentials():
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5)) * np.array([0, 0.1, 8])[:, None, None]
    np.testing.assert_allclose(exponentials(matrices), expm(matrices), rtol=1e-11, atol=1e-13)
