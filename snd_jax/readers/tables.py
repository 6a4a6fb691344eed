"""Stream tables and sensor catalogues: from rows of cells to checked records."""

import re
import unicodedata
import warnings
from decimal import Decimal
from pathlib import Path
from typing import Any

from snd_jax.errors import InputError, InputWarning, located
from snd_jax.readers.cells import Cell, place, split_spec
from snd_jax.readers.headers import CATALOGUE, STREAMS, Column, Layout
from snd_jax.readers.numerals import Number, decimal_mark, is_currency, to_number
from snd_jax.readers.records import find_grid, find_table

Record = dict[str, Any]

_NOISE = ("percent", "sd", "variance")
_NUMERIC = {"flow", "cost", "sample_cost", "failure_probability", "bias_sd", "spread", *_NOISE}
_BLANK = {"", "-", "--", "–", "—", "n/a", "n.a."}
_EVERYWHERE = {"*", "all", "any", "everywhere"}
_YES = {
    "yes",
    "y",
    "true",
    "t",
    "1",
    "1.0",
    "x",
    "✓",
    "✔",
    "installed",
    "ja",
    "wahr",
    "oui",
    "vrai",
    "sí",
    "si",
}
_NO = {"no", "n", "false", "f", "0", "0.0", "not installed", "nein", "falsch", "non", "faux", "falso"}


def read_streams(path: Path | str) -> list[Record]:
    """One dict per stream of a CSV, TSV or xlsx table; "file.xlsx:Sheet" picks a sheet.

    The keys, present where the cell is filled, are `name`, `from`, `to` (text), `flow`, `cost`, one of
    `percent`, `sd` and `variance` (floats), and `installed` (bool). `percent` is 2 for "2 %".
    """
    source, records = _read(path, STREAMS)
    names: dict[str, int] = {}
    units: dict[str, tuple[str, int]] = {}
    for row, stream in records.items():
        with located(f"{source}: row {row}"):
            name = stream["name"]
            if names.setdefault(name, row) != row:
                raise InputError(f"the name {name!r} is already used in row {names[name]}. Rename one.")
            if "from" not in stream and "to" not in stream:
                raise InputError(
                    f"{name!r} has neither 'from' nor 'to'. Give it a unit at one end at least; "
                    "if the row is a note, delete it or start it with '#'."
                )
        for unit in (stream[end] for end in ("from", "to") if end in stream):
            folded = re.sub(r"[\s_]", "", unit.casefold())
            other, other_row = units.setdefault(folded, (unit, row))
            if other != unit:
                warnings.warn(
                    f"{source}: {unit!r} in row {row} and {other!r} in row {other_row} are two units. "
                    "If they are one, spell them alike.",
                    InputWarning,
                    stacklevel=2,
                )
    return list(records.values())


def read_catalogue(path: Path | str) -> list[Record]:
    """One dict per row of a sensor catalogue, with the keys of a `[[sensors]]` table.

    These are `name`, `at` (a list; absent means everywhere), `cost`, one of `percent`, `sd` and `variance`,
    `periods`, `sample_cost`, `failure_probability` and `bias_sd`. A type may stand on several rows whose
    places differ.
    """
    source, records = _read(path, CATALOGUE)
    offered: dict[str, dict[str | None, int]] = {}
    for row, sensor in records.items():
        with located(f"{source}: row {row}"):
            name = sensor["name"]
            if not any(key in sensor for key in _NOISE):
                raise InputError(
                    f"{name!r} has no 'percent', 'sd' or 'variance'. Give one; "
                    "if the row is a note, delete it or start it with '#'."
                )
            taken = offered.setdefault(name, {})
            for at in sensor.get("at", [None]):
                clash = min(taken.values(), default=None) if at is None else taken.get(at, taken.get(None))
                if clash is not None:
                    raise InputError(
                        f"{name!r} is already offered{f' at {at!r}' if at else ''} in row {clash}. "
                        "Rename one, or give each its own places in an 'at' column."
                    )
                taken[at] = row
    return list(records.values())


