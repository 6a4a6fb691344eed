"""Plots of a result, as `snd.plots`. Each returns a Matplotlib figure and leaves pyplot alone.

A `result` is what `snd.run` or `snd.load_result` returns, and a `run` is one of its `runs`. A plot of one run
also takes the `Result` of `snd.solve`. A function raises `InputError` if there is nothing for it to draw.

>>> figure = history({"objectives": ["a"], "history": [[0.1, 9.0, 2.0], [0.4, 5.0, 5.0]]})
>>> figure.axes[0].get_ylabel()
'total variance (a)'
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import BoxStyle, FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path

from snd_jax import arguments
from snd_jax.errors import InputError
from snd_jax.report import outcomes, phrases
from snd_jax.report.charts import canvas, panels
from snd_jax.report.charts.canvas import LITERAL, blank, legend, name_ticks, styled
from snd_jax.report.charts.panels import BLUE, GREY, INK, MUTED, floats, needed
from snd_jax.report.decision import Decision
from snd_jax.report.fields.plot import field_map
from snd_jax.report.flowsheet import diagram, selection
from snd_jax.report.phrases import Run

if TYPE_CHECKING:
    from snd_jax.problem import Result

__all__ = ["chart", "comparison", "field", "flowsheet", "front", "history", "sweep", "uncertainty", "weights"]


def _one_run(given: "Run | Result", *, explained: bool = False) -> Run:
    """The record of a run, from a `Result`, from a study of one run, or as it is."""
    if not isinstance(given, Mapping):
        from snd_jax.study.records import plotted_record

        return plotted_record(given, explained=explained)
    if len(given.get("runs", [given])) != 1:
        raise InputError('This plot shows one run. Pass one of the result\'s, such as result["runs"][0].')
    return given.get("runs", [given])[0]


def sweep(result: Mapping[str, Any]) -> Figure:
    """Value against the budget, the count or another swept number, with the knee of each trade-off.

    Each objective has a panel of its own, up to nine. A hollow point is not proved optimal.
    """
    if not isinstance(result, Mapping):
        raise InputError("This plot shows a sweep, so it takes what snd.run or snd.load_result returns.")
    return canvas.figure(panels.sweep(result))


def front(run: "Run | Result") -> Figure:
    """The Pareto front with its knee: one panel for each pair of objectives."""
    return canvas.figure(panels.front(_one_run(run)))


def history(run: "Run | Result") -> Figure:
    """The best value and the proved bound as the search went on."""
    return canvas.figure(panels.history(_one_run(run)))


def weights(run: "Run | Result") -> Figure:
    """The relaxed weight of each candidate beside the design's mask. Of many, the 24 that matter most."""
    return canvas.figure(panels.weights(_one_run(run)))


def uncertainty(run: "Run | Result") -> Figure:
    """Each variable's standard deviation with the design, and with the installed sensors alone.

    It shows the variables that the criterion asks about. Of more than 60, the least certain are shown.
    """
    record = _one_run(run, explained=True)
    needed(needed(record, "details"), "variables")
    every, before = outcomes.asked(record["details"]), outcomes.sds_before(record)
    rows = outcomes.least_certain(every, canvas.MOST_NAMES)
    series = {"after": ([row.get("sd") for row in rows], BLUE)}
    if before:
        series = {"before": ([before.get(row["name"]) for row in rows], GREY)} | series
    figure = blank(1.3 + (0.14 + 0.1 * len(series)) * len(rows))
    part = f": the {len(rows)} least certain of {len(every):,}" if len(rows) < len(every) else ""
    label = phrases.heading("standard deviation", record.get("units", {}).get("variables"))
    axes = styled(figure.add_subplot(), f"Uncertainty of the estimates{part}", label)
    entries, height = [], 0.8 / len(series)
    for index, (name, (values, colour)) in enumerate(series.items()):
        places = np.arange(len(rows)) + (index + 0.5) * height - 0.4
        entries.append((axes.barh(places, np.nan_to_num(floats(values)), height, color=colour), name))
        for place in places[np.isnan(floats(values))]:
            axes.text(0, place, " not estimable", va="center", fontsize=7.5, color=MUTED)
    name_ticks(axes.yaxis, [row["name"] for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, None))
    if before:
        legend(axes, entries)
    return figure


