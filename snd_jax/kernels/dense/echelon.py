"""Set-up algebra on the host: ranks, null spaces and bases that do not depend on units.

Everything is column elimination in which an entry that cancels is set to exactly zero. Whether it cancels
is judged against the terms that made it, never against a fixed size, so scaling a row or a column changes
no decision, and the zeros of an incidence matrix stay zeros.
"""

from collections.abc import Iterable

import numpy as np

from snd_jax.arrays import Bools, Floats

# An entry this small beside the terms it is the sum of is round-off.
CANCELLED = 1e-11


class Elimination:
    """A matrix under column operations."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = np.array(matrix, dtype=np.float64)
        self._terms = np.abs(self.matrix)

    def clear(self, row: int, column: int, others: Bools) -> None:
        """Subtract multiples of `column` from the columns `others`, to make them zero in `row`."""
        targets = np.flatnonzero(others & (self.matrix[row] != 0))
        targets = targets[targets != column]
        touched = np.flatnonzero(self.matrix[:, column])
        block = np.ix_(touched, targets)
        change = np.outer(self.matrix[touched, column], self.matrix[row, targets] / self.matrix[row, column])
        terms = np.maximum(self._terms[block], np.abs(change))
        entries = self.matrix[block] - change
        cancelled = np.abs(entries) <= CANCELLED * terms
        self.matrix[block] = np.where(cancelled, 0.0, entries)
        self._terms[block] = np.where(cancelled, 0.0, terms)

    def scale(self, factors: Floats) -> None:
        """Multiply the columns by the powers of two nearest to `factors`, which adds no round-off."""
        exact = np.exp2(np.round(np.log2(factors)))
        self.matrix *= exact
        self._terms *= exact

    def equilibrate(self, rows: slice) -> None:
        """Scale each column so that its largest entry among `rows` is about 1."""
        largest = np.abs(self.matrix[rows]).max(axis=0, initial=0.0)
        self.scale(1 / np.where(largest > 0, largest, 1.0))

    def pivot_in_order(self, rows: Iterable[int]) -> dict[int, int]:
        """Pivot on each of `rows` that is independent of those before it; the pivot column by row."""
        free = np.ones(self.matrix.shape[1], bool)
        pivots = {}
        for row in rows:
            sizes = np.abs(self.matrix[row]) * free
            if sizes.any():
                # The last of equal entries, which leaves the earlier columns free.
                pivots[row] = column = len(sizes) - 1 - int(sizes[::-1].argmax())
                free[column] = False
                self.clear(row, column, free)
        return pivots

    def pivot_on_largest(self, rows: slice, columns: Bools, others: Bools) -> Bools:
        """Complete pivoting within `rows` and `columns`, clearing `others`; which columns had a pivot."""
        free = columns.copy()
        while free.any():
            sizes = np.abs(self.matrix[rows][:, free])
            if not sizes.any():
                break
            row, position = divmod(int(sizes.argmax()), sizes.shape[1])
            column = int(np.flatnonzero(free)[position])
            free[column] = False
            self.clear(row + (rows.start or 0), column, others)
        return columns & ~free


def independent_rows(matrix: Floats, order: Iterable[int] | None = None) -> list[int]:
    """The rows that are independent of those before them in `order` (default: top to bottom)."""
    work = Elimination(matrix)
    work.equilibrate(slice(None))
    return list(work.pivot_in_order(range(len(matrix)) if order is None else order))


def null_space(matrix: Floats) -> tuple[Floats, list[int]]:
    """A basis N of the solutions of `matrix` x = 0, and the entries of x on which N is the identity."""
    rows, columns = matrix.shape
    work = Elimination(np.vstack([matrix, np.eye(columns)]))
    work.equilibrate(slice(rows))
    free = sorted(set(range(columns)) - set(work.pivot_in_order(range(rows)).values()))
    basis = work.matrix[rows:, free]
    return basis / basis[free, range(len(free))], free


def in_row_space(rows: Floats, wanted: Floats) -> Bools:
    """Which rows of `wanted` are combinations of `rows`."""
    work = Elimination(np.vstack([rows, wanted]))
    work.equilibrate(slice(len(rows)))
    spanned = list(work.pivot_in_order(range(len(rows))).values())
    return np.count_nonzero(np.delete(work.matrix[len(rows) :], spanned, axis=1), axis=1) == 0


def triangle(rows: Floats) -> Floats:
    """The upper triangle U with UᵀU = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def square_root(semidefinite: Floats) -> Floats:
    """Rows B, as many as the rank, with BᵀB equal to the positive semidefinite matrix."""
    scale = np.sqrt(np.maximum(np.diag(semidefinite), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    rest = semidefinite / safe / safe[:, None]
    rows = []
    while np.diag(rest).max(initial=0.0) > 1e-13:
        pivot = int(np.diag(rest).argmax())
        row = np.where(np.abs(rest[pivot]) > 1e-15, rest[pivot], 0.0) / np.sqrt(rest[pivot, pivot])
        rest = rest - np.outer(row, row)
        rest[pivot] = rest[:, pivot] = 0.0
        rows.append(row * scale)
    return np.array(rows).reshape(len(rows), len(scale))
