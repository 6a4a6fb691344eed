"""Cholesky factors of many small positive semidefinite matrices, with the batch axis last.

A matrix F has `skip` leading coordinates, which may be singular and are eliminated, and a trailing block.
The trailing block of the factor, L, factors the Schur complement S = L Lᵀ, and `regular` says whether S has
full rank.

Rank is judged on F scaled to a unit diagonal, so units do not matter. A pivot test alone lets about one
singular matrix in a hundred through, because round-off is amplified by the pivots before it. So the test is
a condition estimate: solve L z = ±√diag F with the signs that make z grow, and call a column dependent when
|z| passes `growth_limit`. Below that, values from the factor have a relative error of about eps |z|², so the
factor reports its `growth`, and callers can send a doubtful matrix to `tableau.py`.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.elimination import CANCELLED
from snd_jax.kernels.dense.logarithm import log

# `Stacked` solves with a lower triangle in halves if they have at least this many rows.
LEAST_HALF = 24


def growth_limit(dtype: Any) -> float:
    """A singular matrix reaches about eps^-½; this stays a safe factor below."""
    return 1e6 if dtype == jnp.float64 else 3e2


class Factor(Protocol):
    """What is asked of a batch of factors. `q` is the size of the trailing block."""

    @property
    def regular(self) -> Bool[Array, " batch"]: ...

    def log_det(self) -> Float[Array, " batch"]:
        """log det S."""

    def solve(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        """L⁻¹ `right`."""

    def solved_squares(self, right: Float[Array, "q r"], *, lower: bool = False) -> Float[Array, "r batch"]:
        """The squared length of each column of L⁻¹ `right`; `lower` if `right` is lower triangular."""

    def multiply(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        """Lᵀ `right`."""

    def inner(self, right: Float[Array, "q r"]) -> Float[Array, " batch"]:
        """trace(`right`ᵀ S `right`)."""


def pack(matrices: Any) -> Any:
    """The lower triangles of symmetric (p, p, ...) matrices, column after column."""
    return matrices[np.triu_indices(matrices.shape[0])]


def positions(size: int) -> np.ndarray[Any, Any]:
    """Where each entry of a symmetric matrix stands in its packed form."""
    across, down = np.triu_indices(size)
    position = np.zeros((size, size), np.int32)
    position[across, down] = position[down, across] = np.arange(len(across))
    return position


def packed_weights(size: int) -> np.ndarray[Any, Any]:
    """How often each packed entry stands in its matrix."""
    return pack(2 - np.eye(size, dtype=np.int8))


@dataclass(frozen=True)
class Unrolled:
    """The tuned path: each column is one vectorised expression, so the program grows with p²."""

    packed: Float[Array, "triangle batch"]
    added: Float[Array, "p batch"] | None  # to the diagonal of `packed`
    diagonal: list[Array]
    columns: list[Array]  # column k holds rows k and below; its first entry is not used
    skip: int
    regular: Bool[Array, " batch"]
    growth: Float[Array, " batch"]  # the largest among the independent columns
    complete: Bool[Array, " batch"]  # whether every column is independent, the skipped ones too

    def log_det(self) -> Float[Array, " batch"]:
        # A logarithm costs as much as a small factorisation, so take one per group that cannot overflow.
        group = 16 if self.packed.dtype == jnp.float64 else 3
        diagonal = self.diagonal[self.skip :]
        total = jnp.zeros_like(diagonal[0])
        for start in range(0, len(diagonal), group):
            product = diagonal[start]
            for entry in diagonal[start + 1 : start + group]:
                product = product * entry
            total += 2 * log(product)
        return total

    def solved_rows(self, right: Array) -> list[Array]:
        columns, rows = self.columns[self.skip :], list[Array]()
        for k, root in enumerate(self.diagonal[self.skip :]):
            row = right[k][:, None]
            for j in range(k):
                row = row - rows[j] * columns[j][k - j]
            # XLA would copy a cheap product into every later row; a quotient is computed once.
            rows.append(row / root)
        return rows

    def solve(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        return jnp.stack(self.solved_rows(right))

    def solved_squares(self, right: Float[Array, "q r"], *, lower: bool = False) -> Float[Array, "r batch"]:
        if lower and right.shape[0] >= 8:
            # The right half of a lower triangle starts half-way down, and costs a quarter as much.
            half = right.shape[0] // 2
            tail = replace(self, skip=self.skip + half)
            parts = self.solved_squares(right[:, :half]), tail.solved_squares(right[half:, half:])
            return jnp.concatenate(parts)
        first, *rest = self.solved_rows(right)
        return sum((row * row for row in rest), first * first)

    def multiply(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        pairs = enumerate(zip(self.diagonal[self.skip :], self.columns[self.skip :], strict=True))
        return jnp.stack(
            [right[k][:, None] * root + right[k + 1 :].T @ column[1:] for k, (root, column) in pairs]
        )

    def inner(self, right: Float[Array, "q r"]) -> Float[Array, " batch"]:
        if self.skip:
            return (self.multiply(right) ** 2).sum(axis=(0, 1))
        total = (pack(right @ right.T) * packed_weights(len(right))) @ self.packed
        return total if self.added is None else total + (right**2).sum(axis=1) @ self.added


def unrolled(
    packed: Float[Array, "triangle batch"], size: int, skip: int, added: Float[Array, "p batch"] | None = None
) -> Unrolled:
    """Left-looking Cholesky of packed matrices, with `added` added to their diagonals."""
    limit = growth_limit(packed.dtype)
    diagonal, columns, probe = list[Array](), list[Array](), list[Array]()
    complete, trailing = jnp.ones(packed.shape[1], bool), jnp.zeros_like(packed[0])
    leading = trailing
    start = 0
    for k in range(size):
        column = packed[start : start + size - k]
        start += size - k
        extra = 0 if added is None else added[k]
        scale, pull = jnp.sqrt(column[0] + extra), jnp.zeros_like(column[0])
        for j in range(k):
            column = column - columns[j][k - j :] * columns[j][k - j]
            pull = pull + columns[j][k - j] * probe[j]
        root = jnp.sqrt(column[0] + extra)
        growth = -(pull + jnp.copysign(scale, pull)) / root
        if k < skip:
            independent = jnp.abs(growth) < limit  # false for the NaN of a negative or zero pivot
            root, growth = jnp.where(independent, root, jnp.inf), jnp.where(independent, growth, 0)
            leading, complete = jnp.maximum(leading, jnp.abs(growth)), complete & independent
        else:
            trailing += growth * growth
        diagonal.append(root)
        columns.append(column / root)
        probe.append(growth)
    regular = trailing < limit**2
    return Unrolled(
        packed,
        added,
        diagonal,
        columns,
        skip,
        regular,
        jnp.maximum(leading, jnp.sqrt(trailing)),
        complete & regular,
    )


@dataclass(frozen=True)
class Stacked:
    """The library path: quick to compile, and the faster one for large matrices or few of them."""

    whole: Float[Array, "batch p p"]  # a dependent column is a column of the identity
    skip: int
    regular: Bool[Array, " batch"]
    growth: Float[Array, " batch"]  # the largest among the independent columns
    complete: Bool[Array, " batch"]  # whether every column is independent, the skipped ones too

    @property
    def _block(self) -> Array:
        return self.whole[:, self.skip :, self.skip :]

    def log_det(self) -> Float[Array, " batch"]:
        return 2 * jnp.log(jnp.diagonal(self._block, axis1=1, axis2=2)).sum(axis=1)

    def solve(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        return jnp.moveaxis(lapack.solve_lower(self._block, right), 0, -1)

    def solved_squares(self, right: Float[Array, "q r"], *, lower: bool = False) -> Float[Array, "r batch"]:
        half = len(right) // 2
        if not lower or half < LEAST_HALF or right.shape[1] < half:
            return (self.solve(right) ** 2).sum(axis=0)
        # By blocks, the zeros cost nothing, and half of the rest is a product, which is quicker than a solve.
        top = lapack.solve_lower(self._block[:, :half, :half], right[:half, :half])
        rest = ((0, 0), (0, 0), (0, right.shape[1] - half))
        remainder = right[None, half:] - jnp.pad(self._block[:, half:, :half] @ top, rest)
        bottom = lapack.solve_lower(self._block[:, half:, half:], remainder)
        return (jnp.pad((top**2).sum(axis=1), rest[1:]) + (bottom**2).sum(axis=1)).T

    def multiply(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        return jnp.einsum("bik,ir->krb", self._block, right)

    def inner(self, right: Float[Array, "q r"]) -> Float[Array, " batch"]:
        return (self.multiply(right) ** 2).sum(axis=(0, 1))

    def lift(self, block: Float[Array, "q r batch"]) -> Float[Array, "p r batch"]:
        """Solve with the transpose of the whole factor for `block` padded with `skip` rows of zeros."""
        padded = jnp.pad(jnp.moveaxis(block, -1, 0), ((0, 0), (self.skip, 0), (0, 0)))
        return jnp.moveaxis(lapack.solve_lower(self.whole, padded, transpose=True), 0, -1)


def _directions(size: int, dtype: Any) -> np.ndarray[Any, Any]:
    """The library cannot choose the signs on its way, so four fixed directions stand in for the worst one."""
    return np.cos(np.outer(np.arange(1, size + 1) ** 2, [0.0, 1.0, 2.3, 5.7])).astype(dtype)


def library(matrices: Float[Array, "batch p p"], skip: int) -> Stacked:
    """The back end's own Cholesky. The skipped coordinates must be regular."""
    whole = lapack.cholesky(matrices)
    size = matrices.shape[1]
    scale = jnp.sqrt(jnp.diagonal(matrices, axis1=1, axis2=2))
    probes = lapack.solve_lower(whole, scale[:, :, None] * _directions(size, matrices.dtype))
    growth = jnp.sqrt((probes**2).sum(axis=(1, 2)))
    regular = growth < growth_limit(matrices.dtype)
    whole = jnp.where(regular[:, None, None], whole, jnp.eye(size, dtype=whole.dtype))
    return Stacked(whole, skip, regular, growth, regular)


