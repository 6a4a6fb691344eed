"""Which column of a table gives which key, and which columns are not used."""

import difflib
import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from snd_jax.errors import InputError, InputWarning, listed, suggest
from snd_jax.readers.files.cells import Cell, Grid, Row
from snd_jax.readers.quantities.numerals import is_numeric
from snd_jax.readers.quantities.ranges import OF_RANGE, Basis, range_ends, stated_basis
from snd_jax.readers.quantities.units import CURRENCY, currency, flow_unit
from snd_jax.readers.tables import words
from snd_jax.readers.tables.headers import BRACKETS, is_header, recognise
from snd_jax.readers.tables.layouts import ANY_NOISE, PHASE, PRICES, RANGES, Layout, Rank, squeezed
from snd_jax.readers.tables.unread import what_is_missed

# Common headers that are one letter from a known one.
_NOT_SLIPS = {"note", "notes", "state", "date", "mode", "low", "time", "link", "size", "ready", "heads"}
# Under a bare "k", other numbers are more likely a meter's K-factor or a ratio of heat capacities.
_USUAL_FACTOR = re.compile(r"[123]([.,]0[0-9]*)?|1[.,](96|6[45])[0-9]*|2[.,]5[78][0-9]*")
# A header that is nearly one of these gets a warning, not an error, since most tables do without them.
_RARE = ("installation_cost", "coverage", "confidence", "reads", "bundle")
_OF_SPAN = re.compile(r"\b(fs|f\.s|full.?scale|span|range|url)\b", re.IGNORECASE)


class Column(NamedTuple):
    position: int
    header: str
    unit: str = ""
    rank: Rank = Rank.SURE
    coverage: float | None = None
    units_at: int | None = None  # the position of a column that gives each row's unit
    basis: Basis | None = None  # what its percentages are of


def columns_of(
    grid: Grid, header: Row, rows: Sequence[Row], layout: Layout, source: str
) -> dict[str, Column]:
    """The column that gives each key. An unknown header that looks like a missing one is an error."""
    rivals: dict[str, list[Column]] = {}
    unknown = []
    for position, cell in enumerate(header.cells):
        found = recognise(cell.text, layout) if cell.text else None
        cells = _filled(rows, position) if not found or found.rank > Rank.SURE else []
        if _cells_fit("basis", cells, len(rows)):
            rivals.setdefault("basis", []).append(Column(position, cell.text, rank=Rank.POSSIBLE))
        elif found and (found.rank < Rank.POSSIBLE or _cells_fit(found.key, cells, len(rows))):
            column = Column(position, cell.text, found.unit, found.rank, found.coverage, basis=found.basis)
            rivals.setdefault(found.key, []).append(column)
        elif cell.text:
            unknown.append(Column(position, cell.text))
    headers = [cell.text for cell in header.cells if cell.text]
    for key, wanted in layout.chosen.items():
        if not any(is_header(text, wanted) for text in headers):
            raise InputError(f"`columns.{key}` is {wanted!r}, but no header is. {suggest(wanted, headers)}")

    def where(column: Column) -> str:
        return grid.address(header.number, column.position, column.header)

    if layout.has_streams:
        _settle_bare_tag(rivals, rows)
    unit_columns = rivals.pop("unit", [])
    columns = {key: _surest(key, claims, layout, where) for key, claims in rivals.items()}
    surest_noise = min((columns[key].rank for key in ANY_NOISE if key in columns), default=Rank.SURE)
    for key in ANY_NOISE:
        if key in columns and columns[key].rank > surest_noise:
            del columns[key]
    if "percent" in columns and _OF_SPAN.search(columns["percent"].header):
        raise InputError(
            f"{where(columns['percent'])}: 'percent' is of the nominal value, not of the sensor's range. "
            "For that, write '% FS' in the header, and add a column 'range'."
        )
    for phase in layout.phases if layout.has_streams and "from" in columns else ():
        if PHASE + phase not in columns:
            raise InputError(
                f"no column gives the flow of the phase {phase!r}. Add one headed '{phase} (t/h)', or name "
                f'it with columns = {{ "{phase}" = "its header" }} under [plant]. Headers: {listed(headers)}.'
            )
    for column in unit_columns:
        for key in _described_by(column, _filled(rows, column.position), columns):
            columns[key] = columns[key]._replace(units_at=column.position)

    settled = {key for key, column in columns.items() if column.rank <= Rank.SURE}
    if settled & set(ANY_NOISE):
        settled.add("spread")
    missing = {
        spelling: key
        for spelling, (key, rank) in layout.spellings.items()
        if key not in settled and rank < Rank.POSSIBLE
    }
    used = {at for column in columns.values() for at in (column.position, column.units_at)}
    for column in unknown:
        texts = {row.cell(column.position).text for row in rows}
        rates = {flow_unit(text) for text in texts if "/" in text and len(text) < 20} - {None}
        if _check_unknown(
            column, missing, where(column), source, layout, len(rates) > 1 and not unit_columns
        ):
            used.add(column.position)
    for position, cell in enumerate(header.cells):
        is_unread = cell.text and position not in used
        if is_unread and (missed := what_is_missed(cell.text, _filled(rows, position), columns, layout)):
            message = f"{source}: {where(Column(position, cell.text))} is ignored, but {missed}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return columns


def _settle_bare_tag(rivals: dict[str, list[Column]], rows: Sequence[Row]) -> None:
    """A column headed "Tag" names the streams, unless another does. Then it names their meters."""
    names = rivals.get("name", [])
    bare = [column for column in names if squeezed(column.header) == "tag" and column.rank != Rank.CHOSEN]
    if len(bare) == 1 and sum(column.rank <= Rank.LIKELY for column in names) > 1:
        names.remove(bare[0])
        if _cells_fit("tag", _filled(rows, bare[0].position), len(rows)):
            rivals.setdefault("tag", []).append(bare[0]._replace(rank=Rank.POSSIBLE))


