"""Minimise the surrogate by Adam, from several starts in one batch.

Adam, from optax, moves the logarithms of the weights, and each step is projected back on the constraints.
It is indifferent to scale and to kinks.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snd_jax.arrays import Floats
from snd_jax.execution.lanes import map_rows
from snd_jax.problem.polytope import Table, across, over_places
from snd_jax.search.relaxation.dual import Relaxation
from snd_jax.search.task import Task

STEPS = 10  # per compiled call
CALLS = 3
LEARNING_RATE = 0.4


def adam_steps(relaxation: Relaxation, part: tuple[Array, Array]) -> Array:
    """The weights after `STEPS` steps from (weights, learning rate)."""
    import optax

    limits, allowed = relaxation.limits, relaxation.limits.valid[:, :, None]
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-30)
    none = jnp.zeros((len(limits.equal), len(part[1])))

    def project(logits: Table) -> Table:
        """The nearest weights within the limits, in relative entropy."""

        def tilted(multipliers: Array) -> Table:
            return jax.nn.softmax(jnp.where(allowed, logits - limits.prices(multipliers), -jnp.inf), axis=0)

        def usage(multipliers: Array, limit: Any) -> Array:
            return over_places(across(jnp.add, tilted(multipliers) * limits.rows[limit][:, :, None]))

        return tilted(limits.balance(usage, none, jnp.full_like(part[1], 8)))

    def reduced(weights: Table, gradient: Table) -> Table:
        """The gradient without the part that the limits and each place's sum would undo."""

        def centred(table: Table) -> Table:
            return table - across(jnp.add, weights * table)

        def without(gradient: Table, at: Any, equal: Any) -> Table:
            row = limits.rows[at][..., None]
            along = (weights * centred(row) * gradient).sum(axis=(0, 1))
            rate = along / ((weights * centred(row) ** 2).sum(axis=(0, 1)) + 1e-300)
            is_tight = (weights * row).sum(axis=(0, 1)) > limits.limits[at] - 0.01 * jnp.abs(
                limits.limits[at]
            )
            return gradient - jnp.where(equal | (rate < 0) & is_tight, rate, 0) * centred(row)

        return jnp.where(allowed, limits.fold(without, centred(gradient), limits.balanced), 0)

    def step(state: tuple[Table, Any], _: None) -> tuple[tuple[Table, Any], Table]:
        weights = project(state[0])
        gradient = relaxation.surrogate.plane(limits, weights)[1]
        direction, moments = optimiser.update(reduced(weights, gradient), state[1])
        return (jnp.log(weights + 1e-9) - part[1] * direction, moments), weights

    logits = jnp.log(jnp.moveaxis(part[0], 0, -1) + 1e-9)
    return jnp.moveaxis(lax.scan(step, (logits, optimiser.init(logits)), length=STEPS)[1][-1], -1, 0)


def explore(task: Task, relaxation: Relaxation, starts: int) -> Floats:
    """The (starts, options, places) weights that Adam reaches from even weights and from random ones."""
    valid, rng = task.space.valid, np.random.default_rng(task.settings.seed)
    weights: Any = valid * np.exp(
        rng.normal(size=(starts, *valid.shape)) * (np.arange(starts) > 0)[:, None, None]
    )
    chunk = min(relaxation.chunk(), 1 << (starts - 1).bit_length())
    for call in range(CALLS):
        weights = map_rows(adam_steps, relaxation, (weights, np.full(starts, LEARNING_RATE / 2**call)), chunk)
        task.pool.evaluated += starts * STEPS
    return weights
