"""Finding a table in a file: its sheet or delimiter, its header, and the rows that are data."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.files import delimited
from snd_jax.readers.files.cells import Cell, Grid, Row, letters
from snd_jax.readers.files.workbook import Workbook
from snd_jax.readers.quantities.coverage import split_coverage
from snd_jax.readers.quantities.numerals import is_numeric
from snd_jax.readers.quantities.ranges import OF_RANGE, mentions_range, split_basis, split_range_basis
from snd_jax.readers.tables.columns import Column, columns_of
from snd_jax.readers.tables.headers import keys_in, recognise
from snd_jax.readers.tables.layouts import ANY_NOISE, CATALOGUE, STREAMS, Layout
from snd_jax.readers.tables.transposed import label_column, transpose
from snd_jax.readers.tables.words import BLANK

MAX_ROWS = 100_000
HEADER_WITHIN = 100
MOST_LISTED = 300  # unused rows or columns in one note

_ENDS = {"from", "to"}
_FILLED_LINE = re.compile(r"\w.*")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|suma)( costs?| flows?)? ?:?", re.I
)
_ABOUT_NOISE = re.compile(r"uncertaint|accurac|precision|confidence|coverage", re.IGNORECASE)


class Table(NamedTuple):
    grid: Grid
    columns: dict[str, Column]
    rows: list[Row]
    notes: list[str]  # on the rows and columns that are not used
    unused: list[str]  # the headers of those columns


def sheet_grid(path: Path, sheet: str | None, layout: Layout) -> Grid:
    """The named sheet of a workbook, or else the one that shows a header of this layout."""
    book = Workbook(path)
    previews = [book.grid(name, first=HEADER_WITHIN) for name in book.names(sheet)]
    fits = [_fit(grid, layout) for grid in previews]
    fitting = [grid for grid, fit in zip(previews, fits, strict=True) if fit and fit == max(fits)]
    if len(fitting) > 1:
        names = [str(grid.sheet) for grid in fitting]
        raise InputError(
            f'several sheets hold a {layout.kind}: {listed(names)}. Pick one, as in "{path.name}:{names[0]}".'
        )
    best = max(fitting or previews, key=lambda grid: len(_keys(grid, layout)), default=Grid([]))
    return book.grid(best.sheet) if best.sheet else best


def catalogue_sheets(path: Path) -> list[str]:
    """The visible sheets of a workbook that hold a sensor catalogue."""
    book = Workbook(path)
    return [name for name in book.names() if _fit(book.grid(name, first=HEADER_WITHIN), CATALOGUE) == 2]


def text_grid(text: str, layout: Layout) -> Grid:
    """The text split at the delimiter that shows a header of this layout."""
    declared, text = delimited.declared_delimiter(text)
    check_length(sum(1 for _ in _FILLED_LINE.finditer(text)))
    delimiter = declared or max(
        delimited.DELIMITERS,
        key=lambda mark: len(_keys(delimited.split(text, mark, first=HEADER_WITHIN), layout)),
    )
    return delimited.split(text, delimiter)


def find_table(grid: Grid, layout: Layout, source: str) -> Table:
    """The known columns and the data rows: no title, units row, comment, repeated header or total."""
    if not grid.rows:
        raise InputError(f"there is nothing in it. A {layout.kind} starts with a header: {layout.example}.")
    at, keys = _header(grid, layout)
    if (left := _labels_down(grid, layout, keys)) is not None:
        grid, at, keys = transpose(grid, left, layout), 0, _ENDS
    check_length(len(grid.rows))
    if len(keys) < 2:
        raise InputError(
            f"no header found in the first {HEADER_WITHIN} rows. A {layout.kind} has one row such as "
            f"'{layout.example}', split by commas, semicolons or tabs, and the data below it."
        )
    header, body = grid.rows[at], grid.rows[at + 1 :]
    titles = [cell.text for cell in header.cells]
    if body and _is_units_row(body[0], header, layout):
        header = _with_units(header, body.pop(0))
    skipped = {row.number: "above the header" for row in grid.rows[:at]}
    for row in body:
        if row.cells[0].text == titles[0] and [cell.text for cell in row.cells] == titles:
            skipped[row.number] = "the header again"
        elif _is_comment(row):
            skipped[row.number] = "a comment"
    remarks = [row for row in grid.rows if row.number in skipped]
    rows = [row for row in body if row.number not in skipped]

    columns = columns_of(grid, header, [row for row in rows if not _starts_as_total(row)], layout, source)
    if "name" not in columns and layout.has_streams and _has_index_of_names(header, rows):
        columns["name"] = Column(0, "")
    for key in ("from", "to") if layout.has_streams else ("name",):
        if key not in columns:
            raise InputError(
                f"{grid.line(header.number)}: no {key!r} column among "
                f"{listed(repr(cell.text) for cell in header.cells if cell.text)}. "
                f"Add it, or rename one: a {layout.kind} has headers such as {layout.example}."
            )
    for row in rows:
        if _is_total(row, columns):
            skipped[row.number] = "a total"
            message = f"{source}: {grid.line(row.number)} is a total, and is left out."
            warnings.warn(message, InputWarning, stacklevel=2)
        elif not any(row.cell(column.position).text for column in columns.values()):
            skipped[row.number] = "empty in every column that is used"
        elif grid.transposed and _is_no_stream(row, columns):
            skipped[row.number] = "joined to no unit"
    rows = [row for row in rows if row.number not in skipped]
    if not rows:
        raise InputError(f"no rows below the header in row {header.number}. Add the data.")
    if grid.delimiter and not grid.transposed:
        _check_widths(header, rows, grid.delimiter)
    columns = _with_stated_coverage(columns, remarks, grid, source)
    columns = _with_stated_basis(columns, remarks, grid, source)
    used = {at for column in columns.values() for at in (column.position, column.units_at)}
    unused = [cell.text for at, cell in enumerate(header.cells) if cell.text and at not in used]
    return Table(grid, columns, rows, _unused(grid, header, rows, used, skipped, source), unused)


def check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows; the limit is {MAX_ROWS:,}. Study one section of the plant at a time."
        )


def _header(grid: Grid, layout: Layout) -> tuple[int, set[str]]:
    """The first of the rows that name the most keys, and those keys."""
    found = [(at, keys_in(row, layout)) for at, row in enumerate(grid.rows[:HEADER_WITHIN])]
    return max(found, key=lambda entry: len(entry[1]), default=(0, set()))


def _labels_down(grid: Grid, layout: Layout, across: set[str]) -> int | None:
    """The column of labels, if the streams stand in columns. `across` are the keys of the best row."""
    if not layout.has_streams:
        return None
    left, down = label_column(grid.rows[:HEADER_WITHIN], layout)
    if all(len(row.cells) < 2 for row in grid.rows[:HEADER_WITHIN]):
        return None
    return left if down >= _ENDS and (not across >= _ENDS or len(down) > len(across) + 1) else None


def _keys(grid: Grid, layout: Layout) -> set[str]:
    """The keys of the table's header, whichever way it runs."""
    across = _header(grid, layout)[1]
    if _labels_down(grid, layout, across) is None:
        return across
    return label_column(grid.rows[:HEADER_WITHIN], layout)[1] | {"name"}


