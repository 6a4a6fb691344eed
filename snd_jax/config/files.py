"""Read a config's stream table and catalogue, and bring their figures to one flow unit and one currency."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from snd_jax.config.analysers import fitted_to_plant, warn_of_sds_in_percent
from snd_jax.config.overrides import with_edits
from snd_jax.config.tables.base import file_name
from snd_jax.config.tables.steady_plants import close_quantities
from snd_jax.errors import InputError, listed, located, suggest
from snd_jax.plants.formulas.grades import warn_of_grade_units
from snd_jax.readers import StreamTable, read_catalogue_table, read_stream_table
from snd_jax.readers.quantities.units import unit_name
from snd_jax.readers.tables.records import Records

Data = dict[str, Any]

# The keys that have one entry for each name under `at` or `of`, if they are lists.
_PER_NAME = {
    "at": (
        "percent",
        "sd",
        "variance",
        "percent_of_range",
        "range",
        "correlation",
        "cost",
        "sample_cost",
        "failure_probability",
        "bias_sd",
        "bias_in_sds",
        "covariance",
    ),
    "of": ("at_most", "weights", "prices"),
}


def read_tables(data: Data, base: Path) -> tuple[Data, tuple[str, ...]]:
    """A config's data with rows in place of its two tables' file names, and the notes on those files.

    The data has not been checked yet. A key of the wrong type is passed over, for the check to report.
    """
    if not isinstance(data.get("plant"), dict):
        return data, ()
    data, plant = dict(data), dict(data["plant"])
    data["plant"] = plant
    is_flowsheet, components = plant.get("kind") == "flowsheet", _names(plant.get("components"))
    phases, formulas = _names(plant.get("phases")), plant.get("stream_quantities")
    others = [*components, *map(str, formulas if isinstance(formulas, dict) else ())]
    streams = catalogue = None
    streams_file, catalogue_file = plant.get("streams"), data.get("sensors")
    if is_flowsheet and isinstance(plant.get("streams"), str):
        columns = plant["columns"] if isinstance(plant.get("columns"), dict) else {}
        with located("plant.streams"):
            streams = read_stream_table(
                base / file_name(plant["streams"]),
                components=components,
                phases=phases,
                columns={key: str(header) for key, header in columns.items()},
            )
    if isinstance(data.get("sensors"), str):
        with located("sensors"):
            catalogue = read_catalogue_table(base / file_name(data["sensors"]), others, phases)

    given = [f"`{key}`" for key, table in (("flow_unit", plant), ("currency", data)) if key in table]
    to_given = f" (converting to the config's {' and '.join(given)})" if given else ""
    # A catalogue's prices go before the stream table's, and so does their currency.
    currency = _common_unit(data, "currency", [catalogue, streams])
    reads_flows = (
        is_flowsheet and catalogue is not None and not _only_at(catalogue, _names(plant.get("tanks")))
    )
    tables = [streams, catalogue if reads_flows else None]
    flow_unit = _common_unit(plant, "flow_unit", tables) if is_flowsheet else None
    notes: list[str] = []
    as_fractions = streams.as_fractions if streams else ()
    if streams is not None:
        with located(f"plant.streams{to_given}"):
            notes += _assumed_units(streams, flow_unit, currency)
            streams = streams.converted(flow_unit, currency)
        plant["streams"] = streams.rows
        notes += streams.notes
    if catalogue is not None:
        with located(f"sensors{to_given}"):
            notes += _assumed_units(catalogue, flow_unit, currency)
            catalogue = catalogue.converted(flow_unit if reads_flows else None, currency)
        with located(f"sensors: {catalogue.source}"):
            data["sensors"] = fitted_to_plant(
                catalogue.rows, plant.get("streams"), others + phases, as_fractions
            )
        data = with_edits(data, catalogue_file)
        notes += catalogue.notes
    if streams is not None:
        warn_of_sds_in_percent(data.get("sensors"), streams.rows, as_fractions)
        warn_of_grade_units(plant, streams.rows, as_fractions)
    if is_flowsheet:
        notes += _leave_out_closed(data, streams, others + phases)
    if streams is not None:
        _add_surroundings(plant, streams)
    return with_edits(data, streams_file), tuple(note.removeprefix(f"{base}/") for note in notes)


def _names(value: Any) -> list[str]:
    return [str(name) for name in value] if isinstance(value, list) else []


def _only_at(catalogue: Records, tanks: Sequence[str]) -> bool:
    """Whether the catalogue offers nothing but gauges for hold-ups, whose unit is not that of a flow."""
    return all("at" in row and set(row["at"]) <= set(tanks) for row in catalogue.rows)


def _common_unit(table: Data, key: str, files: Sequence[Records | None]) -> str | None:
    """The unit under `key`. If the config has none, that of the first file to state one is entered."""
    stated = next((unit for file in files if file is not None and (unit := getattr(file, key))), None)
    if key not in table and stated:
        table[key] = stated
    given = table.get(key)
    return (unit_name(str(given)) or str(given)) if isinstance(given, str | int) else None


def _assumed_units(file: Records, flow_unit: str | None, currency: str | None) -> list[str]:
    return [
        f"{file.source}: its {what} state no unit, and are taken to be in {unit}."
        for what, keys, stated, unit in (
            ("figures", {"flow", "sd", "variance", "range"}, file.flow_unit, flow_unit),
            ("prices", {"cost", "installation_cost"}, file.currency, currency),
        )
        if unit and not stated and any(keys & row.keys() and "reads" not in row for row in file.rows)
    ]


def _add_surroundings(plant: Data, streams: StreamTable) -> None:
    """Add the units that the file puts outside. For an edge list, the config overrides them."""
    given = plant.get("surroundings", [])
    if isinstance(given, list) and (streams.balances_known or "surroundings" not in plant):
        ends = {row.get(end) for row in plant["streams"] for end in ("from", "to")}
        held = {*_names(plant.get("tanks")), *_names(given)}
        if added := [unit for unit in streams.surroundings if unit in ends and unit not in held]:
            plant["surroundings"] = given + added
            streams.warn_of_inferred()


def _leave_out_closed(data: Data, streams: StreamTable | None, properties: Sequence[str]) -> list[str]:
    """Take closed streams out of the plant, and out of each list that names them. Returns a note, if any."""
    plant = data["plant"]
    rows, closed, notes = plant.get("streams"), list(streams.closed if streams else ()), []
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        return []
    if isinstance(plant.get("closed"), list):
        names, asked = dict.fromkeys(str(row.get("name")) for row in rows), _names(plant.pop("closed"))
        for name in set(asked) - set(closed) - names.keys():
            raise InputError(f"plant.closed: there is no stream {name!r}. {suggest(name, names)}")
        closed += asked
        notes += [f"`plant.closed`: known to be zero and left out: {listed(asked, 300)}."] * bool(asked)
    if not closed:
        return []
    gone = {name + ending for name in closed for ending in ("", *(f".{part}" for part in properties))}
    gone |= close_quantities(plant, gone)
    plant["streams"] = [row for row in rows if str(row.get("name")) not in gone]
    ends = {str(row.get(end)) for row in plant["streams"] for end in ("from", "to")}
    emptied = {str(row.get(end)) for row in rows for end in ("from", "to")} - ends
    emptied |= set(streams.idle_units if streams else ())
    for key in ("surroundings", "splitters"):
        if isinstance(plant.get(key), list):
            plant[key] = [unit for unit in plant[key] if str(unit) not in emptied]
    for key, names_key in (("sensors", "at"), ("objective", "of"), ("require", "of")):
        if isinstance(data.get(key), list | dict):
            tables = data[key] if isinstance(data[key], list) else [data[key]]
            named = [_with_names(table, names_key, rows, plant) for table in tables]
            kept = [_without(table, names_key, gone) for table in named]
            # A sensor with no place left is dropped. A criterion with none is kept as it was, and refused.
            pairs = zip(tables, kept, strict=True)
            tables = [new or old for old, new in pairs if new is not None or key != "sensors"]
            data[key] = tables if isinstance(data[key], list) or not tables else tables[0]
    if isinstance(data.get("limits"), dict):
        data["limits"] = _limits_without(data["limits"], gone)
    return notes


def _limits_without(limits: Data, gone: set[str]) -> Data:
    """[limits] without the places in `gone`. A sensor that is `required` there stays, and is refused."""

    def kept(names: Any) -> Any:
        if not isinstance(names, list):
            return names
        return [name for name in names if not {str(name), str(name).rpartition(":")[0]} & gone]

    limits = limits | {key: kept(limits[key]) for key in ("installed", "forbidden") if key in limits}
    if isinstance(limits.get("groups"), list):
        limits["groups"] = [
            group | {"at": kept(group["at"]) or group["at"]}
            if isinstance(group, dict) and "at" in group
            else group
            for group in limits["groups"]
        ]
    return limits


def _with_names(table: Any, key: str, rows: list[Data], plant: Data) -> Any:
    """The table with its default names written out, if it lists a figure for each, closed ones included."""
    if not isinstance(table, dict) or key in table or isinstance(table.get("reads"), list):
        return table
    streams = [str(row.get("name")) for row in rows]
    names = streams if "reads" in table else streams + _names(plant.get("tanks"))
    if key == "of":
        names = names + [f"{stream}.{part}" for part in _names(plant.get("components")) for stream in streams]
    lengths = [len(table[other]) for other in _PER_NAME[key] if isinstance(table.get(other), list)]
    return table | {key: names} if len(names) in lengths else table


def _without(table: Any, key: str, gone: set[str]) -> Any:
    """The table without the names in `gone` and their figures, or None if it has no other name."""
    if not isinstance(table, dict) or not isinstance(table.get(key), list) or not table[key]:
        return table
    keep = [str(name) not in gone for name in table[key]]
    if not any(keep):
        return None

    def shortened(figures: Any) -> Any:
        """A list, or the rows and columns of a matrix."""
        if not isinstance(figures, list) or len(figures) != len(keep):
            return figures
        return [shortened(entry) for entry, kept in zip(figures, keep, strict=True) if kept]

    # If a sensor reads a list, its noise goes by that list, and only its prices go by `at`.
    per_name = ("cost", "sample_cost") if isinstance(table.get("reads"), list) else _PER_NAME[key]
    return table | {other: shortened(table[other]) for other in (key, *per_name) if other in table}
