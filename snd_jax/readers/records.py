"""Finding a table in a file: its sheet or delimiter, its header, and the rows that are data."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers import delimited
from snd_jax.readers.cells import Grid, Row, is_workbook, place
from snd_jax.readers.headers import CATALOGUE, STREAMS, Column, Layout, columns_of, keys_in, recognise
from snd_jax.readers.numerals import is_numeric, unit_name
from snd_jax.readers.text import decoded
from snd_jax.readers.workbook import Workbook

MAX_ROWS = 100_000
HEADER_WITHIN = 100

_FILLED_LINE = re.compile(r"\w.*")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|suma)( costs?| flows?)? ?:?", re.I
)


class Table(NamedTuple):
    columns: dict[str, Column]
    rows: list[Row]


def find_grid(path: Path, sheet: str | None, layout: Layout) -> Grid:
    """The sheet, or the way to split the text, that shows a header of this layout."""
    if is_workbook(path):
        book = Workbook(path)
        previews = [book.grid(name, first=HEADER_WITHIN) for name in book.names(sheet)]
        fitting = [grid for grid in previews if _fits(grid, layout)]
        if len(fitting) > 1:
            names = [str(grid.sheet) for grid in fitting]
            raise InputError(
                f"several sheets hold a {layout.kind}: {listed(names)}. "
                f'Pick one, as in "{path.name}:{names[0]}".'
            )
        best = max(fitting or previews, key=lambda grid: len(_header(grid, layout)[1]), default=Grid([]))
        return book.grid(best.sheet) if best.sheet else best
    if sheet:
        raise InputError(f"a text file has no sheets. Remove ':{sheet}'.")
    declared, text = delimited.declared_delimiter(decoded(path))
    _check_length(sum(1 for _ in _FILLED_LINE.finditer(text)))
    delimiter = declared or max(
        delimited.DELIMITERS,
        key=lambda mark: len(_header(delimited.split(text, mark, first=HEADER_WITHIN), layout)[1]),
    )
    return delimited.split(text, delimiter)


def find_table(grid: Grid, layout: Layout, source: str) -> Table:
    """The known columns and the data rows: no title, units row, comment, repeated header or total."""
    if not grid.rows:
        raise InputError(f"there is nothing in it. A {layout.kind} starts with a header: {layout.example}.")
    _check_length(len(grid.rows))
    at, keys = _header(grid, layout)
    if len(keys) < 2:
        raise InputError(
            f"no header found in the first {HEADER_WITHIN} rows. A {layout.kind} has one row such as "
            f"'{layout.example}', split by commas, semicolons or tabs, and the data below it."
        )
    header, body = grid.rows[at], grid.rows[at + 1 :]
    columns = columns_of(header, layout, source)
    for key in ("name", "from", "to") if layout is STREAMS else ("name",):
        if key not in columns:
            raise InputError(
                f"row {header.number}: no {key!r} column among "
                f"{listed(repr(cell.text) for cell in header.cells if cell.text)}. "
                f"Add it, or rename one: a {layout.kind} has headers such as {layout.example}."
            )
    if body and _is_units_row(body[0], header, columns):
        columns = _with_units(columns, body.pop(0), layout)
    titles = [cell.text for cell in header.cells]
    rows = []
    for row in body:
        if [cell.text for cell in row.cells] == titles or _is_comment(row):
            continue
        if _is_total(row, columns):
            warnings.warn(
                f"{source}: row {row.number} is a total, and is left out.", InputWarning, stacklevel=2
            )
            continue
        rows.append(row)
    if not rows:
        raise InputError(f"no rows below the header in row {header.number}. Add the data.")
    if grid.delimiter:
        _check_widths(header, rows, grid.delimiter)
    return Table(columns, rows)


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows; the limit is {MAX_ROWS:,}. Study one section of the plant at a time."
        )


def _header(grid: Grid, layout: Layout) -> tuple[int, set[str]]:
    """The first of the rows that name the most keys."""
    found = [(at, keys_in(row, layout)) for at, row in enumerate(grid.rows[:HEADER_WITHIN])]
    return max(found, key=lambda entry: len(entry[1]), default=(0, set()))


def _fits(grid: Grid, layout: Layout) -> bool:
    if _header(grid, STREAMS)[1] >= {"name", "from", "to"}:
        return layout is STREAMS
    keys = _header(grid, layout)[1]
    return layout is CATALOGUE and "name" in keys and bool(keys & {"percent", "sd", "variance", "spread"})


def _is_units_row(row: Row, header: Row, columns: dict[str, Column]) -> bool:
    for key in ("name", "from", "to", "at"):
        if key in columns:
            at = columns[key].position
            if row.cell(at).text.strip("-–[]()") not in ("", header.cell(at).text):
                return False
    return not any(is_numeric(cell) for cell in row.cells)


def _with_units(columns: dict[str, Column], units: Row, layout: Layout) -> dict[str, Column]:
    updated = {}
    for key, column in columns.items():
        unit = units.cell(column.position).text.strip("-–[]()")
        if unit and unit != column.header:
            found = recognise(f"{column.header} ({unit})", layout)
            if found and found[0] != key and found[0] in columns:
                raise InputError(
                    f"{place(units.number, column.position)}: a second {found[0]!r} column. Keep one."
                )
            key, unit = found[:2] if found else (key, unit_name(unit))
            column = column._replace(unit=unit)
        updated[key] = column
    return updated


def _is_comment(row: Row) -> bool:
    """A "#" starts a comment, except in a name such as "#1" that has data beside it."""
    first = row.cells[0].text
    return (
        first.startswith("#")
        and not row.cells[0].fault
        and (first.startswith("# ") or not any(cell.text for cell in row.cells[1:]))
    )


def _is_total(row: Row, columns: dict[str, Column]) -> bool:
    """The first thing in the row is a word for a total, and nothing in it describes a stream or a sensor."""
    label, first = next((at, cell) for at, cell in enumerate(row.cells) if cell.text)
    if not _TOTAL.fullmatch(first.text):
        return False
    places = [columns[key].position for key in ("name", "from", "to", "at") if key in columns]
    return not any(row.cell(at).text for at in places if at != label)


def _check_widths(header: Row, rows: list[Row], delimiter: str) -> None:
    """A delimiter inside a value that is not quoted shifts the cells after it."""
    width = len(header.cells)
    named = max(at for at, cell in enumerate(header.cells) if cell.text) + 1
    shortest = min(len(row.cells) for row in rows)
    for row in rows:
        spills = any(cell.text for cell in row.cells[width:])
        longer = len(row.cells) > max(width, shortest) and all(
            cell.text for cell in row.cells[named - 1 : named]
        )
        if spills or (longer and _has_split_number(row, delimiter)):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, but the header has {width}. Put quotes around "
                f"any value that contains {delimiter!r}, or give the extra column a header."
            )


def _has_split_number(row: Row, delimiter: str) -> bool:
    pairs = zip(row.cells, row.cells[1:], strict=False)
    return delimiter == "," and any(is_numeric(left) and right.text[:1].isdigit() for left, right in pairs)
