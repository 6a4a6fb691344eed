"""The library's factorisations and solves, for stacks of matrices along the first axis.

Before 0.11.2, jaxlib shares out a large stack over the CPU's thread pool and waits for it from inside that
pool. Two such calls at once can leave no thread to do the work, and hang for ever. A stack below a certain
number of operations is not shared out, so on those versions it goes through in groups that small.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

SHARED_FROM = 200_000

Squares = Float[Array, "*batch p p"]
Columns = Float[Array, "*batch p r"]


def _in_groups(routine: Callable[..., Any], operations: int, *stacks: Array) -> Any:
    group = max(SHARED_FROM // max(operations, 1), 1)
    can_hang = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11, 2)
    if not can_hang or stacks[0].ndim != 3 or len(stacks[0]) <= group:
        return routine(*stacks)
    return lax.map(lambda group: routine(*group), stacks, batch_size=1 << group.bit_length() - 1)


def cholesky(matrices: Squares) -> Squares:
    """The lower factors, from the lower triangles; NaN where a matrix is not positive definite."""
    size = matrices.shape[-1]
    return _in_groups(lambda stack: lax.linalg.cholesky(stack, symmetrize_input=False), size**3, matrices)


def solve_lower(lower: Squares, right: Columns, *, transpose: bool = False) -> Columns:
    """L⁻¹ `right`, or L⁻ᵀ `right`. One `right` may serve the whole stack."""

    def routine(factor: Array, side: Array) -> Array:
        return lax.linalg.triangular_solve(factor, side, left_side=True, lower=True, transpose_a=transpose)

    right = jnp.broadcast_to(right, (*lower.shape[:-2], *right.shape[-2:]))
    return _in_groups(routine, lower.shape[-1] ** 2 * right.shape[-1], lower, right)


def divide_rows(rows: Float[Array, "*batch r p"], lower: Squares) -> Float[Array, "*batch r p"]:
    """`rows` L⁻ᵀ."""

    def routine(factor: Array, side: Array) -> Array:
        return lax.linalg.triangular_solve(factor, side, lower=True, transpose_a=True)

    return _in_groups(routine, lower.shape[-1] ** 2 * rows.shape[-2], lower, rows)


def solve(matrices: Squares, right: Columns) -> Columns:
    """`matrices`⁻¹ `right`, with pivoting."""
    size = matrices.shape[-1]
    right = jnp.broadcast_to(right, (*matrices.shape[:-2], *right.shape[-2:]))
    return _in_groups(jnp.linalg.solve, size**2 * max(size, right.shape[-1]), matrices, right)


def eigh(matrices: Squares) -> tuple[Float[Array, "*batch p"], Squares]:
    """Rising eigenvalues of symmetric matrices, and their eigenvectors."""
    return _in_groups(lambda stack: tuple(jnp.linalg.eigh(stack)), 25 * matrices.shape[-1] ** 3, matrices)
