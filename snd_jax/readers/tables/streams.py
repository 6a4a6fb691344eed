"""Stream tables, from rows of cells or from rows in memory."""

import dataclasses
import math
import numbers
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.boundary import boundary_units, links_of
from snd_jax.readers.files.cells import Cell, Grid, Row, tidy
from snd_jax.readers.tables import words
from snd_jax.readers.tables.finding import MAX_ROWS, MOST_LISTED, Table, check_length, find_table
from snd_jax.readers.tables.layouts import Layout, Rank
from snd_jax.readers.tables.precision import combined_sd, with_sd
from snd_jax.readers.tables.records import Properties, Record, Records, read_records

MOST_WARNINGS = 20  # of units that are spelt nearly alike


@dataclass(frozen=True)
class StreamTable(Records):
    """The streams of a plant, as a file or a list of rows gives them."""

    surroundings: tuple[str, ...] = ()  # units that by the file's own rules have no balance
    closed: tuple[str, ...] = ()  # streams that carry nothing, and are left out of `rows`
    idle_units: tuple[str, ...] = ()  # those that only closed streams touch
    balances_known: bool = False  # whether the format says of every unit if it has a balance
    inferred: tuple[str, ...] = ()  # those of the `surroundings` that both give and take

    def warn_of_inferred(self) -> None:
        """Say which units that both give and take are put outside, when the user has named none."""
        if self.inferred:
            warnings.warn(
                f"{self.source}: the plant cannot balance with only its one-way units outside, so "
                f"{listed(self.inferred)} is taken to have no balance either. If another unit is the source "
                "or the sink, list all that have none in `surroundings` under [plant].",
                InputWarning,
                stacklevel=2,
            )

    def without(self, closed: Sequence[str], reason: str) -> "StreamTable":
        """The table without streams that are known to carry no flow, with a warning that names them."""
        if not closed:
            return self
        gone = set(closed)
        rows = [row for row in self.rows if row["name"] not in gone]
        if not rows:
            raise InputError(f"every stream is known to be zero ({reason}), so there is nothing to measure.")
        ends = {row.get(end) for row in rows for end in ("from", "to")}
        idle = [
            row[end] for row in self.rows for end in ("from", "to") if end in row and row[end] not in ends
        ]

        def sentence(most: int) -> str:
            return f"{self.source}: known to be zero and left out ({reason}): {listed(closed, most)}."

        warnings.warn(sentence(8), InputWarning, stacklevel=2)
        return dataclasses.replace(
            self,
            rows=rows,
            surroundings=tuple(unit for unit in self.surroundings if unit in ends),
            idle_units=(*self.idle_units, *idle),
            closed=(*self.closed, *closed),
            notes=(*self.notes, sentence(MOST_LISTED)),
        )


def from_grid(grid: Grid, layout: Layout, source: str) -> StreamTable:
    """The checked streams of a table. One with no column of names is an edge list."""
    table = find_table(grid, layout, source)
    records, lines = read_records(table, source, Properties(layout.phases, layout.components))
    streams = StreamTable(**vars(records))
    if "name" not in table.columns:
        streams = _named_by_ends(streams)
    _check(streams.rows, lines, source)
    _install_tagged(streams.rows, table, source)

    marked, idle, unclear = [], [], dict[str, None]()
    for at, (line, row) in enumerate(zip(lines, streams.rows, strict=True)):
        status, flow = row.pop("status", ""), row.get("flow")
        flow = flow or next(filter(None, row.get("phases", {}).values()), flow)
        if row.pop("closed", False) or status.casefold() in words.CLOSED:
            if flow:
                raise InputError(
                    f"{line}: {row['name']!r} is marked as closed, but has a flow of {flow:g}. "
                    "Correct one or the other."
                )
            marked.append(row["name"])
        elif "combined" in row:
            if flow is None:
                raise InputError(f"{line}: a precision in percent of the reading needs the stream's flow.")
            streams.rows[at] = with_sd(row, combined_sd(row, flow))
        elif flow == 0 and "percent" in row:
            idle.append(row["name"])
        elif status and status.casefold() not in words.OPEN and not flow:
            unclear[f"{row['name']} ({status})"] = None
    if unclear:
        warnings.warn(
            f"{source}: the status of {listed(unclear, 8)} is not known, so these lines are taken to be "
            "open. Write 'closed' for one that carries nothing.",
            InputWarning,
            stacklevel=2,
        )
    streams = streams.without(marked, "marked as closed")
    return streams.without(idle, "a flow of 0 with a precision in percent is taken as a closed line")


