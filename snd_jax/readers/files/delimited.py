"""Delimited text (CSV, TSV) as rows of cells."""

import csv
import io
import re
from itertools import islice

from snd_jax.errors import InputError
from snd_jax.readers.files.cells import MAX_CELLS, Cell, Grid, Row, tidy

DELIMITERS = ("\t", ";", ",", "|")

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_KEPT_AS_TEXT = re.compile(r'="(.*)"')


def declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter that a first line "sep=;" declares, and the text without it (Excel hides that line)."""
    if text[:4096].lstrip().startswith("```"):  # copied from Markdown with its fence
        text = _FENCE.sub("", text)
    found = _DECLARATION.match(text)
    return (found[1], text[found.end() :]) if found else (None, text)


def split(text: str, delimiter: str, *, first: int | None = None) -> Grid:
    """All the rows of `text`, or a preview of the `first` few. A space stands for any run of blanks."""
    # A spreadsheet with formatted but empty rows exports up to a million lines of bare delimiters.
    end = text.find("\n", len(text.rstrip(delimiter + " \n")))
    text = text if end < 0 else text[:end]
    if text.count(delimiter) + text.count("\n") > MAX_CELLS and first is None:
        raise InputError(f"more than {MAX_CELLS:,} cells. Save the table alone, or a large matrix as .npy.")
    lines = io.StringIO(text)
    records = (
        (_words(line) for line in lines)
        if delimiter == " "
        else csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    )
    rows: list[Row] = []
    number = 0
    try:
        for number, record in enumerate(islice(records, first), 1):
            cells = [_cell(field) for field in record]
            if any(cell.text for cell in cells):
                rows.append(Row(number, cells))
            # An unclosed quote swallows the following rows, delimiters and all, into one cell.
            if first is None and any(
                _holds_rows(field, delimiter, rows) for field in record if "\n" in field
            ):
                raise InputError(f'row {number}: a quote (") is opened and not closed. Close or remove it.')
    except csv.Error:
        if first is None:
            raise InputError(
                f'row {number + 1}: a cell is too long, as after a quote (") that is not closed. '
                "Close or remove it."
            ) from None
    return Grid(rows, delimiter)


def _words(line: str) -> list[str]:
    """A line split at its blanks, except those within quotes."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _cell(field: str) -> Cell:
    text = tidy(field)
    kept = _KEPT_AS_TEXT.fullmatch(text) if text.startswith("=") else None
    return Cell(kept[1] if kept else text)


def _holds_rows(field: str, delimiter: str, rows: list[Row]) -> bool:
    width = len(rows[-2].cells) if len(rows) > 1 else 0
    return width > 2 and any(line.count(delimiter) >= width - 1 for line in field.split("\n")[1:])
