"""The designs of a problem as one choice per place.

An option is a set of candidates that may stand together at a place. Option 0 is no new sensor, and the rest
follow in order of size and price. Catalogues, periods and duplicates all become options, so no search has to
know them. Tables are (options, places), padded where a place has fewer options.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError
from snd_jax.problem.problem import Problem

MOST_OPTIONS = 4096


def _multisets(kinds: list[list[int]], room: int) -> Iterator[tuple[int, ...]]:
    """Each way to take up to `room` candidates, with the copies of one kind taken in order."""
    yield ()
    for first, copies in enumerate(kinds if room else ()):
        for taken in range(1, min(len(copies), room) + 1):
            for rest in _multisets(kinds[first + 1 :], room - taken):
                yield (*copies[:taken], *rest)


class Space:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        kinds: dict[int, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index in np.flatnonzero(problem.free).tolist():
            kinds[problem.places[index]][problem.kinds[index], problem.costs[index]].append(index)
        held = np.bincount(problem.places, problem.installed).astype(int)
        places = []
        for place, by_kind in kinds.items():
            every = _multisets(list(by_kind.values()), problem.per_place - held[place])
            options = list(itertools.islice(every, MOST_OPTIONS + 1))
            if len(options) > MOST_OPTIONS:
                raise InputError(
                    f"One place can be equipped in more than {MOST_OPTIONS} ways. "
                    "Lower `per_place`, or offer fewer sensor types or periods there."
                )
            if len(options) > 1:
                places.append(sorted(options, key=lambda own: (len(own), problem.costs[list(own)].sum())))
        self.options = places or [[()]]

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

    @property
    def binary(self) -> bool:
        """Whether each place simply takes its one candidate or not."""
        return len(self.valid) == 2 and bool(self.valid.all())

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
        """At each place, the largest option that the mask contains."""
        contained = np.pad(masks, ((0, 0), (0, 1)), constant_values=True)[:, self.members].all(axis=3)
        return np.where(contained & self.valid, self.counts, -1).argmax(axis=1)

    def total(self, table: Floats, choices: Ints) -> Floats:
        """The sum of an (options, places) table over each design's choices."""
        return table[choices, self.index].sum(axis=-1)

    def excess(self, count: Any, cost: Any) -> Any:
        """How far totals are from the count and over the budget, in sensors; 0 if they fit."""
        over = np.maximum(cost - self.problem.spendable, 0) / (self.costs.max() or 1.0)
        return over + (0 if self.problem.count is None else np.abs(count - self.problem.count))
