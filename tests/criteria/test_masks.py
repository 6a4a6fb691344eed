"""A mask that means nothing gets NaN, and not a number that looks right."""

import jax
import numpy as np
import pytest

import snd_jax as snd

ROWS = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]


@pytest.mark.parametrize("weight", [np.nan, -0.2, np.inf])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_meaningless_weight_gives_nan_to_its_own_design_only(weight, compiled):
    masks = np.array([[1, 1, weight], [1, 1, 0], [1, 1, -1e-17]])
    for criterion in (snd.criteria.a_optimal(ROWS, 1.0), snd.criteria.cost([1.0, 1.0, 5.0])):
        values = (jax.jit(criterion) if compiled else criterion)(masks)
        assert np.asarray(values) == pytest.approx([np.nan, 2, 2], nan_ok=True)


def test_a_negative_whole_number_gives_nan():
    assert np.isnan(snd.criteria.count(3)([1, 1, -1]))
