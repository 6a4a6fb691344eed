"""A symmetric matrix of which only one triangle is written, as covariances and correlations often are."""

from pathlib import Path

import numpy as np

from snd_jax.errors import InputError
from snd_jax.readers.files.cells import Grid, Row, place
from snd_jax.readers.matrices.body import assumed_mark, to_numbers
from snd_jax.readers.matrices.labels import Labelled, holds_text, is_label, label
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric


def is_ragged(grid: Grid) -> bool:
    """Whether the rows differ in how many numbers they hold. A long matrix's header is not counted."""
    return len({sum(map(is_numeric, row.cells)) for row in grid.rows[-8:]} - {0}) > 1


def triangular_matrix(grid: Grid, path: Path, *, correlations: bool) -> Labelled | None:
    """The whole matrix, or None if the cells are no triangle.

    Among `correlations` an empty cell is 0, or 1 on the diagonal.
    """
    rows, left, names = _without_labels(grid.rows)
    size = len(rows)
    written = [
        (at, column - left, (row.number, column, cell))
        for at, row in enumerate(rows)
        for column, cell in enumerate(row.cells)
        if column >= left and cell.text
    ]
    sides = {np.sign(column - at) for at, column, _ in written}
    if size < 2 or sides >= {-1, 1} or any(column >= size for _, column, _ in written):
        return None
    if 0 not in sides and not correlations:
        if names is None:
            return None
        raise InputError(
            "this is a triangle with no diagonal, so it holds correlations and no variances. For a sensor, "
            "name it under `correlation`, and give the standard deviations under `sd`."
        )
    cells = [cell for _, _, cell in written]
    mark = decimal_mark(cells, grid.delimiter) or assumed_mark(cells, grid.delimiter, path)
    values = np.eye(size) if correlations else np.full((size, size), np.nan)
    down, across = [at for at, _, _ in written], [column for _, column, _ in written]
    values[down, across] = values[across, down] = to_numbers(cells, mark)
    for at, column in np.argwhere(np.isnan((np.triu if 1 in sides else np.tril)(values)))[:1].tolist():
        raise InputError(
            f"{place(rows[at].number, left + column)}: the cell is empty. Write a number, 0 if that is meant."
        )
    return Labelled(values, names, names)


def _without_labels(rows: list[Row]) -> tuple[list[Row], int, tuple[str, ...] | None]:
    """The rows of numbers, the column at which these start, and the labels beside them or above them."""
    for at, header in enumerate(rows[:10]):
        below = tuple(label(row.cell(0).text) for row in rows[at + 1 :])
        if len(below) > 1 and below == tuple(label(cell.text) for cell in header.cells[1:] if cell.text):
            return rows[at + 1 :], 1, below
    titles = [label(cell.text) for cell in rows[0].cells if cell.text]
    if len(titles) == len(rows) - 1 and all(is_label(cell) for cell in rows[0].cells if cell.text):
        return rows[1:], 0, tuple(titles)
    if holds_text(rows, 0):
        return rows, 1, tuple(label(row.cell(0).text) for row in rows)
    return rows, 0, None
