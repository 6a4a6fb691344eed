"""Plots of a result, as `snd.plots`. Each returns a Matplotlib figure and leaves pyplot alone.

A `result` is what `snd.load_result` returns, and a `run` is one of its `runs`. A function raises
`InputError` if there is nothing of its kind to draw.

>>> figure = history({"objectives": ["a"], "history": [[0.1, 9.0, 2.0], [0.4, 5.0, 5.0]]})
>>> figure.axes[0].get_ylabel()
'total variance (a)'
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import BoxStyle, FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.report import phrases, sweeps
from snd_jax.report.charts import canvas
from snd_jax.report.charts.canvas import (
    AMBER,
    BLUE,
    GREY,
    INK,
    LITERAL,
    MUTED,
    dress,
    legend,
    name_ticks,
    sheet,
)
from snd_jax.report.flowsheet import diagram
from snd_jax.report.phrases import Run

__all__ = ["chart", "comparison", "flowsheet", "front", "history", "sweep", "uncertainty", "weights"]

MOST_PANELS = 9

_KNEE: dict[str, Any] = {"marker": "o", "ms": 13, "mfc": "none", "mec": AMBER, "mew": 2, "linestyle": ""}


def _floats(values: Any) -> Floats:
    """With NaN, which is not drawn, for null and for what is not finite."""
    array = np.array(values, dtype=np.float64)
    return np.where(np.isfinite(array), array, np.nan)


def _needed(holder: Mapping[str, Any], key: str) -> Any:
    if "runs" in holder:
        raise InputError('This plot shows one run. Pass one of the result\'s, such as result["runs"][0].')
    if not holder.get(key):
        raise InputError(f"This run has no `{key}` to plot.")
    return holder[key]


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = sheet() if count == 1 else sheet(2.7 * rows + 0.4, 11)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def sweep(result: Mapping[str, Any]) -> Figure:
    """Value against the budget, the count or another swept number, with the knee of each trade-off.

    Each objective has a panel of its own, up to nine. A hollow point is not proved optimal.
    """
    runs = result.get("runs", [])
    key = sweeps.along(runs)
    panels = list(sweeps.panels(runs, key).items())[:MOST_PANELS] if key else []
    if key is None or not panels:
        raise InputError("This result has no sweep over a number, with designs, to plot.")
    figure, grid = _grid(len(panels))
    lines, marks, order = {}, {}, dict[str, int]()
    for axes, (title, curves) in zip(grid, panels, strict=True):
        title = title.replace("objective.", "") if len(panels) > 1 else title
        dress(
            axes,
            phrases.shortened(title, 36),
            sweeps.SPENDING.get(key, key),
            phrases.objective(runs[curves[0].runs[0]]),
        )
        for curve in curves[: canvas.MOST_IN_LEGEND]:
            own = [runs[index] for index in curve.runs]
            x, y = _floats([(run["sweep"][key], run.get("value")) for run in own]).T
            name = phrases.settings({k: v for k, v in curve.others.items() if not sweeps.changes_scale(k)})
            style = canvas.line_style(order.setdefault(name, len(order)))
            dot: dict[str, Any] = {"marker": "o", "ms": 5 if len(own) < 60 else 2}
            (lines[name],) = axes.plot(x, y, **dot, **style)
            if (unproved := np.array([run["status"] == "feasible" for run in own])).any():
                hollow: dict[str, Any] = dot | style | {"linestyle": "", "mfc": "white"}
                (marks["not proved best"],) = axes.plot(x[unproved], y[unproved], **hollow)
            if curve.knee is not None:
                (marks["knee"],) = axes.plot(
                    runs[curve.knee]["sweep"][key], runs[curve.knee]["value"], **_KNEE
                )
        if all(type(run["sweep"][key]) is int for run in runs):
            canvas.whole(axes.xaxis)
        axes.margins(0.05, 0.1)
    if entries := [(line, name) for name, line in (lines | marks).items() if name]:
        legend(figure, entries, loc="outside lower center", ncols=2 if len(lines) > 1 else 3)
        figure.set_figheight(figure.get_figheight() + 0.1 * min(len(entries), canvas.MOST_IN_LEGEND))
    return figure


def front(run: Run) -> Figure:
    """The Pareto front with its knee: one panel for each pair of objectives."""
    values = _floats([design["values"] for design in _needed(run, "front")])
    priced = [name in ("cost", "count") for name in run["objectives"]]
    order = sorted(range(values.shape[1]), key=lambda index: not priced[index])  # money runs along x
    pairs = list(itertools.combinations(order, 2))[:MOST_PANELS]
    figure, grid = _grid(len(pairs))
    for axes, (one, other) in zip(grid, pairs, strict=True):
        dress(
            axes,
            "Pareto front" * (axes is grid[0]),
            phrases.objective(run, one),
            phrases.objective(run, other),
        )
        x, y = values[np.argsort(values[:, one])][:, [one, other]].T
        if len(pairs) == 1:
            axes.step(x, y, where="post", color=GREY, linewidth=1)
        entries = [(axes.plot(x, y, "o", color=BLUE, ms=5 if len(x) < 100 else 2.5)[0], "design")]
        if run.get("knee") is not None:
            entries.append((axes.plot(*values[run["knee"], [one, other]], **_KNEE)[0], "knee"))
        axes.margins(0.05, 0.08)
    legend(grid[min(len(grid), 3) - 1], entries)
    return figure


def history(run: Run) -> Figure:
    """The best value and the proved bound as the search went on."""
    seconds, best, bound = _floats(_needed(run, "history")).T
    figure = sheet()
    axes = dress(figure.add_subplot(), "Progress of the search", "seconds", phrases.objective(run))
    entries = [
        (axes.step(seconds, values, where="post", color=colour, marker=".", markevery=[-1])[0], name)
        for values, colour, name in ((best, BLUE, "best design"), (bound, AMBER, "proved bound"))
        if not np.isnan(values).all()
    ]
    known = np.append(best, bound)
    if (known := known[~np.isnan(known)]).size and known.max() > 30 * known.min():
        canvas.logarithmic(axes, known.tolist())
    legend(axes, entries)
    return figure


def weights(run: Run) -> Figure:
    """The relaxed weight of each candidate beside the design's mask. Of many, the 28 that matter most."""
    figure = sheet()
    _weights(figure.add_subplot(), _needed(run, "weights"), "chosen")
    return figure


