"""From the cells of a table to records, with every figure in one flow unit and one currency."""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

from snd_jax.errors import InputError, listed, located
from snd_jax.readers.files.cells import Cell, Row
from snd_jax.readers.quantities import units
from snd_jax.readers.quantities.coverage import from_confidence, split_coverage
from snd_jax.readers.quantities.numerals import Number, decimal_mark, to_number
from snd_jax.readers.tables import words
from snd_jax.readers.tables.columns import Column
from snd_jax.readers.tables.finding import Table
from snd_jax.readers.tables.layouts import ANY_NOISE, FLOWS, FRACTION, NOISE, PRICES, Rank

Record = dict[str, Any]

_FIGURES = {*FLOWS, *PRICES, *ANY_NOISE, "failure_probability"}
_WORDS = {
    "installed": words.installed,
    "bundle": words.yes_or_no,
    "closed": words.yes_or_no,
    "periods": words.periods,
    "at": words.places,
    "reads": words.component,
}


@dataclass(frozen=True)
class Records:
    """The rows of a table, each with the keys whose cells are filled."""

    rows: list[Record]
    source: str  # the file and sheet, for messages
    flow_unit: str | None = None
    currency: str | None = None
    notes: tuple[str, ...] = ()  # sentences on what was not used, and on what was converted

    def converted(
        self, flow_unit: str | None = None, currency: str | None = None, components: Sequence[str] = ()
    ) -> Self:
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
                            _rescale(row, key, factor, components)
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


def _rescale(record: Record, key: str, factor: float, components: Sequence[str]) -> None:
    """Convert one figure. Where a sensor reads a fraction, its noise is in no unit of flow."""
    if key not in record or factor == 1 or (key in FLOWS and "reads" in record):
        return
    value, factor = record[key], factor**2 if key == "variance" else factor
    endings = tuple(f".{component}" for component in components if key in FLOWS)
    is_flow = [not place.endswith(endings) for place in record.get("at", ())]
    if all(is_flow) and not isinstance(value, list):
        record[key] = _times(value, factor)
    elif any(is_flow):
        values = value if isinstance(value, list) else [value] * len(is_flow)
        record[key] = [_times(v, factor) if flow else v for v, flow in zip(values, is_flow, strict=True)]


def read_records(table: Table, source: str, components: Sequence[str]) -> tuple[Records, list[str]]:
    """The records of a table, and where each stands in the file."""
    grid, columns = table.grid, table.columns
    reader = _RowReader(table, _decimal_mark(table))
    parsed = [entry for row in table.rows if (entry := reader.read(row))[1]]
    if not parsed:
        raise InputError("no rows below the header. Add the data.")
    notes = list(table.notes)
    notes += [f"{source}: {sentence}" for sentence in reader.coverage_notes]
    common = []
    for keys, factor_of in ((FLOWS, units.flow_factor), (PRICES, units.price_factor)):
        stated = _stated_units(keys, columns, [found for _, _, found in parsed])
        target = next(iter(stated), "")
        for row, record, found in parsed if len(stated) > 1 else ():
            for key in filter(found.__contains__, keys):
                unit, column = found[key]
                try:
                    unit = unit or _implied_unit(key, found, stated)
                    _rescale(record, key, factor_of(unit, target), components)
                except InputError as error:
                    where = grid.address(row.number, column.position, column.header)
                    raise InputError(f"{where}: {error}") from None
        if others := [unit for unit in stated if factor_of(unit, target) != 1]:
            notes.append(f"{source}: figures in {listed(others)} are converted to {target}.")
        common.append(target or None)
    records = Records([record for _, record, _ in parsed], source, common[0], common[1], tuple(notes))
    return records, [grid.line(row.number) for row, _, _ in parsed]


def _decimal_mark(table: Table) -> str | None:
    """If the numbers leave it open, a currency in a header tells as much as one in each of its cells."""
    numeric = [column for key, column in table.columns.items() if key in _FIGURES or FRACTION in key]
    cells = ((row.number, at, row.cell(at)) for row in table.rows for at, *_ in numeric)
    prices = (
        (row.number, column.position, Cell(f"{cell.text} {column.unit}"))
        for column in numeric
        for row in (table.rows if units.currency(column.unit) else ())
        if (cell := row.cell(column.position)).number is None
    )
    grid = table.grid
    return decimal_mark(cells, grid.delimiter, grid.address) or decimal_mark(prices, None, grid.address)


