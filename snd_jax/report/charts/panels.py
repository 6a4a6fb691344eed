"""What each chart shows, as plain data. `svg` draws it for the report, and `canvas` for `snd.plots`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.report import phrases, sweeps
from snd_jax.report.phrases import Run, objective_heading

INK, MUTED, GRID = "#1c2733", "#66727f", "#e3e8ed"
BLUE, AMBER, GREY = "#1763b8", "#d9730d", "#aab4be"
# After Okabe and Ito's palette for colour-blind readers.
COLOURS = (BLUE, AMBER, "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#6b4fbb", INK)
MOST_PANELS = 9
MOST_ACROSS = 24  # names along the x axis
MOST_IN_LEGEND = 24


@dataclass(frozen=True, eq=False)
class Series:
    """Points, and how to mark them. A point with a NaN is not drawn."""

    x: Floats
    y: Floats
    name: str = ""  # in the legend, unless it is empty
    colour: str = BLUE
    line: Literal["solid", "dashed", "dotted", "steps", "bars"] | None = "solid"
    marker: Literal["dot", "hollow", "ring"] | None = None


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    names: Sequence[str] = ()  # of the positions 0, 1, 2, ... along x, if it is not a scale
    whole_x: bool = False
    log_y: bool = False
    y_limits: tuple[float, float] | None = None
    x_ticks: dict[float, str] | None = None  # in place of round numbers, as for dates
    y_names: Sequence[str] = ()  # of the positions 0, 1, 2, ... along y, if it is not a scale


def floats(values: Any) -> Floats:
    """With NaN for null and for what is not finite."""
    array = np.array(values, dtype=np.float64)
    return np.where(np.isfinite(array), array, np.nan)


def needed(holder: Mapping[str, Any], key: str) -> Any:
    if not holder.get(key):
        raise InputError(f"This run has no `{key}` to plot.")
    return holder[key]


def legend(panels: Sequence[Panel]) -> list[Series]:
    """One series for each name."""
    return list({series.name: series for panel in panels for series in panel.series if series.name}.values())


def _style(index: int) -> dict[str, Any]:
    dashes = ("solid", "dashed", "dotted")[index // len(COLOURS) % 3]
    return {"colour": COLOURS[index % len(COLOURS)], "line": dashes}


def _spans(values: Floats, factor: float) -> bool:
    """Whether the values are positive, and the largest is `factor` times the least or more."""
    known = values[~np.isnan(values)]
    return bool(known.size and known.min() > 0 and known.max() >= factor * known.min())


def _knee(x: float, y: float) -> Series:
    return Series(floats([x]), floats([y]), "knee", AMBER, None, "ring")


def sweep(result: Mapping[str, Any]) -> list[Panel]:
    """Value against the swept number, with a panel for each objective."""
    runs, config = result.get("runs", []), result.get("config", {})
    key = sweeps.along(runs)
    groups = sweeps.by_objective(runs, key)[:MOST_PANELS] if key else []
    if key is None or not groups:
        raise InputError("This result has no sweep over a number, with designs, to plot.")

    def settings(curve: sweeps.Curve, of_objective: bool) -> str:
        chosen = {k: v for k, v in curve.others.items() if sweeps.changes_scale(k) == of_objective}
        return sweeps.sentence(sweeps.in_words(chosen, config))

    panels, order = [], dict[str, int]()
    for curves in groups:
        series = []
        for curve in curves[:MOST_IN_LEGEND]:
            members, name = [runs[index] for index in curve.runs], settings(curve, False)
            x, y = floats([(run["sweep"][key], run.get("value")) for run in members]).T
            style = _style(order.setdefault(name, len(order)))
            series.append(Series(x, y, name, marker="dot", **style))
            if (unproved := np.array([run["status"] == "feasible" for run in members])).any():
                series.append(
                    Series(x[unproved], y[unproved], "not proved best", style["colour"], None, "hollow")
                )
            if curve.knee is not None:
                series.append(_knee(runs[curve.knee]["sweep"][key], runs[curve.knee]["value"]))
        labels = phrases.heading(*sweeps.key_name(key, config)), objective_heading(runs[curves[0].runs[0]])
        whole = all(type(run["sweep"][key]) is int for run in runs)
        panels.append(Panel(settings(curves[0], True), *labels, series, whole_x=whole))
    return panels


def front(run: Run) -> list[Panel]:
    """The Pareto front, with a panel for each pair of objectives. A price runs along x."""
    values = floats([design["values"] for design in needed(run, "front")])
    order = sorted(range(values.shape[1]), key=lambda index: not phrases.is_price(run["objectives"][index]))
    pairs, panels = list(itertools.combinations(order, 2))[:MOST_PANELS], list[Panel]()
    for one, other in pairs:
        x, y = values[np.argsort(values[:, one])][:, [one, other]].T
        series = [Series(x, y, "", GREY, "steps")] * (len(pairs) == 1)
        series.append(Series(x, y, "design", BLUE, None, "dot"))
        if run.get("knee") is not None:
            series.append(_knee(*values[run["knee"], [one, other]]))
        labels = objective_heading(run, one), objective_heading(run, other)
        panels.append(Panel("" if panels else "Pareto front", *labels, series))
    return panels


def history(run: Run) -> list[Panel]:
    """The best value and the proved bound against time."""
    seconds, best, bound = floats(needed(run, "history")).T
    series = [
        Series(seconds, values, name, colour, "steps", "dot" if len(seconds) <= 20 else None)
        for values, colour, name in ((best, BLUE, "best design"), (bound, AMBER, "proved bound"))
        if not np.isnan(values).all()
    ]
    log_y = _spans(np.append(best, bound), 30)
    return [Panel("Progress of the search", "seconds", objective_heading(run), series, log_y=log_y)]


def weights(run: Run, design: str = "chosen") -> list[Panel]:
    """The relaxed weights as bars, and the design's mask as dots."""
    every = needed(run, "weights")
    ranked = sorted(every, key=lambda row: -(row["weight"] or 0) - 0.5 * bool(row["chosen"]))
    if len(ranked) > MOST_ACROSS // 2:
        ranked = [row for row in ranked if row["chosen"] or (row["weight"] or 0) > 0.005] or ranked
    kept = sorted(ranked[:MOST_ACROSS], key=lambda row: -(row["weight"] or 0))
    x, typed = floats(range(len(kept))), phrases.several_types(kept)
    series = [Series(x, floats([row["weight"] for row in kept]), "relaxed", "#9cc3ee", "bars")]
    if any(row["chosen"] is not None for row in kept):
        series.append(Series(x, floats([row["chosen"] for row in kept]), design, INK, None, "dot"))
    part = f": {len(kept)} of {len(every):,} candidates" if len(kept) < len(every) else ""
    names = [phrases.sensor_label(row, typed) for row in kept]
    return [Panel(f"Relaxed weights and the design{part}", "", "weight", series, names, y_limits=(0, 1.05))]


