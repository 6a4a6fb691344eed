"""Log determinants and inverses of many small positive definite matrices, packed, with the batch axis last.

The sweep operator is Gauss-Jordan elimination that keeps a symmetric matrix symmetric. Each pivot is the
same rank-one update of the whole triangle, so it is one short loop that compiles at once. It does three
times the arithmetic of a Cholesky factor, and is the quicker way whenever the inverse is wanted too.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from snd_jax.kernels.dense.cholesky import growth_limit


def sweep(
    packed: Float[Array, "triangle batch"], size: int
) -> tuple[Float[Array, " batch"], Float[Array, "triangle batch"], Bool[Array, " batch"]]:
    """log det F, F⁻¹, and whether F is regular. The entries of F should not be far above 1."""
    across, down = np.triu_indices(size)
    position = np.zeros((size, size), np.int32)
    position[across, down] = position[down, across] = np.arange(len(across))
    diagonal = np.diag(position)

    def pivot_column(k: Array | int, matrix: Array) -> tuple[Array, Array, Array]:
        column = matrix.at[jnp.asarray(position)[k]].get(mode="promise_in_bounds")
        pivot = column[k]
        # With 1 taken off the pivot's own entry, the update also divides its row and column by the pivot.
        column = column - (jnp.arange(size) == k)[:, None]
        return column, column / pivot, pivot

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, pivots, column, scaled, pivot = state
        own = 2 * (jnp.arange(len(across)) == jnp.asarray(diagonal)[k])[:, None]
        matrix = matrix - column[across] * scaled[down] - own
        return matrix, pivots.at[k].set(pivot), *pivot_column(jnp.minimum(k + 1, size - 1), matrix)

    # With two steps a turn, the matrix alternates between two buffers and is never copied.
    swept, pivots, *_ = lax.fori_loop(
        0, size, step, (packed, packed[:size], *pivot_column(0, packed)), unroll=2
    )
    regular = (pivots > 0) & (jnp.abs(packed[diagonal] * swept[diagonal]) < growth_limit(packed.dtype) ** 2)
    return jnp.log(pivots).sum(axis=0), -swept, regular.all(axis=0)
