"""The part of a first config that describes the plant and its sensors."""

import difflib
import os
import re
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from snd_jax.config.build import Builder
from snd_jax.config.model import Config, validate
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.plants.candidates import Network
from snd_jax.readers import StreamTable, read_catalogue_table
from snd_jax.readers.boundary import boundary_units, links_of
from snd_jax.readers.files.cells import is_workbook, split_spec
from snd_jax.readers.tables.finding import catalogue_sheets
from snd_jax.readers.tables.layouts import NOISE
from snd_jax.study.starter.assays import Makeup, find_makeup, quoted, recoveries
from snd_jax.study.starter.draft import Starter, setting, toml_key
from snd_jax.study.starter.sensors import (
    assume_analysers,
    assume_meters,
    is_slurry,
    meter_place,
    name_installed,
)

Record = dict[str, Any]

MOST_COMPARISONS = 100_000  # of two units' names, in the search for misspellings

_SOLIDS = re.compile(r"solids|density", re.IGNORECASE)
_OUTSIDE = {"env", "environment", "surroundings", "outside", "external", "boundary", "battery limit"}


def describe_plant(
    source: str, folder: Path, catalogue: str | None, columns: dict[str, str]
) -> tuple[Starter, Config, Network]:
    """All that comes before the question, up to the start of [limits], as text and as it was checked."""
    catalogue = catalogue or _catalogue_beside(source)
    makeup = find_makeup(source, columns, _read_by(catalogue))
    try:
        return _described(source, folder, catalogue, makeup)
    except InputError as error:
        if not (makeup.components or makeup.phases) or _read_by(catalogue):
            raise
        cause = str(error).removeprefix(f"{source}: ")
    flows_only = _described(source, folder, catalogue, Makeup(columns))
    names = listed([*makeup.components, *makeup.phases])
    warnings.warn(f"{source}: the columns of {names} are left out: {cause}", InputWarning, stacklevel=2)
    return flows_only


def _read_by(catalogue: str | None) -> list[str]:
    """What the catalogue's sensors read beside flows."""
    with warnings.catch_warnings(action="ignore"):
        offers = read_catalogue_table(catalogue).rows if catalogue else []
    reads = [offer.get("reads", []) for offer in offers]
    names = (name for entry in reads for name in (entry if isinstance(entry, list) else [entry]))
    return [name for name in dict.fromkeys(names) if name != "flow"]


def _described(
    source: str, folder: Path, catalogue: str | None, makeup: Makeup
) -> tuple[Starter, Config, Network]:
    draft, table, columns = Starter(), makeup.read(source), makeup.columns
    offers = read_catalogue_table(catalogue, makeup.components, makeup.phases).rows if catalogue else None
    draft.add(
        "# Check each line marked ASSUMED. `snd check` shows what is understood, and `snd run` decides.",
        setting("title", split_spec(source)[0].stem),
        *([setting("sensors", _relative(catalogue, folder), "the sensor catalogue")] if catalogue else []),
        "",
        "[plant]",
        'kind = "flowsheet"',
        setting("streams", _relative(source, folder), "read again at every run"),
        *([setting("columns", columns)] if columns else []),
    )
    streams = table.rows
    if any({"percent", "sd", "percent_of_range"} & set(row) for row in (*streams, *(offers or ()))):
        draft.assume(
            "an accuracy in the tables is one standard deviation, unless they state a coverage factor "
            "or a confidence level, such as k = 2 or 95 %."
        )
    if closed := _closed(streams, offers or ()):
        draft.assume(f"these have a flow of 0, so they are closed and need no meter: {listed(closed, 8)}.")
        draft.add(setting("closed", list(closed)))
        streams = [stream for stream in streams if stream["name"] not in closed]
    if outside := _surroundings(streams, table):
        draft.assume(f"these are feeds and products, with no mass balance: {listed(outside, 8)}.")
        draft.add(setting("surroundings", outside))
    bare = [stream for stream in streams if not set(NOISE) & set(stream)]
    _makeup(draft, streams, makeup, outside, _read_by(catalogue) if catalogue else ["solids"])
    for offer in offers or ():
        if makeup.phases and str(offer.get("reads")).casefold() == "solids" and "fraction_unit" not in offer:
            warnings.warn(
                f"{catalogue}: {offer['name']!r} reads 'solids', which is taken as their percentage in the "
                "slurry. Write '% solids' to confirm that, or 'flow' if it weighs the solids.",
                InputWarning,
                stacklevel=2,
            )
    if offers is None:
        assume_meters(draft, streams, bare, table.flow_unit)
        assume_analysers(draft, streams, makeup)

    draft.add("", "[limits]")
    if offers is not None:
        name_installed(draft, bare, offers)
    if offers is not None and all(stream.get("installed") for stream in streams):
        draft.assume("a new meter may take the place of an old one, since every stream has one.")
        draft.add("replace = true")
    elif any(stream.get("installed") for stream in streams):
        draft.assume("installed meters are kept. `replace = true` lets a new meter take the place of one.")
        draft.suggest("replace = true")
    unpriced = [
        meter_place(stream) for stream in streams if "cost" not in stream and not stream.get("installed")
    ]
    if offers is None and unpriced and any("cost" in stream for stream in streams):
        draft.assume(f"no meter can be bought where the table has no cost: {listed(unpriced, 8)}.")
        draft.add(setting("forbidden", unpriced))
    else:
        draft.suggest(setting("forbidden", [meter_place(streams[-1])], "where no sensor can go"))

    # `folder` may not exist yet, so the files are named as the user named them.
    data: Record = tomllib.loads(draft.text) | {"objective": {"criterion": "a"}}
    data["plant"]["streams"] = _expanded(source)
    with located(source):
        config = validate(data | ({"sensors": _expanded(catalogue)} if catalogue else {}), Path(), False)
        return draft, config, Builder().network(config)


