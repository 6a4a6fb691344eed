"""Where to split a node: at a place whose weights are mixed, and whose earlier splits raised the bound."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.arrays import Floats
from snd_jax.problem.polytope import Allowed, Table, across, over_places
from snd_jax.search.relaxation import descent
from snd_jax.search.relaxation.descent import Point
from snd_jax.search.tree.nodes import Nodes

# Before a side of a place has been tried, it is taken to have gained the average over this much weight.
PRIOR_WEIGHT = 0.5


class Pseudocosts:
    """How much the bound rose per unit of weight that a split took away, on either side of each place."""

    def __init__(self, places: int) -> None:
        self.rises, self.weights = np.zeros((2, places, 2))

    def learn(self, nodes: Nodes, bounds: Floats) -> None:
        """Take the new bounds of `nodes`, whose `sides` are twice the place, plus 1 for its upper options."""
        with np.errstate(invalid="ignore"):
            rises = np.maximum(bounds - nodes.bounds, 0)
        known = np.isfinite(rises) & (nodes.barred > 0)
        for total, figures in ((self.rises, rises), (self.weights, nodes.barred)):
            total += np.bincount(nodes.sides[known], figures[known], total.size).reshape(total.shape)

    def scores(self) -> Floats:
        """For each place, the product of its two sides' rates, relative to the average."""
        average = (self.rises.sum(axis=0) + 1e-300) / (self.weights.sum(axis=0) + 1e-9)
        return ((self.rises / average + PRIOR_WEIGHT) / (self.weights + PRIOR_WEIGHT)).prod(axis=1)


def halves(
    point: Point, weights: Table, allowed: Allowed, scores: Float[Array, " places"]
) -> tuple[Allowed, Allowed]:
    """Cut one place's catalogue between the options that its weights mix. A single design is not split."""
    number = jnp.arange(len(allowed), dtype=weights.dtype)[:, None, None]
    lowest = across(jnp.minimum, jnp.where(allowed, number, len(allowed)))
    highest = across(jnp.maximum, jnp.where(allowed, number, 0))
    typical = descent.local_model(point, allowed)[2]
    steepest = across(jnp.maximum, jnp.where(allowed, jnp.abs(point.gradient), 0)) + 1e-9 * typical
    level = across(jnp.add, weights * point.gradient)
    spread = across(jnp.add, weights * (point.gradient - level) ** 2)
    # If most places stay empty, the subtree without the sensor is the large one, and a sensor with a large
    # weight shrinks it most. The powers were fitted to node counts on Gaussian rows and on flowsheets.
    filled = over_places(1 - weights[0]) / len(lowest)
    heavy = (jnp.abs(level) / steepest) ** jnp.clip(10 * (0.56 - filled), 0, 2)
    gain = spread * (steepest / typical) ** 2 * heavy
    gain = (gain / jnp.maximum(gain.max(axis=0), jnp.finfo(gain.dtype).tiny) + 1e-9) * scores[:, None]
    place = jnp.arange(len(gain))[:, None] == jnp.where(highest > lowest, gain, -1).argmax(axis=0)
    place &= highest > lowest
    upper = number > jnp.clip(across(jnp.add, weights * number), lowest, highest - 0.5)
    if len(allowed) > 2:
        # A mixture of a poor and a fine sensor gives the information of one between them at a lower price.
        # Only a split at that level of information rules the mixture out in both halves.
        finer = point.gradient < level
        divides = across(jnp.logical_or, allowed & finer) & across(jnp.logical_or, allowed & ~finer)
        upper = jnp.where(divides, finer, upper)
    return allowed & ~(place & upper), allowed & (~place | upper) & place.any(axis=0)
