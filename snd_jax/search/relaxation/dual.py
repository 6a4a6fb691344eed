"""Lagrangian bounds from the tangent planes of a convex function, for a batch of nodes in compiled code.

For a convex function, any weights give a plane below it, and any multipliers give the least of that plane
over the node's designs within the limits. So every step of the descent yields a true bound for the node, and
one for each option, which removes the options that cannot be part of a good enough design.

If the objective is a price, the convex function is the worst excess of the requirements, the price is one
more limit, and its multiplier turns the excess into a bound on the price.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import margins, prices_of
from snd_jax.problem.polytope import Allowed, Polytope, Table, across, over_places, polytope
from snd_jax.search.relaxation import descent
from snd_jax.search.relaxation.descent import Point
from snd_jax.search.relaxation.surrogate import Surrogate
from snd_jax.search.task import Task

# Steps of the descent per visit. More give fewer nodes, but not by as much as they cost.
STEPS = 3
# Nodes per chunk on a CPU.
NARROW = 32


@pytree
class Relaxation:
    surrogate: Surrogate
    limits: Polytope  # if `priced`, the last row is the objective
    cutoff: Float[Leaf, ""]
    fixed: Float[Leaf, ""]  # the objective's price for the installed sensors
    steps: Int[Leaf, ""]  # of the descent, per visit
    priced: bool = static()

    def chunk(self) -> int:
        """The same for any batch, so that the root and the tree share one program."""
        options, places = self.limits.valid.shape
        fitting = min(self.surrogate.chunk(), chunk_size(options * options * places, least=16))
        return min(fitting, NARROW) if on_cpu() else fitting


def relaxation_of(task: Task, surrogate: Surrogate, cutoff: float) -> Relaxation:
    """The relaxation that keeps only the designs that could reach `cutoff`."""
    objective, space = task.problem.objectives[0], task.space
    extra, fixed = None, 0.0
    if objective.traits.linear:
        fixed = float(prices_of(objective) @ task.problem.installed)
        extra = space.totals(prices_of(objective)), cutoff - fixed
    numbers = np.float64(cutoff), np.float64(fixed), np.int64(STEPS)
    return Relaxation(surrogate, polytope(space, extra), *numbers, extra is not None)


def _option_bounds(
    relaxation: Relaxation, point: Point, value: Array, gradient: Table, allowed: Allowed
) -> Table:
    """For each option, a bound on the objective of the node's designs that take it."""
    limits, multipliers = relaxation.limits, point.multipliers
    priced = gradient + limits.prices(multipliers)
    least, extra = limits.lowest(priced, allowed)
    terms = (
        over_places(across(jnp.add, jnp.abs(gradient)))
        + jnp.abs(value)
        + (jnp.abs(limits.limits) + jnp.abs(limits.rows).max(axis=(1, 2), initial=0)) @ jnp.abs(multipliers)
    )
    at_weights = over_places(across(jnp.add, gradient * point.weights))
    bounds = value - at_weights + least - limits.limits @ multipliers - margins.SUM * terms + extra
    if relaxation.priced:
        rate = multipliers[-1]
        unpriced = jnp.where(bounds > 0, jnp.inf, -jnp.inf)
        bounds = jnp.where(rate > 0, relaxation.fixed + limits.limits[-1] + bounds / rate, unpriced)
    return jnp.where((value < jnp.inf) & ~jnp.isnan(bounds), bounds, -jnp.inf)


class Progress(NamedTuple):
    point: Point  # the last one scored
    ahead: Table  # the next weights
    bounds: Table  # for each option
    allowed: Allowed
    value: Float[Array, " batch"]


def descend(relaxation: Relaxation, start: Progress) -> Progress:
    """A few steps towards each node's relaxed optimum. Each bounds the options, and bars poor ones."""
    prices = relaxation.surrogate.prices(relaxation.limits)

    def step(number: Array, state: Progress) -> Progress:
        last, weights, bounds, allowed, _ = state
        value, gradient = relaxation.surrogate.plane(relaxation.limits, weights)
        curvature = descent.curvature_after(last, allowed, weights, gradient - prices)
        curvature = jnp.where(number > 0, curvature, last.curvature)
        point = Point(weights, gradient - prices, curvature, last.multipliers)
        ahead, multipliers = descent.advance(relaxation.limits, point, allowed, prices)
        point = point._replace(multipliers=multipliers)
        bounds = jnp.maximum(bounds, _option_bounds(relaxation, point, value, gradient, allowed))
        kept = allowed & (bounds <= relaxation.cutoff)
        # A node that is ruled out keeps its options, so that the rest of its steps stay finite.
        allowed = jnp.where(across(jnp.logical_or, kept).all(axis=0), kept, allowed)
        inside = (weights + allowed / across(jnp.add, allowed.astype(float))) / 2
        return Progress(point, jnp.where(value < jnp.inf, ahead, inside), bounds, allowed, value)

    return lax.fori_loop(0, relaxation.steps, step, start)


def node_bound(bounds: Table, allowed: Allowed) -> Array:
    """Every design takes one allowed option at each place."""
    return across(jnp.minimum, jnp.where(allowed, bounds, jnp.inf)).max(axis=0)
