"""The sensors of a first config: those that it assumes, and the types of the installed ones."""

import statistics
from collections.abc import Sequence
from typing import Any

from snd_jax.errors import listed
from snd_jax.study.starter.assays import Makeup
from snd_jax.study.starter.draft import Starter, setting

Record = dict[str, Any]

# The standard deviations that are assumed where the tables give none.
PERCENT = 2  # of a flow
ASSAY_PERCENT = 5  # of a grade
SOLIDS_POINTS = 1  # of the percentage of solids in a slurry


def only_phase(stream: Record) -> str | None:
    """The phase that a stream carries alone, as make-up water does. A meter there reads that."""
    phases = [name for name, flow in stream.get("phases", {}).items() if flow]
    return phases[0] if len(phases) == 1 and not stream.get("flow") else None


def meter_place(stream: Record) -> str:
    return f"{stream['name']}.{phase}" if (phase := only_phase(stream)) else stream["name"]


def is_slurry(stream: Record) -> bool:
    return bool(stream.get("flow")) and any(stream.get("phases", {}).values())


def assume_meters(
    draft: Starter, streams: Sequence[Record], bare: Sequence[Record], unit: str | None
) -> None:
    """A meter for each stream whose row does not say how precise one is."""
    sizes = [abs(stream["flow"]) for stream in streams if stream.get("flow")]
    usual = float(f"{statistics.median(sizes) * PERCENT / 100:.2g}") if sizes else 1.0
    is_sized = [bool(stream.get("flow") or only_phase(stream)) for stream in bare]
    for key, value, sized in (("percent", PERCENT, True), ("sd", usual, False)):
        group = [meter_place(stream) for stream, has in zip(bare, is_sized, strict=True) if has == sized]
        if group:
            is_everywhere = group == [stream["name"] for stream in streams]
            draft.add("", "[[sensors]]  # one table for each type on offer", 'name = "meter"')
            if not is_everywhere:
                draft.add(setting("at", group))
            absolute = f"{value:g} {unit}" if unit else f"{value:g}, in the unit of the flows"
            amount = f"{value} % of the flow" if sized else absolute
            where = f" at {listed(group, 8)}" if len(group) < len(streams) else ""
            draft.assume(f"a meter's standard deviation{where} is {amount}.")
            draft.add(setting(key, value))


def assume_analysers(draft: Starter, streams: Sequence[Record], makeup: Makeup) -> None:
    """An assay for each component, and a density gauge if there are slurries."""
    prices = [stream["cost"] for stream in streams if "cost" in stream]
    price = [setting("cost", statistics.median(prices))] if prices else []
    costs = ", and it costs as much as the median meter" * bool(prices)
    flowing = [stream for stream in streams if stream.get("flow") or not makeup.phases]
    for name in makeup.components:
        draft.add("", "[[sensors]]", setting("name", f"{name} assay"), setting("reads", name))
        holding = [stream["name"] for stream in flowing if stream["fractions"][name]]
        draft.add(*[setting("at", holding)] * (len(holding) < len(flowing)))
        draft.assume(f"an assay of {name} has a standard deviation of {ASSAY_PERCENT} % of the grade{costs}.")
        draft.add(setting("percent", ASSAY_PERCENT), *price)
    if any(map(is_slurry, streams)):
        draft.add("", "[[sensors]]", 'name = "density gauge"', 'reads = "solids"')
        draft.assume(f"a density gauge gives the percentage of solids to {SOLIDS_POINTS} point{costs}.")
        draft.add(setting("sd", SOLIDS_POINTS), *price)


def name_installed(draft: Starter, bare: Sequence[Record], offers: Sequence[Record]) -> None:
    """Name a type for each installed meter that could be several of the catalogue's."""
    meters = [(offer, set(offer.get("at", ()))) for offer in offers if "bundle" not in offer]
    chosen = []
    for stream in (stream for stream in bare if stream.get("installed")):
        reads, names = (only_phase(stream) or "").casefold(), {stream["name"], meter_place(stream)}
        fitting = [
            offer
            for offer, places in meters
            if offer.get("reads", "").casefold() == reads and (not places or names & places)
        ]
        if len(fitting) > 1:
            chosen.append(
                f"{meter_place(stream)}:{min(fitting, key=lambda offer: offer.get('cost', 1))['name']}"
            )
    if chosen:
        draft.assume("each installed meter is of the cheapest type that fits there.")
        draft.add(setting("installed", chosen))
