"""A meter's precision as a data sheet states it: its terms, what each is a share of, and its coverage."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from snd_jax.errors import InputError, InputWarning, located
from snd_jax.readers.files.cells import Cell, Row
from snd_jax.readers.quantities import units
from snd_jax.readers.quantities.coverage import from_confidence, split_coverage
from snd_jax.readers.quantities.numerals import Number, to_number
from snd_jax.readers.quantities.ranges import OF_RANGE, Basis, range_ends, split_basis, stated_basis
from snd_jax.readers.tables import words
from snd_jax.readers.tables.columns import Column
from snd_jax.readers.tables.finding import Table
from snd_jax.readers.tables.layouts import NOISE

Record = dict[str, Any]

_GREATER = re.compile(
    r"[,;(]? ?whichever is (?:the )?(?:greater|larger|higher|worse)\)?|^(?:the )?(?:greater|larger) of", re.I
)
_BETWEEN_TERMS = re.compile(
    r"(?<![0-9][eE])\+(?!/-)|±|\+/-|\b(?:plus|and|or)\b(?= ?(?:±|\+/-)? ?[.,]?[0-9])", re.IGNORECASE
)
_RANGE_IN_CELL = re.compile(r"(.*%) *(?:of +|, *|[(\[])([-+]?[0-9][^()\[\]]*)[)\]]?")
# The columns that can give the figure that a percentage refers to, the fittest first.
_RANGE_COLUMNS = {
    Basis.FULL_SCALE: ("full_scale", "range", "span", "url"),
    Basis.SPAN: ("span", "range", "full_scale"),
    Basis.LIMIT: ("url", "range"),
}


class Term(NamedTuple):
    """One figure of a precision, under the key that a config would give it."""

    key: str
    value: float
    unit: str
    basis: Basis | None = None
    range: str = ""  # as the cell itself gives it


def column_unit(column: Column, row: Row) -> str:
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


def figures_in(cell: Cell) -> list[Cell]:
    """The numbers in a cell of precisions or of ranges, so that they can show the file's decimal mark."""
    if cell.number is not None or not re.search(r"[0-9].*[^0-9.,'%\s]", cell.text[:200]):
        return [cell]
    return [cell, *map(Cell, re.findall(r"[0-9]+(?:[.,][0-9]+)+(?: ?%)?", cell.text[:200]))]


