"""From values at scattered or gridded places to a picture of at most a few thousand cells."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.report.charts.panels import Panel, Series

# The most cells along one side.
MOST_CELLS = 160
# From little uncertainty to much.
SHADES = ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b")
# The key of each kind of sensor in a run's record, its name and its colour.
MARKS = (("installed", "installed sensor", "#3d4a57"), ("sensors", "new sensor", "#f28e1c"))


class Raster(NamedTuple):
    values: Floats  # (rows, columns), with the lowest row first; NaN away from every place
    low: Floats  # the corner (x, y)
    high: Floats

    @property
    def aspect(self) -> float:
        """Height over width, as drawn: true to scale, unless that would be very narrow."""
        width, height = self.high - self.low
        return float(np.clip(height / width, 0.25, 1.5))


def varying(positions: Floats) -> Floats:
    """The first two coordinates that differ between the places, or the only one."""
    differs = np.ptp(positions, axis=0) > 0
    return positions[:, differs][:, :2] if differs.any() else positions[:, :1]


def raster(points: Floats, values: Floats) -> Raster:
    """Each cell takes the value of the nearest place. Of places above each other, the largest counts."""
    from scipy.spatial import KDTree

    points, same = np.unique(points, axis=0, return_inverse=True)
    largest = np.full(len(points), -np.inf)
    np.maximum.at(largest, same.ravel(), values)
    low, high = points.min(axis=0), points.max(axis=0)
    lines = [np.unique(column) for column in points.T]
    if is_grid := len(lines[0]) * len(lines[1]) <= 4 * len(points):
        step, reach = np.array([np.median(np.diff(line)) for line in lines]), 0.7
    else:
        step = np.full(2, np.quantile(KDTree(points).query(points, 2)[0][:, 1], 0.9))
        reach = 2.5
    low, high = low - step / 2, high + step / 2
    cells = (high - low) / step
    cells = np.clip(np.round(cells if is_grid else cells * MOST_CELLS / cells.max()), 1, MOST_CELLS).astype(
        int
    )
    centres = [(np.arange(count) + 0.5) / count for count in cells]
    grid = low + np.stack(np.meshgrid(*centres), axis=-1) * (high - low)
    distance, nearest = KDTree(points / step).query(grid / step)
    return Raster(np.where(distance <= reach, largest[nearest], np.nan), low, high)


def along_a_line(record: Mapping[str, Any], x: Floats, values: Floats, title: str, label: str) -> list[Panel]:
    """The chart of a field with one coordinate."""
    order = np.argsort(x)[:: -(-len(x) // 2000)]
    series = [Series(x[order], values[order])]
    for key, name, colour in MARKS:
        if len(at := record[key]):
            series.append(Series(x[at], values[at], name, colour, line=None, marker="dot"))
    return [Panel(title, "position", label, series)]
