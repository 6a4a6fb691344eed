"""[[scenarios]]: the ways in which a plant is run, all of which one design has to serve."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from snd_jax.arrays import Ints
from snd_jax.config.catalogue import Offer
from snd_jax.config.overrides import assigned, is_given, lookup, may_name_a_file
from snd_jax.config.tables.base import Name, NonNegative, Table
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Network

MOST_SCENARIOS = 500
MAY_DIFFER = ("plant", "sensors", "objective", "require")
CLOSED = "plant.closed"


def _flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML nests `plant.streams` unless it is quoted. A quoted path keeps a table as its value."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        is_nested = isinstance(value, dict) and "." not in key
        flat |= _flattened(value, f"{prefix}{key}.") if is_nested else {prefix + key: value}
    return flat


class ScenarioTable(Table):
    """One way in which the plant is run."""

    name: Name
    """A unique name."""
    weight: NonNegative = 1.0
    """Its weight in the objective's mean."""
    set: dict[str, Any] = Field(default_factory=dict)
    """The keys that differ in this scenario, named as for `--set`: any under `plant`, `sensors`, `objective`
    and `require`, except prices and the choice of criteria."""

    @field_validator("set")
    @classmethod
    def _may_differ(cls, settings: dict[str, Any]) -> dict[str, Any]:
        for key in (flat := _flattened(settings)):
            if key.partition(".")[0] not in MAY_DIFFER:
                raise InputError(
                    f"{key!r} cannot differ between scenarios. Set keys under {', '.join(MAY_DIFFER)}, "
                    'such as "plant.streams".'
                )
        return flat


def _with_lines_open(data: dict[str, Any]) -> dict[str, Any]:
    """The config whose own `closed` has only the lines that every scenario shuts."""
    usual = data["plant"].get("closed", [])
    settings = [_flattened(scenario.get("set", {})) for scenario in data["scenarios"]]
    shut = [changes.get(CLOSED, usual) for changes in settings]
    if not all(isinstance(lines, list) for lines in (usual, *shut)):
        return data
    always = [line for line in shut[0] if all(str(line) in map(str, lines) for lines in shut)]
    is_left_to_them = "closed" not in data["plant"]
    kept = always if is_left_to_them else [line for line in usual if str(line) in map(str, always)]
    if kept == usual:
        return data
    scenarios = [
        scenario | {"set": changes | {CLOSED: lines}}
        for scenario, changes, lines in zip(data["scenarios"], settings, shut, strict=True)
    ]
    return data | {"plant": data["plant"] | {"closed": kept}, "scenarios": scenarios}


def with_common_keys(data: dict[str, Any]) -> dict[str, Any]:
    """The config as written, where a key that it leaves to every scenario has the first scenario's value.

    It keeps every line that some scenario runs, since the sensors on offer are taken from it.
    """
    try:
        data = _with_lines_open(data)
        settings = [_flattened(scenario["set"]) for scenario in data["scenarios"]]
        common = {
            key: value
            for key, value in settings[0].items()
            if key.partition(".")[0] in MAY_DIFFER
            and key != CLOSED
            and all(key in other for other in settings)
            and not is_given(data, key)
        }
        return assigned(data, common)
    except (
        LookupError,
        TypeError,
        AttributeError,
        InputError,
    ):  # none, or malformed, which validation reports
        return data


