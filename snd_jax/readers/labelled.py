"""A matrix in rows of cells: its numbers, and the labels above and beside them."""

import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.files.cells import Cell, Grid, Row, place
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric, to_number
from snd_jax.readers.tables.words import name

_WORD = re.compile(r"[^\W\d]|[0-9]+[-_.]?[A-DF-Z]|[^\w#.+−-].*[^\W\d_]{2}")  # S1, 10-FT-101, <b>steam</b>
_UNIT = re.compile(r"[-–%$€£]|°\w|\[\D.*\]|\(\D.*\)")
_SUMMARY = re.compile(r"(totals?|sum|mean|average|std|stdev|std dev):?", re.IGNORECASE)
# A header above the labels of the rows, such as "Unit", "Unit/Stream" or the one that pandas gives its index.
_LABEL_WORD = (
    r"(?:units?|nodes?|blocks?|balances?|equations?|streams?|sensors?|places?|variables?|states?|names?|labels?"
    r"|rows?|index|id|no|tag)"
)
_CORNER = re.compile(rf"{_LABEL_WORD}(?:\W{{1,3}}{_LABEL_WORD})?\.?|unnamed: ?[0-9.]+|level_0", re.IGNORECASE)


class Labelled(NamedTuple):
    """A matrix, with the labels that stand to the left of its rows and above its columns."""

    values: np.ndarray
    rows: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None


def _is_label(cell: Cell) -> bool:
    """Text that is not a mistyped or missing number."""
    return (
        _WORD.match(cell.text) is not None
        and not (cell.fault or is_numeric(cell))
        and cell.text.casefold() not in ("na", "n/a", "null", "none", "true", "false")
    )


def _label(cell: Cell) -> str:
    """A cell as a label. A stream's number is the same label if a program has saved it as 101.0."""
    whole = re.fullmatch(r"(\d+)(?:[.,]0)?", cell.text)
    return unicodedata.normalize("NFKC", whole[1]) if whole else name(cell.text)


def _is_heading(row: Row) -> bool:
    return all(_is_label(cell) or _UNIT.fullmatch(cell.text) for cell in row.cells if cell.text)


def refuse_summaries(rows: list[Row]) -> None:
    for row in rows:
        label = next(cell.text for cell in row.cells if cell.text)
        if _SUMMARY.fullmatch(label):
            raise InputError(
                f"row {row.number}: {label!r} looks like a summary. Delete the row, or rename it."
            )


def count_headings(rows: list[Row]) -> int:
    """How many rows of titles and headers stand above the numbers."""
    count = next((at for at, row in enumerate(rows) if not _is_heading(row)), None)
    if count is None:
        raise InputError("there are no numbers in it. Check the file, or the sheet.")
    return count


def filled_columns(rows: list[Row]) -> list[int]:
    return sorted({at for row in rows for at, cell in enumerate(row.cells) if cell.text})


def labelled_matrix(grid: Grid, path: Path) -> Labelled:
    above = count_headings(grid.rows)
    rows = grid.rows[above:]
    filled = filled_columns(rows)
    left, right = filled[0], filled[-1] + 1
    # The header is the last row above the numbers that is neither a title nor a row of units.
    headings = [row for row in grid.rows[:above] if len(filled_columns([row])) >= right - left - 1]
    while headings and _is_units(headings[-1], len(headings) > 1):
        headings.pop()
    header = headings[-1] if headings else None
    if header is None and len(rows) > 1 and _is_numbered_header(rows, left, right):
        header, rows = rows[0], rows[1:]
    refuse_summaries(rows)

    names, start = None, left
    while right - left > 1 and _holds_labels(rows, header, left, right, start):
        names, left = tuple(_label(row.cell(left)) for row in rows), left + 1
    while header and right - left > 1 and _is_trailing_text(rows, header, right - 1):
        right -= 1
        if names is None and len({row.cell(right).text for row in rows} - {""}) == len(rows):
            names = tuple(_label(row.cell(right)) for row in rows)
        else:
            message = f"{path}: the column {header.cell(right).text!r} holds no numbers, and is not used."
            warnings.warn(message, InputWarning, stacklevel=2)
    first = [row.cell(left).text for row in rows[:3]]
    if header and not names and right - left > 2 and first in (["1", "2", "3"], ["0", "1", "2"]):
        warnings.warn(
            f"{path}: the first column counts {', '.join(first)} and is read as data. If it numbers the "
            "rows, delete it or give it the header 'row'.",
            InputWarning,
            stacklevel=2,
        )
    cells = [(row.number, at, row.cell(at)) for row in rows for at in range(left, right)]
    values = to_numbers(cells, grid.delimiter).reshape(len(rows), right - left)
    titles = tuple(_label(cell) for cell in header.cells[:right] if cell.text) if header else ()
    # Counted from the right, since R and aligned text leave out the corner.
    return Labelled(values, names, titles[left - right :] if len(titles) >= right - left else None)


