"""Precision, residual precision, detectability and resilience by star-mesh elimination. Traced code.

Let I be a stream's information, I′ what is left of it without its best meter, and G the conductance in
parallel. That meter's redundancy is R = (I′G + 1) / (I G + 1). By the matrix determinant lemma, losing it
multiplies a key's variance by R(the key's flow known) / R. None of this subtracts.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.gross_errors.graph.details import describe
from snd_jax.criteria.gross_errors.undetected import Finite
from snd_jax.criteria.steady.graph.details import variances_of
from snd_jax.criteria.steady.graph.variances import ByKey, OnGraph, Worst
from snd_jax.criteria.structure import Structure
from snd_jax.estimation.graph.circuit import HUGE, in_parallel, reconciled, rounded
from snd_jax.kernels.graph.program import Program, rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree


def _redundancy(information: Array, left: Array, parallel: Array) -> Array:
    return (left * parallel + 1) / (information * parallel + 1)


@pytree
class Precision(Worst):
    """The worst of the keys' sds, each times its scale and over its limit."""

    scales: Float[Leaf, " keys"]  # from a key's own units to those of its figure
    power = 0.5

    def structure(self) -> Structure:
        return self.meters.structure(measure="max_sd", weights=np.asarray(self.weights))

    def relative_to(self, limits: Floats) -> Self:
        ratios = np.asarray(self.scales) / arrays.vector("at_most", limits, len(self.scales), sign="positive")
        return dataclasses.replace(self, weights=on_device(ratios**2))

    def explain(self, mask: ArrayLike) -> Details:
        chosen = one_mask(mask, self.size)
        sd = np.sqrt(variances_of(self.meters, self.circuit, chosen)[np.asarray(self.meters.keys)])
        return describe(self.meters, self.circuit, chosen, "precision", sd * np.asarray(self.scales))


@pytree
class ResidualPrecision(Precision):
    """The precision after the worst loss of sensors: one set of `earlier`, and one more."""

    all_parallel: Program
    earlier: Int[Leaf, "sets order-1"]

    def structure(self) -> Structure:
        lost = self.earlier.shape[1] + 1
        return self.meters.structure(measure="max_sd", weights=np.asarray(self.weights), lost=lost)

    def chunk(self, batch: int) -> int:
        return self.circuit.chunk(self.all_parallel)

    def cheapest(self, prices: Floats) -> None:
        return None

    def after_one_loss(self, weights: Masks) -> tuple[ByKey, Int[Array, "keys batch"]]:
        """Each key's variance after the loss that harms it most, and the candidate that is lost."""
        information, (left, best) = self.circuit.information(weights), self.circuit.without_best(weights)
        parallel = in_parallel(self.all_parallel, 1 / information)
        redundancy = _redundancy(information, left, parallel)

        def worst_loss(key: Array) -> tuple[Array, Array]:
            given_key = in_parallel(self.all_parallel, (1 / information).at[key].set(0))
            factors = _redundancy(information, left, given_key) / redundancy
            variances = reconciled(information[key], parallel[key]) * factors
            variances = variances.at[key].set(reconciled(left[key], parallel[key]))
            return variances.max(axis=0), best[variances.argmax(axis=0), jnp.arange(len(weights))]

        variances, lost = lax.map(worst_loss, self.meters.keys)
        return rounded(variances), lost

    def pieces(self, weights: Masks) -> tuple[ByKey, Array]:
        def without(lost: Array) -> tuple[Array, Array]:
            return self.after_one_loss(jnp.where((lost[:, None] != jnp.arange(self.size)).all(0), weights, 0))

        variances, last = lax.map(without, self.earlier)
        worst = variances.argmax(axis=0)
        last = jnp.take_along_axis(last, worst[None], axis=0)[0]
        return variances.max(axis=0), jnp.concatenate([self.earlier[worst], last[..., None]], axis=-1)

    def figures(self, masks: Masks) -> ByKey:
        return jnp.sqrt(self.pieces(masks)[0] * self.circuit.unit) * self.scales[:, None]

    def explain(self, mask: ArrayLike) -> Details:
        return _explained(self, mask, "residual_precision")


