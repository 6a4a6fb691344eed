"""Pieces of HTML. A plain string is always escaped on its way in, so names stay text."""

import html
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from snd_jax.report.flowsheet.diagram import Diagram, Point
from snd_jax.report.phrases import printable

SCROLL_AFTER = 32  # rows


class Html(str):
    """Text that is already markup."""


def joined(*parts: Any) -> Html:
    """Markup from markup, text and iterables of them. None is left out."""
    pieces = []
    for part in parts:
        if isinstance(part, str):
            pieces.append(part if isinstance(part, Html) else html.escape(printable(part)))
        elif part is not None:
            pieces.append(joined(*part))
    return Html("".join(pieces))


def tag(name: str, *parts: Any, **attributes: Any) -> Html:
    """An element. The name may carry classes, as in "p.note"; an attribute that is None is left out."""
    element, *classes = name.split(".")
    given = ({"class": " ".join(filter(None, classes)) or None} | attributes).items()
    written = "".join(
        f' {key.replace("_", "-")}="{joined(str(value))}"' for key, value in given if value is not None
    )
    return Html(f"<{element}{written}>{joined(*parts)}</{element}>")


def prose(sentence: str) -> Html:
    """A sentence whose `keys` are set as code."""
    pieces = re.split(r"`([\w.]+)`", sentence)
    return joined(tag("code", piece) if index % 2 else piece for index, piece in enumerate(pieces))


def table(columns: Mapping[str, Sequence[Any]], left: Iterable[str] = ()) -> Html:
    """Columns by heading. They are figures, set to the right, except those in `left`."""
    sides = ["" if heading in left else ".figure" for heading in columns]
    rows = [
        tag("tr", (tag(f"td{side}", cell) for side, cell in zip(sides, row, strict=True)))
        for row in zip(*columns.values(), strict=True)
    ]
    head = tag("tr", (tag(f"th{side}", heading) for side, heading in zip(sides, columns, strict=True)))
    frame = "div.table.long" if len(rows) > SCROLL_AFTER else "div.table"
    return tag(frame, tag("table", tag("thead", head), tag("tbody", rows)))


def bars(*shares: tuple[float | None, str]) -> Html:
    """Bars, one above the other, each with its share of the full width and its class."""
    return tag(
        "div.bars",
        (tag(f"i.{kind}", style=f"width:{100 * min(max(share or 0, 0), 1):.1f}%") for share, kind in shares),
    )


def picture(figure: Any, description: str) -> Html:
    """A Matplotlib figure as SVG whose text stays text, so that it can be searched and has every script."""
    import matplotlib
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    file = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": description}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # `savefig` would draw the figure twice, the first time only to lay it out.
        FigureCanvasSVG(figure).print_svg(file, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = file.getvalue()
    # Only the groups' ids would repeat from one figure to the next, and nothing refers to those.
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    wide = ".wide" if figure.get_figwidth() > 8 else ""
    return tag(f"figure.plot{wide}", Html(svg), role="img", aria_label=description)


def _points(points: Sequence[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def drawing(diagram: Diagram, marks: Mapping[str, str], hints: Mapping[str, str]) -> Html:
    """A flowsheet as SVG. `marks` gives a place's class, and `hints` what the pointer shows over it."""
    shapes = []
    for pipe in diagram.pipes:
        line = tag("path", d=f"M{_points(pipe.points[:1])}C{_points(pipe.points[1:])}")
        shapes.append(
            tag(f"g.pipe.{marks.get(pipe.name, '')}", line, tag("polygon", points=_points(pipe.head)))
        )
    for box in diagram.boxes:
        (x, y), (width, height), (middle, level) = (
            [round(value, 1) for value in point] for point in (box.corner, box.size, box.centre)
        )
        shapes.append(
            tag(
                f"g.{box.kind}.{marks.get(box.name, '') if box.is_place else ''}",
                tag("title", hints.get(box.name, box.name) if box.is_place else box.name),
                tag("rect", x=x, y=y, width=width, height=height, rx=3 if box.kind == "unit" else 10),
                tag("text", box.text, x=middle, y=level),
            )
        )
    across, down = (round(length) for length in diagram.size)
    # It may shrink to fit the page, but only so far: then it scrolls, and the labels stay legible.
    fit = f"max-width:{across * 1.15:.0f}px;min-width:{across * 0.8:.0f}px"
    return tag("div.flowsheet", tag("svg", shapes, viewBox=f"0 0 {across} {down}", style=fit, role="img"))
