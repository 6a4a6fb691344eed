"""Gauss-Jordan elimination by columns, in which an entry that cancels becomes exactly zero. Host code.

Every decision about rank rests on one rule, `has_cancelled`. It compares an entry with the terms that made it
and never with a fixed size, so scaling a row or a column changes no decision, and the zeros of an incidence
matrix stay zeros. `tableau.py` applies the same rule in compiled code.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.kernels.dense import extended

T = TypeVar("T")

# An entry is round-off if it is this small beside the largest term that ever went into it, and if the last
# subtraction alone removed all but ABRUPT of it. A badly centred basis cancels gradually, and so is spared.
CANCELLED = 1e-11
ABRUPT = 1e-6
# The same share for data that is exact, such as whole numbers, in extended precision.
CANCELLED_EXACTLY = 1e-25
# After a pivot this small beside its terms, the elimination is repeated in extended precision.
WEAK_PIVOT = 1e-4
# Among rows and columns of like size, an entry this small beside its row is the round-off of a zero.
ROUND_OFF = 1e-14


def has_cancelled(entries: Any, terms: Any, subtracted: Any, share: float = CANCELLED) -> Any:
    """Which results of a subtraction are round-off. Takes NumPy or JAX arrays."""
    return (abs(entries) <= share * terms) & (abs(entries) <= max(ABRUPT, 100 * share) * abs(subtracted))


def _fits_in_bits(matrix: Floats, bits: int) -> Bools:
    return np.frexp(matrix)[0] * 2.0**bits % 1 == 0


def is_exact(matrix: Floats) -> bool:
    """Whether no entry shows signs of rounding: each is a whole number, or a short binary fraction."""
    entries = matrix[matrix != 0]
    return bool((_fits_in_bits(entries, 44) | ((entries % 1 == 0) & (np.abs(entries) < 2.0**53))).all())


def is_evenly_scaled(matrix: Floats) -> bool:
    """Whether the rows are of like size, and the columns too, so that entries can be compared at all."""
    for axis in (0, 1):
        largest = np.abs(matrix).max(axis=axis, initial=0.0)
        # A row of nothing but round-off, as for a stream that the balances force to zero, does not count.
        largest = largest[largest > axis * ROUND_OFF * largest.max(initial=0.0)]
        if len(largest) and largest.max() > 1e3 * largest.min():
            return False
    return True


def with_terms(matrix: Floats, comparable: bool = False) -> tuple[Floats, Floats]:
    """A matrix as given, and the size of the terms that each entry is taken to have been computed from.

    An orthogonal basis, as from an SVD, has errors in proportion to each row and not to each entry, and has
    1e-17 where it should have 0. That can only be recognised if the matrix is evenly scaled, or if
    another over the same unknowns has shown that the columns are `comparable`.
    """
    sizes = np.abs(matrix)
    if is_exact(matrix) or not (comparable or is_evenly_scaled(matrix)):
        return matrix, sizes
    largest = sizes.max(axis=1, keepdims=True, initial=0.0)
    real = sizes > ROUND_OFF * largest
    return matrix * real, np.minimum(largest, sizes * (ABRUPT / CANCELLED)) * real


class Elimination:
    """A matrix under column operations, with a record of how clear its decisions were."""

    def __init__(self, matrix: Floats, terms: Floats, *, precise: bool = False, exact: bool = False) -> None:
        self.matrix, self.terms = np.array(matrix, np.float64), np.array(terms, np.float64)
        self.exact = exact  # whether the entries are free of rounding; this needs `precise`
        self._low = np.zeros_like(self.matrix) if precise else None
        self.free = np.ones(self.matrix.shape[1], bool)  # the columns that have had no pivot
        self.log_scales = np.zeros(len(self.free))  # of each column's factors so far
        self.inverse = np.zeros((len(self.free), 0))  # undergoes the inverse operations, by rows
        self.weakest_pivot = 1.0  # beside its terms
        self.largest_dropped = 0.0  # beside its terms, in a row that was then taken as dependent
        self.any_dropped = False

    def pivot(self, row: int, column: int, others: Bools) -> None:
        """Subtract multiples of `column` from the columns `others`, to make them zero in `row`."""
        matrix, terms = self.matrix, self.terms
        pivot = matrix[row, column]
        self.free[column] = False
        self.weakest_pivot = min(self.weakest_pivot, abs(pivot) / terms[row, column])
        targets = (others & (matrix[row] != 0)).nonzero()[0]
        targets = targets[targets != column]
        if not len(targets):
            return
        touched = matrix[:, column].nonzero()[0][:, None]
        block, source = (touched, targets), (touched, column)
        factors = matrix[row, targets] / pivot
        subtracted = matrix[source] * factors
        if (low := self._low) is None:
            entries = matrix[block] - subtracted
        else:
            ratios = extended.divide((matrix[row, targets], low[row, targets]), (pivot, low[row, column]))
            product = extended.multiply((matrix[source], low[source]), ratios)
            entries, low[block] = extended.subtract((matrix[block], low[block]), product)
        sizes = np.abs(factors)
        factor_terms = np.maximum(terms[row, targets], sizes * terms[row, column]) / abs(pivot)
        grown = np.maximum(
            terms[block], np.maximum(terms[source] * sizes, abs(matrix[source]) * factor_terms)
        )
        dropped = has_cancelled(entries, grown, subtracted, CANCELLED_EXACTLY if self.exact else CANCELLED)
        matrix[block], terms[block] = entries * ~dropped, grown * ~dropped
        if low is not None:
            low[block] *= ~dropped
        self.inverse[column] += factors @ self.inverse[targets]
        if np.count_nonzero(dropped) > len(targets):
            self.any_dropped = True
            if (residue := np.abs(entries) * (dropped & self.free[targets])).any():
                dependent = ~matrix[touched, (self.free & others).nonzero()[0]].any(axis=1)
                shares = residue[dependent] / np.maximum(grown[dependent], np.finfo(float).tiny)
                self.largest_dropped = max(self.largest_dropped, shares.max(initial=0.0))

    def equilibrate(self, weights: Floats) -> None:
        """Scale each column by a power of two, so that its largest entry times `weights` is about 1."""
        largest = (np.abs(self.matrix) * weights[:, None]).max(axis=0, initial=0.0)
        factors = np.exp2(-np.round(np.log2(np.where(largest > 0, largest, 1.0))))
        self.matrix *= factors
        self.terms *= factors
        self.inverse /= factors[:, None]
        self.log_scales += np.log(factors)
        if self._low is not None:
            self._low *= factors

    def even_weights(self) -> Floats:
        """A weight for each row that undoes the units of the rows, whatever those of the columns."""
        present = self.matrix != 0
        logs = np.log2(np.abs(self.matrix), out=np.zeros(present.shape), where=present)
        by_row = np.zeros(len(logs))
        if logs.any():
            in_row, in_column = np.maximum(present.sum(axis=1), 1), np.maximum(present.sum(axis=0), 1)
            for _ in range(3):
                by_column = (logs.sum(axis=0) - by_row @ present) / in_column
                by_row = (logs.sum(axis=1) - present @ by_column) / in_row
        return np.exp2(-by_row)

    def pivot_in_order(self, rows: Iterable[int]) -> dict[int, int]:
        """Pivot on each of `rows` that is independent of those before it; the pivot column by row."""
        pivots = {}
        for row in rows:
            if not self.free.any():
                break
            sizes = np.abs(self.matrix[row]) * self.free
            if sizes.any():
                # The last of equal entries, which leaves the earlier columns free.
                pivots[row] = column = len(sizes) - 1 - int(sizes[::-1].argmax())
                self.pivot(row, column, self.free)
        return pivots

    def pivot_on_largest(self, weights: Floats, columns: Bools, others: Bools) -> dict[int, int]:
        """Complete pivoting within `columns`, on the rows times `weights`; the pivot row by column."""
        self.free = columns.copy()
        pivots = {}
        sizes = np.abs(self.matrix) * self.free
        largest = sizes.max(axis=1, initial=0.0) * weights
        at = sizes.argmax(axis=1) if sizes.size else np.zeros(len(sizes), int)  # where each row's largest is
        while largest.any():
            row = int(largest.argmax())
            column = int((np.abs(self.matrix[row]) * self.free).argmax())
            pivots[column] = row
            touched, changed = self.matrix[:, column].nonzero()[0], self.matrix[row].nonzero()[0]
            self.pivot(row, column, others)
            if 10 * len(changed) + 200 < len(self.free):
                # In a wide, sparse matrix, only a row whose largest entry changed is searched again.
                sizes = np.abs(self.matrix[touched[:, None], changed]) * self.free[changed]
                best = sizes.max(axis=1) * weights[touched]
                is_stale = np.isin(at[touched], changed) & (best < largest[touched])
                grew = best >= largest[touched]
                at[touched[grew]], largest[touched[grew]] = changed[sizes.argmax(axis=1)[grew]], best[grew]
                touched = touched[is_stale]
            sizes = np.abs(self.matrix[touched]) * self.free
            at[touched] = len(self.free) - 1 - sizes[:, ::-1].argmax(axis=1)
            largest[touched] = sizes.max(axis=1) * weights[touched]
        return pivots

    def settled_terms(self) -> Floats:
        """The terms to go on with in float64, where the entries as they now stand are taken as given."""
        sizes = np.abs(self.matrix)
        return sizes if self.exact else np.minimum(self.terms, sizes * (ABRUPT / CANCELLED))


def eliminate(
    parts: Sequence[Floats], steps: Callable[[Elimination], T], *, precise: bool = False
) -> tuple[Elimination, T]:
    """Apply `steps` to the stacked `parts`, and again in extended precision if float64 lost many digits."""
    comparable = any(
        len(part) >= part.shape[1] and not is_exact(part) and is_evenly_scaled(part) for part in parts
    )
    pairs = [with_terms(part, comparable) for part in parts]
    matrix, terms = (np.vstack(stack) for stack in zip(*pairs, strict=True))
    exact = is_exact(matrix)
    if not precise:
        work = Elimination(matrix, terms)
        outcome = steps(work)
        # Large whole numbers can cancel to far below their round-off, and still not to zero.
        if work.weakest_pivot > WEAK_PIVOT and not (
            exact and work.any_dropped and not _fits_in_bits(matrix, 4).all()
        ):
            return work, outcome
    work = Elimination(matrix, terms, precise=True, exact=exact)
    return work, steps(work)
