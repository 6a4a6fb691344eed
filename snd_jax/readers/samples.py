"""Tables that may have gaps: snapshots of a field, and the impacts of events."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from snd_jax.errors import InputError, located
from snd_jax.readers import matrices
from snd_jax.readers.files import arrays
from snd_jax.readers.files.cells import Cell, Grid, Row, split_spec
from snd_jax.readers.matrices.body import to_numbers
from snd_jax.readers.matrices.labels import Labelled
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric

_GAP = re.compile(r"|-+|\+?(nan|inf|infinity)|#?n/?a|null|none", re.IGNORECASE)
# The header of a first column that says which sample or event a row is.
_ROW_LABEL = re.compile(
    r"|(time(stamp)?|date(time)?|t|step|sample|snapshot|event|scenario|index|unnamed)\b.*", re.IGNORECASE
)
_EVENT_COLUMNS = {
    "event": ("event", "scenario", "leak", "fault"),
    "sensor": ("sensor", "place", "site", "node", "location"),
    "impact": ("impact", "time", "detection time", "t"),
    "weight": ("weight", "probability"),
}

LongTable = dict[str, list[str] | list[float]]
"""The columns `event` and `sensor`, and perhaps `impact` and `weight`."""


def event_columns(header: Sequence[object]) -> dict[str, int] | None:
    """Where each column of a long table of events stands. None if this is not the header of one."""
    titles = [re.sub(r"\s*[(\[].*", "", str(title)).strip().casefold() for title in header]
    found = {
        key: titles.index(title)
        for key, known in _EVENT_COLUMNS.items()
        for title in reversed(known)
        if title in titles
    }
    if not {"event", "sensor"} <= found.keys():
        return None
    others = [at for at, title in enumerate(titles) if at not in found.values() and title]
    if "impact" not in found and len(others) > 1:
        raise InputError("it is unclear which column holds the impact. Give it the header 'impact'.")
    return {"impact": others[0]} | found if others else found


def read_with_gaps(spec: str, base: Path, *, long: bool = False) -> Labelled | LongTable:
    """A matrix with NaN for each empty cell, or with `long` also a long table of events, if that is its form.

    A header names the columns. The first column names the rows if it holds text, or if its header says so.
    """
    path, name = split_spec(spec, base)
    with located(f"{path}:{name}" if name else path):
        if path.suffix.lower() in arrays.SUFFIXES:
            return Labelled(arrays.read_array(path, name, gaps=True))
        grid = matrices.read_grid(path, name)
        if not grid.rows:
            raise InputError("there are no numbers in it. Check the file, or the sheet.")
        columns = event_columns([cell.text for cell in grid.rows[0].cells]) if long else None
        return _matrix(grid) if columns is None else _long_table(grid, columns)


def _is_text(cell: Cell) -> bool:
    return not (_GAP.fullmatch(cell.text) or is_numeric(cell))


def _numbers(rows: list[Row], columns: Sequence[int], delimiter: str | None) -> np.ndarray:
    cells = [(row.number, at, row.cell(at)) for row in rows for at in columns]
    present = np.array([not _GAP.fullmatch(cell.text) for _, _, cell in cells], bool)
    cells, values = [cells[at] for at in np.flatnonzero(present)], np.full(len(cells), np.nan)
    try:  # the quick way, for plain numbers between commas
        values[present] = [float(cell.text if delimiter == "," else "") for _, _, cell in cells]
    except ValueError:
        values[present] = to_numbers(cells, decimal_mark(cells, delimiter))
    return values.reshape(len(rows), len(columns))


def _matrix(grid: Grid) -> Labelled:
    top, width = grid.rows[0], max(len(row.cells) for row in grid.rows)
    texts = [top.cell(at).text for at in range(width)]
    counts = [str(number) for number in range(width)]  # the header that pandas gives to unnamed columns
    is_corner = _is_text(top.cell(0)) and _ROW_LABEL.fullmatch(texts[0])
    has_header = bool(is_corner) or any(map(_is_text, top.cells[1:]))
    has_header |= width > 2 and texts in (counts, ["", *counts[:-1]])
    if not (rows := grid.rows[has_header:]):
        raise InputError("there are no numbers in it. Check the file, or the sheet.")
    if short := [row for row in rows if grid.delimiter and len(row.cells) < width]:
        raise InputError(
            f"row {short[0].number} has {len(short[0].cells)} cells, and others have {width}. Write nan for "
            "a value that is missing."
        )
    has_labels = all(_is_text(row.cell(0)) for row in rows)
    has_labels |= has_header and bool(_ROW_LABEL.fullmatch(texts[0]))
    return Labelled(
        _numbers(rows, range(has_labels, width), grid.delimiter),
        tuple(row.cell(0).text for row in rows) if has_labels else None,
        tuple(texts[has_labels:]) if has_header else None,
    )


def _long_table(grid: Grid, columns: dict[str, int]) -> LongTable:
    rows, table = grid.rows[1:], LongTable()
    for key, at in columns.items():
        if key not in ("event", "sensor"):
            table[key] = _numbers(rows, [at], grid.delimiter)[:, 0].tolist()
        elif blank := [row for row in rows if not row.cell(at).text]:
            raise InputError(f"{grid.address(blank[0].number, at)}: the {key} has no name.")
        else:
            table[key] = [row.cell(at).text for row in rows]
    return table