def _filled(rows: Sequence[Row], position: int) -> list[Cell]:
    return [cell for row in rows if (cell := row.cell(position)).text.casefold() not in words.BLANK]


def _cells_fit(key: str, cells: Sequence[Cell], rows: int) -> bool:
    """Whether a column with a vague header, such as "Status" or "Unit", holds what `key` would.

    Most of its cells are enough, so that one mistyped cell is reported and does not hide the column.
    """
    texts = {cell.text for cell in cells}
    folded = {text.casefold() for text in texts}
    if key == "name":
        return len(cells) == rows
    if key == "unit":
        return any(
            text.startswith("%") or currency(text) or (len(text) > 2 and flow_unit(text)) for text in texts
        ) or (bool(texts) and texts <= {"t", "kg", "lb", "m3", "kW", "MW"})
    if key == "installed":
        return 2 * sum(words.says_installed(cell.text) for cell in cells) > len(cells)
    if key == "basis":
        bases = [stated_basis(cell.text) for cell in cells]
        return 2 * sum(map(bool, bases)) >= len(bases) and any(basis in OF_RANGE for basis in bases)
    if key in RANGES:
        return 2 * sum(is_numeric(Cell(range_ends(cell.text)[-1])) for cell in cells) > len(cells)
    if key == "tag":
        return 2 * sum(words.could_be_tag(cell.text) for cell in cells) > len(cells)
    if key == "status":
        return bool(folded & (words.OPEN | words.CLOSED))
    if key == "closed":
        return folded <= words.YES | words.NO
    if key == "coverage":
        return bool(texts) and all(map(_USUAL_FACTOR.fullmatch, texts))
    if key == "flow" and re.search(CURRENCY, " ".join(texts)):
        return False
    return key in ("from", "to", "reads") or 2 * sum(map(is_numeric, cells)) > len(cells)


def _surest(key: str, claims: list[Column], layout: Layout, where: Callable[[Column], str]) -> Column:
    best, *others = sorted(claims, key=lambda column: column.rank)
    if others and others[0].rank == best.rank and (best.rank < Rank.POSSIBLE or key == "flow"):
        fix = "Remove one, or rename it to something like 'note'."
        if (
            layout.has_streams
            and key in layout.synonyms
            and key != "spread"
            and best.header != others[0].header
        ):
            fix = (
                f'Choose one with columns = {{ {key} = "{best.header}" }} under [plant], or with '
                f'--column {key}="{best.header}" for `snd init`.'
            )
        raise InputError(f"{where(others[0])}: this column and {best.header!r} both give {key!r}. {fix}")
    return best


def _described_by(units: Column, cells: Sequence[Cell], columns: dict[str, Column]) -> list[str]:
    """The keys whose unit a column of units gives."""
    if any(currency(cell.text) for cell in cells):
        return [key for key in PRICES if key in columns]
    keys: list[str] = [key for key in ("flow", "sd", "spread", "variance") if key in columns]
    # Such a column stands beside a range, or else gives the unit of the one figure that has none.
    ranges = [key for key in RANGES if key in columns]
    is_beside = any(columns[key].position == units.position - 1 for key in ranges)
    if is_beside or (ranges and all(columns[key].unit for key in keys)):
        return ranges
    free = [key for key in keys if columns[key].units_at is None]
    if any("%" in cell.text for cell in cells) or squeezed(units.header) == "sdunit":
        free = [key for key in free if key != "flow"]
    described = ([key for key in free if not columns[key].unit] or free)[:1]
    if described == ["flow"]:
        described += [key for key in columns if key.startswith(PHASE) and not columns[key].unit]
    return described


def _check_unknown(
    column: Column, missing: dict[str, str], where: str, source: str, layout: Layout, has_mixed_units: bool
) -> bool:
    """Refuse a misspelling of a missing header, and warn of one that holds its name. Returns if it warned."""
    stem = BRACKETS.sub(" ", column.header[:200])
    typed = squeezed(stem)
    slips = [(spelling, key) for spelling, key in missing.items() if _is_slip(typed, spelling)]
    for spelling, key in slips:
        if key not in _RARE:
            meant = spelling if key == "spread" else key
            raise InputError(
                f"{where}: unknown header. Did you mean {meant!r}? Correct it, or rename the column to "
                "something like 'note' to have it ignored."
            )
    parts = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem).casefold())
    keys = [key for _, key in slips] + [
        missing[part].replace("spread", "percent") for part in parts if part in missing
    ]
    if not keys and has_mixed_units and layout.has_streams:
        keys = ["unit"]
    if keys:
        setting = f', or set columns = {{ {keys[0]} = "{column.header}" }} under [plant]'
        warnings.warn(
            f"{source}: {where} is ignored. If it holds {keys[0]!r}, give it that header"
            f"{setting * layout.has_streams}.",
            InputWarning,
            stacklevel=2,
        )
    return bool(keys)


def _is_slip(typed: str, spelling: str) -> bool:
    """Whether `typed` is a misspelling: letters swapped, one changed, or nearly all in common."""
    if len(spelling) < 4 or typed in _NOT_SLIPS or abs(len(typed) - len(spelling)) > 5:
        return False
    swapped = sorted(typed) == sorted(spelling)
    changed = len(typed) == len(spelling) and sum(a != b for a, b in zip(typed, spelling, strict=True)) == 1
    return swapped or changed or difflib.SequenceMatcher(None, typed, spelling).ratio() >= 0.85
