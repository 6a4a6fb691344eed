"""The streams of a plant from any source: a table, another program's export, or rows in memory."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from snd_jax.errors import InputError, located, suggest
from snd_jax.readers.exports.aspen import is_aspen_report, read_aspen_report
from snd_jax.readers.exports.epanet import is_epanet, read_epanet
from snd_jax.readers.exports.sankey import sankey_grid
from snd_jax.readers.files.cache import cached
from snd_jax.readers.files.cells import Grid, is_workbook, split_spec
from snd_jax.readers.files.text import decoded
from snd_jax.readers.quantities.units import unit_name
from snd_jax.readers.tables.finding import find_table, sheet_grid, text_grid
from snd_jax.readers.tables.layouts import STREAMS, Layout
from snd_jax.readers.tables.records import Record
from snd_jax.readers.tables.streams import StreamTable, from_grid, grid_of
from snd_jax.readers.tables.transposed import starts_section

_NOT_FOUND = {
    ".inp": "it has no [JUNCTIONS] or [PIPES] section, so it is not an EPANET network. From Aspen Plus, "
    "export the report (.rep) or the stream table.",
    ".rep": "it has no table 'FLOWSHEET CONNECTIVITY BY STREAMS'. In Aspen Plus, include the flowsheet in "
    "the report options and export the report again.",
}


def read_streams(path: Path | str) -> list[Record]:
    """One dict per stream of a file; "file.xlsx:Sheet" picks a sheet.

    The keys, present where the cell is filled, are `name`, `from`, `to` (text), `flow`, `cost`,
    `installation_cost`, one of `percent`, `sd`, `variance` and `percent_of_range` with `range` (floats),
    `installed` (bool) and `tag`. `percent` is 2 for "2 %".
    """
    return read_stream_table(path).rows


def read_stream_table(
    source: str | os.PathLike[str] | Iterable[Mapping[str, Any]],
    *,
    flow_unit: str | None = None,
    components: Sequence[str] = (),
    phases: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
) -> StreamTable:
    """The rows of `read_streams`, with their units and the notes on what was not used.

    Args:
        source: a CSV, xlsx, EPANET or Aspen file, or a mapping from headers to cells for each stream.
        flow_unit: the unit to convert to; default: the first that the table states.
        components: those whose fractions are read, into each row's `fractions`.
        phases: those whose flows are read, into each row's `phases`.
        columns: the header that holds a key, where that is not one of the usual ones.

    >>> rows = [{"Stream": "S1", "Destination": "mixer", "Flow": "2 t/h"}]
    >>> rows += [{"Stream": "S2", "Source": "mixer", "Flow": "2000 kg/h"}]
    >>> table = read_stream_table(rows)
    >>> table.rows[1], table.flow_unit
    ({'name': 'S2', 'flow': 2.0, 'from': 'mixer'}, 't/h')
    """
    chosen = dict(columns or {})
    known = [key for key in STREAMS.synonyms if key != "spread"] + [*components, *phases]
    for key in chosen:
        if key not in known:
            raise InputError(f"`columns` has the unknown key {key!r}. {suggest(key, known)}")
    layout = dataclasses.replace(STREAMS, chosen=chosen, components=tuple(components), phases=tuple(phases))
    if isinstance(source, str | os.PathLike):
        path, sheet = split_spec(os.fspath(source))
        options = (layout.kind, sheet, layout.components, layout.phases, tuple(chosen.items()))
        table = cached(path, options, lambda: _from_file(path, sheet, layout))
    else:
        with located("streams"):
            grid, named = grid_of(source)
            layout = dataclasses.replace(
                layout,
                components=tuple(dict.fromkeys([*components, *named["fractions"]])),
                phases=tuple(dict.fromkeys([*phases, *named["phases"]])),
            )
            table = from_grid(grid, layout, "streams")
    return table.converted(flow_unit and (unit_name(flow_unit) or flow_unit))


def unused_headers(source: str, columns: Mapping[str, str]) -> list[str]:
    """The headers of the columns of a stream table that are not read; none for a simulator's export."""
    layout = dataclasses.replace(STREAMS, chosen=dict(columns))
    grid = _cells_or_streams(*split_spec(source), layout)
    if isinstance(grid, StreamTable):
        return []
    with located(source):
        table = find_table(grid, layout, source)
    return [] if table.grid.transposed and any(map(starts_section, table.unused)) else table.unused


def _from_file(path: Path, sheet: str | None, layout: Layout) -> StreamTable:
    grid = _cells_or_streams(path, sheet, layout)
    if isinstance(grid, StreamTable):
        return grid
    source = f"{path}:{grid.sheet}" if grid.sheet else str(path)
    with located(source):
        return from_grid(grid, layout, source)


def _cells_or_streams(path: Path, sheet: str | None, layout: Layout) -> Grid | StreamTable:
    """The cells of the stream table in a file, or the streams if it is another program's export."""
    with located(path):
        if is_workbook(path):
            return sheet_grid(path, sheet, layout)
        if sheet:
            raise InputError(f"a text file has no sheets. Remove ':{sheet}'.")
        if is_epanet(text := decoded(path)):
            return read_epanet(text, str(path))
        if is_aspen_report(text):
            return read_aspen_report(text, str(path))
        if path.suffix.lower() in _NOT_FOUND:
            raise InputError(_NOT_FOUND[path.suffix.lower()])
        return sankey_grid(text) or text_grid(text, layout)
