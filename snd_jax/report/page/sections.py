"""The sections of a run that follow its decision: variables, alternatives and search."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import outcomes, phrases
from snd_jax.report.decision import Decision, minimises_cost
from snd_jax.report.outcomes import Rows
from snd_jax.report.page.markup import Html, bars, folded, in_the_files, joined, notes, table, tag, tiles
from snd_jax.report.phrases import Run, counted, has_design, heading, money, names, number, shortened, shown
from snd_jax.study.labels import with_labels

MOST_ALTERNATIVES = 10  # of each kind
MOST_OF_FRONT = 30
MOST_UNFOLDED, MOST_VARIABLES = 40, 2000

_NOT_FIGURES = {
    "of",
    "variables",
    "not_estimable",
    "notes",
    "charts",
    "standard_error",
    "scenario",
    "scenarios",
}


def _some(items: list[str]) -> str:
    """The start of a list, whose items may be long too."""
    text = "; ".join(shortened(item, 200) for item in items[:12]) or "none"
    return text + f"; and {len(items) - 12:,} more" * (len(items) > 12)


def details(
    title: str, now: Mapping[str, Any], before: Mapping[str, Any], decision: Decision, *, others: bool = True
) -> Html | None:
    """A criterion's account of the design: its variables, its other figures and its caveats.

    The variables that it asks about come first. The `others` are folded away, if they are shown at all.
    """
    figures = {
        key.replace("_", " "): _some(value) if isinstance(value, list) else shown(value)
        for key, value in now.items()
        if key not in _NOT_FIGURES
        and not isinstance(value, dict)
        and not (isinstance(value, list) and not all(isinstance(item, str) for item in value))
    }
    asked, lost = outcomes.asked(now), now.get("not_estimable")
    first = outcomes.least_certain(asked, MOST_UNFOLDED)
    seen = {row["name"] for row in first}
    rest = [row for row in now.get("variables", ()) if others and row["name"] not in seen]
    rest.sort(key=lambda row: row.get("sd") is None)
    meaning = "sd is the standard deviation of the estimate." * any("sd" in row for row in first)
    if (level := decision.run.get("confidence")) and any(row.get("half_width") for row in first):
        meaning += f" ± bounds the error {phrases.level(level)} of the time, if it is normal."
    meaning += " Before is with no new sensor." * bool(before)
    meaning += f" These are the {len(first)} least certain of {len(asked):,}." * (len(first) < len(asked))
    if scenario := outcomes.which_scenario(decision.run if before else {"details": now}):
        meaning += f" The figures are those {scenario}."
    body = joined(
        tag("p.bad", f"Cannot be estimated: {listed(lost, 60)}.") if lost else None,
        tag("p.note", meaning) if meaning else None,
        _variables(first, before, decision) if first else None,
        folded(
            counted(len(rest), "other variable"),
            _variables(rest[:MOST_VARIABLES], before, decision),
            in_the_files(len(rest) - MOST_VARIABLES),
        )
        if rest
        else None,
        tiles(figures, "small"),
        notes(now.get("notes")),
    )
    return joined(tag("h3", title), body) if body else None


def _variables(rows: Rows, earlier: Mapping[str, Any], decision: Decision) -> Html:
    pairs = [(earlier.get(row["name"]) or 0, row.get("sd") or 0) for row in rows]
    largest = max(map(max, pairs)) or 1
    columns: dict[str, list[Any]] = {}
    for title, cells in outcomes.variables(rows, earlier, decision).items():
        columns[title] = [tag("span.note", cell) if cell == phrases.NOT_ESTIMABLE else cell for cell in cells]
        if title.partition(",")[0] in ("sd", "sd after") and "" not in columns and len(rows) <= MOST_UNFOLDED:
            columns[""] = [
                bars(*[(old / largest, "before")] * bool(earlier), (new / largest, "")) for old, new in pairs
            ]
    return table(columns, left=("variable", "unit", "known as", ""))


def _only_adds(design: Rows, best: Rows) -> bool:
    """Whether a design is the best one with further sensors, and so no alternative to it."""
    return len(design) > len(best) and not phrases.change(best, design, typed=True)[0]


def alternatives(run: Run, typed: bool) -> Html | None:
    """Ties and runners-up, each as the change that it makes to the design."""
    ties = [
        {"sensors": sensors, "value": run["value"], "cost": cost}
        for sensors, cost in itertools.zip_longest(run.get("ties", ()), run.get("tie_costs", ()))
    ]
    ties = [tie for tie in ties if not _only_adds(tie["sensors"], run["sensors"])]
    others = [
        other for other in run.get("runners_up", []) if not _only_adds(other["sensors"], run["sensors"])
    ]
    rows = ties[:MOST_ALTERNATIVES] + others[:MOST_ALTERNATIVES]
    if not rows or not has_design(run) or run.get("front"):
        return None
    changes, close = (
        [phrases.change(run["sensors"], row["sensors"], typed) for row in rows],
        run.get("indistinct") or [],
    )
    kinds = ["tie"] * len(ties[:MOST_ALTERNATIVES])
    kinds += [
        "within sampling error" if row["sensors"] in close else "runner-up" for row in rows[len(kinds) :]
    ]
    written = money if minimises_cost(run) else number
    columns: dict[str, list[Any]] = {
        "": [tag("span.name", kind) for kind in kinds],
        "leave out": [out or "–" for out, _ in changes],
        "add": [added or "–" for _, added in changes],
        heading("value", phrases.objective_unit(run)): [written(row["value"]) for row in rows],
        "worse by": [
            number(None if row["value"] is None else row["value"] - run["value"], 3) for row in rows
        ],
    }
    if any(row["cost"] != row["value"] for row in rows):
        columns[heading("cost", phrases.currency(run))] = [money(row.get("cost")) for row in rows]
    return joined(
        tag("h3", "Ties and runners-up"),
        tag(
            "p.note",
            "Each is a change to the design above. Runners-up are the best others that the search happened "
            "to meet, and there may be better ones.",
        ),
        table(columns, left=("", "leave out", "add")),
        in_the_files(len(ties) + len(others) - len(rows)),
    )


def front(run: Run, typed: bool) -> Html | None:
    """The designs of the front; of a very long one, evenly spaced designs and the knee."""
    designs = run.get("front")
    if not designs:
        return None
    step = -(-len(designs) // MOST_OF_FRONT)
    kept = sorted({*range(0, len(designs), step), run.get("knee") or 0, len(designs) - 1})
    columns: dict[str, list[Any]] = {
        "": [
            tag("span.badge.knee", "knee" if outcomes.has_knee(run) else "shown above")
            if at == run.get("knee")
            else ""
            for at in kept
        ]
    }
    for index in range(len(designs[0]["values"])):
        columns[phrases.objective_heading(run, index)] = [number(designs[at]["values"][index]) for at in kept]
    if "cost" not in run.get("objectives", ()):
        columns[heading("cost", phrases.currency(run))] = [money(designs[at].get("cost")) for at in kept]
    columns["new sensors"] = [names(designs[at]["sensors"], typed) for at in kept]
    return joined(
        tag("h3", "The front"),
        tag("p.note", "None of these designs is beaten in every objective by another that the search met."),
        table(columns, left=("", "new sensors")),
        in_the_files(len(designs) - len(kept)),
    )


def search(decision: Decision) -> Html:
    run = decision.run
    effort = f"{counted(run.get('evaluated') or 0, 'design')} in {number(run.get('seconds'), 3)} s"
    volume, at_the_top = None, decision.cautions if has_design(run) else decision.findings
    if run.get("hypervolume") is not None:
        corner = shown(run.get("hypervolume_reference"))
        volume = f" The front's hypervolume is {number(run['hypervolume'])}, up to the point ({corner})."
    plan = [with_labels(line, decision.config) for line in _plan(run)]
    return joined(
        tag("h3", "How it was found"),
        tag("p", "The method ", tag("b", run["method"]), f" scored {effort}.", volume),
        notes([note for note in decision.notes if note not in at_the_top]),
        folded("The plan of the search", notes(plan)) if plan else None,
    )


def _plan(run: Run) -> list[str]:
    """What the search used, and why anything faster did not apply."""
    if not (plan := run.get("plan")):
        return []
    from snd_jax.problem.plan import Plan  # its package loads JAX, which reading a result does not need

    return Plan(
        **{field.name: plan[field.name] for field in dataclasses.fields(Plan) if field.name in plan}
    ).lines()
