"""Where a sheet keeps each meter's readings and their times. The meters' names show the layout.

A wide table has a column for each meter, and a long one a row for each reading. A table with the meters down
its side and the times along its top is a wide one, turned.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.files.cells import Cell, Grid, Row
from snd_jax.readers.histories.times import is_clock, is_date, serial
from snd_jax.readers.histories.values import Series, good
from snd_jax.readers.quantities.numerals import is_numeric
from snd_jax.readers.quantities.units import unit_name

Recognise = Callable[[str], str | None]
"""Gives the name of the meter that a header or a cell means, or None."""

PREVIEW = 200  # rows in which the header is looked for, and from which a column's kind is judged
_TIME = re.compile(r"(?i)time|dat[eau]|zeit|fecha|hora|epoch|^(ts|t|day|when)$")
_STATUS = re.compile(r"(?i)[ ._:(\[-]*(status|quality|qualität|qual|flag)[)\]]?$")
_VALUE = re.compile(r"(?i)(tag ?|_)?(val|reading|pv\b|measure|result|mess|wert|av[eg]|mean)")
_UNIT = re.compile(r"(?i)(eng\w*\.?[ _]?)?(unit|uom|einheit|unidad|eu$)")
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|sum|summe|average|avg|mean|min(imum)?|max(imum)?|count|st\.? ?dev)\b"
)
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|[,\s]\s*(?:in )?([^\s,;|]*[/%][^\s,;|]*))")


@dataclass
class Sheet:
    """What a table holds, as text."""

    grid: Grid
    series: list[Series] = field(default_factory=list)
    stamps: dict[str, int] = field(default_factory=dict)  # each distinct time, numbered
    homes: list[str] = field(default_factory=list)  # where each of those first stands
    is_long: bool = False
    unknown: list[str] = field(default_factory=list)  # columns or tags with numbers, which name no meter
    notes: list[str] = field(default_factory=list)


def with_unit(text: str, recognise: Recognise) -> tuple[str | None, str]:
    """The meter that a header such as "FT-101 (t/h)" names, and the unit."""
    if (name := recognise(text)) is not None or not (
        found := _WITH_UNIT.fullmatch(" ".join(text[:200].split()))
    ):
        return name, ""
    return (None, "") if _STATUS.search(text) else (recognise(found[1]), found[2] or found[3] or "")


def named(grid: Grid, recognise: Recognise) -> tuple[int, int, bool]:
    """The most meters that a row or a column names near the top, which that is, and whether it is a row."""
    across, down = Counter[int](), Counter[int]()
    for index, row in enumerate(grid.rows[:PREVIEW]):
        found = {with_unit(cell.text, recognise)[0]: column for column, cell in enumerate(row.cells)}
        found.pop(None, None)
        across[index] = len(found)
        down.update(found.values())
    (index, wide), (column, long) = ((counts.most_common(1) or [(0, 0)])[0] for counts in (across, down))
    # Streams may be numbered, and then a reading can look like a name.
    names = [row.cell(column) for row in grid.rows[:PREVIEW]]
    is_long = long > wide and (2 * long > len(names) or not any(map(is_numeric, names)))
    return (long, column, False) if is_long else (wide, index, True)


def read_sheet(grid: Grid, recognise: Recognise) -> Sheet:
    _, position, is_wide = named(grid, recognise)
    if is_wide:
        return _wide(grid, position, recognise)
    first = next(
        index for index, row in enumerate(grid.rows) if with_unit(row.cell(position).text, recognise)[0]
    )
    for index, row in enumerate(grid.rows[:first]):
        if sum(is_date(cell.text) for cell in row.cells) > 1 and not is_date(row.cell(position).text):
            return _wide(_turned(grid, index), position, recognise)
    return _long(grid, position, first, recognise)


def _turned(grid: Grid, top: int) -> Grid:
    rows, width = {row.number: row for row in grid.rows[top:]}, max(len(row.cells) for row in grid.rows[top:])
    numbers, empty = range(1, grid.rows[-1].number + 1), Row(0, ())
    turned = [Row(column + 1, [rows.get(n, empty).cell(column) for n in numbers]) for column in range(width)]
    return grid._replace(rows=turned, transposed=True)


def _mostly(test: Callable[[Cell], object], rows: Sequence[Row], column: int) -> bool:
    cells = [cell for row in rows[:PREVIEW] if (cell := row.cell(column)).text]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _time_columns(
    headers: Sequence[str], rows: Sequence[Row], taken: Sequence[int]
) -> list[tuple[int, int | None]]:
    """Each column of dates, with that of its times of day if they stand apart."""
    dates, clocks = [], []
    for column, header in enumerate(headers):
        is_named = bool(_TIME.search(header)) and column not in taken
        if _mostly(lambda cell: is_date(cell.text), rows, column):
            numeric = _mostly(is_numeric, rows, column)
            dates += [column] * (not numeric or (column not in taken and (is_named or column == 0)))
        elif is_named and _mostly(lambda cell: serial(cell.text), rows, column):
            dates.append(column)
        elif column not in taken and _mostly(lambda cell: is_clock(cell.text), rows, column):
            clocks.append(column)
        elif (
            is_named
            and not dates
            and _mostly(lambda cell: re.search(r"\d\W+\d+\W+\d", cell.text), rows, column)
        ):
            dates.append(column)  # and its first cell is then refused by name
    return [(column, next((other for other in clocks if abs(other - column) == 1), None)) for column in dates]


def _timed(
    sheet: Sheet, rows: Sequence[Row], when: tuple[int, int | None] | None
) -> tuple[list[Row], list[int] | None]:
    """The rows that hold readings, and the number of each one's time. Totals and footers are left out."""
    kept, stamps, day, skipped = [], [], "", []
    last = max((row.number for row in rows if when and row.cell(when[0]).text), default=0)
    for row in rows:
        text = row.cell(when[0] if when else 0).text
        if when and when[1] is not None and is_clock(clock := row.cell(when[1]).text):
            day = (serial(text) or text).removesuffix("00:00:00").rstrip("T ") or day
            text = f"{day} {clock}"
        if text not in sheet.stamps and not (when and is_date(text := serial(text) or text)):
            has_numbers = any(map(is_numeric, row.cells))
            is_summary = any(_SUMMARY.match(cell.text) for cell in row.cells[:3]) or row.number > last > 0
            if when and not text and has_numbers and not is_summary:
                raise InputError(
                    f"{sheet.grid.address(row.number, when[0])}: the time is missing. Fill it in."
                )
            if is_summary or (when and not has_numbers) or (when and not re.search(r"\d", text)):
                skipped += [sheet.grid.line(row.number)] * has_numbers
                continue
        kept.append(row)
        if when:
            if text not in sheet.stamps:
                sheet.stamps[text] = len(sheet.homes)
                sheet.homes.append(sheet.grid.address(row.number, when[0]))
            stamps.append(sheet.stamps[text])
    if skipped:
        sheet.notes.append(f"Left out, as a total or for want of a time: {listed(skipped, 6)}.")
    return kept, stamps if when else None


