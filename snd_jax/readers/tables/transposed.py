"""Stream tables with a column for each stream, as Aspen Plus and BioSTEAM write them."""

import re

from snd_jax.errors import InputError
from snd_jax.readers.files.cells import MAX_CELLS, Cell, Grid, Row
from snd_jax.readers.tables.headers import is_header, keys_in, recognise
from snd_jax.readers.tables.layouts import Layout, squeezed

_UNITS = ("unit", "units", "uom")
# A row that starts a list of components.
_SECTION = re.compile(r"(?P<basis>mass|mole|molar)? ?(?P<kind>frac|composition|flow)", re.IGNORECASE)


def starts_section(label: str) -> bool:
    """Whether a row starts a list of components, as "Mass Fractions" does."""
    heading = _SECTION.match(label)
    return heading is not None and bool(heading["basis"] or heading["kind"].casefold() != "flow")


def label_column(rows: list[Row], layout: Layout) -> tuple[int, set[str]]:
    """Which column at the table's edge names the most keys, read downwards, and those keys."""
    edges = [0, 1, 2, 3, max((len(row.cells) for row in rows), default=1) - 1]
    found = [(at, keys_in(Row(0, [row.cell(at) for row in rows]), layout)) for at in edges]
    return max(found, key=lambda entry: len(entry[1]))


def transpose(grid: Grid, left: int, layout: Layout) -> Grid:
    """The table with a row for each stream. The labels in column `left` become its header."""
    keys = [found.key if (found := recognise(row.cell(left).text, layout)) else "" for row in grid.rows]
    if keys.count("from") > 1:
        again = [row.number for row, key in zip(grid.rows, keys, strict=True) if key == "from"][1]
        raise InputError(f"row {again} starts a second table of streams. Put all the streams side by side.")
    top = _row_of_names(grid.rows, keys, left)
    names, below = grid.rows[top], grid.rows[top + 1 :]
    width, height = max(len(row.cells) for row in grid.rows[top:]), grid.rows[-1].number
    if width * height > MAX_CELLS:
        raise InputError(f"more than {MAX_CELLS:,} cells. Keep only the rows that describe the streams.")
    # The streams stand to the right of the labels, unless these come last.
    columns = range(left + 1, width) or range(left - 1, -1, -1)
    units_at = next((at for at in columns[:1] if squeezed(names.cell(at).text) in _UNITS), None)
    labels = {names.number: "name"} | _labels(below, left, units_at, layout)

    by_number = {row.number: row for row in grid.rows}
    lines = [by_number.get(number, Row(number, ())) for number in range(1, height + 1)]
    rows = [Row(left + 1, [Cell(labels.get(line.number, "")) for line in lines])]
    for column in sorted(set(columns) - {units_at}):
        cells = [line.cell(column) for line in lines]
        if any(cell.text for cell in cells):
            rows.append(Row(column + 1, cells))
    return grid._replace(rows=rows, transposed=True)


def _row_of_names(rows: list[Row], keys: list[str], left: int) -> int:
    """The row labelled as the names, or else the fullest one above the streams' ends."""
    ends = min(keys.index("from"), keys.index("to"))
    if "name" in keys[:ends]:
        return keys.index("name")
    filled = [sum(bool(cell.text) for cell in row.cells) - bool(row.cell(left).text) for row in rows[:ends]]
    if not any(filled):
        raise InputError(f"row {rows[ends].number}: no row above it names the streams. Add one.")
    return filled.index(max(filled))


def _labels(rows: list[Row], left: int, units_at: int | None, layout: Layout) -> dict[int, str]:
    """The header that each row becomes, by its number.

    A component is listed under several headings, and only its fraction on the basis of the flows is wanted.
    Aspen repeats its labels for each phase, after those of the whole stream.
    """
    texts = [row.cell(left).text for row in rows]
    flows = [text for text in texts if re.search("(?i)flow", text)]
    flows = [text for text in flows if is_header(text, layout.chosen.get("flow", ""))] or flows
    by_moles = bool(flows) and all("mol" in text.casefold() for text in flows if "vol" not in text.casefold())
    labels, seen, section = {}, set(), None
    for row, text in zip(rows, texts, strict=True):
        label, unit = text, "" if units_at is None else row.cell(units_at).text
        if text.casefold() in map(str.casefold, layout.components) and section:
            basis = (section["basis"] or "").casefold()
            if section["kind"].casefold() == "flow" or (basis and basis.startswith("mol") != by_moles):
                label = f"{text} under {section.string}"
            else:
                unit = "%" if "%" in section.string else unit
        elif starts_section(text):
            section = _SECTION.match(text)
        label += f" ({unit})" if unit.strip("-") else ""
        labels[row.number] = f"{label} again" if label and label in seen else label
        seen.add(label)
    return labels
