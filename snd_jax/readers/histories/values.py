"""A history's cells as numbers. What a historian writes where it has no reading becomes NaN."""

import re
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
_GOOD = re.compile(r"$|good|ok\b|valid|normal|gut\b|bon|buen|(19[2-9]|2[01]\d)$", re.IGNORECASE)


class Series(NamedTuple):
    """The cells of one meter, before they are read."""

    name: str
    cells: Sequence[Cell]
    rows: Sequence[int]  # of the file
    columns: Sequence[int]
    units: Sequence[str]  # as the file states them for each cell; "" for none
    stamps: Sequence[int] | None  # the number of each cell's time among the history's


def good(statuses: Sequence[str], header: str) -> Bools:
    """Which readings a column of statuses vouches for: blank, Good, OK, or OPC's 192."""
    verdicts = {status: bool(_GOOD.match(status)) for status in set(statuses)}
    if not any(verdicts.values()):
        if len(verdicts) > 1:
            message = (
                f"The column {header!r} is not used, since it does not say which of "
                f"{listed(map(repr, sorted(verdicts)), 4)} is a good reading. Write Good there, or empty the "
                "cells of the bad readings."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return np.array([not status.casefold().startswith("bad") for status in statuses], bool)
    return np.array([verdicts[status] for status in statuses], bool)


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
