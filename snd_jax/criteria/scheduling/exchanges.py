"""The effect of adding, dropping or exchanging one reading of a schedule, for all readings in one pass.

Let z = c·x_t be what a sensor would read at step t. A fixed-point smoother carries u = cov(x_s, z) and
σ = var(z), given the schedule's readings up to each later step s. More information g on z changes the
filtered covariance at s by −u uᵀ / (1/g + σ), and a negative g drops a reading. Two readings of one step are
the same formula with 2 × 2 matrices. Readings of different steps interact less, so their effects are added.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.criteria.kalman.model import Model

State = tuple[Array, Array, Array, Array, Array, Array, Array]


def exchange_values(
    model: Model, weights: Float[Array, " q"], mask: Float[Array, " n"], leaving: Int[Array, " out"]
) -> Float[Array, "out n_plus_1"]:
    """The value after each of `leaving` is dropped and each candidate is added. Number n is none."""
    steps, states = len(model.periods), model.states
    sensors = len(mask) // steps
    rows, gain = model.rows[model.row[:sensors]], model.gain[:sensors]
    loss = (model.of.T * weights) @ model.of
    is_real = leaving < len(mask)
    when, which = jnp.divmod(jnp.minimum(leaving, len(mask) - 1), sensors)
    dropped = jnp.where(is_real, -(gain[which] * mask.reshape(steps, sensors)[when, which]), 0)[:, None]
    always = (model.rows.T * model.always) @ model.rows

    def advance(state: State, now: tuple[Array, Array]) -> tuple[State, None]:
        (P, cross, own, shared, value, added, exchanged), (step, taken) = state, now
        X = model.A @ P @ model.A.T + model.Q
        information = always + (rows.T * (taken * gain)) @ rows
        # The inverse of the innovation's covariance, mapped to the states.
        sharpening = jnp.linalg.solve(jnp.eye(states, dtype=X.dtype) + information @ X, information)
        fresh = rows @ X
        cross = (cross @ model.A.T).at[step].set(fresh)
        own = own.at[step].set((fresh * rows).sum(axis=1))
        shared = jnp.where((when == step)[:, None], fresh[which] @ rows.T, shared)

        def products(left: Array, right: Array) -> tuple[Array, Array]:
            """For each reading with itself, and for each that leaves with the others of its step."""
            return (left * right).sum(axis=2), (left[when] * right[when, which][:, None, :]).sum(axis=2)

        pulled = cross @ sharpening
        own_seen, shared_seen = products(cross, pulled)
        own, shared, cross = own - own_seen, shared - shared_seen, cross - pulled @ X
        P = X - X @ sharpening @ X
        P = (P + P.T) / 2
        reach, overlap = products(cross, cross @ loss)

        spread, spread_out = 1 + gain * own, 1 + dropped * own[when, which][:, None]
        reach_out = reach[when, which][:, None]
        both = dropped * spread[when] * reach_out + gain * spread_out * reach[when]
        both -= 2 * dropped * gain * shared * overlap
        both /= spread_out * spread[when] - dropped * gain * shared**2
        # The first column is for dropping alone.
        exchanged -= jnp.hstack([dropped * reach_out / spread_out, both])
        return (
            P,
            cross,
            own,
            shared,
            value + (loss * P).sum(),
            added - gain * reach / spread,
            exchanged,
        ), None

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, mask.dtype)

    smoother = zeros(steps, sensors, states), zeros(steps, sensors), zeros(len(leaving), sensors)
    totals = zeros(), zeros(steps, sensors), zeros(len(leaving), sensors + 1)
    timeline = jnp.arange(steps), mask.reshape(steps, sensors)
    *_, value, added, exchanged = lax.scan(advance, (model.P0, *smoother, *totals), timeline)[0]
    same_step = (when[:, None] == jnp.arange(steps))[:, :, None]
    changes = jnp.where(same_step, exchanged[:, None, 1:], exchanged[:, None, :1] + added[None])
    return value + jnp.hstack([changes.reshape(len(leaving), -1), exchanged[:, :1]])
