"""Aspen Plus reports (.rep): the table "Flowsheet connectivity by streams", and the total mass flows."""

import re
import warnings

from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.readers.quantities.units import flow_factor, flow_unit
from snd_jax.readers.tables.finding import MAX_ROWS, MOST_LISTED
from snd_jax.readers.tables.records import Record
from snd_jax.readers.tables.streams import StreamTable

# The table of contents has the same words, followed by dots and a page number.
_TITLE = re.compile(r"^[^\w\n]{0,80}FLOWSHEET CONNECTIVITY BY STREAMS( \(CONTINUED\))?[ \t]*$", re.I | re.M)
_PAGE_TOP = re.compile(r"ASPEN PLUS\b|\bPAGE +\d+$|^FLOWSHEET SECTION\b|\(CONTINUED\)$", re.IGNORECASE)
_HEADER = ["STREAM", "SOURCE", "DEST"]
_MASSES = ("kg", "g", "t", "lb", "klb", "ton", "Mlb")
# Aspen leaves out the E of an exponent where a column is narrow: 5.3363-02.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:E?([-+]\d{1,2}))?", re.IGNORECASE | re.ASCII)
# Aspen starts the names that it makes up with $. It splits a multi-stream exchanger EC into the heaters
# $ECHTR and $ECH02, $ECH03, ..., which pass their duty to the first by the heat streams $ECQ02, $ECQ03, ...
_INTERNAL_HEAT = re.compile(r"\$.*Q\d+", re.IGNORECASE)
_LIKE_ENERGY = re.compile(r"Q(?![A-Z])|.*(HEAT|DUTY|WORK|POWER)(?![A-Z])", re.IGNORECASE)


def is_aspen_report(text: str) -> bool:
    return _TITLE.search(text) is not None


def read_aspen_report(text: str, source: str) -> StreamTable:
    """The material streams of a report. Heat and work streams are left out where the report marks them."""
    lines = text.split("\n")
    titles = [number for number, line in enumerate(lines) if _TITLE.match(line)]
    starts = [number for number in titles if "CONTINUED" not in lines[number].upper()] or titles
    if len(starts) > 1:
        raise InputError(
            f"line {starts[1] + 1} starts a second flowsheet, as in a model with hierarchy blocks. "
            "Keep one connectivity table in the file, or export a stream table."
        )
    streams = _connectivity(lines, starts[0] + 1)
    flows, unit, energy = _stream_section(lines)
    rows, left_out = list[Record](), []
    for name, row in streams.items():
        if name in energy or len(row) == 1 or (name not in flows and _is_internal_heat(row, bool(flows))):
            left_out.append(name)
        else:
            rows.append(row | ({"flow": flows[name]} if name in flows else {}))
    if not rows:
        raise InputError(f"line {starts[0] + 1}: no material stream is listed below this title.")
    has_flows = any("flow" in row for row in rows)
    doubtful = [
        row["name"] for row in rows if "flow" not in row and (has_flows or _LIKE_ENERGY.match(row["name"]))
    ]
    if doubtful:
        warnings.warn(
            f"{source}: the report gives no mass flow for {listed(doubtful, 8)}, so they are taken to be "
            "material. List any heat or work stream among them in `closed` under [plant].",
            InputWarning,
            stacklevel=2,
        )
    notes = ["only the connectivity and the total mass flows are used"]
    if not has_flows:
        notes = ["it gives no mass flows, so a meter needs `sd`, not `percent`"]
    if left_out:
        notes.append(f"heat, work or unconnected streams are not used: {listed(left_out, MOST_LISTED)}")
    return StreamTable(
        rows, source, unit if has_flows else None, notes=tuple(f"{source}: {note}." for note in notes)
    )


def _is_internal_heat(stream: Record, others_have_flows: bool) -> bool:
    """Whether a stream with no mass flow is one that Aspen made up, between two parts of one block."""
    if not all(stream.get(key, "").startswith("$") for key in ("name", "from", "to")):
        return False
    return others_have_flows or _INTERNAL_HEAT.fullmatch(stream["name"]) is not None


def _connectivity(lines: list[str], start: int) -> dict[str, Record]:
    """The streams from line `start` to the next underlined title. A line holds one or two."""
    streams: dict[str, Record] = {}
    for number in range(start, len(lines)):
        line = lines[number].strip()
        words = line.split()
        is_header = [word.upper() for word in words[:3]] == _HEADER
        if not line.strip("- \t") or _PAGE_TOP.search(line) or is_header:
            continue
        if re.fullmatch(r"\s*[-=]{5,}\s*", "".join(lines[number + 1 : number + 2])) or line.upper().endswith(
            (" SECTION", " BY BLOCKS")
        ):
            break
        if number and "ASPEN PLUS" in lines[number - 1].upper():  # the run's title, under a page's first line
            continue
        if len(words) not in (3, 6):
            raise InputError(
                f"line {number + 1}: {line[:60]!r} is not a stream, its source and its destination. "
                "Write ---- for an end outside the flowsheet."
            )
        for name, *ends in (words[at : at + 3] for at in range(0, len(words), 3)):
            if name in streams:
                raise InputError(f"line {number + 1}: the stream {name!r} is listed twice. Rename one.")
            # $C-1 and the like are the ports of a hierarchy block, and lie outside this flowsheet.
            blocks = zip(("from", "to"), ends, strict=True)
            streams[name] = {"name": name} | {
                key: block for key, block in blocks if block.strip("-") and not block.startswith("$C-")
            }
        if len(streams) > MAX_ROWS:
            raise InputError(f"more than {MAX_ROWS:,} streams, the limit. Study one section at a time.")
    return streams


def _stream_section(lines: list[str]) -> tuple[dict[str, float], str | None, set[str]]:
    """Each stream's total mass flow, the unit of these, and the streams that carry only heat or work.

    Streams with solids have a total, and then a flow for each substream. So the first figure is the one kept.
    """
    flows: dict[str, float] = {}
    energy: set[str] = set()
    names: list[str] = []
    common, in_totals = None, False
    for number, line in enumerate(lines, 1):
        words = line.upper().split()
        if words[:2] == ["STREAM", "ID"]:
            in_totals = in_totals and names == line.split()[2:]
            names = line.split()[2:]
        elif words[:1] == ["CLASS:"] and len(words) == len(names) + 1:
            energy |= {name for name, kind in zip(names, words[1:], strict=True) if kind in ("HEAT", "WORK")}
        elif words and ":" in line and not _PAGE_TOP.search(line):
            in_totals = words[:2] in (["TOTAL", "FLOW:"], ["TOTAL", "STREAM:"])
        elif in_totals and len(words) == len(names) + 1:
            unit = flow_unit(words[0]) or ""
            if unit.partition("/")[0] not in _MASSES:
                continue
            common = common or unit
            for name, word in zip(names, words[1:], strict=True):
                if found := _NUMBER.fullmatch(word[:40]):
                    flow = float(f"{found[1]}e{found[2] or 0}")
                    flows.setdefault(name, flow * flow_factor(unit, common))
                elif word != "MISSING":
                    raise InputError(f"line {number}: the flow of {name!r} is {word[:40]!r}, not a number.")
    return flows, common, energy
