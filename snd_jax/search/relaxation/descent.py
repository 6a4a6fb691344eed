"""One step towards the relaxed optimum within the constraints, on a separable quadratic model.

Information has diminishing returns, so each place is modelled by a parabola in t, the sum of its weights
times their gradient. Given the multipliers, the best weights of that model mix just two options, and have a
closed form. The parabolas share one curvature, which is corrected after each step by the change in the
gradient.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.problem.polytope import UNROLLED, Allowed, Multipliers, Polytope, Table, across, over_places

# A place with no weight is modelled as if it had this much, or it could never gain any.
LEAST_WEIGHT = 0.3
# A step goes this share of the way. What stays behind keeps the relaxed design observable.
DAMPING = 0.97
ALL_PAIRS_MOST = 40


class Point(NamedTuple):
    weights: Table
    gradient: Table  # of the nonlinear part of the function
    curvature: Float[Array, " batch"]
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


def local_model(point: Point, allowed: Allowed) -> tuple[Array, Array, Array]:
    """At each place, t and the curvature in it; and the size of a typical derivative."""
    level = across(jnp.add, point.weights * point.gradient)
    steepest = across(jnp.maximum, jnp.where(allowed, jnp.abs(point.gradient), 0))
    typical = over_places(steepest) / len(steepest) + jnp.finfo(level.dtype).tiny ** 0.25
    return level, point.curvature / (jnp.abs(level) + LEAST_WEIGHT * steepest + 1e-9 * typical), typical


def advance(limits: Polytope, point: Point, allowed: Allowed, prices: Table) -> tuple[Table, Multipliers]:
    """The next weights, and the multipliers of the limits there. `prices` are the linear part's gradient."""
    low, high = _pairs(len(allowed))
    level, place_curvature, typical = local_model(point, allowed)
    typical += jnp.abs(prices).mean(axis=(0, 1))
    rise = point.gradient[high] - point.gradient[low]
    pair_curvature = jnp.maximum(place_curvature * rise**2, 1e-6 * typical)
    offset = point.gradient[low] - level
    pull = (rise * (1 + place_curvature * offset) + prices[high] - prices[low]) / pair_curvature
    least, most = jnp.where(allowed[low], 0.0, 1.0), jnp.where(allowed[high], 1.0, 0.0)
    base = jnp.where(least > most, jnp.inf, offset + place_curvature * offset**2 / 2 + prices[low])
    gaps = (limits.rows[:, high] - limits.rows[:, low])[..., None]
    reaches = gaps / pair_curvature

    def mixtures(multipliers: Multipliers) -> tuple[Array, Array]:
        """Each pair's share of its higher option, and which pair is best."""
        if len(gaps) > UNROLLED:
            force = pull + jnp.einsum("lqp,lb->qpb", gaps[..., 0], multipliers) / pair_curvature
        else:
            force = sum((reach * rate for reach, rate in zip(reaches, multipliers, strict=True)), pull)
        share = jnp.clip(-force, least, most).astype(force.dtype)
        if len(low) == 1:
            return share, jnp.ones_like(share)
        value = base + limits.prices(multipliers)[low] + pair_curvature * share * (force + share / 2)
        number = jnp.arange(len(low))[:, None, None]
        first = across(jnp.minimum, jnp.where(value <= across(jnp.minimum, value), number, len(low)))
        return share, (number == first).astype(share.dtype)

    def usage(multipliers: Multipliers, limit: Any) -> Array:
        share, best = mixtures(multipliers)
        return over_places(across(jnp.add, best * (limits.rows[limit][low, :, None] + share * gaps[limit])))

    multipliers = limits.balance(usage, point.multipliers, typical)
    share, best = mixtures(multipliers)
    if len(low) == 1:
        target = jnp.concatenate([1 - share, share])
    else:
        target = jnp.zeros_like(point.weights).at[low].add(best * (1 - share)).at[high].add(best * share)
    return DAMPING * target + (1 - DAMPING) * confined(point.weights, allowed), multipliers


def confined(weights: Table, allowed: Allowed) -> Table:
    """`weights` on the allowed options only, with a little on each of them."""
    kept = jnp.where(allowed, weights + 1e-6, 0)
    return kept / jnp.maximum(across(jnp.add, kept), 1e-6)


def curvature_after(
    point: Point, allowed: Allowed, weights: Table, gradient: Table
) -> Float[Array, " batch"]:
    """The curvature that would have predicted the `gradient` found at the new `weights`."""
    place_curvature = local_model(point, allowed)[1]
    move = weights - point.weights
    predicted = over_places(place_curvature * across(jnp.add, move * point.gradient) ** 2)
    found = over_places(across(jnp.add, move * (gradient - point.gradient)))
    ratio = jnp.where(predicted > 0, found / predicted, 1)
    return jnp.clip(point.curvature * jnp.clip(ratio, 0.2, 4), 1e-4, 1e4)
