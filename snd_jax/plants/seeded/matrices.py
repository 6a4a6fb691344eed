"""The matrices and prices of the random families `gaussian`, `correlated` and `state_space`.

No formula here may ever change, and none uses the BLAS or LAPACK, whose round-off and signs vary.
"""

import math

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.plants.seeded.draws import Draws

_ROWS, _PRICES, _TRANSITION = range(3)


def gaussian_rows(candidates: int, unknowns: int, seed: int = 0) -> Floats:
    """Independent standard normal entries. A smaller matrix of the same seed is its top left corner.

    >>> gaussian_rows(2, 3).round(4).tolist()
    [[-0.6935, 0.7728, 0.9397], [-0.2311, -0.3519, -0.639]]
    """
    return Draws(seed, _ROWS).normal(candidates, unknowns)


def correlated_rows(candidates: int, unknowns: int, seed: int = 0, correlation: float = 0.9) -> Floats:
    """Standard normal entries, with the correlation ρ^|i − k| between rows i and k, as along a pipe."""
    rows, fresh = gaussian_rows(candidates, unknowns, seed), math.sqrt(1 - correlation * correlation)
    for index in range(1, candidates):
        rows[index] = correlation * rows[index - 1] + fresh * rows[index]
    return rows


def prices(candidates: int, seed: int = 0) -> Floats:
    """Uniform from 1 to 2, to the cent."""
    return np.rint(100 + 100 * Draws(seed, _PRICES).uniform(candidates)) / 100


def stable_transition(states: int, seed: int = 0) -> Floats:
    """A dense matrix U D Vᵀ whose singular values D are uniform from 0.8 to 0.99, so that it is stable.

    U and V are products of plane rotations: each round pairs the states at random, and turns every pair.
    """
    draws = Draws(seed, _TRANSITION)
    matrix, pairs = np.diag(0.8 + 0.19 * draws.uniform(states)), states // 2
    for _ in range(4 * states.bit_length()):
        order = np.argsort(draws.uniform(states), kind="stable")
        first, second = order[:pairs], order[pairs : 2 * pairs]
        x, y = draws.normal(2, pairs, 1)
        cosine, sine = (side / np.sqrt(x * x + y * y) for side in (x, y))
        upper, lower = matrix[first], matrix[second]
        matrix[first], matrix[second] = cosine * upper - sine * lower, sine * upper + cosine * lower
        matrix = matrix.T.copy()
    return matrix
