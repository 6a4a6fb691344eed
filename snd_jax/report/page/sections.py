"""What the page says about one run, in the order in which a reader needs it."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import phrases
from snd_jax.report.flowsheet.diagram import Diagram, marks
from snd_jax.report.page.markup import Html, bars, drawing, joined, prose, table, tag
from snd_jax.report.phrases import Run, counted, has_design, headline, money, names, number, shown

Sensors = Sequence[Mapping[str, Any]]

MOST_ALTERNATIVES = 10  # of each kind
MOST_OF_FRONT = 30
MOST_VARIABLES = 2000

_STATUS = {
    "optimal": "proved best",
    "feasible": "not proved",
    "infeasible": "infeasible",
    "unknown": "none found",
}
_NOT_FIGURES = {"of", "variables", "not_estimable", "notes", "charts", "standard_error"}


def badge(run: Run) -> Html:
    words = "proved front" if run.get("front") and run["status"] == "optimal" else _STATUS[run["status"]]
    return tag(f"span.badge.{run['status']}", words)


def _figures(figures: Mapping[str, str | None], style: str = "") -> Html | None:
    tiles = [tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items() if text]
    return tag(f"dl.figures.{style}", tiles) if tiles else None


def _notes(notes: Sequence[str] | None) -> Html | None:
    return tag("ul.note", (tag("li", prose(note)) for note in notes)) if notes else None


def answer(run: Run, typed: bool) -> Html:
    """What to buy, where, at what cost, and whether that is proved."""
    head = joined(tag("h2", headline(run), " ", badge(run)), tag("p", phrases.verdict(run)))
    if not has_design(run):
        return joined(head, (tag("p", prose(note)) for note in phrases.findings(run)))
    front, before = run.get("front"), run.get("before")
    figures: dict[str, str | None] = {
        phrases.objective(run, at): number(v) for at, v in enumerate(_values(run))
    }
    figures[phrases.objective(run)] = phrases.value_of(run)
    if (telling := _telling(run)) is not None:
        figures.setdefault(telling[0], number(telling[1]))
        if before and before.get("value") is not None and run["sensors"]:
            which = f"{telling[0]} " * (len(figures) > 1)
            figures[f"{which}with no new sensor"] = number(before["value"])
    if run["status"] != "optimal" and run.get("bound") is not None and not front:
        figures["proved lower bound"] = number(run["bound"])
    if run.get("ties"):
        figures["equally good designs"] = f"{len(run['ties']):,} more"
    knee = f"This design is the knee of a front of {counted(len(front or ()), 'design')}, listed below."
    return joined(
        head,
        tag("p", knee) if front else None,
        _figures(figures),
        _purchases(run),
        tag("p.note", f"Already installed: {names(run['installed'], typed, 200)}.")
        if run.get("installed")
        else None,
    )


def _values(run: Run) -> list[float]:
    return list(run["front"][run.get("knee") or 0]["values"]) if run.get("front") else [run["value"]]


def _telling(run: Run) -> tuple[str, float] | None:
    """The name and value of the first criterion that is not a price: `before` and `contributions` use it."""
    for index, name in enumerate(run.get("objectives") or ["value"]):
        if name.partition(".")[0] not in ("cost", "count"):
            return phrases.objective(run, index), _values(run)[index]
    others = (row for row in run.get("requirements", ()) if not row["name"].endswith(("(cost)", "(count)")))
    return next(((row["name"] + " ÷ limit" * row.get("relative", 0), row["value"]) for row in others), None)


def _contribution(rise: float | None, largest: float, value: float) -> Html:
    """What the value would rise by without one sensor. In a design that is not the best, it may fall."""
    if rise is None:
        return tag("span.badge.knee", "essential")
    if rise > (noise := 1e-9 * abs(value)):
        return bars((rise / largest, ""))
    return tag("span.note", "better without it" if rise < -noise else "nothing")


def _purchases(run: Run) -> Html | None:
    """The new sensors, each with what would be lost without it."""
    rows = run.get("contributions") or run["sensors"]
    if not rows:
        return None
    columns: dict[str, list[Any]] = {
        "place": [tag("b.name", row["at"]) for row in rows],
        "sensor": [tag("span.name", row["sensor"]) for row in rows],
    }
    if any(row.get("period") is not None for row in rows):
        columns["period"] = [shown(row.get("period")) for row in rows]
    if not run.get("contributions"):
        return table(columns, left=("place", "sensor"))
    columns["cost"] = [money(row.get("cost")) for row in rows]
    name, value = _telling(run) or ("", 0.0)
    rises = [None if row.get("value_without") is None else row["value_without"] - value for row in rows]
    if name and any(rise is not None for rise in rises):
        largest = max(rise or 0 for rise in rises) or 1
        columns["value without it" if name == phrases.objective(run) else f"{name} without it"] = [
            number(row.get("value_without")) for row in rows
        ]
        columns["what it contributes"] = [_contribution(rise, largest, value) for rise in rises]
    losses = [
        f"{listed(row['variables_lost'], 6)} cannot be estimated"
        if row.get("variables_lost")
        else "too little can be estimated" * (rise is None)
        for row, rise in zip(rows, rises, strict=True)
    ]
    if any(row.get("variables_lost") for row in rows) or (
        any(losses) and "what it contributes" not in columns
    ):
        columns["without it"] = losses
    return table(columns, left=("place", "sensor", "what it contributes", "without it"))


def flowsheet(run: Run, plant: Mapping[str, Any], diagram: Diagram) -> Html:
    hints = {stream["name"]: stream["name"] for stream in plant["streams"]}
    for stream in plant["streams"]:
        hints[stream["name"]] += f": {stream.get('from') or 'outside'} → {stream.get('to') or 'outside'}"
        hints[stream["name"]] += "" if stream.get("flow") is None else f", flow {number(stream['flow'])}"
    for key, state in (("installed", "installed"), ("sensors", "new")):
        for sensor in run.get(key, ()):
            hints[sensor["at"]] = f"{hints.get(sensor['at'], sensor['at'])}; {state}: {sensor['sensor']}"
    keys = {"new": "new sensor"} if run.get("sensors") else {}
    keys |= {"installed": "installed"} if run.get("installed") else {}
    return joined(
        tag("h3", "Where the sensors go" if has_design(run) else "The flowsheet"),
        tag("p", (tag(f"span.key.{kind}", text) for kind, text in (keys | {"": "not measured"}).items())),
        drawing(diagram, marks(run), hints),
    )


def requirements(run: Run) -> Html | None:
    rows = run.get("requirements")
    if not rows or not has_design(run):
        return None
    columns = {
        "requirement": [row["name"] for row in rows],
        "achieved": [phrases.achieved(row) for row in rows],
        "at most": [phrases.limit(row) for row in rows],
    }
    return joined(tag("h3", "Requirements"), table(columns, left=("requirement",)))


def details(
    title: str, now: Mapping[str, Any], before: Mapping[str, Any], flows: Mapping[str, float]
) -> Html | None:
    """A criterion's account of the design: its variables, its other figures and its caveats."""
    figures = {
        key.replace("_", " "): listed(value, 30) or "none" if isinstance(value, list) else shown(value)
        for key, value in now.items()
        if key not in _NOT_FIGURES
        and not isinstance(value, dict)
        and not (isinstance(value, list) and not all(isinstance(item, str) for item in value))
    }
    lost = now.get("not_estimable")
    body = joined(
        tag("p.bad", f"Cannot be estimated: {listed(lost, 60)}.") if lost else None,
        _variables(now.get("variables") or [], before, flows, set(lost or ())),
        _figures(figures, "small"),
        _notes(now.get("notes")),
    )
    return joined(tag("h3", title), body) if body else None


