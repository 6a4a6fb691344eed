"""log det Σ and the Gaussian divergence on the graph, by the matrix-tree theorem. Traced code.

For independent keys K, det Σ = Π_K c × det L(without K) / det L, where c are the conductances and L is the
grounded Laplacian. If K determines every flow, what is left without it is a forest, whose determinant is the
product of its conductances.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax.criteria.base import Masks, Traits, Values
from snd_jax.criteria.steady.graph.variances import OnGraph
from snd_jax.criteria.structure import Structure
from snd_jax.estimation.graph.circuit import SHORT, ByStream, in_parallel, log_product, reconciled
from snd_jax.kernels.graph.program import Program, rows
from snd_jax.kernels.pytree import Leaf, pytree, static


@pytree
class LogDeterminant(OnGraph):
    pivots: Program
    parallel: Program  # for every stream if the keys determine them all, and else for the keys
    currents: Program | None  # None if the keys determine every stream

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, convex=True, monotone=True, logarithmic=True)

    def structure(self) -> Structure:
        return self.meters.structure(measure="log_det", weights=np.ones(len(self.meters.keys)))

    def chunk(self, batch: int) -> int:
        return self.circuit.chunk(self.pivots)

    def _log_det(self, information: ByStream) -> Values:
        conductances, keys = 1 / information, self.meters.keys
        if self.currents is None:
            above = log_product(conductances)
        else:
            rest = self.pivots(conductances.at[keys].set(0, unique_indices=True))
            above = log_product(rows(conductances, keys)) + log_product(rest)
        # Each short circuit that is left over is a direction in which the keys are not observable.
        value, shorts = above - log_product(self.pivots(conductances))
        return jnp.where(shorts == 0, value + len(keys) * jnp.log(self.circuit.unit), jnp.inf)

    def score(self, masks: Masks) -> Values:
        return self._log_det(self.circuit.information(masks))

    def _derivatives(self, information: ByStream) -> ByStream:
        currents = self.currents
        if currents is None:
            return -reconciled(information, in_parallel(self.parallel, 1 / information))

        # log det Σ is the sum of the keys' log variances, each given the keys before it.
        def condition(state: tuple[ByStream, ByStream], index: Array) -> tuple[tuple[Array, Array], None]:
            (known, total), key = state, self.meters.keys[index]
            variance = reconciled(known[key], in_parallel(self.parallel, 1 / known)[index])
            squares = self.circuit.shares_squared(currents, known, jnp.full(len(variance), key))
            return (known.at[key].set(SHORT), total - variance * squares), None

        start = information, jnp.zeros_like(information)
        return lax.scan(condition, start, jnp.arange(len(self.meters.keys)))[0][1]

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        information = self.circuit.information(weights)
        values = self._log_det(information)
        return values, self.circuit.by_candidate(self._derivatives(information), information, values)


@pytree
class Divergence(LogDeterminant):
    """½ log det Σ + prices · weights + offset. The keys determine every flow, so Σ⁻¹ is linear in weights."""

    prices: Float[Leaf, " n"]
    offset: Float[Leaf, ""]
    monotone: bool = static()

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, convex=True, monotone=self.monotone, logarithmic=True)

    def structure(self) -> Structure:
        terms = {"prices": 2 * np.asarray(self.prices), "offset": 2 * float(self.offset)}
        return self.meters.structure(
            measure="log_det", weights=np.ones(len(self.meters.keys)), **terms
        ).scaled(0.5)

    def linear_part(self) -> Float[Array, " n"]:
        return self.prices

    def _value(self, log_det: Values, weights: Masks) -> Values:
        values = log_det / 2 + weights @ self.prices + self.offset
        # A divergence is never negative, and at the reference itself only round-off is left.
        terms = jnp.abs(self.offset) + self.circuit.streams
        return jnp.where(values < 16 * terms * jnp.finfo(values.dtype).eps, 0, values)

    def score(self, masks: Masks) -> Values:
        return self._value(super().score(masks), masks)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        log_det, gradient = super().gradient(weights)
        gradient = jnp.where(log_det[:, None] < jnp.inf, gradient / 2 + self.prices, 0)
        return self._value(log_det, weights), gradient
