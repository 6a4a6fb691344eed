"""One design for several scenarios: the weighted mean, or the worst, of a criterion in each.

A mean and a maximum are convex, and monotone, wherever every scenario is. So every search keeps its proofs.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import (
    Criterion,
    Details,
    Masks,
    Traits,
    Values,
    dtype_of,
    one_mask,
    score_chunk,
    values_of,
)
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.execution.chunks import on_cpu
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static, static_names

Several = Sequence[Criterion] | Mapping[str, Criterion]

# Scenarios within about this share of the worst one's value take part in a cutting plane.
NEAR_WORST = 1e-3
# Up to this many designs may be scored one scenario at a time, and any number if the scenarios are many.
FEW_DESIGNS, MANY_PARTS = 8, 32


@pytree
class Scenarios(Criterion):
    parts: tuple[Criterion, ...]
    weights: Float[Leaf, " scenarios"]  # as given for a mean; for the worst, a factor on each value
    is_worst: bool = static()
    names: tuple[str, ...] = static_names()

    @property
    def size(self) -> int:
        return self.parts[0].size

    @property
    def traits(self) -> Traits:
        declared = [part.traits for part in self.parts]
        return Traits(
            differentiable=all(traits.differentiable for traits in declared),
            convex=all(traits.convex for traits in declared),
            monotone=all(traits.monotone for traits in declared),
            linear=all(traits.linear for traits in declared) and not self.is_worst,
            sampled=any(traits.sampled for traits in declared),
            logarithmic=any(traits.logarithmic for traits in declared),
        )

    def chunk(self, batch: int) -> int:
        return min(part.chunk(batch) for part in self.parts)

    def _over_scenarios(self, function: Callable[[Criterion], Any]) -> Any:
        """`function` of each part, along a new leading axis.

        Parts of one structure and shape are stacked, so that their kernel is compiled once. The loop is
        `lax.map`, since `vmap` would turn a kernel's conditional second pass into one that always runs.
        """
        groups: dict[Any, list[int]] = {}
        for number, part in enumerate(self.parts):
            leaves, structure = jax.tree.flatten(part)
            groups.setdefault((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)), []).append(number)
        found = []
        for numbers in groups.values():
            members = [self.parts[number] for number in numbers]
            if len(members) > 1 and jax.tree.leaves(members):
                found.append(jax.lax.map(function, _stacked(members)))
            else:
                found.append(_stacked([function(member) for member in members]))
        order = np.argsort(np.concatenate(list(groups.values())))
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[order], *found)

    def _combined(self, values: Any, xp: Any = jnp) -> Any:
        """The mean or the worst over the leading axis. A weight of 0 hides even a value of +inf."""
        weights = xp.asarray(self.weights).reshape(-1, *[1] * (values.ndim - 1))
        weighted = weights * xp.where(weights > 0, values, 0)
        return weighted.max(axis=0) if self.is_worst else weighted.sum(axis=0) / weights.sum()

    def score(self, masks: Masks) -> Values:
        return self._combined(self._over_scenarios(lambda part: score_chunk(part, masks)))

    def _plane(
        self, values: Float[Array, "scenarios batch"], gradients: Array, soft: bool
    ) -> tuple[Values, Masks]:
        """A convex combination of the scenarios' planes, which lies below their mean or their maximum."""
        combined, weights = self._combined(values), self.weights[:, None]
        values = jnp.where(jnp.isfinite(values), values, 0)
        if not self.is_worst:
            shares = jnp.broadcast_to(weights / weights.sum(), values.shape)
        elif soft:
            width = NEAR_WORST * (jnp.abs(weights * values).max(axis=0) + self.traits.logarithmic)
            shares = weights * jax.nn.softmax(weights * values / jnp.where(width > 0, width, 1), axis=0)
        else:
            shares = weights * (jnp.arange(len(values))[:, None] == (weights * values).argmax(axis=0))
        finite = jnp.isfinite(combined)
        gradient = (shares[:, :, None] * jnp.where(shares[:, :, None] > 0, gradients, 0)).sum(axis=0)
        return jnp.where(finite, (shares * values).sum(axis=0), combined), jnp.where(
            finite[:, None], gradient, 0
        )

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        values, gradients = self._over_scenarios(lambda part: part.gradient(weights))
        return self._plane(values, gradients, soft=False)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        values, gradients = self._over_scenarios(lambda part: part.cut(weights))
        return self._plane(values, gradients, soft=True)

    def linear_part(self) -> Float[Array, " n"] | None:
        prices: list[Any] = [part.linear_part() for part in self.parts]
        if self.is_worst or any(price is None for price in prices):
            return None
        return self._combined(jnp.stack(prices))

    def subsets(self) -> Callable[[Any, Masks, Array], Array] | None:
        return _subsets if all(part.subsets() for part in self.parts) else None

    def swaps(self) -> Callable[[Any, Masks, Array], Array] | None:
        return _swaps if all(part.swaps() for part in self.parts) else None

    def _values(self, masks: Floats | Bools) -> Floats:
        return np.array([values_of(part, masks) for part in self.parts])

    def staged(self, masks: Floats | Bools) -> Floats | None:
        is_staged = self.traits.sampled or (
            on_cpu() and len(masks) <= FEW_DESIGNS and self.parts[0].staged(masks[:0]) is not None
        )
        # Many parts take long to compile together, and those of one shape share a program when apart.
        is_staged = is_staged or (on_cpu() and len(self.parts) > MANY_PARTS and masks.dtype == bool)
        return self._combined(self._values(masks), np) if is_staged else None

    def standard_error(self, masks: Bools) -> Floats:
        """Scenarios may share their draws, so their errors are added up as if fully correlated."""
        errors = np.array([part.standard_error(masks) for part in self.parts])
        if not self.is_worst:
            return self._combined(errors, np)
        factors = np.asarray(self.weights)[:, None]
        return (factors * errors)[(factors * self._values(masks)).argmax(axis=0), np.arange(len(masks))]

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        return self._combined(np.array([part.difference_error(masks, other) for part in self.parts]), np)

    def _with(self, parts: Sequence[Criterion | None]) -> Criterion | None:
        kept = tuple(part for part in parts if part is not None)
        return dataclasses.replace(self, parts=kept) if len(kept) == len(parts) else None

    def lower_bound(self) -> Criterion | None:
        floors = [part.lower_bound() for part in self.parts]
        if all(floor is None for floor in floors):
            return None
        return self._with([floor or part for floor, part in zip(floors, self.parts, strict=True)])

    def surrogate(self) -> Criterion | None:
        return self if self.traits.differentiable else self._with([part.surrogate() for part in self.parts])

    def cheapest(self, prices: Floats) -> Bools | None:
        """The cheapest design for one scenario is the cheapest for all, if it serves them all."""
        for part, weight in zip(self.parts, np.asarray(self.weights), strict=True):
            mask = part.cheapest(prices) if weight > 0 else None
            if mask is not None and self._combined(self._values(mask[None]), np)[0] < np.inf:
                return mask
        return None

    def worst_of(self) -> list[tuple[Criterion, float]] | None:
        factors = np.asarray(self.weights, np.float64)
        is_plain = self.is_worst and (factors > 0).all()
        return list(zip(self.parts, factors.tolist(), strict=True)) if is_plain else None

    def structure(self) -> Structure:
        weights = np.asarray(self.weights, np.float64)
        factors = weights if self.is_worst else weights / weights.sum()
        parts = [part.structure().scaled(f) for part, f in zip(self.parts, factors, strict=True) if f > 0]
        return Structure.combined(parts, worst=self.is_worst)

    def why_unproved(self, masks: Bools) -> str | None:
        return next(filter(None, (part.why_unproved(masks) for part in self.parts)), None)

    def relative_to(self, limits: Floats) -> Criterion:
        if not self.is_worst:
            return super().relative_to(limits)
        return dataclasses.replace(self, parts=tuple(part.relative_to(limits) for part in self.parts))

    def explain(self, mask: ArrayLike) -> Details:
        """The details of the worst scenario, with the value in each under `scenarios`."""
        values, weights = self._values(one_mask(mask, self.size)[None])[:, 0], np.asarray(self.weights)
        worst = int((weights * values if self.is_worst else values).argmax())
        return self.parts[worst].explain(mask) | {
            "scenario": self.names[worst],
            "scenarios": [
                {"name": name, "weight": 1.0 if self.is_worst else float(weight), "value": float(value)}
                for name, weight, value in zip(self.names, weights, values, strict=True)
            ],
        }


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _subsets(criterion: Scenarios, masks: Masks, free: Array) -> Array:
    def bounds(part: Any) -> Array:
        return part.subsets()(part, masks, free)

    return criterion._combined(criterion._over_scenarios(bounds))