def _cells(rows: Sequence[Row], column: int, status: int | None, headers: Sequence[str]) -> list[Cell]:
    """A column, in which a reading with a bad status is replaced by that."""
    cells = [row.cell(column) for row in rows]
    if status is None:
        return cells
    statuses = [row.cell(status).text for row in rows]
    verdicts = zip(cells, good(statuses, headers[status]), statuses, strict=True)
    return [cell if is_good else Cell(f"status {word}") for cell, is_good, word in verdicts]


def _wide(grid: Grid, top: int, recognise: Recognise) -> Sheet:
    sheet, header, body = Sheet(grid), grid.rows[top], grid.rows[top + 1 :]
    headers = [cell.text for cell in header.cells]
    meters = {
        column: found for column, text in enumerate(headers) if (found := with_unit(text, recognise))[0]
    }
    start = next(
        (i for i, row in enumerate(body) if any(is_numeric(c) or is_date(c.text) for c in row.cells)), None
    )
    if start is None:
        raise InputError(f"there are no readings below the header in {grid.line(header.number)}.")
    above = [*body[:start], *grid.rows[max(top - 1, 0) : top]]
    body = [row for row in body[start:] if row.cells != header.cells]
    headers = [text or above[0].cell(column).text if start else text for column, text in enumerate(headers)]
    width = max(len(headers), max(meters) + 2)
    headers += [""] * (width - len(headers))
    _refuse_overflow(grid, body, len(header.cells))
    times = _time_columns(headers, body, list(meters))
    if not times:  # nothing else tells a note or a row of units from readings
        body = [row for row in body if len(row.cells) > 1 or len(header.cells) == 1]
    dated, seen = {column for column, _ in times}, dict[str | None, int]()
    timed: dict[object, tuple[list[Row], list[int] | None]] = {}
    for column, (name, unit) in meters.items():
        if seen.setdefault(name, column) != column:
            raise InputError(f"{grid.address(header.number, column)}: {name} has a column already. Keep one.")
        column += column in dated  # the name stands above the meter's own column of times
        when = _own_times(times, column, list(meters))
        if when not in timed:
            own = (
                [row for row in body if row.cell(column).text or len(times) < 2 or row.cell(when[0]).text]
                if when
                else body
            )
            timed[when] = _timed(sheet, own, when)
        rows, stamps = timed[when]
        status = _status_of(name, column, headers, recognise)
        unit = unit or next(
            (text for row in above if unit_name((text := row.cell(column).text).strip("()[]"))), ""
        )
        numbers, count = [row.number for row in rows], len(rows)
        cells = _cells(rows, column, status, headers)
        sheet.series.append(Series(str(name), cells, numbers, [column] * count, [unit] * count, stamps))
    used = {one.columns[0] for one in sheet.series if one.columns} | dated
    sheet.unknown = [
        text
        for column, text in enumerate(headers)
        if text and column not in used and not _STATUS.search(text) and _mostly(is_numeric, body, column)
    ]
    return sheet


