"""What a design achieves, as tables of text: its requirements, its scenarios and its variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from snd_jax.config.tables.base import meaning_of
from snd_jax.report import phrases
from snd_jax.report.decision import Columns, Decision
from snd_jax.report.phrases import NOT_ESTIMABLE, Run, heading, number, shortened, shown, with_unit
from snd_jax.search import pareto
from snd_jax.study.labels import coverage_factor

Rows = Sequence[Mapping[str, Any]]

DIGITS = 4
# A figure within this share of its limit meets it, as in the searches.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Check:
    """One figure against its limit. Infinity is a figure that cannot be estimated; NaN is not recorded."""

    name: str
    before: float
    after: float
    limit: float
    infinite: str = NOT_ESTIMABLE  # what an infinite figure is called

    def meets(self, figure: float) -> bool:
        return figure <= self.limit + TOLERANCE * abs(self.limit)

    def text(self, figure: float) -> str:
        """With as many digits as it takes not to look on the wrong side of the limit."""
        if figure == math.inf:
            return self.infinite
        digits = next(
            (n for n in range(DIGITS, 10) if self.meets(float(f"{figure:.{n}g}")) == self.meets(figure)), 10
        )
        return number(figure, digits)


@dataclass(frozen=True)
class Requirement:
    """A requirement of a run: a check for each of its variables, or a single check of its value."""

    label: str
    criterion: str
    unit: str | None
    checks: list[Check]
    by_variable: bool
    scenario: str | None  # which scenario the variables' figures are from, in words
    confidence: float | None = None  # if the figures are sds, and intervals are asked for

    @property
    def title(self) -> str:
        return heading(self.label, self.unit) + (f" ({self.scenario})" if self.scenario else "")

    def tightest(self, most: int) -> list[Check]:
        """All the checks in their order or, if there are more than `most`, those nearest their limits."""
        if len(self.checks) <= most:
            return self.checks
        return sorted(self.checks, key=lambda check: -check.after / (check.limit or 1))[:most]

    def columns(self, checks: Sequence[Check]) -> Columns:
        return {
            "variable": [check.name for check in checks],
            "before": [check.text(check.before) for check in checks],
            "after": [check.text(check.after) for check in checks],
            "limit": [number(check.limit, DIGITS) for check in checks],
        } | self._intervals(checks)

    def _intervals(self, checks: Sequence[Check]) -> Columns:
        if self.confidence is None:
            return {}
        factor = coverage_factor(self.confidence)
        return {
            f"± at {phrases.level(self.confidence)}": [number(factor * check.after, 3) for check in checks]
        }


def _figure(record: Mapping[str, Any] | None, key: str) -> float:
    """result.json has null for infinity."""
    return math.nan if record is None else math.inf if record.get(key) is None else record[key]


def asked(details: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The rows of the variables that a criterion asks about."""
    return [row for row in details.get("variables", ()) if row.get("key", True)]


def _checks_by_variable(record: Mapping[str, Any], infinite: str) -> list[Check]:
    """A check for each variable, if the requirement's value is the worst of one of the variables' columns."""
    rows, limits = asked(record.get("details") or {}), record.get("limits", record["at_most"])
    limits = limits if isinstance(limits, list) else [limits] * len(rows)
    if not rows or len(limits) != len(rows) or min(limits) <= 0:
        return []
    earlier = {row["name"]: row for row in asked(record.get("before", {}).get("details", {}))}
    for key in (record.get("criterion", ""), "variance"):
        checks = [
            Check(row["name"], _figure(earlier.get(row["name"]), key), _figure(row, key), limit, infinite)
            for row, limit in zip(rows, limits, strict=True)
        ]
        worst = max(check.after / check.limit for check in checks)
        if key in rows[0] and math.isclose(worst, _figure(record, "value") / record["at_most"], rel_tol=1e-6):
            return checks
    return []


