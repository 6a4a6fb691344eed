"""Readings given as a matrix of small whole numbers, with a prior on none, some or all of the unknowns."""

import numpy as np

from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Plant

SHARE = 2
QUICK = [range(160, 164)]


def draw(draws):
    places, unknowns = draws.shape.integers(6, 13), draws.shape.integers(2, 6)
    known = draws.shape.pick([0, 1, unknowns, unknowns])

    def independent(count):
        """Sparse rows, so that many designs are singular, which together have full rank."""
        while True:
            rows = draws.numbers.choice([0.0, 0, 0, 1, 1, -1, 2, -3], (count, unknowns))
            if rows.any(axis=1).all() and np.linalg.matrix_rank(rows) == min(rows.shape):
                return rows

    first = independent(places)

    def plant_in(scenario):
        rows = first * draws.numbers.choice([1, 1, 2, 0.5], (places, 1))
        table, prior = {"kind": "measurements", "rows": rows.tolist()}, []
        if known:
            root, sd = independent(known), draws.numbers.pick([1, 4, 64])
            table["prior"], prior = (root.T @ root / sd**2).tolist(), [(row, sd) for row in root]
        return Plant(table, {f"y{number + 1}": row for number, row in enumerate(rows)}, prior=prior)

    return whole_config(draws, plant_in)
