"""Linear Gaussian models: what each reading measures, how noisily, and which variables are wanted. Host code.

A model knows nothing of designs. It comes in the form that is cheapest to work with: dense rows, a
flowsheet's graph, a prior covariance or a Kalman filter. The noise of different readings is independent, so
correlated noise appears as further unknowns with a prior. The variables of interest are called the keys.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.plants.base import MOST_PLACES
from snd_jax.plants.graph import StreamGraph


class Directions(NamedTuple):
    """Readings with one label measure the same thing, and differ only in their information about it."""

    labels: Ints
    information: Floats  # +inf for an exact reading


class Model:
    """Any set of readings. A family of criteria that is not Gaussian may state a subclass of its own."""

    @property
    def directions(self) -> Directions | None:
        return None

    @property
    def dense(self) -> "DenseModel | None":
        """The same model as dense rows, if it has that form and it fits in memory."""
        return None


def inverse_of(variance: Floats) -> Floats:
    """1 / variance, which is +inf for an exact reading."""
    return np.divide(1, variance, out=np.full(len(variance), np.inf), where=variance > 0)


def row_labels(rows: Floats) -> Ints:
    """A number from 0 for each row, the same for equal rows. Rows are sorted by a hash, and then compared."""
    bits = (np.ascontiguousarray(rows, np.float64) + 0.0).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    _, first, labels = np.unique((bits ^ bits >> 29) @ factors, return_index=True, return_inverse=True)
    if len(first) < len(rows) and not np.array_equal(bits, bits[first[labels]]):
        return np.unique(bits, axis=0, return_inverse=True)[1].ravel()
    return labels


@dataclass(frozen=True, eq=False)
class DenseModel(Model):
    """Reading i measures `rows[i] @ x`, and the keys are `keys @ x`, in the units that the user gave."""

    rows: Floats  # (readings, unknowns)
    variance: Floats  # of each reading; 0 if it is exact
    prior: Floats  # rows of unit noise that are read in every design; there may be none
    keys: Floats  # (keys, unknowns)

    @property
    def dense(self) -> "DenseModel":
        return self

    @cached_property
    def leading(self) -> Floats:
        """The first entry of each row that is not zero, or 1 for a row of zeros."""
        first = self.rows[np.arange(len(self.rows)), (self.rows != 0).argmax(axis=1)]
        return np.where(first != 0, first, 1.0)

    @cached_property
    def directions(self) -> Directions:
        # Rows that agree to 13 digits are the same row, as they are when rank is judged.
        bits = (self.rows / self.leading[:, None] * np.sqrt(0.5)).view(np.uint64)
        rounded = (bits + np.uint64(256) & ~np.uint64(511)).view(np.float64)
        return Directions(row_labels(rounded), self.leading**2 * inverse_of(self.variance))


@dataclass(frozen=True, eq=False)
class GraphModel(Model):
    """Each reading meters one stream of a flowsheet, whose balances are all that is known."""

    graph: StreamGraph
    stream: Ints  # of each reading
    variance: Floats
    keys: Ints  # streams

    @property
    def directions(self) -> Directions:
        return Directions(self.stream, inverse_of(self.variance))

    @cached_property
    def keys_determine_all(self) -> bool:
        return self.graph.freedom(~np.isin(np.arange(self.graph.size), self.keys)) == 0

    @cached_property
    def dense(self) -> DenseModel | None:
        """The unknowns are the flows of the streams outside a spanning forest."""
        if self.graph.size > MOST_PLACES:
            return None
        free = np.flatnonzero(~self.graph.spanning_forest(np.arange(self.graph.size)))
        basis = self.graph.cycle_basis(free)
        rows, keys = basis[self.stream].toarray(), basis[self.keys].toarray()
        return DenseModel(rows, self.variance, rows[:0], keys)


@dataclass(frozen=True, eq=False)
class CovarianceModel(Model):
    """Each reading measures one of several variables that have a prior covariance, as on a field."""

    covariance: Floats  # (variables, variables); it may be singular
    at: Ints  # the variable of each reading
    variance: Floats
    keys: Ints  # variables

    @property
    def directions(self) -> Directions:
        return Directions(self.at, inverse_of(self.variance))

    @cached_property
    def dense(self) -> DenseModel | None:
        """The unknowns are the covariance's principal components, each with a prior variance of 1."""
        if len(self.covariance) > MOST_PLACES // 5:
            return None
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        return DenseModel(root[self.at], self.variance, np.eye(len(root)), root[self.keys])


@dataclass(frozen=True, eq=False)
class FilterModel(Model):
    """A Kalman filter for x ← A x + w with cov w = Q. The variances are those of the filtered estimates.

    A criterion may take them at the last step or average them, so this model serves to rank readings, and
    no bound rests on it.
    """

    A: Floats
    Q: Floats
    P0: Floats  # the filtered covariance at step 0
    rows: Floats  # the distinct ones
    always: Floats  # the information that each row gets at every step, with no sensor
    row: Ints  # of each reading
    period: Ints  # the steps between two samples of each reading
    information: Floats  # that one sample of each reading adds to its row
    keys: Floats
    horizon: int | None  # None for the steady state

    @property
    def directions(self) -> Directions:
        return Directions(row_labels(np.column_stack([self.row, self.period])), self.information)
