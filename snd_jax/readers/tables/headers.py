"""What one header says: its key, its unit and its coverage factor."""

import functools
import re
import unicodedata
from typing import NamedTuple

from snd_jax.readers.files.cells import Row
from snd_jax.readers.quantities.coverage import split_coverage
from snd_jax.readers.quantities.ranges import OF_RANGE, Basis, split_basis, split_range_basis
from snd_jax.readers.quantities.units import FRACTION_UNITS, currency, flow_unit, unit_name
from snd_jax.readers.tables.layouts import ANY_NOISE, FRACTION, PHASE, PRICES, STREAMS, Layout, Rank, squeezed

MOST_HEADERS = 300  # cells of a row that are looked at to tell whether it is the header

BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_SQUARED = re.compile(r"\(([^()/]+/[^()/]+)\)\^?2|\b([a-z]+)\^?2/([a-z]+)\^?2", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"\s*[,/]\s*|[\s_]+(?:in\s+)?|(?=[%$€£])")
_COMPOSITION = re.compile(
    r"(?:mass|mole|molar|mol|weight|wt|fractions?|frac|grade|assay|content|composition|percent|pct|ppm|ppb"
    r"|of|in|[wxyz]|gp?t|gtonne|dry|mgkg|gkg)*"
)
_FLOW_WORDS = r"(?:mass|volume|volumetric|nominal|flows?|rate|of)*"


class Heading(NamedTuple):
    key: str
    unit: str
    rank: Rank
    coverage: float | None = None
    basis: Basis | None = None


@functools.lru_cache(4096)
def recognise(header: str, layout: Layout) -> Heading | None:
    """What a header means in a table of this layout, or None if it is not known."""
    text = " ".join(unicodedata.normalize("NFKC", header[:200]).split())
    chosen = next((key for key, wanted in layout.chosen.items() if is_header(text, wanted)), None)
    if chosen is None and layout.has_streams and (component := component_in(text, layout.components)):
        return Heading(FRACTION + component, fraction_unit(text), Rank.SURE)
    if chosen in layout.components:
        return Heading(f"{FRACTION}{chosen}", fraction_unit(text), Rank.CHOSEN)
    for phase in layout.phases if layout.has_streams else ():
        if chosen == phase or (chosen is None and is_flow_of(phase, text)):
            return Heading(PHASE + phase, unit_in(text), Rank.CHOSEN if chosen else Rank.SURE)

    coverage, rest = split_coverage(text)
    basis, bare = split_basis(rest)
    if basis is None or not squeezed(bare):
        # Alone, "Range (%)" and "% of flow" are no precisions, but "% FS" is.
        is_precision = basis in OF_RANGE or (basis and "reading" in text.casefold())
        basis, bare = (basis, bare) if is_precision else split_range_basis(rest)
        basis = basis if is_precision or squeezed(bare) else None
    found = _heading(bare if basis else rest, layout, chosen, coverage) if coverage or basis else None
    if found and found.key in ANY_NOISE:
        is_share = basis in OF_RANGE and found.key == "percent"
        return found._replace(key="percent_of_range" if is_share else found.key, basis=basis)
    return _heading(text, layout, chosen, None)


def unit_in(header: str) -> str:
    """The unit that a header states, whatever else it says."""
    return _stem_and_unit(header[:200], STREAMS, True)[1]


def is_flow_of(phase: str, header: str) -> bool:
    """Whether a header such as "Water", "Water (t/h)" or "water flow" gives the flow of a phase."""
    stem, unit = _stem_and_unit(header[:200], STREAMS, True)
    # The name itself may end in what looks like a unit.
    stems = (stem, squeezed(BRACKETS.sub("", header)))
    pattern = rf"{_FLOW_WORDS}{re.escape(squeezed(phase))}{_FLOW_WORDS}"
    is_share = unit in FRACTION_UNITS or fraction_unit(header)
    return not is_share and any(re.fullmatch(pattern, text[:80]) for text in stems)


def is_solids_flow(header: str) -> bool:
    """Whether a header such as "Solids (t/h)" or "Dry flow" may give the flow of a slurry's solids."""
    stem, unit = _stem_and_unit(header[:200], STREAMS, False)
    return STREAMS.spellings.get(stem) == ("flow", Rank.LAST) and bool(flow_unit(unit))


