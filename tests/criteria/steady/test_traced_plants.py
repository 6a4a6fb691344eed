"""Criteria that are built inside `jit`, `grad` and `vmap`, from traced rows, variances and priors."""

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria import a_optimal, d_optimal
from tests.contract import check_plant_derivatives

RNG = np.random.default_rng(0)
ROWS, VARIANCE, ROOT = RNG.normal(size=(5, 3)), RNG.uniform(0.5, 2, 5), RNG.normal(size=(4, 3))
SOME = np.array([[1.0, 1, 0], [0, 1, -2]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a_optimal", {"of": np.vstack([SOME, SOME.sum(axis=0)]), "weights": [1, 2, 3]}),
        ("d_optimal", {"of": SOME}),
        ("e_optimal", {}),
        ("t_optimal", {"of": SOME}),
        ("g_optimal", {}),
        ("kld", {}),
        ("precision", {"of": SOME, "nominal": [10, 30]}),
        ("residual_precision", {}),
    ],
)
def test_derivatives_with_respect_to_the_plant(name, options):
    def build(rows, variance, prior):
        return getattr(snd.criteria, name)(rows, variance, prior=prior, **options)

    check_plant_derivatives(build, ROWS, VARIANCE, ROOT.T @ ROOT / 10)


def test_traced_keys_with_correlated_noise():
    covariance = np.diag(VARIANCE) + 0.3
    check_plant_derivatives(lambda rows: d_optimal(rows, covariance=covariance, of=rows[:2]), ROWS)


def test_a_singular_design_leaves_the_gradient_of_the_others_alone():
    masks = np.array([[1.0, 1, 0, 0, 0], [0, 0, 0, 0, 0], [1, 1, 1, 0, 1]])

    def total(rows):
        values = d_optimal(rows, 1.0)(masks)
        return jax.numpy.where(values < np.inf, values, 0).sum(), values

    gradient, values = jax.jit(jax.grad(total, has_aux=True))(ROWS)
    chosen = ROWS * masks[2, :, None]
    assert np.isinf(values[:2]).all()
    np.testing.assert_allclose(gradient, -2 * chosen @ np.linalg.inv(chosen.T @ chosen), atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda rows: a_optimal(rows, np.ones(4)), "`variance` has shape"),
        (lambda rows: a_optimal(ROWS, 1.0, prior=rows), "`prior` is 5 × 3"),
        (lambda rows: a_optimal(rows[0], 1.0), "`rows` must be a matrix"),
        (lambda rows: a_optimal(rows, 0.0), "exact reading needs concrete"),
        (lambda rows: a_optimal(rows, 1.0).explain(np.ones(5)), "outside jit"),
        (lambda rows: snd.criteria.resilience(rows, 1.0), "`rows` is traced"),
    ],
)
def test_what_cannot_be_traced_says_so(build, message):
    with pytest.raises(snd.InputError, match=message):
        jax.eval_shape(build, ROWS)
