"""A sweep's settings in words, and its runs as curves of value against one setting, each with its knee."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.report.phrases import Run, has_design, setting, with_unit
from snd_jax.study.labels import requirement_labels, tables, unit_of

# More of these costs more and gives a better design, so a curve against them may have a knee.
SPENDING = {"limits.budget": "budget", "limits.count": "number of new sensors"}


@dataclass(frozen=True)
class Curve:
    """The runs that differ only in the swept key, in its order."""

    others: dict[str, Any]
    runs: list[int]
    knee: int | None  # a run's number, like `runs`


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings with each table replaced by its keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def key_name(key: str, config: Mapping[str, Any]) -> tuple[str, str | None]:
    """A dotted key in words, such as "budget" for `limits.budget`, and the unit of its values."""
    table, *steps = key.split(".")
    currency = config.get("currency") if key.endswith(("budget", "cost")) else None
    if key in SPENDING or not steps:
        return SPENDING.get(key, key), currency
    entries = tables(config, table) if table in ("require", "sensors", "scenarios") else []
    position = int(steps[0]) if steps[0].isdecimal() else 0 if len(steps) == 1 else len(entries)
    words = " ".join(step for step in steps if not step.isdecimal()).replace("_", " ") or table
    words = "variables of interest" if words == "of" else words
    if position >= len(entries):
        return words, currency
    if table != "require":
        return f"{entries[position].get('name', 'sensor')} {words}", currency
    label = requirement_labels(config)[position]
    if steps[-1] == "at_most":
        return f"limit on {label}", unit_of(entries[position], config)
    return f"{words} for {label}", currency


def in_words(point: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, str]:
    """Settings by name, each with its unit. Two keys with one name keep their dotted paths."""
    flat = _flattened(point)
    named = {key: key_name(key, config) for key in flat}
    every = [name for name, _ in named.values()]
    return {
        name if every.count(name) == 1 else key: with_unit(setting(flat[key]), unit)
        for key, (name, unit) in named.items()
    }


def sentence(settings: Mapping[str, str]) -> str:
    """Settings that are `in_words`, on one line."""
    between = "; " if any(", " in text for text in settings.values()) else ", "
    return between.join(f"{name} = {text}" for name, text in settings.items())


def differences(result: Mapping[str, Any]) -> list[dict[str, str]]:
    """Each run's settings in words, without those that are the same in every run."""
    points = [_flattened(run.get("sweep") or {}) for run in result["runs"]]
    keys = dict.fromkeys(key for point in points for key in point)
    varying = [key for key in keys if any(point.get(key) != points[0].get(key) for point in points)]
    config = result.get("config", {})
    return [in_words({key: point[key] for key in varying if key in point}, config) for point in points]


def along(runs: Sequence[Run]) -> str | None:
    """The key that curves run along: what is spent, or else the last numeric key that varies."""
    numeric = [
        key
        for key in (runs[0].get("sweep") or {} if runs else {})
        if all(type(run["sweep"].get(key)) in (int, float) for run in runs)
        and len({run["sweep"][key] for run in runs}) > 1
    ]
    ranked = sorted(numeric[::-1], key=is_seed)
    return next((key for key in (*SPENDING, *ranked) if key in numeric), None)


def is_seed(key: str) -> bool:
    return key.endswith(".seed")


def _moving_with(runs: Sequence[Run], key: str) -> set[str]:
    """`key`, and the other swept keys that vary but have one value for each of its values."""

    def distinct(*keys: str) -> int:
        return len({repr([run["sweep"].get(name) for name in keys]) for run in runs})

    varying = [other for other in runs[0]["sweep"] if distinct(other) > 1 and not changes_scale(other)]
    return {key} | {other for other in varying if distinct(key, other) == distinct(key)}


def curves(runs: Sequence[Run], key: str) -> list[Curve]:
    """One curve for each combination of the other swept keys."""
    groups, others = defaultdict[str, list[int]](list), {}
    moving = _moving_with(runs, key)
    # A knee weighs spending against the value of one plant under one criterion.
    is_trade_off = key in SPENDING and all(name.startswith(("limits.", "search.")) for name in moving)
    for index, run in enumerate(runs):
        rest = {name: value for name, value in run["sweep"].items() if name not in moving}
        groups[repr(rest)].append(index)
        others[repr(rest)] = rest
    found = []
    for name, members in groups.items():
        members.sort(key=lambda index: runs[index]["sweep"][key])
        found.append(Curve(others[name], members, _knee(runs, members, key) if is_trade_off else None))
    return found


def only_knee(runs: Sequence[Run]) -> int | None:
    """The run at the knee, if the sweep is a single trade-off that has one."""
    found = curves(runs, key) if (key := along(runs)) else []
    return found[0].knee if len(found) == 1 else None


def _knee(runs: Sequence[Run], members: list[int], key: str) -> int | None:
    """Among the runs that improve on every cheaper one, that furthest below the line between the ends."""
    better: list[int] = []
    for index in members:
        run = runs[index]
        if (
            has_design(run)
            and not run.get("front")
            and (not better or run["value"] < runs[better[-1]]["value"])
        ):
            better.append(index)
    if len(better) < 3:
        return None
    from snd_jax.search.pareto import has_knee, knee

    points = np.array([(runs[index]["sweep"][key], runs[index]["value"]) for index in better])
    return better[knee(points)] if has_knee(points) else None


def by_objective(runs: Sequence[Run], key: str) -> list[list[Curve]]:
    """The curves that have a design, in groups that have one objective and can therefore share an axis."""
    grouped = defaultdict[str, list[Curve]](list)
    for curve in curves(runs, key):
        if any(has_design(runs[index]) for index in curve.runs):
            grouped[repr({k: v for k, v in curve.others.items() if changes_scale(k)})].append(curve)
    return list(grouped.values())


def changes_scale(key: str) -> bool:
    return key.partition(".")[0] == "objective"