def which_scenario(record: Mapping[str, Any]) -> str | None:
    """The scenario that a run's or a requirement's details are from: the worst, before and after."""
    after = (record.get("details") or {}).get("scenario")
    before = record.get("before", {}).get("details", {})
    if after is None or before.get("scenario", after) == after:
        return after and f"in the worst scenario, {after}"
    return f"in the worst scenario: {before['scenario']} before, and {after} after"


def requirements(run: Run) -> list[Requirement]:
    """Each requirement before and after the purchase, against its limit."""
    found = []
    for record in run.get("requirements", ()):
        label, unit = record.get("label") or record["name"], record.get("unit")
        criterion = record.get("criterion", "")
        infinite = meaning_of(criterion).infinite
        level = run.get("confidence") if meaning_of(criterion).is_sd else None
        if checks := _checks_by_variable(record, infinite):
            found.append(Requirement(label, criterion, unit, checks, True, which_scenario(record), level))
            continue
        scale, unit = (100, "% of the limit") if record.get("relative") else (1, unit)
        figures = _figure(record.get("before"), "value"), _figure(record, "value"), record["at_most"]
        before, after, limit = (scale * figure for figure in figures)
        name = "worst variable" if record.get("relative") else "value"
        found.append(
            Requirement(label, criterion, unit, [Check(name, before, after, limit, infinite)], False, None)
        )
    return found


@dataclass(frozen=True)
class MainCriterion:
    """The first criterion that is not a price. A run's `details`, `before` and `contributions` are of it."""

    name: str
    value: float
    unit: str | None
    requirement: int | None  # its position among the requirements, unless it is an objective

    def text(self, figure: float | None) -> str:
        return NOT_ESTIMABLE if figure is None else with_unit(number(figure), self.unit)


def objective_values(run: Run) -> list[float]:
    """The design's value under each objective."""
    design = run["front"][run.get("knee") or 0] if run.get("front") else run
    return list(design.get("values", [run["value"]]))


def has_knee(run: Run) -> bool:
    """Whether a run's front bends enough for its `knee` to stand out."""
    return pareto.has_knee([design["values"] for design in run["front"]])


def main_criterion(run: Run) -> MainCriterion | None:
    for index, name in enumerate(run.get("objectives") or ["value"]):
        if not phrases.is_price(name):
            meaning, unit = phrases.objective(run, index), phrases.objective_unit(run, index)
            value = run["stages"][-1]["value"] if "stages" in run else objective_values(run)[index]
            return MainCriterion(meaning, value, unit, None)
    for index, record in enumerate(run.get("requirements", ())):
        if not phrases.is_price(record.get("criterion", "")):
            unit = "× the limit" if record.get("relative") else record.get("unit")
            return MainCriterion(record.get("label") or record["name"], record["value"], unit, index)
    return None


def by_contribution(run: Run) -> list[Mapping[str, Any]]:
    """The new sensors whose contribution is known, those that matter most first."""
    rows = [row for row in run.get("contributions", ()) if "value_without" in row]
    if not rows or "serves" not in rows[0] or not all(map(phrases.is_price, run["objectives"])):
        return sorted(rows, key=lambda row: -_figure(row, "value_without"))

    def excess(row: Mapping[str, Any]) -> float:
        """How far over its limit the worst requirement would be, as a share of that limit."""
        pairs = zip(
            row["requirements_without"], (need["at_most"] for need in run["requirements"]), strict=True
        )
        return max(
            math.inf if value is None else (value - limit) / (abs(limit) or 1) for value, limit in pairs
        )

    return sorted(rows, key=excess, reverse=True)


