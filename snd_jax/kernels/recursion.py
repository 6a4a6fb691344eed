"""One step of a filter's covariance for a batch of designs, with the batch axis last.

A, Q and the rows are shared by the batch, so every product is one large matrix product. Readings are taken
one at a time, which needs no factorisation, and a reading with no information changes nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Covariances = Float[Array, "p p batch"]


def _times(left: Array, right: Covariances) -> Array:
    return jnp.tensordot(left, right, axes=1)


def predict(P: Covariances, A: Float[Array, "p p"], Q: Float[Array, "p p"], *, careful: bool) -> Covariances:
    """A P Aᵀ + Q. Readings never damp an asymmetry, so `careful` removes it, lest A amplify it."""
    moved = jnp.broadcast_to(A, (len(A), *A.shape)) @ _times(A, P)
    if careful:
        moved = (moved + moved.swapaxes(0, 1)) / 2
    return moved + Q[:, :, None]


def update(
    X: Covariances, rows: Float[Array, "r p"], information: Float[Array, "r batch"], *, careful: bool
) -> Covariances:
    """(X⁻¹ + Σ informationᵢ rowᵢ rowᵢᵀ)⁻¹.

    A reading far more precise than the prediction cancels the digits of its own variance. `careful` puts
    them back by Joseph's form, at twice the cost.
    """

    def read(P: Covariances, reading: tuple[Array, Array]) -> tuple[Covariances, None]:
        row, precision = reading
        shared = _times(row, P)
        spread = 1 + precision * (row @ shared)
        gain = shared * (precision / spread)
        P = P - shared[:, None] * gain
        if careful:
            P = P - gain[:, None] * (_times(row, P) - shared / spread)
        return P, None

    # Under JAX 0.10's quicker compiler, two readings a turn run twice as fast as one.
    return lax.scan(read, X, (rows, information), unroll=2)[0]


def variances(P: Covariances, of: Float[Array, "q p"]) -> Float[Array, "q batch"]:
    """The diagonal of `of` P `of`ᵀ."""
    return (_times(of, P) * of[:, :, None]).sum(axis=1)
