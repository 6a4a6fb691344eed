"""Which units of a flowsheet can have no balance, as its streams' directions and flows show."""

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from snd_jax.errors import InputError, InputWarning

CLOSES = 0.05  # the share of its throughput by which a unit of a real plant may miss its balance
MOST_HIDDEN = 20  # each takes a pass over the streams


class Link(NamedTuple):
    """A stream. An end of None is the surroundings, and a flow of None is not known."""

    source: str | None
    target: str | None
    flow: float | None


def links_of(rows: Iterable[Mapping[str, Any]]) -> list[Link]:
    """The streams of a table, each with all that it carries: its flow and its phases."""
    links = []
    for row in rows:
        parts = [flow for flow in (row.get("flow"), *row.get("phases", {}).values()) if flow is not None]
        links.append(Link(row.get("from"), row.get("to"), sum(parts) if parts else None))
    return links


def one_way_units(links: Iterable[Link]) -> list[str]:
    """The units that only give or only take."""
    directions: dict[str, set[bool]] = {}
    for source, target, flow in links:
        for unit, takes in ((source, False), (target, True)):
            if unit is not None:
                directions.setdefault(unit, set()).add(takes == ((flow or 0) >= 0))
    return [unit for unit, found in directions.items() if len(found) == 1]


def hidden_boundary(links: Sequence[Link], outside: Collection[str]) -> str | None:
    """A unit that must be part of the surroundings although it both gives and takes, as a river may.

    Its sign is a group of units that loses flow and gains none, or the reverse. No flows can balance such a
    group, so one of its units is a source or a sink. The one that is furthest out of balance is returned.
    A stream whose flow is not known may run either way.
    """
    beyond = set(outside)
    ends = [
        (None if a in beyond else a, None if b in beyond else b, flow) for a, b, flow in links if flow != 0
    ]
    arcs = [(a, b, flow) if flow is None or flow > 0 else (b, a, -flow) for a, b, flow in ends]
    arcs += [(b, a, flow) for a, b, flow in arcs if flow is None]
    for directed in (arcs, [(b, a, flow) for a, b, flow in arcs]):
        fed = _reached(directed, None)
        losing = [a for a, b, _ in directed if a not in fed and b in fed]
        if losing:
            # Only what lies upstream of the loss can make up for it.
            group = _reached([(b, a, flow) for a, b, flow in directed], losing[0])
            surplus = defaultdict[str | None, float](float)
            for a, b, flow in directed:
                surplus[a] += flow or 0.0
                surplus[b] -= flow or 0.0
            return max((unit for unit in surplus if unit in group), key=surplus.__getitem__)
    return None


def _reached(
    arcs: Iterable[tuple[str | None, str | None, float | None]], start: str | None
) -> set[str | None]:
    onward = defaultdict[str | None, list[str | None]](list)
    for source, target, _ in arcs:
        onward[source].append(target)
    found, queue = {start}, [start]
    while queue:
        for unit in onward[queue.pop()]:
            if unit not in found:
                found.add(unit)
                queue.append(unit)
    return found


def boundary_units(links: Sequence[Link], outside: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """The units that only give or only take, and those that `hidden_boundary` finds beside these."""
    one_way, hidden = one_way_units(links), list[str]()
    while len(hidden) < MOST_HIDDEN and (unit := hidden_boundary(links, [*outside, *one_way, *hidden])):
        hidden.append(unit)
    return one_way, hidden


def check_boundary(links: Sequence[Link], outside: Collection[str], tanks: Collection[str]) -> None:
    """Refuse a balance at a unit that `hidden_boundary` finds. If others are far off too, only warn."""
    unit = hidden_boundary(links, [*outside, *tanks])
    if unit is None:
        return
    net, through = defaultdict[str | None, float](float), defaultdict[str | None, float](float)
    for source, target, flow in links:
        for end, sign in ((source, -1.0), (target, 1.0)):
            net[end] += sign * (math.nan if flow is None else flow)
            through[end] += abs(flow or 0.0)
    others = net.keys() - {None, unit, *outside, *tanks}
    names = ", ".join(f'"{name}"' for name in [*outside, unit])
    message = (
        f"The units around {unit!r} have products and no feed, or feeds and no product, so their balances "
        f"would force those streams to zero. If {unit!r} is both a source and a sink, as a river or a main "
        f"is, set `surroundings = [{names}]` under [plant]."
    )
    if all(abs(net[other]) <= CLOSES * through[other] / 2 for other in others):
        raise InputError(message)
    warnings.warn(message, InputWarning, stacklevel=3)