def _stated_units(
    keys: Sequence[str], columns: dict[str, Column], rows: Sequence[dict[str, tuple[str, Column]]]
) -> list[str]:
    """The units of the flows or of the prices, key by key, with a header's before those in its cells."""
    stated: dict[str, None] = {}
    for key in keys:
        in_cells = dict.fromkeys(found[key][0] for found in rows if key in found)
        header = columns[key].unit if in_cells and key in columns else ""
        if header not in ("", "%") and (key in PRICES) == bool(units.currency(header)):
            stated[header] = None
        stated |= in_cells
    return [unit for unit in stated if unit]


def _implied_unit(key: str, found: dict[str, tuple[str, Column]], stated: list[str]) -> str:
    """A noise figure with no unit has that of its row's flow. Any other is ambiguous where units differ."""
    if key in FLOWS and "flow" in found and found["flow"][0]:
        return found["flow"][0]
    raise InputError(
        f"this has no unit, and other figures are in {listed(stated)}. Write its unit beside it."
    )


class _RowReader:
    """Reads the rows of one table, whose numbers have the decimal mark `mark`."""

    def __init__(self, table: Table, mark: str | None) -> None:
        self.table, self.mark = table, mark
        self.coverage_notes: dict[str, None] = {}
        # A bundle's noise may be a list, so `at` and `bundle` are read first.
        order = sorted(table.columns, key=lambda key: key not in ("at", "bundle"))
        self.columns = [(key, table.columns[key]) for key in order if key not in ("coverage", "confidence")]

    def read(self, row: Row) -> tuple[Row, Record, dict[str, tuple[str, Column]]]:
        """The row, its record, and the unit and the column of each of its flows and prices."""
        record: Record = {}
        found: dict[str, tuple[str, Column]] = {}
        for key, column in self.columns:
            cell = row.cell(column.position)
            if cell.text.casefold() in words.BLANK:
                continue
            try:
                if cell.fault:
                    raise InputError(cell.fault)
                if key in _FIGURES:
                    stored, unit = self._store_figure(record, key, cell, column, row)
                    found[stored] = unit, column
                elif key.startswith(FRACTION):
                    fraction = _fraction(to_number(cell, self.mark, column.unit), cell.text, column)
                    record.setdefault("fractions", {})[key.removeprefix(FRACTION)] = fraction
                elif key == "tag":
                    record[key] = (words.tag if column.rank == Rank.CHOSEN else words.checked_tag)(cell.text)
                elif (value := _WORDS.get(key, words.name)(cell.text)) not in ([], ""):
                    record[key] = value
                    if key == "installed" and isinstance(tag := words.tag(cell.text), str):
                        record.setdefault("tag", tag)
            except InputError as error:
                where = self.table.grid.address(row.number, column.position, column.header)
                raise InputError(f"{where}: {error}") from None
        if record and "name" not in record and (names := self.table.columns.get("name")):
            where = self.table.grid.address(row.number, names.position, names.header)
            raise InputError(f"{where}: the name is empty. Fill it in, or delete the row if it is a total.")
        return row, record, found

    def _store_figure(
        self, record: Record, key: str, cell: Cell, column: Column, row: Row
    ) -> tuple[str, str]:
        """Put a cell's number into the record. Returns the key that it went under, and its unit."""
        coverage, cells = 1.0, [cell]
        if key in ANY_NOISE:
            coverage, cell = self._coverage(cell, column, row)
            cells = [cell]
            if record.get("bundle") and re.search("[;|]", cell.text):
                cells = [Cell(part.strip()) for part in re.split("[;|]", cell.text)]
                if len(cells) != len(record.get("at", ())):
                    raise InputError(
                        f"{cell.text!r} must be one figure, or one for each place of the bundle."
                    )
        unit = _column_unit(column, row)
        if key == "sd" and unit == "%":
            key = "percent"
        figures = [_figure(key, to_number(part, self.mark, unit), part.text, unit) for part in cells]
        key, _, unit = figures[0]
        if any((other[0], other[2]) != (key, unit) for other in figures):
            raise InputError(f"{cell.text!r} mixes units. Write all of a bundle's figures in the same way.")
        if key in NOISE and (given := [other for other in NOISE if other in record]):
            raise InputError(
                f"the row already gives {given[0]!r}. Fill only one of percent, sd and variance."
            )
        values = [value / coverage ** (2 if key == "variance" else 1) for _, value, _ in figures]
        record[key] = values if len(values) > 1 else values[0]
        return key, unit

    def _coverage(self, cell: Cell, column: Column, row: Row) -> tuple[float, Cell]:
        """The coverage factor that the cell, the row or the header states, and the cell without it."""
        factor = None
        if cell.number is None and (figure := re.match(r"[^0-9]*[0-9][0-9.,]*", cell.text)):
            factor, rest = split_coverage(cell.text[figure.end() : 200])
            cell = Cell(f"{figure[0]} {rest}".strip()) if factor else cell
        for key in ("coverage", "confidence"):
            other = self.table.columns.get(key)
            if not factor and other and row.cell(other.position).text.casefold() not in words.BLANK:
                with located(f"its {other.header!r}"):
                    factor = _stated_factor(key, row.cell(other.position))
        factor = factor or column.coverage
        if not factor and "expanded" in column.header.casefold():
            raise InputError(
                "an expanded uncertainty needs its coverage factor. Add 'k=2' or '95 %' to the header."
            )
        if factor and factor != 1:
            sentence = (
                f"{column.header!r} is divided by the coverage factor {factor:.3g} where that is stated."
            )
            self.coverage_notes[sentence] = None
        return factor or 1.0, cell


