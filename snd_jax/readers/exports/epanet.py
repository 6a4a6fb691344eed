"""EPANET input files (.inp), as Appendix C of the EPANET 2.2 manual describes them.

Pipes, pumps and valves are streams, and so is each junction's demand or emitter. Reservoirs and tanks are the
surroundings. No hydraulics are solved, so only the demands have a nominal flow.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from snd_jax.errors import InputError, listed, suggest
from snd_jax.readers.quantities.units import flow_unit
from snd_jax.readers.tables.finding import MAX_ROWS
from snd_jax.readers.tables.records import Record
from snd_jax.readers.tables.streams import StreamTable

_NODES = ("JUNCTIONS", "RESERVOIRS", "TANKS")
_LINKS = ("PIPES", "PUMPS", "VALVES")
_READ = (*_NODES, *_LINKS, "DEMANDS", "EMITTERS", "STATUS", "CONTROLS", "RULES", "OPTIONS")
_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMS", "CMH", "CMD")
_NETWORK = re.compile(r"^[ \t]*\[(JUNCTIONS|PIPES|RESERVOIRS)\]", re.IGNORECASE | re.MULTILINE)
_TOKEN = re.compile(r'"([^"]*)"|(\S+)')


class Line(NamedTuple):
    number: int
    words: list[str]

    def fault(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")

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


def is_epanet(text: str) -> bool:
    return _NETWORK.search(text) is not None


def read_epanet(text: str, source: str) -> StreamTable:
    """The streams of a water network."""
    sections, unused = _sections(text)
    nodes = _nodes(sections)
    links = _links(sections, nodes)
    unit, multiplier = _options(sections["OPTIONS"])
    rows = list(links.values())
    for row in _outlets(sections, nodes, multiplier):
        if row["name"] in links:
            raise InputError(
                f"a link is called {row['name']!r}, the name of a junction's outflow. Rename it."
            )
        rows.append(row)
    if len(rows) > MAX_ROWS:
        raise InputError(
            f"{len(rows):,} links and demands; the limit is {MAX_ROWS:,}. Study one district at a time."
        )
    ends = {row.get(end) for row in rows for end in ("from", "to")}
    outside = tuple(node for node, section in nodes.items() if section != "JUNCTIONS" and node in ends)
    notes = ["the flows in the links are not in the file, so a meter there needs `sd`, not `percent`"]
    if unused:
        notes.append(f"these sections are not used: {listed(unused, 40)}")
    table = StreamTable(
        rows,
        source,
        flow_unit(unit),
        notes=tuple(f"{source}: {note}." for note in notes),
        surroundings=outside,
        balances_known=True,
    )
    table = table.without(_closed(sections, links), "closed, and named in no control or rule")
    return table.without(_dead_ends(table), "they lead only to junctions with no demand")


def _sections(text: str) -> tuple[dict[str, list[Line]], list[str]]:
    """The data lines of each section that is read, and the headings of the others that hold data."""
    sections: dict[str, list[Line]] = {name: [] for name in _READ}
    unused, current = dict[str, None](), None
    for number, line in enumerate(text.split("\n"), 1):
        data = line.partition(";")[0].strip()
        if data.startswith("["):
            current = data[1:40].partition("]")[0].strip().upper()
            if current == "END":
                break
        elif data and current in sections:
            if len(sections[current]) == MAX_ROWS:
                raise InputError(
                    f"[{current}] has more than {MAX_ROWS:,} lines, the limit. Study one district at a time."
                )
            words = [quoted.strip() or bare for quoted, bare in _TOKEN.findall(data)]
            if not words[0]:
                raise InputError(f"line {number}: the ID is empty.")
            sections[current].append(Line(number, words))
        elif data and current:
            unused[f"[{current}]"] = None
    return sections, list(unused)


def _nodes(sections: dict[str, list[Line]]) -> dict[str, str]:
    """The section in which each node is defined."""
    nodes: dict[str, str] = {}
    for section in _NODES:
        for line in sections[section]:
            if line.words[0] in nodes:
                raise line.fault(f"the node {line.words[0]!r} is defined twice. Rename one.")
            nodes[line.words[0]] = section
    return nodes


def _node(line: Line, at: int, nodes: dict[str, str]) -> str:
    name = line.words[at]
    if name not in nodes:
        raise line.fault(f"{name!r} is not a junction, a reservoir or a tank. {suggest(name, nodes)}")
    return name


def _links(sections: dict[str, list[Line]], nodes: dict[str, str]) -> dict[str, Record]:
    links: dict[str, Record] = {}
    for line in (line for section in _LINKS for line in sections[section]):
        name = line.words[0]
        if len(line.words) < 3:
            raise line.fault(f"the link {name!r} needs a start node and an end node.")
        if name in links:
            raise line.fault(f"the link {name!r} is defined twice. Rename one.")
        start, end = _node(line, 1, nodes), _node(line, 2, nodes)
        if start == end:
            raise line.fault(f"the link {name!r} starts and ends at {start!r}. Check its nodes.")
        links[name] = {"name": name, "from": start, "to": end}
    if not links:
        raise InputError("it has no pipe, pump or valve. Export the whole network from EPANET.")
    return links


def _options(lines: list[Line]) -> tuple[str, float]:
    """The flow unit and the demand multiplier, with EPANET's defaults."""
    unit, multiplier = "GPM", 1.0
    for line in lines:
        words = [word.upper() for word in line.words]
        if words[0].startswith("UNIT") and len(words) > 1:
            unit = "LPS" if words[1] == "SI" else words[1]
            if unit not in _FLOW_UNITS:
                raise line.fault(f"{line.words[1]!r} is not one of EPANET's units: {listed(_FLOW_UNITS)}.")
        elif words[0] == "DEMAND" and words[1:2] and words[1].startswith("MULT"):
            multiplier = line.figure(2, "demand multiplier")
            if multiplier <= 0:
                raise line.fault("the demand multiplier must be positive.")
    return unit, multiplier


