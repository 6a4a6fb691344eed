"""Matrices and columns of numbers, from text, workbooks or binary files."""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snd_jax.errors import InputError, InputWarning, listed, located, suggest
from snd_jax.readers.files import arrays, delimited
from snd_jax.readers.files.cells import Cell, Grid, Row, is_workbook, place, split_spec
from snd_jax.readers.files.text import MAX_TEXT_BYTES, decoded
from snd_jax.readers.files.workbook import Workbook
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric, to_number

_PREVIEW = 100
_COMMENT = re.compile(r"^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%(?!\d)).*$", re.MULTILINE)
_UNIT = re.compile(r"[-–%]|°\w|\[\D.*\]|\(\D.*\)")
_SUMMARY = re.compile(r"(totals?|sum|mean|average|std|stdev|std dev):?", re.IGNORECASE)
# A header above the labels of the rows, such as "Unit", "Unit/Stream" or the one that pandas gives its index.
_LABEL_WORD = (
    r"(?:units?|nodes?|blocks?|balances?|equations?|streams?|sensors?|places?|variables?|states?|names?|labels?"
    r"|rows?|index|id|no|tag)"
)
_CORNER = re.compile(rf"{_LABEL_WORD}(?:\W{{1,3}}{_LABEL_WORD})?\.?|unnamed: ?[0-9.]+|level_0", re.IGNORECASE)
# A decimal point that cannot be a thousands separator.
_DECIMAL_POINT = re.compile(r"\.(?![0-9]{3}(?![0-9eE]))|(?<![0-9])0\.")


class Labelled(NamedTuple):
    """A matrix, with the labels that stand to the left of its rows and above its columns."""

    values: np.ndarray
    rows: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None


def read_matrix(spec: str, base: Path) -> np.ndarray:
    """A float64 array from "f.csv", "f.xlsx[:Sheet]", "f.npy", "f.npz:name" or "f.mat:name" under `base`.

    Binary arrays keep their one or two axes; tables have two. Labels are not part of the array.
    """
    return read_labelled(spec, base).values


def read_labelled(spec: str, base: Path, *, balances: bool = False) -> Labelled:
    """The array of `read_matrix` with its labels. `balances` says that it may be an incidence matrix."""
    path, name = split_spec(spec, base)
    with located(f"{path}:{name}" if name else path):
        if path.suffix.lower() in arrays.SUFFIXES:
            return Labelled(arrays.read_array(path, name))
        if is_workbook(path, MAX_TEXT_BYTES):
            matrix = _matrix(_only_sheet(Workbook(path), path, name), path)
        elif name:
            raise InputError(f"a text file holds one matrix, with no name. Remove ':{name}'.")
        else:
            text, delimiter = _text_and_delimiter(path)
            plain = _plain_matrix(text, delimiter)
            matrix = _matrix(delimited.split(text, delimiter), path) if plain is None else Labelled(plain)
    return _with_numbered_columns(matrix, path, balances)


def _with_numbered_columns(matrix: Labelled, path: Path, balances: bool) -> Labelled:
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


def read_column(spec: str, base: Path) -> np.ndarray:
    """A float64 vector from "f.csv", "f.csv:header", "f.xlsx[:Sheet][:header]" or a binary array.

    Empty cells are skipped, since the columns of one table may hold records of different lengths.
    """
    path, name = split_spec(spec, base)
    with located(f"{path}:{name}" if name else path):
        if path.suffix.lower() in arrays.SUFFIXES:
            array = arrays.read_array(path, name)
            if array.size != max(array.shape):
                raise InputError(f"the array has shape {array.shape}. Save the one column alone.")
            return array.ravel()
        if is_workbook(path, MAX_TEXT_BYTES):
            return _column(*_sheet_and_header(Workbook(path), path, name), path)
        text, delimiter = _text_and_delimiter(path, column=True)
        plain = None if name else _plain_matrix(text, delimiter)
        if plain is not None and 1 in plain.shape:
            return plain.ravel()
        return _column(delimited.split(text, delimiter), name, path)


