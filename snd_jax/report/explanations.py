"""Why a design does as well as it does, as tables of text: its stages, its budgets and what it misses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import outcomes, phrases
from snd_jax.report.decision import Columns
from snd_jax.report.phrases import NOT_ESTIMABLE, Run, heading, money, names, number, with_unit

MOST_SHARES = 3  # of one variable
MOST_MISSED = 4  # variables of one requirement


def stages(run: Run, typed: bool) -> Columns:
    """A row for each stage: what to buy, what is spent and left, and the value afterwards."""
    if not (rows := run.get("stages")):
        return {}
    currency = phrases.currency(run)
    left = accumulate(row["budget"] - row["cost"] for row in rows)
    return {
        "when": [f"stage {stage}" for stage in range(1, len(rows) + 1)],
        "buy": [names(row["sensors"], typed, 12) if row["sensors"] else "nothing" for row in rows],
        heading("budget", currency): [money(row["budget"]) for row in rows],
        "spent": [money(row["cost"]) for row in rows],
        "left over": [money(round(amount, 9)) for amount in left],
        heading(f"{phrases.objective(run)} after", phrases.objective_unit(run)): [
            NOT_ESTIMABLE if row["value"] is None else number(row["value"], 4) for row in rows
        ],
    }


def largest_shares(row: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The few records of a variable's budget that matter most, with the copies of a sensor as one."""
    copies = defaultdict(list)
    for record in row["budget"]:
        copies[record["sensor"]].append(record["share"])
    merged = [
        {"sensor": f"{len(own)} × " * (len(own) > 1) + name, "share": sum(own)}
        for name, own in copies.items()
    ]
    ranked = sorted(merged, key=lambda record: -record["share"])[:MOST_SHARES]
    return [record for record in ranked if record["share"] >= 0.005] or ranked


def share_text(record: Mapping[str, Any]) -> str:
    return f"{record['sensor']} {100 * record['share']:.0f} %"


def with_budget(details: Mapping[str, Any], most: int) -> list[Mapping[str, Any]]:
    """The variables that have an uncertainty budget; of more than `most`, the least certain."""
    return outcomes.least_certain([row for row in outcomes.asked(details) if row.get("budget")], most)


def budgets(rows: outcomes.Rows) -> Columns:
    """For each variable, the sensors that cause most of its variance, and the loss that is worst for it."""
    columns = {
        "variable": [row["name"] for row in rows],
        "largest shares of its variance": [", ".join(map(share_text, largest_shares(row))) for row in rows],
        "worst loss": [" and ".join(row.get("worst_loss", ())) for row in rows],
    }
    return {title: cells for title, cells in columns.items() if any(cells)}


def explained(run: Run) -> Iterator[tuple[str | None, Mapping[str, Any]]]:
    """The details of the main criterion, and of each requirement that has others, with its label."""
    details = run.get("details") or {}
    yield None, details
    for row in run.get("requirements", ()):
        if row.get("details") not in (None, details):
            yield row.get("label") or row["name"], row["details"]


def _requirement_missed(requirement: outcomes.Requirement) -> str:
    def missed(check: outcomes.Check) -> str:
        name = check.name if requirement.by_variable else "it"
        figure, limit = (
            with_unit(text, requirement.unit) for text in (check.text(check.after), number(check.limit, 4))
        )
        if check.after == float("inf"):
            return f"{name} is {check.infinite}"
        return (
            f"{name} is {figure}, which is {number(check.after - check.limit, 3)} over its limit of {limit}"
        )

    checks = [check for check in requirement.checks if not check.meets(check.after)]
    checks.sort(key=lambda check: -check.after / (abs(check.limit) or 1))
    rest = [f"{len(checks) - MOST_MISSED:,} more variables miss theirs"] * (len(checks) > MOST_MISSED)
    scenario = f" ({requirement.scenario})" if requirement.scenario else ""
    return f"The {requirement.label}{scenario}: {'; '.join([*map(missed, checks[:MOST_MISSED]), *rest])}."


def _limit_missed(miss: Mapping[str, Any]) -> str:
    name = miss["limit"]
    if "sensors" in miss:
        return f"{name} does not allow {listed(miss['sensors'], 6)}."
    if name.startswith(("limits.together", "limits.replace")):
        return f"{name} is not kept."
    side, word = ("at_most", "over") if "at_most" in miss else ("at_least", "short of")
    value, by, allowed = (money(miss[key]) for key in ("value", "by", side))
    return f"{name}: the design has {value}, which is {by} {word} the limit of {allowed}."


def misses(design: Run, objectives: Sequence[str]) -> list[str]:
    """A sentence for each limit that a scored design misses, which says by how much."""
    required, found = outcomes.requirements(design), []
    for miss in design.get("misses", ()):
        if "requirement" in miss:
            found.append(_requirement_missed(required[miss["requirement"]]))
        elif "objective" in miss:
            lost = listed(design["details"].get("not_estimable", ()), 6)
            found.append(
                f"The objective `{objectives[miss['objective']]}` has no value"
                + f": {lost} cannot be estimated" * bool(lost)
                + "."
            )
        else:
            found.append(_limit_missed(miss))
    return found
