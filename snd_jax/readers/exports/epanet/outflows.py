"""The streams that leave an EPANET network at its junctions: demands, emitters and leaks."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping

from snd_jax.errors import InputWarning, listed
from snd_jax.readers.exports.epanet.sections import Line, Options, Pattern, Sections
from snd_jax.readers.tables.records import Record

A_NODE = "a junction, a reservoir or a tank"


def demands(
    sections: Sections,
    nodes: Mapping[str, str],
    options: Options,
    patterns: Mapping[str, Pattern],
    source: str,
) -> Iterator[Record]:
    """A stream for each junction with a demand. Its flow is the base demand times the pattern's mean.

    Entries under [DEMANDS] add up, and replace that under [JUNCTIONS].
    """
    multiplier, missing = options.multiplier, dict[str, None]()

    def entry(line: Line, at: int) -> tuple[float, Pattern]:
        name = "".join(line.words[at + 1 : at + 2])
        if name and name not in patterns:
            missing[name] = None
        return line.figure(at, "demand"), patterns.get(name or options.pattern, Pattern())

    entries = {line.words[0]: [entry(line, 2)] for line in sections["JUNCTIONS"] if len(line.words) > 2}
    categories = defaultdict[str, list[tuple[float, Pattern]]](list)
    for line in sections["DEMANDS"]:
        if line.keyword(0) == "MULTIPLY" and line.words[0] not in nodes:
            multiplier = line.figure(1, "demand multiplier")
        else:
            categories[line.one_of(0, nodes, A_NODE)].append(entry(line, 1))
    doubts = [f"[PATTERNS] lacks {listed(missing, 8)}, so those demands are their base values"] * bool(
        missing
    )
    if options.pressure_driven:
        doubts.append("the demands depend on the pressure (PDA), but are taken to be met in full")
    for doubt in doubts:
        warnings.warn(f"{source}: {doubt}.", InputWarning, stacklevel=2)

    for node, parts in (entries | categories).items():
        if nodes[node] == "JUNCTIONS" and any(base and pattern.is_ever_on for base, pattern in parts):
            total = float(f"{math.fsum(base * pattern.mean for base, pattern in parts) * multiplier:.15g}")
            row: Record = {"name": f"{node} demand", "from": node}
            if total < 0:
                row = {"name": f"{node} supply", "to": node}
            yield row | ({"flow": abs(total)} if total else {})


def losses(sections: Sections, nodes: Mapping[str, str], links: Mapping[str, Record]) -> Iterator[Record]:
    """The outflows that the pressure drives, which have no nominal flow.

    EPANET takes what a pipe leaks from the junctions at its ends, whether the pipe is open or not.
    """
    emitters = {
        line.one_of(0, nodes, A_NODE): line.figure(1, "emitter coefficient") for line in sections["EMITTERS"]
    }
    leaks = {
        line.one_of(0, links, "a link"): line.figure(1, "leak area") or line.figure(2, "leak expansion")
        for line in sections["LEAKAGE"]
    }
    pipes = [links[line.words[0]] for line in sections["PIPES"] if leaks.get(line.words[0])]
    for what, places in (
        ("emitter", [node for node, coefficient in emitters.items() if coefficient]),
        ("leakage", list(dict.fromkeys(pipe[end] for pipe in pipes for end in ("from", "to")))),
    ):
        yield from ({"name": f"{node} {what}", "from": node} for node in places if nodes[node] == "JUNCTIONS")