def _variables(
    every: Sensors, earlier: Mapping[str, Any], flows: Mapping[str, float], lost: set[str]
) -> Html | None:
    if not every:
        return None
    rows = every[:MOST_VARIABLES]
    pairs = [(earlier.get(row["name"]) or 0, row.get("sd") or 0) for row in rows]
    largest = max(map(max, pairs)) or 1
    columns: dict[str, list[Any]] = {}
    for heading, cells in phrases.variables(rows, earlier, flows).items():
        columns[heading] = [
            tag("span.bad" if row["name"] in lost and heading != "sd before" else "span.note", cell)
            if cell == phrases.NOT_ESTIMABLE
            else cell
            for row, cell in zip(rows, cells, strict=True)
        ]
        if heading in ("sd", "sd after"):
            columns[""] = [
                bars(*[(old / largest, "before")] * bool(earlier), (new / largest, "")) for old, new in pairs
            ]
    meaning = "sd is the standard deviation of the estimate." + " Before is with no new sensor." * bool(
        earlier
    )
    return joined(
        tag("p.note", meaning) if "" in columns else None,
        table(columns, left=("variable", "")),
        _rest(len(every) - len(rows)),
    )


def _rest(amount: int) -> Html | None:
    return tag("p.note", f"{amount:,} more are in result.json.") if amount > 0 else None