def _swaps(criterion: Scenarios, masks: Masks, leaving: Array) -> Array:
    def estimates(part: Any) -> Array:
        return part.swaps()(part, masks, leaving)

    return criterion._combined(criterion._over_scenarios(estimates))


def _scenarios(criteria: Several, weights: ArrayLike | None, is_worst: bool) -> Criterion:
    parts = criteria.values() if isinstance(criteria, Mapping) else criteria
    parts = tuple(parts) if np.iterable(parts) else ()
    if not parts or not all(isinstance(part, Criterion) for part in parts):
        raise InputError("Give a list or a dict of criteria, one for each scenario.")
    if len(sizes := {part.size for part in parts}) > 1:
        raise InputError(f"The scenarios differ in their number of candidates: {sorted(sizes)}.")
    if len({dtype_of(part) for part in parts}) > 1:
        raise InputError("The scenarios differ in their `dtype`.")
    numbered = (f"scenario {number + 1}" for number in range(len(parts)))
    names = tuple(map(str, criteria if isinstance(criteria, Mapping) else numbered))
    sign = "positive" if is_worst else "non-negative"
    figures = arrays.vector("weights", 1.0 if weights is None else weights, len(parts), sign=sign)
    if not is_worst and sum(figures.tolist()) == np.inf:
        raise InputError("`weights` are too large to add up. Only their ratios matter, so scale them down.")
    if not figures.any():
        raise InputError("`weights` are all 0. Give at least one scenario a positive weight.")
    return Scenarios(parts, on_device(figures, dtype_of(parts)), is_worst, names)