def _fit(grid: Grid, layout: Layout) -> int:
    """2 if a sheet surely has this layout, 1 if it may, and 0 if not."""
    as_streams = _keys(grid, layout if layout.has_streams else STREAMS)
    streams = (as_streams >= _ENDS) * (1 + ("name" in as_streams))
    if layout.has_streams:
        return streams
    keys = _keys(grid, layout)
    return 2 - streams if "name" in keys and keys & set(ANY_NOISE) else 0


def _has_index_of_names(header: Row, rows: list[Row]) -> bool:
    """Whether the first column is the index of a pandas frame, and holds names and not row numbers."""
    return header.cell(0).text in ("", "Unnamed: 0") and all(
        row.cell(0).text and not row.cell(0).text.isdecimal() for row in rows
    )


def _is_units_row(row: Row, header: Row, layout: Layout) -> bool:
    if any(is_numeric(cell) for cell in row.cells):
        return False
    for title, cell in zip(header.cells, row.cells, strict=False):
        found = recognise(title.text, layout)
        names_something = found and found.key in ("name", "from", "to", "at")
        if names_something and cell.text.strip("-–[]()") not in ("", title.text):
            return False
    return True


def _with_units(header: Row, units: Row) -> Row:
    """The header, with the unit from the row below after each of its cells."""
    cells = []
    for position, title in enumerate(header.cells):
        unit = units.cell(position).text.strip("-–[]()")
        unit += ")" * (unit.count("(") - unit.count(")"))
        cells.append(Cell(f"{title.text} ({unit})") if title.text and unit not in ("", title.text) else title)
    return Row(header.number, cells)


def _with_stated_coverage(
    columns: dict[str, Column], remarks: list[Row], grid: Grid, source: str
) -> dict[str, Column]:
    """Apply a title or comment such as "Uncertainties at k = 2" to the noise columns that state no factor."""
    keys = [key for key in ANY_NOISE if key in columns and columns[key].coverage is None]
    for row in remarks if keys else ():
        text = " ".join(cell.text for cell in row.cells)[:500]
        if _ABOUT_NOISE.search(text) and (factor := _coverage_in_remark(text)):
            warnings.warn(
                f"{source}: {grid.line(row.number)} states a coverage factor, so {columns[keys[0]].header!r} "
                f"is divided by {factor:.3g}. If it is one standard deviation, add 'k=1' to that header.",
                InputWarning,
                stacklevel=2,
            )
            return columns | {key: columns[key]._replace(coverage=factor) for key in keys}
    return columns


