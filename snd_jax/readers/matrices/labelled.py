"""A whole matrix in rows of cells: its header, its columns of labels, and its numbers."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.files.cells import Cell, Grid, Row, letters
from snd_jax.readers.matrices.body import Body, Rest
from snd_jax.readers.matrices.labels import (
    Labelled,
    are_distinct,
    could_be_labels,
    heads_labels,
    holds_text,
    is_label,
    label,
    refuse_summaries,
    rises_within,
    row_labels,
)
from snd_jax.readers.quantities.numerals import is_numeric

MOST_LABEL_COLUMNS = 6  # before one of text

_UNIT = re.compile(r"[-–%$€£#]|°\w|\[\D.*\]|\(\D.*\)")
_NUMBERED = re.compile(r"(.*?)[0-9]+")


def count_headings(rows: list[Row]) -> int:
    """How many rows of titles and headers stand above the numbers."""
    for at, row in enumerate(rows):
        if not all(is_label(cell) or _UNIT.fullmatch(cell.text) for cell in row.cells if cell.text):
            return at
    raise InputError("there are no numbers in it. Check the file, or the sheet.")


def filled_columns(rows: Sequence[Row]) -> list[int]:
    return sorted({at for row in rows for at, cell in enumerate(row.cells) if cell.text})


def header_and_body(grid: Grid, rest: Rest, path: Path) -> tuple[Row | None, Body]:
    """The row that names the columns, if there is one, and the rows of numbers."""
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
    # R and aligned text leave out the corner above the rows' labels.
    if header and right - left > 1 and filled_columns([header]) == list(range(left, right - 1)):
        first = [label(row.cell(left).text) for row in rows]
        if holds_text(rows, left) or (
            len(rows) > 1 and are_distinct(first) and not holds_text(rows, right - 1)
        ):
            header = Row(header.number, [Cell(), *header.cells])
    refuse_summaries(rows + rest.last_row(grid.delimiter))
    return header, Body(rows, right, grid.delimiter, rest, path)


def _is_units(row: Row, below_header: bool) -> bool:
    """Below another heading, units need no brackets: they hold a slash, or repeat as names do not."""
    texts = [cell.text for cell in row.cells if cell.text]
    if below_header and (len(set(texts)) < len(texts) or any("/" in text for text in texts[1:])):
        return True
    return all(_UNIT.fullmatch(text) for text in texts)


def _is_numbered_header(rows: list[Row], left: int, right: int) -> bool:
    """Whether the first row is a header with numbers in it. Its corner must tell."""
    corner = rows[0].cell(left)
    if right - left < 2 or not are_distinct([label(rows[0].cell(at).text) for at in range(left + 1, right)]):
        return False
    if not corner.text or heads_labels(corner.text):
        return True
    return is_label(corner) and all(label(row.cell(left).text).isdecimal() for row in rows[1:])


def labelled_matrix(header: Row | None, body: Body, spec: str, *, any_width: bool) -> Labelled:
    """All the columns of numbers. With `any_width`, nothing else would show that one of them is a label."""
    data = list(range(filled_columns(body.rows)[0], body.width))
    leading: list[int] = []
    while len(data) > 1 and _holds_labels(header, body, data[0], is_first=not leading):
        leading.append(data.pop(0))
    trailing = []
    if header:
        if keys := _keys_before_text(header, body, data):
            leading, data = leading + keys, data[len(keys) :]
            warnings.warn(
                f"{body.path}: {listed(repr(header.cell(at).text) for at in keys)} together label the rows, "
                "and are not read as data. To choose the columns, name them, as in "
                f"{_pick(spec, header, data)}.",
                InputWarning,
                stacklevel=2,
            )
        trailing = [at for at in data[1:] if _holds_no_data(header, body, at, is_last=at == data[-1])]
        data = sorted(set(data) - set(trailing))
    values = body.numbers(data)

    named = [at for at in trailing if all(body.texts(at)) and are_distinct(body.texts(at))]
    names = row_labels([body.texts(at) for at in leading[::-1] or named[::-1]])
    for at in trailing if header else ():
        title = header.cell(at).text if header else ""
        if (leading or at not in named) and not title.startswith("Unnamed: "):
            what = "numbers the rows" if is_numeric(body.rows[0].cell(at)) else "holds no numbers"
            message = f"{body.path}: the column {title!r} {what}, and is not used."
            warnings.warn(message, InputWarning, stacklevel=2)
    titles = tuple(label(header.cell(at).text) for at in data) if header else ("",)
    stem = _NUMBERED.fullmatch(titles[-1])
    empty = _NUMBERED.fullmatch(header.cell(body.width).text) if header else None
    if stem and empty and stem[1] == empty[1]:
        warnings.warn(
            f"{body.path}: the column {empty[0]!r} is empty, and is not used.", InputWarning, stacklevel=2
        )
    if any_width:
        groups = body.texts(leading[-1]) if leading else None
        _warn_of_doubtful_columns(
            values, titles if all(titles) else None, groups, header, data, body.path, spec
        )
    return Labelled(values, names, titles if all(titles) else None)


def _holds_labels(header: Row | None, body: Body, column: int, *, is_first: bool) -> bool:
    """Whether a leading column names the rows. Several may, as when pandas' index stands before the names."""
    if holds_text(body.rows, column):
        return True
    if header is None:
        return False
    corner = header.cell(column).text
    if not corner:
        return is_first and filled_columns([header]) == list(range(column + 1, body.width))
    texts = [label(row.cell(column).text) for row in body.rows]
    if not could_be_labels(texts):
        return False
    if heads_labels(corner):
        return are_distinct(texts) or _tell_rows_apart_together(header, body)
    titles = {cell.text for cell in header.cells[column + 1 :]}
    return set(texts) <= titles and sorted(map(label, body.texts(column))) == sorted(titles)