def _weights(axes: Axes, candidates: Sequence[Mapping[str, Any]], design: str) -> None:
    ranked = sorted(candidates, key=lambda each: -(each["weight"] or 0) - 0.5 * bool(each["chosen"]))
    if len(ranked) > canvas.MOST_ACROSS // 2:
        ranked = [each for each in ranked if each["chosen"] or (each["weight"] or 0) > 0.005] or ranked
    kept = sorted(ranked[: canvas.MOST_ACROSS], key=lambda each: -(each["weight"] or 0))
    part = f": {len(kept)} of {len(candidates):,} candidates" if len(kept) < len(candidates) else ""
    dress(axes, f"Relaxed weights and the design{part}", "", "weight")
    bars = axes.bar(range(len(kept)), _floats([each["weight"] for each in kept]), color="#9cc3ee")
    entries: list[tuple[Any, str]] = [(bars, "relaxed")]
    if any(each["chosen"] is not None for each in kept):
        mask = _floats([each["chosen"] for each in kept])
        entries.append((axes.plot(mask, "o", color=INK, ms=4, clip_on=False)[0], design))
    typed = phrases.several_types(kept)
    name_ticks(axes.xaxis, [phrases.sensor_name(each, typed) for each in kept])
    axes.set(ylim=(0, 1.05), xlim=(-0.7, len(kept) - 0.3))
    legend(axes, entries)


def uncertainty(run: Run) -> Figure:
    """Each variable's standard deviation with the design, and with the installed sensors alone.

    Of more than 60 variables, the least certain are shown.
    """
    every = _needed(_needed(run, "details"), "variables")
    before = phrases.before(run)
    worst = sorted(every, key=lambda row: -math.inf if row.get("sd") is None else -row["sd"])
    rows = every if len(every) <= canvas.MOST_NAMES else worst[: canvas.MOST_NAMES]
    series = {"after": ([row.get("sd") for row in rows], BLUE)}
    if before:
        series = {"before": ([before.get(row["name"]) for row in rows], GREY)} | series
    figure = sheet(1.3 + (0.14 + 0.1 * len(series)) * len(rows))
    part = f": the {len(rows)} least certain of {len(every):,}" if len(rows) < len(every) else ""
    axes = dress(figure.add_subplot(), f"Uncertainty of the estimates{part}", "standard deviation")
    entries, height = [], 0.8 / len(series)
    for index, (name, (values, colour)) in enumerate(series.items()):
        places = np.arange(len(rows)) + (index + 0.5) * height - 0.4
        entries.append((axes.barh(places, np.nan_to_num(_floats(values)), height, color=colour), name))
        for place in places[np.isnan(_floats(values))]:
            axes.text(0, place, " not estimable", va="center", fontsize=7.5, color=MUTED)
    name_ticks(axes.yaxis, [row["name"] for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, None))
    if before:
        legend(axes, entries)
    return figure


