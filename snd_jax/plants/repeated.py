"""A plant whose sensors can be read at several moments, so that each reading is a candidate of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network


@runtime_checkable
class Repeated(Protocol):
    """Its place t·n + i is place i of the plant `once` at moment t, and is named like `level@3`."""

    @property
    def once(self) -> Plant: ...

    @property
    def moments(self) -> tuple[str, ...]: ...


def repeated_places(places: Sequence[str], moments: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{place}@{moment}" for moment in moments for place in places)


@dataclass(frozen=True, eq=False)
class Stepped(Plant):
    """A dynamic plant at each step of a horizon."""

    once: Plant
    moments: tuple[str, ...]


class RepeatedNetwork(Network):
    """The candidates of a `Repeated` plant. A name without a moment means that sensor at every moment."""

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        found = defaultdict[str, list[int]](list)
        for index, candidate in enumerate(self.candidates):
            for place, _, moment in (name.rpartition("@") for name in candidate.places):
                typed = f"{place}:{candidate.sensor}"
                for spelling in (place, typed, f"{typed}@{moment}"):
                    found[spelling].append(index)
            if candidate.bundle:
                found[f"{candidate.sensor}@{moment}"].append(index)
        return dict(found) | super()._by_spelling
