"""Solve the relaxed problem: weights in place of choices, from several starts in one batch.

Adam, from optax, moves the logarithms of the weights, and each step is projected back on the limits. It is
indifferent to scale and to kinks. The model steps of `descent` then sharpen the weights and give the bound.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snd_jax.arrays import Floats
from snd_jax.criteria.base import values_of
from snd_jax.execution.lanes import map_rows
from snd_jax.search.relaxation.polytope import Table, across, over_places
from snd_jax.search.task import Task
from snd_jax.search.tree.bounding import Bounder, decode, visit

STEPS = 10  # per compiled call
ADAM_CALLS, MODEL_CALLS = 3, 12
LEARNING_RATE = 0.4
# The model steps end once the bound is this close, relatively, to the relaxed value.
CLOSE = 1e-4


def adam_steps(own: Bounder, part: tuple[Array, Array]) -> Array:
    """The weights after `STEPS` steps from (weights, learning rate)."""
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

    def step(state: tuple[Table, Any], _: None) -> tuple[tuple[Table, Any], Table]:
        weights = project(state[0])
        slopes = own.guide.plane(limits, weights)[1]
        direction, moments = optimiser.update(reduced(weights, slopes), state[1])
        return (jnp.log(weights + 1e-9) - part[1] * direction, moments), weights

    logits = jnp.log(jnp.moveaxis(part[0], 0, -1) + 1e-9)
    return jnp.moveaxis(lax.scan(step, (logits, optimiser.init(logits)), length=STEPS)[1][-1], -1, 0)


def _explore(task: Task, own: Bounder, starts: int) -> Floats:
    """The (starts, options, places) weights that Adam reaches from even weights and from random ones."""
    valid, rng = task.space.valid, np.random.default_rng(task.settings.seed)
    weights: Any = valid * np.exp(
        rng.normal(size=(starts, *valid.shape)) * (np.arange(starts) > 0)[:, None, None]
    )
    chunk = min(own.chunk(starts), 1 << (starts - 1).bit_length())
    for call in range(ADAM_CALLS):
        weights = map_rows(adam_steps, own, (weights, np.full(starts, LEARNING_RATE / 2**call)), chunk)
        task.pool.evaluated += starts * STEPS
    return weights


def solve(task: Task, own: Bounder, proving: bool, starts: int) -> Iterator[Floats]:
    """Ever better (options, places) weights. If `proving`, the guide is convex and the pool gets bounds.

    With no `starts` Adam is left out, which a convex guide can afford.
    """
    valid, pool = task.space.valid, task.pool
    own = dataclasses.replace(own, cutoff=np.float64(np.inf), steps=np.int64(STEPS))
    weights = _explore(task, own, starts) if starts else (valid / valid.sum(axis=0))[None]
    if not proving:
        # With no bound to be had, sharper weights are not worth compiling the model steps.
        yield weights[values_of(own.guide.criteria[0], task.space.spread(weights)).argmin()]
        return
    nodes = own.roots(weights, -np.inf)
    best, lowest, bound = nodes.codes[0], np.inf, -np.inf
    for _ in range(MODEL_CALLS):
        seen = map_rows(visit, own, nodes, own.chunk(starts))
        pool.evaluated += len(nodes.bounds) * STEPS
        learnt = {"stiffness": seen.children.stiffness[:, 0], "multipliers": seen.children.multipliers[:, 0]}
        nodes = nodes._replace(codes=seen.codes, **learnt)
        if seen.height.min() < lowest:
            best, lowest = seen.codes[seen.height.argmin()], seen.height.min()
        earlier, bound = bound, max(bound, seen.bound.max())
        pool.raise_bound(bound)
        yield decode(best) / decode(best).sum(axis=0)
        if bound == np.inf or (
            bound > -np.inf and (bound - earlier if own.priced else lowest - bound) <= CLOSE * abs(bound)
        ):
            return
