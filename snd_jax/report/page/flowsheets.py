"""A run's flowsheet on the page: the whole plant if it is legible, or else the parts that matter."""

import itertools
from collections.abc import Mapping
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import outcomes
from snd_jax.report.decision import Decision
from snd_jax.report.flowsheet import selection
from snd_jax.report.flowsheet.diagram import Diagram, diagram
from snd_jax.report.page.markup import Html, drawing, joined, tag
from snd_jax.report.phrases import counted, has_design, number, places, with_unit

# A plant is drawn whole up to this many streams, and this width in pixels.
MOST_WHOLE, WIDEST = 120, 1400
MOST_NEIGHBOURHOODS, FEW_NEIGHBOURHOODS = 36, 9  # the second if there are no keys, and too many purchases
MOST_STREAMS = 3000  # over all the drawings on the page


class Flowsheets:
    """Draws the flowsheets of one page. The runs of a sweep usually share one layout."""

    def __init__(self) -> None:
        self._room = MOST_STREAMS
        self._last: tuple[Any, Diagram] | None = None

    def section(self, decision: Decision) -> Html | None:
        if not decision.streams:
            return None
        if self._room <= 0:
            return tag(
                "p.note", "The flowsheet is left out to keep this page small; snd.plots.flowsheet draws it."
            )
        run, labels, marks = decision.run, selection.labels(decision), selection.marks(decision)
        asked = selection.asked_about(decision)
        asked = asked if len(asked) < len(decision.streams) else []
        legend = {"new": "new sensor"} if run.get("sensors") else {}
        legend |= {"installed": "installed"} if run.get("installed") else {}
        legend |= {"": "not measured"} | ({"asked": "asked about"} if asked else {})
        head = joined(
            tag("h3", "Where the sensors go" if has_design(run) else "The flowsheet"),
            tag("p", (tag(f"span.key.{kind}", text) for kind, text in legend.items())),
        )
        marks |= {name: f"{marks.get(name, '')}.asked" for name in asked}
        hints = _hints(decision)
        if (whole := self._whole(decision.plant, labels)) is not None:
            self._room -= len(decision.streams)
            return tag("div.drawn", head, drawing(whole, marks, hints))
        parts = self._parts(decision, asked, labels, marks, hints)
        return joined(head, parts) if parts else None

    def _whole(self, plant: Mapping[str, Any], labels: Mapping[str, str]) -> Diagram | None:
        if len(plant["streams"]) > MOST_WHOLE:
            return None
        shape = [labels, *(plant.get(key) for key in ("streams", "surroundings", "tanks"))]
        if self._last is None or self._last[0] != shape:
            self._last = shape, diagram(plant, labels)
        return self._last[1] if self._last[1].size[0] <= WIDEST else None

    def _parts(
        self,
        decision: Decision,
        asked: list[str],
        labels: Mapping[str, str],
        marks: Mapping[str, str],
        hints: Mapping[str, str],
    ) -> Html | None:
        """The neighbourhoods of the streams asked about and of the purchases, taken in turn."""
        sensors = outcomes.by_contribution(decision.run) or decision.run["sensors"]
        bought = [decision.stream_of(place) for sensor in sensors for place in places(sensor)]
        in_turn = itertools.chain.from_iterable(itertools.zip_longest(asked, bought))
        wanted = [name for name in dict.fromkeys(in_turn) if name in decision.streams]
        most = MOST_NEIGHBOURHOODS if asked or len(wanted) <= MOST_WHOLE else FEW_NEIGHBOURHOODS
        parts = list(itertools.islice(selection.neighbourhoods(decision, wanted), most))
        self._room -= sum(len(part.plant["streams"]) for part in parts)
        cards = [
            tag(
                "div",
                tag("div.note", f"Around {listed(part.wanted, 2)}"),
                drawing(diagram(part.plant, labels, room=0), marks, hints),
                tag("div.note", f"Not drawn: {counted(part.left_out, 'more stream')}")
                if part.left_out
                else None,
            )
            for part in parts
        ]
        covered = sum(len(part.wanted) for part in parts)
        which = "that are asked about or get a new sensor" if asked else "that get a new sensor"
        share = f"{covered:,} of the {len(wanted):,}" if covered < len(wanted) else f"the {covered:,}"
        note = (
            f"The plant has {len(decision.streams):,} streams, too many to draw legibly. These are the "
            f"neighbourhoods of {share} {which}. A unit in italics continues elsewhere."
        )
        return joined(tag("p.note", note), tag("div.parts", cards)) if cards else None


def _hints(decision: Decision) -> dict[str, str]:
    """What the pointer shows over each stream."""
    hints = {}
    for name, stream in decision.streams.items():
        flow = (
            ""
            if stream.get("flow") is None
            else f", {with_unit(number(stream['flow']), decision.unit(name))}"
        )
        flow += "".join(f", {phase} {number(value)}" for phase, value in stream.get("phases", {}).items())
        hints[name] = f"{name}: {stream.get('from') or 'outside'} → {stream.get('to') or 'outside'}{flow}"
    for key, state in (("installed", "installed"), ("sensors", "new")):
        for sensor in decision.run.get(key, ()):
            for name in dict.fromkeys(map(decision.stream_of, places(sensor))):
                hints[name] = f"{hints.get(name, name)}; {state}: {sensor['sensor']}"
    return hints