def _text_and_delimiter(path: Path, *, column: bool = False) -> tuple[str, str]:
    declared, text = delimited.declared_delimiter(decoded(path))
    if "#" in text or "%" in text:
        text = _COMMENT.sub("", text)
    lines = [line.strip() for line in text[: 2**20].split("\n", _PREVIEW)[:_PREVIEW] if line.strip()]
    data = "\n".join(line for line in lines if not re.search(r"[^\W\d_]{2}", line)) or "\n".join(lines[-1:])
    unquoted = re.sub(r'"[^"]*"', "0", data)
    if declared:
        return text, declared
    if ";" in unquoted:
        return text, ";"
    if "\t" in unquoted or ("," not in unquoted and "\t" in text[:4096]):
        return text, "\t"
    if "," in unquoted:
        if re.fullmatch(r"(?:[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s+)+", unquoted + "\n"):
            if " " in unquoted:
                return text, " "
            # A single column with decimal commas looks like two of whole numbers, unless something tells.
            uneven = len({"," in line for line in lines[-len(data.split("\n")) - 1 :]}) > 1
            if (column and uneven) or re.search(r",0\d|,\d\d+[eE]", unquoted):
                return text, ";"
        return text, ","
    # With no delimiter there is one column, in which a comma would be part of a number.
    return text, " " if " " in unquoted else ";"


def _plain_matrix(text: str, delimiter: str) -> np.ndarray | None:
    """NumPy's fast reader, for files of finite numbers alone, with an unambiguous decimal mark."""
    if delimiter != "," and "." not in text:
        text = text.replace(",", ".")
    if not text.strip() or (delimiter != "," and "." in text and not _DECIMAL_POINT.search(text)):
        return None
    try:
        matrix = np.loadtxt(
            io.StringIO(text), delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2
        )
    except ValueError:
        return None
    return matrix if np.isfinite(matrix).all() else None


def _only_sheet(book: Workbook, path: Path, wanted: str | None) -> Grid:
    names = book.names(wanted)
    filled = [name for name in names if book.grid(name, first=_PREVIEW).rows] or names[:1]
    if len(filled) != 1:
        raise InputError(f'it has the sheets {listed(filled)}. Pick one, as in "{path.name}:Sheet".')
    return book.grid(filled[0])


def _sheet_and_header(book: Workbook, path: Path, name: str | None) -> tuple[Grid, str | None]:
    """Read `name` as "Sheet:header", as a header on just one sheet, or as a sheet."""
    if name is None:
        return _only_sheet(book, path, None), None
    if ":" in name:
        sheet, header = name.split(":", 1)
        return _only_sheet(book, path, sheet), header
    holders = [sheet for sheet in book.names() if _find_header(book.grid(sheet, first=_PREVIEW).rows, name)]
    if len(holders) > 1:
        raise InputError(f'{listed(holders)} all have that header. Write "{path.name}:{holders[0]}:{name}".')
    if holders:
        return book.grid(holders[0]), name
    if len(book.names()) == 1 and book.names()[0].casefold() != name.casefold():
        return _only_sheet(book, path, None), name
    return _only_sheet(book, path, name), None


def _is_label(cell: Cell) -> bool:
    """Text that is not a mistyped or missing number."""
    return (
        re.match(r"[^\W\d]", cell.text) is not None
        and not (cell.fault or is_numeric(cell))
        and cell.text.casefold() not in ("na", "n/a", "null", "none", "true", "false")
    )


def _is_heading(row: Row) -> bool:
    return all(_is_label(cell) or _UNIT.fullmatch(cell.text) for cell in row.cells if cell.text)


def _refuse_summaries(rows: list[Row]) -> None:
    for row in rows:
        label = next(cell.text for cell in row.cells if cell.text)
        if _SUMMARY.fullmatch(label):
            raise InputError(
                f"row {row.number}: {label!r} looks like a summary. Delete the row, or rename it."
            )


def _headings(rows: list[Row]) -> int:
    """How many rows of titles and headers stand above the numbers."""
    count = next((at for at, row in enumerate(rows) if not _is_heading(row)), None)
    if count is None:
        raise InputError("there are no numbers in it. Check the file, or the sheet.")
    return count


def _filled(rows: list[Row]) -> list[int]:
    return sorted({at for row in rows for at, cell in enumerate(row.cells) if cell.text})


def _matrix(grid: Grid, path: Path) -> Labelled:
    above = _headings(grid.rows)
    rows = grid.rows[above:]
    filled = _filled(rows)
    left, right = filled[0], filled[-1] + 1
    # The header is the last row of headings that is not a row of units.
    header = next((row for row in reversed(grid.rows[:above]) if not _is_units(row)), None)
    if header is not None and len(_filled([header])) < right - left - 1:
        header = None  # a title
    if header is None and len(rows) > 1 and _is_numbered_header(rows, left, right):
        header, rows = rows[0], rows[1:]
    _refuse_summaries(rows)

    names, start = None, left
    while right - left > 1 and _holds_labels(rows, header, left, right, start):
        names, left = tuple(row.cell(left).text for row in rows), left + 1
    first = [row.cell(left).text for row in rows[:3]]
    if header and not names and right - left > 2 and first in (["1", "2", "3"], ["0", "1", "2"]):
        warnings.warn(
            f"{path}: the first column counts {', '.join(first)} and is read as data. If it numbers the "
            "rows, delete it or give it the header 'row'.",
            InputWarning,
            stacklevel=2,
        )
    cells = [(row.number, at, row.cell(at)) for row in rows for at in range(left, right)]
    values = _numbers(cells, grid.delimiter).reshape(len(rows), right - left)
    titles = tuple(cell.text for cell in header.cells[:right] if cell.text) if header else ()
    # Counted from the right, since R and aligned text leave out the corner.
    return Labelled(values, names, titles[left - right :] if len(titles) >= right - left else None)


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell.text) for cell in row.cells if cell.text)