class PrecisionReader:
    """Reads the precisions of one table. A sensor that reads one of `phases` reads a flow."""

    def __init__(self, table: Table, mark: str | None, phases: Sequence[str]) -> None:
        self.table, self.mark, self.phases = table, mark, phases
        self.notes: dict[str, None] = {}
        self.added: set[str] = set()  # the headers of the columns that were added to another's figure
        self.ranges_used = False

    def store(self, record: Record, key: str, column: Column, row: Row) -> dict[str, tuple[str, Column]]:
        """Put a cell's precision into the record. Returns the unit and the column of its figures."""
        coverage, cell = self._coverage(row.cell(column.position), column, row)
        parts, combined = self._parts(cell, record)
        terms = [self._term(key, part, column, row, inherits=not combined) for part in parts]
        if combined and (len(terms) > 2 or [term.key for term in terms].count("percent") != 1):
            raise InputError(
                f"{cell.text!r} is not a share of the reading and one other term. Write it as "
                "'0.5 % of reading + 0.1 % FS', or as one figure."
            )
        if not combined and len({(term.key, term.unit, term.basis, term.range) for term in terms}) > 1:
            raise InputError(f"{cell.text!r} mixes units. Write all of a bundle's figures in the same way.")
        found: dict[str, tuple[str, Column]] = {}
        for group in [[term] for term in terms] if combined else [terms]:
            key, _, unit, basis, own_range = group[0]
            given = [other for other in NOISE if other in record]
            if given and not combined:
                if {key, *given} != {"percent", "percent_of_range"}:
                    raise InputError(
                        f"the row already gives {given[0]!r}. Fill only one of percent, sd and variance."
                    )
                record["combined"] = "sum"
                self.added.add(column.header)
            values = [term.value / coverage ** (2 if key == "variance" else 1) for term in group]
            record[key] = values if len(values) > 1 else values[0]
            if basis in OF_RANGE:
                record["range"], unit, source = self._range(basis, row, own_range, column)
                found |= self._unit_of(record, "range", unit, source)
            elif key != "percent":
                found |= self._unit_of(record, key, unit, column)
        if combined:
            record["combined"] = combined
        return found

    def warn(self, source: str) -> None:
        """Give the warnings that hold for the table as a whole."""
        messages = [f"{header!r} is added to the other precision in its row" for header in sorted(self.added)]
        ranges = [self.table.columns.get(key) for key in ("range", "full_scale", "span", "url")]
        is_in_doubt = not self.ranges_used and {"percent", "spread"} & self.table.columns.keys()
        if is_in_doubt and (column := next(filter(None, ranges), None)):
            messages.append(
                f"{column.header!r} is not used, since no precision is a share of the range. If one is, "
                "write '% FS' in its cell or its header"
            )
        for message in messages:
            warnings.warn(f"{source}: {message}.", InputWarning, stacklevel=2)

    def _parts(self, cell: Cell, record: Record) -> tuple[list[Cell], str | None]:
        """The figures in a cell: one, one for each reading of a bundle, or terms and how they combine."""
        if cell.number is not None:
            return [cell], None
        text, greater = _GREATER.subn("", cell.text[:200])
        if record.get("bundle") and re.search("[;|]", text):
            parts = [Cell(part.strip()) for part in re.split("[;|]", cell.text)]
            if len(parts) != len(
                record["reads"] if isinstance(record.get("reads"), list) else record.get("at", ())
            ):
                raise InputError(f"{cell.text!r} must be one figure, or one for each place of the bundle.")
            return parts, None
        terms = [term for part in _BETWEEN_TERMS.split(text) if (term := part.strip(" ,;"))]
        if len(terms) < 2:
            return [cell], None
        if not greater and re.search(r"(?i)\bor\b", text):
            raise InputError(f"{cell.text!r} gives two figures. Add 'whichever is greater', or write one.")
        # The brackets of "±(0.5 % + 0.1 % FS)" enclose both terms.
        terms = [term if term.count("(") == term.count(")") else term.strip("() ") for term in terms]
        return list(map(Cell, terms)), "greater" if greater else "sum"

    def _term(self, key: str, cell: Cell, column: Column, row: Row, *, inherits: bool) -> Term:
        """One figure. Unless it says so itself, its row or its header says what a percentage is of."""
        basis, text = split_basis(cell.text if cell.number is None else cell.affix)
        unit, own_range = column_unit(column, row), ""
        if (stated := _RANGE_IN_CELL.fullmatch(text[:200])) and (basis in OF_RANGE or " of " in text):
            basis, text, own_range = basis if basis in OF_RANGE else Basis.FULL_SCALE, stated[1], stated[2]
        if basis is None and inherits:
            basis, in_percent = self._row_basis(column, row)
            unit = unit or "%" * in_percent
        number = to_number(cell if cell.number is not None else cell._replace(text=text), self.mark, unit)
        key = "percent" if key == "percent_of_range" or (key == "sd" and unit == "%") else key
        if not inherits or (basis and number.unit == "%" and key == "sd"):
            key = "spread"
        key, value, unit = _checked(key, number, cell.text, unit)
        if key == "percent" and basis in OF_RANGE:
            return Term("percent_of_range", value, "%", basis, own_range)
        if key == "percent" and basis is Basis.POINTS:
            return Term("sd", value, "%")
        if basis in OF_RANGE and not unit:
            raise InputError(f"{cell.text!r} is said to be of {basis.value}, but is no percentage. Add '%'.")
        return Term(key, value, unit)

    def _row_basis(self, column: Column, row: Row) -> tuple[Basis | None, bool]:
        """The basis in the row's own cell for it, or else the header's; and whether that cell has a %."""
        if column.units_at is not None and (basis := stated_basis(row.cell(column.units_at).text)):
            return basis, False
        other = self.table.columns.get("basis")
        text = row.cell(other.position).text if other else ""
        if other is None or text.casefold() in words.BLANK:
            return column.basis, False
        if not (basis := stated_basis(text) or split_basis(text)[0]):
            raise InputError(
                f"its {other.header!r} is {text[:40]!r}. Write 'of reading', 'of full scale' or 'of span'."
            )
        return basis, "%" in text

    def _range(self, basis: Basis, row: Row, in_cell: str, column: Column) -> tuple[float, str, Column]:
        """The figure that a percentage in `column` refers to, its unit, and the column that gives it."""
        if in_cell:
            ends = self._ends(Cell(in_cell), "")
        else:
            ends, column = self._ends_in_columns(basis, row)
        with located("its range"):
            (low, low_unit), (high, unit) = ends if len(ends) == 2 else (Number(0.0), ends[0])
            if low and low_unit and unit and low_unit != unit:
                raise InputError(f"its ends are in {low_unit} and in {unit}. Give both in one unit.")
            if high <= low:
                raise InputError(f"the range from {low:g} to {high:g} is empty. Correct it.")
            if units.currency(unit):
                raise InputError(f"a range cannot be in {unit}.")
        return high - low if basis is Basis.SPAN else max(high, -low), unit, column

    def _ends_in_columns(self, basis: Basis, row: Row) -> tuple[list[Number], Column]:
        filled = {
            key: column
            for key, column in self.table.columns.items()
            if row.cell(column.position).text.casefold() not in words.BLANK
        }
        key = next((key for key in _RANGE_COLUMNS[basis] if key in filled), None)
        if key is None:
            example = {Basis.FULL_SCALE: "Full scale", Basis.SPAN: "Span", Basis.LIMIT: "URL"}[basis]
            raise InputError(
                f"this is a share of {basis.value}, which the row does not give. Fill in a column such as "
                f"'{example} (t/h)'. A plain 'percent' is of the reading, not of the sensor's range."
            )
        self.ranges_used = True

        def ends_under(column: Column) -> list[Number]:
            with located(f"its {column.header!r}"):
                return self._ends(row.cell(column.position), column_unit(column, row))

        ends = ends_under(filled[key])
        if len(ends) == 1 and "lrv" in filled and key != "url":
            bottom, (top, unit) = ends_under(filled["lrv"])[0], ends[0]
            ends = [bottom, Number(top + bottom.value if key == "span" else top, unit)]
        return ends, filled[key]

    def _ends(self, cell: Cell, unit: str) -> list[Number]:
        parts = [cell] if cell.number is not None or cell.fault else list(map(Cell, range_ends(cell.text)))
        ends = [to_number(part, self.mark, unit) for part in parts]
        return [Number(end.value, end.unit or ends[-1].unit or unit) for end in ends]

    def _unit_of(self, record: Record, key: str, unit: str, column: Column) -> dict[str, tuple[str, Column]]:
        """The unit and the column of a figure. An analyser's unit, such as g/t, goes into the record."""
        if unit not in units.FRACTION_UNITS:
            return {key: (unit, column)}
        reads = record.get("reads", "flow")
        flows = {"flow", *map(str.casefold, self.phases)}
        if flows & {name.casefold() for name in (reads if isinstance(reads, list) else [reads])}:
            raise InputError(f"an absolute figure in {unit} fits an assay, but this sensor reads a flow.")
        record["fraction_unit"] = unit
        return {}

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
            self.notes[sentence] = None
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


