"""A float64 logarithm that vectorises. On a CPU, XLA's own calls the C library once per number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# |s| ≤ 0.172 below, so the first term left out is under 1e-18, or under 1e-9 for the rough one.
TERMS, ROUGH_TERMS = 11, 5
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _series(x: Array, terms: int) -> Array:
    # x = 2^exponent × fraction, with the fraction between √½ and √2.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (fraction - 1) / (fraction + 1)
    series = jnp.full_like(s, 2 / (2 * terms - 1))
    for term in reversed(range(terms - 1)):
        series = series * (s * s) + 2 / (2 * term + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


@jax.custom_jvp
def log(x: Array) -> Array:
    """As `jnp.log`, to a few units in the last place."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    ordinary = _series(x, TERMS)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, ordinary, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda tangent, _, x: tangent / x)


def log_above(x: Array) -> Array:
    """For screening: up to 2e-9 above the logarithm of a positive, finite `x`, in half the time."""
    return _series(x, ROUGH_TERMS) + 1e-9 if x.dtype == jnp.float64 else jnp.log(x)
