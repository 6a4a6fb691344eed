"""The map of a field as a Matplotlib figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.errors import InputError
from snd_jax.report.charts import canvas
from snd_jax.report.fields.raster import MARKS, SHADES, along_a_line, raster, varying


def field_map(record: Mapping[str, Any] | None, values: ArrayLike | None, title: str | None) -> Figure:
    if not record or "positions" not in record:
        raise InputError(
            "This plot needs a design on a field with `positions`. In Python, give the problem the field, "
            "as in snd.Problem(..., model=field)."
        )
    points, label = (
        varying(np.array(record["positions"], np.float64)),
        "standard deviation" * (values is None),
    )
    shown = arrays.vector("values", record["sd"] if values is None else values, len(points))
    title = "The sensors, and the uncertainty that is left" * (values is None) if title is None else title
    if points.shape[1] == 1:
        return canvas.figure(along_a_line(record, points[:, 0], shown, title, label))
    picture = raster(points, shown)
    figure = canvas.blank(min(1.1 + 5.2 * picture.aspect, 6.5))
    axes = canvas.styled(figure.add_subplot(), title)
    axes.grid(visible=False)
    axes.set_box_aspect(picture.aspect)
    shades = LinearSegmentedColormap.from_list("uncertainty", SHADES) if values is None else "viridis"
    (left, bottom), (right, top) = picture.low, picture.high
    image = axes.imshow(
        picture.values, shades, origin="lower", extent=(left, right, bottom, top), aspect="auto"
    )
    figure.colorbar(image, label=label, shrink=0.8)
    for key, name, fill in MARKS:
        if len(at := record[key]):
            axes.scatter(
                points[at, 0],
                points[at, 1],
                55,
                fill,
                edgecolors="white",
                label=name,
                clip_on=False,
                zorder=3,
            )
    if len(record["installed"]):
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
