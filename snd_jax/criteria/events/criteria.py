"""`impact`, `coverage` and `isolation`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arguments
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, Details, Traits, Values, one_mask
from snd_jax.criteria.design_sized import Chosen, DesignSized, Weights
from snd_jax.criteria.events import models
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.errors import InputError, listed
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static_names
from snd_jax.plants.spatial.events import Events, events

# The signature of an event is held in words of this many sensors.
WORD = 32
KERNEL = "the design's own columns of the table"


@pytree
class OfEvents(DesignSized):
    names: tuple[str, ...] = static_names()
    events: tuple[str, ...] = static_names()

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def traits(self) -> Traits:
        return Traits(monotone=True)

    def footprint(self, width: int) -> int:
        return width * len(self.events)

    def _named(self, which: Bools | Ints) -> list[str]:
        return np.array(self.events, object)[which].tolist()


@pytree
class Impact(OfEvents):
    table: Float[Leaf, "n events"]  # never above `undetected`
    undetected: Float[Leaf, " events"]
    shares: Float[Leaf, " events"]  # the weights, over their sum

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        return (
            jnp.where(weights[:, :, None] > 0, self.table[chosen], self.undetected).min(axis=1) @ self.shares
        )

    def structure(self) -> Structure:
        return of_model(
            models.Impacts(self.table, self.undetected, self.shares), self.size, self.names, kernel=KERNEL
        )

    def explain(self, mask: ArrayLike) -> Details:
        undetected = np.asarray(self.undetected)
        impacts = np.vstack([np.asarray(self.table)[one_mask(mask, self.size)], undetected]).min(axis=0)
        is_missed = impacts == undetected
        return {
            "events": len(self.events),
            "events_whose_impact_is_lowered": int((~is_missed).sum()),
            "largest_impact": float(impacts.max()),
            "worst_events": self._named(np.argsort(-impacts, kind="stable")[:5]),
        }


@pytree
class Coverage(OfEvents):
    seen: Bool[Leaf, "n events"]
    weights: Float[Leaf, " events"]
    times: Int[Leaf, ""]

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        counts = (self.seen[chosen] & (weights[:, :, None] > 0)).sum(axis=1, dtype=jnp.int32)
        return jnp.where(counts < self.times, self.weights, 0).sum(axis=1)

    def structure(self) -> Structure:
        return of_model(
            models.Covering(self.seen, self.weights, int(self.times)), self.size, self.names, kernel=KERNEL
        )

    def explain(self, mask: ArrayLike) -> Details:
        is_missed = np.asarray(self.seen)[one_mask(mask, self.size)].sum(axis=0) < int(self.times)
        return {
            "events": len(self.events),
            "events_covered": int((~is_missed).sum()),
            "not_covered": self._named(is_missed),
        }


@pytree
class Isolation(OfEvents):
    seen: Bool[Leaf, "n events"]
    zero: Float[Leaf, ""]  # carries the working precision

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        """Sort the events by their signatures. Each then pairs with the equal ones before it."""
        bits = (self.seen[chosen] & (weights[:, :, None] > 0)).astype(jnp.uint32)
        batch, width, count = bits.shape
        bits = jnp.pad(bits, ((0, 0), (0, -width % min(WORD, width)), (0, 0)))
        bits = bits.reshape(batch, -1, min(WORD, width), count)
        words = (bits << jnp.arange(bits.shape[2], dtype=jnp.uint32)[:, None]).sum(axis=2, dtype=jnp.uint32)
        order = jnp.lexsort(jnp.moveaxis(words, 1, 0))
        words = jnp.take_along_axis(words, order[:, None, :], axis=2)
        is_first = (words != jnp.roll(words, 1, axis=2)).any(axis=1)
        rank = jnp.arange(count)
        earlier = rank - jnp.maximum.accumulate(jnp.where(is_first, rank, 0), axis=1)
        return self.zero + earlier.astype(weights.dtype).sum(axis=1)

    def structure(self) -> Structure:
        return of_model(models.Signatures(self.seen), self.size, self.names, kernel=KERNEL)

    def explain(self, mask: ArrayLike) -> Details:
        seen = np.asarray(self.seen)[one_mask(mask, self.size)]
        labels = models.signature_labels(seen)
        sizes = np.bincount(labels)
        groups = np.argsort(-sizes, kind="stable")[: (sizes > 1).sum()]
        return {
            "events": len(self.events),
            "events_told_from_all_others": int((sizes == 1).sum()),
            "look_alike": [listed(self._named(labels == group), 50) for group in groups],
            "not_seen": self._named(np.flatnonzero(~seen.any(axis=0))),
        }


def _by_candidate(
    plant: Events, at: Ints | None, names: tuple[str, ...] | None
) -> tuple[Floats, tuple[tuple[str, ...], tuple[str, ...]]]:
    """The table with a row for each candidate, and the names of the candidates and the events."""
    table = plant.table.T if at is None else plant.table.T[at]
    return np.ascontiguousarray(table), (names or plant.places, plant.events)


def impact_of(
    plant: Events, at: Ints | None = None, names: Any = None, dtype: DTypeLike | None = None
) -> Criterion:
    """`impact` for candidates `at` the given places; default: one at each."""
    if (missing := np.isnan(plant.undetected)).any():
        raise InputError(
            "Give `undetected`, the impact of an event that no sensor detects. There is none for "
            f"{listed(np.array(plant.events)[missing], 6)}."
        )
    table, labels = _by_candidate(plant, at, names)
    table, shares = np.minimum(table, plant.undetected), plant.weights / plant.weights.sum()
    return on_device(Impact(*labels, table, plant.undetected, shares), dtype)


def coverage_of(
    plant: Events, times: int, at: Ints | None = None, names: Any = None, dtype: DTypeLike | None = None
) -> Criterion:
    """`coverage` for candidates `at` the given places; default: one at each."""
    if isinstance(times, bool) or not isinstance(times, int | np.integer) or times < 1:
        raise InputError(f"`times` must be a whole number of at least 1, not {times!r}.")
    table, labels = _by_candidate(plant, at, names)
    return on_device(Coverage(*labels, table < np.inf, plant.weights, np.int32(min(times, 2**30))), dtype)


def isolation_of(
    plant: Events, at: Ints | None = None, names: Any = None, dtype: DTypeLike | None = None
) -> Criterion:
    """`isolation` for candidates `at` the given places; default: one at each."""
    table, labels = _by_candidate(plant, at, names)
    return on_device(Isolation(*labels, table < np.inf, 0.0), dtype)


@arguments.explained
def impact(
    table: Any, undetected: Any = None, weights: Any = None, *, dtype: DTypeLike | None = None
) -> Criterion:
    """The weighted mean, over the events, of the least impact among the sensors (Berry and others, 2006).

    `table` is (events, n), with inf where a sensor does not detect an event; or a long table, a file or a
    plant, as for `snd.plants.events`. An event's impact is `undetected` if no sensor gives a lower one.

    >>> float(impact([[1.0, 4.0], [float("inf"), 2.0]], undetected=10)([1, 0]))
    5.5
    """
    return impact_of(events(table, undetected, weights), dtype=dtype)


@arguments.explained
def coverage(seen: Any, weights: Any = None, times: int = 1, *, dtype: DTypeLike | None = None) -> Criterion:
    """The total weight of the events that fewer than `times` sensors see. The weights default to 1.

    `seen` is (events, n), true where a sensor sees an event; or a long table, a file or a plant, as for
    `snd.plants.events`.

    >>> float(coverage([[1, 0], [1, 1], [0, 1]], times=2)([1, 1]))
    2.0
    """
    return coverage_of(events(seen=seen, weights=weights), times, dtype=dtype)


@arguments.explained
def isolation(seen: Any, *, dtype: DTypeLike | None = None) -> Criterion:
    """The number of pairs of events that the same sensors see, so that the design cannot tell them apart.

    `seen` is as for `coverage`. To tell each event from normal operation too, add an event that no sensor
    sees.

    >>> float(isolation([[1, 0], [1, 1], [0, 1]])([1, 0]))
    1.0
    """
    return isolation_of(events(seen=seen), dtype=dtype)
