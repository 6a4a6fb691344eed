"""A campaign's figure, as wide as a page of a journal: gaps, times and a performance profile."""

import io
import math
import statistics
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from snd_jax.errors import InputError
from snd_jax.report.campaign.summary import BOUND, Group, Row
from snd_jax.report.charts.canvas import LITERAL, blank, legend, name_ticks, styled
from snd_jax.report.charts.panels import COLOURS, INK, MUTED
from snd_jax.report.phrases import number, shortened

WIDTH, HEIGHT = 7.2, 6.2  # inches, for one group
MOST_GROUPS = 6
GAP_DECADES = 4  # below the largest gap, under which the scale is linear so that it reaches zero

# Shapes as well as colours, so that the figure also reads in grey. A proof is drawn in black.
_STYLES = {
    BOUND: (MUTED, "v"),
    "plain rounding": (COLOURS[1], "s"),
    "rounding, enumeration and swaps": (COLOURS[0], "o"),
    "greedy": (COLOURS[2], "^"),
    "genetic": (COLOURS[3], "P"),
    "cuts": (COLOURS[6], "X"),
    "local_search": (COLOURS[5], "p"),
}


def _style(method: str) -> dict[str, Any]:
    colour, marker = _STYLES.get(method, (INK, "D"))
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.3}


