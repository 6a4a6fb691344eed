"""The sections that say why: what each new sensor contributes, and where the uncertainty comes from."""

import math
from collections.abc import Mapping
from typing import Any

from snd_jax.config.tables.base import meaning_of
from snd_jax.errors import listed
from snd_jax.report import explanations, outcomes
from snd_jax.report.decision import Decision
from snd_jax.report.outcomes import Check
from snd_jax.report.page.answer import judged
from snd_jax.report.page.markup import Html, bars, folded, in_the_files, joined, table, tag
from snd_jax.report.phrases import Run, counted, heading, names, number

MOST_CONTRIBUTIONS = 30
MOST_REQUIREMENTS = 3  # that have a column each
MOST_UNFOLDED, MOST_BUDGETS = 12, 200


def _contribution(row: Mapping[str, Any], value: float, largest: float) -> Html:
    """How much the value would rise without one sensor. In a design that is not the best, it may fall."""
    if row["value_without"] is None:
        lost = (
            f" {listed(row['variables_lost'], 6)} cannot be estimated" if row.get("variables_lost") else None
        )
        return joined(tag("span.badge.knee", "essential"), lost)
    if (rise := row["value_without"] - value) > (noise := 1e-9 * abs(value)):
        return bars((rise / largest, ""))
    return tag("span.note", "better without it" if rise < -noise else "nothing")


def _by_requirement(rows: outcomes.Rows, run: Run) -> dict[str, list[Any]]:
    """Each requirement's value without each sensor. Of many requirements, only those that would be missed."""
    labels, cells = [], []
    for at, required in enumerate(run["requirements"]):
        unit = "× the limit" if required.get("relative") else required.get("unit")
        label, limit = required.get("label") or required["name"], required["at_most"]
        labels.append(f"{heading(label, unit)} (at most {number(limit, 4)})")
        check = Check(label, math.nan, math.nan, limit, meaning_of(required.get("criterion", "")).infinite)
        values = (row["requirements_without"][at] for row in rows)
        cells.append([judged(check, math.inf if value is None else value) for value in values])
    if len(labels) <= MOST_REQUIREMENTS:
        return dict(zip(labels, cells, strict=True))
    served = [
        joined(tag("div", labels[at], ": ", cells[at][position]) for at in row["serves"]) or "none"
        for position, row in enumerate(rows)
    ]
    return {"what is missed without it": served}


def contributions(decision: Decision) -> Html | None:
    """What would be, had each new sensor not been bought. Of many, those that matter most."""
    run = decision.run
    every, main = outcomes.by_contribution(run), outcomes.main_criterion(run)
    if not every or main is None:
        return None
    rows, has_requirements = every[:MOST_CONTRIBUTIONS], "serves" in every[0]
    columns: dict[str, list[Any]] = {"sensor": [names([row], decision.typed) for row in rows]}
    meaning = "Each row leaves out one sensor, and keeps the others."
    if any(row.get("staying") for row in rows):
        meaning += " The sensor that it replaces then stays."
    if main.requirement is None or not has_requirements:
        largest = max(main.value if row["value_without"] is None else row["value_without"] for row in rows)
        columns[heading("without it", main.unit)] = [number(row["value_without"], 4) for row in rows]
        columns["what it contributes"] = [
            _contribution(row, main.value, largest - main.value) for row in rows
        ]
        meaning += f" With all of them, the {main.name} is {main.text(main.value)}. Lower is better."
    if has_requirements:
        columns |= _by_requirement(rows, run)
        meaning += " ✗ marks a requirement that would then be missed, and so is served by that sensor."
    return joined(
        tag("h3", "What each new sensor contributes"),
        tag("p.note", meaning),
        table(columns, left=("sensor", "what it contributes", "what is missed without it")),
        in_the_files(len(every) - len(rows)),
    )


def _budget_table(rows: outcomes.Rows) -> Html:
    columns: dict[str, Any] = explanations.budgets(rows)
    shares = [list(enumerate(explanations.largest_shares(row))) for row in rows]
    columns["largest shares of its variance"] = [
        joined(
            tag(
                "div.shares",
                (
                    tag(f"i.rank{at}", style=f"width:{100 * min(max(one['share'], 0), 1):.1f}%")
                    for at, one in ranked
                ),
            ),
            (tag(f"span.share.rank{at}", explanations.share_text(one)) for at, one in ranked),
        )
        for ranked in shares
    ]
    return table(columns, left=columns)


def budgets(run: Run) -> Html | None:
    """The uncertainty budget of the variables that are asked about."""
    parts, has_losses = [], False
    for label, details in explanations.explained(run):
        if not (every := explanations.with_budget(details, MOST_BUDGETS)):
            continue
        first = outcomes.least_certain(every, MOST_UNFOLDED if len(every) > 2 * MOST_UNFOLDED else len(every))
        rest = [row for row in every if row not in first]
        scenario = outcomes.which_scenario({"details": details})
        has_losses |= any("worst_loss" in row for row in every)
        parts += [
            tag("h4", f"For the {label}") if label else None,
            tag("p.note", f"The figures are those {scenario}.") if scenario else None,
            _budget_table(first),
            folded(f"{counted(len(rest), 'variable')} with a smaller sd", _budget_table(rest))
            if rest
            else None,
            in_the_files(sum("budget" in row for row in details["variables"]) - len(every)),
        ]
    meaning = (
        "The share of each estimate's variance that a sensor's noise causes. "
        "A more precise sensor helps most where its share is large."
    ) + " The worst loss is the one that would leave the estimate least certain." * has_losses
    return (
        joined(tag("h3", "Where the uncertainty comes from"), tag("p.note", meaning), parts)
        if parts
        else None
    )
