"""Solve the relaxed problem: weights in place of choices, from several starts in one batch.

Adam, from optax, moves the logarithms of the weights, and each step is projected back on the limits. It is
indifferent to scale and to kinks. The model steps of `descent` then sharpen the weights and give the bound.
"""

from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snd_jax.arrays import Floats
from snd_jax.execution.lanes import map_rows
from snd_jax.search import descent
from snd_jax.search.bounding import Bounder, descend, node_bound, starting_point
from snd_jax.search.polytope import Table, across, over_places
from snd_jax.search.task import Task

STEPS = 10  # per compiled call
ADAM_CALLS, MODEL_CALLS = 3, 12
LEARNING_RATE = 0.4
# The model steps end once the bound is this close, relatively, to the relaxed value.
CLOSE = 1e-5


def _last(table: Array) -> Table:
    return jnp.moveaxis(table, 0, -1)


def _first(table: Table) -> Array:
    return jnp.moveaxis(table, -1, 0)


def adam_steps(own: Bounder, part: tuple[Array, Array]) -> tuple[Array, Array]:
    """Weights and heights after `STEPS` steps from (weights, learning rate)."""
    import optax

    limits, allowed = own.limits, own.limits.valid[:, :, None]
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-30)
    none = jnp.zeros((len(limits.equal), len(part[1])))

    def project(logits: Table) -> Table:
        """The nearest weights within the limits, in relative entropy."""

        def tilted(multipliers: Array) -> Table:
            return jax.nn.softmax(jnp.where(allowed, logits - limits.prices(multipliers), -jnp.inf), axis=0)

        def usage(multipliers: Array, limit: int) -> Array:
            return over_places(across(jnp.add, tilted(multipliers) * limits.rows[limit, :, :, None]))

        return tilted(limits.balance(usage, none, jnp.full_like(part[1], 8)))

    def reduced(weights: Table, slopes: Table) -> Table:
        """The slopes without the part that the limits and each place's sum would undo."""

        def centred(table: Table) -> Table:
            return table - across(jnp.add, weights * table)

        slopes = centred(slopes)
        for row, limit, equal in zip(limits.rows[..., None], limits.limits, limits.equal, strict=True):
            along = (weights * centred(row) * slopes).sum(axis=(0, 1))
            rate = along / ((weights * centred(row) ** 2).sum(axis=(0, 1)) + 1e-300)
            binds = equal | (rate < 0) & ((weights * row).sum(axis=(0, 1)) > 0.99 * limit)
            slopes -= jnp.where(binds, rate, 0) * centred(row)
        return jnp.where(allowed, slopes, 0)

    def step(state: tuple[Table, Any], _: None) -> tuple[tuple[Table, Any], tuple[Table, Array]]:
        weights = project(state[0])
        height, slopes = own.guide.plane(limits, weights)
        direction, moments = optimiser.update(reduced(weights, slopes), state[1])
        return (jnp.log(weights + 1e-9) - part[1] * direction, moments), (weights, height)

    logits = jnp.log(_last(part[0]) + 1e-9)
    weights, heights = lax.scan(step, (logits, optimiser.init(logits)), length=STEPS)[1]
    return _first(weights[-1]), heights[-1]


def model_steps(own: Bounder, part: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
    """Weights, stiffness, heights and bounds after `STEPS` steps from (weights, stiffness)."""
    weights = _last(part[0])
    allowed = jnp.broadcast_to(own.limits.valid[:, :, None], weights.shape)
    point, _, bounds, _, height = descend(own, starting_point(own, weights, part[1]), allowed, STEPS)
    return (
        _first(descent.confined(point.weights, allowed)),
        point.stiffness,
        height,
        node_bound(bounds, allowed),
    )


def solve(task: Task, own: Bounder, proving: bool, starts: int) -> Generator[Floats, None, None]:
    """Ever better (options, places) weights. If `proving`, the guide is convex and the ledger gets bounds."""
    valid, ledger = task.space.valid, task.ledger
    rng = np.random.default_rng(task.settings.seed)
    weights = valid * np.exp(rng.normal(size=(starts, *valid.shape)) * (np.arange(starts) > 0)[:, None, None])
    weights /= weights.sum(axis=1, keepdims=True)
    chunk = min(own.chunk(starts), 1 << (starts - 1).bit_length())
    for call in range(ADAM_CALLS):
        weights, heights = map_rows(
            adam_steps, own, (weights, np.full(starts, LEARNING_RATE / 2**call)), chunk
        )
        ledger.evaluated += starts * STEPS
    best, lowest, stiffness, bound = weights[heights.argmin()], heights.min(), np.ones(starts), -np.inf
    for _ in range(MODEL_CALLS):
        weights, stiffness, heights, bounds = map_rows(model_steps, own, (weights, stiffness), chunk)
        ledger.evaluated += starts * STEPS
        if heights.min() < lowest:
            best, lowest = weights[heights.argmin()], heights.min()
        gained, bound = bounds.max() - bound if bound > -np.inf else np.inf, max(bound, bounds.max())
        if proving:
            ledger.raise_bound(bound)
        yield best
        if (gained if own.priced else lowest - bound) <= CLOSE * abs(bound) < np.inf or bound == np.inf:
            return