@dataclass(frozen=True)
class Unpacked(Stacked):
    """A library factor that keeps its matrices, since a trace is a single sum over their entries."""

    packed: Float[Array, "batch triangle"]
    added: Float[Array, "batch p"]

    def inner(self, right: Float[Array, "q r"]) -> Float[Array, " batch"]:
        if self.skip:
            return super().inner(right)
        weights = pack(right @ right.T) * packed_weights(len(right))
        return self.packed @ weights + self.added @ (right**2).sum(axis=1)


def unpacked(packed: Float[Array, "batch triangle"], added: Float[Array, "batch p"], skip: int) -> Unpacked:
    """`library` for packed matrices with `added` added to their diagonals, in two passes over each matrix.

    The directions of the condition estimate are further rows of the matrix, so that factoring it solves for
    them. The diagonal below them is so large that it fails only for a matrix that is singular anyway.
    """
    (batch, triangle), size, dtype = packed.shape, added.shape[1], packed.dtype
    position, directions = positions(size), _directions(size, dtype).T
    diagonal = packed[:, np.diag(position).copy()] + added
    probes = (jnp.sqrt(diagonal)[:, None] * directions[None]).reshape(batch, -1)
    corner = jnp.broadcast_to(jnp.array([0, 1e30], dtype), (batch, 2))
    np.fill_diagonal(position, triangle + np.arange(size))
    rows = triangle + size + np.arange(directions.size).reshape(directions.shape)
    bordered = np.block([[position, rows.T], [rows, rows.max() + 1 + np.eye(len(rows), dtype=int)]])
    entries = lax.optimization_barrier(jnp.hstack([packed, diagonal, probes, corner]))
    # The transpose of a symmetric matrix is the same matrix in the order in which LAPACK stores it.
    factor = lapack.cholesky(entries.at[:, bordered.astype(np.int32)].get(mode="promise_in_bounds").mT)
    growth = jnp.sqrt((factor[:, size:, :size] ** 2).sum(axis=(1, 2)))
    regular = growth < growth_limit(dtype)
    whole = jnp.where(regular[:, None, None], factor[:, :size, :size], jnp.eye(size, dtype=dtype))
    return Unpacked(whole, skip, regular, growth, regular, packed, added)


