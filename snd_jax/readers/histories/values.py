"""A history's cells as numbers. What a historian writes where it has no reading becomes NaN."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.readers.files.cells import Cell
from snd_jax.readers.quantities.numerals import decimal_mark, is_numeric, to_number
from snd_jax.readers.quantities.units import flow_factor, flow_unit, unit_name

# Loggers write these numbers, or one past LARGEST, in place of a reading.
PLACEHOLDERS, LARGEST = (
    (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0),
    1e30,
)
_GOOD = re.compile(r"good|ok\b|valid|normal|gut\b|bon|buen|(19[2-9]|2[01]\d)$", re.IGNORECASE)
_BAD = re.compile(r"bad|uncertain|question|suspect|invalid|fail|error|fault|timeout|no ?data", re.IGNORECASE)


class Series(NamedTuple):
    """The cells of one meter, before they are read."""

    name: str
    cells: Sequence[Cell]
    rows: Sequence[int]  # of the file
    columns: Sequence[int]
    units: Sequence[str]  # as the file states them for each cell; "" for none
    stamps: Sequence[int] | None  # the number of each cell's time among the history's


def good(statuses: Sequence[str], header: str) -> Bools:
    """Which readings a column of statuses lets stand. A word that is not known is bad if others are good."""
    words = {status: unicodedata.normalize("NFKC", status) for status in set(statuses) - {""}}
    sound = {status for status, word in words.items() if _GOOD.match(word)}
    unknown = {status for status, word in words.items() if not _BAD.search(word)} - sound
    if unknown and (sound or len(unknown) > 1):
        outcome = "are left out" if sound else "are kept"
        message = (
            f"Readings with {listed(map(repr, sorted(unknown)), 4)} under {header!r} {outcome}. "
            "To decide, write Good or Bad there."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    kept = {"", *(sound or unknown)}
    return np.array([status in kept for status in statuses], bool)


class Numbers:
    """Reads the cells of one file, each distinct one once, and keeps count of those that are no reading."""

    def __init__(
        self, series: Sequence[Series], delimiter: str | None, address: Callable[[int, int], str]
    ) -> None:
        places: dict[Cell, tuple[int, int]] = {}
        for one in reversed(series):
            places.update(
                zip(one.cells[::-1], zip(one.rows[::-1], one.columns[::-1], strict=True), strict=True)
            )
        mark = decimal_mark(((*place, cell) for cell, place in places.items()), delimiter, address)
        self._known: dict[Cell, tuple[float, str]] = {}
        self._blank: Counter[str] = Counter()
        self._converted: dict[tuple[str, str], dict[str, None]] = {}
        garbled = []
        for cell, place in places.items():
            try:
                value, unit = to_number(cell, mark)
            except InputError as error:
                if cell.text == "=" or "ambiguous" in str(error):
                    raise InputError(f"{address(*place)}: {error}") from None
                value, unit = np.nan, ""
                if re.match(r"[-+<>~ ]*[.,]?\d", cell.text) and not is_numeric(cell):
                    garbled.append((place, cell.text))
            self._known[cell] = (
                (value if abs(value) < LARGEST and value not in PLACEHOLDERS else np.nan),
                unit,
            )
        if garbled:
            place, text = min(garbled)
            others = f", and so are {len(garbled) - 1:,} other such texts" * (len(garbled) > 1)
            message = (
                f"{address(*place)}: {text[:40]!r} is not a number. It is taken as a missing reading{others}."
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def of(self, series: Series, wanted: str | None) -> Floats:
        """The readings, in the unit `wanted` if it is known."""
        read = [self._known[cell] for cell in series.cells]
        values = np.array([value for value, _ in read], np.float64)
        self._blank.update(
            series.cells[index].text[:24] for index in np.flatnonzero(np.isnan(values)).tolist()
        )
        units = [own or stated for (_, own), stated in zip(read, series.units, strict=True)]
        for text in set(units) - {""} if wanted else ():
            unit = unit_name(text.strip("()[] "))
            if unit and wanted and (here := (np.array(units) == text) & ~np.isnan(values)).any():
                with located(series.name):
                    factor = flow_factor(unit, flow_unit(wanted) or wanted)
                values[here] *= factor
                if factor != 1:
                    self._converted.setdefault((unit, wanted), {})[series.name] = None
        return values

    def notes(self) -> list[str]:
        found = [
            f"{listed(names, 6)}: converted from {old} to {new}."
            for (old, new), names in self._converted.items()
        ]
        if words := [f"{text!r} ({count:,})" for text, count in self._blank.most_common() if text]:
            found.append(f"These cells are taken as missing readings: {listed(words, 6)}.")
        return found
