"""The filters of a plant whose matrices are traced, so that they can be differentiated and mapped over.

Nothing is known of the numbers, so every step takes its careful form, and the steady state is a fixed number
of doubling steps in `lax.scan`, which reverse-mode differentiation can pass through.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman import steady_state
from snd_jax.criteria.kalman.horizon import Horizon
from snd_jax.criteria.kalman.inputs import Inputs
from snd_jax.criteria.kalman.model import SCALING_STEPS, Filter, Model, Variances
from snd_jax.errors import InputError
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels import recursion, riccati
from snd_jax.kernels.pytree import pytree, static
from snd_jax.kernels.riccati import Matrices, Steps

# The doubling steps of a steady state. They serve a filter that forgets its start within 10⁸ steps.
ROUNDS = 32
LONGEST_CYCLE = 10_000


def _units(model: Model) -> Float[Array, " p"]:
    """About each state's uncertainty with every sensor, as a power of two. See `host.rescaled`."""
    information = model.always + jax.ops.segment_sum(model.gain, model.row, len(model.rows))

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        predicted, seen, moved = state
        filtered = recursion.update(predicted, model.rows, information[:, None], careful=True)
        predicted = recursion.predict(filtered, model.A, model.Q, careful=True)
        return predicted, seen + information @ moved**2, moved @ model.A

    start = model.Q[:, :, None], jnp.zeros_like(model.A[0]), model.rows
    predicted, seen, _ = lax.fori_loop(0, min(model.states, SCALING_STEPS), advance, start)
    spread = jnp.diag(predicted[:, :, 0])
    spread = jnp.where(spread > 0, spread, 1 / seen)
    return jnp.exp2(jnp.round(jnp.log2(jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1)) / 2))


@pytree
class Scanned:
    """The mean over one cycle of the steady state. The cycle is one step unless candidates have periods."""

    model: Model
    detectability: steady_state.Detectability | None
    cycle: int = static()

    def chunk(self, batch: int) -> int:
        return chunk_size(12 * self.model.states**2)

    def variances(self, masks: Masks) -> Variances:
        units = _units(lax.stop_gradient(self.model))
        first, lost = steady_state.visible(self.detectability, self.model, masks)
        model, first = self.model.in_units(units), first * (units[None] / units[:, None])[None]
        by_period, noise = model.by_period(masks), jnp.broadcast_to(model.Q, first.shape)

        def step_at(step: Array, live: Array) -> Steps:
            A = jnp.where(live[:, None, None], jnp.where(step == 0, first, model.A[None]), 0)
            return Steps(A, model.matrices(model.at_step(by_period, step)), noise)

        def solve(
            start: Matrices, live: Array, wrap: Callable[[Steps], Steps]
        ) -> tuple[Matrices, Array, Array]:
            def cycle(before: Steps) -> Steps:
                return wrap(
                    lax.fori_loop(0, self.cycle, lambda k, steps: steps.then(step_at(k, live)), before)
                )

            return riccati.scanned_fixed_point(cycle, start, ROUNDS)

        # The first pass only finds the designs that settle. The others are left out of the second, since
        # their overflow would put NaN into the gradient of the whole batch.
        identity = jnp.broadcast_to(jnp.eye(model.states, dtype=noise.dtype), noise.shape)
        rough, rounds, settled = solve(identity, jnp.ones(len(masks), bool), lax.stop_gradient)
        information = lax.stop_gradient(model.matrices(model.at_step(by_period, 0)))
        settled &= riccati.beyond_round_off(riccati.update(rough, information), information, rounds)
        predicted = solve(jnp.where(settled[:, None, None], rough, 0), settled, lambda steps: steps)[0]

        def add_up(step: Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
            A, G, Q = step_at(step, settled)
            filtered = riccati.update(state[0], G)
            return A @ filtered @ A.mT + Q, state[1] + filtered

        total = lax.fori_loop(0, self.cycle, add_up, (predicted, jnp.zeros_like(predicted)))[1]
        return steady_state.variances_of(model, total / self.cycle, lost | ~settled[None])

    def linearised(self, masks: Masks) -> tuple[Variances, Callable[[Variances], Masks]]:
        variances, pull_back = jax.vjp(self.variances, masks)
        return variances, lambda weights: pull_back(weights)[0]

    def interior(self, masks: Masks) -> Masks | None:
        return None if self.detectability is None else self.detectability.interior(masks)


def traced_filter(inputs: Inputs, horizon: int | None, *, average: bool) -> Filter:
    """The filter of `inputs`, some of whose arrays are traced."""
    size, information = inputs.size, 1 / inputs.variances
    periods, clock = np.unique(inputs.periods, return_inverse=True)
    free = (np.arange(len(inputs.rows)) >= size).astype(float)
    plant = inputs.A, inputs.Q, inputs.P0, inputs.of, inputs.rows
    model = Model(*plant, free * information, periods, np.arange(size), clock, information[:size])
    if horizon is not None:
        return Horizon(model, horizon, average, growing=True, sharp=True, overflowing=True)
    if (cycle := math.lcm(*periods.tolist())) > LONGEST_CYCLE:
        raise InputError(
            f"These `periods` repeat after {cycle:,} steps, and with a traced plant the limit is "
            f"{LONGEST_CYCLE:,}. Give a `horizon`, or offer periods with common factors."
        )
    if arrays.is_traced(inputs.A, inputs.rows, inputs.of):
        return Scanned(model, None, cycle)
    return Scanned(model, steady_state.detectability(dataclasses.replace(model, always=free), None), cycle)
