"""Steady-state equations f(x) = 0, with a sparse Jacobian on the host and residuals that JAX can trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.plants.formulas.batched import traced
from snd_jax.plants.formulas.formula import Formula, NoDerivative

NO_FACTOR = -1  # in place of the second variable of a term that is linear


class Jacobian(NamedTuple):
    """A sparse matrix, with each position listed once. Small plants thus need not import `scipy.sparse`."""

    rows: Ints
    columns: Ints
    entries: Floats
    shape: tuple[int, int]

    def toarray(self) -> Floats:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.entries
        return matrix

    def times(self, vector: Floats) -> Floats:
        return self.row_sums(self.entries * vector[self.columns])

    def terms(self, scale: Floats) -> Floats:
        """The size of each entry times that of its variable."""
        return np.abs(self.entries) * scale[self.columns]

    def row_sums(self, figures: Floats) -> Floats:
        """For each row, the sum of `figures`, of which there is one for each entry."""
        return np.bincount(self.rows, figures, self.shape[0]).astype(float)

    def row_maxima(self, figures: Floats) -> Floats:
        largest = np.zeros(self.shape[0])
        np.maximum.at(largest, self.rows, figures)
        return largest


class System(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """What messages call each equation."""

    @property
    def is_linear(self) -> bool: ...

    @property
    def sparsity(self) -> tuple[Ints, Ints]:
        """The rows and the columns of the Jacobian's entries that can be other than 0."""

    def linearised(self, point: Floats, sizes: Floats) -> tuple[Floats, Jacobian]:
        """f and its Jacobian at `point`, or `NoDerivative` with the equation's name and the cause.

        `sizes` are what the round-off of each variable is in proportion to.
        """

    def residuals(self, x: Any) -> Any:
        """f in JAX: `(..., variables)` to `(..., equations)`."""


@dataclass(frozen=True, eq=False)
class Bilinear:
    """Balances whose terms are a coefficient times one variable, or times two."""

    names: tuple[str, ...]
    rows: Ints  # this and the next three have an entry for each term
    coefficients: Floats
    first: Ints
    second: Ints

    @classmethod
    def of_matrix(cls, matrix: Floats, names: Sequence[str]) -> "Bilinear":
        rows, columns = np.nonzero(matrix)
        return cls(tuple(names), rows, matrix[rows, columns], columns, np.full(len(rows), NO_FACTOR))

    @property
    def is_linear(self) -> bool:
        return bool((self.second == NO_FACTOR).all())

    @cached_property
    def _positions(self) -> tuple[Ints, Ints]:
        """The distinct positions in the Jacobian as (row, column), and which of them each factor adds to."""
        paired = self.second != NO_FACTOR
        rows, columns = np.append(self.rows, self.rows[paired]), np.append(self.first, self.second[paired])
        keys, added_to = np.unique(rows.astype(np.int64) << 32 | columns, return_inverse=True)
        return np.stack([keys >> 32, keys & (2**32 - 1)]), added_to

    @property
    def sparsity(self) -> tuple[Ints, Ints]:
        return self._positions[0][0], self._positions[0][1]

    def linearised(self, point: Floats, sizes: Floats) -> tuple[Floats, Jacobian]:
        with np.errstate(all="ignore"):
            by_first = self.coefficients * np.append(point, 1.0)[self.second]
            by_second = (self.coefficients * point[self.first])[self.second != NO_FACTOR]
            values = np.bincount(self.rows, by_first * point[self.first], len(self.names)).astype(float)
        entries = np.bincount(self._positions[1], np.append(by_first, by_second)).astype(float)
        for row in np.flatnonzero(~np.isfinite(values)):
            raise NoDerivative(f"{self.names[row]} is too large to compute with. Change the units.")
        return values, Jacobian(*self.sparsity, entries, (len(self.names), len(point)))

    def residuals(self, x: Any) -> Any:
        import jax.numpy as jnp

        padded = jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1)
        terms = x[..., self.first] * padded[..., self.second]
        terms *= jnp.broadcast_to(jnp.asarray(self.coefficients, x.dtype), terms.shape)
        return jnp.zeros((*x.shape[:-1], len(self.names)), x.dtype).at[..., self.rows].add(terms)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Equations that were written as text."""

    names: tuple[str, ...]
    formulas: tuple[Formula, ...]

    @property
    def is_linear(self) -> bool:
        return all(formula.is_linear for formula in self.formulas)

    @cached_property
    def sparsity(self) -> tuple[Ints, Ints]:
        counts = [len(formula.variables) for formula in self.formulas]
        columns = [variable for formula in self.formulas for variable in formula.variables]
        return np.repeat(np.arange(len(counts)), counts), np.array(columns, int)

    def linearised(self, point: Floats, sizes: Floats) -> tuple[Floats, Jacobian]:
        values, entries, at, scale = [], list[float](), point.tolist(), sizes.tolist()
        for name, formula in zip(self.names, self.formulas, strict=True):
            try:
                value, gradient = formula.evaluate(at, scale)
            except NoDerivative as cause:
                raise NoDerivative(f"{name} {cause}") from None
            values.append(value)
            entries += gradient.values()
        return np.array(values), Jacobian(*self.sparsity, np.array(entries), (len(values), len(point)))

    def residuals(self, x: Any) -> Any:
        return traced(self.formulas, x)
