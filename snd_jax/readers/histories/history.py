"""A file of readings as one table: a row for each time, and a column for each meter."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.readers.files.cells import MAX_TABLE_BYTES, Grid, is_workbook, split_spec
from snd_jax.readers.files.delimited import DELIMITERS, declared_delimiter, split
from snd_jax.readers.files.text import decoded, first_bytes
from snd_jax.readers.files.workbook import Workbook
from snd_jax.readers.histories.layouts import PREVIEW, Recognise, Sheet, named, read_sheet
from snd_jax.readers.histories.times import Times, read_times
from snd_jax.readers.histories.values import Numbers

MOST_READINGS = 20_000_000  # rows times meters, missing readings included
# A mean counts if its meter has at least this share of the readings that the others have in the period.
LEAST_COVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class History:
    names: tuple[str, ...]
    values: Floats  # rows by meters; NaN for a missing reading
    times: Times | None = None
    zone: str = ""  # the times' offset from UTC, such as "+01:00", if the file states one
    notes: tuple[str, ...] = ()  # on what was left out or converted
    counts: Floats | None = None  # the number of readings in each value, if those are means

    @property
    def weights(self) -> Floats:
        return ~np.isnan(self.values) * (1.0 if self.counts is None else self.counts)

    def iso(self, rows: Ints | slice = slice(None)) -> list[str]:
        """The times of some rows in ISO 8601."""
        assert self.times is not None
        times = self.times[rows]
        whole = (times == times.astype("datetime64[s]")).all()
        return [text + self.zone for text in np.datetime_as_string(times, "s" if whole else "ms").tolist()]

    def averaged(self, period: np.timedelta64) -> "History":
        """The mean over each period that has rows. Periods are counted from the first row's midnight."""
        if self.times is None:
            raise InputError("the readings have no dates to average by. Add a column of dates and times.")
        origin = self.times[0].astype("datetime64[D]")
        numbers, starts = np.unique((self.times - origin) // period, return_index=True)
        present = ~np.isnan(self.values)
        counts = np.add.reduceat(present.astype(np.float64), starts)
        means = np.add.reduceat(np.where(present, self.values, 0.0), starts) / np.maximum(counts, 1)
        # Means over different parts of a period need not balance, since the flows change.
        coverage = counts / [np.median(column[column > 0]) if column.any() else 1.0 for column in counts.T]
        counts *= coverage >= LEAST_COVERAGE * np.minimum(np.median(coverage, axis=1, keepdims=True), 1)
        times = (origin + numbers * period).astype("datetime64[ms]")
        return replace(self, values=np.where(counts > 0, means, np.nan), times=times, counts=counts)


def read_history(
    spec: Path | str,
    recognise: Recognise,
    known: Sequence[str],
    unit_of: Callable[[str], str | None],
    day_first: bool | None = None,
) -> History:
    """The readings of a CSV file or a workbook, in order of time. "file.xlsx:sheet" picks a sheet.

    `known` has the meters' names, for messages, and `unit_of` the unit that a meter's readings are wanted in.
    """
    path, sheet_name = split_spec(spec)
    with located(spec):
        sheet = read_sheet(_grid(path, sheet_name, recognise, known), recognise)
        numbers = Numbers(sheet.series, sheet.grid.delimiter, sheet.grid.address)
        columns = [numbers.of(series, unit_of(series.name)) for series in sheet.series]
        times, zone = None, ""
        if sheet.stamps:
            times, zone = read_times(list(sheet.stamps), sheet.homes.__getitem__, day_first)
        values, times = _aligned(sheet, columns, times)
        if np.isnan(values).all():
            raise InputError("no cell of the meters holds a number.")
    if sheet.unknown:
        message = (
            f"{spec}: left out, since the plant has no such tag or place: {listed(map(repr, sheet.unknown))}."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    notes = tuple(dict.fromkeys([*sheet.notes, *numbers.notes()]))
    return History(tuple(series.name for series in sheet.series), values, times, zone, notes)


def _grid(path: Path, sheet: str | None, recognise: Recognise, known: Sequence[str]) -> Grid:
    """The sheet, or the splitting of the text, that names the most meters."""
    first_bytes(path, MAX_TABLE_BYTES, "Export a shorter time, or hourly means.")
    if is_workbook(path):
        book = Workbook(path)
        previews = {name: book.grid(name, first=PREVIEW) for name in book.names(sheet)}
    else:
        declared, text = declared_delimiter(decoded(path))
        marks = [declared] if declared else [*DELIMITERS, " "]
        previews = {mark: split(text, mark, first=PREVIEW) for mark in marks}
    counts = {key: named(grid, recognise)[0] for key, grid in previews.items()}
    best = max(counts, key=counts.__getitem__, default="")
    if not counts.get(best):
        raise InputError(
            "no header names a meter of the plant. Head each column with a tag or a place "
            f"({listed(known, 6)}), or give a column of those beside one of values."
        )
    if previews[best].sheet is None:
        return split(text, best)
    if len(rivals := [name for name, count in counts.items() if count > 1]) > 1:
        raise InputError(
            f"the sheets {listed(map(repr, rivals))} all name meters. Pick one, as in {path.name}:{best}."
        )
    return book.grid(best)


def _aligned(sheet: Sheet, columns: list[Floats], times: Times | None) -> tuple[Floats, Times | None]:
    """The meters side by side. A time that comes again, as when clocks go back, gets another row."""
    keys: list[Ints] = []
    instants, number = (
        np.unique(times, return_inverse=True) if times is not None else (None, np.zeros(1, int))
    )
    longest, shared = max(map(len, columns)) + 1, dict[int, Ints]()
    for series, column in zip(sheet.series, columns, strict=True):
        if id(series.stamps) not in shared or series.stamps is None:
            at = number[np.zeros(len(column), int) if series.stamps is None else np.array(series.stamps, int)]
            order, repeat = np.argsort(at, kind="stable"), np.empty(len(at), np.int64)
            repeat[order] = np.arange(len(at)) - np.searchsorted(at[order], at[order])
            shared[id(series.stamps)] = at * longest + repeat
        keys.append(shared[id(series.stamps)])
    rows = np.unique(np.concatenate(keys))
    if len(rows) * len(columns) > MOST_READINGS:
        raise InputError(
            f"{len(rows):,} times of {len(columns):,} meters are more than {MOST_READINGS:,} readings. "
            "Export every meter at the same times, or a shorter time."
        )
    values = np.full((len(rows), len(columns)), np.nan)
    for index, (key, column) in enumerate(zip(keys, columns, strict=True)):
        values[np.searchsorted(rows, key), index] = column
    if instants is None:
        return values, None
    # Exports that overlap repeat their readings, which must not count twice.
    again = np.flatnonzero(rows % longest)
    copies = again[((values[again] == values[again - 1]) | np.isnan(values[again])).all(axis=1)]
    if len(copies):
        sheet.notes.append(f"Rows that repeat the one before, time and all, are left out: {len(copies):,}.")
    return np.delete(values, copies, axis=0), np.delete(instants[rows // longest], copies)
