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
        self.problem, constraints, costs = problem, problem.constraints, problem.costs.tolist()
        keys = list(zip(problem.kinds.tolist(), costs, constraints.column_labels().tolist(), strict=True))
        kinds: dict[int, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for candidate in np.flatnonzero(problem.free).tolist():
            kinds[int(problem.places[candidate])][keys[candidate]].append(candidate)
        self._copies = [
            copies for by_kind in kinds.values() for copies in by_kind.values() if len(copies) > 1
        ]
        by_place = {
            place: _options(list(by_kind.values()), int(constraints.vacancies[place]), costs)
            for place, by_kind in kinds.items()
        }
        self._linking = self._apply_local_rows(by_place) if constraints.given else []
        self.options = [options for options in by_place.values() if options != [()]] or [[()]]

        shape = max(2, *map(len, self.options)), len(self.options)
        widest = max(1, *(len(options[-1]) for options in self.options))
        self.members: Ints = np.full((*shape, widest), problem.size)
        """The candidates of each option, padded with n."""
        self.valid: Bools = np.zeros(shape, bool)
        holding = defaultdict(list)
        for place, options in enumerate(self.options):
            self.valid[: len(options), place] = True
            for option, candidates in enumerate(options):
                self.members[option, place, : len(candidates)] = candidates
                for candidate in candidates:
                    holding[candidate].append(option * shape[1] + place)
        self.holders: Ints = np.full(
            (problem.size, max(map(len, holding.values()), default=1)), self.valid.size
        )
        """The flat numbers of the options that hold each candidate, padded with the number of options."""
        for candidate, holders in holding.items():
            self.holders[candidate, : len(holders)] = holders
        self.costs = self.totals(problem.costs)
        self.counts = self.totals(np.ones(problem.size))
        self.index = np.arange(shape[1])

    def _apply_local_rows(self, by_place: dict[int, list[Option]]) -> list[int]:
        """Remove the options that break a row within one place. Returns the numbers of the other rows."""
        (matrix, limits, equal), linking = self.problem.constraints.side_rows, []
        for number, span in enumerate(map(slice, matrix.indptr[:-1], matrix.indptr[1:])):
            entries = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
            places, kept = set(self.problem.places[matrix.indices[span]].tolist()), []
            for option in by_place[min(places)] if len(places) == 1 else ():
                used = sum(entries.get(member, 0.0) for member in option)
                if used == limits[number] or (used < limits[number] and not equal[number]):
                    kept.append(option)
            if kept:
                by_place[min(places)] = kept
            else:
                linking.append(number)
        return linking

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
