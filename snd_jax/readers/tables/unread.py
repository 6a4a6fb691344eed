"""Warnings of the columns of a table that are not read, but whose contents could change the answer."""

import re
from collections.abc import Collection, Sequence

from snd_jax.readers.files.cells import Cell
from snd_jax.readers.quantities.numerals import is_numeric, written_unit
from snd_jax.readers.quantities.ranges import mentions_range, stated_basis
from snd_jax.readers.quantities.units import currency, flow_unit
from snd_jax.readers.tables import words
from snd_jax.readers.tables.headers import recognise, unit_in
from snd_jax.readers.tables.layouts import ANY_NOISE, Layout, Rank

LOOKED_AT = 2000  # cells of a column

# ISA 5.1 starts the tag of a flow instrument with F, after any number of its plant area.
_FLOW_TAG = re.compile(r"(?:\d+[-_ ]?)?F[A-Z]{1,3}[-_ ]?\d+\w*")
_COVERAGE = re.compile(r"\bk ?= ?[23]\b|\b9[059] ?% ?(?:conf|C[LI]\b)|\b[23] ?(?:σ|sigma)", re.IGNORECASE)


def what_is_missed(header: str, cells: Sequence[Cell], read: Collection[str], layout: Layout) -> str | None:
    """What an unused column seems to hold and how to have it read, if that could change the answer.

    `cells` are its filled cells, and `read` the keys that other columns give.
    """
    cells = cells[:LOOKED_AT]
    texts = [cell.text for cell in cells]
    known = recognise(header, layout)
    if not cells or (known and known.key in layout.chosen):
        return None

    def mostly(found: Sequence[object]) -> bool:
        return 2 * sum(map(bool, found)) > len(cells)

    has_noise = bool(set(ANY_NOISE) & set(read))
    if has_noise and any(map(mentions_range, texts)):
        return (
            "it speaks of the range. If a precision is a share of that, write '% FS' in the precision's cell"
        )
    says_basis = (known and known.key == "basis") or (not layout.has_streams and "basis" in header.casefold())
    if has_noise and says_basis and not all(map(stated_basis, texts)):
        return "it may say what a percentage is of. To be read, it must say 'of reading' or 'of full scale'"
    if has_noise and any(_COVERAGE.search(text, 0, 500) for text in texts):
        return "it speaks of a coverage factor. To apply one, write it with the precision: '2 % (k=2)'"
    if mostly([is_numeric(cell) for cell in cells]):
        in_cells = [written_unit(cell) for cell in cells]
        unit = unit_in(header) or (in_cells[0] if len(cells) > 1 and mostly(in_cells) else "")
        if currency(unit) and "cost" not in layout.chosen:
            return "it holds prices. To count them, head it 'cost' or 'installation cost'"
        if (known and known.key in ANY_NOISE) or mostly([text.startswith(("±", "+/-")) for text in texts]):
            return "it holds precisions. To use them, make it the only such column, headed 'accuracy'"
        is_rate = bool(flow_unit(unit)) and ("/" in unit or unit in ("gpm", "bpd"))
        if not layout.has_streams and (is_rate or unit == "%"):
            return "it may bear on a sensor's precision or on where it fits. Allow for it in those columns"
        if is_rate and "flow" not in read:
            return f'it holds flows. To use them, set columns = {{ flow = "{header}" }} under [plant]'
        if known and known.rank == Rank.LAST and (layout.components or layout.phases):
            return (
                "assays and phases go with the flow that is read. If they refer to these solids, set "
                f'columns = {{ flow = "{header}" }} under [plant]'
            )
    if layout.has_streams:
        if not {"installed", "tag"} & set(read) and mostly([_FLOW_TAG.fullmatch(text) for text in texts]):
            return "it holds the tags of flowmeters. If they are installed, head it 'meter tag'"
        if not {"status", "closed"} & set(read) and any(text.casefold() in words.CLOSED for text in texts):
            return "it calls some lines closed. To leave them out, head it 'status'"
    return None
