"""Criteria of the keys' standard deviations: with every sensor working, or with some of them lost.

An sd is a convex, falling function of the concave 1 / variance, so all of these are convex and monotone.
"""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.gross_errors.details import describe
from snd_jax.criteria.gross_errors.reconciliation import Reconciliation
from snd_jax.criteria.steady.covariance import where_regular
from snd_jax.criteria.steady.dense import CONVEX
from snd_jax.criteria.steady.measures import shares
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.estimation.dense import preparation
from snd_jax.kernels.dense.cholesky import Factor
from snd_jax.kernels.pytree import Leaf, on_device, pytree

# This many of the worst losses take part in a plane below the residual precision.
SHORTLIST = 3
MOST_LOSSES = 5000


@pytree
class Keyed(Criterion):
    """A figure per key variable. The value is the worst ratio to a limit or, with `prices`, a total."""

    model: Reconciliation
    scales: Float[Leaf, " keys"]  # from a key's own units to those of its figure
    limits: Float[Leaf, " keys"]
    prices: Float[Leaf, " n"] | None  # of the candidates, added to the sum of the figures

    @property
    def size(self) -> int:
        return self.model.size

    def combined(self, figures: Float[Leaf, "*batch keys"]) -> Float[Leaf, "*batch"]:
        """The value of the figures, without the prices."""
        return (figures / self.limits).max(axis=-1) if self.prices is None else figures.sum(axis=-1)

    def price(self, masks: Masks) -> Values | float:
        return 0.0 if self.prices is None else masks @ self.prices

    def linear_part(self) -> Float[Array, " n"] | None:
        return self.prices

    def relative_to(self, limits: Floats) -> Self:
        if self.prices is not None:
            super().relative_to(limits)
        checked = arrays.vector("at_most", limits, len(self.scales), sign="positive")
        return dataclasses.replace(self, limits=on_device(checked, dtype_of(self)))

    def cheapest(self, prices: Floats) -> Bools | None:
        return preparation.cheapest(self.model.information, prices)

    def structure(self) -> Structure:
        return self.model.origin.structure(self.size)

    def _worst_sd(self, lost: int) -> Structure:
        weights = (np.asarray(self.scales, np.float64) / np.asarray(self.limits)) ** 2
        return self.model.origin.structure(self.size, measure="max_sd", weights=weights, lost=lost)

    def why_unproved(self, masks: Bools) -> str | None:
        return preparation.why_unproved(self.model.information, masks, continuous=self.traits.convex)


@pytree
class Precision(Keyed):
    """The figure is the sd."""

    @property
    def traits(self) -> Traits:
        return CONVEX if self.prices is None else dataclasses.replace(CONVEX, monotone=False)

    def structure(self) -> Structure:
        return self._worst_sd(0) if self.prices is None else super().structure()

    def chunk(self, batch: int) -> int:
        return self.model.information.chunk(batch)

    def staged(self, masks: Floats | Bools) -> Floats | None:
        if self.prices is not None or not self.model.information.suits_host(masks):
            return None
        keys, scales, limits = jax.device_get((self.model.keys, self.scales, self.limits))
        roots = (self.model.information.covariance_root(mask, keys.T) for mask in masks)
        return np.array(
            [
                (np.linalg.norm(root, axis=0) * scales / limits).max() if found.all() else np.inf
                for root, found in roots
            ]
        )

    def score(self, masks: Masks) -> Values:
        def values(factor: Factor, _: Masks) -> Values:
            figures = jnp.sqrt(factor.solved_squares(self.model.keys)).T * self.scales
            return jnp.where(factor.regular, self.combined(figures), jnp.inf)

        return self.model.information.evaluate(values, masks) + self.price(masks)

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        information = self.model.information

        def plane(factor: Factor, weights: Masks) -> tuple[Values, Masks]:
            block = factor.solve(self.model.keys)
            variances = sum(row * row for row in block)
            figures = jnp.sqrt(variances) * (self.scales / self.limits)[:, None]
            if self.prices is None:
                figures *= shares(figures, soft)
            gradients = information.weight_gradients(
                factor, block, jnp.where(variances > 0, -figures / (2 * variances), 0)
            )
            gradients = gradients if self.prices is None else gradients + self.prices
            return where_regular(factor.regular, figures.sum(axis=0) + self.price(weights), gradients)

        return information.evaluate(plane, weights, for_bounds=True)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)

    def explain(self, mask: ArrayLike) -> Details:
        layout, chosen = self.model.layout, one_mask(mask, self.size)
        return describe(layout, chosen, lambda sd: {"precision": scaled(sd, self.scales)})