def _in_decades(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    axis.set_minor_locator(NullLocator())


def _sizes(axes: Axes, group: Group, to_scale: bool) -> list[float]:
    """Name the sizes along x, and give their positions."""
    if (
        to_scale
        and group.positions
        and len(group.positions) > 1
        and len(group.sizes[-1]) * len(group.sizes) < 40
    ):
        steps = np.diff(np.log(group.positions))
        if steps.min() > 0.5 * steps.mean():  # or else the names would overlap
            axes.set_xscale("log")
            axes.set_xticks(group.positions, group.sizes, **LITERAL)
            axes.xaxis.set_minor_locator(NullLocator())
            axes.xaxis.grid(False)
            axes.margins(x=0.12)
            return group.positions
    name_ticks(axes.xaxis, group.sizes)
    if sum(map(len, group.sizes)) + 2 * len(group.sizes) > 42:
        axes.tick_params(axis="x", labelrotation=60)
    axes.set_xlim(-0.5, len(group.sizes) - 0.5)
    return list(range(len(group.sizes)))


def _strip(axes: Axes, group: Group, rows: Sequence[Row], x: float, width: float, ceiling: float) -> None:
    """A point for each run, hollow if its optimum is not proved, and a bar at the median."""
    shown = [(gap, row["proved"]) for row in rows if (gap := group.gap(row)) is not None]
    if not shown:
        return
    gaps, proved = map(np.array, zip(*shown, strict=True))
    style = _style(rows[0]["method"])
    style |= {"markersize": 4.0 if len(gaps) <= 12 else 3.2, "linestyle": "", "alpha": 0.75}
    across = x + width * 0.6 * ((np.arange(len(gaps)) + 0.5) / len(gaps) - 0.5)
    heights = np.minimum(gaps, ceiling)
    axes.plot(across[proved], heights[proved], markeredgewidth=0, **style)
    axes.plot(across[~proved], heights[~proved], markerfacecolor="white", markeredgewidth=0.7, **style)
    median = min(statistics.median(gaps), ceiling)
    axes.plot([x - 0.45 * width, x + 0.45 * width], [median] * 2, color=style["color"], linewidth=1.8)


def _relaxation(axes: Axes, group: Group) -> None:
    styled(axes, "(a) Gap of the relaxation", group.size_name, shortened(f"gap, {group.gap_unit}", 40))
    sizes = group.rows.get(BOUND, [])
    for x, rows in zip(_sizes(axes, group, False), sizes, strict=False):
        _strip(axes, group, rows, x, 0.5, math.inf)
    gaps = group.gaps(row for rows in sizes for row in rows)
    top = 1.08 * max(gaps, default=0) or 1
    axes.set_ylim(-0.025 * top, top)
    if not gaps:
        axes.text(0.5, 0.5, "no relaxed bound", transform=axes.transAxes, ha="center", color=MUTED)


def _methods(axes: Axes, group: Group) -> None:
    styled(
        axes,
        "(b) Gap of each method (log scale, with 0)",
        group.size_name,
        shortened(f"gap, {group.gap_unit}", 40),
    )
    methods = {method: sizes for method, sizes in group.rows.items() if method != BOUND}
    gaps = group.gaps(row for sizes in methods.values() for rows in sizes for row in rows)
    positive = [gap for gap in gaps if 0 < gap < math.inf] or [1.0]
    high = math.ceil(math.log10(max(positive)))
    low = min(max(math.floor(math.log10(min(positive))), high - GAP_DECADES), high - 1)
    ticks = {0.0: "0"} | {10.0**power: number(10.0**power, 3) for power in range(low, high + 1)}
    ticks |= {10.0 ** (high + 0.6): "no design"} if math.inf in gaps else {}
    axes.set_yscale("symlog", linthresh=10.0**low, linscale=0.6)
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(-0.25 * 10.0**low, max(ticks) * 1.3 if math.inf in gaps else 1.3 * 10.0**high)
    positions, width = _sizes(axes, group, False), 0.85 / max(len(methods), 1)
    for index, sizes in enumerate(methods.values()):
        for x, rows in zip(positions, sizes, strict=True):
            _strip(axes, group, rows, x + width * (index + 0.5) - 0.425, width, max(ticks))
    for x in positions[1:]:
        axes.axvline(x - 0.5, color=MUTED, linewidth=0.4, linestyle="dotted")


def _times(axes: Axes, group: Group) -> None:
    styled(axes, "(c) Time, without compiling", group.size_name, "seconds")
    positions = _sizes(axes, group, True)
    for index, (method, sizes) in enumerate(group.rows.items()):
        if len(positions) == 1:  # the methods then stand side by side
            positions = [0.8 * (index + 0.5) / len(group.rows) - 0.4]
        seconds = [[max(row["seconds"], 1e-6) for row in rows] or [math.nan] for rows in sizes]
        least, median, most = np.array([np.quantile(own, [0, 0.5, 1]) for own in seconds]).T
        style = _style(method)
        axes.plot(positions, median, linestyle="dashed" if method == BOUND else "solid", **style)
        if len(positions) > 1:
            axes.fill_between(positions, least, most, color=style["color"], alpha=0.13, linewidth=0)
        else:
            axes.vlines(positions, least, most, color=style["color"], linewidth=1)
    axes.set_yscale("log")
    _in_decades(axes.yaxis)


def _profile(axes: Axes, group: Group) -> None:
    styled(
        axes, "(d) Performance profile", "time, as a multiple of the quickest", "runs with the best design, %"
    )
    ratios = {method: own for method, own in group.profile().items() if own}
    end = 2 * max((ratio for own in ratios.values() for ratio in own if ratio < math.inf), default=1)
    for method, own in ratios.items():
        x = [1, *(ratio for ratio in own if ratio < math.inf), end]
        y = 100 * np.searchsorted(own, x, side="right") / len(own)
        marked = [int(np.searchsorted(y, y[-1] / 2))]
        axes.plot(x, y, drawstyle="steps-post", markevery=marked, clip_on=False, **_style(method))
    axes.set(xscale="log", xlim=(1, end), ylim=(0, 102), yticks=range(0, 101, 25))
    _in_decades(axes.xaxis)


def figure(groups: Sequence[Group]) -> Figure:
    """Four panels for each of the first few groups, above one legend."""
    if not groups:
        raise InputError("Every run of this comparison failed, so there is nothing to plot.")
    groups = groups[:MOST_GROUPS]
    whole = blank(HEIGHT * len(groups), WIDTH)
    whole.set_layout_engine("constrained", hspace=0.07, wspace=0.04, h_pad=0.06, w_pad=0.06)
    for part, group in zip(whole.subfigures(len(groups), squeeze=False)[:, 0], groups, strict=True):
        if group.title:
            part.suptitle(shortened(group.title, 90), color=INK, fontsize=11, **LITERAL)
        grid = part.subplots(2, 2, width_ratios=[4, 5])
        for draw, axes in zip((_relaxation, _methods, _times, _profile), grid.flat, strict=True):
            draw(axes, group)
    methods = dict.fromkeys(method for group in groups for method in group.rows)
    entries = [(Line2D([], [], **_style(method)), method) for method in methods]
    if not all(
        row["proved"] for group in groups for sizes in group.rows.values() for rows in sizes for row in rows
    ):
        hollow = Line2D(
            [], [], color=MUTED, marker="o", markerfacecolor="white", linestyle="", markersize=4.5
        )
        entries.append((hollow, "optimum not proved"))
    legend(whole, entries, loc="outside lower center", ncols=3)
    return whole


def saved(drawn: Figure, kind: str) -> bytes:
    """The figure as a "png", "pdf" or "svg" file. Journals ask for TrueType fonts in a PDF."""
    file = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        drawn.savefig(file, format=kind, dpi=300)
    return file.getvalue()
