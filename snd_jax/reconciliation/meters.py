"""The meters whose readings a plant can take, and the names that they go by. This loads no JAX."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed, suggest
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant

# What historians put around a tag: a server's path before it, and the name of the reading after it.
_DECORATION = re.compile(r"(?i)^\\\\[^\\]+\\|[./_:](pv|value|f_cv|meas)(\.cv)?$")


@dataclass(frozen=True)
class Meter:
    name: str  # its tag, or else its place, with its type where that is needed
    place: str
    variance: float  # NaN if the model does not give it
    reading: int | None = None  # its number among the readings of a config's network
    aliases: tuple[str, ...] = ()


def _loosely(name: str) -> str:
    """A name without capitals, and without the spaces and dashes that do not part two digits."""
    return re.sub(r"(?<!\d)[ _\-–‑]+|[ _\-–‑]+(?!\d)", "", " ".join(name.casefold().split()))


@dataclass(frozen=True, eq=False)
class Instruments:
    """A steady-state plant with every meter that it has or could have."""

    plant: LinearPlant
    meters: Mapping[str, Meter]
    covariance: Floats | None = None  # of the network's readings, if any of their noise is correlated
    flow_unit: str | None = None

    @cached_property
    def _names(self) -> tuple[dict[str, str], dict[str, str]]:
        exact = {alias: name for name, meter in self.meters.items() for alias in meter.aliases}
        exact |= {name: name for name in self.meters}
        loose = defaultdict(set)
        for alias, name in exact.items():
            loose[_loosely(alias)].add(name)
        return exact, {alias: names.pop() for alias, names in loose.items() if len(names) == 1}

    def recognise(self, text: str) -> str | None:
        """The name of the meter that a tag or a place means. FT101 and ft-101.PV both mean FT-101."""
        exact, loose = self._names
        if text in exact or not any(map(str.isalpha, text)) or len(text) > 300:
            return exact.get(text)
        return loose.get(_loosely(text)) or loose.get(_loosely(_DECORATION.sub("", text)))

    def find(self, text: str) -> str:
        if (name := self.recognise(text)) is None:
            raise InputError(f"{text!r} is no tag or place of the plant. {suggest(text, self._names[0])}")
        return name

    @cached_property
    def flows(self) -> frozenset[str]:
        """The places that are flows."""
        sheet = getattr(self.plant, "flowsheet", self.plant)
        streams = [stream.name for stream in getattr(sheet, "streams", ())]
        phases = (f"{stream}.{phase}" for phase in getattr(self.plant, "phases", ()) for stream in streams)
        return frozenset([*streams, *phases])

    def unit_of(self, place: str) -> str | None:
        return self.flow_unit if place in self.flows else None

    def noise(self, names: Sequence[str], variance: Any = None, covariance: Any = None) -> Floats:
        """The covariance of the named meters, or its diagonal if they are independent."""
        if variance is not None and covariance is not None:
            raise InputError("Give `variance` or `covariance`, not both.")
        meters = [self.meters[name] for name in names]
        if covariance is not None:
            matrix = arrays.covariance("covariance", covariance, len(names))
        elif isinstance(variance, Mapping):
            given = {self.find(str(key)): value for key, value in variance.items()}
            return self.noise(
                names, [given[name] if name in given else self.noise([name])[0] for name in names]
            )
        elif variance is not None:
            return arrays.vector("variance", variance, len(names), sign="non-negative")
        elif missing := [meter for meter in meters if np.isnan(meter.variance)]:
            place = missing[0].place
            types = [name for name, meter in self.meters.items() if meter.place == place != name]
            raise InputError(
                f"The plant does not say how precise {listed((meter.name for meter in missing), 6)} is. "
                + (
                    f"Say which sensor it is, in `limits.installed` or in the header: {listed(types)}."
                    if len(types) > 1
                    else "Give its `percent` or `sd` in the stream table or [[sensors]], or pass `variance`."
                )
            )
        elif self.covariance is None:
            return np.array([meter.variance for meter in meters])
        else:
            readings = np.array([meter.reading for meter in meters])
            matrix = self.covariance[np.ix_(readings, readings)]
        return matrix if np.count_nonzero(matrix) > np.count_nonzero(np.diag(matrix)) else np.diag(matrix)


def instruments(plant: Any, network: Network | None = None, flow_unit: str | None = None) -> Instruments:
    """The meters of a plant's own stream table, or those of a config's `network`.

    A place means the sensor that is installed there, or else the only type on offer.
    """
    if not isinstance(plant, LinearPlant):
        raise InputError(
            "Reconciling needs a plant at steady state, of kind `flowsheet`, `balances`, `measurements` or "
            f"`equations`, not a {type(plant).__name__}."
        )
    streams = getattr(getattr(plant, "flowsheet", plant), "streams", ())
    at = {getattr(plant, "meter_place", str)(stream.name): stream for stream in streams}
    offered, meters = defaultdict[str, list[int]](list), dict[str, Meter]()
    readings = network.readings.candidates if network else ()
    for number, reading in enumerate(readings):
        offered[reading.place].append(number)

    def add(meter: Meter) -> None:
        if (other := meters.setdefault(meter.name, meter)) is not meter:
            raise InputError(f"{meter.name!r} names the meters at both {other.place!r} and {meter.place!r}.")

    for place in plant.places:
        stream, types, copies = at.get(place), dict[str, int](), Counter[str]()
        for number in sorted(offered.get(place, ()), key=lambda number: not readings[number].installed):
            sensor = readings[number].sensor
            copies[sensor] += 1
            if copies[sensor] == 1 or readings[number].installed:
                types[f"{place}:{sensor}" + f"#{copies[sensor]}" * (copies[sensor] > 1)] = number
        name = stream.tag if stream and stream.tag else place
        aliases = (place, stream.name) if stream else (place,)
        meant = [key for key, number in types.items() if readings[number].installed] or list(types)
        if stream and stream.tag and f"{place}:meter" in meant:  # the stream table's own
            meant = [f"{place}:meter"]
        if len({readings[types[key]].sensor for key in meant}) == 1:
            number = types.pop(meant[0])
            add(Meter(name, place, readings[number].variance, number, (*aliases, meant[0])))
        else:
            variance = stream.variance if stream and stream.variance is not None else np.nan
            add(Meter(name, place, variance, None, aliases))
        for key, number in types.items():
            add(Meter(key, place, readings[number].variance, number))
    return Instruments(plant, meters, network.covariance if network else None, flow_unit)