def _named_by_ends(streams: StreamTable) -> StreamTable:
    """An edge list, whose first and last nodes are the surroundings."""
    times = Counter[str]()
    for row in streams.rows:
        name = f"{row.get('from', 'outside')} to {row.get('to', 'outside')}"
        times[name] += 1
        row["name"] = name if times[name] == 1 else f"{name} ({times[name]})"
    outside, hidden = boundary_units(links_of(streams.rows))
    notes = [
        f"no column names the streams, so each is named by its ends, such as {streams.rows[0]['name']!r}"
    ]
    if outside:
        notes.append(f"these only give or only take, so have no balance: {listed(outside, MOST_LISTED)}")
    return dataclasses.replace(
        streams,
        surroundings=(*outside, *hidden),
        inferred=tuple(hidden),
        notes=(*streams.notes, *(f"{streams.source}: {note}." for note in notes)),
    )


def _check(rows: Sequence[Record], lines: Sequence[str], source: str) -> None:
    names: dict[str, str] = {}
    units: dict[str, str] = {}
    for line, stream in zip(lines, rows, strict=True):
        name = stream["name"]
        if names.setdefault(name, line) != line:
            raise InputError(f"{line}: the name {name!r} is already used in {names[name]}. Rename one.")
        if "from" not in stream and "to" not in stream:
            raise InputError(
                f"{line}: {name!r} has neither 'from' nor 'to'. Give it a unit at one end at least; "
                "if it is a note, delete it or start it with '#'."
            )
        for end in ("from", "to"):
            if end in stream:
                units.setdefault(stream[end], line)
    first: dict[str, str] = {}
    pairs = [(unit, first.setdefault(_folded(unit), unit)) for unit in units]
    for unit, other in [pair for pair in pairs if pair[0] != pair[1]][:MOST_WARNINGS]:
        warnings.warn(
            f"{source}: {unit!r} in {units[unit]} and {other!r} in {units[other]} are two units. "
            "If they are one, spell them alike.",
            InputWarning,
            stacklevel=2,
        )


def _folded(unit: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", unit).casefold()).rstrip(".")


def _install_tagged(rows: Sequence[Record], table: Table, source: str) -> None:
    """A tag means that a meter is installed, unless a column says which are. It might be a planned one's."""
    column = table.columns.get("installed") or table.columns.get("tag")
    for row in rows:
        if "tag" in row and "installed" not in table.columns:
            row["installed"] = bool(row["tag"])
        if isinstance(row.get("tag"), bool):
            del row["tag"]
    if column and column.rank == Rank.POSSIBLE and not re.search("(?i)exist|install", column.header):
        texts = {words.name(row.cell(column.position).text) for row in table.rows}
        if tag := next((row["tag"] for row in rows if row.get("tag") in texts), None):
            warnings.warn(
                f"{source}: a tag under {column.header!r}, such as {tag!r}, is taken to mean that a meter is "
                "installed. If it does not, add a column 'installed'.",
                InputWarning,
                stacklevel=2,
            )


def grid_of(rows: Iterable[Mapping[str, Any]]) -> tuple[Grid, dict[str, list[str]]]:
    """Rows in memory as a table whose rows count from 1, and the names in their `fractions` and `phases`."""
    given = list(islice(rows, MAX_ROWS + 1))
    check_length(len(given))
    flat, named = [], {key: dict[str, None]() for key in ("fractions", "phases")}
    for number, row in enumerate(given, 1):
        if not isinstance(row, Mapping):
            raise InputError(
                f"row {number} is a {type(row).__name__}. Each stream is a dict, such as "
                '{"name": "S1", "to": "mixer", "flow": 100}.'
            )
        cells = {str(key): value for key, value in row.items()}
        for key, word in (("fractions", "fraction"), ("phases", "flow")):
            if isinstance(cells.get(key), Mapping):
                named[key] |= dict.fromkeys(map(str, cells[key]))
                cells |= {f"{name} {word}": value for name, value in cells.pop(key).items()}
        flat.append(cells)
    headers = list(dict.fromkeys(key for row in flat for key in row))
    lines = [Row(0, [Cell(tidy(key)) for key in headers])]
    lines += [Row(number, [_cell(row.get(key)) for key in headers]) for number, row in enumerate(flat, 1)]
    grid = Grid([line for line in lines if any(cell.text for cell in line.cells)], ",")
    return grid, {key: list(names) for key, names in named.items()}


def _cell(value: Any) -> Cell:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, numbers.Integral):
            return Cell(str(value), float(value) if abs(int(value)) < 1e300 else None)
        number = float(value)
        return (
            Cell()
            if math.isnan(number)
            else Cell(f"{number:.15g}", number if math.isfinite(number) else None)
        )
    text = "" if value is None else tidy(str(value))
    return Cell("" if text == "<NA>" else text)  # how pandas prints a missing value
