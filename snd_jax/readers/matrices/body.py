"""The numbers below a matrix's headings, read in time that is linear in their count.

The first rows of a text are split into cells, and they decide the layout. The rest go through NumPy's reader
in blocks. Only a block that it cannot take is read cell by cell, which also finds the place of a fault.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers.files import delimited
from snd_jax.readers.files.cells import Cell, Grid, Row, place, tidy
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric, to_number

HEAD_ROWS = 200
HEAD_CELLS = 20_000  # a wide matrix has fewer rows split, but at least ten
BLOCK = 2**19  # characters

Placed = tuple[int, int, Cell]  # a cell with its row and column

_FILLED_LINE = re.compile(r"\S.*\n?")
_THREE_DECIMALS = re.compile(r"[-+]?[0-9]{1,3}\.[0-9]{3}")


class Rest(NamedTuple):
    """The part of a text that has not been split into cells: all from `start` on."""

    text: str = ""
    start: int = 0

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Pieces of whole rows, each with the number of lines before it."""
        start, before = self.start, self.text.count("\n", 0, self.start)
        while start < len(self.text):
            block = self.text[start : _end_of_row(self.text, start, start + BLOCK)]
            if not block.isspace():
                yield before, block
            start, before = start + len(block), before + block.count("\n")

    def last_row(self, delimiter: str | None) -> list[Row]:
        """The last row as cells, where a total would stand; none if there is no rest."""
        tail = self.text[max(self.start, len(self.text) - BLOCK) :]
        last = tail.rstrip(f"{delimiter} \n").rpartition("\n")[2]
        rows = delimited.split(last, str(delimiter), first=1).rows if last else []
        number = self.text.count("\n") - tail[tail.rfind(last) :].count("\n") + 1 if rows else 0
        return [Row(number, row.cells) for row in rows]


def split_head(text: str, delimiter: str) -> tuple[Grid, Rest]:
    """The first rows of a text as cells, and the rest of it."""
    cells = 0
    for count, line in enumerate(_FILLED_LINE.finditer(text), 1):
        cells += line[0].count(delimiter) + 1
        if count == HEAD_ROWS or (cells > HEAD_CELLS and count >= 10):
            end = _end_of_row(text, 0, line.end() - 1)
            return delimited.split(text[:end], delimiter), Rest(text, end)
    return delimited.split(text, delimiter), Rest()


def _end_of_row(text: str, start: int, least: int) -> int:
    """The end of the first line from `least` on that is not within quotes, if one is near."""
    end = first = text.find("\n", least) + 1 or len(text)
    quotes = text.count('"', start, end)
    for _ in range(20):
        if quotes % 2 == 0:
            return end
        start, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', start, end)
    return first


class Body:
    """The rows of a matrix, of which `rows` are the first. No number stands from column `width` on."""

    def __init__(self, rows: list[Row], width: int, delimiter: str | None, rest: Rest, path: Path) -> None:
        self.rows, self.width, self.delimiter, self.rest, self.path = rows, width, delimiter, rest, path
        self._texts: dict[int, list[str]] = {}

    def texts(self, column: int) -> list[str]:
        """A whole column as it is written."""
        if column not in self._texts:
            texts = [row.cell(column).text for row in self.rows]
            for before, block in self.rest.blocks():
                read = self._loaded(block, dtype=object, usecols=[column])
                found = [] if read is None else [tidy(text) for text in read[:, 0].tolist()]
                if not found or not all(found) or '="' in block or ' "' in block:
                    found = [row.cell(column).text for row in self._split(before, block)]
                texts += found
            self._texts[column] = texts
        return self._texts[column]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Whole columns as a matrix."""
        cells = _placed(self.rows, columns)
        mark = decimal_mark(cells, self.delimiter) or assumed_mark(cells, self.delimiter, self.path)
        parts = [to_numbers(cells, mark)]
        for before, block in self.rest.blocks():
            part = self._plain_numbers(block, columns, mark)
            if part is None:
                more = _placed(self._split(before, block), columns)
                mark = decimal_mark(cells + more, self.delimiter) or mark
                part = to_numbers(more, mark)
            parts.append(part.ravel())
        return np.concatenate(parts).reshape(-1, len(columns))

    def _plain_numbers(self, block: str, columns: Sequence[int], mark: str | None) -> np.ndarray | None:
        """The columns of a block that has only finite numbers in them, with no thousands separator."""
        if self.delimiter != "," and mark == "," and "." not in block:
            block = block.replace(",", ".")
        elif "." in block and (mark or (self.delimiter == "," and ".")) != ".":
            return None
        # Every column is read, if only for the length of its text, so that NumPy checks the rows' lengths.
        width = len(self.rows[-1].cells)
        read = self._loaded(block, converters=dict.fromkeys(set(range(width)) - set(columns), len))
        if read is None or read.shape[1] != width or width <= max(columns) or read[:, self.width :].any():
            return None
        return part if np.isfinite(part := read[:, columns]).all() else None

    def _loaded(self, block: str, **options: object) -> np.ndarray | None:
        delimiter = None if self.delimiter == " " else self.delimiter
        try:
            with warnings.catch_warnings(action="ignore"):  # of empty lines
                return np.loadtxt(  # type: ignore[call-overload]
                    block.split("\n"), delimiter=delimiter, comments=None, quotechar='"', ndmin=2, **options
                )
        except ValueError:
            return None

    def _split(self, before: int, block: str) -> list[Row]:
        rows = [
            Row(before + row.number, row.cells) for row in delimited.split(block, str(self.delimiter)).rows
        ]
        for row in rows:
            if any(map(is_numeric, row.cells[self.width :])):
                raise InputError(f"row {row.number} has more numbers than the rows above. Check its cells.")
        return rows


def _placed(rows: Sequence[Row], columns: Sequence[int]) -> list[Placed]:
    return [(row.number, column, row.cell(column)) for row in rows for column in columns]


def assumed_mark(cells: Sequence[Placed], delimiter: str | None, path: Path) -> str | None:
    """A decimal point, with a warning, if the numbers were plainly printed to three decimals.

    Had they been whole numbers with their thousands marked, some would be below 1,000 or all would be round.
    Semicolons between numbers speak for decimal commas, and so for thousands.
    """
    texts = [cell.text for _, _, cell in cells if cell.number is None]
    if delimiter == ";" or not all(map(_THREE_DECIMALS.fullmatch, texts)):
        return None
    example = next((text for text in texts if not text.endswith("0")), None)
    if example:
        warnings.warn(
            f"{path}: every number has three digits after a point, so {example} is read as a decimal. If the "
            "points mark thousands, remove them.",
            InputWarning,
            stacklevel=2,
        )
    return example and "."


def to_numbers(cells: Sequence[Placed], mark: str | None) -> np.ndarray:
    """The numbers in cells. A workbook's number format may show a unit, if it is one for the whole column."""
    values, formats = np.empty(len(cells)), dict[int, str]()
    for at, (row, column, cell) in enumerate(cells):
        try:
            values[at], unit = to_number(cell, mark)
            if unit and (cell.number is None or unit == "%"):
                raise InputError(f"{cell.text!r} carries a unit. Write the plain number that is meant.")
            if unit and formats.setdefault(column, unit) != unit:
                raise InputError(
                    f"its number format says {unit}, but one above says {formats[column]}. Use one unit."
                )
        except InputError as error:
            raise InputError(f"{place(row, column)}: {error}") from None
    return values
