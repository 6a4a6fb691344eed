"""Every float32 product asks for full precision. NVIDIA cards would otherwise keep 10 bits of each factor."""

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.base import score_chunk
from snd_jax.execution import compiler

ROWS = np.random.default_rng(0).normal(size=(6, 3))
CRITERIA = {
    "a": lambda: snd.criteria.a_optimal(ROWS, 1.0, dtype="float32"),
    "e": lambda: snd.criteria.e_optimal(ROWS, 1.0, dtype="float32"),
    "kalman": lambda: snd.criteria.kalman(0.5 * np.tri(3), ROWS, np.eye(3), 1.0, dtype="float32"),
    "custom": lambda: snd.criteria.custom(lambda mask: ((mask @ ROWS.astype(mask.dtype)) ** 2).sum(), 6),
}
WEIGHTS = np.full((16, 6), 0.5, np.float32)


def rough_products(lowered):
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products
    return [line for line in products if "HIGHEST, HIGHEST" not in line]


def test_a_bare_product_is_found_to_be_rough():
    assert rough_products(jax.jit(lambda x: x @ x.T).lower(WEIGHTS))


@pytest.mark.parametrize("name", CRITERIA)
def test_values_and_gradients_in_a_users_own_program(name):
    criterion = CRITERIA[name]()
    both = jax.jit(jax.value_and_grad(lambda weights: criterion(weights).sum()))
    assert rough_products(both.lower(WEIGHTS)) == []


def test_the_steps_of_a_search():
    assert rough_products(compiler.jit(score_chunk).lower(CRITERIA["a"](), WEIGHTS)) == []
