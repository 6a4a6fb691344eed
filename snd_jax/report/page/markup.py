"""Pieces of HTML. A plain string is always escaped on its way in, so names stay text."""

import functools
import html
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

from snd_jax.report.flowsheet.diagram import Diagram, Point
from snd_jax.report.phrases import printable

MOST_COLUMNS_NARROW, MOST_COLUMNS_ROOMY = 4, 8
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


class Html(str):
    """Text that is already markup."""


@functools.lru_cache(maxsize=4096)
def _escaped(text: str) -> str:
    return html.escape(printable(text))


def joined(*parts: Any) -> Html:
    """Markup from markup, text and iterables of them. None is left out."""
    pieces = []
    for part in parts:
        if isinstance(part, str):
            pieces.append(part if isinstance(part, Html) else _escaped(part))
        elif part is not None:
            pieces.append(joined(*part))
    return Html("".join(pieces))


@functools.cache
def _opening(name: str) -> tuple[str, str]:
    element, *classes = filter(None, name.split("."))
    return element, f'<{element} class="{" ".join(classes)}"' if classes else f"<{element}"


def tag(name: str, *parts: Any, **attributes: Any) -> Html:
    """An element. The name may carry classes, as in "p.note"; an attribute that is None is left out."""
    element, opening = _opening(name)
    for key, value in attributes.items():
        if value is not None:
            opening += f' {key.replace("_", "-")}="{_escaped(value) if isinstance(value, str) else value}"'
    return Html(f"{opening}>{joined(*parts)}</{element}>")


def document(title: str, *parts: Any) -> str:
    """A whole page, which loads nothing and runs no script."""
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = joined(
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    main = tag("main", tag("h1", title), *parts)
    return f"<!DOCTYPE html>\n{tag('html', tag('head', head), tag('body', main), lang='en')}\n"


def prose(sentence: str) -> Html:
    """A sentence whose `keys` are set as code."""
    pieces = re.split(r"`([^`]+)`", sentence)
    return joined(tag("code", piece) if index % 2 else piece for index, piece in enumerate(pieces))


def _breakable(cell: Any) -> Any:
    """A cell whose text may break anywhere, if it has a word that is too long for a column."""
    return tag("span.long", cell) if type(cell) is str and re.search(r"\S{16}", cell) else cell


def table(
    columns: Mapping[str, Sequence[Any]], left: Iterable[str] = (), total: Mapping[str, str] | None = None
) -> Html:
    """Columns by heading, above a row of totals. They are figures, set to the right, except those in `left`.

    On a narrow page, a table of many columns becomes a block for each row, with a heading beside each cell.
    """
    sides = ["" if heading in left else ".figure" for heading in columns]
    stacks = len(columns) > MOST_COLUMNS_NARROW
    opening = [
        tag(f"td{side}", data_label=heading if stacks else None).removesuffix("</td>")
        for side, heading in zip(sides, columns, strict=True)
    ]

    def row(cells: Iterable[Any]) -> Html:
        written = (
            f"{start}{joined(_breakable(cell))}</td>" for start, cell in zip(opening, cells, strict=True)
        )
        return Html(f"<tr>{''.join(written)}</tr>")

    head = tag("tr", (tag(f"th{side}", heading) for side, heading in zip(sides, columns, strict=True)))
    rows = [row(cells) for cells in zip(*columns.values(), strict=True)]
    foot = tag("tbody.total", row(total.get(heading) for heading in columns)) if total else None
    classes = ".stacks" * stacks + ".many" * (len(columns) > MOST_COLUMNS_ROOMY)
    return tag(f"div.table{classes}", tag("table", tag("thead", head), tag("tbody", rows), foot))


def folded(summary: str, *parts: Any) -> Html:
    """Content that stays hidden, and unprinted, until the reader opens it."""
    return tag("details.more", tag("summary", summary), *parts)


def in_the_files(amount: int, file: str = "result.json") -> Html | None:
    return tag("p.note", f"{amount:,} more are in {file}.") if amount > 0 else None


def notes(sentences: Sequence[str] | None) -> Html | None:
    return tag("ul.note", (tag("li", prose(note)) for note in sentences)) if sentences else None


def tiles(figures: Mapping[str, str | None], style: str = "") -> Html | None:
    """Figures side by side, each under its name."""
    shown = [tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items() if text]
    return tag(f"dl.figures.{style}", shown) if shown else None


def bars(*shares: tuple[float | None, str]) -> Html:
    """Bars, one above the other, each with its share of the full width and its class."""
    return tag(
        "div.bars",
        (tag(f"i.{kind}", style=f"width:{100 * min(max(share or 0, 0), 1):.1f}%") for share, kind in shares),
    )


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
        (x, y), (width, height), (text_x, text_y) = (
            [round(value, 1) for value in point] for point in (box.corner, box.size, box.centre)
        )
        shapes.append(
            tag(
                f"g.{box.kind}.{marks.get(box.name, '') if box.is_place else ''}",
                tag("title", hints.get(box.name, box.name) if box.is_place else box.name),
                tag("rect", x=x, y=y, width=width, height=height, rx=3 if box.kind == "unit" else 10),
                tag("text", box.text, x=text_x, y=text_y),
            )
        )
    across, down = (round(length) for length in diagram.size)
    # It shrinks to fit the page. Where that makes it small, a checkbox gives its full size, which scrolls.
    enlarge = tag("label.enlarge", Html('<input type="checkbox">'), " Enlarge") if across > 420 else None
    svg = tag("svg", shapes, viewBox=f"0 0 {across} {down}", style=f"--width:{across}px", role="img")
    return joined(enlarge, tag("div.flowsheet", svg))
