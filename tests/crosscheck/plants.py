"""A plant as the brute force sees it, and random flowsheets to build plants on."""

import itertools
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Plant:
    """One way of running a steady-state plant."""

    table: dict
    """Its [plant]. A scenario sets the keys in which its table differs from the first."""
    rows: dict
    """What a sensor reads of the unknowns, at each place. A line that is shut is left out."""
    nominal: dict | None = None
    """The usual value at each place, if percentages are to be drawn."""
    prior: list = field(default_factory=list)
    """(row, sd) pairs: readings that every design has."""
    kinds: dict | None = None
    """The places of each value of a sensor's `reads`; by default there is no `reads`."""
    may_shut: list = field(default_factory=list)
    """The places that some scenario lacks. The generator fills this in."""


class Flowsheet:
    """A random flowsheet in which every stream carries flow. Unit 0 is the surroundings.

    It grows by paths from one unit through new units to another. Each path closes a loop, and the flows round
    the loops are the unknowns. The last two paths are single streams, and can be shut.
    """

    def __init__(self, rng, streams, loops):
        long = max(loops - 2, 1)
        lengths = 1 + rng.multinomial(streams - loops - 1, np.ones(long) / long) + (np.arange(long) == 0)
        self.ends, self.loops, units = [], np.zeros((streams, loops)), 1
        for loop, length in enumerate([*lengths, *[1] * (loops - long)]):
            start, end = rng.choice(units, 2, replace=bool(length > 1))
            path = [start, *range(units, units + length - 1), end]
            back = self._path(end, start, self.ends[: lengths.sum()])
            self.loops[[*back, *range(len(self.ends), len(self.ends) + length)], loop] = 1
            self.ends += itertools.pairwise(path)
            units += length - 1
        self.spare = {loop: int(streams - loops + loop) for loop in range(long, loops)}
        self.names = [f"S{number}" for number in rng.permutation(streams)]
        self.order = sorted(range(streams), key=lambda stream: int(self.names[stream][1:]))

    @staticmethod
    def _path(start, end, streams):
        paths = {start: []}
        while end not in paths:
            for number, (source, target) in enumerate(streams):
                if source in paths and target not in paths:
                    paths[target] = [*paths[source], number]
        return paths[end]

    def shut(self, draws, scenario):
        """The loops that stand still in a scenario. In scenario None, the config outside them, all run."""
        if scenario is None:
            return []
        return draws.numbers.some(list(self.spare), draws.shape.pick([0, 1, 1, 2][: len(self.spare) + 2]))

    def table(self, shut, **columns):
        """[plant], with a figure for each stream under each of the keys `columns`."""
        streams = [
            {"name": self.names[stream]}
            | {key: f"U{unit}" for key, unit in zip(("from", "to"), self.ends[stream], strict=True) if unit}
            | {key: column[stream] for key, column in columns.items()}
            for stream in self.order
        ]
        closed = {"closed": [self.names[self.spare[loop]] for loop in shut]} if shut else {}
        return {"kind": "flowsheet", "streams": streams} | closed

    def by_place(self, shut, figures, suffix=""):
        """A figure for each stream that is open, by the name of its place."""
        closed = [self.spare[loop] for loop in shut]
        return {self.names[stream] + suffix: figures[stream] for stream in self.order if stream not in closed}
