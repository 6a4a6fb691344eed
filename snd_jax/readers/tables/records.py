"""From the cells of a table to records, with every figure in one flow unit and one currency."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, Self

from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.readers.files.cells import Cell, Row
from snd_jax.readers.quantities import units
from snd_jax.readers.quantities.numerals import Number, decimal_mark, to_number
from snd_jax.readers.tables import words
from snd_jax.readers.tables.columns import Column
from snd_jax.readers.tables.finding import Table
from snd_jax.readers.tables.layouts import ANY_NOISE, FLOWS, FRACTION, PHASE, PRICES, RANGES, Rank
from snd_jax.readers.tables.precision import PrecisionReader, column_unit, figures_in

Record = dict[str, Any]
Found = dict[str, tuple[str, Column]]  # the unit and the column of each of a row's figures

_FIGURES = {"flow", "bias_sd", *PRICES, "failure_probability"}
_READ_WITH_PRECISION = {"coverage", "confidence", "basis", *RANGES}
_WORDS = {
    "installed": words.installed,
    "bundle": words.yes_or_no,
    "closed": words.yes_or_no,
    "periods": words.periods,
    "at": words.places,
    "reads": words.component,
}


class Properties(NamedTuple):
    """What a sensor can read on a stream beside its flow: `phases` in the unit of the flows, and `others`."""

    phases: tuple[str, ...] = ()
    others: tuple[str, ...] = ()


@dataclass(frozen=True)
class Records:
    """The rows of a table, each with the keys whose cells are filled."""

    rows: list[Record]
    source: str  # the file and sheet, for messages
    flow_unit: str | None = None
    currency: str | None = None
    notes: tuple[str, ...] = ()  # sentences on what was not used, and on what was converted
    properties: Properties = dataclasses.field(default_factory=Properties)
    as_fractions: tuple[str, ...] = ()  # the components whose figures state a unit, and are now shares of 1

    def converted(self, flow_unit: str | None = None, currency: str | None = None) -> Self:
        """A copy in the given units. Figures that state no unit are taken to be in them already."""
        rows, notes = [dict(row) for row in self.rows], list(self.notes)
        for old, new, keys, factor_of in (
            (self.flow_unit, flow_unit, FLOWS, units.flow_factor),
            (self.currency, currency, PRICES, units.price_factor),
        ):
            if old and new and old != new:
                with located(self.source):
                    factor = factor_of(old, new)
                    for row in rows:
                        for key in keys:
                            _rescale(row, key, factor, self.properties)
                        if keys is FLOWS and "phases" in row:
                            row["phases"] = {
                                name: _times(flow, factor if name in self.properties.phases else 1.0)
                                for name, flow in row["phases"].items()
                            }
                notes += [f"{self.source}: figures in {old} are converted to {new}."] * (factor != 1)
        return dataclasses.replace(
            self,
            rows=rows,
            flow_unit=flow_unit or self.flow_unit,
            currency=currency or self.currency,
            notes=tuple(notes),
        )


def _times(value: float, factor: float) -> float:
    """The product to 15 digits, so that 500 kg/h is exactly 0.5 t/h."""
    if not math.isfinite(product := float(f"{value * factor:.15g}")):
        raise InputError(f"{value:g} is too large to convert to another unit.")
    return product


def _rescale(record: Record, key: str, factor: float, properties: Properties) -> None:
    """Convert one figure. Where a sensor reads a fraction, its noise is in no unit of flow."""
    if key not in record or factor == 1:
        return
    value, factor = record[key], factor**2 if key == "variance" else factor
    if key not in FLOWS:
        is_flow = [True]
    elif reads := record.get("reads"):
        flows = {"flow", *map(str.casefold, properties.phases)}
        is_flow = [name.casefold() in flows for name in (reads if isinstance(reads, list) else [reads])]
    else:
        endings = tuple(f".{name}" for name in properties.others)
        is_flow = [not place.endswith(endings) for place in record.get("at", ())]
    if all(is_flow) and not isinstance(value, list):
        record[key] = _times(value, factor)
    elif any(is_flow):
        values = value if isinstance(value, list) else [value] * len(is_flow)
        record[key] = [_times(v, factor) if flow else v for v, flow in zip(values, is_flow, strict=True)]


def read_records(table: Table, source: str, properties: Properties) -> tuple[Records, list[str]]:
    """The records of a table, and where each stands in the file."""
    grid, columns = table.grid, table.columns
    reader = _RowReader(table, properties)
    parsed = [entry for row in table.rows if (entry := reader.read(row))[1]]
    if not parsed:
        raise InputError("no rows below the header. Add the data.")
    notes = list(table.notes)
    notes += [f"{source}: {sentence}" for sentence in reader.precisions.notes]
    reader.precisions.warn(source)
    common = []
    for keys, factor_of in ((FLOWS, units.flow_factor), (PRICES, units.price_factor)):
        stated = _stated_units(keys, columns, [found for _, _, found in parsed])
        target = next(iter(stated), "")
        for row, record, found in parsed if len(stated) > 1 else ():
            for key in filter(found.__contains__, keys):
                unit, column = found[key]
                try:
                    unit = unit or _implied_unit(key, found, stated)
                    _rescale(record, key, factor_of(unit, target), properties)
                except InputError as error:
                    where = grid.address(row.number, column.position, column.header)
                    raise InputError(f"{where}: {error}") from None
        if others := [unit for unit in stated if factor_of(unit, target) != 1]:
            notes.append(f"{source}: figures in {listed(others)} are converted to {target}.")
        common.append(target or None)
    phases = [key.removeprefix(PHASE) for key in columns if key.startswith(PHASE)]
    for name in phases:
        with located(repr(columns[PHASE + name].header)):
            if not _in_flow_unit(name, [(record, found) for _, record, found in parsed], common[0], source):
                properties = properties._replace(
                    phases=tuple(other for other in properties.phases if other != name)
                )
    rows, stated_in = [record for _, record, _ in parsed], tuple(reader.as_fractions)
    records = Records(rows, source, common[0], common[1], tuple(notes), properties, stated_in)
    return records, [grid.line(row.number) for row, _, _ in parsed]


def _in_flow_unit(phase: str, rows: Sequence[tuple[Record, Found]], target: str | None, source: str) -> bool:
    """Bring a phase to the unit of the flows, or if it cannot be, to its own first unit. Returns which."""
    key = PHASE + phase
    rows = [(record, found) for record, found in rows if key in found]
    stated = list(dict.fromkeys(unit for _, found in rows if (unit := found[key][0])))
    factor, doubt = None, ""
    if stated and target:
        try:
            factor = units.flow_factor(stated[0], target)
        except InputError:
            factor = units.water_factor(stated[0], target) if phase.casefold() == "water" else None
            doubt = f"is converted from {stated[0]} to {target} at 1 t/m3"
            if factor is None:
                doubt = f"stays in {stated[0]}, so a formula must not add it to a flow in {target}"
    if doubt:
        warnings.warn(f"{source}: the phase {phase!r} {doubt}.", InputWarning, stacklevel=2)
    for record, found in rows:
        if unit := found[key][0] or (stated[0] if len(stated) == 1 else ""):
            scale = units.flow_factor(unit, stated[0]) * (factor or 1.0)
        elif stated and record["phases"][phase]:
            raise InputError(f"some of its figures have no unit, and others are in {listed(stated)}.")
        else:  # it has the unit of its row's flow
            scale = (
                units.flow_factor(found["flow"][0] or target, target) if target and "flow" in found else 1.0
            )
        record["phases"][phase] = _times(record["phases"][phase], scale)
    return factor is not None or not stated


def _decimal_mark(table: Table) -> str | None:
    """If the numbers leave it open, a currency in a header tells as much as one in each of its cells."""
    keys = (*_FIGURES, *ANY_NOISE, *RANGES)
    numeric = [
        column for key, column in table.columns.items() if key in keys or key.startswith((FRACTION, PHASE))
    ]
    cells = ((row.number, at, row.cell(at)) for row in table.rows for at, *_ in numeric)
    in_phrases = (
        (row.number, column.position, part)
        for key, column in table.columns.items()
        for row in (table.rows if key in (*ANY_NOISE, *RANGES) else ())
        for part in figures_in(row.cell(column.position))
    )
    prices = (
        (row.number, column.position, Cell(f"{cell.text} {column.unit}"))
        for column in numeric
        for row in (table.rows if units.currency(column.unit) else ())
        if (cell := row.cell(column.position)).number is None
    )
    grid = table.grid
    return (
        decimal_mark(cells, grid.delimiter, grid.address)
        or decimal_mark(prices, None, grid.address)
        # Last, since a phrase such as "0.5 % FS" may have been pasted from a data sheet with another mark.
        or decimal_mark(in_phrases, grid.delimiter, grid.address)
    )


def _stated_units(keys: Sequence[str], columns: dict[str, Column], rows: Sequence[Found]) -> list[str]:
    """The units of the flows or of the prices, key by key, with a header's before those in its cells."""
    stated: dict[str, None] = {}
    for key in keys:
        in_cells = dict.fromkeys(found[key][0] for found in rows if key in found)
        header = columns[key].unit if in_cells and key in columns else ""
        if header and header not in units.FRACTION_UNITS and (key in PRICES) == bool(units.currency(header)):
            stated[header] = None
        stated |= in_cells
    return [unit for unit in stated if unit]


