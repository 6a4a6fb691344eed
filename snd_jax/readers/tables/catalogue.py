"""Sensor catalogues: what can be bought, where it fits, its price and its precision."""

from collections.abc import Sequence
from pathlib import Path

from snd_jax.errors import InputError, located
from snd_jax.readers.files.cache import cached
from snd_jax.readers.files.cells import is_workbook, split_spec
from snd_jax.readers.files.text import decoded
from snd_jax.readers.tables.finding import find_table, sheet_grid, text_grid
from snd_jax.readers.tables.layouts import CATALOGUE, NOISE
from snd_jax.readers.tables.records import Properties, Record, Records, read_records


def read_catalogue(path: Path | str) -> list[Record]:
    """One dict per row of a sensor catalogue, with the keys of a `[[sensors]]` table.

    These are `name`, `at` (a list; absent means everywhere), `cost`, one of `percent`, `sd`, `variance` and
    `percent_of_range` with `range`, `reads`, `bundle`, `periods`, `sample_cost`, `failure_probability` and
    `bias_sd`. A type may stand on several rows whose places differ.

    Two further keys need the plant, and a config resolves them. `combined` is "sum" or "greater" if the
    precision has two terms, and `fraction_unit` is the unit of an analyser's `sd` or `range`, such as "g/t".
    """
    return read_catalogue_table(path).rows


def read_catalogue_table(
    spec: Path | str, components: Sequence[str] = (), phases: Sequence[str] = ()
) -> Records:
    """The rows of `read_catalogue`, with their units and the notes on what was not used."""
    path, sheet = split_spec(spec)
    properties = Properties(tuple(phases), tuple(components))
    return cached(
        path, (CATALOGUE.kind, sheet, properties), lambda: _parse(path, sheet, properties)
    ).converted()


def _parse(path: Path, sheet: str | None, properties: Properties) -> Records:
    with located(path):
        if is_workbook(path):
            grid = sheet_grid(path, sheet, CATALOGUE)
        elif sheet:
            raise InputError(f"a text file has no sheets. Remove ':{sheet}'.")
        else:
            grid = text_grid(decoded(path), CATALOGUE)
    source = f"{path}:{grid.sheet}" if grid.sheet else str(path)
    with located(source):
        catalogue, lines = read_records(find_table(grid, CATALOGUE, source), source, properties)
        offered: dict[tuple[str, str], dict[str | None, str]] = {}
        for line, sensor in zip(lines, catalogue.rows, strict=True):
            if "installation_cost" in sensor:
                sensor["cost"] = sensor.get("cost", 0.0) + sensor.pop("installation_cost")
            if not sensor.get("bundle", True):
                del sensor["bundle"]
            with located(line):
                _check(sensor, offered.setdefault((sensor["name"], str(sensor.get("reads"))), {}), line)
    return catalogue


def _check(sensor: Record, taken: dict[str | None, str], line: str) -> None:
    """`taken` has the row in which this type is offered at each place so far; None stands for everywhere."""
    name = sensor["name"]
    if not any(key in sensor for key in NOISE):
        raise InputError(
            f"{name!r} has no 'percent', 'sd' or 'variance'. Give one; "
            "if the row is a note, delete it or start it with '#'."
        )
    for at in sensor.get("at", [None]):
        clash = next(iter(taken.values()), None) if at is None else taken.get(at, taken.get(None))
        if clash is not None:
            raise InputError(
                f"{name!r} is already offered{f' at {at!r}' if at else ''} in {clash}. "
                "Rename one, or give each its own places in an 'at' column."
            )
        taken[at] = line