def _read(spec: Path | str, layout: Layout) -> tuple[str, dict[int, Record]]:
    """The file's name for messages, and its records by row number."""
    path, sheet = split_spec(spec)
    with located(path):
        grid = find_grid(path, sheet, layout)
    source = f"{path}:{grid.sheet}" if grid.sheet else str(path)
    with located(source):
        columns, rows = find_table(grid, layout, source)
        numeric = [column.position for key, column in columns.items() if key in _NUMERIC]
        mark = decimal_mark(
            ((row.number, at, row.cell(at)) for row in rows for at in numeric), grid.delimiter
        )
        units = _header_units(columns)
        records = {}
        for row in rows:
            record: Record = {}
            for key, column in columns.items():
                cell = row.cell(column.position)
                if cell.text.casefold() in _BLANK:
                    continue
                try:
                    _store(record, key, cell, column, mark, units)
                except InputError as error:
                    raise InputError(
                        f"{place(row.number, column.position, column.header)}: {error}"
                    ) from None
            if record and "name" not in record:
                where = place(row.number, columns["name"].position, columns["name"].header)
                raise InputError(
                    f"{where}: the name is empty. Fill it in, or delete the row if it is a total."
                )
            if record:
                records[row.number] = record
        if not records:
            raise InputError("no rows below the header. Add the data.")
    return source, records


def _store(
    record: Record, key: str, cell: Cell, column: Column, mark: str | None, units: dict[str, str]
) -> None:
    if cell.fault:
        raise InputError(cell.fault)
    if key in _NUMERIC:
        number = to_number(cell, mark)
        key, value = _figure(key, number, cell.text, column)
        if number.unit not in ("", "%"):
            _check_unit(key, number.unit, units)
        if key in _NOISE and (given := [other for other in _NOISE if other in record]):
            raise InputError(
                f"the row already gives {given[0]!r}. Fill only one of percent, sd and variance."
            )
        record[key] = value
    elif key == "installed":
        if cell.text.casefold() not in _YES | _NO:
            raise InputError(f"{cell.text!r} is neither yes nor no. Write yes or no, or leave it empty.")
        record[key] = cell.text.casefold() in _YES
    elif key == "periods":
        record[key] = _periods(cell.text)
    elif key == "at":
        places = [_name(part) for part in re.split(r"[,;|\n]", cell.text) if part.strip()]
        if places and cell.text.casefold() not in _EVERYWHERE:
            record[key] = list(dict.fromkeys(places))
    else:
        record[key] = _name(cell.text)


def _name(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()))


def _periods(text: str) -> list[int]:
    parts = re.findall(r"[^\s,;|\[\]]+", text)
    if not parts or not all(re.fullmatch(r"[1-9][0-9]{0,8}(\.0)?", part) for part in parts):
        raise InputError(
            f"{text!r} is not a list of periods. Write whole numbers of steps, such as '1; 5; 30'."
        )
    return list(dict.fromkeys(int(float(part)) for part in parts))


def _figure(key: str, number: Number, text: str, column: Column) -> tuple[str, float]:
    """The key that a number belongs under, and its value once it is known to be in range."""
    value, in_percent = number.value, "%" in (number.unit, column.unit)
    if key == "spread":
        if not in_percent and "/" not in (number.unit or column.unit):
            raise InputError(
                f"{text!r} may be a percentage, a fraction or an absolute figure. Add '%', or name the "
                "column 'percent', 'sd' or 'variance'."
            )
        key = "percent" if in_percent else "sd"
    if key == "failure_probability":
        value = float(Decimal(repr(value)) / 100) if in_percent else value
        if not 0 <= value <= 1:
            raise InputError(f"{text!r} is not a probability. Write a number from 0 to 1, or add '%'.")
    elif in_percent and key != "percent":
        fix = "Put it in a column named 'percent'." if key in _NOISE else "Write the amount itself."
        raise InputError(f"{text!r} is a percentage, but {key!r} is an absolute figure. {fix}")
    if key in _NOISE and value <= 0:
        raise InputError(f"{key} must be positive, not {text!r}. Correct it, or leave the cell empty.")
    if key != "flow" and value < 0:
        raise InputError(f"{key} cannot be negative, but is {text!r}. Write 0 or more.")
    return key, value


def _quantity(key: str, unit: str) -> str | None:
    """What a unit measures, if it is one that this key can have."""
    if key in ("cost", "sample_cost") and is_currency(unit):
        return "cost"
    return "flow" if key in ("flow", "sd", "bias_sd", "spread") and not is_currency(unit) else None


def _header_units(columns: dict[str, Column]) -> dict[str, str]:
    units: dict[str, str] = {}
    for key, column in columns.items():
        if _quantity(key, column.unit) and ("/" in column.unit or is_currency(column.unit)):
            with located(f"column {column.header!r}"):
                _check_unit(key, column.unit, units)
    return units


def _check_unit(key: str, unit: str, units: dict[str, str]) -> None:
    quantity = _quantity(key, unit)
    if quantity is None:
        raise InputError(f"{key!r} cannot be in {unit}. Write the number alone, or move it to its column.")
    if units.setdefault(quantity, unit) != unit:
        raise InputError(
            f"this is in {unit}, but other figures are in {units[quantity]}. Convert them to one unit."
        )