def _heading(text: str, layout: Layout, chosen: str | None, coverage: float | None) -> Heading | None:
    # A variance's unit is kept as the unit that it is the square of.
    text = _SQUARED.sub(lambda found: found[1] or f"{found[2]}/{found[3]}", text).replace("m6/h2", "m3/h")
    stem, unit = _stem_and_unit(text, layout, chosen is not None)
    if chosen is not None:
        key, rank = chosen, Rank.CHOSEN
    elif stem in layout.spellings:
        key, rank = layout.spellings[stem]
    elif stem in ("", "u") and (coverage or (unit == "%" and not stem)):
        key, rank = "spread", Rank.SURE
    else:
        return None
    # Alone, "Installation" may be a year, and "Value" may be money.
    if (
        chosen is None
        and stem in ("installation", "value", "amount")
        and bool(currency(unit)) != (key in PRICES)
    ):
        return None
    if rank == Rank.LAST and (unit == "%" or not (unit or layout.components or layout.phases)):
        return None  # "Solids" may be the share of solids
    if key in ("sd", "spread") and unit == "%":
        key = "percent"
    if key == "cost" and re.search(r"(?i)(per |/ ?)sample", text):
        money = unit_name(re.split(r"(?i)per |/", " ".join(BRACKETS.findall(text)))[0])
        return Heading("sample_cost", money, rank) if "sample_cost" in layout.synonyms else None
    return Heading(key, unit, rank, coverage)


def is_header(text: str, wanted: str) -> bool:
    """Whether `wanted` names this header, with or without its unit."""
    return bool(squeezed(wanted)) and squeezed(unicodedata.normalize("NFKC", wanted)) in (
        squeezed(text),
        squeezed(BRACKETS.sub("", text)),
    )


def _stem_and_unit(text: str, layout: Layout, any_stem: bool) -> tuple[str, str]:
    """The squeezed header without its unit, and the unit, which is in brackets, in front or at the end."""
    inside = BRACKETS.findall(text)
    pieces = [*inside, *(piece for part in inside for piece in re.split(r"[,;]", part))]
    known = [unit for piece in reversed(pieces) if (unit := unit_name(piece))]
    # "(EUR, 000)" is one unit, and in "(t/h, design)" a part is.
    unit = next((whole for part in inside if (whole := unit_name(part)) and "," not in whole), "")
    unit = unit or next((found for found in known if "," not in found), "")
    stem = BRACKETS.sub(" ", text).strip()
    if stem.startswith("%"):
        return squeezed(stem), "%"
    for gap in _BEFORE_UNIT.finditer(stem):
        before, after = squeezed(stem[: gap.start()]), stem[gap.end() :]
        if "%" not in stem and squeezed(stem) in layout.spellings and squeezed(after):
            break
        is_unit = after.count(" ") <= 2 * (not any_stem) and unit_name(after)
        if is_unit and (any_stem or before in layout.spellings) and _is_only_unit(after):
            return before, is_unit
    return squeezed(stem), unit or next((part for part in inside if part in FRACTION_UNITS), "")


def _is_only_unit(text: str) -> bool:
    """Whether the end of a header holds a unit and no further words, as "split %" does."""
    if unit_name(text) == "%":
        return squeezed(text) in ("", "percent", "pct", "ofreading", "ofrate", "offlow")
    return " " not in text or bool(currency(text) or flow_unit(text))


def component_in(header: str, components: tuple[str, ...]) -> str | None:
    """The component whose fraction a header such as "Cu", "Cu (%)" or "x_Cu" gives.

    The spelling with the same capitals goes first, since Co is not CO.
    """
    for flags in (re.NOFLAG, re.IGNORECASE):
        for component in components:
            rest, found = re.subn(
                rf"(?<![^\W_]){re.escape(component)}(?![^\W_])", " ", header, count=1, flags=flags
            )
            if found and _COMPOSITION.fullmatch(squeezed(rest)[:40]):
                return component
    return None


def fraction_unit(header: str) -> str:
    """The unit in the header of an assay, such as % or g/t."""
    if re.search(r"(?i)%|percent|pct", header):
        return "%"
    spelt = re.sub(r"(?<![^\W_])(?:gpt|g[ _]t|g ?/ ?(?:t|tonne))(?![^\W_])", "g/t", header.casefold())
    return next((unit for unit in FRACTION_UNITS if unit in spelt), "")


def keys_in(row: Row, layout: Layout) -> set[str]:
    """The keys that a row would give if it were the header."""
    texts = {cell.text for cell in row.cells[:MOST_HEADERS] if cell.number is None}
    return {found.key for text in texts if _has_words(text) and (found := recognise(text, layout))}


def _has_words(text: str) -> bool:
    return text == "%" or any(map(str.isalpha, text[:200]))
