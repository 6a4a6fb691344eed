"""Log determinants and inverses of many small positive definite matrices, packed, with the batch axis last.

The sweep operator is Gauss-Jordan elimination that keeps a symmetric matrix symmetric. Each pivot is the
same rank-one update of the whole triangle, so it is one short loop that compiles at once. It does three
times the arithmetic of a Cholesky factor, and is the quicker way whenever the inverse is wanted too.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax.kernels.dense.cholesky import positions


def sweep(
    packed: Float[Array, "triangle batch"], size: int
) -> tuple[Float[Array, " batch"], Float[Array, "triangle batch"], Float[Array, " batch"]]:
    """log det F, F⁻¹, and the growth, as in `cholesky.py`. The entries of F should not be far above 1."""
    across, down = np.triu_indices(size)
    position = positions(size)
    diagonal = np.diag(position)

    def pivot_column(k: Array | int, matrix: Array) -> tuple[Array, Array, Array]:
        column = matrix.at[jnp.asarray(position)[k]].get(mode="promise_in_bounds")
        pivot = column[k]
        # With 1 taken off the pivot's own entry, the update also divides its row and column by the pivot.
        column = column - (jnp.arange(size) == k)[:, None]
        return column, column / pivot, pivot

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, pivots, column, scaled, pivot = state
        corner = 2 * (jnp.arange(len(across)) == jnp.asarray(diagonal)[k])[:, None]
        matrix = matrix - column[across] * scaled[down] - corner
        return matrix, pivots.at[k].set(pivot), *pivot_column(jnp.minimum(k + 1, size - 1), matrix)

    # With two steps a turn, the matrix alternates between two buffers and is never copied.
    swept, pivots, *_ = lax.fori_loop(
        0, size, step, (packed, packed[:size], *pivot_column(0, packed)), unroll=2
    )
    squares = jnp.where(pivots > 0, jnp.abs(packed[diagonal] * swept[diagonal]), jnp.inf)
    return jnp.log(pivots).sum(axis=0), -swept, jnp.sqrt(squares.sum(axis=0))