def _tally(sensors: Sensors, typed: bool) -> Counter[str]:
    return Counter(phrases.sensor_name(sensor, typed) for sensor in sensors)


def alternatives(run: Run, typed: bool) -> Html | None:
    """Ties and runners-up, each as the change that it makes to the design."""
    ties = [
        {"sensors": sensors, "value": run["value"], "cost": cost}
        for sensors, cost in itertools.zip_longest(run.get("ties", ()), run.get("tie_costs", ()))
    ]
    others = run.get("runners_up", [])
    rows = ties[:MOST_ALTERNATIVES] + others[:MOST_ALTERNATIVES]
    if not rows or not has_design(run) or run.get("front"):
        return None
    chosen, close = _tally(run["sensors"], typed), run.get("indistinct") or []
    designs = [_tally(row["sensors"], typed) for row in rows]
    kinds = ["tie"] * len(ties[:MOST_ALTERNATIVES])
    kinds += [
        "within sampling error" if row["sensors"] in close else "runner-up" for row in rows[len(kinds) :]
    ]
    columns = {
        "": kinds,
        "leave out": [listed((chosen - design).elements()) or "–" for design in designs],
        "add": [listed((design - chosen).elements()) or "–" for design in designs],
        "value": [number(row["value"]) for row in rows],
        "worse by": [
            number(None if row["value"] is None else row["value"] - run["value"], 3) for row in rows
        ],
    }
    if any(row["cost"] != row["value"] for row in rows):
        columns["cost"] = [money(row.get("cost")) for row in rows]
    return joined(
        tag("h3", "Ties and runners-up"),
        tag(
            "p.note",
            "Each is a change to the design above. Runners-up are the next best that the search met.",
        ),
        table(columns, left=("", "leave out", "add")),
        _rest(len(ties) + len(others) - len(rows)),
    )


def front(run: Run, typed: bool) -> Html | None:
    """The designs of the front; of a very long one, evenly spaced designs and the knee."""
    designs = run.get("front")
    if not designs:
        return None
    step = -(-len(designs) // MOST_OF_FRONT)
    kept = sorted({*range(0, len(designs), step), run.get("knee") or 0, len(designs) - 1})
    columns: dict[str, list[Any]] = {
        "": [tag("span.badge.knee", "knee") if at == run.get("knee") else "" for at in kept]
    }
    for index in range(len(designs[0]["values"])):
        columns[phrases.objective(run, index)] = [number(designs[at]["values"][index]) for at in kept]
    if "cost" not in run.get("objectives", ()):
        columns["cost"] = [money(designs[at].get("cost")) for at in kept]
    columns["new sensors"] = [names(designs[at]["sensors"], typed) for at in kept]
    return joined(
        tag("h3", "The front"),
        tag("p.note", "None of these designs is beaten in every objective by another that the search met."),
        table(columns, left=("", "new sensors")),
        _rest(len(designs) - len(kept)),
    )


def search(run: Run) -> Html:
    effort = f"{counted(run.get('evaluated') or 0, 'design')} in {number(run.get('seconds'), 3)} s"
    volume = None
    if run.get("hypervolume") is not None:
        corner = shown(run.get("hypervolume_reference"))
        volume = f" The front's hypervolume is {number(run['hypervolume'])}, up to the point ({corner})."
    return joined(
        tag("h3", "How it was found"),
        tag("p", "The method ", tag("b", run["method"]), f" scored {effort}.", volume),
        _notes(
            [note for note in run.get("notes", ()) if has_design(run) or note not in phrases.findings(run)]
        ),
    )
