"""EPANET input files (.inp), read as EPANET 2.3 reads them.

Pipes, pumps and valves are streams, and so is each junction's demand, emitter or leakage. Reservoirs and
tanks are the surroundings. No hydraulics are solved, so only the demands have a nominal flow.
"""

import re
from collections import defaultdict

from snd_jax.errors import InputError, listed
from snd_jax.readers.exports.epanet.outflows import A_NODE, demands, losses
from snd_jax.readers.exports.epanet.sections import (
    LINKS,
    NODES,
    Sections,
    read_options,
    read_patterns,
    split_sections,
)
from snd_jax.readers.exports.epanet.status import closed_links
from snd_jax.readers.quantities.units import flow_unit
from snd_jax.readers.tables.finding import MAX_ROWS
from snd_jax.readers.tables.records import Record
from snd_jax.readers.tables.streams import StreamTable

_NETWORK = re.compile(r"^[ \t]*\[(JUNCTIONS|PIPES|RESERVOIRS)\]", re.IGNORECASE | re.MULTILINE)


def is_epanet(text: str) -> bool:
    return _NETWORK.search(text) is not None


def read_epanet(text: str, source: str) -> StreamTable:
    """The streams of a water network."""
    sections, unused = split_sections(text, source)
    nodes = _nodes(sections)
    links = _links(sections, nodes)
    options, patterns = read_options(sections["OPTIONS"]), read_patterns(sections["PATTERNS"])
    rows = list(links.values())
    for row in (*demands(sections, nodes, options, patterns, source), *losses(sections, nodes, links)):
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
    if patterns:
        notes.append("each demand is its base value times the mean of its pattern")
    table = StreamTable(
        rows,
        source,
        flow_unit(options.unit),
        notes=tuple(f"{source}: {note}." for note in notes),
        surroundings=outside,
        balances_known=True,
    )
    table = table.without(
        closed_links(sections, patterns), "closed, and opened by no pattern, control or rule"
    )
    return table.without(_dead_ends(table), "they lead only to junctions with no demand")


def _nodes(sections: Sections) -> dict[str, str]:
    """The section in which each node is defined."""
    nodes: dict[str, str] = {}
    for section in NODES:
        for line in sections[section]:
            if line.words[0] in nodes:
                raise line.fault(f"the node {line.words[0]!r} is defined twice. Rename one.")
            nodes[line.words[0]] = section
    return nodes


def _links(sections: Sections, nodes: dict[str, str]) -> dict[str, Record]:
    links: dict[str, Record] = {}
    for line in (line for section in LINKS for line in sections[section]):
        name = line.words[0]
        if len(line.words) < 3:
            raise line.fault(f"the link {name!r} needs a start node and an end node.")
        if name in links:
            raise line.fault(f"the link {name!r} is defined twice. Rename one.")
        start, end = line.one_of(1, nodes, A_NODE), line.one_of(2, nodes, A_NODE)
        if start == end:
            raise line.fault(f"the link {name!r} starts and ends at {start!r}. Check its nodes.")
        links[name] = {"name": name, "from": start, "to": end}
    if not links:
        raise InputError("it has no pipe, pump or valve. Export the whole network from EPANET.")
    return links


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
            if "flow" in row:
                raise InputError(
                    f"the junction {node!r} has a demand, but no open link supplies it. Check its links."
                )
            dead.append(row["name"])
            for end in filter(None, (row.get("from"), row.get("to"))):
                if end in attached:
                    del attached[end][row["name"]]
                    tips += [end] * (len(attached[end]) == 1)
    return dead
