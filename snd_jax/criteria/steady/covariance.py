"""A criterion that is a measure of the covariance of least-squares estimates, with all its offers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.steady.information import Information
from snd_jax.criteria.steady.measures import Divergence, LogDeterminant, Measure, TotalVariance, WorstVariance
from snd_jax.kernels.dense import subsets
from snd_jax.kernels.dense.echelon import Elimination, in_row_space, triangle
from snd_jax.kernels.dense.logarithm import log, log_above
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static


@pytree
class Covariance(Criterion):
    information: Information
    measure: Measure
    of: Float[Leaf, "variables q"]
    floor: Measure | None  # a convex, monotone measure below `measure`, if that is not both
    names: tuple[str, ...] = static()
    declared: Traits = static()

    @property
    def size(self) -> int:
        return self.information.size

    @property
    def traits(self) -> Traits:
        return self.declared

    def chunk(self, batch: int) -> int:
        return self.information.chunk(batch)

    def score(self, masks: Masks) -> Values:
        factor = self.information.factor(masks)
        return jnp.where(factor.regular, self.measure.value(factor), jnp.inf)

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        information, measure = self.information, self.measure
        if information.can_sweep(len(weights)) and isinstance(measure, TotalVariance):
            height, slopes, regular = information.swept(weights, measure.root)
        elif information.can_sweep(len(weights)) and isinstance(measure, LogDeterminant):
            height, slopes, regular = information.swept(weights)
            height += measure.offset
        else:
            factor = information.stacked_factor(weights)
            height, block, signs = measure.tangent(factor, soft)
            slopes, regular = information.slopes(factor, block, signs), factor.regular
        return jnp.where(regular, height, jnp.inf), jnp.where(regular[:, None], slopes, 0)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)

    def lower_bound(self) -> Criterion | None:
        if self.floor is None:
            return None
        traits = dataclasses.replace(self.declared, convex=True, monotone=True)
        return dataclasses.replace(self, measure=self.floor, floor=None, declared=traits)

    def linear_part(self) -> Float[Array, " n"] | None:
        if not isinstance(self.measure, Divergence) or self.information.skip:
            return None
        by_row = ((self.information.rows @ self.measure.root) ** 2).sum(axis=1) / 2
        return jax.ops.segment_sum(by_row, self.information.owners, self.size + 1)[:-1]

    def cheapest(self, prices: Floats) -> Bools | None:
        return self.information.cheapest(prices)

    def relative_to(self, limits: Floats) -> Criterion:
        if not isinstance(self.measure, WorstVariance):
            return super().relative_to(limits)
        scale = np.sqrt(arrays.vector("at_most", limits, len(self.names), sign="positive"))
        measure = WorstVariance(np.asarray(self.measure.columns) / scale)
        return dataclasses.replace(self, measure=on_device(measure, dtype_of(self)))

    @property
    def _updatable(self) -> bool:
        """Whether rank-one identities give the value of a neighbouring design."""
        if self.information.graded or not self.information.rank_one:
            return False
        by_determinant = isinstance(self.measure, LogDeterminant | Divergence) and not self.information.skip
        return by_determinant or isinstance(self.measure, TotalVariance)

    def subsets(self) -> Callable[[Any, Masks, Array], Array] | None:
        return _subsets if self._updatable else None

    def swaps(self) -> Callable[[Any, Masks, Array], Array] | None:
        # With coordinates of no interest, a new reading may lie outside the span that the factor covers.
        return _swaps if self._updatable and self.information.skip_regular else None

    def explain(self, mask: ArrayLike) -> Details:
        chosen = np.append(one_mask(mask, self.size), True)[np.asarray(self.information.owners)]
        rows = np.asarray(self.information.rows, np.float64)[chosen]
        of = np.pad(np.asarray(self.of, np.float64), ((0, 0), (self.information.skip, 0)))
        variances = variances_of(rows, of)
        return {
            "of": list(self.names),
            "variables": [
                {"name": name, "sd": float(np.sqrt(variance)), "variance": float(variance)}
                for name, variance in zip(self.names, variances, strict=True)
            ],
            "not_estimable": [name for name, v in zip(self.names, variances, strict=True) if v == np.inf],
        }


def variances_of(rows: Floats, of: Floats) -> Floats:
    """The variance of each combination in `of` from unit-noise readings `rows`; inf if not estimable."""
    work = Elimination(np.vstack([rows, of]))
    readings, every = slice(len(rows)), np.ones(of.shape[1], bool)
    work.equilibrate(readings)
    spanned = work.pivot_on_largest(readings, every, every)
    work.equilibrate(readings)
    upper = triangle(work.matrix[readings][:, spanned])
    solved = np.linalg.solve(upper.T, work.matrix[len(rows) :, spanned].T)
    return np.where(in_row_space(rows, of), (solved**2).sum(axis=0), np.inf)


def _neighbourhood(
    criterion: Covariance, masks: Masks, free: Int[Array, " k"]
) -> tuple[Values, Array, Array]:
    """The values, and (batch, ..., k) roots of the hat matrix and of H for the `free` candidates."""
    information, measure = criterion.information, criterion.measure
    factor = information.stacked_factor(masks)
    values = jnp.where(factor.regular, measure.value(factor), jnp.inf)
    moved = whitened = information.whitened(factor, free)
    if isinstance(measure, TotalVariance):
        moved = jnp.einsum("bqk,qrb->brk", whitened[:, information.skip :], factor.solve(measure.root))
    return values, whitened, moved


def _subsets(criterion: Covariance, masks: Masks, free: Int[Array, " k"]) -> Float[Array, "batch subsets"]:
    values, *roots = _neighbourhood(criterion, masks, free)
    hat, carried = (jnp.einsum("bpi,bpj->ijb", root, root) for root in roots)
    if isinstance(criterion.measure, TotalVariance):
        change = subsets.trace_increases(hat, carried)
    else:
        change = -log_above(subsets.determinant_ratios(hat))
    if (prices := criterion.linear_part()) is not None:
        saved = jnp.zeros(1, masks.dtype)
        for price in prices[free]:
            saved = jnp.concatenate([saved + price, saved])
        change = change / 2 - saved
    return jnp.where(values[:, None] < jnp.inf, values[:, None] + change, jnp.inf)


def _swaps(
    criterion: Covariance, masks: Masks, leaving: Int[Array, "batch out"]
) -> Float[Array, "batch out in"]:
    values, whitened, moved = _neighbourhood(criterion, masks, jnp.arange(criterion.size))

    def products(root: Array) -> tuple[Array, Array, Array]:
        """The leaving candidate with itself, the entering one with itself, and one with the other."""
        every = jnp.pad(root, ((0, 0), (0, 0), (0, 1)))
        own = jnp.take_along_axis(every, leaving[:, None, :], axis=2)
        mixed = jnp.einsum("bpo,bpi->boi", own, every)
        return (own**2).sum(axis=1)[:, :, None], (every**2).sum(axis=1)[:, None, :], mixed

    out, into, both = products(whitened)
    ratio = (1 - out) * (1 + into) + both**2
    if isinstance(criterion.measure, TotalVariance):
        moved_out, moved_into, moved_both = products(moved)
        change = ((1 + into) * moved_out - (1 - out) * moved_into - 2 * both * moved_both) / ratio
    elif (prices := criterion.linear_part()) is not None:
        prices = jnp.pad(prices, (0, 1))
        change = prices - prices[leaving][:, :, None] - log(ratio) / 2
    else:
        change = 1 - ratio  # in the same order as −log ratio, which would cost more than all the rest
    return jnp.where(ratio > 1e-10, values[:, None, None] + change, jnp.inf)