def looped(matrices: Float[Array, "batch p p"], skip: int) -> Stacked:
    """The recurrence of `unrolled` as a loop, for any size with dependent columns. Differentiable."""
    size = matrices.shape[1]
    index = jnp.arange(size)

    def factor(matrix: Array) -> tuple[Array, Array, Array]:
        scales = jnp.sqrt(lax.stop_gradient(jnp.diagonal(matrix)))

        def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            upper, probe = state
            column, pull = matrix[k] - upper[:, k] @ upper, upper[:, k] @ probe
            numerator = pull + jnp.copysign(scales[k], pull)
            independent = numerator**2 < growth_limit(matrix.dtype) ** 2 * column[k]
            root = jnp.sqrt(jnp.where(independent, column[k], 1))
            column = jnp.where(independent, jnp.where(index >= k, column / root, 0), index == k)
            growth = lax.stop_gradient(jnp.where(independent, -numerator / root, 0))
            return (upper.at[k].set(column), probe.at[k].set(growth)), independent

        (upper, probe), independent = lax.scan(step, (jnp.zeros_like(matrix), jnp.zeros_like(scales)), index)
        return upper.T, independent, jnp.abs(probe).max()

    whole, independent, growth = jax.vmap(factor)(matrices)
    return Stacked(whole, skip, independent[:, skip:].all(axis=1), growth, independent.all(axis=1))


