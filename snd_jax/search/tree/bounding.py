"""Bound a batch of nodes in compiled code, and split each in two. A node is a set of options per place.

For a convex function, any weights give a plane below it, and any multipliers give the least of that plane
over the node's designs within the limits. So every step of the descent yields a true bound for the node, and
one for each option, which removes the options that cannot be part of a good enough design.

If the objective is a price, the convex function is the worst excess of the requirements, the price is one
more limit, and its multiplier turns the excess into a bound on the price.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt8

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, dtype_of, values_of
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import FINITE, Problem
from snd_jax.search.pool import prices_of
from snd_jax.search.relaxation import descent
from snd_jax.search.relaxation.descent import Point
from snd_jax.search.relaxation.polytope import Allowed, Polytope, Table, across, over_places, polytope
from snd_jax.search.task import Task
from snd_jax.search.tree import branching

# Steps of the descent per visit. More give fewer nodes, but not by as much as they cost.
STEPS = 3
# Nodes per chunk on a CPU.
NARROW = 32
# Bounds are lowered by this share of the terms that they sum, for round-off.
ROUND_OFF = 1e-12
# Requirements within about this share of the worst one take part in the plane.
SOFTNESS = 0.03


def bounding(criterion: Criterion, trait: str) -> Criterion | None:
    """`criterion` if it has the trait, "convex" or "monotone"; else its lower bound if that has."""
    if getattr(criterion.traits, trait):
        return criterion
    floor = criterion.lower_bound()
    return floor if floor is not None and getattr(floor.traits, trait) else None


def with_everything(problem: Problem) -> float:
    """A first bound: if the objective is monotone, no design beats having every sensor."""
    monotone = bounding(problem.objectives[0], "monotone")
    return -np.inf if monotone is None else float(values_of(monotone, ~problem.forbidden[None])[0])


def can_prune(problem: Problem) -> bool:
    """Whether anything but a price can rule out a set of designs."""
    curved = [each for each in problem.objectives if not each.traits.linear]
    curved = curved or [each.criterion for each in problem.require if not each.criterion.traits.linear]
    return not curved or any(bounding(each, trait) for each in curved for trait in ("convex", "monotone"))


@pytree
class Guide:
    """The function that is descended: the worst of (criterion − offset) / scale."""

    criteria: tuple[Criterion, ...]
    offsets: Float[Leaf, " criteria"]
    scales: Float[Leaf, " criteria"]

    def chunk(self) -> int:
        return min((criterion.chunk(10**6) for criterion in self.criteria), default=128)

    def plane(self, limits: Polytope, weights: Table) -> tuple[Array, Table]:
        """The height at `weights`, and the slopes, of a plane below the function."""
        masks = limits.masks(weights)
        cuts = [criterion.cut(masks.astype(dtype_of(criterion))) for criterion in self.criteria]
        heights = (jnp.stack([height for height, _ in cuts]) - self.offsets[:, None]) / self.scales[:, None]
        shares = jax.nn.softmax(heights / SOFTNESS, axis=0) if len(cuts) > 1 else jnp.ones_like(heights)
        slopes = sum(
            own * (share / scale)[:, None]
            for (_, own), share, scale in zip(cuts, shares, self.scales, strict=True)
        )
        height = (shares * heights).sum(axis=0)
        sound = jnp.isfinite(height + jnp.abs(slopes).sum(axis=1))
        return jnp.where(sound, height, jnp.inf), limits.totals(jnp.where(sound[:, None], slopes, 0))

    def prices(self, limits: Polytope) -> Float[Array, "options places 1"]:
        """The slopes of the part that is linear."""
        part = self.criteria[0].linear_part() if len(self.criteria) == 1 else None
        return limits.totals(
            (jnp.zeros_like(limits.installed) if part is None else part / self.scales[0])[None]
        )


def guide_for(task: Task, proving: bool) -> Guide:
    """What to descend: convex functions if `proving`, and otherwise any with a gradient."""

    def smooth(criterion: Criterion) -> Criterion | None:
        return bounding(criterion, "convex") or (None if proving else criterion.stand_in())

    objective = task.problem.objectives[0]
    terms = [(smooth(objective), 0.0, 1.0)]
    if objective.traits.linear:
        terms = [
            (
                smooth(each.criterion),
                each.ceiling,
                abs(each.at_most) + each.criterion.traits.logarithmic or 1.0,
            )
            for each in task.problem.require
            if each.at_most < FINITE
        ]
    kept = [(task.screening(criterion), offset, scale) for criterion, offset, scale in terms if criterion]
    return Guide(tuple(term[0] for term in kept), *(np.array([term[k] for term in kept]) for k in (1, 2)))


@pytree
class Bounder:
    guide: Guide
    limits: Polytope  # if `priced`, the last row is the objective
    cutoff: Float[Leaf, ""]
    fixed: Float[Leaf, ""]  # the objective's price for the installed sensors
    worth: Float[Leaf, " places"]  # of splitting each place
    steps: Int[Leaf, ""]  # of the descent, per visit
    priced: bool = static()

    def chunk(self, batch: int) -> int:
        """On a CPU the same for any batch, so that the root and the tree share one program."""
        options, places = self.limits.valid.shape
        fitting = min(self.guide.chunk(), chunk_size(options * options * places, least=16))
        return min(fitting, NARROW) if on_cpu() or batch <= NARROW**2 else fitting

    def roots(self, weights: Floats, bound: float) -> "Nodes":
        """The whole space as a node, once for each of the (starts, options, places) weights."""
        ones = np.ones(len(weights))
        codes, multipliers = encode(weights, self.limits.valid), np.zeros((len(ones), len(self.limits.equal)))
        return Nodes(codes, bound * ones, ones, multipliers, np.zeros(len(ones), np.int32), 0 * ones)


def bounder(task: Task, guide: Guide, cutoff: float, worth: Floats | None = None) -> Bounder:
    """What `visit` needs to keep only the designs that could reach `cutoff`."""
    objective, space = task.problem.objectives[0], task.space
    extra, fixed = None, 0.0
    if objective.traits.linear:
        fixed = float(prices_of(objective) @ task.problem.installed)
        extra = space.totals(prices_of(objective)), cutoff - fixed
    worth = np.ones(len(space.index)) if worth is None else worth
    return Bounder(
        guide,
        polytope(space, extra),
        np.float64(cutoff),
        np.float64(fixed),
        worth,
        np.int64(STEPS),
        extra is not None,
    )


class Nodes(NamedTuple):
    codes: UInt8[Leaf, "batch options places"]  # 0 bars an option; 1 to 255 is its weight, on a root scale
    bounds: Float[Leaf, " batch"]
    stiffness: Float[Leaf, " batch"]
    multipliers: Float[Leaf, "batch limits"]
    sides: Int[Leaf, " batch"]  # of the split that made the node, as `branching.Pseudocosts` numbers them
    barred: Float[Leaf, " batch"]  # the parent's weight on the options that the split took away


def encode(weights: Leaf, allowed: Leaf) -> Leaf:
    return (allowed * (1.5 + 254 * abs(weights) ** 0.5)).astype(np.uint8)


def decode(codes: Leaf) -> Leaf:
    """Weights that sum to about 1 at each place."""
    return (codes > 0) * ((codes - 1.0) / 254) ** 2


class Visit(NamedTuple):
    children: Nodes  # with a second axis of 2; a bound of +inf marks one that holds no design worth having
    sizes: Float[Leaf, "batch 2"]  # at least the log2 of each child's number of designs
    bound: Float[Leaf, " batch"]  # of the node before it was split
    codes: UInt8[Leaf, "batch options places"]  # the last weights at which the guide was scored
    height: Float[Leaf, " batch"]  # of the guide there; +inf if the weights were singular
    integral: Float[Leaf, " batch"]  # the weight that lies off the heaviest options


def _option_bounds(own: Bounder, point: Point, height: Array, slopes: Table, allowed: Allowed) -> Table:
    """For each option, a bound on the objective of the node's designs that take it."""
    limits, multipliers = own.limits, point.multipliers
    priced = slopes + limits.prices(multipliers)
    least, extra = limits.lowest(priced, allowed)
    terms = (
        over_places(across(jnp.add, jnp.abs(slopes)))
        + jnp.abs(height)
        + jnp.abs(limits.limits) @ jnp.abs(multipliers)
    )
    at_weights = over_places(across(jnp.add, slopes * point.weights))
    bounds = height - at_weights + least - limits.limits @ multipliers - ROUND_OFF * terms + extra
    if own.priced:
        rate = multipliers[-1]
        unpriced = jnp.where(bounds > 0, jnp.inf, -jnp.inf)
        bounds = jnp.where(rate > 0, own.fixed + limits.limits[-1] + bounds / rate, unpriced)
    return jnp.where((height < jnp.inf) & ~jnp.isnan(bounds), bounds, -jnp.inf)