def _stated_factor(key: str, cell: Cell) -> float:
    """The coverage factor in a cell of a column of factors or of confidence levels."""
    if factor := split_coverage(cell.text[:200])[0]:
        return factor
    value, unit = to_number(cell, "," if "," in cell.text else ".")
    if key == "confidence" or unit == "%":
        return from_confidence(100 * value if value < 1 and not unit else value)
    if not 0.5 <= value <= 10:
        raise InputError(f"{cell.text!r} is not a coverage factor. Write one such as 2.")
    return value


def _column_unit(column: Column, row: Row) -> str:
    """The unit that the header or a column of units gives to a row's figure."""
    text = "" if column.units_at is None else row.cell(column.units_at).text
    if text.casefold() in words.BLANK:
        return column.unit
    unit = units.unit_name(text) or text
    if column.unit and unit != column.unit:
        raise InputError(
            f"the header says {column.unit}, but the row says {unit}. Take the unit out of the header."
        )
    return unit


def _figure(key: str, number: Number, text: str, column_unit: str) -> tuple[str, float, str]:
    """The key that a number belongs under, its value once that is known to be in range, and its unit."""
    value, unit = number.value, number.unit or column_unit
    if key == "percent" and number.unit not in ("", "%"):
        raise InputError(f"'percent' cannot be in {unit}. Write the number alone, or move it to 'sd'.")
    if key == "spread":
        if not unit:
            raise InputError(
                f"{text!r} may be a percentage, a fraction or an absolute figure. Add '%', or name the "
                "column 'percent', 'sd' or 'variance'."
            )
        key = "percent" if unit == "%" else "sd"
    if key == "failure_probability":
        value = float(Decimal(repr(value)) / 100) if unit == "%" else value
        if not 0 <= value <= 1:
            raise InputError(f"{text!r} is not a probability. Write a number from 0 to 1, or add '%'.")
    elif unit == "%" and key != "percent":
        fix = "Put it in a column named 'percent'." if key in NOISE else "Write the amount itself."
        raise InputError(f"{text!r} is a percentage, but {key!r} is an absolute figure. {fix}")
    if key != "flow" and value < 0:
        least = "must be positive or 0" if key in NOISE else "cannot be negative"
        raise InputError(f"{key} {least}, but is {text!r}. Correct it, or leave the cell empty.")
    if unit in ("", "%") or key in (PRICES if units.currency(unit) else FLOWS):
        return key, value, unit
    if number.unit:
        raise InputError(f"{key!r} cannot be in {unit}. Write the number alone, or move it to its column.")
    return key, value, ""


def _fraction(number: Number, text: str, column: Column) -> float:
    unit = number.unit or column.unit
    if unit and unit not in units.FRACTION_UNITS:
        raise InputError(f"a fraction cannot be in {unit}. Write the number alone, or in % or ppm.")
    fraction = _times(number.value, 1 / units.FRACTION_UNITS[unit]) if unit else number.value
    if fraction < 0 or (unit and fraction > 1 + 1e-9):
        raise InputError(f"{text!r} is not a share of the stream, from none of it to all. Correct it.")
    return fraction