def scenarios(run: Run) -> Columns:
    """Each scenario's weight, and its value under the main criterion and under each requirement."""
    main, explained = main_criterion(run), {}
    if main is not None and main.requirement is None:
        explained[heading(main.name, main.unit)] = run.get("details") or {}
    for record in run.get("requirements", ()):
        unit = "× the limit" if record.get("relative") else record.get("unit")
        explained[heading(record.get("label") or record["name"], unit)] = record.get("details") or {}
    columns: Columns = {}
    for title, details in explained.items():
        if rows := details.get("scenarios"):
            columns.setdefault("scenario", [str(row["name"]) for row in rows])
            if len({row.get("weight") for row in rows}) > 1:
                columns.setdefault("weight", [number(row.get("weight"), 3) for row in rows])
            columns[title] = [NOT_ESTIMABLE if row["value"] is None else number(row["value"]) for row in rows]
    return columns


def sds_before(run: Run) -> dict[str, float | None]:
    """Each variable's standard deviation with no new sensor; empty if there is nothing to compare with."""
    rows = ((run.get("before") or {}).get("details") or {}).get("variables", ())
    sds = {row["name"]: row.get("sd") for row in rows}
    return sds if run.get("installed") or any(sd is not None for sd in sds.values()) else {}


def least_certain(rows: Rows, most: int) -> list[Mapping[str, Any]]:
    """All the rows in their order or, if there are more than `most`, those of largest standard deviation."""
    if len(rows) <= most:
        return list(rows)
    return sorted(rows, key=lambda row: -_figure(row, "sd"))[:most]


def _status(row: Mapping[str, Any]) -> str:
    if row["measured"]:
        return "redundant" if row.get("redundant") else "measured"
    return "–" if row.get("sd") is None else "inferred"


def variables(rows: Rows, earlier: Mapping[str, float | None], decision: Decision) -> Columns:
    """The variables' standard deviations before and after, and then the criterion's further figures."""

    def spread(sd: float | None) -> str:
        return NOT_ESTIMABLE if sd is None else number(sd, DIGITS)

    units = [decision.unit(row["name"]) for row in rows]
    common = units[0] if len(set(units)) == 1 else None
    columns = {"variable": [row["name"] for row in rows]}
    if any(units) and not common:
        columns["unit"] = [unit or "" for unit in units]
    if any(nominal := [decision.nominal(row["name"]) for row in rows]):
        columns[heading("nominal", common)] = [number(value, DIGITS) for value in nominal]
    if earlier:
        columns[heading("sd before", common)] = [spread(earlier.get(row["name"])) for row in rows]
    if any("sd" in row for row in rows):
        columns[heading("sd after" if earlier else "sd", common)] = [spread(row.get("sd")) for row in rows]
    if (level := decision.run.get("confidence")) and any(row.get("half_width") for row in rows):
        columns[f"± at {phrases.level(level)}"] = [number(row.get("half_width"), 3) for row in rows]
    shares = [
        100 * row["sd"] / abs(size)
        if row.get("sd") is not None and (size := decision.nominal(row["name"]))
        else None
        for row in rows
    ]
    if any(shares):
        flows = all(row["name"] in decision.streams for row in rows)
        columns[f"sd, % of {'flow' if flows else 'nominal'}"] = [number(share, 3) for share in shares]
    keys = dict.fromkeys(key for row in rows for key in row if row[key] is not None)
    # The precision repeats the sd. So does a variance, unless there is another one to set it against.
    repeated = {"name", "sd", "observable", "key", "precision", *(f"{key}_standard_error" for key in keys)}
    repeated |= {"half_width", "budget", "worst_loss"}
    repeated |= set() if any(key.endswith("_variance") for key in keys) else {"variance"}
    if all("measured" in row for row in rows):
        columns["known as"] = [_status(row) for row in rows]
        repeated |= {"measured", "redundant"}
    for key in (key for key in keys if key not in repeated):
        columns[heading(key.replace("_", " "), common if key == "detectable_bias" else None)] = [
            phrases.value_of({"value": row.get(key), "standard_error": error})
            if (error := row.get(f"{key}_standard_error"))
            else number(row[key], DIGITS)
            if type(row.get(key)) is float
            else shortened(shown(row.get(key)), 60)
            for row in rows
        ]
    return columns
