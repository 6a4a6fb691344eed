"""The Kalman filter of one design in terms of its gains, for readings that are exact or nearly so.

Such a reading has too much information to be added to anything. Here two covariances are carried. The first
belongs to a plant with a trace of extra noise, so that nothing in it is singular, and it gives the gains.
The second is the true covariance of the filter with those gains, by Joseph's form. The covariance is
stationary in the gains, so the extra noise enters the second only with its square.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Matrix = Float[Array, "p p"]
Pair = Float[Array, "2 p p"]

# The extra process noise and the least variance of a reading, in units of round-off.
EXTRA_NOISE = 2**12
LEAST_VARIANCE = 2**6
MOST_ITERATIONS = 50
MOST_DOUBLINGS = 60


def extra_noise(like: Array) -> Matrix:
    """The extra process noise, for states whose uncertainty is about 1."""
    return EXTRA_NOISE * jnp.finfo(like.dtype).eps * jnp.eye(like.shape[-1], dtype=like.dtype)


def predict(filtered: Pair, A: Matrix, Q: Matrix) -> Pair:
    """A P Aᵀ + Q of both covariances."""
    moved = A @ filtered @ A.T + Q[None]
    moved = (moved + moved.mT) / 2
    return moved.at[0].add(extra_noise(A) * (1 + jnp.abs(moved[0])))


def update(
    predicted: Pair, rows: Float[Array, "r p"], information: Float[Array, " r"]
) -> tuple[Pair, Matrix]:
    """Both covariances after the readings, and the matrix that takes the predicted error to the filtered."""
    sds = lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diag(predicted[0]))))
    floors = LEAST_VARIANCE * jnp.finfo(rows.dtype).eps * (jnp.abs(rows) @ sds) ** 2

    def read(state: tuple[Pair, Matrix], reading: tuple[Array, ...]) -> tuple[tuple[Pair, Matrix], None]:
        (P, transfer), (row, precision, floor) = state, reading
        shared = P[0] @ row
        per_precision = shared / (1 + precision * (floor + row @ shared))
        gain = precision * per_precision
        P = P - gain[None, :, None] * (row @ P)[:, None]
        noise = jnp.stack([per_precision + floor * gain, per_precision])
        P = P - (P @ row - noise)[:, :, None] * gain[None, None]
        return (P, transfer - jnp.outer(gain, row @ transfer)), None

    return lax.scan(read, (predicted, jnp.eye(len(sds), dtype=rows.dtype)), (rows, information, floors))[0]


class Cycle(NamedTuple):
    """The outcome of the steps of one cycle."""

    predicted: Pair  # for the next cycle
    closed_loop: Matrix  # takes the predicted error through the cycle
    total: Matrix  # the sum of the true filtered covariances
    transfer: Matrix  # of the last update


class Refined(NamedTuple):
    cycle: Cycle
    rounds: Int[Array, ""]  # 2^rounds cycles forget the start
    accurate: Bool[Array, ""]


def _lyapunov(M: Matrix, W: Pair) -> tuple[Pair, Int[Array, ""]]:
    """Σ Mᵏ W (Mᵀ)ᵏ by doubling, and the number of rounds."""

    def unfinished(state: tuple[Matrix, Pair, Array]) -> Array:
        return (jnp.abs(state[0]).max() > jnp.finfo(M.dtype).eps) & (state[2] < MOST_DOUBLINGS)

    def double(state: tuple[Matrix, Pair, Array]) -> tuple[Matrix, Pair, Array]:
        power, total, rounds = state
        return power @ power, total + power @ total @ power.T, rounds + 1

    return lax.while_loop(unfinished, double, (M, W, jnp.int32(0)))[1:]


def refine(
    start: Matrix,
    Q: Matrix,
    rows: Float[Array, "r p"],
    step_at: Callable[[Array], tuple[Matrix, Float[Array, " r"]]],
    length: Array | int,
) -> Refined:
    """The steady state of a cycle of `length` steps, by Newton's method (Hewer, 1971).

    `step_at` gives a step's A and information. `start` is a predicted covariance whose gains are stabilising.
    """
    identity, single = jnp.eye(len(Q), dtype=Q.dtype), Q.dtype == jnp.float32

    def advance(step: Array, cycle: Cycle) -> Cycle:
        A, information = step_at(step)
        filtered, transfer = update(cycle.predicted, rows, information)
        return Cycle(
            predict(filtered, A, Q), A @ transfer @ cycle.closed_loop, cycle.total + filtered[1], transfer
        )

    def iterate(state: tuple[Pair, Cycle, Array, Array, Array]) -> tuple[Pair, Cycle, Array, Array, Array]:
        X, _, _, _, iterations = state
        cycle = lax.fori_loop(0, length, advance, Cycle(X, identity, 0 * identity, identity))
        change, rounds = _lyapunov(cycle.closed_loop, cycle.predicted - X)
        relative = jnp.abs(jnp.diagonal(change, axis1=1, axis2=2)) / (1e-3 + jnp.abs(jnp.diag(X[0])))[None]
        return X + (change + change.mT) / 2, cycle, rounds, relative.max(), iterations + 1

    X = jnp.stack([start, start])
    _, cycle, rounds, change, _ = lax.while_loop(
        lambda state: (state[3] > (1e-5 if single else 1e-12)) & (state[4] < MOST_ITERATIONS),
        iterate,
        (X, Cycle(X, identity, identity, identity), jnp.int32(0), jnp.ones((), Q.dtype), jnp.int32(0)),
    )
    return Refined(cycle, rounds, change < (1e-2 if single else 1e-6))
