"""The dense criteria with more unknowns than are unrolled, on a batch that is summed by one product."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.base import score_chunk, values_of
from snd_jax.plants.seeded.matrices import gaussian_rows
from tests.contract import assert_lowers_for_cuda

ROWS = gaussian_rows(70, 49)
MASKS = np.random.default_rng(0).random((128, 70)).argsort(axis=1) < np.resize([48, 52, 60, 65], (128, 1))


@pytest.mark.parametrize(("name", "prior"), [("a_optimal", 0), ("kld", 0), ("kld", 0.5)])
def test_the_values_are_numpys_and_too_few_sensors_give_infinity(name, prior):
    criterion = getattr(snd.criteria, name)(ROWS, 1.0, prior=prior * np.eye(49) if prior else None)
    regular = (MASKS.sum(axis=1) >= 49) | (prior > 0)
    matrices = (ROWS.T * MASKS[regular, None]) @ ROWS + prior * np.eye(49)
    expected = np.full(len(MASKS), np.inf)
    if name == "kld":
        ratios = np.linalg.solve(ROWS.T @ ROWS + prior * np.eye(49), matrices)
        expected[regular] = (np.trace(ratios, axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - 49) / 2
    else:
        expected[regular] = np.trace(np.linalg.inv(matrices), axis1=1, axis2=2)
    np.testing.assert_allclose(values_of(criterion, MASKS), expected, rtol=1e-9)
    if prior:
        assert_lowers_for_cuda(score_chunk, criterion, MASKS)