def _checked(key: str, number: Number, text: str, header_unit: str) -> tuple[str, float, str]:
    """The key that a figure belongs under, its value, and its unit."""
    value, unit = number.value, number.unit or header_unit
    if key == "percent" and number.unit not in ("", "%"):
        raise InputError(f"'percent' cannot be in {unit}. Write the number alone, or move it to 'sd'.")
    if key == "spread":
        if not unit:
            raise InputError(
                f"{text!r} may be a percentage, a fraction or an absolute figure. Add '%', or name the "
                "column 'percent', 'sd' or 'variance'."
            )
        key = "percent" if unit == "%" else "sd"
    if unit == "%" and key != "percent":
        raise InputError(
            f"{text!r} is a percentage, but {key!r} is an absolute figure. "
            "Put it in a column named 'percent'."
        )
    if value < 0:
        raise InputError(
            f"{key} must be positive or 0, but is {text!r}. Correct it, or leave the cell empty."
        )
    if units.currency(number.unit):
        raise InputError(f"{key!r} cannot be in {unit}. Write the number alone, or move it to its column.")
    return key, value, "" if units.currency(unit) else unit


def combined_sd(record: Record, nominal: float) -> float:
    """The standard deviation, at a nominal value, of a precision that has two terms."""
    fixed = record["sd"] if "sd" in record else record["percent_of_range"] / 100 * record["range"]
    relative = record["percent"] / 100 * abs(nominal)
    return float(f"{fixed + relative if record['combined'] == 'sum' else max(fixed, relative):.15g}")


def with_sd(record: Record, sd: Any) -> Record:
    """The record with `sd` in place of the terms of its precision."""
    return {key: value for key, value in record.items() if key not in (*NOISE, "range", "combined")} | {
        "sd": sd
    }
