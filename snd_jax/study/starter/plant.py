"""The part of a first config that describes the plant and its sensors."""

import difflib
import os
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from snd_jax.config.build import Builder
from snd_jax.config.model import Config, validate
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.plants.candidates import Network
from snd_jax.readers import StreamTable, read_catalogue, read_stream_table
from snd_jax.readers.files.cells import is_workbook, split_spec
from snd_jax.readers.tables.finding import catalogue_sheets
from snd_jax.readers.tables.streams import one_way_units
from snd_jax.study.starter.draft import Starter, setting

Record = dict[str, Any]

PERCENT = 2  # the noise assumed where the table gives none
MOST_COMPARISONS = 100_000  # of two units' names, in the search for misspellings

_OUTSIDE = {"env", "environment", "surroundings", "outside", "external", "boundary", "battery limit"}


def describe_plant(
    draft: Starter, source: str, folder: Path, catalogue: str | None, columns: dict[str, str]
) -> tuple[Config, Network]:
    """Write all that comes before the question, up to the start of [limits], and check it."""
    table = read_stream_table(source, columns=columns)
    catalogue = catalogue or _catalogue_beside(source)
    offers = None if catalogue is None else read_catalogue(catalogue)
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
    if any({"percent", "sd"} & set(row) for row in (*streams, *(offers or ()))):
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
    bare = [stream for stream in streams if not {"percent", "sd", "variance"} & set(stream)]
    if offers is None:
        _meters(draft, streams, bare, table.flow_unit)

    draft.add("", "[limits]")
    if offers is not None:
        _installed(draft, bare, offers)
    if any(stream.get("installed") for stream in streams):
        draft.assume("installed meters are kept. `replace = true` lets a new meter take the place of one.")
        draft.suggest("replace = true")
    unpriced = [stream["name"] for stream in streams if "cost" not in stream and not stream.get("installed")]
    if offers is None and unpriced and any("cost" in stream for stream in streams):
        draft.assume(f"no meter can be bought where the table has no cost: {listed(unpriced, 8)}.")
        draft.add(setting("forbidden", unpriced))
    else:
        draft.suggest(setting("forbidden", [streams[-1]["name"]], "where no sensor can go"))

    # `folder` may not exist yet, so the files are named as the user named them.
    data: Record = tomllib.loads(draft.text) | {"objective": {"criterion": "a"}}
    data["plant"]["streams"] = _expanded(source)
    with located(source):
        config = validate(data | ({"sensors": _expanded(catalogue)} if catalogue else {}), Path(), False)
        return config, Builder().network(config)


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
    relative = [offer for offer in offers if "percent" in offer]
    everywhere = any("at" not in offer for offer in relative)
    named = {place for offer in relative for place in offer.get("at", ())}
    idle = (stream["name"] for stream in streams if stream.get("flow") == 0)
    return dict.fromkeys(name for name in idle if everywhere or name in named)


def _surroundings(streams: Sequence[Record], table: StreamTable) -> list[str]:
    """The units that only give or only take, and those whose name says that they are outside."""
    if table.balances_known:
        return []
    units = dict.fromkeys(stream[end] for stream in streams for end in ("from", "to") if end in stream)
    outside = {*one_way_units(streams), *(unit for unit in units if unit.casefold() in _OUTSIDE)}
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


def _meters(draft: Starter, streams: Sequence[Record], bare: Sequence[Record], unit: str | None) -> None:
    """A meter for each stream whose row does not say how precise one is."""
    sizes = [abs(stream["flow"]) for stream in streams if stream.get("flow")]
    usual = float(f"{np.median(sizes) * PERCENT / 100:.2g}") if sizes else 1.0
    for key, value, group in (
        ("percent", PERCENT, [stream["name"] for stream in bare if stream.get("flow")]),
        ("sd", usual, [stream["name"] for stream in bare if not stream.get("flow")]),
    ):
        if group:
            draft.add("", "[[sensors]]  # one table for each type on offer", 'name = "meter"')
            if len(group) < len(streams):
                draft.add(setting("at", group))
            absolute = f"{value:g} {unit}" if unit else f"{value:g}, in the unit of the flows"
            amount = f"{value} % of the flow" if key == "percent" else absolute
            where = f" at {listed(group, 8)}" if len(group) < len(streams) else ""
            draft.assume(f"a meter's standard deviation{where} is {amount}.")
            draft.add(setting(key, value))


def _installed(draft: Starter, bare: Sequence[Record], offers: Sequence[Record]) -> None:
    """Name a type for each installed meter that could be several of the catalogue's."""
    meters = [(offer, set(offer.get("at", ()))) for offer in offers if not {"reads", "bundle"} & set(offer)]
    chosen = []
    for name in (stream["name"] for stream in bare if stream.get("installed")):
        fitting = [offer for offer, places in meters if not places or name in places]
        if len(fitting) > 1:
            chosen.append(f"{name}:{min(fitting, key=lambda offer: offer.get('cost', 1))['name']}")
    if chosen:
        draft.assume("each installed meter is of the cheapest type that fits there.")
        draft.add(setting("installed", chosen))
