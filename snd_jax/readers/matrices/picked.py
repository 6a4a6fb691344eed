"""The columns of a matrix that a config names, as in "modes.csv:phi1,phi2" or "modes.csv:phi1..phi20"."""

import re
from collections.abc import Sequence
from pathlib import Path

from snd_jax.errors import InputError, suggest
from snd_jax.readers.files.cells import Grid, Row, letters
from snd_jax.readers.matrices.body import Body, Rest
from snd_jax.readers.matrices.labelled import count_headings, filled_columns, header_and_body
from snd_jax.readers.matrices.labels import (
    Labelled,
    could_be_labels,
    heads_labels,
    holds_text,
    label,
    row_labels,
)
from snd_jax.readers.quantities.numerals import is_numeric

HEADER_WITHIN = 100


def find_header(rows: Sequence[Row], name: str) -> list[tuple[int, int]]:
    """Where `name` heads a column, as (index of the row, column); failing that, with a unit after it."""
    exact = re.escape(" ".join(name.split()))
    for pattern in (exact, f"(?i){exact}", rf"(?i){exact} ?[(\[].*"):
        for at, row in enumerate(rows[:HEADER_WITHIN]):
            texts = [" ".join(cell.text.split()) for cell in row.cells]
            if found := [(at, column) for column, text in enumerate(texts) if re.fullmatch(pattern, text)]:
                return found
            if at and any(is_numeric(cell) for cell in rows[at - 1].cells):
                break
    return []


def first_name(rows: Sequence[Row], picks: str) -> str:
    """The first header that `picks` names. A header may itself hold a comma."""
    return picks if find_header(rows, picks) else re.split(r",|\.\.", picks)[0].strip()


def picked_matrix(grid: Grid, rest: Rest, picks: str, path: Path) -> Labelled:
    """The named columns, in the order in which they are named. One of text gives the rows' labels."""
    header, body = header_and_body(grid, rest, path)
    first = first_name(grid.rows, picks)
    if not (header and find_header([header], first)):
        # A header of numbers, such as tags, is not told from the data unless it is named.
        above = count_headings(grid.rows)
        for at, _ in find_header(
            grid.rows[: above + (header is None and grid.rows[above] is not grid.rows[-1])], first
        )[:1]:
            header, rows = grid.rows[at], grid.rows[max(at + 1, above) :]
            body = Body(rows, body.width, grid.delimiter, rest, path)
    if header and grid.delimiter:
        for row in body.rows:
            if any(cell.text for cell in row.cells[len(header.cells) :]):
                raise InputError(
                    f"row {row.number} has more cells than the header. "
                    f"Put quotes around any value that contains {grid.delimiter!r}."
                )
    columns = _columns(picks, header, body.width)
    if len(set(columns)) < len(columns):
        raise InputError("a column is named twice. Name each once.")
    labels = [at for at in columns if holds_text(body.rows, at)]
    data = [at for at in columns if at not in labels]
    if not data:
        raise InputError("none of the named columns holds numbers. Name one that does.")
    names = row_labels([body.texts(at) for at in labels or _label_columns(header, body, data)])
    if names and not labels and len(set(names)) < len(names):
        names = None
    titles = tuple(label(header.cell(at).text) for at in data) if header else ("",)
    return Labelled(body.numbers(data), names, titles if all(titles) else None)


def _label_columns(header: Row | None, body: Body, data: list[int]) -> list[int]:
    """The columns that label the rows, the likeliest first. Remarks that repeat or have gaps label none."""
    found = []
    for at in sorted(set(filled_columns(body.rows)) - set(data)):
        title = header.cell(at).text if header else "?"
        texts = [label(row.cell(at).text) for row in body.rows]
        is_announced = (heads_labels(title) or not title) and could_be_labels(texts)
        if is_announced or (holds_text(body.rows, at) and (at < min(data) or len(set(texts)) == len(texts))):
            found.append((not is_announced, at))
    return [at for _, at in sorted(found)]


def _columns(picks: str, header: Row | None, width: int) -> list[int]:
    """The position of each named column. In a file with no header, a column goes by its letter."""
    known = [cell.text for cell in header.cells] if header else [letters(at) for at in range(width)]

    def positions(name: str) -> list[int]:
        if header is None:
            return [known.index(name.upper())] if name.upper() in known else []
        return [column for _, column in find_header([header], name)]

    def position(name: str) -> int:
        found = positions(name) if name else []
        if not found and header is None:
            raise InputError(
                f"it has no header, so {name!r} names no column. Use the letters A to {known[-1]}."
            )
        if not found:
            raise InputError(f"no column has the header {name!r}. {suggest(name, filter(None, known))}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns have the header {name!r}. Rename all but one.")
        return found[0]

    columns: list[int] = []
    # A comma within brackets belongs to a header, as in "Flow (t/h, dry)".
    for part in [picks] if positions(picks) else map(str.strip, re.split(r",(?![^(\[]*[)\]])", picks)):
        if ".." in part and not positions(part):
            first, last = (position(name.strip()) for name in part.split("..", 1))
            columns += range(first, last + 1) if first <= last else range(first, last - 1, -1)
        else:
            columns.append(position(part))
    return columns
