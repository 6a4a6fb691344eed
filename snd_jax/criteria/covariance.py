"""A criterion that is a measure of the covariance of least-squares estimates, with all its offers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.information import Information
from snd_jax.criteria.measures import Divergence, LogDeterminant, Measure, TotalVariance, WorstVariance
from snd_jax.kernels import subsets
from snd_jax.kernels.echelon import Elimination, in_row_space, triangle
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
        factor = self.information.factor(weights)
        height, block, signs = self.measure.tangent(factor, soft)
        slopes = self.information.slopes(factor, block, signs)
        return jnp.where(factor.regular, height, jnp.inf), jnp.where(factor.regular[:, None], slopes, 0)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        return self._plane(weights, soft=True)

    def lower_bound(self) -> Criterion | None:
        if self.floor is None:
            return None
        traits = dataclasses.replace(self.declared, convex=True, monotone=True)
        return dataclasses.replace(self, measure=self.floor, floor=None, declared=traits)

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

    def swaps(self) -> Callable[[Any, Masks], Array] | None:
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
    """The values; the hat matrix of the `free` candidates; and what the measure carries beside it.

    That is H for a trace, and each candidate's share of the trace term for a divergence.
    """
    information, measure = criterion.information, criterion.measure
    factor = information.stacked_factor(masks)
    values = jnp.where(factor.regular, measure.value(factor), jnp.inf)
    whitened = information.whitened(factor, free)
    hat = jnp.einsum("bpi,bpj->ijb", whitened, whitened)
    if isinstance(measure, TotalVariance):
        moved = jnp.einsum("bqk,qrb->krb", whitened[:, information.skip :], factor.solve(measure.root))
        return values, hat, jnp.einsum("irb,jrb->ijb", moved, moved)
    if isinstance(measure, Divergence):
        rows = information.rows[jnp.argsort(information.owners)[free]]
        return values, hat, ((rows @ measure.root) ** 2).sum(axis=1)
    return values, hat, jnp.zeros(len(free), masks.dtype)


def _subsets(criterion: Covariance, masks: Masks, free: Int[Array, " k"]) -> Float[Array, "subsets batch"]:
    values, hat, carried = _neighbourhood(criterion, masks, free)
    if isinstance(criterion.measure, TotalVariance):
        change = subsets.trace_increases(hat, carried)
    else:
        change = -jnp.log(subsets.determinant_ratios(hat))
    if isinstance(criterion.measure, Divergence):
        removed = jnp.zeros(1, masks.dtype)
        for share in carried:
            removed = jnp.concatenate([removed + share, removed])
        change = (change - removed[:, None]) / 2
    return jnp.where(values < jnp.inf, values + change, jnp.inf)


def _swaps(criterion: Covariance, masks: Masks) -> Float[Array, "batch out in"]:
    values, hat, carried = _neighbourhood(criterion, masks, jnp.arange(criterion.size))

    def with_none(matrix: Array) -> tuple[Array, Array, Array]:
        padded = jnp.pad(jnp.moveaxis(matrix, -1, 0), ((0, 0), (0, 1), (0, 1)))
        diagonal = jnp.diagonal(padded, axis1=1, axis2=2)
        return diagonal[:, :, None], diagonal[:, None, :], padded

    leaving, entering, both = with_none(hat)
    ratio = (1 - leaving) * (1 + entering) + both**2
    if isinstance(criterion.measure, TotalVariance):
        own_leaving, own_entering, own_both = with_none(carried)
        change = ((1 + entering) * own_leaving - (1 - leaving) * own_entering - 2 * both * own_both) / ratio
    else:
        change = -jnp.log(ratio)
    if isinstance(criterion.measure, Divergence):
        share = jnp.pad(carried, (0, 1))
        change = (change + share - share[:, None]) / 2
    return jnp.where(ratio > 1e-10, values[:, None, None] + change, jnp.inf)
