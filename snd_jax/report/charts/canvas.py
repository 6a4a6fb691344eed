"""Charts as Matplotlib figures, in one style. Names are drawn as literal text, never as mathtext."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from snd_jax.arrays import Floats
from snd_jax.report.charts.panels import GREY, GRID, INK, MOST_ACROSS, MOST_IN_LEGEND, MUTED, Panel, Series
from snd_jax.report.phrases import number, printable, shortened

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH = 6.6  # inches
MOST_NAMES = 60  # down the y axis


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=110)
        return file.getvalue()


def blank(height: float = 3.3, width: float = WIDTH) -> Figure:
    return NotebookFigure(figsize=(width, height), layout="constrained")


def styled(axes: Axes, title: str = "", x_label: str = "", y_label: str = "") -> Axes:
    """Give the axes their titles, a light grid, and figures that need no offset or exponent above them."""
    axes.set_title(shortened(title, 80), loc="left", fontsize=10.5, color=INK, **LITERAL)
    axes.set_xlabel(shortened(x_label, 70), fontsize=9.5, color=INK, **LITERAL)
    axes.set_ylabel(shortened(y_label, 40), fontsize=9.5, color=INK, **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=MUTED, labelsize=9)
    axes.grid(color=GRID, linewidth=0.8)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _, axis=axis: _tick(axis, value)))
    return axes


def _tick(axis: Axis, value: float) -> str:
    low, high = axis.get_view_interval()
    return number(0.0 if abs(value) < 1e-9 * abs(high - low) else value, 10 if abs(value) < 1e9 else 4)


def _whole(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _logarithmic(axes: Axes, values: Floats) -> None:
    values = values[values > 0]
    axes.set_yscale("log")
    axis = axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 3) if max(values) < 300 * min(values) else (1,), numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    axis.set_minor_formatter(NullFormatter())
    axes.minorticks_off()


def name_ticks(axis: Axis, names: Sequence[str], longest: int = 22) -> None:
    """Names at 0, 1, 2, ... They thin out if too many, and on the x axis stand upright if crowded."""
    texts = [shortened(name, longest) for name in names]
    across = axis.axis_name == "x"  # type: ignore[attr-defined]
    step = -(-len(texts) // (MOST_ACROSS if across else MOST_NAMES)) or 1
    upright = across and len(texts) * (max(map(len, texts), default=0) + 1) > 56
    axis.set_ticks(range(len(texts))[::step], texts[::step], rotation=90 * upright, **LITERAL)
    axis.grid(False)


def legend(holder: Axes | Figure, entries: Sequence[tuple[Any, str]], **placement: Any) -> None:
    """A legend of (artist, name), by default to the right of the axes, where it hides nothing."""
    kept = entries[:MOST_IN_LEGEND]
    options: dict[str, Any] = placement or {
        "loc": "upper left",
        "bbox_to_anchor": (1.0, 1.0),
        "ncols": 1 + (len(kept) > 12),
    }
    title = f"first {len(kept)} of {len(entries)}" if len(kept) < len(entries) else None
    # Matplotlib drops a label that starts with an underscore, so the names go in afterwards.
    box = holder.legend(
        [artist for artist, _ in kept],
        ["-"] * len(kept),
        frameon=False,
        fontsize=9,
        title=title,
        title_fontsize=9,
        **options,
    )
    for text, (_, name) in zip(box.get_texts(), kept, strict=True):
        text.set(text=shortened(printable(name), 18 if len(kept) > 12 else 36), color=INK, **LITERAL)


def _draw_series(axes: Axes, series: Series, clipped: bool) -> Any:
    if series.line == "bars":
        return axes.bar(series.x, series.y, color=series.colour)
    size = 5 if len(series.x) < 60 else 2
    markers: dict[str | None, dict[str, Any]] = {
        None: {},
        "dot": {"marker": "o", "ms": size},
        "hollow": {"marker": "o", "ms": size, "mfc": "white"},
        "ring": {"marker": "o", "ms": 13, "mfc": "none", "mew": 2},
    }
    return axes.plot(
        series.x,
        series.y,
        color=series.colour,
        linestyle="solid" if series.line == "steps" else series.line or "",
        linewidth=1.6 if len(series.x) < 300 else 0.8,
        drawstyle="steps-post" if series.line == "steps" else "default",
        clip_on=clipped,
        **markers[series.marker],
    )[0]


def draw(axes: Axes, panel: Panel) -> list[tuple[Any, str]]:
    """Draw a panel on the axes, and return the entries for its legend."""
    styled(axes, panel.title, panel.x_label, panel.y_label).margins(0.05, 0.08)
    entries = [(_draw_series(axes, series, not panel.y_limits), series.name) for series in panel.series]
    if panel.names:
        name_ticks(axes.xaxis, panel.names)
        axes.set_xlim(-0.7, len(panel.names) - 0.3)
    elif panel.whole_x:
        _whole(axes.xaxis)
    if panel.y_names:
        name_ticks(axes.yaxis, panel.y_names)
        axes.yaxis.grid(True)
    if panel.log_y:
        _logarithmic(axes, np.concatenate([series.y for series in panel.series]))
    if panel.y_limits:
        axes.set_ylim(panel.y_limits)
    return [(artist, name) for artist, name in entries if name]


def figure(panels: Sequence[Panel]) -> Figure:
    """The panels in a grid, with one legend."""
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    rows = math.ceil(len(panels) / columns)
    whole = (
        blank(max(3.3, 1 + 0.15 * len(panels[0].y_names)))
        if len(panels) == 1
        else blank(2.7 * rows + 0.4, 11)
    )
    artists: dict[str, Any] = {}
    for position, panel in enumerate(panels, 1):
        artists |= {name: artist for artist, name in draw(whole.add_subplot(rows, columns, position), panel)}
    entries = [(artist, name) for name, artist in artists.items()]
    if entries and len(panels) == 1 and max(map(len, artists)) <= 20:
        legend(whole.axes[0], entries)
    elif entries:
        legend(whole, entries, loc="outside lower center", ncols=2 if len(entries) > 3 else 3)
        whole.set_figheight(whole.get_figheight() + 0.1 * min(len(entries), MOST_IN_LEGEND))
    return whole