def _with_stated_basis(
    columns: dict[str, Column], remarks: list[Row], grid: Grid, source: str
) -> dict[str, Column]:
    """Apply a title or comment such as "Accuracies in % of full scale" to the percentages that do not say."""
    keys = [key for key in ("percent", "spread") if key in columns and columns[key].basis is None]
    for row in remarks if keys else ():
        text = " ".join(cell.text for cell in row.cells)[:500]
        basis = split_basis(text)[0] or (split_range_basis(text)[0] if mentions_range(text) else None)
        if basis in OF_RANGE and _ABOUT_NOISE.search(text):
            warnings.warn(
                f"{source}: {grid.line(row.number)} speaks of {basis.value}, so {columns[keys[0]].header!r} "
                "is taken as a share of that. If it is not, add '% of reading' to that header.",
                InputWarning,
                stacklevel=2,
            )
            return columns | {key: columns[key]._replace(basis=basis) for key in keys}
    return columns


def _coverage_in_remark(text: str) -> float | None:
    """In a sentence, a percentage is a confidence level only if it is called one."""
    if not re.search(r"(?i)confidence|coverage|\bC[LI]\b", text):
        text = text.replace("%", "")
    factor = split_coverage(text)[0]
    return None if factor == 1 else factor


def _is_no_stream(row: Row, columns: dict[str, Column]) -> bool:
    """Whether a column joins no units and has no flow: a simulator's unused stream, or someone's remarks."""
    source, target = (row.cell(columns[end].position).text.casefold() for end in ("from", "to"))
    flow = row.cell(columns["flow"].position) if "flow" in columns else Cell()
    flows = is_numeric(flow) and re.search("[1-9]", flow.text)
    return (source == target or {source, target} <= BLANK) and not flows


def _is_comment(row: Row) -> bool:
    """A "#" starts a comment, except in a name such as "#1" that has data beside it."""
    first = row.cells[0].text
    return (
        first.startswith("#")
        and not row.cells[0].fault
        and (first.startswith("# ") or not any(cell.text for cell in row.cells[1:]))
    )


def _starts_as_total(row: Row) -> bool:
    return _TOTAL.fullmatch(next(cell.text for cell in row.cells if cell.text)) is not None


def _is_total(row: Row, columns: dict[str, Column]) -> bool:
    """The first thing in the row is a word for a total, and nothing in it describes a stream or a sensor."""
    if not _starts_as_total(row):
        return False
    label = next(at for at, cell in enumerate(row.cells) if cell.text)
    places = [columns[key].position for key in ("name", "from", "to", "at") if key in columns]
    return not any(row.cell(at).text for at in places if at != label)


def _unused(
    grid: Grid, header: Row, rows: list[Row], used: set[int | None], skipped: dict[int, str], source: str
) -> list[str]:
    """One sentence on the columns that are not used, and one on the rows."""
    filled = {at for row in (header, *rows) for at, cell in enumerate(row.cells) if cell.text}
    across, down = ("rows", "columns") if grid.transposed else ("columns", "rows")
    fields = [
        repr(" ".join(header.cell(at).text.split()))
        if header.cell(at).text
        else f"{at + 1 if grid.transposed else letters(at)} (no header)"
        for at in sorted(filled - used)
    ]
    lines = [f"{grid.line(number).split()[1]} ({reason})" for number, reason in sorted(skipped.items())]
    return [
        f"{source}: these {what} are not used: {listed(items, MOST_LISTED)}."
        for what, items in ((across, fields), (down, lines))
        if items
    ]


def _check_widths(header: Row, rows: list[Row], delimiter: str) -> None:
    """A delimiter inside a value that is not quoted shifts the cells after it."""
    width = len(header.cells)
    named = max(at for at, cell in enumerate(header.cells) if cell.text) + 1
    shortest = min(len(row.cells) for row in rows)
    for row in rows:
        spills = any(cell.text for cell in row.cells[width:])
        longer = len(row.cells) > max(width, shortest) and all(
            cell.text for cell in row.cells[named - 1 : named]
        )
        if spills or (longer and _has_split_number(row, delimiter)):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, but the header has {width}. Put quotes around "
                f"any value that contains {delimiter!r}, or give the extra column a header."
            )


def _has_split_number(row: Row, delimiter: str) -> bool:
    pairs = zip(row.cells, row.cells[1:], strict=False)
    return delimiter == "," and any(is_numeric(left) and right.text[:1].isdigit() for left, right in pairs)
