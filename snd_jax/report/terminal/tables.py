"""Printing text and tables. Every cell is plain text, never markup."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from snd_jax.files import Droppable
from snd_jax.report.phrases import printable

MOST_ROWS = 60

Parts = Iterator[RenderableType]


def console() -> Console:
    """Standard output. A file or a pipe has no width, so nothing there is wrapped."""
    stream: Any = Droppable(sys.stdout)
    return Console(
        file=stream,
        highlight=False,
        markup=False,
        emoji=False,
        force_jupyter=False,
        width=None if sys.stdout.isatty() else 10_000,
    )


def least_width(heading: str, cells: Sequence[str]) -> int:
    """The least width of a column in which no cell, and no word of the heading, is split."""
    return max(map(len, [*cells, *heading.split()]), default=0)


def rendered(parts: Iterable[RenderableType], styled: bool = True) -> str:
    """The parts as lines of text. Unless `styled`, they have no escape codes and are never wrapped."""
    output = console() if styled else Console(width=10_000, color_system=None, force_jupyter=False)
    with output.capture() as captured:
        for part in parts:
            plain = Text("\n".join(map(printable, part.split("\n")))) if isinstance(part, str) else part
            output.print(plain, crop=False)
    return "\n".join(line.rstrip() for line in captured.get().split("\n"))


def show(parts: Iterable[RenderableType]) -> None:
    print(rendered(parts), end="", flush=True, file=Droppable(sys.stdout))


def table(columns: Mapping[str, Sequence[str]], right: Iterable[str] = (), most: int = MOST_ROWS) -> Parts:
    """The columns that have anything in them, cut short after `most` rows."""
    filled = {
        heading: cells for heading, cells in columns.items() if any(cell not in ("", "–") for cell in cells)
    }
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading, cells in filled.items():
        grid.add_column(
            Text(printable(heading)),
            justify="right" if heading in right else "left",
            overflow="fold",
            min_width=least_width(heading, cells[:most]) if heading in right else None,
        )
    rows = list(zip(*filled.values(), strict=True))
    for row in rows[:most]:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    yield grid
    if len(rows) > most:
        yield f"... and {len(rows) - most:,} more"
