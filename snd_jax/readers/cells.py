"""What text files and workbooks are both read into: numbered rows of cells."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from snd_jax.errors import InputError
from snd_jax.readers.text import OLD_OFFICE, ZIP, first_bytes

MAX_TABLE_BYTES = 32 * 2**20
MAX_CELLS = 5_000_000

_NAMED = re.compile(r"(.+?\.(?:csv|tsv|tab|txt|dat|xls[xmb]?|ods|np[yz]|mat)):(.*)", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\xad")) | {0xA0: " ", 0x202F: " ", 0x2009: " "}


class Cell(NamedTuple):
    """`text` is what the user sees. `number` is set where a workbook stores one, in percent if shown so.

    `fault` says why the cell has no usable value. It is raised only if the cell is needed.
    """

    text: str = ""
    number: float | None = None
    fault: str | None = None


class Row(NamedTuple):
    """A row that is not empty, numbered as a spreadsheet would."""

    number: int
    cells: Sequence[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else Cell()


class Grid(NamedTuple):
    """One sheet of a workbook, or a text file split at `delimiter`."""

    rows: list[Row]
    delimiter: str | None = None
    sheet: str | None = None


def tidy(text: str) -> str:
    """Text without the padding and invisible characters that copying and pasting leave."""
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def place(row: int, column: int, header: str = "") -> str:
    """A cell's address for a message; `column` counts from 0."""
    letters, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"row {row}, column {letters}" + (f" ({' '.join(header.split())})" if header else "")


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
