"""A criterion that is a measure of the covariance of least-squares estimates, and its shortcuts."""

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
from snd_jax.criteria import structure
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.steady import fused
from snd_jax.criteria.steady.measures import (
    Divergence,
    FromRoot,
    LogDeterminant,
    Measure,
    TotalInformation,
    TotalVariance,
    WeakestDirection,
    WorstVariance,
)
from snd_jax.criteria.steady.origin import Origin
from snd_jax.criteria.structure import LeastSquares, Structure
from snd_jax.estimation.dense import preparation
from snd_jax.estimation.dense.coordinates import covariance_root, design
from snd_jax.estimation.dense.information import Flags, Information
from snd_jax.execution.chunks import on_cpu
from snd_jax.kernels.dense import eigenvalue, subsets
from snd_jax.kernels.dense.cholesky import Factor, growth_limit
from snd_jax.kernels.dense.logarithm import log, log_above
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static, static_names

# `least_squares` is not offered if the prior is weaker than this beside the most precise readings.
WEAKEST_PRIOR = 1e-9
MEASURES: dict[type, structure.Measure] = {
    TotalVariance: "sum",
    WorstVariance: "max",
    LogDeterminant: "log_det",
}


def where_regular(regular: Flags, values: Values, gradients: Masks) -> tuple[Values, Masks]:
    """A singular design has the value +inf and the gradient 0."""
    return jnp.where(regular, values, jnp.inf), jnp.where(regular[:, None], gradients, 0)


@pytree
class Covariance(Criterion):
    information: Information
    measure: Measure
    of: Float[Leaf, "variables q"]
    floor: Measure | None  # a convex, monotone measure below `measure`, if that is not both
    origin: Origin
    weights: Float[Leaf, " variables"]  # as `measure` has them
    names: tuple[str, ...] = static_names()
    declared: Traits = static()

    @property
    def size(self) -> int:
        return self.information.size

    @property
    def traits(self) -> Traits:
        return self.declared

    def chunk(self, batch: int) -> int:
        chunk = self.information.chunk(batch)
        return (
            min(chunk, eigenvalue.CPU_CHUNK)
            if isinstance(self.measure, WeakestDirection) and on_cpu()
            else chunk
        )

    def _values(self, factor: Factor) -> Values:
        return jnp.where(factor.regular, self.measure.value(factor), jnp.inf)

    def _fast(self, masks: Masks) -> tuple[Values, Flags]:
        """The values by the fast pass, and which of them are ill-conditioned."""
        if len(masks) >= fused.LEAST_TRACED and fused.is_usable(self.information, self.measure, masks):
            values = fused.traced_values(self.information, self.measure, masks)
            return values, jnp.isnan(values)
        return self.information.fast_pass(lambda factor, _: self._values(factor), masks)

    def staged(self, masks: Floats | Bools) -> Floats | None:
        if isinstance(self.measure, FromRoot) and self.information.suits_host(masks):
            measure: Any = jax.device_get(self.measure)
            # A variable of no weight adds nothing to the value, but must be estimable all the same.
            wanted, idle = measure.combinations, np.asarray(self.of)[np.asarray(self.weights) == 0]
            roots = (self.information.covariance_root(mask, np.vstack([wanted, idle])) for mask in masks)
            return np.array(
                [
                    measure.from_root(root[:, : len(wanted)]) if estimable.all() else np.inf
                    for root, estimable in roots
                ]
            )
        return fused.staged(self, self.information, self.measure, masks)

    def score(self, masks: Masks) -> Values:
        information = self.information
        return information.rescore_ill_conditioned(
            self._fast, lambda few: self._values(information.pivoted_factor(few)), masks
        )

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        information, measure = self.information, self.measure

        def by_factor(factor: Factor, _: Masks) -> tuple[Values, Masks]:
            values, block, signs = measure.tangent(factor, soft)
            return where_regular(factor.regular, values, information.weight_gradients(factor, block, signs))

        if not information.can_sweep(len(weights)) or not isinstance(measure, TotalVariance | LogDeterminant):
            return information.evaluate(by_factor, weights, for_bounds=True)

        def by_sweep(weights: Masks) -> tuple[tuple[Values, Masks], Flags]:
            values, gradients, growth = information.swept(weights, getattr(measure, "root", None))
            regular = growth < growth_limit(growth.dtype)
            plane = where_regular(regular, values + getattr(measure, "offset", 0), gradients)
            return plane, information.loses_digits(weights, regular, growth, regular, for_bounds=True)

        return information.rescore_ill_conditioned(
            by_sweep, lambda few: by_factor(information.pivoted_factor(few), few), weights, for_bounds=True
        )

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
        return preparation.cheapest(self.information, prices)

    def why_unproved(self, masks: Bools) -> str | None:
        return preparation.why_unproved(
            self.information, masks, continuous=not isinstance(self.measure, TotalInformation)
        )

    def structure(self) -> Structure:
        measure, size = self.measure, self.size
        if not isinstance(measure, Divergence) or self.origin.is_traced:
            weights, kind = np.asarray(self.weights, np.float64), MEASURES.get(type(measure))
            return self.origin.structure(size, measure=kind, weights=weights, conditioned=self._least_squares)
        of, root, rows = (
            np.asarray(each, np.float64) for each in (self.of, measure.root, self.information.rows)
        )
        part = {"weights": np.ones(len(of)), "offset": 2 * (float(measure.offset) - np.linalg.slogdet(of)[1])}
        if self.information.skip:
            return self.origin.structure(size, measure="divergence", reference=of @ root, **part).scaled(0.5)
        prices = ((rows @ root) ** 2).sum(axis=1)
        part["offset"] += prices[size:].sum()
        return self.origin.structure(size, measure="log_det", prices=prices[:size], **part).scaled(0.5)

    def _least_squares(self) -> LeastSquares | None:
        """The criterion written out, if it is `a` or `d` of all the unknowns and float64 can factor its F."""
        information, measure = self.information, self.measure
        if information.skip or information.terms is None:
            return None
        if not isinstance(measure, TotalVariance | LogDeterminant) or dtype_of(self) != np.float64:
            return None
        rows, _, owners = information.on_host()
        known = owners == self.size
        if information.widely_spread:
            # A regular prior keeps every F regular, unless exact readings drown it.
            prior = rows[known]
            if (
                len(prior) < information.unknowns
                or np.linalg.svd(prior, compute_uv=False)[-1] < WEAKEST_PRIOR
            ):
                return None
        root = np.asarray(measure.root) if isinstance(measure, TotalVariance) else None
        offset = float(getattr(measure, "offset", 0.0))
        return LeastSquares(rows[~known], np.flatnonzero(~known), rows[known], offset, root)

    def relative_to(self, limits: Floats) -> Criterion:
        if not isinstance(self.measure, WorstVariance):
            return super().relative_to(limits)
        scale = np.sqrt(arrays.vector("at_most", limits, len(self.names), sign="positive"))
        measure = WorstVariance(np.asarray(self.measure.columns) / scale)
        measure, weights = on_device((measure, np.asarray(self.weights) / scale**2), dtype_of(self))
        return dataclasses.replace(self, measure=measure, weights=weights)

    @property
    def _updatable(self) -> bool:
        """Whether rank-one identities give the value of a neighbouring design."""
        if self.information.widely_spread or not self.information.rank_one:
            return False
        by_determinant = isinstance(self.measure, LogDeterminant | Divergence) and not self.information.skip
        return by_determinant or isinstance(self.measure, TotalVariance)

    def subsets(self) -> Callable[[Any, Masks, Array], Array] | None:
        # An ill-conditioned design gives no bound on its subsets, which then all go to the host.
        return _subsets if self._updatable and not self.information.nearly_dependent else None

    def swaps(self) -> Callable[[Any, Masks, Array], Array] | None:
        # With coordinates of no interest, a new reading may lie outside the span that the factor covers.
        return _swaps if self._updatable and self.information.skip_regular else None

    def explain(self, mask: ArrayLike) -> Details:
        rows, terms, owners = self.information.on_host()
        chosen = np.append(one_mask(mask, self.size), True)[owners]
        of = np.pad(np.asarray(self.of, np.float64), ((0, 0), (self.information.skip, 0)))
        root, estimable = covariance_root(rows[chosen], terms[chosen], of)
        variances = np.where(estimable, (root**2).sum(axis=0), np.inf)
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
    return design(rows, of).variances


