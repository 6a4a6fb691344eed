"""One compiled step of the tree: bound a chunk of nodes by a convex relaxation, and split each in two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt8

from snd_jax.kernels.pytree import Leaf
from snd_jax.problem.polytope import Allowed, across, over_places
from snd_jax.search.relaxation import descent
from snd_jax.search.relaxation.descent import Point
from snd_jax.search.relaxation.dual import Progress, Relaxation, descend, node_bound
from snd_jax.search.tree import branching
from snd_jax.search.tree.nodes import Nodes, decode, encode


class Visit(NamedTuple):
    children: Nodes  # with a second axis of 2; the bound is +inf if no design can reach the cutoff
    sizes: Float[Leaf, "batch 2"]  # at least the log2 of each child's number of designs
    bound: Float[Leaf, " batch"]  # of the node before it was split
    codes: UInt8[Leaf, "batch options places"]  # the last weights at which the surrogate was scored
    value: Float[Leaf, " batch"]  # of the surrogate there; +inf if the weights were singular
    fractionality: Float[Leaf, " batch"]  # the weight that lies off the heaviest options


def visit(shared: tuple[Relaxation, Float[Array, " places"]], nodes: Nodes) -> Visit:
    """`shared` is the relaxation, and a score for splitting at each place."""
    relaxation, scores = shared
    codes = jnp.moveaxis(nodes.codes, 0, -1)
    weights = descent.confined(decode(codes.astype(float)), codes > 0)
    point = Point(weights, jnp.zeros_like(weights), nodes.curvature, nodes.multipliers.T)
    state = Progress(
        point, weights, jnp.full_like(weights, -jnp.inf), codes > 0, jnp.zeros_like(nodes.bounds)
    )
    point, weights, bounds, allowed, value = (
        descend(relaxation, state) if relaxation.surrogate.criteria else state
    )
    allowed &= bounds <= relaxation.cutoff
    weights = descent.confined(weights, allowed)

    def child(half: tuple[Allowed, Array]) -> tuple[Nodes, Array]:
        options, gone = relaxation.limits.tighten(half[0]), allowed & ~half[0]
        side = 2 * across(jnp.logical_or, gone).argmax(axis=0) + half[1]
        split = side.astype(jnp.int32), over_places(across(jnp.add, weights * gone))
        bound = jnp.maximum(node_bound(bounds, options), nodes.bounds)
        if relaxation.priced:
            bound = jnp.maximum(
                bound,
                relaxation.fixed
                + relaxation.limits.lowest(relaxation.limits.rows[-1, :, :, None], options)[0],
            )
        start, multipliers = descent.confined(weights, options), point.multipliers
        if relaxation.surrogate.criteria:
            # The parent's gradient already says where the child's weights should go.
            usable = jnp.where(bound < jnp.inf, options, codes > 0)
            ahead, multipliers = descent.advance(
                relaxation.limits, point, usable, relaxation.surrogate.prices(relaxation.limits)
            )
            start = jnp.where(value < jnp.inf, ahead, start)
        choices = across(jnp.add, options.astype(float))
        size = over_places(choices - 1 if len(options) == 2 else jnp.log2(jnp.maximum(choices, 1)))
        return Nodes(
            jnp.moveaxis(encode(start, options), -1, 0), bound, point.curvature, multipliers.T, *split
        ), size

    halves = lax.map(child, (jnp.stack(branching.halves(point, weights, allowed, scores)), jnp.arange(2)))
    children, sizes = jax.tree.map(lambda array: jnp.moveaxis(array, 0, 1), halves)
    scored = jnp.moveaxis(encode(point.weights, codes > 0), -1, 0)
    undecided = over_places(1 - across(jnp.maximum, weights))
    return Visit(children, sizes, node_bound(bounds, allowed), scored, value, undecided)
