"""Which column is which: synonyms, units in headers, and headers that nearly match."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers.cells import Row, place
from snd_jax.readers.numerals import is_currency, unit_name


class Layout(NamedTuple):
    """A kind of table. `synonyms` gives each key's headers; one marked "?" yields to one that is not."""

    kind: str
    synonyms: Mapping[str, str]
    example: str


class Column(NamedTuple):
    position: int
    header: str
    unit: str


# "spread" is a column that does not say whether it is in percent; its unit or its cells must.
_FIGURES = {
    "cost": "cost, costs, price, sensor cost, meter cost, instrument cost, unit cost, unit price, "
    "purchase cost, capital cost, capex",
    "percent": "percent, percentage, pct, sd percent, percent sd",
    "sd": "sd, std, stdev, std dev, standard deviation, sigma, σ, noise sd",
    "variance": "variance, var, noise variance, error variance",
    "spread": "precision, accuracy, uncertainty, error, noise, rsd, rel sd, relative sd, "
    "relative standard deviation, relative error",
}
STREAMS = Layout(
    "stream table",
    {
        "name": "name, stream, streams, stream name, stream id, stream no, stream number, stream tag, "
        "tag?, id?, no?, number?, label?, line?",
        "from": "from, source, origin, from unit, source unit, from node, src, upstream?, start?",
        "to": "to, destination, dest, target, sink, to unit, destination unit, to node, dst, "
        "downstream?, end?",
        "flow": "flow, flows, flow rate, nominal flow, nominal flow rate, mass flow, mass flow rate, "
        "molar flow?, volume flow?, volumetric flow?, nominal?, rate?",
        **_FIGURES,
        "installed": "installed, existing, already installed, measured, metered",
    },
    "name, from, to, flow",
)
CATALOGUE = Layout(
    "sensor catalogue",
    {
        "name": "name, sensor, sensor name, sensor type, instrument, meter, type?, model?, tag?, id?",
        "at": "at, place, places, location, locations, stream, streams, where, applies to, "
        "variable, variables",
        **_FIGURES,
        "periods": "periods, period, sampling period, sampling periods, sample period, sample periods",
        "sample_cost": "sample cost, sampling cost, cost per sample",
        "failure_probability": "failure probability, probability of failure, failure prob, p fail",
        "bias_sd": "bias sd, bias std, bias standard deviation, bias sigma",
    },
    "name, cost, percent",
)

_SPELLINGS = {
    layout.kind: {
        name.strip(" ?").replace(" ", ""): (key, name.endswith("?"))
        for key, names in layout.synonyms.items()
        for name in names.split(",")
    }
    for layout in (STREAMS, CATALOGUE)
}
# Common headers that are one letter from a known one.
_NOT_SLIPS = {"note", "notes", "state", "date", "mode", "low", "time", "link", "size"}
_OF_SPAN = re.compile(r"\b(fs|f\.s|full.?scale|span|range|url)\b", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_TRAILING_UNIT = re.compile(
    r"(.+?)(?:\s*[,/]\s*|[\s_]+(?:in\s+)?|(?=[%$€£]))([^\s_]+/[^\s_]+|[%$€£]|[a-z]{3})"
)


def recognise(header: str, layout: Layout) -> tuple[str, str, bool] | None:
    """A header's key, its unit, and whether it yields to a better header for the same key."""
    text = " ".join(unicodedata.normalize("NFKC", header[:200]).casefold().split())
    if text in ("%", "(%)", "[%]"):
        return "percent", "%", False
    known = _SPELLINGS[layout.kind]
    unit = " ".join(_BRACKETS.findall(text))
    stem = _BRACKETS.sub(" ", text).strip()
    if stem.startswith("%"):
        stem, unit = stem[1:], "%"
    trailing = _TRAILING_UNIT.fullmatch(stem)
    if (
        trailing
        and _letters(trailing[1]) in known
        and (is_currency(trailing[2]) or not trailing[2].isalpha())
    ):
        stem, unit = trailing[1], trailing[2]
    if _letters(stem) not in known:
        return None
    key, yields = known[_letters(stem)]
    unit = "%" if re.search(r"%|percent|pct", unit) else unit_name(unit)
    if key in ("sd", "spread") and unit == "%":
        key = "percent"
    if key == "cost" and unit in ("persample", "usd/sample", "$/sample", "€/sample", "eur/sample"):
        return ("sample_cost", "", False) if "sample_cost" in layout.synonyms else None
    return key, unit, yields


def keys_in(row: Row, layout: Layout) -> set[str]:
    """The keys that a row would give if it were the header."""
    return {found[0] for cell in row.cells if cell.text and (found := recognise(cell.text, layout))}


def columns_of(row: Row, layout: Layout, source: str) -> dict[str, Column]:
    """The known columns of a header row. Others are ignored, unless they look like a missing one."""
    rivals: dict[str, list[tuple[bool, Column]]] = {}
    unknown = []
    for position, cell in enumerate(row.cells):
        if found := recognise(cell.text, layout):
            rivals.setdefault(found[0], []).append((found[2], Column(position, cell.text, found[1])))
        elif cell.text:
            unknown.append(Column(position, cell.text, ""))
    columns, settled = {}, set()
    for key, claims in rivals.items():
        (yields, best), *others = sorted(claims)
        if others and others[0][0] == yields:
            raise InputError(
                f"{place(row.number, others[0][1].position, others[0][1].header)}: this column and "
                f"{best.header!r} both give {key!r}. Remove one, or rename it to something like 'note'."
            )
        if key == "percent" and _OF_SPAN.search(best.header):
            raise InputError(
                f"{place(row.number, best.position, best.header)}: 'percent' is of the nominal value, not of "
                "the sensor's range. Multiply by the range, and name the column 'sd'."
            )
        columns[key] = best
        if not yields:
            settled.add(key)
    if settled & {"percent", "sd", "variance"}:
        settled.add("spread")
    missing = {spelling: key for spelling, (key, _) in _SPELLINGS[layout.kind].items() if key not in settled}
    for column in unknown:
        _check_unknown(column, missing, place(row.number, column.position, column.header), source)
    return columns


def _check_unknown(column: Column, missing: dict[str, str], where: str, source: str) -> None:
    stem = _BRACKETS.sub(" ", column.header[:200])
    typed = _letters(stem)
    for spelling, key in missing.items():
        if _is_slip(typed, spelling):
            meant = spelling if key == "spread" else key
            raise InputError(
                f"{where}: unknown header. Did you mean {meant!r}? Correct it, or rename the column to "
                "something like 'note' to have it ignored."
            )
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem).casefold())
    if keys := [missing[word].replace("spread", "percent") for word in words if word in missing]:
        warnings.warn(
            f"{source}: {where} is ignored. If it holds {keys[0]!r}, give it that header.",
            InputWarning,
            stacklevel=2,
        )


def _is_slip(typed: str, spelling: str) -> bool:
    if len(spelling) < 4 or typed in _NOT_SLIPS:
        return False
    swapped = sorted(typed) == sorted(spelling)
    changed = len(typed) == len(spelling) and sum(a != b for a, b in zip(typed, spelling, strict=True)) == 1
    return swapped or changed or difflib.SequenceMatcher(None, typed, spelling).ratio() >= 0.85


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())
