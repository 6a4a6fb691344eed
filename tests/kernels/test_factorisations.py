"""The tuned factorisations against NumPy."""

import re

import jax
import numpy as np
import pytest

from snd_jax.kernels.deadlock import SHARED_FROM
from snd_jax.kernels.dense import cholesky, lapack
from snd_jax.kernels.dense.eigenvalue import largest_eigenvalue
from snd_jax.kernels.dense.logarithm import log, log_above
from snd_jax.kernels.dense.sweep import sweep

SIZE, BATCH = 7, 400


@pytest.fixture(scope="module")
def matrices():
    """The first half are regular; the second have rank one short, with columns in very different units."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(BATCH, SIZE + 3, SIZE))
    roots[BATCH // 2 :, SIZE - 1 :] = 0
    roots[BATCH // 2 :] *= 10.0 ** rng.integers(-3, 1, (BATCH // 2, 1, SIZE))
    return roots.mT @ roots / 20


def packed(matrices):
    return cholesky.pack(np.moveaxis(matrices, 0, -1))


@pytest.mark.parametrize("path", ["unrolled", "library", "looped"])
def test_each_path_finds_the_rank_and_the_determinant(matrices, path):
    def factor(stack):
        made = cholesky.unrolled(stack, SIZE, 0) if path == "unrolled" else getattr(cholesky, path)(stack, 0)
        return made.log_det(), made.regular

    log_det, regular = jax.jit(factor)(packed(matrices) if path == "unrolled" else matrices)
    np.testing.assert_array_equal(regular, np.arange(BATCH) < BATCH // 2)
    np.testing.assert_allclose(log_det[regular], np.linalg.slogdet(matrices[regular])[1], rtol=1e-10)


def test_the_sweep_inverts(matrices):
    log_det, inverse, growth = jax.jit(sweep, static_argnums=1)(packed(matrices), SIZE)
    regular = growth < cholesky.growth_limit(np.float64)
    np.testing.assert_array_equal(regular, np.arange(BATCH) < BATCH // 2)
    np.testing.assert_allclose(log_det[regular], np.linalg.slogdet(matrices[regular])[1], rtol=1e-10)
    np.testing.assert_allclose(
        inverse[:, regular], packed(np.linalg.inv(matrices[regular])), rtol=1e-8, atol=1e-9
    )


def test_a_large_stack_goes_to_lapack_in_groups_too_small_to_hang():
    rng = np.random.default_rng(1)
    lower, right = np.tril(rng.normal(size=(50, 24, 24))) + 9 * np.eye(24), rng.normal(size=(24, 50))
    solve = jax.jit(lapack.solve_lower)
    np.testing.assert_allclose(solve(lower, right), np.linalg.solve(lower, right), atol=1e-12)
    stacks = re.findall(r"lapack_dtrsm.*-> tensor<(\d+)x24x50", solve.lower(lower, right).as_text())
    assert jax.__version_info__ >= (0, 11, 2) or max(map(int, stacks)) * 24 * 24 * 50 < SHARED_FROM


def test_the_logarithm_is_numpys():
    rng = np.random.default_rng(2)
    x = np.concatenate(
        [10 ** rng.uniform(-300, 300, 5000), rng.uniform(0.5, 2, 5000), [1, 0, -1, np.inf, np.nan]]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert jax.grad(log)(4.0) == 0.25


def test_the_screens_logarithm_is_never_too_low():
    x = np.concatenate([np.geomspace(1e-100, 10, 5000), np.linspace(0.7, 1.42, 5000)])
    excess = jax.jit(log_above)(x) - np.log(x)
    assert 0 < excess.min() < excess.max() < 2e-9


def test_the_largest_eigenvalue_is_numpys_however_the_others_cluster():
    rng = np.random.default_rng(3)
    turns = np.linalg.qr(rng.normal(size=(64, 5, 5)))[0]
    turns[::8] = np.eye(5)
    spectra = 10 ** (rng.choice([0, 1e-9, 1, 20], (64, 1)) * rng.normal(size=(64, 5)))
    rows = list(np.moveaxis(np.sqrt(spectra)[:, :, None] * turns, 0, -1))
    np.testing.assert_allclose(jax.jit(largest_eigenvalue)(rows), spectra.max(axis=1), rtol=1e-11)
    _, change = jax.jvp(largest_eigenvalue, (rows,), (rows,))
    np.testing.assert_allclose(change, 2 * spectra.max(axis=1), rtol=1e-11)