def chart(spec: Mapping[str, Any]) -> list[Panel]:
    """One of the charts in a criterion's details."""
    lines, given = needed(spec, "series"), spec["x"]
    names = [str(value) for value in given] if any(isinstance(value, str) for value in given) else []
    x = floats(range(len(given)) if names else given)
    marker: Any = "dot" if names or len(x) <= 20 else None
    series = [
        Series(x, floats(values), name, marker=marker, **_style(index))
        for index, (name, values) in enumerate(lines.items())
    ]
    positive = floats([v for values in lines.values() for v in values if v is not None and 0 < v < math.inf])
    title, x_label, y_label = (spec.get(key) or "" for key in ("title", "x_label", "y_label"))
    if spec.get("marks"):  # a row for each series, with a dot where it is not zero
        row, at = np.nonzero(list(lines.values())[::-1])
        dots, limits = [Series(x[at], floats(row), line=None, marker="dot")], (-0.7, len(lines) - 0.3)
        return [
            Panel(title, x_label, y_label, dots, whole_x=True, y_limits=limits, y_names=list(lines)[::-1])
        ]
    whole_x, log_y = (
        all(type(value) is int for value in given),
        bool(spec.get("log_y")) and _spans(positive, 10),
    )
    return [Panel(title, x_label, y_label, series, names, whole_x, log_y)]