def _tell_rows_apart_together(header: Row, body: Body) -> bool:
    """Whether the leading columns that may be labels, such as a node and a direction, name each row."""
    keys: list[tuple[str, ...]] = []
    for at in range(filled_columns(body.rows)[0], body.width - 1):
        title, texts = header.cell(at).text, tuple(label(row.cell(at).text) for row in body.rows)
        if title and not holds_text(body.rows, at) and not (heads_labels(title) and could_be_labels(texts)):
            break
        keys += [texts] * (not are_distinct(texts))
    return len(set(zip(*keys, strict=True))) == len(body.rows)


def _keys_before_text(header: Row, body: Body, data: list[int]) -> list[int]:
    """The labels of a table in long form, such as a time and then a variable's name, before its numbers."""
    texts = (count for count, at in enumerate(data[:-1][:MOST_LABEL_COLUMNS]) if holds_text(body.rows, at))
    count = next(texts, 0)
    if not count or len(body.rows) < 2 or all(holds_text(body.rows, at) for at in data[count:]):
        return []
    groups = [row.cell(data[count]).text for row in body.rows]
    with warnings.catch_warnings(action="ignore"):  # any doubt about the decimal mark leaves the order alone
        before = Body(body.rows, body.width, body.delimiter, Rest(), body.path).numbers(data[:count])
    if not all(rises_within(column, groups) for column in before.T):
        return []
    while holds_text(body.rows, data[count]):
        count += 1
    return data[:count]


def _holds_no_data(header: Row, body: Body, column: int, *, is_last: bool) -> bool:
    """Whether a column among the numbers has a header, and holds remarks, the rows' labels or an index."""
    title, cells = header.cell(column).text, [row.cell(column) for row in body.rows]
    if title.startswith("Unnamed: "):
        return [cell.text for cell in cells] == [str(count) for count in range(len(cells))]
    if not title or len(cells) < 2:
        return False
    if heads_labels(title) and len(cells) > 2 and are_distinct([label(cell.text) for cell in cells]):
        return True
    filled = [cell for cell in cells if cell.text]
    return holds_text(body.rows, column) or (bool(filled or is_last) and all(map(is_label, filled)))


def _warn_of_doubtful_columns(
    values: np.ndarray,
    titles: tuple[str, ...] | None,
    groups: list[str] | None,
    header: Row | None,
    data: list[int],
    path: Path,
    spec: str,
) -> None:
    """Warn of leading columns that are read as data, as a regression's would be, but may be labels."""
    if values.shape[0] < 3 or values.shape[1] < 2:
        return
    first, count = values[:, 0], 1
    steps, different = np.diff(first), len(np.unique(first))
    stems = [found and found[1] for found in map(_NUMBERED.fullmatch, (titles or ("", ""))[:2])]
    # The first of the columns "mode 1, mode 2" is data, though it may rise. R calls any columns V1, V2.
    in_series = bool(stems[0]) and stems[0] == stems[1] and stems[0] not in ("V", "X")
    coordinates = [re.split(r"[\W_]", title.casefold())[0] for title in (titles or ())[:3]]
    if coordinates[:2] == ["x", "y"] and len(data) > (count := 2 + (coordinates[2:] == ["z"])):
        doubt = "may be coordinates, but are read as data"
    elif (
        (first % 1 == 0).all()
        and first.min() >= 0
        and different == len(first)
        and (titles or _stands_out(values))
    ):
        doubt, count = "holds distinct whole numbers and is read as data", 1
    elif titles and heads_labels(titles[0]) and not np.isin(values, (-1, 0, 1)).all():
        doubt, count = "is headed like labels, but is read as data", 1
    elif in_series or np.isin(first, (-1, 0, 1)).all():
        return
    elif ((steps >= 0).all() and different >= (3 if titles else 4)) or (
        groups and rises_within(first, groups)
    ):
        doubt, count = "only rises and is read as data", 1
    else:
        return
    which = listed(map(repr, titles[:count])) if titles else letters(data[0])
    advice = "If it labels the rows, leave it out" if count == 1 else "If they are, leave them out"
    warnings.warn(
        f"{path}: the column{'s' * (count > 1)} {which} {doubt}. {advice} by naming the others, as in "
        f"{_pick(spec, header if titles else None, data[count:])}. Naming all keeps all, with no warning.",
        InputWarning,
        stacklevel=2,
    )


def _stands_out(values: np.ndarray) -> bool:
    """Whether the first column, of whole numbers, differs in kind from the others."""
    return bool((values[:, 1:] % 1).any() or (np.diff(values[:, 0]) > 0).all() or len(values) > 5)


def _pick(spec: str, header: Row | None, columns: list[int]) -> str:
    """How a config names these columns of a file."""
    names = [(header and header.cell(at).text) or letters(at) for at in columns]
    is_range = len(names) > 3 and columns == list(range(columns[0], columns[-1] + 1))
    chosen = f"{names[0]}..{names[-1]}" if is_range else ",".join(names)
    return f'"{spec}:{chosen}"'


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