def _implied_unit(key: str, found: Found, stated: list[str]) -> str:
    """A noise figure with no unit has that of its row's flow. Any other is ambiguous where units differ."""
    if key in FLOWS and "flow" in found and found["flow"][0]:
        return found["flow"][0]
    raise InputError(
        f"this has no unit, and other figures are in {listed(stated)}. Write its unit beside it."
    )


class _RowReader:
    """Reads the rows of one table."""

    def __init__(self, table: Table, properties: Properties) -> None:
        self.table, self.mark = table, _decimal_mark(table)
        self.precisions = PrecisionReader(table, self.mark, list(properties.phases))
        self.as_fractions: dict[str, None] = {}
        # How a precision is read depends on what its sensor reads, and where.
        order = sorted(table.columns, key=lambda key: key not in ("at", "bundle", "reads"))
        self.columns = [(key, table.columns[key]) for key in order if key not in _READ_WITH_PRECISION]

    def read(self, row: Row) -> tuple[Row, Record, Found]:
        """The row, its record, and the unit and the column of each of its flows and prices."""
        record: Record = {}
        found: Found = {}
        for key, column in self.columns:
            cell = row.cell(column.position)
            if cell.text.casefold() in words.BLANK:
                continue
            try:
                if cell.fault:
                    raise InputError(cell.fault)
                if key in ANY_NOISE:
                    found |= self.precisions.store(record, key, column, row)
                elif key in _FIGURES or key.startswith(PHASE):
                    unit = column_unit(column, row)
                    number = to_number(cell, self.mark, unit)
                    figure, unit = _figure("flow" if key.startswith(PHASE) else key, number, cell.text, unit)
                    within = record.setdefault("phases", {}) if key.startswith(PHASE) else record
                    within[key.removeprefix(PHASE)], found[key] = figure, (unit, column)
                elif key.startswith(FRACTION):
                    number, name = to_number(cell, self.mark, column.unit), key.removeprefix(FRACTION)
                    record.setdefault("fractions", {})[name] = _fraction(number, cell.text, column)
                    self.as_fractions |= {name: None} if number.unit or column.unit else {}
                elif key == "tag":
                    record[key] = (words.tag if column.rank == Rank.CHOSEN else words.checked_tag)(cell.text)
                elif (value := _WORDS.get(key, words.name)(cell.text)) not in ([], ""):
                    record[key] = value
                    if key == "installed" and isinstance(tag := words.tag(cell.text), str):
                        record.setdefault("tag", tag)
                    if key == "reads" and isinstance(value, list):
                        record.setdefault("bundle", True)
            except InputError as error:
                where = self.table.grid.address(row.number, column.position, column.header)
                raise InputError(f"{where}: {error}") from None
        if record and "name" not in record and (names := self.table.columns.get("name")):
            where = self.table.grid.address(row.number, names.position, names.header)
            raise InputError(f"{where}: the name is empty. Fill it in, or delete the row if it is a total.")
        return row, record, found


