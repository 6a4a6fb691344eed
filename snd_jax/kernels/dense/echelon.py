"""Ranks, null spaces and roots that do not depend on units, by `elimination.py`. Host code."""

import contextlib
from collections.abc import Iterable

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.kernels.dense.elimination import Elimination, eliminate

# Up to this many operations, a null space is found in extended precision, so that it adds no errors.
PRECISE_WORK = 10**7


def independent_rows(matrix: Floats, order: Iterable[int] | None = None) -> list[int]:
    """The rows that are independent of those before them in `order` (default: top to bottom)."""
    rows = range(len(matrix)) if order is None else list(order)

    def steps(work: Elimination) -> list[int]:
        work.equilibrate(work.even_weights())
        return list(work.pivot_in_order(rows))

    return eliminate([matrix], steps)[1]


def null_space(matrix: Floats) -> tuple[Floats, list[int]]:
    """A basis N of the solutions of `matrix` x = 0, and the entries of x on which N is the identity."""
    rows, columns = matrix.shape

    def steps(work: Elimination) -> None:
        work.equilibrate(1.0 * (np.arange(rows + columns) < rows))
        work.pivot_in_order(range(rows))

    precise = rows * columns**2 <= PRECISE_WORK and not np.isin(matrix, (-1, 0, 1)).all()
    work, _ = eliminate([matrix, np.eye(columns)], steps, precise=precise)
    free = np.flatnonzero(work.free).tolist()
    basis = work.matrix[rows:, free]
    return basis / basis[free, range(len(free))] + 0.0, free  # adding zero turns -0.0 into 0.0


def in_row_space(rows: Floats, wanted: Floats) -> Bools:
    """Which rows of `wanted` are combinations of `rows`."""

    def steps(work: Elimination) -> None:
        weights = work.even_weights() * (np.arange(len(work.matrix)) < len(rows))
        work.equilibrate(weights)
        work.pivot_on_largest(weights, work.free, np.ones_like(work.free))

    work, _ = eliminate([rows, wanted], steps)
    return np.count_nonzero(work.matrix[len(rows) :, work.free], axis=1) == 0


# Past this size, a square root is first tried by LAPACK.
LARGEST_BY_HAND = 100


def square_root(semidefinite: Floats) -> Floats:
    """Rows B, as many as the rank, with BᵀB equal to the positive semidefinite matrix."""
    scale = np.sqrt(np.maximum(np.diag(semidefinite), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    rest = semidefinite / safe / safe[:, None]
    if len(rest) > LARGEST_BY_HAND:
        with contextlib.suppress(
            np.linalg.LinAlgError
        ):  # a clearly regular matrix needs no decision on its rank
            if np.diag(lower := np.linalg.cholesky(rest)).min() > 1e-5:
                return lower.T * scale
    rows, terms = [], np.abs(rest)
    while np.diag(rest).max(initial=0.0) > 1e-13:
        pivot = int(np.diag(rest).argmax())
        real = np.abs(rest[pivot]) > np.maximum(1e-14 * terms[pivot], 1e-15)
        row = rest[pivot] * real / np.sqrt(rest[pivot, pivot])
        rest, terms = rest - np.outer(row, row), np.maximum(terms, np.abs(np.outer(row, row)))
        rest[pivot] = rest[:, pivot] = 0.0
        rows.append(row * scale)
    return np.array(rows).reshape(len(rows), len(scale))


def triangular_root(rows: Floats) -> Floats:
    """The upper triangle R with RᵀR = rowsᵀ rows. It has no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