def _own_times(
    times: list[tuple[int, int | None]], column: int, meters: list[int]
) -> tuple[int, int | None] | None:
    """The nearest times to a meter's left. Of a start and an end that stand side by side, it is the start."""
    edge = max((when[0] for when in times if when[0] < column), default=-1)
    previous = max((other for other in meters if other < edge), default=-1)
    return next((when for when in times if when[0] > previous), None)


def _status_of(name: str | None, column: int, headers: Sequence[str], recognise: Recognise) -> int | None:
    """The column "FT-101 Status", or a plain "Status" next to the readings."""
    if column + 1 < len(headers) and (found := _STATUS.search(headers[column + 1])):
        owner = headers[column + 1][: found.start()]
        if not owner or recognise(owner) == name:
            return column + 1
    return None


def _refuse_overflow(grid: Grid, rows: Sequence[Row], width: int) -> None:
    for row in rows if grid.delimiter and not grid.transposed else ():
        if any(map(is_numeric, row.cells[width:])) and is_numeric(row.cell(width - 1)):
            raise InputError(
                f"{grid.line(row.number)} has more cells than the header. If its numbers have decimal commas "
                "or thousands separators, put them in quotes or separate the cells with semicolons."
            )


def _long(grid: Grid, tags: int, first: int, recognise: Recognise) -> Sheet:
    while first and any(is_numeric(cell) or is_date(cell.text) for cell in grid.rows[first - 1].cells):
        if (
            sum(bool(cell.text) for cell in grid.rows[first - 1].cells) < 2
            or not grid.rows[first - 1].cell(tags).text
        ):
            break
        first -= 1  # the readings of a tag that is not known
    sheet, body = Sheet(grid, is_long=True), grid.rows[first:]
    header = next((row for row in reversed(grid.rows[:first]) if row.cell(tags).text), Row(0, ()))
    headers = [header.cell(column).text for column in range(max(len(row.cells) for row in body[:PREVIEW]))]
    if len(header.cells) > 1:
        _refuse_overflow(grid, body, len(header.cells))
    times = _time_columns(headers, body, [tags])
    status = next((column for column, text in enumerate(headers) if _STATUS.search(text)), None)
    units = next((column for column, text in enumerate(headers) if _UNIT.match(text)), None)
    others = {tags, status, units, *(column for when in times for column in when)}
    numeric = [
        c
        for c in range(len(headers))
        if c not in others and any(is_numeric(r.cell(c)) for r in body[:PREVIEW])
    ]
    columns = [column for column in numeric if _VALUE.match(headers[column])] or numeric
    if len(columns) != 1:
        choices = listed(repr(headers[column]) for column in columns)
        cause = f"{choices} could each hold the readings" if columns else "no column holds readings"
        raise InputError(f"the meters' names run down a column, but {cause}. Head one column `Value`.")
    (column,) = columns
    stated = found[2] or found[3] or "" if (found := _WITH_UNIT.fullmatch(headers[column])) else ""
    rows, stamps = _timed(
        sheet, [row for row in body if row.cells != header.cells], times[0] if times else None
    )
    cells, by_tag = _cells(rows, column, status, headers), dict[str, list[int]]()
    for index, row in enumerate(rows):
        by_tag.setdefault(row.cell(tags).text, []).append(index)
    by_meter: dict[str, list[tuple[int, str]]] = {}
    for text, indices in by_tag.items():
        name, unit = with_unit(text, recognise)
        if name is not None:
            by_meter.setdefault(name, []).extend((index, unit or stated) for index in indices)
        elif not text and (lost := [index for index in indices if is_numeric(cells[index])]):
            message = f"{grid.line(rows[lost[0]].number)} has a reading but no tag, and is left out."
            warnings.warn(message, InputWarning, stacklevel=2)
        elif any(is_numeric(cells[index]) for index in indices):
            sheet.unknown.append(text)
    for name, entries in by_meter.items():
        entries.sort()
        sheet.series.append(
            Series(
                name,
                [cells[index] for index, _ in entries],
                [rows[index].number for index, _ in entries],
                [column] * len(entries),
                [(units is not None and rows[index].cell(units).text) or unit for index, unit in entries],
                None if stamps is None else [stamps[index] for index, _ in entries],
            )
        )
    return sheet