def rotated(rows: Float[Array, "batch r p"], skip: int) -> Stacked:
    """The factor of rowsᵀ rows by Givens rotations, for rows of very different lengths, longest first.

    Forming rowsᵀ rows would lose the short rows in the round-off of the long ones. Here each entry is kept
    beside the size of the terms that made it, and is zero when it has cancelled.
    """
    size = rows.shape[2]
    cancelled = CANCELLED if rows.dtype == jnp.float64 else 1e-5

    def rotate(incoming: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
        # `incoming` and `line` are (2, p): the entries, and the sizes of their terms.
        k, line = held
        entry = incoming[0, k]
        length = jnp.hypot(line[0, k], entry)
        safe = jnp.where(length > 0, length, 1)
        cosine, sine = jnp.where(length > 0, line[0, k] / safe, 1), entry / safe

        def mix(first: Array, second: Array) -> Array:
            total, terms = first[0] + second[0], jnp.maximum(jnp.abs(first[1]), jnp.abs(second[1]))
            return jnp.where(jnp.abs(total) > cancelled * terms, jnp.stack([total, terms]), 0)

        return mix(cosine * incoming, -sine * line), mix(cosine * line, sine * incoming)

    def absorb(upper: Array, row: Array) -> tuple[Array, None]:
        return lax.scan(rotate, jnp.stack([row, jnp.abs(row)]), (jnp.arange(size), upper))[1], None

    def factor(design: Array) -> tuple[Array, Array]:
        upper = lax.scan(absorb, jnp.zeros((size, 2, size), design.dtype), design)[0][:, 0]
        independent = jnp.diag(upper) > 0
        return upper.T + jnp.diag(~independent).astype(design.dtype), independent

    whole, independent = jax.vmap(factor)(rows)
    return Stacked(
        whole, skip, independent[:, skip:].all(axis=1), jnp.ones_like(whole[:, 0, 0]), independent.all(axis=1)
    )
