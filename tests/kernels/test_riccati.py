"""Each solver on its own, so that neither can hide behind the other."""

import jax
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from snd_jax.kernels import riccati
from tests.filtering import MASKS, by_scipy, seeded


@jax.jit
def solved(A, G, Q, precision):
    quick = riccati.reduction(A, G, precision)
    summed = riccati.lyapunov(quick.closed_loop, np.broadcast_to(np.eye(3), G.shape), quick.rounds)
    return quick, riccati.doubling(A, G, Q, None), summed


def solve(A, C, Q, variance):
    G = (C.T * (MASKS / variance)[:, None]) @ C
    return solved(np.broadcast_to(A, G.shape), G, Q, np.linalg.inv(Q))


def test_both_solvers_and_the_lyapunov_sum_agree_with_scipy():
    plant = seeded(2, 1.2)
    quick, general, summed = solve(*plant)
    for settled in (quick, general):
        assert settled.accurate.all()
        expected = [by_scipy(*plant, mask) for mask in MASKS]
        np.testing.assert_allclose(np.einsum("bii->bi", settled.filtered), expected, rtol=1e-10)
    np.testing.assert_allclose(quick.closed_loop, general.closed_loop, atol=1e-9)
    # The reduction stops once a round adds under 1e-8, and the sum leaves out that round.
    for loop, total in zip(np.asarray(general.closed_loop), summed, strict=True):
        np.testing.assert_allclose(total, solve_discrete_lyapunov(loop.T, np.eye(3)), rtol=1e-7)


def test_the_reduction_owns_up_when_the_readings_drown():
    A, C, Q, variance = seeded(2, 1.2)
    plant = A, C, 1e-12 * Q, variance
    quick, _, _ = solve(*plant)
    errors = np.einsum("bii->bi", quick.filtered) / [by_scipy(*plant, mask) for mask in MASKS] - 1
    assert np.abs(errors).max() > 1e-8
    assert not quick.accurate.any()
