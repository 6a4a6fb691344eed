"""The random family `flowsheet`: a made-up site, as the rows of a balanced stream table.

A site is a few areas, each a train of about a dozen units. Every further stream closes one more route along
the trains, and adds its flow to all of that route. So the flows balance, and each such stream is one more
degree of freedom. No formula here may ever change.
"""

import math
from dataclasses import dataclass
from typing import Any

from snd_jax.errors import InputError
from snd_jax.plants.seeded.draws import Draws

_LAYOUT, _METERS = 3, 4  # the purposes of the draws, after those of `matrices`
_UNITS_PER_AREA = 11
_PERCENTS = (1.0, 1.5, 2.0, 3.0)
# A side stream is drawn again this many times if it would run beside another stream.
_REDRAWS = 8


@dataclass(frozen=True)
class _Area:
    units: list[str]
    first: int  # stream `first + k` enters unit k, and one more leaves the last unit
    throughput: float

    def up_to(self, unit: int) -> list[int]:
        """The streams from the surroundings to a unit."""
        return list(range(self.first, self.first + unit + 1))

    def on_from(self, unit: int) -> list[int]:
        """The streams from a unit to the surroundings."""
        return list(range(self.first + unit + 1, self.first + len(self.units) + 1))


Route = tuple[str | None, str | None, list[int]]
"""The two ends of a new stream, and the streams that close its route."""


class _Site:
    def __init__(self, seed: int) -> None:
        self.draws = Draws(seed, _LAYOUT)
        self.areas: list[_Area] = []
        self.ends: list[tuple[str | None, str | None]] = []
        self.joined: set[tuple[str | None, str | None]] = set()
        self.flows: list[float] = []

    def add(self, flow: float, route: Route) -> None:
        for stream in route[2]:
            self.flows[stream] += flow
        self.ends.append(route[:2])
        self.joined.add(route[:2])
        self.flows.append(flow)

    def add_area(self, length: int, dosed: bool) -> None:
        """A train with its dosing line. An earlier area feeds it, and takes part of its product back."""
        draws, units = self.draws, [f"A{len(self.areas) + 1}-U{number + 1}" for number in range(length)]
        area = _Area(units, len(self.flows), draws.log_uniform(3, 500))
        for source, target in zip([None, *units], [*units, None], strict=True):
            self.add(area.throughput, (source, target, []))
        if dosed:
            unit = length - 1 - draws.below(max(length - 1, 1))
            self.add(area.throughput * draws.log_uniform(1e-3, 1e-2), (None, units[unit], area.on_from(unit)))
        if self.areas:
            supplier = self.areas[draws.below(len(self.areas))]
            taken = draws.below(len(supplier.units) - 2)
            feed = supplier.units[taken], units[0], supplier.up_to(taken) + area.on_from(0)
            back = units[-1], supplier.units[taken + 2], area.up_to(length - 1) + supplier.on_from(taken + 2)
            self.add(area.throughput * draws.between(0.3, 1), feed)
            self.add(area.throughput * draws.between(0.05, 0.3), back)
        self.areas.append(area)

    def _side_route(self, area: _Area) -> Route:
        first = self.draws.below(len(area.units))
        last = min(first + 1 + self.draws.below(4), len(area.units) - 1)
        upstream, downstream = area.units[first], area.units[last]
        routes: list[Route] = [
            (upstream, None, area.up_to(first)),  # a side draw
            (None, upstream, area.on_from(first)),  # a side feed
            (downstream, upstream, area.on_from(first)[: last - first]),  # a recycle
            (upstream, downstream, area.up_to(first) + area.on_from(last)),  # a bypass
        ]
        return routes[self.draws.below(4 if last > first else 2)]

    def add_side_stream(self, area: _Area) -> None:
        for _ in range(_REDRAWS):
            route = self._side_route(area)
            if route[:2] not in self.joined:
                break
        self.add(area.throughput * self.draws.between(0.05, 0.5), route)


def site(streams: int, seed: int = 0, unknowns: int | None = None) -> list[dict[str, Any]]:
    """A site with exactly `streams` streams, of which `unknowns` are independent; by default half.

    Each row has `name`, `from`, `to`, `flow`, and the meter on offer: an `sd` of 1 to 3% of the flow, and a
    `cost` that grows with the flow. The flows of a large site span about five decades.

    >>> [(row["from"], row["to"]) for row in site(4)]
    [(None, 'A1-U1'), ('A1-U1', 'A1-U2'), ('A1-U2', None), (None, 'A1-U2')]
    """
    unknowns = streams // 2 if unknowns is None else unknowns
    if not 0 < unknowns < streams:
        raise InputError(
            f"A flowsheet of {streams} streams (`candidates`) cannot have {unknowns} `unknowns`: each unit's "
            "balance takes one away, and one must be left. Give more candidates than unknowns."
        )
    built, units = _Site(seed), streams - unknowns
    # An area takes up to four degrees of freedom: its train, its dosing line and two streams to its supplier.
    areas = max(min(units // _UNITS_PER_AREA, unknowns // 4), 1)
    for number in range(areas):
        built.add_area((units + number) // areas, dosed=unknowns > 1)
    while len(built.flows) < streams:
        built.add_side_stream(built.areas[len(built.flows) % areas])

    percents, factors = Draws(seed, _METERS).uniform(2, streams).tolist()
    return [
        {"name": f"S{number + 1}", "from": source, "to": target, "flow": flow}
        | {
            "sd": flow * _PERCENTS[int(len(_PERCENTS) * percents[number])] / 100,
            "cost": 10.0 * round((90 + 30 * math.sqrt(flow)) * (0.7 + 0.7 * factors[number])),
        }
        for number, ((source, target), flow) in enumerate(zip(built.ends, built.flows, strict=True))
    ]
