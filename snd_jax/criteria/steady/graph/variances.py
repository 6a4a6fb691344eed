"""Criteria of the key streams' variances on the graph: their sum, and the worst of them. Traced code."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.steady.graph.details import describe
from snd_jax.criteria.steady.graph.meters import Meters
from snd_jax.criteria.steady.measures import shares
from snd_jax.criteria.structure import Structure
from snd_jax.estimation.graph.circuit import ByStream, Circuit, in_parallel, reconciled, rounded
from snd_jax.kernels.graph.program import Program, rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree

ByKey = Float[Array, "keys batch"]

# The worst keys that take part in a cut. Each costs one solve.
SHORTLIST = 16
# The step of `Sum._differences`, and a bound on its error in a squared correlation.
STEP = 1e-5
STEP_ERROR = 2e-9


@pytree
class OnGraph(Criterion):
    """A criterion that star-mesh elimination scores."""

    meters: Meters
    circuit: Circuit

    @property
    def size(self) -> int:
        return self.meters.size

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, convex=True, monotone=True)

    def structure(self) -> Structure:
        return self.meters.structure()

    def cheapest(self, prices: Floats) -> Bools | None:
        return self.meters.cheapest(prices)

    def explain(self, mask: ArrayLike) -> Details:
        return describe(self.meters, self.circuit, one_mask(mask, self.size))


@pytree
class Weighted(OnGraph):
    """A function of the keys' variances, each times its weight."""

    weights: Float[Leaf, " keys"]
    parallel: Program  # for the keys
    currents: Program | None

    def chunk(self, batch: int) -> int:
        return self.circuit.chunk(self.parallel)

    def variances(self, information: ByStream) -> ByKey:
        """The keys' variances, in the circuit's unit."""
        parallel = in_parallel(self.parallel, 1 / information)
        return rounded(reconciled(rows(information, self.meters.keys), parallel))

    def weighted(self, variances: ByKey) -> ByKey:
        """A key that is not observable makes the value infinite, even at a weight of zero."""
        return jnp.where(
            variances < jnp.inf, variances * (self.weights * self.circuit.unit)[:, None], jnp.inf
        )

    def _shares_squared(self, information: ByStream, key: Array) -> ByStream:
        assert self.currents is not None
        return self.circuit.shares_squared(self.currents, information, key)


@pytree
class Sum(Weighted):
    """Σ wⱼ vⱼ. Its gradient takes one solve for each key, or with `all_parallel` two in all."""

    all_parallel: Program | None  # only if the keys determine every stream

    def structure(self) -> Structure:
        return self.meters.structure(measure="sum", weights=np.asarray(self.weights))

    def score(self, masks: Masks) -> Values:
        return self.weighted(self.variances(self.circuit.information(masks))).sum(axis=0)

    def _solves(self, information: ByStream) -> tuple[Values, ByStream]:
        variances = self.variances(information)
        terms = self.weighted(variances)

        def add(total: ByStream, item: tuple[Array, Array]) -> tuple[ByStream, None]:
            key, factor = item
            return total - factor * self._shares_squared(information, jnp.full(len(factor), key)), None

        derivatives, _ = lax.scan(add, jnp.zeros_like(information), (self.meters.keys, terms * variances))
        return terms.sum(axis=0), derivatives

    def _differences(self, information: ByStream) -> tuple[Values, ByStream, ByStream]:
        """The values, their derivatives in each stream's information, and a bound on the error of those.

        With S the covariance and W the weights, the derivative for stream i is −(S W S)ᵢᵢ. By symmetry that
        is also how fast i's variance falls as the information t W is added to the keys, which one
        second-order difference in t gives for all i. Automatic differentiation would subtract the huge
        conductances of unmeasured streams from each other, and lose every digit.
        """
        keys = self.meters.keys

        def all_variances(added: Array) -> ByStream:
            total = information.at[keys].add(added, unique_indices=True)
            return reconciled(total, in_parallel(self.all_parallel, 1 / total))

        start = all_variances(jnp.zeros((), information.dtype))
        values = self.weighted(rounded(rows(start, keys))).sum(axis=0)
        # This step adds at most the share STEP to the information in any direction.
        step = STEP * (self.weights * self.circuit.unit)[:, None] / jnp.where(values > 0, values, 1)
        once, twice = lax.map(all_variances, jnp.stack([step, 2 * step]))
        derivatives = (4 * (once - start) - (twice - start)) * values / (2 * STEP)
        return values, jnp.minimum(derivatives, 0), STEP_ERROR * values * start

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        information = self.circuit.information(weights)
        method = self._solves if self.all_parallel is None else self._differences
        values, derivatives = method(information)[:2]
        return values, self.circuit.by_candidate(derivatives, information, values)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        if self.all_parallel is None:
            return self.gradient(weights)
        # Steeper by the error, and lower by what that could gain where a weight falls: below the tangent.
        information = self.circuit.information(weights)
        values, derivatives, errors = self._differences(information)
        lowered = jnp.where(values < jnp.inf, values - 2 * (errors * information).sum(axis=0), jnp.inf)
        return lowered, self.circuit.by_candidate(derivatives - errors, information, values)


@pytree
class Worst(Weighted):
    """max wⱼ vⱼ, or in a subclass a power of it."""

    power = 1.0

    def structure(self) -> Structure:
        return self.meters.structure(measure="max", weights=np.asarray(self.weights))

    def relative_to(self, limits: Floats) -> Self:
        scale = arrays.vector("at_most", limits, len(self.weights), sign="positive")
        return dataclasses.replace(self, weights=on_device(np.asarray(self.weights) / scale))

    def pieces(self, weights: Masks) -> tuple[ByKey, Array]:
        """Each key's variance, and the `(keys, batch, lost)` candidates that it does without."""
        variances = self.variances(self.circuit.information(weights))
        return variances, jnp.zeros((*variances.shape, 0), int)

    def score(self, masks: Masks) -> Values:
        return self.weighted(self.pieces(masks)[0]).max(axis=0) ** self.power

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        variances, lost = self.pieces(weights)
        figures, worst = lax.top_k(self.weighted(variances).T ** self.power, min(SHORTLIST**soft, len(lost)))
        figures, finite, designs = figures.T, figures[:, 0] < jnp.inf, jnp.arange(len(weights))
        mixture = shares(jnp.where(finite & (figures[0] > 0), figures, 1), soft)

        def add(total: Masks, item: tuple[Array, Array, Array]) -> tuple[Masks, None]:
            index, figure, share = item
            kept = (lost[index, designs][:, :, None] != jnp.arange(self.size)).all(axis=1)
            information = self.circuit.information(jnp.where(kept, weights, 0))
            squares = self._shares_squared(information, self.meters.keys[index])
            derivatives = -self.power * figure * variances[index, designs] * squares
            gradient = self.circuit.by_candidate(derivatives, information, figure)
            return total + jnp.where(kept, share[:, None] * gradient, 0), None

        gradient, _ = lax.scan(add, jnp.zeros_like(weights), (worst.T, figures, mixture))
        values = jnp.where(finite, (mixture * figures).sum(axis=0), jnp.inf)
        return values, jnp.where(finite[:, None], gradient, 0)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)
