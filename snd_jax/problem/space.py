"""The designs of a problem as one choice per place.

An option is a set of new sensors that may stand together at a place. Options are in order of size and price,
so option 0 is no new sensor, unless a constraint asks for one there. Catalogues, periods and copies all
become options, so no search has to know them. Tables are (options, places), padded for short catalogues.
"""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError
from snd_jax.problem.options import OptionConstraints, row_of
from snd_jax.problem.problem import Problem

MOST_OPTIONS = 4096
# The most designs of one batch that are repaired by an integer program, where single changes fail.
MOST_INTEGER_REPAIRS = 4

Option = tuple[int, ...]


def _multisets(kinds: list[list[int]], room: int) -> Iterator[Option]:
    """Each way to take up to `room` candidates, with the copies of one kind taken in order."""
    yield ()
    for first, copies in enumerate(kinds if room else ()):
        for taken in range(1, min(len(copies), room) + 1):
            for rest in _multisets(kinds[first + 1 :] if room > taken else [], room - taken):
                yield (*copies[:taken], *rest)


def _options(kinds: list[list[int]], room: int, costs: list[float]) -> list[Option]:
    options = list(itertools.islice(_multisets(kinds, room), MOST_OPTIONS + 1))
    if len(options) > MOST_OPTIONS:
        raise InputError(
            f"One place can be equipped in more than {MOST_OPTIONS} ways. "
            "Lower `per_place`, or offer fewer sensor types or periods there."
        )

    def price(option: Option) -> float:
        # Not `sum`, whose rounding depends on the version of Python, since checkpoints rely on the order.
        return functools.reduce(operator.add, map(costs.__getitem__, option), 0.0)

    return sorted(options, key=lambda option: (len(option), price(option)))


