"""From weights on the meters to conductances, and from those to variances and their derivatives. Traced code.

The functions that take no masks work on NumPy arrays too.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.estimation.batches import Masks, Values
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense.logarithm import log
from snd_jax.kernels.graph.program import Program, rows
from snd_jax.kernels.pytree import Leaf, pytree

# In units of a typical variance, a short circuit has this conductance and an exact reading this information.
# A result is then either of that order or far below HUGE, so that "is it infinite?" needs no tolerance.
SHORT = 2.0**400
HUGE = 2.0**330
# An exact reading that is off has an infinite gradient. This multiple of the value stands for it.
STEEPEST = 1e12
# The numbers that a chunk of a very large network may take on a CPU. More are mapped afresh in each call.
MOST_NUMBERS = 2**22

ByStream = Float[Any, "streams batch"]


@pytree
class Circuit:
    ends: Int[Leaf, "2 streams"]
    stream: Int[Leaf, " n"] | None  # None if candidate i meters stream i, and no stream is left over
    gain: Float[Leaf, " n"]  # each candidate's information, `unit` / variance
    unit: Float[Leaf, ""]  # a power of two

    @property
    def streams(self) -> int:
        return self.ends.shape[1]

    def chunk(self, *programs: Program | None) -> int:
        footprint = max(program.slots for program in programs if program is not None) + 2 * len(self.gain)
        return chunk_size(footprint, least=min(max(MOST_NUMBERS // footprint, 1), 16))

    def _readings(self, weights: Masks) -> Float[Array, "n batch"]:
        return jnp.maximum(weights.T, 0) * self.gain[:, None]

    def _summed(self, readings: Float[Array, "n batch"]) -> ByStream:
        total = readings if self.stream is None else jax.ops.segment_sum(readings, self.stream, self.streams)
        return total + 1 / SHORT

    def information(self, weights: Masks) -> ByStream:
        """The information of each stream's own meters."""
        return self._summed(self._readings(weights))

    def without_best(self, weights: Masks) -> tuple[ByStream, Int[Array, "streams batch"]]:
        """Each stream's information once its best meter is lost, and that candidate's number."""
        readings = self._readings(weights)
        numbers = jnp.broadcast_to(jnp.arange(len(readings))[:, None], readings.shape)
        if self.stream is None:
            return self._summed(jnp.zeros_like(readings)), numbers
        is_best = readings == rows(jax.ops.segment_max(readings, self.stream, self.streams), self.stream)
        best = jax.ops.segment_max(jnp.where(is_best, numbers, -1), self.stream, self.streams)
        return self._summed(jnp.where(rows(best, self.stream) == numbers, 0, readings)), best

    def by_candidate(self, derivatives: ByStream, information: ByStream, values: Values) -> Masks:
        """The gradient in the weights, from the derivatives of `values` in each stream's information."""
        # A stream that is read exactly gains nothing from more weight.
        derivatives = jnp.where(information > HUGE, 0, derivatives)
        gradient = (derivatives if self.stream is None else rows(derivatives, self.stream)).T * self.gain
        gradient = jnp.where(self.gain > HUGE, jnp.maximum(gradient, -STEEPEST * values[:, None]), gradient)
        return jnp.where(values[:, None] < jnp.inf, gradient, 0)

    def shares_squared(self, currents: Program, information: ByStream, key: Int[Array, " batch"]) -> ByStream:
        """The square of the share of the stream `key`'s flow that returns through each stream.

        That share is the covariance of the two flows over the key's variance. So this, times −variance², is
        the derivative of the key's variance in each stream's information.
        """
        is_key = jnp.arange(self.streams)[:, None] == key
        nodes = jnp.arange(currents.inputs - self.streams)[:, None]
        source, target = ((nodes == rows(ends, key)).astype(information.dtype) for ends in self.ends)
        shares = currents(jnp.concatenate([jnp.where(is_key, 0, 1 / information), source - target]))
        return jnp.where(is_key, 1, shares**2)


def in_parallel(program: Any, conductances: ByStream) -> ByStream:
    """G for the streams of a `parallel_conductances` program. A stream in no balance is short-circuited."""
    xp = conductances.__array_namespace__()
    return program(xp.concatenate([conductances, xp.full_like(conductances[:1], SHORT)]))


def reconciled(information: ByStream, parallel: ByStream) -> ByStream:
    """1 / (I + 1 / G), in a form that allows G = 0."""
    return parallel / (information * parallel + 1)


def rounded(variances: ByStream) -> ByStream:
    """Variances with the stand-ins for infinity and zero replaced by those."""
    xp = variances.__array_namespace__()
    return xp.where(variances > HUGE, math.inf, xp.where(variances < 1 / HUGE, 0, variances))


@jax.custom_jvp
def log_product(factors: Float[Array, "k batch"]) -> Float[Array, "2 batch"]:
    """The logarithm of a product of positive numbers without its factors of SHORT, and how many those are.

    Exponents are added and mantissas multiplied, which is exact to round-off and takes few logarithms.
    """
    bits = lax.bitcast_convert_type(factors, jnp.int64)
    mantissas = lax.bitcast_convert_type(bits & (2**52 - 1) | 1023 << 52, jnp.float64)
    groups = jnp.pad(mantissas, ((0, -len(bits) % 32), (0, 0)), constant_values=1).reshape(
        -1, 32, bits.shape[1]
    )
    # One sum of integers carries both the count, in its upper half, and the biased exponents.
    total = ((bits >> 52) + jnp.where(factors > HUGE, 2**32 - int(math.log2(SHORT)), 0)).sum(axis=0)
    exponent = (total & (2**32 - 1)) - 1023 * len(bits)
    logarithm = log(groups.prod(axis=1)).sum(axis=0) + exponent.astype(factors.dtype) * math.log(2)
    return jnp.stack([logarithm, (total >> 32).astype(factors.dtype)])


log_product.defjvps(
    lambda tangent, _, factors: jnp.pad((tangent / factors).sum(axis=0)[None], ((0, 1), (0, 0)))
)
