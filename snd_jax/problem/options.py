"""The constraints as tables over each place's options, for searches that change one place at a time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem.constraints import Constraints


class Row(NamedTuple):
    """The sum of `table` over a design's choices must be at most `limit`, or `equal` to it."""

    table: Floats  # (options, places)
    limit: float
    equal: bool
    unit: float  # about what one sensor takes

    def excess(self, used: Any) -> Any:
        """How far `used` is from fitting, in sensors."""
        return (np.abs(used - self.limit) if self.equal else np.maximum(used - self.limit, 0)) / self.unit


def row_of(table: Floats, limit: float, equal: bool) -> Row:
    return Row(table, limit, equal, float(np.abs(table).max()) or 1.0)


class OptionConstraints:
    """The rows that tie places together. Designs are (designs, places) option numbers."""

    def __init__(
        self, whole: Constraints, valid: Bools, counts: Floats, costs: Floats, side: list[Row]
    ) -> None:
        self._whole, self._valid, self._index = whole, valid, np.arange(valid.shape[1])
        self.count = None if whole.count is None else Row(counts, whole.count, True, 1.0)
        self.budget = None if whole.budget is None else row_of(costs, whole.spendable, False)
        self.side = side
        """The user's rows."""
        self.rows = [row for row in (self.count, self.budget) if row is not None] + side

    def usage(self, row: Row, choices: Ints) -> Floats:
        return row.table[choices, self._index].sum(axis=-1)

    def excess(self, usages: Iterable[Any]) -> Any:
        """How far designs are from fitting, given what they use of each of `rows`; 0 if they fit."""
        return sum((row.excess(used) for row, used in zip(self.rows, usages, strict=True)), np.float64(0))

    def fit(self, choices: Ints) -> Bools:
        excess = self.excess(self.usage(row, choices) for row in self.rows)
        return np.broadcast_to(excess == 0, choices.shape[:-1])

    def fit_pairs(self, choices: Ints, option: Ints, place: Ints, first: Ints, second: Ints) -> Bools:
        """Whether one design fits after each pair of the changes (`option`, `place`)."""

        def used(row: Row) -> Floats:
            change = row.table[option, place] - row.table[choices[place], place]
            return self.usage(row, choices) + change[first] + change[second]

        return np.broadcast_to(self.excess(map(used, self.rows)) == 0, first.shape)

    def can_complete(self, designs: Ints, unbought: Bools) -> Bools:
        """Whether buying more of the candidates `unbought` might still make each design fit."""
        fits = np.ones(len(designs), bool)
        spent = 0.0 if self.budget is None else self.usage(self.budget, designs)
        if self.count is not None:
            # Keep enough money for the cheapest sensors that the count still needs.
            cheapest = np.append(0, np.sort(self._whole.costs[unbought]).cumsum())
            missing = self.count.limit - self.usage(self.count, designs)
            fits &= missing >= 0
            spent = spent + cheapest[np.clip(missing, 0, len(cheapest) - 1).astype(int)]
        for row in self.side:
            for sign in (1, -1) if row.equal else (1,):
                least = np.minimum.accumulate(np.where(self._valid, sign * row.table, np.inf)[::-1])[::-1]
                fits &= least[designs, self._index].sum(axis=1) <= sign * row.limit
        return fits & (spent <= self._whole.spendable)

    def mending(self, choices: Ints, designs: Ints) -> Ints:
        """The numbers of the `designs` that are closer than `choices` to one of the user's rows, if any is.

        Otherwise the numbers of them all.
        """
        closer = np.zeros(len(designs), bool)
        for row in self.side:
            if (now := row.excess(self.usage(row, choices))) > 0:
                closer |= row.excess(self.usage(row, designs)) < now
        return np.flatnonzero(closer | ~closer.any())

    def repair(self, choices: Ints, preference: Floats, *, fill: bool) -> Ints:
        """Change one place at a time while that brings a design closer, losing the least `preference`.

        `preference` is (designs, options, places). With `fill`, what is left of a budget is then spent.
        """
        choices, active = choices.copy(), np.arange(len(choices) if self.rows else 0)
        fill = fill and self.budget is not None and self.count is None

        def changed(row: Row, current: Ints) -> Floats:
            taken = row.table[current, self._index][:, None, :]
            return taken.sum(axis=2, keepdims=True) - taken + row.table

        while len(active):
            current = choices[active]
            now = self.excess(self.usage(row, current) for row in self.rows)[:, None, None]
            then = self.excess(changed(row, current) for row in self.rows)
            useful = then < now * (1 - 1e-12) - 1e-13
            if fill:
                useful |= (now == 0) & (then == 0) & (np.arange(len(self._valid))[:, None] > current[:, None])
            gain = preference[active] - np.take_along_axis(preference[active], current[:, None, :], axis=1)
            gain = np.where(useful & self._valid, gain, -np.inf).reshape(len(active), -1)
            moves = gain.max(axis=1) > -np.inf
            option, place = np.divmod(gain.argmax(axis=1)[moves], len(self._index))
            active = active[moves]
            choices[active, place] = option
        return choices
