"""Bring a catalogue's rows to the terms of the stream table: what each reads, and its noise there."""

import statistics
import warnings
from collections.abc import Collection, Sequence
from typing import Any

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers.quantities.units import FRACTION_UNITS
from snd_jax.readers.tables.precision import combined_sd, with_sd

Data = dict[str, Any]


def fitted_to_plant(
    offers: Sequence[Data], streams: Any, properties: Sequence[str], as_fractions: Collection[str]
) -> list[Data]:
    """A catalogue's rows as [[sensors]] tables.

    Args:
        offers: the rows.
        streams: the plant's streams, if it has any. They have not been checked yet.
        properties: the plant's components, phases and stream quantities.
        as_fractions: the components that the stream table gives with a unit, so that they are shares of 1.
    """
    offers = [_in_the_plants_terms(offer, properties, as_fractions) for offer in offers]
    return [_with_terms_combined(offer, streams) if "combined" in offer else offer for offer in offers]


def _in_the_plants_terms(offer: Data, properties: Sequence[str], as_fractions: Collection[str]) -> Data:
    """The row with the plant's spelling of what it reads, and an analyser's figures in the plant's unit."""
    offer = dict(offer)
    alike = {name.casefold(): name for name in properties}
    reads = [name if name in properties else alike.get(name.casefold(), name) for name in _read_by(offer)]
    if reads:
        offer["reads"] = reads if isinstance(offer["reads"], list) else reads[0]
    if unit := offer.pop("fraction_unit", None):
        factors = [1 / FRACTION_UNITS[unit] if name in as_fractions else 1.0 for name in reads]
        for key in offer.keys() & {"sd", "variance", "range"}:
            given = offer[key] if isinstance(offer[key], list) else [offer[key]] * len(reads)
            power = 2 if key == "variance" else 1
            figures = [float(f"{a * b**power:.15g}") for a, b in zip(given, factors, strict=True)]
            offer[key] = figures if len(figures) > 1 else figures[0]
    return offer


def _read_by(sensor: Data) -> list[str]:
    reads = sensor.get("reads", [])
    return [str(name) for name in (reads if isinstance(reads, list) else [reads])]


def _with_terms_combined(offer: Data, streams: Any) -> Data:
    """A precision such as "0.5 % of reading + 0.1 % FS" as an `sd` for each place."""
    if isinstance(offer.get("reads"), list):
        raise InputError(f"{offer['name']!r} has a precision of two terms, so it can read only one thing.")
    nominal = _nominal_values(streams, offer.get("reads"))
    places = offer.get("at") or [stream for stream, value in nominal.items() if value]
    values = [
        nominal.get(place, nominal.get(place.removesuffix(f".{offer.get('reads')}"))) for place in places
    ]
    if not places or None in values:
        raise InputError(
            f"the precision of {offer['name']!r} has two terms, which are added at the stream table's "
            f"nominal values, but there is none{f' at {places[values.index(None)]!r}' if places else ''}. "
            "Give it, or write the precision as one figure."
        )
    return with_sd(offer, [combined_sd(offer, value or 0.0) for value in values]) | {"at": places}


def _nominal_values(streams: Any, reads: str | None) -> dict[str, float]:
    """The nominal flow of each stream that gives it, or that of the component or phase that is read."""
    found = {}
    for row in (row for row in (streams if isinstance(streams, list) else ()) if isinstance(row, dict)):
        tables = [table for key in ("fractions", "phases") if isinstance(table := row.get(key), dict)]
        value = next((table[reads] for table in tables if reads in table), None) if reads else row.get("flow")
        if isinstance(value, int | float):
            found[str(row.get("name"))] = value
    return found


def warn_of_sds_in_percent(sensors: Any, streams: Sequence[Data], as_fractions: Collection[str]) -> None:
    """An `sd` above the usual grade was probably written in the table's % or g/t, not as a share of 1."""
    for sensor in sensors if isinstance(sensors, list) else [sensors]:
        if not isinstance(sensor, dict) or "sd" not in sensor:
            continue
        reads, sds = _read_by(sensor), sensor["sd"] if isinstance(sensor["sd"], list) else [sensor["sd"]]
        for name, sd in zip(reads, sds * len(reads), strict=False):
            grades = [grade for row in streams if (grade := row.get("fractions", {}).get(name))]
            if (
                name in as_fractions
                and grades
                and type(sd) in (int, float)
                and sd > statistics.median(grades)
            ):
                warnings.warn(
                    f"An `sd` of {sd:g} for {name} is more than the usual grade, "
                    f"{statistics.median(grades):.3g}. Grades in % or g/t are converted to shares of 1, and "
                    "`sd` is such a share too: 0.1 percentage points is 0.001. In a catalogue, write "
                    "'0.1 % abs' or '0.1 g/t'.",
                    InputWarning,
                    stacklevel=2,
                )
