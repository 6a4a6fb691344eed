"""The report of `snd evaluate --out`: given designs beside each other, with the limits that each misses."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from snd_jax.report import explanations, outcomes, phrases
from snd_jax.report.decision import Decision
from snd_jax.report.page import reasons
from snd_jax.report.page.answer import judged
from snd_jax.report.page.markup import Html, document, folded, in_the_files, joined, prose, table, tag
from snd_jax.report.phrases import NOT_ESTIMABLE, Run, heading, money, number

MOST_ROWS = 60  # of a table of variables
MOST_SENSORS = 500


def page(evaluation: Mapping[str, Any]) -> str:
    """The whole of report.html for a parsed evaluation.json."""
    config, objectives = evaluation["config"], evaluation["objectives"]
    designs = {
        f"Design {at}": design | {"objectives": objectives}
        for at, design in enumerate(evaluation["designs"], 1)
    }
    first = next(iter(designs.values()))
    typed = phrases.is_typed({"config": config, "runs": designs.values()})
    decision = Decision(first, config, typed)
    body = tag(
        "section.card",
        tag("h2", _headline(designs)),
        tag("p.note", decision.limits),
        _summary(designs, typed),
        _misses(designs),
        _requirements(designs),
        _variables(designs, decision),
        _sensors(designs, typed),
        (_further(name, design, typed) for name, design in designs.items()),
    )
    footer = tag(
        "footer",
        f"Lower values are better. Made by snd_jax {evaluation['version']}. ",
        "evaluation.json holds every figure.",
    )
    return document(config.get("title") or evaluation["name"], body, footer)


def _headline(designs: Mapping[str, Run]) -> str:
    feasible = {name: design for name, design in designs.items() if design["feasible"]}
    if len(designs) == 1:
        return "The design meets every limit" if feasible else "The design misses a limit"
    if not feasible:
        return f"None of the {len(designs)} designs meets every limit"
    if len(feasible) == 1:
        return f"Only {next(iter(feasible)).lower()} meets every limit"
    first = next(iter(feasible.values()))
    tally = f"{len(feasible)} of the {len(designs)} designs meet every limit"
    if len(first["values"]) > 1:
        return tally
    least = min(design["value"] for design in feasible.values())
    best = [name.lower() for name, design in feasible.items() if design["value"] <= least + 1e-9 * abs(least)]
    has = "has" if len(best) == 1 else "have"
    return f"{tally}. Of those, {' and '.join(best)} {has} the lowest {phrases.objective(first)}"


def _summary(designs: Mapping[str, Run], typed: bool) -> Html:
    every = list(designs.values())
    columns: dict[str, list[Any]] = {
        "design": [tag("span.name", name) for name in designs],
        "new sensors": [phrases.names(design["sensors"], typed, 8) for design in every],
        heading("cost", phrases.currency(every[0])): [money(design["cost"]) for design in every],
    }
    for at, name in enumerate(every[0]["objectives"]):
        if name != "cost":
            columns[
                phrases.objective_heading(every[0], at) + " (mean over the stages)" * ("stages" in every[0])
            ] = [
                NOT_ESTIMABLE
                if design["values"][at] is None
                else number(design["values"][at])
                if at
                else phrases.value_of(design)
                for design in every
            ]
    columns["limits"] = [
        tag("span.badge.optimal", "all met")
        if design["feasible"]
        else tag("span.badge.infeasible", f"misses {len(design['misses'])}")
        for design in every
    ]
    return table(columns, left=("design", "new sensors", "limits"))


def _misses(designs: Mapping[str, Run]) -> Html | None:
    parts = [
        [
            tag("h4", name),
            tag("ul", (tag("li", prose(line)) for line in explanations.misses(design, design["objectives"]))),
        ]
        for name, design in designs.items()
        if design["misses"]
    ]
    return joined(tag("h3", "The limits that are missed"), parts) if parts else None


def _requirements(designs: Mapping[str, Run]) -> Html | None:
    parts = []
    for same in zip(*map(outcomes.requirements, designs.values()), strict=True):
        checks = [{check.name: check for check in requirement.checks} for requirement in same]
        every = {name: check for own in checks for name, check in own.items()}
        nearest = sorted(
            every,
            key=lambda name: -max(own[name].after / (own[name].limit or 1) for own in checks if name in own),
        )
        rows = list(every) if len(every) <= MOST_ROWS else nearest[:MOST_ROWS]
        columns: dict[str, list[Any]] = {
            "variable": rows,
            "limit": [number(every[row].limit, 4) for row in rows],
            "no new sensor": [judged(every[row], every[row].before) for row in rows],
        }
        for name, own in zip(designs, checks, strict=True):
            columns[name] = [judged(own[row], own[row].after) if row in own else "–" for row in rows]
        title = heading(same[0].label, same[0].unit) + " (in each design's worst scenario)" * bool(
            same[0].scenario
        )
        parts += [
            tag("h4", title),
            table(columns, left=("variable",)),
            in_the_files(len(every) - len(rows), "evaluation.json"),
        ]
    return joined(tag("h3", "Requirements"), parts) if parts else None


def _variables(designs: Mapping[str, Run], decision: Decision) -> Html | None:
    asked = outcomes.asked(decision.run["details"])
    if not (rows := [row["name"] for row in outcomes.least_certain(asked, MOST_ROWS) if "sd" in row]):
        return None
    columns: dict[str, list[Any]] = {"variable": [heading(row, decision.unit(row)) for row in rows]}
    for name, design in designs.items():
        found = {row["name"]: row for row in design["details"]["variables"]}
        columns[name] = [_spread(found.get(row, {})) for row in rows]
    level = decision.run.get("confidence")
    return joined(
        tag("h3", "How well each variable is known"),
        tag(
            "p.note",
            "The standard deviation of each estimate"
            + (f", and its interval at {phrases.level(level)}." if level else "."),
        ),
        table(columns, left=("variable",)),
        in_the_files(len(asked) - len(rows), "evaluation.json"),
    )


def _spread(row: Mapping[str, Any]) -> str:
    if row.get("sd") is None:
        return NOT_ESTIMABLE
    return number(row["sd"], 4) + (f" (± {number(row['half_width'], 3)})" if "half_width" in row else "")


def _sensors(designs: Mapping[str, Run], typed: bool) -> Html | None:
    """Which design has which sensor, with those in which they differ first."""
    held: Sequence[Counter[str]] = [
        Counter(phrases.sensor_label(sensor, typed) for sensor in design["sensors"])
        for design in designs.values()
    ]
    every = sorted(
        dict.fromkeys(name for own in held for name in own),
        key=lambda name: len({own[name] for own in held}) == 1,
    )
    if len(designs) == 1 or not every:
        return None
    rows = every[:MOST_SENSORS]
    columns = {"sensor": rows} | {
        name: [
            "–" if not own[row] else "●" * min(own[row], 1) + f" × {own[row]}" * (own[row] > 1)
            for row in rows
        ]
        for name, own in zip(designs, held, strict=True)
    }
    return joined(
        tag("h3", "Which design has which sensor"),
        table(columns, left=("sensor",)),
        in_the_files(len(every) - len(rows), "evaluation.json"),
    )


def _further(name: str, design: Run, typed: bool) -> Html | None:
    stages = explanations.stages(design, typed)
    parts = joined(table(stages, left=("when", "buy")) if stages else None, reasons.budgets(design))
    return (
        folded(f"{name}: {'its stages, and ' * bool(stages)}where its uncertainty comes from", parts)
        if parts
        else None
    )