def mean(criteria: Several, weights: ArrayLike | None = None) -> Criterion:
    """Σ wₛ fₛ / Σ wₛ: the weighted mean of one criterion for each scenario, over the same candidates.

    A dict names the scenarios. `explain` gives each one's value, and the details of the worst.

    >>> from snd_jax.criteria import a_optimal
    >>> summer, winter = a_optimal([[1.0], [1.0]], [1.0, 4.0]), a_optimal([[1.0], [1.0]], [9.0, 4.0])
    >>> round(float(mean([summer, winter], weights=[1, 3])([1, 0])), 6)
    7.0
    """
    return _scenarios(criteria, weights, is_worst=False)


def worst(criteria: Several, *, scales: ArrayLike | None = None) -> Criterion:
    """max fₛ: the worst of one criterion for each scenario, over the same candidates.

    With `scales`, each value is first divided by its scale, such as that scenario's limit. A dict names the
    scenarios. `explain` gives each one's value, and the details of the worst.

    >>> from snd_jax.criteria import a_optimal
    >>> summer, winter = a_optimal([[1.0], [1.0]], [1.0, 4.0]), a_optimal([[1.0], [1.0]], [9.0, 4.0])
    >>> [round(float(value), 6) for value in worst([summer, winter])([[1, 0], [0, 1]])]
    [9.0, 4.0]
    """
    size = len(criteria) if np.iterable(criteria) else 0
    factors = None if scales is None else 1 / arrays.vector("scales", scales, size, sign="positive")
    return _scenarios(criteria, factors, is_worst=True)
