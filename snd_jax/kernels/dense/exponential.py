"""Matrix exponentials of a batch, by products alone.

Under `vmap`, `jax.scipy.linalg.expm` evaluates every Padé order and all its squarings for every matrix. Here
only as many squarings are done as the largest matrix needs, and each matrix takes its own share of them.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def exponentials(matrices: Float[Array, "batch p p"]) -> Float[Array, "batch p p"]:
    """exp of each matrix: Taylor's series to degree 11 at a norm below ¼, which is then squared."""
    norms = jnp.abs(matrices).sum(axis=1)
    squarings = jnp.maximum(jnp.frexp(jnp.where(jnp.isfinite(norms), norms, 0).max(axis=1))[1] + 2, 0)[
        :, None, None
    ]
    first = matrices * 0.5**squarings
    second = first @ first
    third, identity = second @ first, jnp.eye(matrices.shape[1], dtype=matrices.dtype)

    def terms(low: int) -> Array:
        return (identity + (first + second / (low + 2)) / (low + 1)) / math.factorial(low)

    series = terms(0) + third @ (terms(3) + third @ (terms(6) + third @ terms(9)))
    return lax.fori_loop(
        0, squarings.max(), lambda k, flow: jnp.where(k < squarings, flow @ flow, flow), series
    )