def _neighbourhood(
    criterion: Covariance, masks: Masks, free: Int[Array, " k"]
) -> tuple[Values, Flags, Array, Array]:
    """The values, their flags, and roots of the hat matrix and of H for the `free` candidates."""
    information, measure = criterion.information, criterion.measure
    factor = information.stacked_factor(masks)
    moved = whitened = information.whitened(factor, free)
    if isinstance(measure, TotalVariance):
        moved = jnp.einsum("bqk,qrb->brk", whitened[:, information.skip :], factor.solve(measure.root))
    return (
        criterion._values(factor),
        information.is_ill_conditioned(masks, factor, for_bounds=True),
        whitened,
        moved,
    )


def _subsets(criterion: Covariance, masks: Masks, free: Int[Array, " k"]) -> Float[Array, "batch subsets"]:
    values, flagged, *roots = _neighbourhood(criterion, masks, free)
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
    bounds = jnp.where(values[:, None] < jnp.inf, values[:, None] + change, jnp.inf)
    return jnp.where(flagged[:, None], -jnp.inf, bounds)


def _swaps(
    criterion: Covariance, masks: Masks, leaving: Int[Array, "batch out"]
) -> Float[Array, "batch out in"]:
    values, _, whitened, moved = _neighbourhood(criterion, masks, jnp.arange(criterion.size))

    def products(root: Array) -> tuple[Array, Array, Array]:
        """The leaving candidate with itself, the entering one with itself, and one with the other."""
        every = jnp.pad(root, ((0, 0), (0, 0), (0, 1)))
        left = jnp.take_along_axis(every, leaving[:, None, :], axis=2)
        mixed = jnp.einsum("bpo,bpi->boi", left, every)
        return (left**2).sum(axis=1)[:, :, None], (every**2).sum(axis=1)[:, None, :], mixed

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