def with_files_read(
    settings: dict[str, Any], scenario: dict[str, Any], common: dict[str, Any]
) -> dict[str, Any]:
    """The `set` that turns the resolved `common` config into the resolved `scenario`, with no file."""
    read = {
        key: lookup(scenario, key) if may_name_a_file(value) else value for key, value in settings.items()
    }
    reads_streams = "plant.streams" in settings or any(key.startswith("plant.columns") for key in settings)
    if not reads_streams or "streams" not in scenario["plant"]:
        if isinstance(read.get(CLOSED), list):  # a line that is always shut has left the resolved plant
            lines = {row["name"] for row in common["plant"]["streams"]}
            read[CLOSED] = [line for line in read[CLOSED] if str(line) in lines]
        return read
    # Reading a stream table also finds its surroundings, and the streams that are closed in it.
    streams = scenario["plant"]["streams"]
    present = {row["name"] for row in streams}
    closed = [row for row in common["plant"].get("streams", []) if row["name"] not in present]
    read["plant.streams"] = streams + closed
    read.pop("plant.closed", None)
    if closed:
        read["plant.closed"] = [row["name"] for row in closed]
    if (surroundings := scenario["plant"].get("surroundings", [])) != common["plant"].get("surroundings", []):
        read["plant.surroundings"] = surroundings
    return read


def idle_requirements(config: Any, number: int) -> list[str]:
    """The keys of the requirements that ask only about lines which this scenario shuts, and others run."""

    def lines(case: Any) -> set[str]:
        return {row.name for row in getattr(case.plant, "streams", ())}

    def is_idle(case: Any, position: int) -> bool:
        names, running = getattr(case.require[position], "of", None), lines(case)
        streams = [name if name in usual else name.rpartition(".")[0] for name in names or ()]
        return bool(streams) and all(stream in usual and stream not in running for stream in streams)

    usual, here = lines(config), config.in_scenarios[number]
    return [
        f"require.{position}"
        for position in range(len(config.require))
        if is_idle(here, position) and not all(is_idle(case, position) for case in config.in_scenarios)
    ]


def _identities(network: Network, common: Network) -> list[tuple[str, Any, int]]:
    """Each candidate's place in the `common` network, its kind, and which copy it is.

    A bundle goes by its first place, also in a scenario that shuts that line.
    """
    firsts = {(place, one.kind): one.place for one in common.candidates for place in one.places[1:]}
    firsts |= {(one.place, one.kind): one.place for one in common.candidates}
    copies: Counter[Any] = Counter()
    found = []
    for candidate in network.candidates:
        key = firsts.get((candidate.place, candidate.kind), candidate.place), candidate.kind
        found.append((*key, copies[key]))
        copies[key] += 1
    return found


def matched(scenario: Offer, common: Offer, network: Network) -> tuple[Network, Ints]:
    """A scenario's network, priced and equipped as the common `network`, and its candidates' numbers there.

    The order of the streams may differ. A sensor at a place that the scenario lacks reads nothing in it.
    """
    numbers = {identity: number for number, identity in enumerate(_identities(network, network))}
    prices = {row.name: (row.cost, row.installation_cost) for row in common.streams}
    for row in scenario.streams:
        for price, usual in zip((row.cost, row.installation_cost), prices.get(row.name, ()), strict=False):
            if price not in (None, usual):
                raise InputError(f"the price at {row.name!r} differs. A sensor is bought once for all.")
    candidates, found = [], []
    for index, identity in enumerate(_identities(scenario.network, network)):
        candidate, number = scenario.network.candidates[index], numbers.pop(identity, None)
        if number is None or not set(candidate.places) <= set(network.candidates[number].places):
            raise InputError(
                f"the sensor {scenario.network.label(index)!r} is on offer in this scenario alone. "
                "The config outside the scenarios must have every place and every sensor."
            )
        if scenario.quoted[index] and candidate.cost != common.network.candidates[number].cost:
            raise InputError(
                f"the price of {network.label(number)!r} differs. A sensor is bought once for all."
            )
        bought = network.candidates[number]
        candidates.append(
            dataclasses.replace(
                candidate, cost=bought.cost, installed=bought.installed, forbidden=bought.forbidden
            )
        )
        found.append(number)
    for (place, _, _), number in numbers.items():
        if place in scenario.network.position:
            raise InputError(
                f"the sensor {network.label(number)!r} is missing in this scenario. Give its noise here too, "
                "or describe it under [[sensors]]."
            )
    return dataclasses.replace(
        scenario.network, candidates=tuple(candidates), replace=network.replace
    ), np.array(found)
