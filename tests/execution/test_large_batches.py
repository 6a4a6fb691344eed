"""Batches large enough for the larger slabs and the staggered chunks."""

import numpy as np
import pytest

import snd_jax as snd
from tests.problems import every_mask


@pytest.mark.parametrize("batch", [2**18, 2**18 + 77, 700_001])
def test_every_design_of_a_large_batch_gets_its_own_value(batch):
    rng = np.random.default_rng(batch)
    rows, prior = rng.normal(size=(10, 7)), 0.1 * np.eye(7)
    every = every_mask(10)
    expected = -np.linalg.slogdet(prior + np.einsum("bi,ij,ik->bjk", every, rows, rows))[1]
    drawn = rng.integers(len(every), size=batch)
    values = snd.criteria.d_optimal(rows, 1.0, prior=prior)(every[drawn])
    np.testing.assert_allclose(values, expected[drawn], rtol=1e-10, atol=1e-10)
