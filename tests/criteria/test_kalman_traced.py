"""The dynamic criteria, built from traced matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from snd_jax import InputError
from snd_jax.criteria import kalman, multirate
from tests.contract import check_plant_derivatives
from tests.filtering import MASKS, by_scipy, seeded

BUILDERS = {
    "steady state": kalman,
    "horizon": lambda *plant: multirate(*plant, [1, 2, 3, 2], horizon=5),
    "cycle": lambda *plant: multirate(*plant, [1, 2, 1, 2]),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_derivatives_and_batches_of_plants(kind):
    check_plant_derivatives(BUILDERS[kind], *seeded(0, 1.3))


def test_the_scan_agrees_with_scipy_and_knows_when_it_has_not_settled():
    @jax.jit
    def scored(A, C, Q, variance):
        def total(C):
            values = kalman(A, C, Q, variance)(MASKS)
            return jnp.where(values < jnp.inf, values, 0).sum(), values

        return jax.grad(total, has_aux=True)(C)[::-1]

    A, C, Q, variance = seeded(2, 1.3)
    units = np.array([1e6, 1, 1e-7])
    for noise in (Q, 0 * Q):
        expected = [by_scipy(A, C, noise, variance, mask) @ units**2 for mask in MASKS]
        values, _ = scored(A * units[:, None] / units, C / units, noise * np.outer(units, units), variance)
        np.testing.assert_allclose(values, expected, rtol=1e-8)

    # Only the second and fourth rows see the first mode, in coordinates where no zero shows it.
    mix, rows = np.random.default_rng(0).normal(size=(3, 3)), C * [[0, 1, 1], [1, 1, 1], [0, 1, 1], [1, 1, 1]]
    for pole, noise in ((1.0, Q), (1.0, 0 * Q), (40.0, Q)):
        plant = mix @ np.diag([pole, 0.5, 0.2]) @ np.linalg.inv(mix), rows @ np.linalg.inv(mix)
        values, gradient = scored(*plant, noise, variance)
        assert np.isfinite(values).tolist() == [True, False, True, False]
        assert np.isfinite(gradient).all()
    slow = scored(0.999999 * np.eye(3), 0 * C, np.eye(3), variance)[0]
    np.testing.assert_allclose(slow, 3 * 500000.25, rtol=1e-8)


def test_hidden_modes_are_still_found_if_only_the_noise_is_traced():
    def value(variance):
        return kalman(np.diag([1.0, 0.5]), np.eye(2), 1.0, variance, of=[[0, 1]])([0, 1])

    assert float(jax.jit(value)(1.0)) == pytest.approx(0.531129, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda A: kalman(A, np.eye(3), 1.0, 1.0), "`C` is 3 × 3, but must be 3 × 2"),
        (lambda A: kalman(A, np.eye(2), A[0, :1], 1.0), "`Q` has shape"),
        (lambda A: kalman(A, np.eye(2), 1.0, [0, 1]), "exact reading"),
        (lambda A: kalman(A, np.eye(2), 1.0, covariance=A), "cannot be traced"),
        (lambda A: multirate(A, np.eye(2), 1.0, 1.0, [997, 991]), "Give a `horizon`"),
    ],
)
def test_shapes_and_settings_are_checked_under_tracing(build, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(build, np.eye(2))
