"""Determinants and traces after removing every subset of k rank-one terms, in O(2ᵏ) together.

Let F contain the terms aᵢaᵢᵀ, and G = I − A F⁻¹ Aᵀ. Removing the set R multiplies det F by det G_RR, and
adds trace(G_RR⁻¹ H_RR) to trace(M F⁻¹), where H = A F⁻¹ M F⁻¹ Aᵀ. Deciding one term is one Schur-complement
step, which doubles the batch and shrinks the matrices.

A removed term keeps the share `REMNANT` of its weight. No pivot is then smaller than that, so round-off
cannot take over, and since more information never hurts, each value is a lower bound on the true one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.kernels.dense.cholesky import pack

REMNANT = 1e-7


def _pivots(hat: Array) -> Array:
    return pack(jnp.eye(len(hat), dtype=hat.dtype)[:, :, None] / (1 - REMNANT) - hat)[:, :, None]


def _split(packed: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """The first pivot; the row and the column through it, spread over the rest; and the rest."""
    across, down = np.triu_indices(size - 1)
    return packed[0], packed[1 + across], packed[1 + down], packed[size:]


def determinant_ratios(hat: Float[Array, "k k batch"]) -> Float[Array, "batch subsets"]:
    """det F without each subset, over det F. Bit i of a subset's number is set if term i stays."""
    pivots = _pivots(hat)
    ratios = jnp.ones_like(pivots[0])
    for size in range(len(hat), 0, -1):
        pivot, across, down, rest = _split(pivots, size)
        pivot = jnp.maximum(pivot, REMNANT)
        pivots = jnp.concatenate([rest - across * down / pivot, rest], axis=-1)
        ratios = jnp.concatenate([ratios * pivot * (1 - REMNANT), ratios], axis=-1)
    return ratios


def trace_increases(
    hat: Float[Array, "k k batch"], carried: Float[Array, "k k batch"]
) -> Float[Array, "batch subsets"]:
    """The rise of trace(M F⁻¹) without each subset; `carried` is H."""
    pivots, traces = _pivots(hat), pack(carried)[:, :, None]
    rises = jnp.zeros_like(pivots[0])
    for size in range(len(hat), 0, -1):
        pivot, across, down, rest = _split(pivots, size)
        trace, trace_across, trace_down, trace_rest = _split(traces, size)
        pivot = jnp.maximum(pivot, REMNANT)
        rise = trace / pivot
        moved = trace_rest + (across * down * rise - across * trace_down - trace_across * down) / pivot
        pivots = jnp.concatenate([rest - across * down / pivot, rest], axis=-1)
        traces = jnp.concatenate([moved, trace_rest], axis=-1)
        rises = jnp.concatenate([rises + jnp.maximum(rise, 0), rises], axis=-1)
    return rises