@arguments.explained
def field(run: "Run | Result", values: Any = None, title: str | None = None) -> Figure:
    """A map of the sensors on a field, over the standard deviation that is left at each place.

    `values` has a number for each place to draw in its stead, such as a reconstruction.
    """
    return field_map(_one_run(run, explained=True).get("field"), values, title)


@arguments.explained
def chart(spec: Mapping[str, Any]) -> Figure:
    """One of a run's `details["charts"]`, such as densities or variances over time."""
    return canvas.figure(panels.chart(spec))


@arguments.explained
def flowsheet(result: "Mapping[str, Any] | Result", run: int = 0) -> Figure:
    """The flowsheet of the run with that number: new sensors in blue, and installed ones in dark grey."""
    if isinstance(result, Mapping):
        if "runs" not in result:
            raise InputError("This plot needs the plant too. Pass the whole result, and the run's number.")
        decision = Decision.of(result, run, typed=True)
    else:
        from snd_jax.study.records import plotted_plant

        decision = Decision(_one_run(result), {"plant": plotted_plant(result)}, typed=True)
    if not decision.streams:
        raise InputError("This plant is not a flowsheet.")
    drawing, marks = diagram.diagram(decision.plant, selection.labels(decision)), selection.marks(decision)
    width, height = max(drawing.size[0], 400), drawing.size[1] + 36  # with room for the legend
    figure = canvas.NotebookFigure(figsize=(width / 96, height / 96))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    fills = {"new": BLUE, "installed": "#3d4a57"}
    keys = [
        (Patch(color=fill), f"{state} sensor") for state, fill in fills.items() if state in marks.values()
    ]
    keys.append((Patch(facecolor="white", edgecolor=GREY), "not measured"))
    legend(axes, keys, loc="lower left", ncols=3)
    axes.set_axis_off()
    for pipe in drawing.pipes:
        path = Path(pipe.points, [Path.MOVETO] + [Path.CURVE4] * (len(pipe.points) - 1))
        axes.add_artist(PathPatch(path, fill=False, edgecolor=MUTED))
        axes.add_artist(Polygon(pipe.head, color=MUTED, linewidth=0))
    for box in drawing.boxes:
        fill = fills.get(marks.get(box.name, "") if box.is_place else "")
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


@arguments.explained
def comparison(table: Mapping[str, Any]) -> Figure:
    """What `snd.compare` found: each method's gap and time, and the relaxed weights beside the best mask.

    Of a whole sweep, it draws the gaps and times by size, and a performance profile.
    """
    if "runs" in table:
        from snd_jax.report.campaign import figure as campaign
        from snd_jax.report.campaign import summary

        return campaign.figure(summary.groups(table))
    rows, candidates = needed(table, "rows"), table.get("weights")
    top = 1.2 + 0.3 * len(rows)
    figure = blank(top + 3.2 * bool(candidates), 9)
    grid = (
        figure.add_gridspec(2, 1, height_ratios=[top - 0.9, 2]) if candidates else figure.add_gridspec(1, 1)
    )
    pair = grid[0].subgridspec(1, 2)
    figure.suptitle(phrases.shortened(table.get("title") or "", 90), color=INK, **LITERAL)
    meaning = phrases.objective_heading({**table, "objectives": [table.get("objective") or "value"]})
    for column, (key, title, label) in enumerate((("gap", "Gap", meaning), ("seconds", "Time", "seconds"))):
        axes = styled(figure.add_subplot(pair[column]), title, label)
        figures = floats([row.get(key) for row in rows])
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
        axes = figure.add_subplot(grid[1])
        legend(axes, canvas.draw(axes, *panels.weights(table, "best design")))
    return figure
