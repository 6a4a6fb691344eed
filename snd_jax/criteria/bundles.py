"""Bundles: one candidate that takes several readings, for any criterion of single readings."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask, score_chunk
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import Leaf, pytree, static


@pytree
class Bundled(Criterion):
    """The readings' mask is a linear map of the candidates', so convexity and monotonicity carry over."""

    readings: Criterion
    owners: Int[Leaf, " readings"]  # the candidate of each, or n for a reading that is never taken
    candidates: int = static()

    @property
    def size(self) -> int:
        return self.candidates

    @property
    def traits(self) -> Traits:
        return self.readings.traits

    def chunk(self, batch: int) -> int:
        return self.readings.chunk(batch)

    def _taken(self, masks: Any, xp: Any = np) -> Any:
        """The masks over the readings."""
        padded = xp.pad(masks, [(0, 0)] * (masks.ndim - 1) + [(0, 1)])
        return xp.take(padded, xp.asarray(self.owners), axis=-1)

    def score(self, masks: Masks) -> Values:
        return score_chunk(self.readings, self._taken(masks, jnp))

    def _summed(self, figures: Float[Array, "*batch readings"]) -> Float[Array, "*batch n"]:
        return jax.ops.segment_sum(figures.T, self.owners, self.size).T

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        values, gradients = self.readings.gradient(self._taken(weights, jnp))
        return values, self._summed(gradients)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        values, gradients = self.readings.cut(self._taken(weights, jnp))
        return values, self._summed(gradients)

    def linear_part(self) -> Float[Array, " n"] | None:
        prices = self.readings.linear_part()
        return None if prices is None else self._summed(prices)

    def staged(self, masks: Floats | Bools) -> Floats | None:
        return (
            self.readings.staged(self._taken(masks)) if self.traits.sampled or masks.dtype == bool else None
        )

    def race(self, masks: Bools, cutoff: float) -> tuple[Floats, bool]:
        if not self.traits.sampled:
            return super().race(masks, cutoff)
        return self.readings.race(self._taken(masks), cutoff)

    def standard_error(self, masks: Bools) -> Floats:
        return self.readings.standard_error(self._taken(masks))

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        return self.readings.difference_error(self._taken(masks), self._taken(other))

    def _around(self, readings: Criterion | None) -> Criterion | None:
        return None if readings is None else dataclasses.replace(self, readings=readings)

    def lower_bound(self) -> Criterion | None:
        return self._around(self.readings.lower_bound())

    def surrogate(self) -> Criterion | None:
        return self if self.traits.differentiable else self._around(self.readings.surrogate())

    def worst_of(self) -> list[tuple[Criterion, float]] | None:
        parts = self.readings.worst_of()
        return parts and [(dataclasses.replace(self, readings=part), factor) for part, factor in parts]

    def structure(self) -> Structure:
        return self.readings.structure().bundled(np.asarray(self.owners), self.size)

    def why_unproved(self, masks: Bools) -> str | None:
        return self.readings.why_unproved(self._taken(masks))

    def relative_to(self, limits: Floats) -> Criterion:
        return dataclasses.replace(self, readings=self.readings.relative_to(limits))

    def explain(self, mask: ArrayLike) -> Details:
        return self.readings.explain(self._taken(one_mask(mask, self.size)))


def checked_owners(owners: ArrayLike, readings: int) -> Ints:
    """The number of the candidate that takes each reading."""
    numbers = arrays.vector("owners", owners, readings, sign="non-negative")
    if (numbers % 1).any() or (numbers >= arrays.MOST_CANDIDATES).any():
        raise InputError("`owners` must be whole numbers: for each reading, its candidate's number from 0.")
    return numbers.astype(np.int64)


def bundled(criterion: Criterion, owners: ArrayLike, *, size: int | None = None) -> Criterion:
    """A criterion of candidates that each take several readings, from `criterion` of the single readings.

    `owners` gives the candidate of each reading, numbered from 0. `size` is the number of candidates, if
    the last of them take no reading.

    >>> from snd_jax.criteria import a_optimal
    >>> skid_or_meter = bundled(a_optimal([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]], 1.0), owners=[0, 0, 1])
    >>> [round(float(value), 6) for value in skid_or_meter([[1, 0], [0, 1], [1, 1]])]
    [2.0, inf, 1.5]
    """
    if not isinstance(criterion, Criterion):
        raise InputError("`bundled` needs a criterion; wrap a function in snd.criteria.custom.")
    numbers = checked_owners(owners, criterion.size)
    candidates = int(numbers.max()) + 1 if size is None else arrays.count("size", size)
    if candidates <= numbers.max():
        raise InputError(f"`size` is {size}, but `owners` names candidate {numbers.max()}.")
    if np.array_equal(numbers, np.arange(candidates)):
        return criterion
    with jax.ensure_compile_time_eval():
        return Bundled(criterion, jax.device_put(numbers.astype(np.int32)), candidates)