@pytree
class GlobalTest(OnGraph):
    """A figure for each key that depends on the threshold ω of the global test."""

    residual: ResidualPrecision  # of order 1, in the keys' own units
    pivots: Program
    omega: Float[Leaf, " freedom"]
    limits: Float[Leaf, " keys"]
    flows: Int[Leaf, ""]  # the number of independent flows

    title = ""

    @property
    def traits(self) -> Traits:
        return Traits()

    def figures(self, masks: Masks) -> ByKey:
        raise TypeError(f"{type(self).__name__} must define `figures`.")

    def chunk(self, batch: int) -> int:
        return self.residual.chunk(batch)

    def threshold(self, masks: Masks, information: Array) -> Values:
        """ω, whose degrees of freedom are the readings less the independent flows that they determine."""
        unobserved = (1 / information > HUGE).sum(axis=0) - (self.pivots(1 / information) > HUGE).sum(axis=0)
        return self.omega[(masks > 0).sum(axis=1) - self.flows + unobserved]

    def score(self, masks: Masks) -> Values:
        return (self.figures(masks) / self.limits[:, None]).max(axis=0)

    def relative_to(self, limits: Floats) -> Self:
        scale = arrays.vector("at_most", limits, len(self.limits), sign="positive")
        return dataclasses.replace(self, limits=on_device(scale), residual=self.residual.relative_to(scale))

    def surrogate(self) -> Criterion:
        # A bias hides least where the sensor is least missed.
        return self.residual

    def cheapest(self, prices: Floats) -> None:
        return None

    def explain(self, mask: ArrayLike) -> Details:
        return _explained(self, mask, self.title, np.asarray(self.omega))


@pytree
class Detectability(GlobalTest):
    title = "detectability"

    def figures(self, masks: Masks) -> ByKey:
        information, keys = self.circuit.information(masks), self.meters.keys
        parallel = in_parallel(self.residual.parallel, 1 / information)
        metered, left = rows(information, keys), rows(self.circuit.without_best(masks)[0], keys)
        biases = self.threshold(masks, information) * jnp.sqrt(
            rounded(1 / _redundancy(metered, left, parallel))
        )
        figures = jnp.where(metered > 1 / HUGE, biases, 0)
        return jnp.where(reconciled(metered, parallel) > HUGE, jnp.inf, figures)

    def lower_bound(self) -> Criterion:
        fields = {field.name: getattr(self.residual, field.name) for field in dataclasses.fields(Precision)}
        return Finite(Precision(**fields))


@pytree
class Resilience(GlobalTest):
    title = "resilience"

    def figures(self, masks: Masks) -> ByKey:
        # Losing a sensor adds to a key's variance the square of its shift by a bias of ω = 1.
        information = self.circuit.information(masks)
        before, after = self.residual.variances(information), self.residual.after_one_loss(masks)[0]
        rise = jnp.where(after < jnp.inf, jnp.where(after > before, after / before - 1, 0), jnp.inf)
        return self.threshold(masks, information) * jnp.sqrt(rise)

    def lower_bound(self) -> Criterion:
        return Finite(self.residual)


@jax.jit
def _figures(criterion: Any, masks: Masks) -> ByKey:
    return criterion.figures(masks)  # type: ignore[no-any-return]


def _explained(criterion: Any, mask: ArrayLike, title: str, omega: Floats | None = None) -> Details:
    chosen = one_mask(mask, criterion.size)
    figures = jax.device_get(_figures(criterion, jax.device_put(1.0 * chosen[None])))[:, 0]
    return describe(criterion.meters, criterion.circuit, chosen, title, figures, omega)