def _outlets(sections: dict[str, list[Line]], nodes: dict[str, str], multiplier: float) -> Iterator[Record]:
    """The demands and the emitters. Entries under [DEMANDS] add up, and replace that under [JUNCTIONS]."""
    demands = {
        line.words[0]: [line.figure(2, "demand")] for line in sections["JUNCTIONS"] if len(line.words) > 2
    }
    categories = defaultdict[str, list[float]](list)
    for line in sections["DEMANDS"]:
        if line.words[0].upper() == "MULTIPLY" and line.words[0] not in nodes:
            multiplier = line.figure(1, "demand multiplier")
        else:
            categories[_node(line, 0, nodes)].append(line.figure(1, "demand"))
    for node, parts in (demands | categories).items():
        if nodes[node] == "JUNCTIONS" and any(parts):
            total = float(f"{math.fsum(parts) * multiplier:.15g}")
            row: Record = {"name": f"{node} demand", "from": node}
            if total < 0:
                row = {"name": f"{node} supply", "to": node}
            yield row | ({"flow": abs(total)} if total else {})
    emitters = {_node(line, 0, nodes): line.figure(1, "emitter coefficient") for line in sections["EMITTERS"]}
    for node, coefficient in emitters.items():
        if coefficient and nodes[node] == "JUNCTIONS":
            yield {"name": f"{node} emitter", "from": node}


def _closed(sections: dict[str, list[Line]], links: dict[str, Record]) -> list[str]:
    """The links that start closed, and that no control or rule acts on."""
    closed = {
        line.words[0]: "CLOSED" in (word.upper() for word in line.words[6:8]) for line in sections["PIPES"]
    }
    for line in sections["STATUS"]:
        if line.words[0] not in links:
            raise line.fault(f"{line.words[0]!r} is not a link. {suggest(line.words[0], links)}")
        if len(line.words) != 2:
            raise line.fault("a status is one link, and then OPEN, CLOSED or a setting.")
        closed[line.words[0]] = line.words[1].upper() == "CLOSED"
    controlled = {line.words[1] for line in sections["CONTROLS"] if len(line.words) > 1}
    in_actions = False
    for line in sections["RULES"]:
        clause = line.words[0].upper()
        in_actions = clause in ("THEN", "ELSE") or (in_actions and clause == "AND")
        if in_actions:
            controlled.update(line.words[2:3])
    return [name for name, is_closed in closed.items() if is_closed and name not in controlled]


def _dead_ends(table: StreamTable) -> list[str]:
    """The links of the branches that end at junctions with no demand. The balances force these to zero."""
    attached = defaultdict[str, dict[str, Record]](dict)
    for row in table.rows:
        for end in ("from", "to"):
            if end in row:
                attached[row[end]][row["name"]] = row
    for node in table.surroundings:
        del attached[node]
    dead, tips = [], [node for node, rows in attached.items() if len(rows) == 1]
    while tips:
        node = tips.pop()
        for row in list(attached[node].values()):
            if "from" not in row or "to" not in row:
                raise InputError(
                    f"the junction {node!r} has a demand, but no open link supplies it. Check its links."
                )
            dead.append(row["name"])
            for end in (row["from"], row["to"]):
                if end in attached:
                    del attached[end][row["name"]]
                    tips += [end] * (len(attached[end]) == 1)
    return dead