class Space:
    def __init__(self, problem: Problem) -> None:
        self.problem, constraints, free = problem, problem.constraints, np.flatnonzero(problem.free)
        self._linking, local = self._split_rows() if constraints.given else ([], {})
        # A place with one candidate and no row of its own takes it or not. Those may be very many.
        is_plain = (np.bincount(problem.places[free], minlength=len(constraints.vacancies)) == 1) & (
            constraints.vacancies > 0
        )
        is_plain[list(local)] = False
        plain = free[is_plain[problem.places[free]]]
        others = self._other_places(free[~is_plain[problem.places[free]]], local)

        # Places are in the order of their first free candidates.
        position = np.argsort(np.argsort(np.append(plain, list(others))))
        longest = max(map(len, others.values()), default=0)
        shape = max(2, longest), max(len(position), 1)
        widest = max([1, *(len(options[-1]) for options in others.values())])
        self.members: Ints = np.full((*shape, widest), problem.size)
        """The candidates of each option, padded with n."""
        self.valid: Bools = np.zeros(shape, bool)
        self.valid[0], self.valid[1, position[: len(plain)]] = True, True
        self.members[1, position[: len(plain)], 0] = plain
        for place, options in zip(position[len(plain) :].tolist(), others.values(), strict=True):
            self.valid[: len(options), place] = True
            self.members[: len(options), place] = [
                option + (problem.size,) * (widest - len(option)) for option in options
            ]
        self.costs = self.totals(problem.costs)
        self.counts = self.totals(np.ones(problem.size))
        self.index = np.arange(shape[1])

    def _split_rows(self) -> tuple[list[int], dict[int, list[int]]]:
        """The numbers of the user's rows that link places, and of those within each single place."""
        matrix, local = self.problem.constraints.side_rows[0], defaultdict(list)
        numbers, places = np.flatnonzero(np.diff(matrix.indptr)), self.problem.places[matrix.indices]
        low, high = (pick.reduceat(places, matrix.indptr[numbers]) for pick in (np.minimum, np.maximum))
        for number, place in zip(numbers[low == high].tolist(), low[low == high].tolist(), strict=True):
            local[place].append(number)
        return np.setdiff1d(np.arange(matrix.shape[0]), numbers[low == high]).tolist(), local

    def _other_places(self, candidates: Ints, local: dict[int, list[int]]) -> dict[int, list[Option]]:
        """The options of the places of `candidates` that have any, by each place's first candidate."""
        problem, constraints, self._copies = self.problem, self.problem.constraints, list[list[int]]()
        if not len(candidates):
            return {}
        costs, kinds, found = problem.costs.tolist(), dict[int, dict[Any, list[int]]](), {}
        columns = problem.places, problem.kinds, problem.costs, constraints.column_labels()
        for candidate, place, *kind in zip(
            candidates.tolist(), *(each[candidates].tolist() for each in columns), strict=True
        ):
            kinds.setdefault(place, {}).setdefault(tuple(kind), []).append(candidate)
        for place, by_kind in kinds.items():
            groups = list(by_kind.values())
            self._copies += [copies for copies in groups if len(copies) > 1]
            options = _options(groups, int(constraints.vacancies[place]), costs)
            for number in local.get(place, ()):
                # A row that no option meets stays among the constraints, which then report it.
                kept = self._meeting(number, options)
                options, self._linking = kept or options, sorted(self._linking + [number] * (not kept))
            if options != [()]:
                found[groups[0][0]] = options
        return found

    def _meeting(self, number: int, options: list[Option]) -> list[Option]:
        """Those of one place's `options` that meet one of the user's rows."""
        matrix, limits, equal = self.problem.constraints.side_rows
        span = slice(*matrix.indptr[number : number + 2])
        entries = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        sums = (sum(entries.get(member, 0.0) for member in option) for option in options)
        limit, is_equal = limits[number], equal[number]
        return [
            option
            for option, used in zip(options, sums, strict=True)
            if used == limit or (used < limit and not is_equal)
        ]

    @functools.cached_property
    def options(self) -> list[list[Option]]:
        """The options of each place."""
        size, lengths = self.problem.size, self.valid.sum(axis=0).tolist()
        tables = zip(self.members.swapaxes(0, 1).tolist(), lengths, strict=True)
        return [
            [tuple(member for member in option if member < size) for option in table[:length]]
            for table, length in tables
        ]

    @functools.cached_property
    def holders(self) -> Ints:
        """The flat numbers of the options that hold each candidate, padded with the number of options."""
        members = self.members.reshape(self.valid.size, -1)
        options, slots = np.nonzero(members < self.problem.size)
        order = np.argsort(members[options, slots], kind="stable")
        options, candidates = options[order], members[options, slots][order]
        column = np.arange(len(order)) - np.searchsorted(candidates, candidates)
        holders = np.full((self.problem.size, column.max(initial=0) + 1), self.valid.size)
        holders[candidates, column] = options
        return holders

    @functools.cached_property
    def constraints(self) -> OptionConstraints:
        """The problem's constraints that the options do not already keep."""
        side = []
        for number in self._linking:
            matrix, limits, equal = self.problem.constraints.side_rows
            side.append(
                row_of(self.totals(matrix[[number]].toarray()[0]), limits[number], bool(equal[number]))
            )
        return OptionConstraints(self.problem.constraints, self.valid, self.counts, self.costs, side)

    @property
    def binary(self) -> bool:
        """Whether each place simply takes its one candidate or not."""
        return len(self.valid) == 2 and bool((self.counts == [[0], [1]]).all())

    def totals(self, figures: Floats) -> Floats:
        """A figure per candidate, summed over each option."""
        return np.append(figures, 0.0)[self.members].sum(axis=2)

    def masks(self, choices: Ints) -> Bools:
        """The masks of designs given as (designs, places) option numbers."""
        masks = np.tile(np.append(self.problem.installed, False), (len(choices), 1))
        masks[np.arange(len(choices))[:, None, None], self.members[choices, self.index]] = True
        return np.ascontiguousarray(masks[:, :-1])

    def spread(self, weights: Any) -> Floats:
        """The relaxed masks of (designs, options, places) weights."""
        flat = np.pad(weights.reshape(len(weights), self.valid.size), ((0, 0), (0, 1)))
        return np.minimum(flat[:, self.holders].sum(axis=2) + self.problem.installed, 1.0)

    def choices(self, masks: Bools) -> Ints:
        """At each place, the largest option that the mask contains, whichever copies it holds."""
        padded = np.pad(masks, ((0, 0), (0, 1)), constant_values=True)
        for copies in self._copies:
            padded[:, copies] = np.arange(len(copies)) < masks[:, copies].sum(axis=1, keepdims=True)
        return np.where(padded[:, self.members].all(axis=3) & self.valid, self.counts, -1).argmax(axis=1)

    def picked(self, table: Floats, choices: Ints) -> Floats:
        """The entry of an (options, places) table at each place, for one design. Quick if few are bought."""
        entries, held = table[0].copy(), np.flatnonzero(choices != 0)
        entries[held] = table[choices[held], held]
        return entries

    def total(self, table: Floats, choices: Ints) -> Floats:
        """The sum of an (options, places) table over each design's choices."""
        return table[choices, self.index].sum(axis=-1)

    def repair(self, choices: Ints, preference: Floats | None = None, *, fill: bool = False) -> Ints:
        """Designs near `choices` that fit the constraints, where such are found. See `OptionConstraints`."""
        preference = np.zeros((len(choices), *self.valid.shape)) if preference is None else preference
        choices = self.constraints.repair(choices, preference, fill=fill)
        if self.constraints.side:
            for row in np.flatnonzero(~self.constraints.fit(choices))[:MOST_INTEGER_REPAIRS]:
                if (mask := self.problem.constraints.repair(self.masks(choices[row, None])[0])) is None:
                    break
                choices[row] = self.choices(mask[None])[0]
        return choices