def _are_distinct(texts: list[str]) -> bool:
    """Whether texts could be labels, if need be whole numbers such as those of streams."""
    fitting = all(text.isdecimal() or (text and not is_numeric(Cell(text))) for text in texts)
    return fitting and len(set(texts)) == len(texts)


def _is_numbered_header(rows: list[Row], left: int, right: int) -> bool:
    """Whether the first row is a header with numbers in it. Its corner must tell."""
    corner = rows[0].cell(left)
    if right - left < 2 or not _are_distinct([rows[0].cell(at).text for at in range(left + 1, right)]):
        return False
    if not corner.text or _CORNER.fullmatch(corner.text):
        return True
    return _is_label(corner) and all(row.cell(left).text.isdecimal() for row in rows[1:])


def _holds_labels(rows: list[Row], header: Row | None, column: int, right: int, start: int) -> bool:
    """Whether a column names the rows. Several may, as when pandas' index stands before the names."""
    texts = [row.cell(column).text for row in rows]
    if all(_is_label(row.cell(column)) for row in rows):
        return True
    if header is None:
        return False
    corner = header.cell(column).text
    if not corner:
        return column == start and _filled([header]) == list(range(column + 1, right))
    if not _are_distinct(texts):
        return False
    return bool(_CORNER.fullmatch(corner)) or set(texts) == {cell.text for cell in header.cells[column + 1 :]}


def _find_header(rows: list[Row], name: str) -> list[tuple[int, int]]:
    """Where `name` heads a column, as (index of the row, column); failing that, with a unit after it."""
    wanted = " ".join(name.casefold().split())
    for pattern in (re.escape(wanted), re.escape(wanted) + r" ?[(\[].*"):
        for at, row in enumerate(rows[:_PREVIEW]):
            texts = [" ".join(cell.text.casefold().split()) for cell in row.cells]
            if found := [(at, column) for column, text in enumerate(texts) if re.fullmatch(pattern, text)]:
                return found
            if at and any(is_numeric(cell) for cell in rows[at - 1].cells):
                break
    return []


def _column(grid: Grid, name: str | None, path: Path) -> np.ndarray:
    above = _headings(grid.rows)
    headers = [cell.text for cell in grid.rows[max(above - 1, 0)].cells if cell.text]
    if name is None:
        rows = grid.rows[above:]
        filled = _filled(rows)
        if len(filled) > 1:
            example = headers[-1] if above else "header"
            raise InputError(
                f'it has {len(filled)} columns. Name one by its header, as in "{path.name}:{example}"; '
                "a single column with decimal commas needs a header above it."
            )
        column = filled[0]
    else:
        found = _find_header(grid.rows, name)
        if not found:
            raise InputError(f"no column has the header {name!r}. {suggest(name, headers)}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns have the header {name!r}. Rename all but one.")
        at, column = found[0]
        rows = grid.rows[max(at + 1, above) :]
        for row in rows if grid.delimiter else []:
            if any(cell.text for cell in row.cells[len(grid.rows[at].cells) :]):
                raise InputError(
                    f"row {row.number} has more cells than the header. "
                    f"Put quotes around any value that contains {grid.delimiter!r}."
                )
    _refuse_summaries(rows)
    cells = [(row.number, column, row.cell(column)) for row in rows if row.cell(column).text]
    if not cells:
        raise InputError("the column is empty. Fill it, or name another.")
    return _numbers(cells, grid.delimiter)


def _numbers(cells: list[tuple[int, int, Cell]], delimiter: str | None) -> np.ndarray:
    mark = decimal_mark(cells, delimiter)
    values = np.empty(len(cells))
    for at, (row, column, cell) in enumerate(cells):
        try:
            values[at], unit = to_number(cell, mark)
            if unit:
                raise InputError(f"{cell.text!r} carries a unit. Write the plain number that is meant.")
        except InputError as error:
            raise InputError(f"{place(row, column)}: {error}") from None
    return values
