"""Fix the candidates that the linear constraints decide, in a batch of nodes. The rows stay sparse."""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools
from snd_jax.problem import margins
from snd_jax.problem.constraints import Constraints

PASSES = 2


class Propagation:
    def __init__(self, constraints: Constraints) -> None:
        rows = constraints.linear()
        limits = np.concatenate([rows.ub, -rows.lb])
        matrix = sparse.vstack([rows.A, -rows.A], format="csr")[limits < np.inf]
        self.limits = margins.raised(limits[limits < np.inf], margins.ROW, abs(matrix).sum(axis=1))
        self.positive, self.negative = matrix.maximum(0), matrix.minimum(0)
        self.largest = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
        self.matrix = matrix

    def __call__(self, on: Bools, possible: Bools) -> tuple[Bools, Bools, Bools]:
        """The candidates that must be on and that may be on, and which nodes may still hold a design."""
        on, possible, fits = on.copy(), possible.copy(), np.ones(len(on), bool)
        for _ in range(PASSES):
            room = self.limits - (self.positive @ on.T + self.negative @ possible.T).T
            fits &= (room >= 0).all(axis=1) & (on <= possible).all(axis=1)
            node, row = np.nonzero((room < self.largest) & fits[:, None])
            entries = self.matrix[row].tocoo()
            where = node[entries.row], entries.col
            forced = (np.abs(entries.data) > room[node, row][entries.row]) & (possible & ~on)[where]
            if not forced.any():
                break
            barred, needed = forced & (entries.data > 0), forced & (entries.data < 0)
            possible[where[0][barred], where[1][barred]] = False
            on[where[0][needed], where[1][needed]] = True
        return on, possible, fits & (on <= possible).all(axis=1)