def chart(spec: Mapping[str, Any]) -> Figure:
    """One of a run's `details["charts"]`, such as densities or variances over time."""
    series, x = _needed(spec, "series"), spec["x"]
    slopes = np.sign(np.diff(_floats(list(series.values()))))
    jagged = len(x) > 100 and ((slopes[:, 1:] * slopes[:, :-1] < 0).mean(axis=1) > 0.4).any()
    figure = sheet(3.6, 11) if jagged else sheet()
    axes = dress(figure.add_subplot(), *(spec.get(key) or "" for key in ("title", "x_label", "y_label")))
    named = any(isinstance(value, str) for value in x)
    entries = []
    dots = {"marker": "o", "ms": 4} if named or len(x) <= 20 else {"linewidth": 0.8 if jagged else 1.6}
    for index, (name, values) in enumerate(series.items()):
        (line,) = axes.plot(
            np.arange(len(x)) if named else _floats(x), _floats(values), **canvas.line_style(index) | dots
        )
        entries.append((line, name))
    if named:
        name_ticks(axes.xaxis, [str(value) for value in x])
    elif all(type(value) is int for value in x):
        canvas.whole(axes.xaxis)
    if spec.get("log_y"):
        canvas.logarithmic(
            axes, [v for values in series.values() for v in values if v is not None and 0 < v < math.inf]
        )
    legend(axes, entries)
    return figure


def flowsheet(result: Mapping[str, Any], run: int = 0) -> Figure:
    """The flowsheet of the run with that number: new sensors in blue, and installed ones in dark grey."""
    chosen = result["runs"][run]
    plant = sweeps.config_of(result, run).get("plant", {})
    if not isinstance(plant.get("streams"), list):
        raise InputError("This plant is not a flowsheet.")
    drawing, marks = diagram.diagram(plant), diagram.marks(chosen)
    figure = Figure(figsize=(drawing.size[0] / 96, drawing.size[1] / 96))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, drawing.size[0]), ylim=(drawing.size[1], 0))
    axes.set_axis_off()
    for pipe in drawing.pipes:
        path = Path(pipe.points, [Path.MOVETO] + [Path.CURVE4] * (len(pipe.points) - 1))
        axes.add_artist(PathPatch(path, fill=False, edgecolor=MUTED))
        axes.add_artist(Polygon(pipe.head, color=MUTED, linewidth=0))
    for box in drawing.boxes:
        fill = {"new": BLUE, "installed": "#3d4a57"}.get(marks.get(box.name, "") if box.is_place else "")
        plain = "#eef2f6" if box.kind in ("unit", "tank") else "white"
        edge = fill or ("white" if box.kind == "outside" else GREY)
        shape = BoxStyle("round", pad=0, rounding_size=3 if box.kind == "unit" else 10)
        axes.add_artist(FancyBboxPatch(box.corner, *box.size, shape, facecolor=fill or plain, edgecolor=edge))
        colour, size = "white" if fill else INK, diagram.FONT * 72 / 96
        axes.text(*box.centre, box.text, ha="center", va="center", fontsize=size, color=colour, **LITERAL)
    return figure


def _gap_label(row: Mapping[str, Any], gap: str) -> str:
    if row.get("gap") is None:
        return {"unknown": "no design", "feasible": "no bound"}.get(row["status"], row["status"] or gap)
    return gap + ", proved best" * (row["status"] == "optimal")


def comparison(table: Mapping[str, Any]) -> Figure:
    """What `snd compare` found: each method's gap and time, and the relaxed weights beside the best mask."""
    rows, candidates = _needed(table, "rows"), table.get("weights")
    top = 1.2 + 0.3 * len(rows)
    figure = sheet(top + 3.2 * bool(candidates), 9)
    grid = (
        figure.add_gridspec(2, 1, height_ratios=[top - 0.9, 2]) if candidates else figure.add_gridspec(1, 1)
    )
    pair = grid[0].subgridspec(1, 2)
    figure.suptitle(phrases.shortened(table.get("title") or "", 90), color=INK, **LITERAL)
    meaning = phrases.objective({"objectives": [table.get("objective") or "value"]})
    for column, (key, title, label) in enumerate((("gap", "Gap", meaning), ("seconds", "Time", "seconds"))):
        axes = dress(figure.add_subplot(pair[column]), title, label)
        figures = _floats([row.get(key) for row in rows])
        colours = [BLUE if row.get("status") == "optimal" else GREY for row in rows]
        bars = axes.barh(range(len(rows)), np.nan_to_num(figures), 0.6, color=colours)
        texts = [phrases.number(value, 3) for value in figures]
        if key == "gap":
            texts = [_gap_label(row, text) for row, text in zip(rows, texts, strict=True)]
        axes.bar_label(bars, texts, padding=4, fontsize=8.5, color=INK)
        name_ticks(axes.yaxis, [row["method"] * (column == 0) for row in rows], 36)
        low, high = min(np.nan_to_num(figures).min(), 0), max(np.nan_to_num(figures).max(), 0)
        span = (high - low) or 1
        axes.set(
            ylim=(len(rows) - 0.5, -0.5),
            xlim=(low - 0.3 * span * (low < 0), max(high + 0.3 * span, 0.7 * span)),
        )
    if candidates:
        _weights(figure.add_subplot(grid[1]), candidates, "best design")
    return figure
