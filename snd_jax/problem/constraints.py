"""Which masks are allowed: `lb <= A z <= ub`, beside the choice per place. Host code.

The count and the budget are rows like any other, with fast paths here and in three other forms of the same
constraints: tables over each place's options (`options.py`), compiled code (`polytope.py`), and a numbering
of the designs (`ranking.py`). No search does its own arithmetic on them.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import margins, rows
from snd_jax.problem.rows import Constraint


@pytree
class DenseRows:
    """`matrix @ mask <= limits`, or `==` where `equal`, for exchanges on the host or in compiled code."""

    matrix: Leaf  # (rows, n + 1); the last column is zero, and stands for no candidate
    limits: Leaf
    equal: tuple[bool, ...] = static()

    def allow_exchange(self, masks: Any, leaving: Any, entering: Any) -> Any:
        """Whether each mask fits after `leaving` goes and `entering` comes. The batch axis is first."""
        fits = True
        for row, limit, equal in zip(self.matrix, self.limits, self.equal, strict=True):
            used = (masks @ row[:-1]).reshape(-1, *[1] * (leaving.ndim - 1)) - row[leaving] + row[entering]
            fits = fits & (used == limit if equal else used <= limit)
        return fits


@dataclass(frozen=True, eq=False, repr=False)
class Constraints:
    """All that limits a design without scoring it. `Problem` checks the arguments and builds this."""

    lower: Bools
    """The installed candidates."""
    upper: Bools
    """The candidates that are not forbidden."""
    places: Ints
    per_place: int
    costs: Floats
    count: int | None
    budget: float | None
    given: tuple[Constraint, ...]
    """The user's linear constraints."""

    def __post_init__(self) -> None:
        if (both := np.flatnonzero(self.lower > self.upper)).size:
            raise InputError(f"Candidate {both[0]} is both installed and forbidden.")
        if (least := self.vacancies.min()) < 0:
            held = self.per_place - least
            raise InputError(f"A place has {held} installed sensors, but `per_place` is {self.per_place}.")
        if self.count is not None and self.count > (room := self._room):
            raise InputError(f"`count` is {self.count}, but there is room for only {room} new sensors.")

    @functools.cached_property
    def free(self) -> Bools:
        """The candidates that a search decides."""
        return self.upper & ~self.lower

    @functools.cached_property
    def vacancies(self) -> Ints:
        """How many new sensors each place may take."""
        return self.per_place - np.bincount(self.places, self.lower).astype(np.int64)

    @property
    def _room(self) -> int:
        return int(np.minimum(np.bincount(self.places, self.free), self.vacancies).sum())

    @property
    def spendable(self) -> float:
        """The largest total price that fits the budget."""
        return np.inf if self.budget is None else self.budget * (1 + margins.LIMIT)

    @property
    def is_counted(self) -> bool:
        return self.count is not None

    @property
    def is_budgeted(self) -> bool:
        return self.budget is not None

    @property
    def allows_dropping(self) -> bool:
        """Whether a design that fits is sure to fit after any new sensor is dropped."""
        if self.is_counted or not self.given:
            return not self.is_counted
        matrix, _, equal = self.side_rows
        return not equal.any() and bool((matrix.data > 0).all())

    @property
    def only_count(self) -> int | None:
        """The count, if there is neither a budget nor a linear constraint beside it."""
        return None if self.is_budgeted or self.given else self.count

    def resources(self) -> Iterator[tuple[Floats, float, bool]]:
        """The count and the budget, if set: what each candidate takes, the limit, and if it must be met."""
        if self.count is not None:
            yield (~self.lower).astype(np.float64), self.count, True
        if self.budget is not None:
            yield self.costs, self.spendable, False

    def budget_within(self, most: float) -> float:
        """The budget that also keeps the total price at or below `most`."""
        return min(most, self.costs.sum() if self.budget is None else self.budget)

    def most_sensors(self) -> int:
        """An upper bound on the number of new sensors in a design that fits."""
        affordable = (np.sort(self.costs[self.free]).cumsum() <= self.spendable * (1 + margins.LIMIT)).sum()
        most = int(min(int(affordable), self._room if self.count is None else self.count))
        if (
            self.given
            and not self.is_counted
            and (weights := self.minimise(-self.free.astype(np.float64))) is not None
        ):
            # Rounding up is a wide margin for the tolerances of the linear program.
            most = min(most, int(np.ceil(weights @ self.free - 1e-3)))
        return most

    def can_grow(self, masks: Bools) -> Bools:
        """Whether each design is within the budget and short of the count."""
        is_short = self.count is None or (masks & self.free).sum(axis=-1) < self.count
        return (masks @ self.costs <= self.spendable) & is_short

    @functools.cached_property
    def _crowded(self) -> tuple[Ints, Ints]:
        """The candidates at places with more than `per_place`, sorted by place; and where each starts."""
        members = np.flatnonzero(np.bincount(self.places)[self.places] > self.per_place)
        members = members[np.argsort(self.places[members], kind="stable")]
        return members, np.flatnonzero(np.diff(self.places[members], prepend=-1))

    @functools.cached_property
    def _given_rows(self) -> Constraint:
        return rows.widened(rows.stacked(self.given, len(self.places)))

    def satisfied(self, masks: Bools) -> Bools:
        """Which of the designs `(..., n)` fit."""
        flat = masks.reshape(-1, masks.shape[-1])
        fits = flat[:, self.lower].all(axis=1) & ~flat[:, ~self.upper].any(axis=1)
        if self.budget is not None:
            fits &= flat @ self.costs <= self.spendable
        if self.count is not None:
            fits &= flat[:, ~self.lower].sum(axis=1) == self.count
        members, firsts = self._crowded
        if len(members):
            fits &= (np.add.reduceat(flat[:, members], firsts, axis=1, dtype=np.int32) <= self.per_place).all(
                1
            )
        if self.given:
            used = (self._given_rows.A @ flat.T).T
            fits &= ((self._given_rows.lb <= used) & (used <= self._given_rows.ub)).all(axis=1)
        return np.asarray(fits).reshape(masks.shape[:-1])

    @functools.cached_property
    def side_rows(self) -> tuple[Any, Floats, Bools]:
        """The user's rows over the free candidates, as `matrix @ z <= limits`, or `==` where `equal`.

        The matrix is sparse. Rows that every design meets are left out.
        """
        from scipy import sparse

        given = self._given_rows
        matrix, held = given.A @ sparse.diags_array(1.0 * self.free), given.A @ self.lower
        matrix.eliminate_zeros()
        low, high, equal = given.lb - held, given.ub - held, given.lb == given.ub
        least, most = matrix.minimum(0).sum(axis=1), matrix.maximum(0).sum(axis=1)
        above, below = (most > high) | equal & (least < low), (least < low) & ~equal
        return (
            sparse.vstack([matrix[above], -matrix[below]], format="csr"),
            np.concatenate([high[above], -low[below]]),
            np.concatenate([equal[above], equal[below]]),
        )

    def dense_rows(self, most: int) -> DenseRows | None:
        """The count, the budget and the user's rows, unless the user has more than `most` of them."""
        found = list(self.resources())
        if self.given:
            matrix, limits, equal = self.side_rows
            if len(limits) > most:
                return None
            found += zip(matrix.toarray(), limits, equal.tolist(), strict=True)
        dense = np.array([row for row, _, _ in found]).reshape(len(found), len(self.places))
        limits = np.array([limit for _, limit, _ in found], np.float64)
        return DenseRows(np.pad(dense, ((0, 0), (0, 1))), limits, tuple(equal for _, _, equal in found))

    def column_labels(self) -> Ints:
        """A label per candidate. Those with one label have the same entry in each of the user's rows."""
        if not self.given:
            return np.zeros(len(self.places), np.int64)
        columns, labels = self._given_rows.A.tocsc(), dict[bytes, int]()
        spans = map(slice, columns.indptr[:-1], columns.indptr[1:])
        keys = (columns.indices[span].tobytes() + columns.data[span].tobytes() for span in spans)
        return np.array([labels.setdefault(key, len(labels)) for key in keys])

    @functools.cached_property
    def _named(self) -> list[Constraint]:
        """Every constraint but the variable bounds, with a name for messages."""
        from scipy import sparse

        named: list[Constraint] = []
        for row, limit, equal in self.resources():
            name = f"the count of {self.count}" if equal else f"the budget of {self.budget:,.10g}"
            named += rows.checked(Constraint(row, limit if equal else -np.inf, limit, name), len(row))
        members, firsts = self._crowded
        if len(members):
            entries = np.ones(len(members)), members, np.append(firsts, len(members))
            matrix = sparse.csr_array(entries, shape=(len(firsts), len(self.places)))
            name = f"the limit of {self.per_place} per place"
            named += rows.checked(Constraint(matrix, ub=self.per_place, name=name), len(self.places))
        return named + [rows.widened(constraint) for constraint in self.given]

    def linear(self) -> Constraint:
        """All rows in one sparse matrix: the count, the budget, the limit per place, then the user's."""
        return rows.stacked(self._named, len(self.places))

    def propagate(self, lower: Bools | None = None, upper: Bools | None = None) -> tuple[Bools, Bools] | None:
        """The candidates that must be on and that may be on, given those; None if then no design fits."""
        lower = self.lower if lower is None else self.lower | lower
        return rows.propagate(self.linear(), lower, self.upper if upper is None else self.upper & upper)

    def minimise(self, prices: Floats, *, integer: bool = False) -> Floats | None:
        """Weights of least total price in the linear relaxation, or with `integer` the best mask found."""
        return rows.minimise(prices, self.linear(), self.lower, self.upper, integer=integer)[0]

    def repair(self, mask: Bools) -> Bools | None:
        """A design that fits and differs from `mask` in as few candidates as HiGHS can find, if any."""
        if self.satisfied(mask):
            return mask
        nearest = self.minimise(1 - 2.0 * mask, integer=True)
        return nearest > 0 if nearest is not None and self.satisfied(nearest > 0) else None

    def conflict(self) -> tuple[str, ...]:
        """The names of constraints that no design meets together, of which none can be left out.

        Empty if no contradiction is proved. The set is found by QuickXplain (Junker, 2004).
        """
        size = len(self.places)
        lists = [
            rows.checked(Constraint(1.0 * members, total, total, f"the {name} sensors"), size)[0]
            for name, members, total in (
                ("installed", self.lower, self.lower.sum()),
                ("forbidden", ~self.upper, 0),
            )
            if members.any()
        ]

        def contradict(constraints: list[Constraint]) -> bool:
            together, bounds = rows.stacked(constraints, size), (np.zeros(size, bool), np.ones(size, bool))
            if (fixed := rows.propagate(together, *bounds)) is None:
                return True
            if rows.is_met_by_first_fit(together, *fixed):
                return False
            return rows.minimise(np.zeros(size), together, *fixed, integer=True)[1]

        def needed(kept: list[Constraint], suspects: list[Constraint]) -> list[Constraint]:
            if contradict(kept):
                return []
            if len(suspects) == 1:
                return suspects
            first, second = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
            second = needed(kept + first, second)
            return needed(kept + second, first) + second

        everything = self._named + lists
        if not contradict(everything):
            return ()
        return tuple(dict.fromkeys(constraint.name for constraint in needed([], everything)))
