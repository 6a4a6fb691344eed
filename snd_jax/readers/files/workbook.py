"""The sheets of an .xlsx workbook as rows of cells, each as the user sees it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from snd_jax.errors import InputError, suggest
from snd_jax.readers.files.cells import MAX_CELLS, Cell, Grid, Row, tidy
from snd_jax.readers.files.number_formats import shown_by

MAX_UNPACKED_BYTES = 256 * 2**20

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
_PADDED = re.compile(r'(?:"([^"]*)"|((?:\\.)*))(0+)(?:\.(0+))?')
_UNCALCULATED = "the formula has no stored value. Open the workbook in Excel or LibreOffice and save it."


class Workbook:
    """An open workbook. Sheets are read one at a time, and only as far as asked."""

    def __init__(self, path: Path) -> None:
        with _faults_explained():
            self._data = path.read_bytes()
            with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"the workbook unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB. "
                        "Save the sheet alone, as .xlsx or CSV."
                    )
            self._values = self._open(data_only=True)
            self.titles: list[str] = [sheet.title for sheet in self._values.wb.worksheets]

    def names(self, wanted: str | None = None) -> list[str]:
        """The sheet that `wanted` names, in any case, or else all the visible ones."""
        sheets = self._values.wb.worksheets
        if wanted is None:
            return [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
        found = [sheet.title for sheet in sheets if sheet.title.strip().casefold() == wanted.casefold()]
        if not found:
            raise InputError(f"no sheet named {wanted!r}. {suggest(wanted, (s.title for s in sheets))}")
        return found

    def grid(self, name: str, *, first: int | None = None) -> Grid:
        """A whole sheet, or a preview of its `first` rows that ignores formulas and merged cells."""
        with _faults_explained():
            cells: dict[tuple[int, int], Cell] = {}
            unvalued = set()
            # XlsxWriter, which pandas uses, stores 0 for every formula and asks Excel to recalculate.
            stale = _RECALCULATE.search(self._values.archive.read(self._values.parser.workbook_part_name))
            for stored in _stored_cells(self._values.wb[name], first):
                if stored.value is not None:
                    cells[stored.row, stored.column] = _cell(stored)
                # The type "str" marks a formula whose result is the empty text.
                if (stored.value is None and stored.data_type != "str") or (stale and stored.value == 0):
                    unvalued.add((stored.row, stored.column))
            if first is None:
                part = next(link.target for s, link in self._values.parser.find_sheets() if s.name == name)
                xml = self._values.archive.read(part)
                if unvalued and _FORMULA.search(xml):
                    for stored in _stored_cells(self._open(data_only=False).wb[name], None):
                        if stored.data_type == "f" and (stored.row, stored.column) in unvalued:
                            cells[stored.row, stored.column] = Cell("=", fault=_UNCALCULATED)
                _fill_merged(cells, _MERGED.findall(xml))
            return Grid(_rows(cells), sheet=name)

    def _open(self, *, data_only: bool) -> Any:
        from openpyxl.reader.excel import ExcelReader

        reader = ExcelReader(io.BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False)
        reader.read()
        return reader


@contextmanager
def _faults_explained() -> Iterator[None]:
    """openpyxl warns of features that do not bear on values, and fails on damage with any exception."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"not a readable .xlsx workbook ({error}). Save it again as .xlsx or as CSV."
            ) from None


def _stored_cells(sheet: Any, last_row: int | None) -> Iterator[Any]:
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some writers declare a wrong extent
    count = 0
    for row in sheet.iter_rows(max_row=last_row):
        count += len(row)
        if count > MAX_CELLS:
            raise InputError(
                f"sheet {sheet.title!r} has more than {MAX_CELLS:,} cells. Save the table alone."
            )
        yield from (cell for cell in row if cell is not EMPTY_CELL)


def _cell(stored: Any) -> Cell:
    value = stored.value
    if stored.data_type == "e":
        return Cell(value, fault=f"the cell shows the error {value}. Correct its formula, or type the value.")
    if isinstance(value, str | bool):
        return Cell(tidy(str(value)))
    if not isinstance(value, int | float):
        fault = f"the cell holds a date or time ({value}). Format it as text or a number, and type it again."
        return Cell(str(value), fault=fault)
    style = stored.number_format or ""
    affix, scale, in_percent = shown_by(style, value)
    if "%" in affix:
        # A quoted % is only a label; a bare one shows the value times 100.
        shown = float(Decimal(f"{value:.15g}") * 100) if in_percent else float(value)
        return Cell(f"{shown:.15g}%", shown, affix=tidy(affix))
    if padded := _PADDED.fullmatch(style):
        prefix = padded[1] or (padded[2] or "").replace("\\", "")
        decimals = len(padded[4] or "")
        width = len(padded[3]) + (decimals + 1 if decimals else 0)
        if round(value, decimals) == value:
            return Cell(f"{prefix}{value:0{width}.{decimals}f}", float(value), affix=tidy(affix))
    return Cell(f"{value:.15g}", float(value), affix=tidy(affix), scale=scale)


def _fill_merged(cells: dict[tuple[int, int], Cell], ranges: list[bytes]) -> None:
    """A cell merged downwards holds for each row that it spans."""
    from openpyxl.utils import range_boundaries

    used = {row for row, _ in cells}
    last = max(used, default=0)
    for merged in ranges:
        left, top, _, bottom = range_boundaries(merged.decode())
        if (top, left) in cells:
            for row in used.intersection(range(top + 1, min(bottom, last) + 1)):
                cells[row, left] = cells[top, left]


def _rows(cells: dict[tuple[int, int], Cell]) -> list[Row]:
    rows: dict[int, list[Cell]] = {}
    for (number, column), cell in sorted(cells.items()):
        if cell.text:
            row = rows.setdefault(number, [])
            row += [Cell()] * (column - 1 - len(row)) + [cell]
    return [Row(number, row) for number, row in rows.items()]
