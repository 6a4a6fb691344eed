"""One step towards the relaxed optimum, within the limits.

Information has diminishing returns, so each place is modelled by a parabola in t, the sum of its weights
times their slopes. Given the multipliers, the best weights of that model mix just two options, and have a
closed form. The parabolas share one stiffness, which is corrected after each step by the change in the
slopes.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.search.relaxation.polytope import Allowed, Multipliers, Polytope, Table, across, over_places

# A place with no weight is modelled as if it had this much, or it could never gain any.
DORMANT = 0.3
# A step goes this share of the way. What stays behind keeps the relaxed design observable.
REACH = 0.97
ALL_PAIRS_MOST = 40


class Point(NamedTuple):
    weights: Table
    slopes: Table  # of the curved part of the function
    stiffness: Float[Array, " batch"]
    multipliers: Multipliers


def _pairs(options: int) -> tuple[np.ndarray, np.ndarray]:
    """The options that may be mixed: any two, or in a long catalogue those a power of two apart."""
    pairs = [
        (low, high)
        for low, high in itertools.combinations(range(options), 2)
        if options <= ALL_PAIRS_MOST or low == 0 or (high - low).bit_count() == 1
    ]
    low, high = np.array(pairs).T
    return low, high


def bends(point: Point, allowed: Allowed) -> tuple[Array, Array, Array]:
    """At each place t and the curvature in it; and the size of a typical slope."""
    level = across(jnp.add, point.weights * point.slopes)
    steepest = across(jnp.maximum, jnp.where(allowed, jnp.abs(point.slopes), 0))
    typical = over_places(steepest) / len(steepest) + jnp.finfo(level.dtype).tiny ** 0.25
    return level, point.stiffness / (jnp.abs(level) + DORMANT * steepest + 1e-9 * typical), typical


def advance(limits: Polytope, point: Point, allowed: Allowed, prices: Table) -> tuple[Table, Multipliers]:
    """The next weights, and the multipliers of the limits there. `prices` are the linear part's slopes."""
    low, high = _pairs(len(allowed))
    level, bend, typical = bends(point, allowed)
    typical += jnp.abs(prices).mean(axis=(0, 1))
    rise = point.slopes[high] - point.slopes[low]
    curvature = jnp.maximum(bend * rise**2, 1e-6 * typical)
    offset = point.slopes[low] - level
    pull = (rise * (1 + bend * offset) + prices[high] - prices[low]) / curvature
    least, most = jnp.where(allowed[low], 0.0, 1.0), jnp.where(allowed[high], 1.0, 0.0)
    base = jnp.where(least > most, jnp.inf, offset + bend * offset**2 / 2 + prices[low])
    gaps = (limits.rows[:, high] - limits.rows[:, low])[..., None]
    reaches = gaps / curvature

    def mixtures(multipliers: Multipliers) -> tuple[Array, Array]:
        """Each pair's share of its higher option, and which pair is best."""
        force = sum((reach * own for reach, own in zip(reaches, multipliers, strict=True)), pull)
        share = jnp.clip(-force, least, most).astype(force.dtype)
        if len(low) == 1:
            return share, jnp.ones_like(share)
        value = base + limits.prices(multipliers)[low] + curvature * share * (force + share / 2)
        number = jnp.arange(len(low))[:, None, None]
        first = across(jnp.minimum, jnp.where(value <= across(jnp.minimum, value), number, len(low)))
        return share, (number == first).astype(share.dtype)

    def usage(multipliers: Multipliers, limit: int) -> Array:
        share, best = mixtures(multipliers)
        return over_places(across(jnp.add, best * (limits.rows[limit, low, :, None] + share * gaps[limit])))

    multipliers = limits.balance(usage, point.multipliers, typical)
    share, best = mixtures(multipliers)
    if len(low) == 1:
        target = jnp.concatenate([1 - share, share])
    else:
        target = jnp.zeros_like(point.weights).at[low].add(best * (1 - share)).at[high].add(best * share)
    return REACH * target + (1 - REACH) * confined(point.weights, allowed), multipliers


def confined(weights: Table, allowed: Allowed) -> Table:
    """`weights` on the allowed options only, with a little on each of them."""
    kept = jnp.where(allowed, weights + 1e-6, 0)
    return kept / jnp.maximum(across(jnp.add, kept), 1e-6)


def stiffness_after(point: Point, allowed: Allowed, weights: Table, slopes: Table) -> Float[Array, " batch"]:
    """The stiffness that would have predicted the `slopes` found at the new `weights`."""
    bend = bends(point, allowed)[1]
    move = weights - point.weights
    predicted = over_places(bend * across(jnp.add, move * point.slopes) ** 2)
    found = over_places(across(jnp.add, move * (slopes - point.slopes)))
    ratio = jnp.where(predicted > 0, found / predicted, 1)
    return jnp.clip(point.stiffness * jnp.clip(ratio, 0.2, 4), 1e-4, 1e4)
