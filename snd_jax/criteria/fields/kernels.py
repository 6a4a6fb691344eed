"""Entropy and posterior variances of a field, from the Cholesky factor of the chosen readings' covariance.

With K the prior covariance and N the noise, the readings S have the covariance C = K_SS + N_S. They leave
place j the variance Kⱼⱼ − K_jS C⁻¹ K_Sj.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Details, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.design_sized import Chosen, DesignSized, Weights
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.estimation.models import CovarianceModel, DenseModel, Model
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static, static_names
from snd_jax.plants.spatial.field import kriging

# In units of the working precision: a reading with less than this share of its variance left, given the
# others, adds nothing to them. That is 1e-12 in float64.
DEPENDENT = 4500
KERNEL = "the covariance of the design's own readings"


@pytree
class Readings:
    """What each candidate reads of a field, and how noisily."""

    prior: Float[Leaf, "places columns"]  # K, or if `is_factor` the U of K = U Uᵀ
    at: Int[Leaf, " n"]
    noise: Float[Leaf, " n"]
    is_factor: bool = static()
    names: tuple[str, ...] = static_names()

    def between(self, chosen: Chosen) -> Float[Array, "batch width width"]:
        """K_SS."""
        at = self.at[chosen]
        if self.is_factor:
            return jnp.einsum("bir,bjr->bij", self.prior[at], self.prior[at])
        return self.prior[at[:, :, None], at[:, None, :]]

    def on_host(self) -> tuple[Floats, np.ndarray, Floats]:
        return np.asarray(self.prior, np.float64), np.asarray(self.at), np.asarray(self.noise, np.float64)

    def model(self, keys: np.ndarray | None = None) -> Model:
        """The keys are the given places, or the amplitudes of a factor."""
        prior, at, noise = self.on_host()
        if self.is_factor:
            return DenseModel(prior[at], noise, np.eye(prior.shape[1]), np.eye(prior.shape[1]))
        return CovarianceModel(prior, at, noise, np.zeros(0, np.int64) if keys is None else keys)


def _factor(between: Array, scale: Array, diagonal: Array) -> Array:
    """The Cholesky factor of diag(scale) K_SS diag(scale) + diag(diagonal)."""
    identity = jnp.eye(scale.shape[1], dtype=scale.dtype)
    return lapack.cholesky(between * scale[:, :, None] * scale[:, None, :] + diagonal[:, :, None] * identity)


@pytree
class Entropy(DesignSized):
    """−log det C, plus a price for each reading and an offset."""

    readings: Readings
    prices: Float[Leaf, " n"]
    offset: Float[Leaf, ""]
    is_monotone: bool = static()

    @property
    def size(self) -> int:
        return len(self.prices)

    @property
    def traits(self) -> Traits:
        return Traits(monotone=self.is_monotone, logarithmic=True)

    def footprint(self, width: int) -> int:
        return width * (4 * width + self.readings.is_factor * self.readings.prior.shape[1])

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        readings, taken = self.readings, (weights > 0).astype(weights.dtype)
        between, noise = readings.between(chosen), jnp.where(taken, readings.noise[chosen], 1)
        pivots = jnp.diagonal(_factor(between, taken, noise), axis1=1, axis2=2) ** 2
        least = DEPENDENT * jnp.finfo(taken.dtype).eps * taken * jnp.diagonal(between, axis1=1, axis2=2)
        is_regular = (pivots > least).all(axis=1)
        if readings.is_factor:
            is_regular &= (noise == 0).sum(axis=1) <= readings.prior.shape[1]
        values = self.offset + (taken * self.prices[chosen] - jnp.log(pivots)).sum(axis=1)
        return jnp.where(is_regular, values, jnp.inf)

    def structure(self) -> Structure:
        readings, prices = self.readings, np.asarray(self.prices, np.float64)
        part = {
            "measure": "entropy",
            "prices": prices if prices.any() else None,
            "offset": float(self.offset),
        }
        if readings.is_factor and (noise := readings.on_host()[2]).all():
            # By the matrix determinant lemma, this is the log det of the amplitudes' posterior covariance.
            weights = np.ones(readings.prior.shape[1])
            part |= {"measure": "log_det", "prices": prices - np.log(noise), "weights": weights}
        return of_model(readings.model(), self.size, readings.names, kernel=KERNEL, **part)


@pytree
class MutualInformation(DesignSized):
    """−½ [log det C_SS + log det (C⁻¹)_SS], where C covers the readings at all places."""

    direct: Entropy
    inverse: Entropy

    @property
    def size(self) -> int:
        return self.direct.size

    @property
    def traits(self) -> Traits:
        return Traits(logarithmic=True)

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        return (self.direct.of_chosen(chosen, weights) + self.inverse.of_chosen(chosen, weights)) / 2

    def structure(self) -> Structure:
        return Structure.combined([self.direct.structure(), self.inverse.structure()], worst=False).scaled(
            0.5
        )


@pytree
class Variances(DesignSized):
    """The sum, or the largest, of the keys' weighted posterior variances."""

    readings: Readings
    keys: Int[Leaf, " keys"]
    weights: Float[Leaf, " keys"]
    # K diag(weights) K. With it, the sum needs no column of K, since it falls by trace(C⁻¹ squared_SS).
    squared: Float[Leaf, "places places"] | None
    total: Float[Leaf, ""]  # the sum with no sensor
    is_worst: bool = static()
    key_names: tuple[str, ...] = static_names()

    @property
    def size(self) -> int:
        return len(self.readings.at)

    @property
    def traits(self) -> Traits:
        return Traits(monotone=True)

    def footprint(self, width: int) -> int:
        return width * (4 * width + 2 * len(self.keys) * (self.squared is None))

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        prior, at = self.readings.prior, self.readings.at[chosen]
        # An exact reading is given the least noise that keeps C regular, so that it may repeat others.
        noise = jnp.maximum(
            self.readings.noise[chosen], DEPENDENT * jnp.finfo(weights.dtype).eps * prior[at, at]
        )
        scale = jnp.sqrt(jnp.maximum(weights, 0) / jnp.where(noise > 0, noise, 1))
        lower = _factor(self.readings.between(chosen), scale, jnp.ones_like(scale))
        if self.squared is not None:
            root = lapack.solve_lower(lower, scale[:, :, None] * jnp.eye(scale.shape[1], dtype=scale.dtype))
            gained = (root @ self.squared[at[:, :, None], at[:, None, :]] * root).sum(axis=(1, 2))
            return jnp.maximum(self.total - gained, 0)
        whitened = lapack.solve_lower(lower, scale[:, :, None] * prior[at][:, :, self.keys])
        left = self.weights * jnp.maximum(prior[self.keys, self.keys] - (whitened**2).sum(axis=1), 0)
        return left.max(axis=1) if self.is_worst else left.sum(axis=1)

    def structure(self) -> Structure:
        model, weights = self.readings.model(np.asarray(self.keys)), np.asarray(self.weights, np.float64)
        measure = "max" if self.is_worst else "sum"
        return of_model(
            model, self.size, self.readings.names, kernel=KERNEL, measure=measure, weights=weights
        )

    def relative_to(self, limits: Floats) -> Criterion:
        if not self.is_worst:
            return super().relative_to(limits)
        weights = np.asarray(self.weights) / arrays.vector("at_most", limits, len(self.keys), sign="positive")
        return dataclasses.replace(self, weights=on_device(weights, dtype_of(self)))

    def explain(self, mask: ArrayLike) -> Details:
        (prior, at, noise), chosen = self.readings.on_host(), one_mask(mask, self.size)
        variances = kriging(prior[at[chosen]], at[chosen], noise[chosen], prior.diagonal())[1]
        return {
            "of": list(self.key_names),
            "variables": [
                {"name": name, "sd": variance**0.5, "variance": variance}
                for name, variance in zip(
                    self.key_names, variances[np.asarray(self.keys)].tolist(), strict=True
                )
            ],
            "not_estimable": [],
        }
