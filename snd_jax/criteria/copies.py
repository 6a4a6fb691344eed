"""Copies: several candidates that each switch on the same candidate of another criterion.

This is the transpose of a bundle. It lets a problem offer one sensor at several times, as stages do.
"""

import dataclasses
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Ints
from snd_jax.criteria.base import Criterion, Details, Masks, Values, one_mask
from snd_jax.criteria.bundles import Bundled
from snd_jax.criteria.structure import Part, Structure
from snd_jax.estimation.models import CovarianceModel, DenseModel, FilterModel, GraphModel, row_labels
from snd_jax.kernels.pytree import pytree, static

# The fields of each model that have an entry for every reading.
PER_READING: dict[type, tuple[str, ...]] = {
    DenseModel: ("rows", "variance"),
    GraphModel: ("stream", "variance"),
    CovarianceModel: ("at", "variance"),
    FilterModel: ("row", "period", "information"),
}


def adds_up(criterion: Criterion) -> bool:
    """Whether a weight of 2 on a candidate has the same value as two such sensors."""
    if criterion.traits.linear:
        return True
    structure = criterion.structure()
    return not structure.why_unmeasured and all(
        part.measure != "entropy" and not part.lost and part.lost_together is None for part in structure.parts
    )


@pytree
class Copied(Bundled):
    """Here `owners` is, for each copy, the candidate of `readings` that it switches on, in rising order."""

    is_clipped: bool = static()  # whether several copies of a candidate count as one

    def _counts(self, masks: Any) -> Any:
        return jax.ops.segment_sum(masks.T, self.owners, self.readings.size, indices_are_sorted=True).T

    def _taken(self, masks: Any, xp: Any = np) -> Any:
        if xp is jnp:
            counts = self._counts(masks)
            return jnp.where(counts > 1, 1, counts) if self.is_clipped else counts
        firsts = np.searchsorted(np.asarray(self.owners), np.arange(self.readings.size))
        counts = np.add.reduceat(masks, firsts, axis=-1, dtype=np.float64)
        counts = np.minimum(counts, 1) if self.is_clipped else counts
        return counts > 0 if masks.dtype == bool and counts.max(initial=0) <= 1 else counts

    def _summed(self, figures: Float[Array, "*batch readings"]) -> Float[Array, "*batch n"]:
        return jnp.take(figures, self.owners, axis=-1)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        """Where weights were clipped, the plane is still that of the clipped point."""
        taken = self._taken(weights, jnp)
        values, gradients = self.readings.cut(taken)
        return values + (gradients * (self._counts(weights) - taken)).sum(axis=1), self._summed(gradients)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        taken = self._taken(weights, jnp)
        values, gradients = self.readings.gradient(taken)
        return values + (gradients * (self._counts(weights) - taken)).sum(axis=1), self._summed(gradients)

    def structure(self) -> Structure:
        if self not in _structures:
            _structures[self] = _copied_structure(self.readings.structure(), np.asarray(self.owners))
        return _structures[self]

    def why_unproved(self, masks: Bools) -> str | None:
        return self.readings.why_unproved(self._taken(masks) > 0)

    def explain(self, mask: ArrayLike) -> Details:
        return self.readings.explain(self._taken(one_mask(mask, self.size)) > 0)


_structures = weakref.WeakKeyDictionary[Copied, Structure]()


def _copied_structure(whole: Structure, originals: Ints) -> Structure:
    names = None if whole.names is None else tuple(whole.names[original] for original in originals)
    if not all(type(part.model) in PER_READING for part in whole.parts):
        return Structure(len(originals), names)
    firsts = np.searchsorted(originals, np.arange(whole.size + 2))

    def copied_part(part: Part) -> Part:
        """Each reading is repeated once for each copy of the candidate that takes it."""
        times = np.diff(firsts)[part.owners]
        readings = np.repeat(np.arange(len(times)), times)
        copy = np.arange(len(readings)) - np.searchsorted(readings, readings)
        model: Any = part.model
        fields = {name: getattr(model, name)[readings] for name in PER_READING[type(model)]}
        together = part.lost_together
        return dataclasses.replace(
            part,
            model=dataclasses.replace(model, **fields),
            owners=firsts[part.owners[readings]] + copy,
            prices=None if part.prices is None else part.prices[readings],
            lost_together=None
            if together is None
            else row_labels(np.column_stack([together[readings], copy])),
            conditioned=None,
        )

    return dataclasses.replace(
        whole, size=len(originals), names=names, parts=tuple(map(copied_part, whole.parts))
    )


def copied(criterion: Criterion, originals: Ints) -> Criterion:
    """A criterion whose candidate j is a copy of candidate `originals[j]`, which rise and leave none out.

    Unless the criterion `adds_up`, a design may take only one copy of each.
    """
    if len(originals) == criterion.size:
        return criterion
    with jax.ensure_compile_time_eval():
        owners = jax.device_put(originals.astype(np.int32))
    return Copied(criterion, owners, len(originals), is_clipped=not adds_up(criterion))
