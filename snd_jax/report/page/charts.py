"""Charts as inline SVG, with their titles and legends as HTML, which wraps on a narrow page.

Matplotlib takes longer to import and lay out than a small study takes to solve, so the report does without.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.report.charts.panels import MOST_ACROSS, MOST_IN_LEGEND, Panel, Series, legend
from snd_jax.report.flowsheet.diagram import text_width
from snd_jax.report.page.markup import Html, joined, tag
from snd_jax.report.phrases import number, shortened

WIDTH, HEIGHT, TOP = 420, 200, 10  # of the picture, of the plotting area, and above it, in CSS pixels
MARGIN = 0.05  # of an axis, beyond the data
_DASHES = {"dashed": "6 3", "dotted": "1.5 3"}


@dataclass(frozen=True)
class _Axis:
    low: float  # a logarithm, if `log`
    high: float
    ticks: dict[float, str]
    log: bool = False

    def share(self, values: Floats | float) -> Floats:
        """How far along the axis each value lies, from 0 to 1."""
        with np.errstate(all="ignore"):
            return (np.asarray(np.log10(values) if self.log else values) - self.low) / (self.high - self.low)


def _ends(values: Floats) -> tuple[float, float]:
    known = np.clip(values[np.isfinite(values)], -1e300, 1e300)
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    size = max(abs(low), abs(high))
    margin = MARGIN * (high - low if high - low > 1e-9 * size + 1e-300 else size if size > 1e-290 else 1)
    return low - margin, high + margin


def _linear(ends: tuple[float, float], most: int, whole: bool = False) -> _Axis:
    """With at most `most` intervals between ticks, each 1, 2 or 5 times a power of ten."""
    low, high = ends
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power * most >= high - low)
    step = max(step, 1) if whole else step
    ticks = [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return _Axis(low, high, {tick: number(tick, 11 if abs(tick) < 1e9 else 4) for tick in ticks})


def _logarithmic(values: Floats) -> _Axis:
    low, high = _ends(np.log10(values[values > 0]))
    powers = range(math.floor(low), min(math.ceil(high), 308) + 1, math.ceil((high - low) / 6))
    ticks = [factor * 10.0**power for power in powers for factor in ((1, 3) if high - low < 2.5 else (1,))]
    inside = [tick for tick in ticks if tick > 0 and low <= math.log10(tick) <= high]
    return _Axis(low, high, {tick: number(tick, 3) for tick in inside}, log=True)


def _axes(panel: Panel) -> tuple[_Axis, _Axis]:
    x, y = (np.concatenate([[], *(getattr(series, key) for series in panel.series)]) for key in "xy")
    upward = _logarithmic(y) if panel.log_y else _linear(panel.y_limits or _ends(y), 6)
    if panel.y_names:
        upward = _Axis(
            upward.low, upward.high, {at: shortened(name, 22) for at, name in enumerate(panel.y_names)}
        )
    if panel.names:
        positions = range(0, len(panel.names), math.ceil(len(panel.names) / MOST_ACROSS))
        ticks = {float(at): shortened(panel.names[at], 22) for at in positions}
        return _Axis(-0.7, len(panel.names) - 0.3, ticks), upward
    if panel.x_ticks:
        return _Axis(*_ends(x), panel.x_ticks), upward
    across = _linear(_ends(x), 7, panel.whole_x)
    if sum(text_width(text) + 14 for text in across.ticks.values()) > 0.7 * WIDTH:
        across = _linear(_ends(x), 3, panel.whole_x)
    return across, upward


def _marks(series: Series, x: Floats, y: Floats, floor: float, bar: float) -> Html:
    """A series at the pixels `x` and `y`. Bars are `bar` wide, and stand on `floor`."""
    drawn = (np.isfinite(x) & np.isfinite(y)).tolist()
    points = [(round(a, 1), round(b, 1)) for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    visible, shapes = [point for point, on in zip(points, drawn, strict=True) if on], []
    if series.line == "bars":
        outline = "".join(f"M{a - bar / 2:.1f},{floor}V{b}h{bar:.1f}V{floor}z" for a, b in visible)
        shapes.append(tag("path", d=outline, fill=series.colour))
    elif series.line:
        pieces = (
            f"M{a},{b}" if not joins else f"H{a}V{b}" if series.line == "steps" else f"L{a},{b}"
            for (a, b), on, joins in zip(points, drawn, [False, *drawn], strict=False)
            if on
        )
        style = {"stroke": series.colour, "stroke_dasharray": _DASHES.get(series.line)}
        shapes.append(tag("path.line", d="".join(pieces), stroke_width=1.6 if len(x) < 300 else 0.8, **style))
    if series.marker:
        radius = 8 if series.marker == "ring" else 3 if len(x) < 60 else 1.2
        fill = {"dot": series.colour, "hollow": "#fff", "ring": "none"}[series.marker]
        circles = "".join(f'<circle cx="{a}" cy="{b}" r="{radius}"/>' for a, b in visible)
        shapes.append(tag("g", Html(circles), fill=fill, stroke=series.colour, stroke_width=1.5))
    return joined(shapes)


def _panel(panel: Panel) -> Html:
    across, upward = _axes(panel)
    widest = max(map(text_width, across.ticks.values()), default=0)
    left = round(max(map(text_width, upward.ticks.values()), default=0)) + 10
    upright = bool(panel.names) and (widest + 6) * (len(across.ticks) + 0.4) > WIDTH - left - 10
    overhang = 8 if panel.names else round(widest / 2) + 2
    tall = max(HEIGHT, 13 * len(panel.y_names))
    left, floor = max(left, overhang), TOP + tall
    width = WIDTH - left - overhang
    shapes = []
    for tick, text in upward.ticks.items():
        y = round(floor - tall * float(upward.share(tick)), 1)
        shapes += [tag("path.grid", d=f"M{left},{y}h{width}"), tag("text.end", text, x=left - 6, y=y)]
    for tick, text in across.ticks.items():
        x = round(left + width * float(across.share(tick)), 1)
        shapes += [] if panel.names else [tag("path.grid", d=f"M{x},{TOP}V{floor}")]
        if upright:
            shapes.append(tag("text.end", text, transform=f"translate({x},{floor + 7})rotate(-90)"))
        else:
            shapes.append(tag("text", text, x=x, y=floor + 15))
    shapes.append(tag("path.frame", d=f"M{left},{TOP}V{floor}h{width}"))
    bar = 0.8 * width / (across.high - across.low)
    for series in panel.series:
        pixels = left + width * across.share(series.x), floor - tall * upward.share(series.y)
        shapes.append(_marks(series, *pixels, floor, bar))
    height = floor + (round(widest) + 12 if upright else 26)
    return tag(
        "div.panel",
        tag("b", panel.title) if panel.title else None,
        tag("div.note", panel.y_label),
        tag("svg", shapes, viewBox=f"0 0 {WIDTH} {height}"),
        tag("div.note.across", panel.x_label),
    )


def _key(series: Series) -> Html:
    x = np.array([2.0, 13, 24] if series.line not in (None, "bars") else [13.0])
    sample = _marks(series, x, np.full(len(x), 4.0 if series.line == "bars" else 10.0), 16, 14)
    return tag("span", tag("svg", sample, viewBox="-2 0 30 20"), shortened(series.name, 60))


def figure(panels: Sequence[Panel], description: str) -> Html:
    """The panels side by side as far as they fit, above one legend."""
    entries = legend(panels)
    keys = [_key(series) for series in entries[:MOST_IN_LEGEND]]
    rest = f"and {len(entries) - len(keys)} more" if len(keys) < len(entries) else None
    return tag(
        "figure.plot" + ".wide" * (len(panels) > 1),
        tag("div.panels", map(_panel, panels)),
        tag("figcaption", keys, rest),
        aria_label=description,
    )
