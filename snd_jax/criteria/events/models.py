"""What the criteria of events state as their structure: the gain from each further sensor, and a linear form.

A linear form is `least` + prices · y. The helper variables y lie between 0 and 1, and rows of the form
yⱼ + a · x ≥ b hold them up, where x is the mask. There are too many rows to list, so a form gives those that
a point violates. Any set of them gives a lower bound, and a design that violates none has its true value.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.models import Model

# A row that is missed by less than this counts as met, as it does for HiGHS.
VIOLATED = 1e-6
# The most pairs of events that get a helper variable, and the most new ones at a time.
MOST_PAIRS, NEW_PAIRS = 50_000, 1000


class Rows(NamedTuple):
    """y[helpers] + matrix @ x ≥ lower."""

    helpers: Ints
    matrix: Floats
    lower: Floats


class LinearForm(ABC):
    prices: Floats
    is_whole: bool
    """Whether the helper variables are 0 or 1 at every design."""
    is_tight = True
    """Whether fractions stay close enough to designs for HiGHS's cuts and strong branching to pay."""

    @abstractmethod
    def violated(self, x: Floats, y: Floats) -> Rows:
        """For each helper variable that is too low at this point, the row that it misses most."""


class EventModel(Model, ABC):
    """A reading is one sensor's column of the table of events."""

    @property
    @abstractmethod
    def least(self) -> float:
        """The value with every reading taken."""

    @abstractmethod
    def gains(self, taken: Bools) -> tuple[Any, Any]:
        """The value with the readings `taken`, and a measure of how much each further one would lower it."""

    @abstractmethod
    def linear_form(self, most: float) -> LinearForm:
        """A form that is exact for the designs whose value is at most `most` above the least."""

    def floor(self, readings: int) -> float:
        """A lower bound on the value of any design with at most this many readings."""
        return self.least


@jax.jit
def _impact_gains(
    table: Float[Array, "n events"], undetected: Array, shares: Array, taken: Array
) -> tuple[Array, Array]:
    now = jnp.where(taken[:, None], table, undetected).min(axis=0)
    return now @ shares, (jnp.maximum(now - table, 0) * shares).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Impacts(EventModel):
    table: Float[Array, "n events"]
    undetected: Float[Array, " events"]
    shares: Float[Array, " events"]

    @property
    def least(self) -> float:
        return float(np.asarray(self.table).min(axis=0) @ np.asarray(self.shares))

    def gains(self, taken: Bools) -> tuple[Any, Any]:
        return _impact_gains(self.table, self.undetected, self.shares, taken)

    def linear_form(self, most: float) -> LinearForm:
        table, shares = np.asarray(self.table).T, np.asarray(self.shares)
        best = table.min(axis=1)
        # One huge impact would dwarf the others in HiGHS's tolerances, so it is cut to what rules a design
        # out.
        spans = np.minimum(shares * (np.asarray(self.undetected) - best), 2 * most if most > 0 else np.inf)
        excess = shares[:, None] * (table - best[:, None])
        return _LeastImpact(np.minimum(excess[spans > 0] / spans[spans > 0, None], 1), spans[spans > 0])


@dataclass(eq=False)
class _LeastImpact(LinearForm):
    """The Benders cuts of the p-median problem (Magnanti and Wong, 1981).

    With tᵢ the impact at sensor i, an event's impact is at least d − Σ max(d − tᵢ, 0) xᵢ for every d. The
    best d is that at which the weights of the sensors, in order of impact, first add up to 1. These rows give
    the bound of the textbook model, which has a variable for every entry of the table.
    """

    table: Floats  # (events, n), from 0 to 1
    prices: Floats
    is_whole = False

    def violated(self, x: Floats, y: Floats) -> Rows:
        used = np.flatnonzero(x > 0)
        impacts = np.pad(self.table[:, used], ((0, 0), (0, 1)), constant_values=1)
        order, weights = np.argsort(impacts, axis=1), np.append(x[used], 1)
        every = np.arange(len(order))
        level = impacts[every, order[every, (weights[order].cumsum(axis=1) >= 1 - 1e-9).argmax(axis=1)]]
        low = np.flatnonzero(level - np.maximum(level[:, None] - impacts, 0) @ weights > y + VIOLATED)
        return Rows(low, np.maximum(level[low, None] - self.table[low], 0), level[low])


@jax.jit
def _coverage_gains(
    seen: Bool[Array, "n events"], weights: Array, times: Array, taken: Array
) -> tuple[Array, Array]:
    counts = (seen & taken[:, None]).sum(axis=0)
    missed = jnp.where(counts < times, weights, 0)
    # A sensor that does not complete an event's count gets a part of its weight, more as it comes closer.
    return missed.sum(), jnp.where(seen, missed * (2 * counts + 1) / times / times, 0).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Covering(EventModel):
    seen: Bool[Array, "n events"]
    weights: Float[Array, " events"]
    times: int

    @property
    def _coverable(self) -> Bools:
        return np.asarray(self.seen).sum(axis=0) >= self.times

    @property
    def least(self) -> float:
        return float(np.asarray(self.weights)[~self._coverable].sum())

    def gains(self, taken: Bools) -> tuple[Any, Any]:
        return _coverage_gains(self.seen, self.weights, self.times, taken)

    def linear_form(self, most: float) -> LinearForm:
        seen, weights = np.asarray(self.seen)[:, self._coverable], np.asarray(self.weights)[self._coverable]
        labels = signature_labels(seen)
        prices = np.minimum(np.bincount(labels, weights), 2 * most if most > 0 else np.inf)
        return _Uncovered(seen.T[np.unique(labels, return_index=True)[1]], self.times, prices)


