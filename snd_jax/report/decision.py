"""The decision of one run in words: what to buy, what it costs, what it achieves and how sure that is."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from snd_jax.errors import listed
from snd_jax.report import phrases
from snd_jax.report.phrases import Run, counted, has_design, money, number, rounded, with_unit
from snd_jax.study.labels import note_codes, tables, with_labels
from snd_jax.study.sweep import config_of

Columns = dict[str, list[str]]

MOST_LIMITS = 10


def headline(run: Run) -> str:
    """What to do. Where there are no prices, the cost only repeats the count, and is left out."""
    if not has_design(run):
        return "No design meets the limits" if run["status"] == "infeasible" else "No design was found"
    if not run["sensors"]:
        return "Buy nothing"
    price = f" at a cost of {money(run['cost'], phrases.currency(run))}" if is_priced(run) else ""
    stages = f" over {len(run['stages'])} stages" if len(run.get("stages", ())) > 1 else ""
    return f"Buy {counted(len(run['sensors']), 'sensor')}{stages}{price}"


def is_priced(run: Run) -> bool:
    return run["cost"] != len(run["sensors"]) or bool(phrases.currency(run))


def minimises_cost(run: Run) -> bool:
    return list(run.get("objectives", ())) == ["cost"]


def value(run: Run, unit: bool = True) -> str:
    """The value of the design, with its standard error if it is sampled."""
    text = money(run["value"]) if minimises_cost(run) else phrases.value_of(run)
    return with_unit(text, phrases.objective_unit(run) if unit else None)


def bound(run: Run, unit: bool = True) -> str:
    """The proved lower bound, rounded down."""
    floor = None if run.get("bound") is None else rounded(run["bound"], phrases.DIGITS, math.floor)
    return with_unit(number(floor), phrases.objective_unit(run) if unit else None)


def gap(run: Run) -> str | None:
    """How much better than the design the optimum may be, rounded up. None if there is no bound."""
    if not has_design(run) or run.get("bound") is None:
        return None
    room = max(run["value"] - (max(run["bound"], 0) if minimises_cost(run) else run["bound"]), 0.0)
    digits = max(len(f"{room:.0f}"), 3) if minimises_cost(run) else 3  # a price keeps its whole units
    text = with_unit(number(rounded(room, digits, math.ceil), digits), phrases.objective_unit(run))
    if not 0 < room < abs(run["value"]) or phrases.objective_unit(run) == "%":
        return text
    return f"{text} ({number(rounded(100 * room / abs(run['value']), 2, math.ceil), 3)} %)"


def verdict(run: Run) -> str:
    """What is and is not proved, in a sentence or two."""
    if run["status"] == "infeasible":
        return "It is proved that no design meets the limits."
    if not has_design(run):
        return "The search found no design, but did not prove that there is none."
    sampled = run.get("standard_error") or "draws" in note_codes(run)
    draws = " for the random draws used" if sampled else ""
    if run.get("front"):
        if run["status"] == "optimal":
            return f"It is proved that the front is complete{draws}."
        return "This is the best front found. It is not proved complete."
    if run["status"] == "optimal":
        if minimises_cost(run):
            return f"It is proved that no cheaper design meets the requirements{draws}."
        return f"It is proved that no design within the limits is better{draws}."
    if minimises_cost(run):
        found = "This is the cheapest design found that meets the requirements. It is not proved cheapest"
        if (run.get("bound") or 0) <= 0:
            return f"{found}, and the search does not say how much might still be saved."
        return f"{found}: at most {gap(run)} might still be saved."
    if gap(run) is None:
        return "This is the best design found. It is not proved best, and the search gives no bound."
    return (
        f"This is the best design found. It is not proved best: another may be better by at most {gap(run)}."
    )


def group_limit(group: Mapping[str, Any], currency: str | None) -> str:
    """An entry of `limits.groups` in words."""
    parts = [
        f"{key.replace('_', ' ')} {counted(group[key], 'sensor')}"
        for key in ("at_least", "at_most")
        if key in group
    ]
    parts += [f"a budget of {money(group['budget'], currency)}"] if "budget" in group else []
    return f"{' and '.join(parts)} for {group.get('name') or listed(group['at'], 6)}"


@dataclass(frozen=True)
class Decision:
    """A run of a result, with the config that it was made from."""

    run: Run
    config: Mapping[str, Any]
    typed: bool  # whether several sensor types are on offer, so that a place alone names no sensor

    @classmethod
    def of(cls, result: Mapping[str, Any], index: int, typed: bool) -> Self:
        return cls(result["runs"][index], config_of(result, index), typed)

    @property
    def plant(self) -> Mapping[str, Any]:
        return self.config.get("plant", {})

    @cached_property
    def streams(self) -> dict[str, Mapping[str, Any]]:
        rows = self.plant.get("streams")
        return {row["name"]: row for row in rows} if isinstance(rows, list) else {}

    @cached_property
    def notes(self) -> list[str]:
        """The run's notes, with each requirement called by its label."""
        return [with_labels(note, self.config) for note in self.run.get("notes", ())]

    @property
    def findings(self) -> list[str]:
        """The notes about the answer, without the one on how the method was picked."""
        coded = zip(self.notes, note_codes(self.run), strict=True)
        return [note for note, code in coded if code != "method"]

    @property
    def cautions(self) -> list[str]:
        """The notes that a reader must see beside the answer."""
        coded = zip(self.notes, note_codes(self.run), strict=True)
        return [note for note, code in coded if code in ("input", "unproved")]

    @property
    def limits(self) -> str:
        """The limits within which the verdict holds, in words."""
        limits, currency, found = self.config.get("limits", {}), phrases.currency(self.run), []
        if "count" in limits:
            found.append(f"the number of new sensors is {limits['count']:,}")
        if "budget" in limits:
            found.append(f"the budget is {money(limits['budget'], currency)}")
        if "per_step" in limits:
            found.append(f"at most {counted(limits['per_step'], 'new reading')} at a time")
        if "min_distance" in limits:
            found.append(f"a new sensor is at least {limits['min_distance']:g} from any other")
        if "stages" in limits:
            budgets = with_unit(", then ".join(map(money, limits["stages"])), currency)
            found.append(f"the stages have budgets of {budgets}, and what is left carries over")
        installed = self.run.get("installed") or limits.get("installed")
        if installed or any(stream.get("installed") for stream in self.streams.values()):
            found.append(f"installed sensors {'may be replaced' if limits.get('replace') else 'are kept'}")
        if limits.get("required"):
            found.append(f"{listed(limits['required'], 6)} must be bought")
        if limits.get("forbidden"):
            found.append(f"{listed(limits['forbidden'], 6)} cannot be bought")
        found += [
            f"{listed(group, 6)} are measured together or not at all" for group in limits.get("together", ())
        ]
        found += [group_limit(group, currency) for group in limits.get("groups", ())]
        rest = [f"{len(found) - MOST_LIMITS} more are in the config"] * (len(found) > MOST_LIMITS)
        each_place = f"a place holds at most {counted(limits.get('per_place', 1), 'sensor')}"
        return f"Limits: {'; '.join([*found[:MOST_LIMITS], each_place, *rest])}."

    @property
    def purchases(self) -> Sequence[Mapping[str, Any]]:
        return sorted(
            self.run.get("contributions") or self.run["sensors"], key=lambda row: row.get("stage", 0)
        )

    @property
    def _price_heading(self) -> str:
        return phrases.heading("price", phrases.currency(self.run))

    def purchase_list(self) -> Columns:
        """A row for each new sensor: its place, the units at the ends of that stream, its type and price."""
        rows = self.purchases
        replaced = {sensor["at"]: self._tag(sensor) for sensor in self.run.get("replaced", ())}
        columns = {
            "place": [self._where(phrases.places(row)) for row in rows],
            "from → to": [
                "; ".join(dict.fromkeys(filter(None, map(self._ends, phrases.places(row))))) for row in rows
            ],
            "sensor": [row["sensor"] for row in rows],
            "period": ["" if row.get("period") is None else str(row["period"]) for row in rows],
            "stage": [str(row.get("stage", "")) for row in rows],
            "replaces": [
                ", ".join(replaced[at] for at in phrases.places(row) if at in replaced) for row in rows
            ],
            self._price_heading: [money(row.get("cost")) * is_priced(self.run) for row in rows],
        }
        return {heading: cells for heading, cells in columns.items() if any(cells)}

    def purchases_by_type(self) -> Columns:
        """A row for each type of sensor, with how many to buy and their total price."""
        prices = defaultdict[str, list[float]](list)
        for row in self.purchases:
            prices[row["sensor"]].append(row.get("cost") or 0.0)
        columns = {"sensor": list(prices), "how many": [f"{len(group):,}" for group in prices.values()]}
        totals = {self._price_heading: [money(sum(group)) for group in prices.values()]}
        return columns | (totals if is_priced(self.run) else {})

    def stream_of(self, place: str) -> str:
        """The stream that a place such as "feed.Cu" is on. Any other place stands for itself."""
        if place not in self.streams:
            for key in ("components", "phases", "stream_quantities"):
                for name in self.plant.get(key, ()):
                    if (stream := place.removesuffix(f".{name}")) in self.streams:
                        return stream
        return place

    def _tag(self, sensor: Mapping[str, Any]) -> str:
        """An installed sensor's tag, if the stream table gives one, or else its type."""
        return self.streams.get(sensor["at"], {}).get("tag") or sensor["sensor"]

    def _where(self, places: Sequence[str]) -> str:
        """A sensor's places. Several properties of one stream are written as "tails: Cu, Zn"."""
        stream = self.stream_of(places[0])
        if len(places) > 1 and stream not in places and all(self.stream_of(at) == stream for at in places):
            return f"{stream}: {', '.join(place[len(stream) + 1 :] for place in places)}"
        return ", ".join(places)

    def _ends(self, place: str) -> str:
        stream = self.streams.get(self.stream_of(place))
        return f"{stream.get('from') or 'outside'} → {stream.get('to') or 'outside'}" if stream else ""

    def nominal(self, place: str) -> float | None:
        """The nominal value at a place, where the config gives it by name and no scenario can change it."""
        if self.config.get("scenarios"):
            return None
        if "nominal" in self.run:
            return self.run["nominal"].get(place)
        stream = self.stream_of(place)
        if stream in self.streams:
            row = self.streams[stream]
            return (
                row.get("flow") if stream == place else row.get("fractions", {}).get(place[len(stream) + 1 :])
            )
        given = self.plant.get("nominal")
        return given.get(place) if isinstance(given, dict) else None

    def unit(self, place: str) -> str | None:
        """The unit of a variable, which is known only for a flow."""
        return self.plant.get("flow_unit") if place in self.streams else None

    @property
    def keys(self) -> list[str]:
        """The variables that the config names in any criterion's `of`."""
        every = (table for key in ("require", "objective") for table in tables(self.config, key))
        return list(dict.fromkeys(str(name) for table in every for name in table.get("of", ())))
