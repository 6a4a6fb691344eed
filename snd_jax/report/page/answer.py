"""The top of a run's section: what to buy, what it costs, what it achieves and how sure that is."""

import math
from collections import defaultdict
from typing import Any

from snd_jax.config.tables.base import meaning_of
from snd_jax.report import decision as words
from snd_jax.report import explanations, outcomes, phrases
from snd_jax.report.decision import Decision
from snd_jax.report.next_steps import next_steps
from snd_jax.report.outcomes import Check, Requirement
from snd_jax.report.page.markup import Html, folded, in_the_files, joined, prose, table, tag, tiles
from snd_jax.report.phrases import Run, counted, has_design, money, names, number, with_unit

MOST_PURCHASES = 30  # in a table; more are counted by type, and their places listed
MOST_AT_THE_TOP, MOST_LISTED = 250, 5000  # places in a plain list
MOST_CHECKS = 30  # of one requirement, before the rest are folded away
MOST_FOLDED = 2000  # over all the requirements

_STATUS = {
    "optimal": "proved best",
    "feasible": "not proved",
    "infeasible": "infeasible",
    "unknown": "none found",
}


def badge(run: Run) -> Html:
    text = "proved front" if run.get("front") and run["status"] == "optimal" else _STATUS[run["status"]]
    return tag(f"span.badge.{run['status']}", text)


def answer(decision: Decision) -> Html:
    run = decision.run
    head = joined(
        tag("h2", words.headline(run), " ", badge(run)),
        tag("p.verdict", words.verdict(run)),
        tag("p.note", decision.limits),
    )
    if not has_design(run):
        steps = tag("ol", (tag("li", prose(step)) for step in next_steps(decision)))
        return joined(
            head, (tag("p", prose(note)) for note in decision.findings), tag("h3", "What to try next"), steps
        )
    sides = _purchases(decision), joined(_requirements(run), _scenarios(run))
    installed = f"Already installed: {names(run.get('installed', ()), decision.typed, 60)}."
    return joined(
        head,
        (tag("p.caution", prose(note)) for note in decision.cautions),
        _on_the_front(run) if run.get("front") else None,
        None if words.minimises_cost(run) else _objectives(run),
        _stages(decision),
        tag("div.sides", (tag("div", side) for side in sides if side)),
        tag("p.note", installed) if run.get("installed") else None,
    )


def _on_the_front(run: Run) -> Html:
    front = f"a front of {counted(len(run['front']), 'design')}, listed below"
    if outcomes.has_knee(run):
        return tag("p", f"This design is the knee of {front}.")
    return tag("p", f"This design is one of {front}. The front has no knee, so none of them stands out.")


def _stages(decision: Decision) -> Html | None:
    columns = explanations.stages(decision.run, decision.typed)
    if not columns:
        return None
    columns["when"] = [tag("span.name", when) for when in columns["when"]]
    return joined(tag("h3", "When to buy"), table(columns, left=("when", "buy")))


def _objectives(run: Run) -> Html | None:
    figures: dict[str, str | None] = {
        phrases.objective(run, index): with_unit(number(value), phrases.objective_unit(run, index))
        for index, value in enumerate(outcomes.objective_values(run))
    }
    figures[phrases.objective(run)] = words.value(run)
    if "stages" in run:
        figures = {f"mean {name} over the stages": text for name, text in figures.items()}
    main, before = outcomes.main_criterion(run), (run.get("before") or {}).get("value")
    if main is not None and main.requirement is None and before is not None and run["sensors"]:
        figures[f"{main.name} " * (len(figures) > 1 or "stages" in run) + "with no new sensor"] = main.text(
            before
        )
    if run["status"] != "optimal" and run.get("bound") is not None and not run.get("front"):
        figures["proved lower bound"] = words.bound(run)
    if run.get("ties"):
        figures["equally good designs"] = f"{len(run['ties']):,} more"
    return tiles(figures)


def _purchases(decision: Decision) -> Html | None:
    run = decision.run
    if not run["sensors"]:
        return None
    is_long = len(run["sensors"]) > MOST_PURCHASES
    columns = decision.purchases_by_type() if is_long else decision.purchase_list()
    first, *_, last = columns
    total = {first: "total", last: money(run["cost"])} if last.startswith("price") else None
    later = "Their places are listed after the drawings, and in designs.csv."
    return joined(
        tag("h3", "What to buy"),
        table(
            columns,
            ("stage", "place", "from → to", "sensor", "replaces"),
            total if len(columns[first]) > 1 else None,
        ),
        _places(run) if is_long and len(run["sensors"]) <= MOST_AT_THE_TOP else None,
        tag("p.note", later) if len(run["sensors"]) > MOST_AT_THE_TOP else None,
    )


def long_purchase_list(run: Run) -> Html | None:
    """The places of the new sensors, if there are too many for the top of the page."""
    if len(run["sensors"]) <= MOST_AT_THE_TOP:
        return None
    return joined(tag("h3", "Where to install them"), _places(run))


def _places(run: Run) -> Html:
    sensors = run["sensors"]
    by_type = defaultdict[str, list[Html]](list)
    for sensor in sensors[:MOST_LISTED]:
        kind = sensor["sensor"] + (f" (stage {sensor['stage']})" if "stage" in sensor else "")
        by_type[kind].append(
            tag("li", "+".join([phrases.sensor_name(sensor, typed=False), *phrases.places(sensor)[1:]]))
        )
    replaced = run.get("replaced")
    width = min(max(len(item) - len("<li></li>") for items in by_type.values() for item in items), 30) + 1
    return joined(
        (
            [tag("p", tag("b", kind), " at:"), tag("ul.places", items, style=f"column-width:{width}ch")]
            for kind, items in by_type.items()
        ),
        in_the_files(len(sensors) - MOST_LISTED, "designs.csv"),
        tag("p", f"They replace: {names(replaced, True, MOST_LISTED)}.") if replaced else None,
    )


def judged(check: Check, figure: float) -> str:
    """A figure, marked as meeting its limit or not."""
    if math.isnan(figure):
        return "–"
    mark = " ✓" if check.meets(figure) else " ✗"
    return tag("span.good" if check.meets(figure) else "span.bad", check.text(figure), mark)


def _checks(requirement: Requirement, checks: list[Check]) -> Html:
    columns: dict[str, Any] = requirement.columns(checks)
    columns["before"] = [judged(check, check.before) for check in checks]
    columns["after"] = [judged(check, check.after) for check in checks]
    return table(columns, left=("variable",))


def _requirements(run: Run) -> Html | None:
    parts: list[Any] = []
    for requirement in (required := outcomes.requirements(run)):
        room = MOST_FOLDED // len(required)
        first, meaning = requirement.tightest(MOST_CHECKS), meaning_of(requirement.criterion).definition
        parts += [
            tag("h4", requirement.title),
            tag("p.note", meaning) if meaning else None,
            _checks(requirement, first),
        ]
        if rest := [check for check in requirement.checks if check not in first]:
            parts += [
                tag(
                    "p.note",
                    f"These are nearest to their limits. The other {len(rest):,} meet theirs too.",
                ),
                folded(
                    "Show them",
                    _checks(requirement, rest[:room]),
                    in_the_files(len(rest) - room),
                ),
            ]
    return joined(tag("h3", "Requirements, before and after"), parts) if parts else None


def _scenarios(run: Run) -> Html | None:
    columns = outcomes.scenarios(run)
    return joined(tag("h3", "In each scenario"), table(columns, left=("scenario",))) if columns else None
