"""Events, such as leaks or faults, with the harm that each has done by the time a sensor detects it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arguments, arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError, listed
from snd_jax.plants.base import Plant, distinct
from snd_jax.plants.spatial.field import place_names
from snd_jax.readers.matrices.labels import Labelled
from snd_jax.readers.samples import event_columns, read_with_gaps

# In a long table, the sensor of this name gives the impact of an event that no sensor detects.
UNDETECTED = "undetected"
MOST_ENTRIES = 100_000_000


@dataclass(frozen=True, eq=False)
class Events(Plant):
    """What `events` returns."""

    events: tuple[str, ...]
    table: Floats  # (events, places); inf where a sensor at the place does not detect the event
    undetected: Floats  # NaN where it is not given
    weights: Floats

    def _summary(self) -> str:
        return f"{len(self.events):,} events, {super()._summary()}"

    def with_figures(self, undetected: Any, weights: Any) -> "Events":
        """These events, with `undetected` and `weights` replaced where they are given."""
        weights = self.weights if weights is None else self._for_each("weights", weights, "non-negative")
        if not weights.any():
            raise InputError("`weights` are all 0. Give at least one event a positive weight.")
        undetected = self.undetected if undetected is None else self._for_each("undetected", undetected, None)
        return Events(self.places, self.nominal, self.events, self.table, undetected, weights)

    def _for_each(self, key: str, given: Any, sign: str | None) -> Floats:
        """One number for each event, from one number, a list in their order, or a dict or Series by name."""
        if hasattr(given, "items"):
            by_name = {str(name): value for name, value in given.items()}
            missing = [name for name in self.events if name not in by_name]
            if missing and list(by_name) != [str(row) for row in range(len(self.events))]:
                raise InputError(f"`{key}` has no entry for the events {listed(missing, 6)}.")
            given = list(by_name.values()) if missing else [by_name[name] for name in self.events]
        return arrays.vector(key, given, len(self.events), sign=sign)


@arguments.explained
def events(
    table: Any = None,
    undetected: ArrayLike | Mapping[Any, float] | None = None,
    weights: ArrayLike | Mapping[Any, float] | None = None,
    *,
    seen: Any = None,
    names: Sequence[str] | None = None,
    event_names: Sequence[str] | None = None,
) -> Events:
    """Events and the places that detect them, from either `table` or `seen`.

    Args:
        table: the impact of each event if a sensor at each place is the first to detect it. It is a matrix
            (events, places) with inf or NaN where the sensor does not, or a long table with the columns
            `event`, `sensor` and `impact`: a DataFrame, a dict of columns or a list of rows. Either may be a
            file. In a long table, the sensor "undetected" gives `undetected`, and a column `weight` gives
            `weights`.
        undetected: the impact of an event that no sensor detects: one number, or one for each event.
        weights: how much each event counts, such as its probability; default: 1.
        seen: a matrix (events, places) of true and false, or a long table whose impacts are not used.
        names: of the places of a matrix; default: its column labels, or x1, x2, ...
        event_names: of the rows of a matrix; default: its row labels, or e1, e2, ...

    >>> leaks = events([("leak 1", "A", 2.0), ("leak 1", "B", 5.0), ("leak 2", "B", 1.0)], undetected=9)
    >>> leaks.places, leaks.table.tolist()
    (('A', 'B'), [[2.0, 5.0], [inf, 1.0]])
    """
    if (table is None) == (seen is None):
        raise InputError("Give the events exactly one of `table` and `seen`.")
    key, given = ("table", table) if seen is None else ("seen", seen)
    if isinstance(given, str | os.PathLike):
        given = read_with_gaps(str(given), Path(), long=True)
    if isinstance(given, Events):
        found = given
    elif (columns := _long_form(given)) is None:
        found = _from_matrix(key, given, names, event_names)
    elif names is not None or event_names is not None:
        raise InputError("A long table names its places and events, so it takes no `names` or `event_names`.")
    else:
        found = _from_long_table(columns)
    return found.with_figures(undetected, weights)


def _long_form(given: Any) -> dict[str, list[Any]] | None:
    """The columns of a long table, or None for a matrix."""
    if hasattr(given, "keys"):
        header = list(given.keys())
        if found := event_columns(header):
            return {key: list(given[header[at]]) for key, at in found.items()}
        if isinstance(given, Mapping):
            raise InputError("A long table needs the columns `event`, `sensor` and `impact`.")
    elif is_long_table(given):
        if {len(row) if isinstance(row, list | tuple) else 0 for row in given} not in ({2}, {3}):
            raise InputError("Each row of a long table must be an event, a sensor and an impact.")
        return dict(zip(("event", "sensor", "impact"), map(list, zip(*given, strict=True)), strict=False))
    return None


def is_long_table(rows: Any) -> bool:
    """Whether `rows` is a list of rows with names in them, which a matrix does not have."""
    first = rows[0] if isinstance(rows, list | tuple) and rows else None
    return isinstance(first, list | tuple) and any(isinstance(cell, str) for cell in first)


def _floats(key: str, given: Any) -> Floats:
    """Numbers, of which those that are missing become inf."""
    try:
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"`{key}` must be numbers in rows of equal length, or a long table with the columns `event`, "
            "`sensor` and `impact`."
        ) from None
    if (values == -np.inf).any():
        raise InputError(f"`{key}` holds -inf. Write inf where a sensor does not detect an event.")
    return np.where(np.isnan(values), np.inf, values)


def _from_matrix(key: str, given: Any, names: Any, event_names: Any) -> Events:
    rows, columns = None, getattr(given, "columns", None)
    if columns is not None:
        rows, given = (given.rows if isinstance(given, Labelled) else given.index), given.values
    elif isinstance(given, Labelled):
        rows, given = given.rows, given.values
    if key == "table" and (hasattr(given, "toarray") or getattr(given, "dtype", None) == np.bool_):
        raise InputError("`table` holds impacts, with inf where an event is not seen. Give this as `seen`.")
    table = _floats(key, given)
    if table.ndim != 2 or not table.size:
        raise InputError(
            f"`{key}` has shape {table.shape}, but needs a row for each event and a column for each place."
        )
    if key == "seen":
        if len(wrong := np.argwhere((table != 0) & (table != 1))):
            raise InputError(
                f"`seen` must hold only true and false, or 1 and 0, but row {wrong[0, 0] + 1}, column "
                f"{wrong[0, 1] + 1} does not. Compare impacts or times with a limit first."
            )
        table = np.where(table == 1, 0.0, np.inf)
    count, size = table.shape
    rows = rows if event_names is None else event_names
    labels = [f"e{row + 1}" for row in range(count)] if rows is None else [*map(str, rows)]
    if len(labels) != count:
        raise InputError(f"`event_names` has {len(labels):,} names for {count:,} events.")
    places = place_names(columns if names is None else names, size)
    nominal, undetected = np.full(size, np.nan), np.full(count, np.nan)
    return Events(places, nominal, distinct("event_names", labels), table, undetected, np.ones(count))


def _numbered(labels: list[Any]) -> tuple[tuple[str, ...], Ints]:
    """The distinct labels in the order in which they first appear, and the number of each entry."""
    numbers: dict[str, int] = {}
    entries = np.array([numbers.setdefault(str(label), len(numbers)) for label in labels], np.int64)
    return tuple(numbers), entries


def _from_long_table(columns: dict[str, list[Any]]) -> Events:
    sensors = [UNDETECTED if str(name).casefold() == UNDETECTED else name for name in columns["sensor"]]
    (labels, row), (places, column) = _numbered(columns["event"]), _numbered([UNDETECTED, *sensors])
    if len(places) < 2:
        raise InputError("The table of events has no row with a sensor.")
    if len(labels) * len(places) > MOST_ENTRIES:
        raise InputError(
            f"The table has {len(labels):,} events and {len(places) - 1:,} sensors, and the limit for their "
            f"product is {MOST_ENTRIES:,}. Use a sample of the events."
        )
    # A sensor that is listed several times for an event detects it at the first of them.
    table, weights = np.full((len(labels), len(places)), np.inf), np.ones(len(labels))
    np.minimum.at(table, (row, column[1:]), _floats("impact", columns.get("impact", 0.0)))
    if "weight" in columns:
        given, weights = _floats("weight", columns["weight"]), np.full(len(labels), np.inf)
        np.minimum.at(weights, row, given)
        wrong = (weights[row] < 0) | (weights[row] == np.inf) | (given < np.inf) & (given != weights[row])
        if wrong.any():
            raise InputError(f"The event {labels[row[wrong.argmax()]]!r} needs one weight, of at least 0.")
    undetected = np.where(table[:, 0] < np.inf, table[:, 0], np.nan)
    return Events(places[1:], np.full(len(places) - 1, np.nan), labels, table[:, 1:], undetected, weights)
