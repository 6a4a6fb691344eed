"""A schedule's value and gradient, by one pass of the filter forwards and one of its adjoint backwards.

With E = (I + X G)⁻¹, a step gives P = E X, and so dP = E dX Eᵀ − P dG P. The value Σ trace(L P) then has the
adjoint Λₜ = L + Mᵀ Λₜ₊₁ M with M = Eₜ₊₁ A, and the slope −cᵀ Pₜ Λₜ Pₜ c in the information on row c.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snd_jax.criteria.base import Masks, Values
from snd_jax.criteria.kalman.model import Model
from snd_jax.kernels.dense import lapack


def value_and_gradient(model: Model, weights: Float[Array, " q"], masks: Masks) -> tuple[Values, Masks]:
    """For a `Timetable`, and the `weights` of its variables of interest."""
    loss, identity = (model.of.T * weights) @ model.of, jnp.eye(model.states, dtype=masks.dtype)

    def forwards(P: Array, information: Array) -> tuple[Array, tuple[Array, Array]]:
        X = model.A @ P @ model.A.T + model.Q
        E = lapack.solve(identity[None] + X @ model.matrices(model.always[:, None] + information), identity)
        P = E @ X
        return (P + P.mT) / 2, (P, E @ model.A)

    def backwards(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        (P, M), adjoint = step, loss + later
        shared = model.rows @ P
        return M.mT @ adjoint @ M, -(shared @ adjoint * shared).sum(axis=2)

    start = jnp.broadcast_to(model.P0, (len(masks), *model.P0.shape))
    steps = lax.scan(forwards, start, model.by_period(masks))[1]
    slopes = lax.scan(backwards, jnp.zeros_like(start), steps, reverse=True)[1]
    return jnp.einsum("tbij,ij->b", steps[0], loss), slopes[model.clock, :, model.row].T * model.gain