class _Descent(NamedTuple):
    point: Point  # the last one scored
    ahead: Table  # the next weights
    bounds: Table  # for each option
    allowed: Allowed
    height: Float[Array, " batch"]


def _descend(own: Bounder, start: _Descent) -> _Descent:
    prices = own.guide.prices(own.limits)

    def step(number: Array, state: _Descent) -> _Descent:
        last, weights, bounds, allowed, _ = state
        height, slopes = own.guide.plane(own.limits, weights)
        stiffness = descent.stiffness_after(last, allowed, weights, slopes - prices)
        stiffness = jnp.where(number > 0, stiffness, last.stiffness)
        point = Point(weights, slopes - prices, stiffness, last.multipliers)
        ahead, multipliers = descent.advance(own.limits, point, allowed, prices)
        point = point._replace(multipliers=multipliers)
        bounds = jnp.maximum(bounds, _option_bounds(own, point, height, slopes, allowed))
        kept = allowed & (bounds <= own.cutoff)
        # A node that is ruled out keeps its options, so that the rest of its steps stay finite.
        allowed = jnp.where(across(jnp.logical_or, kept).all(axis=0), kept, allowed)
        inside = (weights + allowed / across(jnp.add, allowed.astype(float))) / 2
        return _Descent(point, jnp.where(height < jnp.inf, ahead, inside), bounds, allowed, height)

    return lax.fori_loop(0, own.steps, step, start)


