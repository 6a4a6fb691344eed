"""The runs of a sweep as curves of value against one setting, each with its knee."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.report.phrases import Run, has_design, opened, settings
from snd_jax.study.cases import assigned

# Against these, more is dearer and better, so that the curve is a trade-off and may have a knee.
SPENDING = {"limits.budget": "budget", "limits.count": "number of new sensors"}


@dataclass(frozen=True)
class Curve:
    """The runs that differ only in the swept key, in its order."""

    others: dict[str, Any]
    runs: list[int]
    knee: int | None  # a run's number, like `runs`


def differences(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Each run's settings. A swept table is opened up into those of its keys that vary."""
    points = [opened(run.get("sweep") or {}) for run in runs]
    keys = dict.fromkeys(key for point in points for key in point)
    varying = [key for key in keys if any(point.get(key) != points[0].get(key) for point in points)]
    return [{key: point[key] for key in varying if key in point} for point in points]


def along(runs: Sequence[Run]) -> str | None:
    """The key that curves run along: what is spent, or else the last numeric key that varies."""
    numeric = [
        key
        for key in (runs[0].get("sweep") or {} if runs else {})
        if all(type(run["sweep"].get(key)) in (int, float) for run in runs)
        and len({run["sweep"][key] for run in runs}) > 1
    ]
    return next((key for key in (*SPENDING, *numeric[::-1]) if key in numeric), None)


def curves(runs: Sequence[Run], key: str) -> list[Curve]:
    """One curve for each combination of the other swept keys."""
    groups, others = defaultdict[str, list[int]](list), {}
    for index, run in enumerate(runs):
        rest = {name: value for name, value in run["sweep"].items() if name != key}
        groups[repr(rest)].append(index)
        others[repr(rest)] = rest
    found = []
    for name, members in groups.items():
        members.sort(key=lambda index: runs[index]["sweep"][key])
        found.append(Curve(others[name], members, _knee(runs, members, key) if key in SPENDING else None))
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
    from snd_jax.search.pareto import knee

    position = int(knee(np.array([(runs[index]["sweep"][key], runs[index]["value"]) for index in better])))
    return better[position] if 0 < position < len(better) - 1 else None


def panels(runs: Sequence[Run], key: str) -> dict[str, list[Curve]]:
    """The curves that have a design, by title. Those with one objective, and so one scale, share it."""
    grouped = defaultdict[str, list[Curve]](list)
    for curve in curves(runs, key):
        if any(has_design(runs[index]) for index in curve.runs):
            grouped[settings({k: v for k, v in curve.others.items() if changes_scale(k)})].append(curve)
    return dict(grouped)


def changes_scale(key: str) -> bool:
    return key.partition(".")[0] == "objective"


def config_of(result: Mapping[str, Any], run: int) -> dict[str, Any]:
    """The resolved config of the run with that number, with its sweep's settings in place."""
    config, point = result.get("config", {}), dict(result["runs"][run].get("sweep") or {})
    swept, rest = config.get("sweep", {}), run % len(result["runs"])
    for key in reversed(swept):
        # Where the run names a file, the config's sweep has its contents, at the run's position.
        rest, position = divmod(rest, len(swept[key]))
        if point.get(key) not in swept[key]:
            point[key] = swept[key][position]
    return assigned(config, point)
