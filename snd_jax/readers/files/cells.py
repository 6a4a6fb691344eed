"""Numbered rows of cells, the form into which both text files and workbooks are read."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from snd_jax.errors import InputError
from snd_jax.readers.files.text import OLD_OFFICE, ZIP, first_bytes

MAX_TABLE_BYTES = 32 * 2**20
MAX_CELLS = 5_000_000

_NAMED = re.compile(r"(.+?\.(?:csv|tsv|tab|txt|dat|xls[xmb]?|ods|np[yz]|mat)):(.*)", re.IGNORECASE)
# A control character as a workbook stores it. openpyxl passes it on, also into the CSV files made with it.
_ESCAPED = re.compile(r"_x00([01][0-9A-Fa-f])_")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\xad")) | {0xA0: " ", 0x202F: " ", 0x2009: " "}


class Cell(NamedTuple):
    """`text` is what the user sees. `number` is set where a workbook stores one, in percent if shown so.

    `fault` says why the cell has no usable value. It is raised only if the cell is needed. `affix` is the
    text that a number format puts around the number, and `scale` what the format divides it by.
    """

    text: str = ""
    number: float | None = None
    fault: str | None = None
    affix: str = ""
    scale: float = 1.0


class Row(NamedTuple):
    """A row that is not empty, numbered as a spreadsheet would."""

    number: int
    cells: Sequence[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else Cell()


class Grid(NamedTuple):
    """One sheet of a workbook, or a text file split at `delimiter`.

    If it is `transposed`, each of its rows stands in the file as a column.
    """

    rows: list[Row]
    delimiter: str | None = None
    sheet: str | None = None
    transposed: bool = False

    def line(self, number: int) -> str:
        """Where one of its rows stands in the file."""
        return f"column {letters(number - 1)}" if self.transposed else f"row {number}"

    def address(self, number: int, position: int, header: str = "") -> str:
        """Where one of its cells stands in the file."""
        return place(position + 1, number - 1, header) if self.transposed else place(number, position, header)


def tidy(text: str) -> str:
    """Text without the padding and invisible characters that copying and pasting leave."""
    if "_x00" in text:
        text = _ESCAPED.sub(lambda found: " " if found[1].upper() in ("09", "0A", "0D") else "", text)
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def letters(column: int) -> str:
    """A spreadsheet's name for a column; `column` counts from 0."""
    name, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        name = chr(ord("A") + letter) + name
    return name


def place(row: int, column: int, header: str = "") -> str:
    """A cell's address for a message; `column` counts from 0."""
    return f"row {row}, column {letters(column)}" + (f" ({' '.join(header.split())})" if header else "")


def split_spec(spec: Path | str, base: Path = Path()) -> tuple[Path, str | None]:
    """Split "file.ext:name" into the path and the name. A drive letter's colon is left alone."""
    named = _NAMED.fullmatch(str(spec))
    file, name = (named[1], named[2].strip()) if named else (str(spec), "")
    if "\\" in file and (base / file.replace("\\", "/")).parent.is_dir():
        file = file.replace("\\", "/")
    return base / (Path.home() / file[2:] if file.startswith("~/") else file), name or None


def is_workbook(path: Path, limit: int = MAX_TABLE_BYTES) -> bool:
    """Whether the content, whatever the file's extension, is a workbook rather than text."""
    start = first_bytes(path, limit, "Save the table alone, or a large matrix as .npy.")
    if start.startswith(OLD_OFFICE):
        raise InputError(
            "this is an .xls or a password-protected workbook. Save it as plain .xlsx or as CSV."
        )
    return start.startswith(ZIP)
