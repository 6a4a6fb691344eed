"""What a flowsheet shows: which streams have sensors and, of a large plant, which parts to draw."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from snd_jax.errors import listed
from snd_jax.plants.formulas.parser import names_in
from snd_jax.report.decision import Decision
from snd_jax.report.phrases import places, shortened

# A neighbourhood holds at most this many streams, and this many entering or leaving one unit.
MOST_STREAMS, MOST_ON_A_SIDE = 12, 4
MOST_READINGS = 6  # in a stream's label


def _read(decision: Decision) -> Iterator[tuple[str, str]]:
    """Each place that has a sensor, with "installed" or "new"."""
    for key, state in (("installed", "installed"), ("sensors", "new")):
        yield from ((place, state) for sensor in decision.run.get(key, ()) for place in places(sensor))


def marks(decision: Decision) -> dict[str, str]:
    """Each stream or tank that has a sensor: "new" if one is bought for it, and otherwise "installed"."""
    return {decision.stream_of(place): state for place, state in _read(decision)}


def asked_about(decision: Decision) -> list[str]:
    """The streams and tanks of the variables that the criteria name. A quantity stands for those in it."""
    formulas, names = dict(decision.plant.get("quantities", {})), list(decision.keys)
    for name in names:  # which grows on the way
        names += names_in(formulas.pop(name, ""))
    streams = (decision.stream_of(name.removesuffix(".flow")) for name in names)
    tanks = decision.plant.get("tanks", ())
    return [name for name in dict.fromkeys(streams) if name in decision.streams or name in tanks]


def labels(decision: Decision) -> dict[str, str]:
    """Where more than its flow is read, a stream's name with the readings, such as "feed: flow, Cu"."""
    read = defaultdict[str, dict[str, None]](dict)
    for place, _ in _read(decision):
        stream = decision.stream_of(place)
        read[stream][place[len(stream) + 1 :] or "flow"] = None
    return {
        stream: f"{shortened(stream)}: {listed(map(shortened, quantities), MOST_READINGS)}"
        for stream, quantities in read.items()
        if list(quantities) != ["flow"]
    }


@dataclass(frozen=True)
class Neighbourhood:
    """A few units and their streams, as a [plant] table. The units at the far ends are its surroundings."""

    plant: dict[str, Any]
    wanted: list[str]  # its streams that were asked for
    left_out: int  # further streams of its units, for which there was no room


def neighbourhoods(decision: Decision, wanted: Sequence[str]) -> Iterator[Neighbourhood]:
    """Small parts of the plant that between them show each stream of `wanted`, the first ones first.

    Each starts from the units at both ends of a wanted stream, and spreads along other wanted streams.
    """
    streams, outside = decision.streams, {None, "", *decision.plant.get("surroundings", ())}

    def ends(name: str) -> list[str]:
        return [streams[name][end] for end in ("from", "to") if streams[name].get(end) not in outside]

    waiting = dict.fromkeys(name for name in wanted if name in streams)
    attached = defaultdict[tuple[str | None, str], list[str]](list)
    for name in sorted(streams, key=lambda name: name not in waiting):
        for end in ("from", "to"):
            attached[streams[name].get(end), end].append(name)

    def around(unit: str) -> list[str]:
        return [name for end in ("to", "from") for name in attached[unit, end][:MOST_ON_A_SIDE]]

    while waiting:
        first = next(iter(waiting))
        units = ends(first)
        shown = dict.fromkeys([first, *(name for unit in units for name in around(unit))])
        for unit in units:  # which grows on the way
            for other in (other for name in around(unit) if name in waiting for other in ends(name)):
                if other not in units and len({*shown, *around(other)}) <= MOST_STREAMS:
                    units.append(other)
                    shown |= dict.fromkeys(around(other))
        far = {unit for name in shown for unit in ends(name)} - set(units)
        plant = {
            "streams": [streams[name] for name in shown],
            "surroundings": [*filter(None, outside), *far],
            "tanks": decision.plant.get("tanks", ()),
        }
        every = {name for unit in units for end in ("to", "from") for name in attached[unit, end]}
        covered = [name for name in shown if name in waiting]
        for name in covered:
            del waiting[name]
        yield Neighbourhood(plant, covered, len(every - set(shown)))
