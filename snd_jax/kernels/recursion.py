"""One step of a filter's covariance for a batch of designs, with the batch axis last.

A, Q and the rows are shared by the batch, so every product is one large matrix product. Readings are taken
one at a time, which needs no factorisation, and a reading with no information changes nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Covariances = Float[Array, "p p batch"]


def _times(left: Array, right: Covariances) -> Array:
    return jnp.tensordot(left, right, axes=1)


def predict(P: Covariances, A: Float[Array, "p p"], Q: Float[Array, "p p"], *, careful: bool) -> Covariances:
    """A P Aᵀ + Q. `careful` removes any asymmetry, which readings never damp and A may amplify."""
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


def set_aside(
    X: Float[Array, "*copies p p batch"],
    unbounded: Bool[Array, "p batch"],
    A: Array,
    rows: Array,
    information: Array,
) -> tuple[Covariances, Bool[Array, "p batch"]]:
    """X without the states whose variance is about to overflow, and which states those are by now.

    An infinite entry times a zero would put NaN in every state. Here only the states that an unbounded one
    drives join it, or all of them if it is read, since its correlations have been dropped.
    """
    diagonal = jnp.einsum("...iib->...ib", X).reshape(-1, *unbounded.shape).max(axis=0)
    unbounded |= (A != 0) @ unbounded | (diagonal > jnp.finfo(X.dtype).max ** 0.8)
    unbounded |= ((rows != 0) @ unbounded & (information > 0)).any(axis=0, keepdims=True)
    return jnp.where(jnp.broadcast_to(unbounded[:, None] | unbounded[None], X.shape), 0, X), unbounded
