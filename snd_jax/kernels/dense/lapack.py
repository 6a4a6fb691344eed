"""The library's factorisations and solves, for stacks of matrices along the leading axes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snd_jax.kernels.deadlock import deadlock_free

Squares = Float[Array, "*batch p p"]
Columns = Float[Array, "*batch p r"]


@deadlock_free
def cholesky(matrices: Squares) -> Squares:
    """The lower factors, from the lower triangles; NaN where a matrix is not positive definite."""
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


@deadlock_free
def solve_lower(lower: Squares, right: Columns, *, transpose: bool = False) -> Columns:
    """L⁻¹ `right`, or L⁻ᵀ `right`. One `right` may serve the whole stack."""
    right = jnp.broadcast_to(right, (*lower.shape[:-2], *right.shape[-2:]))
    return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=transpose)


@deadlock_free
def divide_rows(rows: Float[Array, "*batch r p"], lower: Squares) -> Float[Array, "*batch r p"]:
    """`rows` L⁻ᵀ."""
    return lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)


@deadlock_free
def solve(matrices: Squares, right: Columns) -> Columns:
    """`matrices`⁻¹ `right`, with pivoting."""
    return jnp.linalg.solve(matrices, jnp.broadcast_to(right, (*matrices.shape[:-2], *right.shape[-2:])))


@deadlock_free
def eigh(matrices: Squares) -> tuple[Float[Array, "*batch p"], Squares]:
    """Rising eigenvalues of symmetric matrices, and their eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors
