"""Which columns of a stream table hold assays and water, and the recoveries that follow from them."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers import StreamTable, read_stream_table
from snd_jax.readers.boundary import boundary_units, links_of
from snd_jax.readers.flowsheets import unused_headers
from snd_jax.readers.tables.headers import BRACKETS, component_in, fraction_unit, is_flow_of, is_solids_flow

Record = dict[str, Any]

# How far in and out may differ at a unit, as a share of its throughput. A survey's assays close only roughly.
# A column that its header does not mark as an assay has to close well to be taken for one.
ROUGHLY, WELL = 0.25, 0.02

_ELEMENTS = (
    "A[glrsu]|B[aeir]?|C[adelorsu]?|Dy|E[ru]|Fe?|G[ade]|H[efgo]?|I[nr]?|K|L[aiu]|M[gno]|N[abdei]?|Os?|P[bdrt]?"
    "|R[behu]|S[bceimnr]?|T[abehilm]|U|V|W|Yb?|Z[nr]"
)
_FORMULA = re.compile(rf"(?:(?:{_ELEMENTS})[0-9]{{0,2}}){{1,5}}")
_SAYS_ASSAY = re.compile(r"grade|assay|content|frac", re.IGNORECASE)
_WATER = ("water", "H2O", "liquor", "solution")


@dataclass
class Makeup:
    """What a stream table says of its streams beside their flow."""

    columns: dict[str, str]  # as in a config
    components: list[str] = field(default_factory=list)
    phases: list[str] = field(default_factory=list)

    def read(self, source: str) -> StreamTable:
        return read_stream_table(source, components=self.components, phases=self.phases, columns=self.columns)


def find_makeup(source: str, columns: Mapping[str, str], wanted: Collection[str]) -> Makeup:
    """The assays and the water in a table. `wanted` is what a catalogue's sensors read.

    A header makes a column a candidate. The column is taken if what it describes is conserved at the units.
    """
    found, doubts = Makeup(dict(columns)), []
    with warnings.catch_warnings(action="ignore"):  # they come when the table is read for good
        headers = unused_headers(source, columns)
        assays = {name: header for header in headers[::-1] if (name := _assayed(header))}
        waters = [name for name in _WATER if any(is_flow_of(name, header) for header in headers)]
        solids = next(filter(is_solids_flow, headers), None)
        if solids and (assays or waters) and "flow" not in columns:
            found.columns["flow"] = solids  # assays are of the dry solids, not of the slurry

        def fault(trial: Makeup, carried: Callable[[Record], float | None], limit: float) -> str | None:
            try:
                return _why_not_conserved(trial.read(source), carried, limit)
            except InputError as error:
                return str(error).removeprefix(f"{source}: ")

        for name in waters[:1]:
            if cause := fault(Makeup(found.columns, [], [name]), partial(_phase, name=name), ROUGHLY):
                doubts.append(f"{name} is not taken as a phase: {cause}")
            else:
                found.phases.append(name)
        asked = set(map(str.casefold, wanted))
        for name, header in reversed(assays.items()):
            if name.casefold() in ("solids", *map(str.casefold, found.phases)):
                continue  # the percent of solids follows from the phases, and is not conserved
            is_plain = name.casefold() in asked or _is_plainly_an_assay(name, header)
            trial = Makeup(found.columns, [name], found.phases)
            cause = fault(trial, partial(_metal, name=name), ROUGHLY if is_plain else WELL)
            if cause is None and (is_plain or _varies(trial.read(source), name)):
                found.components.append(name)
            elif is_plain:
                doubts.append(f"the column {header!r} is not taken as an assay: {cause}")
    for doubt in doubts:
        warnings.warn(f"{source}: {doubt}", InputWarning, stacklevel=2)
    return found if found.components or found.phases else Makeup(dict(columns))


def _assayed(header: str) -> str | None:
    """What a header such as "Cu grade (%)" or "wt% fat" would be the assay of."""
    words = re.findall(
        r"[^\W_]+", re.sub(r"(?i)\b(m?g ?/ ?(t|tonne|kg))\b", "", BRACKETS.sub(" ", header[:100]))
    )
    names = [*sorted(words, key=lambda word: _FORMULA.fullmatch(word) is None), " ".join(words)]
    name = next((name for name in names if name and component_in(header, (name,))), None)
    if name and (
        fraction_unit(header) or _SAYS_ASSAY.search(header) or (len(name) > 1 and _FORMULA.fullmatch(name))
    ):
        return name
    return None


def _is_plainly_an_assay(name: str, header: str) -> bool:
    return bool(_SAYS_ASSAY.search(header) or (fraction_unit(header) and _FORMULA.fullmatch(name)))


def _phase(row: Record, name: str) -> float:
    return row.get("phases", {}).get(name, 0.0)


def _metal(row: Record, name: str) -> float | None:
    """The flow of a component in a stream; None if the table does not give it."""
    if not row.get("flow"):
        return 0.0 if "flow" in row or any(row.get("phases", {}).values()) else None
    return row["flow"] * row["fractions"][name] if name in row.get("fractions", {}) else None


def _varies(table: StreamTable, name: str) -> bool:
    """A column with one figure throughout balances wherever the flows do, whatever it is."""
    return len({row["fractions"][name] for row in table.rows if name in row.get("fractions", {})}) > 1


def _why_not_conserved(
    table: StreamTable, carried: Callable[[Record], float | None], limit: float
) -> str | None:
    if lacking := [row["name"] for row in table.rows if carried(row) is None]:
        return f"it or the flow is missing for {listed(lacking, 6)}. Fill it in, with 0 if there is none."
    net, through = defaultdict[str, float](float), defaultdict[str, float](float)
    for row in table.rows:
        for end, sign in (("to", 1.0), ("from", -1.0)):
            if end in row:
                net[row[end]] += sign * (carried(row) or 0.0)
                through[row[end]] += abs(carried(row) or 0.0)
    if not any(through.values()):
        return "it is 0 on every stream."
    outside = {unit for units in boundary_units(links_of(table.rows)) for unit in units}
    off = [unit for unit in net if unit not in outside and abs(net[unit]) > limit * through[unit] / 2]
    if off:
        return f"it is far from balancing at {listed(off, 6)}. Check its figures, and add any missing stream."
    return None


def recoveries(
    streams: Sequence[Record], components: Sequence[str], outside: Collection[str]
) -> dict[str, str]:
    """The formula of each component's recovery, in percent: what its richest products hold of the feeds'.

    Those products have more than the feeds' grade, and at least half of the highest.
    """
    beyond, flowing = {None, *outside}, [row for row in streams if row.get("flow", 0) > 0]
    feeds = [row for row in flowing if row.get("from") in beyond and row.get("to") not in beyond]
    products = [row for row in flowing if row.get("to") in beyond and row.get("from") not in beyond]
    formulas = {}
    for name in components if feeds and products else ():
        fed = sum(row["flow"] * row["fractions"][name] for row in feeds) / sum(row["flow"] for row in feeds)
        least = max(1.001 * fed, max(row["fractions"][name] for row in products) / 2)
        rich = [row for row in products if row["fractions"][name] >= least]
        if fed and 0 < len(rich) < len(products):
            above, below = (" + ".join(_term(row["name"], name) for row in rows) for rows in (rich, feeds))
            formulas[f"{name}_recovery"] = f"100 * {f'({above})' if len(rich) > 1 else above} / ({below})"
    return formulas


def _term(stream: str, component: str) -> str:
    return f"{quoted(stream)} * {quoted(f'{stream}.{component}')}"


def quoted(place: str) -> str:
    """A name as a formula writes it."""
    return place if place.isascii() and all(map(str.isidentifier, place.split("."))) else f"`{place}`"
