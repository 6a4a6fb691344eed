"""The lines of an EPANET file by section, and the options and time patterns that other sections refer to."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from snd_jax.errors import InputError, InputWarning, listed, suggest
from snd_jax.readers.tables.finding import MAX_ROWS

NODES = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINKS = ("PIPES", "PUMPS", "VALVES")

_READ = (
    *NODES,
    *LINKS,
    "DEMANDS",
    "EMITTERS",
    "LEAKAGE",
    "PATTERNS",
    "STATUS",
    "CONTROLS",
    "RULES",
    "OPTIONS",
)
# The other sections of EPANET 2.3. None of them adds a flow or removes one.
_WITHOUT_EFFECT = (
    *("TITLE", "CURVES", "ENERGY", "QUALITY", "REACTIONS", "SOURCES", "MIXING", "ROUGHNESS", "TIMES"),
    *("REPORT", "TAGS", "COORDINATES", "VERTICES", "LABELS", "BACKDROP"),
)
_BY_FIRST_LETTERS = {name[:4]: name for name in _READ}  # all that EPANET 2.0 looks at
_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMS", "CMH", "CMD")
_TOKEN = re.compile(r'"([^"]*)"|(\S+)')


class Line(NamedTuple):
    number: int
    words: list[str]

    def fault(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")

    def keyword(self, at: int) -> str:
        """One of the line's fields in capitals; empty if the line is shorter."""
        return self.words[at].upper() if at < len(self.words) else ""

    def figure(self, at: int, what: str) -> float:
        """The number in one of the line's fields."""
        text = self.words[at] if at < len(self.words) else ""
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e100:
            raise self.fault(f"the {what} must be a number with a decimal point, not {text[:40]!r}.")
        return value

    def one_of(self, at: int, known: Mapping[str, object], what: str) -> str:
        """The ID in one of the line's fields, which must be among `known`."""
        name = self.words[at]
        if name not in known:
            raise self.fault(f"{name!r} is not {what}. {suggest(name, known)}")
        return name


Sections = dict[str, list[Line]]


def split_sections(text: str, source: str) -> tuple[Sections, list[str]]:
    """The data lines of each section that is read, and the headings of the others that hold data."""
    sections: Sections = {name: [] for name in _READ}
    unused, current = dict[str, None](), None
    for number, line in enumerate(text.split("\n"), 1):
        data = line.partition(";")[0].strip()
        if data.startswith("["):
            current = data[1:40].partition("]")[0].strip().upper()
            if current == "END":
                break
            if _BY_FIRST_LETTERS.get(current[:4], "").startswith(current):
                current = _BY_FIRST_LETTERS.get(current[:4])
        elif data and current in sections:
            if len(sections[current]) == MAX_ROWS and current != "PATTERNS":
                raise InputError(
                    f"[{current}] has more than {MAX_ROWS:,} lines, the limit. Study one district at a time."
                )
            words = [quoted.strip() or bare for quoted, bare in _TOKEN.findall(data)]
            if not words[0]:
                raise InputError(f"line {number}: the ID is empty.")
            sections[current].append(Line(number, words))
        elif data and current:
            unused[current] = None
    if unknown := [f"[{name}]" for name in unused if name not in _WITHOUT_EFFECT]:
        warnings.warn(
            f"{source}: {listed(unknown)} is no section of EPANET 2.3, and is not read. Any link, demand or "
            "leak that it describes is missing from the balances.",
            InputWarning,
            stacklevel=2,
        )
    return sections, [f"[{name}]" for name in unused]


class Options(NamedTuple):
    """The options that bear on the flows, with EPANET's defaults."""

    unit: str = "GPM"
    multiplier: float = 1.0
    pattern: str = "1"  # of the demands that name none
    pressure_driven: bool = False


def read_options(lines: list[Line]) -> Options:
    options = Options()
    for line in (line for line in lines if len(line.words) > 1):
        name, value = line.keyword(0), line.keyword(1)
        if name.startswith("UNIT"):
            options = options._replace(unit="LPS" if value == "SI" else value)
            if options.unit not in _FLOW_UNITS:
                raise line.fault(f"{line.words[1]!r} is not one of EPANET's units: {listed(_FLOW_UNITS)}.")
        elif name.startswith("PATT"):
            options = options._replace(pattern=line.words[1])
        elif name.startswith("DEMA") and value.startswith("MODEL"):
            options = options._replace(pressure_driven=line.keyword(2) == "PDA")
        elif name.startswith("DEMA") and len(line.words) > 2:
            options = options._replace(multiplier=line.figure(2, "demand multiplier"))
            if options.multiplier <= 0:
                raise line.fault("the demand multiplier must be positive.")
    return options


class Pattern(NamedTuple):
    """What a time pattern does to a figure: the mean of its factors, and whether any is not 0."""

    mean: float = 1.0
    is_ever_on: bool = True


def read_patterns(lines: list[Line]) -> dict[str, Pattern]:
    """A pattern's factors may run over several lines."""
    factors = defaultdict[str, list[float]](list)
    for line in lines:
        factors[line.words[0]] += [line.figure(at, "pattern's factor") for at in range(1, len(line.words))]
    return {
        name: Pattern(math.fsum(values) / len(values), any(values)) if values else Pattern()
        for name, values in factors.items()
    }
