"""Sparse LU of a rectangular matrix of unknown rank, with Markowitz's pivot order. Host code.

The shortest row goes first, and takes the shortest column among those where its entry is large. So the
factors stay sparse, and each step touches only entries that are not 0. The entries are kept in a dense array,
so that the rule of `elimination.py` decides what has cancelled.
"""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.dense.elimination import ABRUPT, CANCELLED, Elimination, has_cancelled

# A pivot is at least this share of the largest entry in its row.
THRESHOLD = 0.5


class Pivot(NamedTuple):
    """A row of the upper factor."""

    row: int
    column: int
    others: Ints  # the columns of its other entries
    ratios: Floats  # those entries, divided by the pivot
    terms: Floats  # what the round-off of each ratio is in proportion to


def factorise(matrix: Floats, ranks: Floats | None = None) -> tuple[list[Pivot], Bools]:
    """The pivots in order, and which rows without one do not follow from those with one.

    The columns must be scaled alike. Rows of a lower rank in `ranks` go first, and those of an infinite rank
    get no pivot.
    """
    work, pivots = Elimination(matrix, np.abs(matrix)), []
    in_row, in_column = np.count_nonzero(matrix, axis=1), np.count_nonzero(matrix, axis=0)
    ranks = np.zeros(len(matrix)) if ranks is None else ranks
    waiting = np.where(
        np.isfinite(ranks), np.unique(ranks, return_inverse=True)[1] * (matrix.shape[1] + 1), np.inf
    )
    for _ in range(np.isfinite(ranks).sum()):
        row = int((waiting + in_row).argmin())
        waiting[row] = np.inf
        if not in_row[row]:
            continue
        columns = work.matrix[row].nonzero()[0]
        entries, terms = work.matrix[row, columns], work.terms[row, columns]
        lengths = np.where(np.abs(entries) >= THRESHOLD * np.abs(entries).max(), in_column[columns], np.inf)
        at = len(columns) - 1 - int(lengths[::-1].argmin())  # the last of equals leaves earlier columns free
        column, rest = int(columns[at]), np.arange(len(columns)) != at
        ratios = entries[rest] / entries[at]
        errors = np.maximum(terms[rest], np.abs(ratios) * terms[at]) / abs(entries[at])
        pivots.append(Pivot(row, column, columns[rest], ratios, errors))

        touched = work.matrix[:, column].nonzero()[0]
        before = work.matrix[np.ix_(touched, columns)] != 0
        work.pivot(row, column, work.free)
        work.matrix[touched, column] = 0.0
        gained = (work.matrix[np.ix_(touched, columns)] != 0).astype(int) - before
        in_row[touched] += gained.sum(axis=1)
        in_column[columns] += gained.sum(axis=0)
    return pivots, in_row > 0


def sparse_null_space(matrix: Floats, scale: Floats) -> tuple[Floats, list[int]]:
    """A basis N of the solutions of `matrix` x = 0, and the entries of x on which N is the identity.

    `scale` has the usual size of each entry of x.
    """
    scale = np.exp2(np.round(np.log2(scale)))
    pivots, _ = factorise(matrix * scale)
    free = np.setdiff1d(np.arange(len(scale)), [pivot.column for pivot in pivots])
    basis, terms = np.zeros((2, len(scale), len(free)))
    basis[free, np.arange(len(free))] = terms[free, np.arange(len(free))] = 1.0
    for pivot in reversed(pivots):
        known = basis[pivot.others]
        entries, sizes = -pivot.ratios @ known, np.abs(known)
        grown = np.maximum(pivot.terms @ sizes, np.abs(pivot.ratios) @ terms[pivot.others])
        entries[has_cancelled(entries, grown, np.abs(pivot.ratios) @ sizes)] = 0.0
        basis[pivot.column] = entries + 0.0  # adding zero turns -0.0 into 0.0
        terms[pivot.column] = np.minimum(grown, np.abs(entries) * (ABRUPT / CANCELLED))
    return basis * scale[:, None] / scale[free], free.tolist()
