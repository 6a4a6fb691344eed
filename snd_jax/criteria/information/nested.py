"""The inner sums of nested Monte Carlo, for Gaussian noise. Readings are in units of the noise's sd.

Outer draw i has the simulated readings yᵢ = fᵢ + εᵢ. Against inner draw j its log likelihood ratio is
ℓᵢⱼ = ½ |yᵢ − fᵢ|² − ½ |yᵢ − fⱼ|², and its gain is −log of the mean over j of exp ℓᵢⱼ. The inner draws
include i itself, whose term is 1, so the sum never underflows and needs no shift.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax.execution.chunks import chunk_size

# Up to this many readings, distances are written out and fuse with the exponential. More take a product.
WRITTEN_OUT = 24

_POWERS = np.polynomial.Chebyshev.interpolate(np.exp2, 9, [-0.5, 0.5]).convert(kind=np.polynomial.Polynomial)
# Adding this leaves the nearest whole number in the last bits.
_SHIFT = 1.5 * 2.0**52


def _exp2(x: Array) -> Array:
    """2ˣ to 3e-14, for x below 1000, in half the time of XLA's own on a CPU. It is never less than 2⁻¹⁰⁰⁰."""
    if x.dtype != jnp.float64:
        return jnp.exp2(x)
    x = jnp.where(x > -1000, x, -1000)
    fraction = x - lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Two terms at a time, which shortens the chain of operations that wait for each other.
    *pairs, power = (low + high * fraction for low, high in _POWERS.coef.reshape(-1, 2).tolist())
    for pair in reversed(pairs):
        power = power * (fraction * fraction) + pair
    bits = lax.bitcast_convert_type(power, jnp.int64) + (
        lax.bitcast_convert_type(x + _SHIFT, jnp.int64) << 52
    )
    return lax.bitcast_convert_type(bits, jnp.float64)


def gains(predictions: Float[Array, "k draws"], noise: Float[Array, "k outer"]) -> Float[Array, " outer"]:
    """The gain of each outer draw. They go in blocks, so that nothing is as large as outer × draws."""
    (readings, draws), outer = predictions.shape, noise.shape[1]
    scale = math.sqrt(math.log2(math.e) / 2)  # so that squares are exponents of 2
    inner, observed = scale * predictions, scale * (predictions[:, :outer] + noise)
    own = ((observed - inner[:, :outer]) ** 2).sum(axis=0)
    block = min(chunk_size(2 * draws, least=4), outer)

    def sums(part: tuple[Array, Array, Array]) -> Array:
        rows, exponents, numbers = part[0], part[1][:, None], part[2][:, None]
        if readings <= WRITTEN_OUT:
            for k in range(readings):
                exponents = exponents - (rows[:, k, None] - inner[k]) ** 2
            return _exp2(exponents) @ jnp.ones(draws, own.dtype)
        exponents = exponents - (rows**2).sum(axis=1, keepdims=True) - lengths + 2 * rows @ inner
        # The product loses digits where the predictions are far apart, so a draw's own term is set exactly.
        return _exp2(jnp.where(numbers == jnp.arange(draws), 0, exponents)).sum(axis=1)

    lengths, order = (inner**2).sum(axis=0), np.minimum(np.arange(outer + -outer % block), outer - 1)
    order = order.reshape(-1, block)
    return -jnp.log(lax.map(sums, (observed.T[order], own[order], order)).ravel()[:outer] / draws)
