"""Matrices and columns of numbers, from text, workbooks or binary files."""

import io
import re
from pathlib import Path

import numpy as np

from snd_jax.errors import InputError, listed, located, suggest
from snd_jax.readers.files import arrays, delimited
from snd_jax.readers.files.cells import Grid, is_workbook, split_spec
from snd_jax.readers.files.text import decoded
from snd_jax.readers.files.workbook import Workbook
from snd_jax.readers.matrices.body import Rest, assumed_mark, split_head, to_numbers
from snd_jax.readers.matrices.labelled import (
    count_headings,
    filled_columns,
    header_and_body,
    labelled_matrix,
    with_numbered_columns,
)
from snd_jax.readers.matrices.labels import Labelled, refuse_summaries
from snd_jax.readers.matrices.picked import find_header, first_name, picked_matrix
from snd_jax.readers.matrices.triangle import is_ragged, triangular_matrix
from snd_jax.readers.quantities.numerals import decimal_mark

MAX_MATRIX_BYTES = 512 * 2**20  # 500,000 rows of 40 numbers, each with all its digits

_PREVIEW = 100
_COMMENT = re.compile(r"^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A|[,;\t][^\W\d])|%(?!\d)).*$", re.MULTILINE)
# A decimal point that cannot be a thousands separator.
_DECIMAL_POINT = re.compile(r"\.(?![0-9]{3}(?![0-9eE]))|(?<![0-9])0\.")


def read_matrix(spec: str, base: Path) -> np.ndarray:
    """A float64 array from "f.csv", "f.xlsx[:Sheet]", "f.npy", "f.npz:name" or "f.mat:name" under `base`.

    Binary arrays keep their one or two axes; tables have two. Labels are not part of the array. A table's
    columns may be named, as in "f.csv:a,b", "f.csv:a..d" or "f.xlsx[:Sheet]:a,b".
    """
    return read_labelled(spec, base).values


def read_labelled(
    spec: str,
    base: Path,
    *,
    balances: bool = False,
    any_width: bool = True,
    symmetric: bool = False,
    correlations: bool = False,
) -> Labelled:
    """The array of `read_matrix` with its labels.

    Args:
        balances: whether it may be an incidence matrix.
        any_width: whether any number of columns would do, so that one that may be a label needs a warning.
        symmetric: whether one triangle may stand for the matrix.
        correlations: whether that triangle may lack its diagonal and its zeros.
    """
    path, name = split_spec(spec, base)
    with located(f"{path}:{name}" if name else path):
        if path.suffix.lower() in arrays.SUFFIXES:
            return Labelled(arrays.read_array(path, name))
        if is_workbook(path, MAX_MATRIX_BYTES):
            (grid, picks), rest = _sheet_and_header(Workbook(path), path, name, sheet_first=True), Rest()
        else:
            (grid, rest), picks = split_head(*_text_and_delimiter(path, name)), name
        if picks:
            return picked_matrix(grid, rest, picks, path)
        if correlations or (symmetric and is_ragged(grid)):
            whole = delimited.split(rest.text, str(grid.delimiter)) if rest.text else grid
            if triangle := triangular_matrix(whole, path, correlations=correlations):
                return triangle
        matrix = labelled_matrix(*header_and_body(grid, rest, path), spec, any_width=any_width)
    return with_numbered_columns(matrix, path, balances)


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
        if is_workbook(path, MAX_MATRIX_BYTES):
            return _column(*_sheet_and_header(Workbook(path), path, name), path)
        text, delimiter = _text_and_delimiter(path, name, column=True)
        plain = None if name else _plain_matrix(text, delimiter)
        if plain is not None and 1 in plain.shape:
            return plain.ravel()
        return _column(delimited.split(text, delimiter), name, path)


def read_grid(path: Path, sheet: str | None) -> Grid:
    """The cells of a text file, or of one sheet of a workbook."""
    if is_workbook(path, MAX_MATRIX_BYTES):
        grid, sheet = _sheet_and_header(Workbook(path), path, sheet, sheet_first=True)
    else:
        grid = delimited.split(*_text_and_delimiter(path, None))
    if sheet:
        raise InputError(f"the whole table is read, and it has no sheet of that name. Remove ':{sheet}'.")
    return grid


def _text_and_delimiter(path: Path, picks: str | None, *, column: bool = False) -> tuple[str, str]:
    """The text without its comments. One that names the first of `picks` is a header, as NumPy writes it."""
    declared, text = delimited.declared_delimiter(decoded(path, MAX_MATRIX_BYTES))
    if (last := max(text.rfind("#"), text.rfind("%"))) >= 0:
        end = text.find("\n", last) + 1 or len(text)
        text = _COMMENT.sub("", _uncommented(text[:end], picks, text)) + text[end:]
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
    return text, " " if " " in unquoted else ";" if "," in text or ";" in text[:4096] else "\t"


def _uncommented(start: str, picks: str | None, text: str) -> str:
    """The `start` of a text, with the comment that stands just above its numbers made a header if need be."""
    above = (
        re.match(r"(?:[ \t]*[#%].*\n)*[ \t]*([#%]).*\n(?=[ \t]*[-+.0-9])", text[: 2**20]) if picks else None
    )
    if (
        above is None
        or re.split(r",|\.\.", picks or "")[0].strip().casefold() not in above[0][above.start(1) :].casefold()
    ):
        return start
    return start[: above.start(1)] + start[above.end(1) :].lstrip(" ")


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


def _sheet_and_header(
    book: Workbook, path: Path, name: str | None, *, sheet_first: bool = False
) -> tuple[Grid, str | None]:
    """Read `name` as "Sheet:headers", as headers on just one sheet, or as a sheet."""
    if name is None:
        return _only_sheet(book, path, None), None
    if ":" in name:
        sheet, header = name.split(":", 1)
        return _only_sheet(book, path, sheet), header
    if sheet_first and name.casefold() in (title.strip().casefold() for title in book.titles):
        return _only_sheet(book, path, name), None
    heads = {sheet: book.grid(sheet, first=_PREVIEW).rows for sheet in book.names()}
    holders = [sheet for sheet, rows in heads.items() if find_header(rows, first_name(rows, name))]
    if len(holders) > 1:
        raise InputError(f'{listed(holders)} all have that header. Write "{path.name}:{holders[0]}:{name}".')
    if holders:
        return book.grid(holders[0]), name
    if len(book.names()) == 1 and book.names()[0].casefold() != name.casefold():
        return _only_sheet(book, path, None), name
    return _only_sheet(book, path, name), None


def _column(grid: Grid, name: str | None, path: Path) -> np.ndarray:
    above = count_headings(grid.rows)
    headers = [cell.text for cell in grid.rows[max(above - 1, 0)].cells if cell.text]
    if name is None:
        rows = grid.rows[above:]
        filled = filled_columns(rows)
        if len(filled) > 1:
            example = headers[-1] if above else "header"
            raise InputError(
                f'it has {len(filled)} columns. Name one by its header, as in "{path.name}:{example}"; '
                "a single column with decimal commas needs a header above it."
            )
        column = filled[0]
    else:
        found = find_header(grid.rows, name)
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
    refuse_summaries(rows)
    cells = [(row.number, column, row.cell(column)) for row in rows if row.cell(column).text]
    if not cells:
        raise InputError("the column is empty. Fill it, or name another.")
    return to_numbers(cells, decimal_mark(cells, grid.delimiter) or assumed_mark(cells, grid.delimiter, path))