def scaled(figures: Floats, scales: Leaf) -> Floats:
    """`figures` times `scales`, where what is not estimable stays so at a scale of zero."""
    return np.where(figures < np.inf, np.asarray(scales), 1.0) * figures


def precision_of(criterion: Keyed) -> Precision:
    """The sds of the same keys, on the same scales."""
    return Precision(criterion.model, criterion.scales, criterion.limits, criterion.prices)


def earlier_losses(size: int, order: int) -> Int[np.ndarray, "sets order-1"]:
    """Every way to lose all but the last of `order` sensors."""
    if (count := math.comb(size, min(order - 1, size))) > MOST_LOSSES:
        raise InputError(
            f"`order` {order} on {size} candidates takes {count} fits for each design, and the limit is "
            f"{MOST_LOSSES}. Lower `order`, or offer fewer candidates."
        )
    return np.array(list(itertools.combinations(range(size), min(order - 1, size))), np.int32)


@pytree
class ResidualPrecision(Keyed):
    """The figure is the sd after the worst loss of sensors: one of `earlier`, and one more."""

    earlier: Int[Leaf, "sets order-1"]

    @property
    def traits(self) -> Traits:
        return CONVEX

    def chunk(self, batch: int) -> int:
        return self.model.chunk(batch)

    def structure(self) -> Structure:
        return self._worst_sd(self.earlier.shape[1] + 1)

    def _kept(self, lost: Int[Array, "... losses"], dtype: Any) -> Float[Array, "... n"]:
        return (lost[..., None] != jnp.arange(self.size)).all(axis=-2).astype(dtype)

    def _after_losses(self, masks: Masks) -> Float[Array, "sets batch n"]:
        """The value after each set of earlier losses and each last one."""

        def after(lost: Array) -> Float[Array, "batch n"]:
            variances = self.model.fit(masks * self._kept(lost, masks.dtype)).variances_without()
            return jnp.sqrt((variances * ((self.scales / self.limits) ** 2)[:, None]).max(axis=1))

        return lax.map(after, self.earlier)

    def score(self, masks: Masks) -> Values:
        return self._after_losses(masks).max(axis=(0, 2))

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        every = self._after_losses(lax.stop_gradient(weights)).swapaxes(0, 1).reshape(len(weights), -1)
        first, last = jnp.divmod(lax.top_k(every, min(SHORTLIST, self.size))[1].T, self.size)
        left = self._kept(jnp.concatenate([self.earlier[first], last[..., None]], axis=-1), weights.dtype)
        intact = precision_of(self)
        values, gradients = lax.map(intact.cut if soft else intact.gradient, left * weights)
        finite = (values < jnp.inf).all(axis=0)
        mixture = shares(jnp.where(finite, values, 1), soft)
        return where_regular(
            finite, (mixture * values).sum(axis=0), (mixture[..., None] * gradients * left).sum(axis=0)
        )

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)

    def cheapest(self, prices: Floats) -> None:
        return None

    def explain(self, mask: ArrayLike) -> Details:
        layout, chosen = self.model.layout, one_mask(mask, self.size)
        sensors, worst = np.flatnonzero(chosen), np.zeros(len(layout.names))
        for lost in itertools.combinations(sensors, min(self.earlier.shape[1], len(sensors))):
            fit = layout.fit(chosen & ~np.isin(np.arange(self.size), lost), compact=True)
            after = np.maximum(fit.variances_without().max(axis=1, initial=0), fit.variances)
            worst = np.maximum(worst, np.sqrt(after))
        return describe(layout, chosen, {"residual_precision": scaled(worst, self.scales)})


@pytree
class TracedResidualPrecision(ResidualPrecision):
    """For a traced plant: every last loss is fitted afresh, so that JAX can differentiate through it."""

    def _after_losses(self, masks: Masks) -> Float[Array, "sets batch n"]:
        intact, one_fewer = precision_of(self), 1 - jnp.eye(self.size, dtype=masks.dtype)

        def after(lost: Array) -> Float[Array, "batch n"]:
            left = (masks * self._kept(lost, masks.dtype))[:, None] * one_fewer
            return intact.score(left.reshape(-1, self.size)).reshape(masks.shape)

        return lax.map(after, self.earlier)


def after_one_loss(criterion: Keyed) -> ResidualPrecision:
    """The residual precision of order 1 of the same keys, on the same scales."""
    earlier = jax.device_put(earlier_losses(criterion.size, 1))
    return ResidualPrecision(criterion.model, criterion.scales, criterion.limits, None, earlier)