def _figure(key: str, number: Number, text: str, header_unit: str) -> tuple[float, str]:
    """A flow, a price or a probability once it is known to be in range, and its unit."""
    value, unit = number.value, number.unit or header_unit
    if key == "failure_probability":
        value = float(Decimal(repr(value)) / 100) if unit == "%" else value
        if not 0 <= value <= 1:
            raise InputError(f"{text!r} is not a probability. Write a number from 0 to 1, or add '%'.")
    elif unit == "%":
        raise InputError(
            f"{text!r} is a percentage, but {key!r} is an absolute figure. Write the amount itself."
        )
    if key != "flow" and value < 0:
        raise InputError(f"{key} cannot be negative, but is {text!r}. Correct it, or leave the cell empty.")
    if unit in ("", "%") or key in (PRICES if units.currency(unit) else FLOWS):
        return value, unit
    if number.unit:
        raise InputError(f"{key!r} cannot be in {unit}. Write the number alone, or move it to its column.")
    return value, ""


def _fraction(number: Number, text: str, column: Column) -> float:
    unit = number.unit or column.unit
    if unit and unit not in units.FRACTION_UNITS:
        raise InputError(f"a fraction cannot be in {unit}. Write the number alone, or in % or ppm.")
    fraction = _times(number.value, 1 / units.FRACTION_UNITS[unit]) if unit else number.value
    if fraction < 0 or (unit and fraction > 1 + 1e-9):
        raise InputError(f"{text!r} is not a share of the stream, from none of it to all. Correct it.")
    return fraction
