"""Criteria of the keys' standard deviations: with every sensor working, or with some of them lost.

An sd is a convex, falling function of the concave 1 / variance, so all of these are convex and monotone.
"""

import dataclasses
import itertools
import math
from typing import Self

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
from snd_jax.criteria.steady.builders import CONVEX
from snd_jax.criteria.steady.measures import shares
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import Leaf, on_device, pytree

# The rank-one formula names this many worst losses, and each is then scored from scratch.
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
        each = arrays.vector("at_most", limits, len(self.scales), sign="positive")
        return dataclasses.replace(self, limits=on_device(each, dtype_of(self)))

    def cheapest(self, prices: Floats) -> Bools | None:
        return self.model.information.cheapest(prices)


@pytree
class Precision(Keyed):
    """The figure is the sd."""

    @property
    def traits(self) -> Traits:
        return CONVEX if self.prices is None else dataclasses.replace(CONVEX, monotone=False)

    def chunk(self, batch: int) -> int:
        return self.model.information.chunk(batch)

    def score(self, masks: Masks) -> Values:
        factor = self.model.information.factor(masks)
        figures = jnp.sqrt(factor.solved_squares(self.model.keys)).T * self.scales
        return jnp.where(factor.regular, self.combined(figures) + self.price(masks), jnp.inf)

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        factor = self.model.information.stacked_factor(weights)
        block = factor.solve(self.model.keys)
        variances = sum(row * row for row in block)
        figures = jnp.sqrt(variances) * (self.scales / self.limits)[:, None]
        if self.prices is None:
            figures *= shares(figures, soft)
        signs = jnp.where(variances > 0, -figures / (2 * variances), 0)
        slopes = self.model.information.slopes(factor, block, signs)
        slopes = slopes if self.prices is None else slopes + self.prices
        height = figures.sum(axis=0) + self.price(weights)
        return jnp.where(factor.regular, height, jnp.inf), jnp.where(factor.regular[:, None], slopes, 0)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)

    def explain(self, mask: ArrayLike) -> Details:
        layout, chosen = self.model.layout, one_mask(mask, self.size)
        sd = np.sqrt(layout.fit(chosen).variances)
        return describe(layout, chosen, {"precision": scaled(sd, self.scales)})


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

    def _survivors(self, masks: Masks) -> Float[Array, "shortlist batch n"]:
        """Which candidates are left after each of the worst losses."""

        def kept(lost: Array) -> Array:
            return (lost[..., None] != jnp.arange(self.size)).all(axis=-2).astype(masks.dtype)

        def harms(lost: Array) -> Float[Array, "batch n"]:
            fit = self.model.fit(masks * kept(lost))
            rises = fit.gains**2 / jnp.maximum(fit.redundancies, jnp.finfo(masks.dtype).eps)[:, None]
            variances = (fit.variances[:, :, None] + rises) * ((self.scales / self.limits) ** 2)[:, None]
            return variances.max(axis=1)

        every = lax.map(harms, self.earlier).swapaxes(0, 1).reshape(len(masks), -1)
        first, last = jnp.divmod(lax.top_k(every, min(SHORTLIST, self.size))[1].T, self.size)
        return kept(jnp.concatenate([self.earlier[first], last[..., None]], axis=-1))

    def score(self, masks: Masks) -> Values:
        return lax.map(precision_of(self).score, self._survivors(masks) * masks).max(axis=0)

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        left, intact = self._survivors(weights), precision_of(self)
        heights, slopes = lax.map(intact.cut if soft else intact.gradient, left * weights)
        finite = (heights < jnp.inf).all(axis=0)
        mixture = shares(jnp.where(finite, heights, 1), soft)
        slopes = (mixture[..., None] * slopes * left).sum(axis=0)
        return jnp.where(finite, (mixture * heights).sum(axis=0), jnp.inf), slopes * finite[:, None]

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
            fit = layout.fit(chosen & ~np.isin(np.arange(self.size), lost))
            worst = np.maximum(worst, np.sqrt(fit.variances + fit.worst_shifts(fit.per_statistic()) ** 2))
        return describe(layout, chosen, {"residual_precision": scaled(worst, self.scales)})


def after_one_loss(criterion: Keyed) -> ResidualPrecision:
    """The residual precision of order 1 of the same keys, on the same scales."""
    earlier = jax.device_put(earlier_losses(criterion.size, 1))
    return ResidualPrecision(criterion.model, criterion.scales, criterion.limits, None, earlier)
