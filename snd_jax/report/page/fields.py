"""The page's section on a field: the sensors over the uncertainty that is left, and the held-out error."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.report.fields.raster import MARKS, SHADES, along_a_line, raster, varying
from snd_jax.report.page import charts
from snd_jax.report.page.markup import Html, joined, tag, tiles
from snd_jax.report.phrases import Run, counted, number

WIDTH, HEIGHT, MARGIN = 640, 480, 8  # the most of the map, and around it, in CSS pixels
LEVELS = 24


def _shade(share: float) -> str:
    stops = np.array([list(bytes.fromhex(shade[1:])) for shade in SHADES])
    mixed = (np.interp(share, np.linspace(0, 1, len(stops)), channel) for channel in stops.T)
    return "#" + bytes(round(channel) for channel in mixed).hex()


def _cells(levels: np.ndarray) -> list[Html]:
    """One path for each shade, made of the runs of equal cells along the rows. Level −1 is left blank."""
    runs: dict[int, list[str]] = {}
    for row, cells in enumerate(levels[::-1]):
        starts = np.flatnonzero(np.diff(cells, prepend=-2))
        for start, length in zip(starts, np.diff(starts, append=len(cells)), strict=True):
            runs.setdefault(int(cells[start]), []).append(f"M{start} {row}h{length}v1h-{length}z")
    runs.pop(-1, None)
    return [
        tag("path", d="".join(parts), fill=_shade((level + 0.5) / LEVELS)) for level, parts in runs.items()
    ]


def _map(record: Mapping[str, Any], points: Floats, sd: Floats) -> Html:
    picture, least, most = raster(points, sd), sd.min(), sd.max()
    width = round(min(WIDTH, HEIGHT / picture.aspect))
    height, (rows, columns) = round(width * picture.aspect), picture.values.shape
    shares = (picture.values - least) / ((most - least) or 1)
    levels = np.nan_to_num(np.minimum(shares * LEVELS, LEVELS - 1), nan=-1).astype(int)
    where = (points - picture.low) / (picture.high - picture.low) * [width, -height] + [0, height]
    radius = 6 if len(record["sensors"]) + len(record["installed"]) <= 100 else 3
    dots = (
        tag("circle", cx=round(x, 1), cy=round(y, 1), r=radius, fill=fill, stroke="#fff", stroke_width=1.5)
        for key, _, fill in MARKS
        for x, y in where[record[key]].tolist()
    )
    scale = f"scale({width / columns:.5f} {height / rows:.5f})"
    drawing = tag(
        "svg",
        tag("g", _cells(levels), transform=scale, shape_rendering="crispEdges"),
        tag("rect", width=width, height=height, fill="none", stroke="#aab4be"),
        dots,
        viewBox=f"{-MARGIN} {-MARGIN} {width + 2 * MARGIN} {height + 2 * MARGIN}",
        style=f"display:block;width:100%;max-width:{width + 2 * MARGIN}px",
        role="img",
        aria_label="Map of the sensors over the remaining standard deviation",
    )
    bar = f"display:inline-block;width:140px;height:11px;background:linear-gradient(90deg,{','.join(SHADES)})"
    spans = [
        f"{number(low, 4)} to {number(high, 4)}"
        for low, high in zip(points.min(0), points.max(0), strict=True)
    ]
    legend = tag(
        "p.note",
        (
            (tag("span", "●", style=f"color:{fill}"), f" {name}. ")
            for key, name, fill in MARKS
            if len(record[key])
        ),
        f"Standard deviation: {number(least, 3)} ",
        tag("span", style=bar),
        f" {number(most, 3)}. The places run from {spans[0]} across, and from {spans[1]} upwards.",
    )
    return tag("div.drawn", drawing, legend)


def _held_out(check: Mapping[str, Any]) -> Html:
    errors = {
        "this design": "error",
        "pivoted QR": "error_of_pivoted_qr",
        "no sensor": "error_with_no_sensor",
    }
    caveat = " Both designs were chosen with those samples too. Set plant.held_out to keep them out."
    return joined(
        tag("h3", "Error on held-out samples"),
        tag(
            "p.note",
            f"The root mean square error of reconstructing the last {counted(check['samples'], 'sample')}, "
            "with modes fitted to the others. Pivoted QR picks as many places, whatever the other limits.",
            caveat * check["used_for_design"],
        ),
        tiles({name: number(check[key], 4) for name, key in errors.items()}),
    )


def section(run: Run) -> Html | None:
    if not (record := run.get("field")):
        return None
    picture, sd = None, np.array(record["sd"], np.float64)
    if "positions" in record:
        if (points := varying(np.array(record["positions"], np.float64))).shape[1] == 2:
            picture = _map(record, points, sd)
        else:
            chart = along_a_line(record, points[:, 0], sd, "", "standard deviation")
            picture = tag(
                "div.plots", charts.figure(chart, "The sensors and the remaining standard deviation")
            )
    return joined(
        (tag("h3", "The sensors, and the uncertainty that is left"), picture) if picture else None,
        _held_out(record["held_out"]) if "held_out" in record else None,
    )