@dataclass(eq=False)
class _Uncovered(LinearForm):
    """Whichever j < `times` sensors are set aside, a covered event has `times` − j among the rest."""

    seen: Bools  # (events, n)
    times: int
    prices: Floats
    is_whole = True

    def violated(self, x: Floats, y: Floats) -> Rows:
        used = np.argsort(-x, kind="stable")[: (x > 0).sum()]
        seen = self.seen[:, used]
        weights, rank = seen * x[used], seen.cumsum(axis=1)
        aside = np.arange(min(self.times, len(used) + 1))
        met = np.array([(weights * (rank > j)).sum(axis=1) / (self.times - j) for j in aside])
        low = np.flatnonzero(1 - met.min(axis=0) > y + VIOLATED)
        best, rows = met.argmin(axis=0)[low, None], self.seen[low]
        rows[:, used] &= rank[low] > best
        return Rows(low, rows / (self.times - best), np.ones(len(low)))


def signature_labels(seen: Bools) -> Ints:
    """A number from 0 for each column, the same for equal columns."""
    packed = np.ascontiguousarray(np.pad(np.packbits(seen, axis=0), ((0, 1), (0, 0))).T)
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


def _pairs(sizes: Any) -> Any:
    return (sizes * (sizes - 1) // 2).sum()


@jax.jit
def _splitting_gains(seen: Bool[Array, "n events"], labels: Array) -> Array:
    inside = jax.ops.segment_sum(seen.T.astype(jnp.int32), labels, len(labels))
    return (inside * (jnp.bincount(labels, length=len(labels))[:, None] - inside)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Signatures(EventModel):
    seen: Bool[Array, "n events"]

    @property
    def least(self) -> float:
        return float(_pairs(np.bincount(signature_labels(np.asarray(self.seen)))))

    def floor(self, readings: int) -> float:
        """k sensors give at most 2ᵏ signatures, and groups of equal size have the fewest pairs."""
        groups = 2 ** min(readings, 40)
        size, larger = divmod(self.seen.shape[1], groups)
        return max(self.least, groups * size * (size - 1) // 2 + larger * size)

    def gains(self, taken: Bools) -> tuple[Any, Any]:
        labels = signature_labels(np.asarray(self.seen)[taken])
        return _pairs(np.bincount(labels)), _splitting_gains(self.seen, labels)

    def linear_form(self, most: float) -> LinearForm:
        return _Alike(np.asarray(self.seen).T)


class _Alike(LinearForm):
    """A pair of events looks alike unless a sensor sees just one of them.

    A pair gets its helper variable when it is first found to look alike. If they run out, the form is no
    longer exact, but it still gives a lower bound.
    """

    is_whole, is_tight = True, False

    def __init__(self, seen: Bools) -> None:
        self.seen, self.labels = seen, signature_labels(seen.T)
        self.prices = np.ones(min(len(seen) * (len(seen) - 1) // 2, MOST_PAIRS))
        self.helpers: dict[int, int] = {}  # by pair, which is held as one number

    def violated(self, x: Floats, y: Floats) -> Rows:
        seen, count = self.seen[:, x > 0], len(self.seen)
        weighted, found = seen * x[x > 0], []
        totals, known = weighted.sum(axis=1), np.array(list(self.helpers), np.int64)
        for rows in np.array_split(np.arange(count), 1 + count**2 // 2**20):
            missing = 1 - totals[rows, None] - totals + 2 * weighted[rows] @ seen.T
            own = np.flatnonzero((rows[0] <= known // count) & (known // count <= rows[-1]))
            missing.flat[known[own] - rows[0] * count] -= y[own]
            # Events that no sensor tells apart are counted in `least` already.
            low = np.flatnonzero((missing > VIOLATED) & (self.labels[rows, None] < self.labels))
            low = np.random.default_rng(len(known)).permutation(low)
            found += (
                rows[0] * count + low[np.argsort(-missing.flat[low], kind="stable")[:NEW_PAIRS]]
            ).tolist()
        for pair in found[:: 1 + len(found) // (2 * NEW_PAIRS)]:
            if len(self.helpers) < len(self.prices):
                self.helpers.setdefault(pair, len(self.helpers))
        pairs = np.array([pair for pair in found if pair in self.helpers], np.int64)
        helpers = np.array([self.helpers[pair] for pair in pairs.tolist()], np.int64)
        return Rows(
            helpers,
            np.array(self.seen[pairs // count] ^ self.seen[pairs % count], np.float64),
            np.ones(len(pairs)),
        )