def _makeup(
    draft: Starter, streams: Sequence[Record], makeup: Makeup, outside: Sequence[str], reads: Sequence[str]
) -> None:
    """Write the components and the phases, and the quantities that follow from them. This ends [plant]."""
    if "flow" in makeup.columns and (makeup.components or makeup.phases):
        draft.assume(f"the flow, to which any assays refer, is the column {makeup.columns['flow']!r}.")
    if makeup.components:
        draft.assume(f"these are assayed, and each is conserved at every unit: {listed(makeup.components)}.")
        draft.add(setting("components", makeup.components))
        draft.suggest('splitters = ["NAME"]  # the units that divide a stream without separating it')
    for phase in makeup.phases:
        draft.assume(f"{phase} flows beside the flow, not as part of it, and is conserved at every unit.")
        draft.add(setting("phases", makeup.phases))
        if any(map(is_slurry, streams)):
            known = set(map(str.casefold, [*makeup.components, phase]))
            names = [name for name in reads if name.casefold() not in known and _SOLIDS.search(name)]
            draft.add("", "[plant.stream_quantities]")
            for name in names or ["solids"]:
                if name in reads:
                    draft.assume(
                        f"a sensor that reads {name!r} gives the solids in percent of the slurry's mass."
                    )
                draft.add(setting(toml_key(name), f"100 * flow / (flow + {quoted(phase)})"))
    if formulas := recoveries(streams, makeup.components, outside):
        draft.add("", "[plant.quantities]")
        draft.assume(
            "a recovery is the percentage of a component's feed that leaves in its richest products."
        )
        draft.add(*(setting(toml_key(name), formula) for name, formula in formulas.items()))


def _catalogue_beside(source: str) -> str | None:
    """The catalogue on another sheet of the stream table's workbook, if there is one."""
    path = split_spec(source)[0]
    with located(path):
        sheets = catalogue_sheets(path) if is_workbook(path) else []
        if len(sheets) > 1:
            raise InputError(
                f'several sheets hold a sensor catalogue: {listed(sheets)}. Pick one with --sensors "{path}:'
                f'{sheets[0]}".'
            )
    return f"{path}:{sheets[0]}" if sheets else None


def _expanded(spec: str) -> str:
    path, sheet = split_spec(spec)
    return path.as_posix() + (f":{sheet}" if sheet else "")


def _relative(spec: str, folder: Path) -> str:
    path, sheet = split_spec(spec)
    try:
        path = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    except ValueError:  # on another drive
        path = path.resolve()
    return path.as_posix() + (f":{sheet}" if sheet else "")


def _closed(streams: Sequence[Record], offers: Sequence[Record]) -> dict[str, None]:
    """The streams with a flow of 0 at which the catalogue gives a precision in percent of that flow."""
    relative = [offer for offer in offers if "percent" in offer and "combined" not in offer]
    everywhere = any("at" not in offer for offer in relative)
    named = {place for offer in relative for place in offer.get("at", ())}
    idle = (
        stream["name"]
        for stream in streams
        if stream.get("flow") == 0 and not any(stream.get("phases", {}).values())
    )
    return dict.fromkeys(name for name in idle if everywhere or name in named)


def _surroundings(streams: Sequence[Record], table: StreamTable) -> list[str]:
    """The units that only give or only take, and those that their name or the flows put outside."""
    if table.balances_known:
        return []
    units = dict.fromkeys(stream[end] for stream in streams for end in ("from", "to") if end in stream)
    named = [unit for unit in units if unit.casefold() in _OUTSIDE]
    # A stream with no flow is taken to run as it is drawn.
    links = [link._replace(flow=1.0) if link.flow is None else link for link in links_of(streams)]
    one_way, hidden = boundary_units(links, named)
    for unit in hidden:
        warnings.warn(
            f"{unit!r} both gives and takes, but is put in `surroundings`, since the plant would otherwise "
            "have no feed or no product. If another unit is the source or the sink, change that line.",
            InputWarning,
            stacklevel=2,
        )
    outside = {*one_way, *hidden, *named}
    found = [unit for unit in units if unit in outside]
    # Tank 1 and Tank 2 are alike, but neither is a slip for the other.
    by_digits = defaultdict[str, list[str]](list)
    for unit in units:
        if unit not in outside:
            by_digits[_digits(unit)].append(unit)
    compared = 0
    for unit in found:
        peers = by_digits[_digits(unit)]
        if (compared := compared + len(peers)) > MOST_COMPARISONS:
            break
        if close := difflib.get_close_matches(unit, peers, n=1, cutoff=0.8):
            message = f"{unit!r} is taken as a feed or a product. Is it a misspelling of {close[0]!r}?"
            warnings.warn(message, InputWarning, stacklevel=2)
    return found


def _digits(name: str) -> str:
    return "".join(filter(str.isdigit, name))
