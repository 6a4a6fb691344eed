"""The look that all plots share. Every name passes through here, and stays literal text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from snd_jax.report.phrases import number, printable, shortened

INK, MUTED, GRID = "#1c2733", "#66727f", "#e3e8ed"
BLUE, AMBER, GREY = "#1763b8", "#d9730d", "#aab4be"
# After Okabe and Ito's palette for colour-blind readers.
COLOURS = (BLUE, AMBER, "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#6b4fbb", INK)
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH = 6.6  # inches
MOST_ACROSS, MOST_NAMES = 28, 60  # names along the x axis, and down the y axis
MOST_IN_LEGEND = 24


def sheet(height: float = 3.3, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def dress(axes: Axes, title: str = "", x_label: str = "", y_label: str = "") -> Axes:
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


def whole(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def logarithmic(axes: Axes, values: Sequence[float]) -> None:
    """A log scale on the y axis, if the values are positive and span a factor of ten."""
    if not len(values) or min(values) <= 0 or max(values) < 10 * min(values):
        return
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


def line_style(index: int) -> dict[str, Any]:
    dashes = ("-", "--", ":")[index // len(COLOURS) % 3]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes, "linewidth": 1.6}