def _node_bound(bounds: Table, allowed: Allowed) -> Array:
    """Every design takes one allowed option at each place."""
    return across(jnp.minimum, jnp.where(allowed, bounds, jnp.inf)).max(axis=0)


def visit(own: Bounder, nodes: Nodes) -> Visit:
    """Bound one chunk of nodes, and split those that may hold a design at or below the cutoff."""
    codes = jnp.moveaxis(nodes.codes, 0, -1)
    weights = descent.confined(decode(codes.astype(float)), codes > 0)
    point = Point(weights, jnp.zeros_like(weights), nodes.stiffness, nodes.multipliers.T)
    state = _Descent(
        point, weights, jnp.full_like(weights, -jnp.inf), codes > 0, jnp.zeros_like(nodes.bounds)
    )
    point, weights, bounds, allowed, height = _descend(own, state) if own.guide.criteria else state
    allowed &= bounds <= own.cutoff
    weights = descent.confined(weights, allowed)

    def child(half: tuple[Allowed, Array]) -> tuple[Nodes, Array]:
        options, gone = own.limits.tighten(half[0]), allowed & ~half[0]
        side = 2 * across(jnp.logical_or, gone).argmax(axis=0) + half[1]
        split = side.astype(jnp.int32), over_places(across(jnp.add, weights * gone))
        bound = jnp.maximum(_node_bound(bounds, options), nodes.bounds)
        if own.priced:
            bound = jnp.maximum(
                bound, own.fixed + own.limits.lowest(own.limits.rows[-1, :, :, None], options)[0]
            )
        start, multipliers = descent.confined(weights, options), point.multipliers
        if own.guide.criteria:
            # The parent's slopes already say where the child's weights should go.
            usable = jnp.where(bound < jnp.inf, options, codes > 0)
            ahead, multipliers = descent.advance(own.limits, point, usable, own.guide.prices(own.limits))
            start = jnp.where(height < jnp.inf, ahead, start)
        choices = across(jnp.add, options.astype(float))
        size = over_places(choices - 1 if len(options) == 2 else jnp.log2(jnp.maximum(choices, 1)))
        return Nodes(
            jnp.moveaxis(encode(start, options), -1, 0), bound, point.stiffness, multipliers.T, *split
        ), size

    halves = lax.map(child, (jnp.stack(branching.halves(point, weights, allowed, own.worth)), jnp.arange(2)))
    children, sizes = jax.tree.map(lambda array: jnp.moveaxis(array, 0, 1), halves)
    scored = jnp.moveaxis(encode(point.weights, codes > 0), -1, 0)
    undecided = over_places(1 - across(jnp.maximum, weights))
    return Visit(children, sizes, _node_bound(bounds, allowed), scored, height, undecided)