def _is_units(row: Row, below_header: bool) -> bool:
    """Below another heading, units need no brackets: they hold a slash, or repeat as names do not."""
    texts = [cell.text for cell in row.cells if cell.text]
    if below_header and (len(set(texts)) < len(texts) or any("/" in text for text in texts[1:])):
        return True
    return all(_UNIT.fullmatch(text) for text in texts)


def _are_distinct(texts: list[str]) -> bool:
    """Whether texts could be labels, if need be whole numbers such as those of streams."""
    fitting = all(text.isdecimal() or (text and not is_numeric(Cell(text))) for text in texts)
    return fitting and len(set(texts)) == len(texts)


def _is_numbered_header(rows: list[Row], left: int, right: int) -> bool:
    """Whether the first row is a header with numbers in it. Its corner must tell."""
    corner = rows[0].cell(left)
    if right - left < 2 or not _are_distinct([_label(rows[0].cell(at)) for at in range(left + 1, right)]):
        return False
    if not corner.text or _CORNER.fullmatch(corner.text):
        return True
    return _is_label(corner) and all(_label(row.cell(left)).isdecimal() for row in rows[1:])


def _is_trailing_text(rows: list[Row], header: Row, column: int) -> bool:
    """Whether the last column has a header, and holds remarks, the rows' labels or pandas' index."""
    title, cells = header.cell(column).text, [row.cell(column) for row in rows]
    if title.startswith("Unnamed: "):
        return [cell.text for cell in cells] == [str(count) for count in range(len(rows))]
    return bool(title) and len(rows) > 1 and all(_is_label(cell) for cell in cells if cell.text)


def _holds_labels(rows: list[Row], header: Row | None, column: int, right: int, start: int) -> bool:
    """Whether a column names the rows. Several may, as when pandas' index stands before the names."""
    texts = [_label(row.cell(column)) for row in rows]
    if all(_is_label(row.cell(column)) for row in rows):
        return True
    if header is None:
        return False
    corner = header.cell(column).text
    if not corner:
        return column == start and filled_columns([header]) == list(range(column + 1, right))
    if not _are_distinct(texts):
        return False
    return bool(_CORNER.fullmatch(corner)) or set(texts) == {cell.text for cell in header.cells[column + 1 :]}


def with_numbered_columns(matrix: Labelled, path: Path, balances: bool) -> Labelled:
    """Stream numbers above an incidence matrix are its header. Any other row that counts gets a warning."""
    if matrix.columns is not None or matrix.values.shape[0] < 2 or matrix.values.shape[1] < 3:
        return matrix
    first, rest = matrix.values[0], matrix.values[1:]
    are_numbers = (first >= 0).all() and (first % 1 == 0).all() and len(set(first)) == len(first)
    if balances and are_numbers and np.isin(rest, (-1, 0, 1)).all():
        labels = tuple(f"{number:.0f}" for number in first)
        warnings.warn(
            f"{path}: the first row ({listed(labels, 4)}) is read as the numbers of the streams. "
            "If it is a balance, put a row of names above it.",
            InputWarning,
            stacklevel=2,
        )
        return Labelled(rest, matrix.rows and matrix.rows[1:], labels)
    if first[0] in ((0, 1) if balances or len(first) > 3 else (0,)) and (np.diff(first) == 1).all():
        counts = ", ".join(f"{number:.0f}" for number in first[:3])
        warnings.warn(
            f"{path}: the first row counts {counts} and is read as data. If it is a header, delete it.",
            InputWarning,
            stacklevel=2,
        )
    return matrix


def to_numbers(cells: list[tuple[int, int, Cell]], delimiter: str | None) -> np.ndarray:
    mark = decimal_mark(cells, delimiter)
    values, formats = np.empty(len(cells)), dict[int, str]()
    for at, (row, column, cell) in enumerate(cells):
        try:
            values[at], unit = to_number(cell, mark)
            if unit and cell.number is not None and unit != "%":
                if formats.setdefault(column, unit) != unit:
                    raise InputError(f"its number format says {unit}, but one above says {formats[column]}.")
            elif unit:
                raise InputError(f"{cell.text!r} carries a unit. Write the plain number that is meant.")
        except InputError as error:
            raise InputError(f"{place(row, column)}: {error}") from None
    return values
