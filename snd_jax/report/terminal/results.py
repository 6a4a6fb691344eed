"""What `snd run`, `snd evaluate` and `snd compare` print. The full tables are in the files."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from rich.text import Text

from snd_jax.errors import listed
from snd_jax.report import decision as words
from snd_jax.report import explanations, outcomes, phrases, sweeps
from snd_jax.report.decision import Columns, Decision
from snd_jax.report.next_steps import next_steps
from snd_jax.report.phrases import Run, counted, heading, money, names, number, printable, sensor_name
from snd_jax.report.terminal.tables import MOST_ROWS, Parts, console, least_width, table

MOST_PURCHASES = 30  # in a table; more are counted by type
MOST_VARIABLES = 30  # of a requirement or a criterion
MOST_BUDGETS = 10  # variables
MOST_NAMES = 40  # of one sensor type, in a cell


def _pastable(text: str) -> str:
    """With a plain minus sign."""
    return text.replace("−", "-")


def _number(value: Any, digits: int = phrases.DIGITS) -> str:
    return _pastable(number(value, digits))


def result(whole: Mapping[str, Any]) -> Parts:
    """The decision of a single run, or a row for each run of a sweep."""
    typed = phrases.is_typed(whole)
    yield Text(printable(whole["config"].get("title") or whole["name"]) + "\n", "bold")
    if len(whole["runs"]) == 1:
        yield from _run(Decision.of(whole, 0, typed))
    else:
        yield from _sweep(whole, typed)


def _sweep(whole: Mapping[str, Any], typed: bool) -> Parts:
    def answer(run: Run) -> str:
        if "front" in run:
            return f"a front of {len(run['front'])}"
        ties = f" (+{counted(len(run['ties']), 'tie')})" if run["ties"] else ""
        return names(run["sensors"], typed, MOST_NAMES) + ties if phrases.has_design(run) else "no design"

    runs, points = whole["runs"], sweeps.differences(whole)
    figures = {
        "value": [_pastable(words.value(run)) for run in runs],
        "status": [run["status"] for run in runs],
        "bound": ["" if run["status"] == "optimal" else _pastable(words.bound(run)) for run in runs],
        "cost": [
            "" if words.minimises_cost(run) else money(run["cost"], phrases.currency(run)) for run in runs
        ],
        "sensors": [answer(run) for run in runs],
    }
    settings = {
        f"{key} (swept)" if key in figures else key: [point.get(key, "–") for point in points]
        for key in dict.fromkeys(key for point in points for key in point)
    }
    yield from table(settings | figures, ("value", "bound", "cost"))
    methods = listed(dict.fromkeys(run["method"] for run in runs))
    evaluated, seconds = (sum(run[key] for run in runs) for key in ("evaluated", "seconds"))
    yield f"\n{len(runs)} runs by {methods}: {counted(evaluated, 'design')} in {seconds:.1f} s."
    yield from _caveats(runs)
    if (knee := sweeps.only_knee(runs)) is not None:
        yield f"Knee: {sweeps.sentence(points[knee])}. Beyond it, each further step gains less."
    for index in [index for index, run in enumerate(runs) if run["status"] == "infeasible"][:10]:
        yield f"{sweeps.sentence(points[index])}: {' '.join(Decision.of(whole, index, typed).findings)}"
    if not any(map(phrases.has_design, runs)):
        yield from _next_steps(Decision.of(whole, len(runs) - 1, typed))


def _next_steps(decision: Decision) -> Parts:
    if steps := next_steps(decision):
        yield "\nWhat to try next:"
        yield from (f"- {step}" for step in steps)


def _caveats(runs: Sequence[Run]) -> Parts:
    """What the statuses of a sweep do not prove."""
    if any(run["status"] == "feasible" for run in runs):
        yield "`feasible` is the best found, and is not proved best. No design is better than the bound."
    if any(run["status"] == "optimal" and run.get("standard_error") for run in runs):
        yield "The values are sampled, so `optimal` holds for the random draws used."
    if late := sum(run["stopped"] == "time_limit" and run["status"] != "optimal" for run in runs):
        yield f"{counted(late, 'run')} stopped at the time limit. Raise search.time_limit for more."


def _run(decision: Decision) -> Parts:
    run = decision.run
    if run["sweep"]:
        yield sweeps.sentence(sweeps.in_words(run["sweep"], decision.config))
    if "front" in run:
        yield from _front(run, decision.typed)
    else:
        yield from _answer(decision)
    yield f"Status {run['status']}. {words.verdict(run)}"
    yield decision.limits
    yield from decision.findings
    if "front" not in run and phrases.has_design(run):
        yield from _stages(run, decision.typed)
        yield from _purchases(decision)
        yield from _outcomes(decision)
    yield from _next_steps(decision)
    yield f"\nMethod {run['method']}: {counted(run['evaluated'], 'design')} in {run['seconds']:.1f} s."
    yield from (note for note in decision.notes if note not in decision.findings)


def _answer(decision: Decision) -> Parts:
    run = decision.run
    if not phrases.has_design(run):
        return
    # With prices, a table of the purchases follows.
    few = 0 < len(run["sensors"]) <= (3 if words.is_priced(run) else MOST_PURCHASES)
    yield words.headline(run) + (f": {names(run['sensors'], decision.typed)}" if few else "")
    if not words.minimises_cost(run):
        open_gap = run["bound"] is not None and run["status"] != "optimal"
        yield _pastable(
            f"{phrases.objective(run)} = {words.value(run)}"
            + " as the mean over the stages" * ("stages" in run)
            + f", bound {words.bound(run)}" * open_gap
        )


def _stages(run: Run, typed: bool) -> Parts:
    if columns := explanations.stages(run, typed):
        yield ""
        yield from table(columns, list(columns)[2:])


def _purchases(decision: Decision) -> Parts:
    run = decision.run
    if len(run["sensors"]) > MOST_PURCHASES:
        columns = decision.purchases_by_type()
        yield ""
        yield from table(columns, list(columns)[1:])
        yield "The places are in report.html and designs.csv."
        return
    if run["sensors"] and (words.is_priced(run) or run.get("replaced")):
        columns = decision.purchase_list()
        yield ""
        yield from table(columns, [title for title in columns if title.startswith(("price", "period"))])
    for label, key in (("Equally good", "ties"), ("Within the sampling error", "indistinct")):
        others = run.get(key) or []
        for other in others[:3]:
            out, added = phrases.change(run["sensors"], other, decision.typed)
            steps = [f"leave out {out}"] * bool(out) + [f"add {added}"] * bool(added)
            yield f"{label}: {'; '.join(steps)}."
        if len(others) > 3:
            yield f"result.json has {len(others) - 3} more such designs."


def _front(run: Run, typed: bool) -> Parts:
    front, knee = run["front"], run["knee"]
    rows = sorted({knee, *(round(step * (len(front) - 1) / 19) for step in range(20))})
    values = {
        heading(name, phrases.objective_unit(run, k)): [_number(front[row]["values"][k]) for row in rows]
        for k, name in enumerate(run["objectives"])
    }
    columns = values | {"sensors": [names(front[row]["sensors"], typed, MOST_NAMES) for row in rows]}
    yield from table(
        columns | {" ": ["knee" if row == knee and outcomes.has_knee(run) else "" for row in rows]},
        list(values),
    )
    part = f" ({len(rows)} shown)" * (len(rows) < len(front))
    yield f"\nThe front has {counted(len(front), 'design')}{part}; hypervolume {_number(run['hypervolume'])}."


def _figures(columns: Columns) -> Parts:
    """A table of names and then figures, without the columns that the terminal is too narrow for."""
    reach = itertools.accumulate(least_width(*column) + 2 for column in columns.items())
    fitting = list(columns)[: max(sum(edge - 2 <= console().width for edge in reach), 2)]
    yield from table({title: columns[title] for title in fitting}, fitting[1:])
    if len(fitting) < len(columns):
        yield f"A wider terminal also shows: {'; '.join(list(columns)[len(fitting) :])}."


def _outcomes(decision: Decision) -> Parts:
    """The requirements, the scenarios, and the variables that the main criterion asks about."""
    run, details = decision.run, decision.run["details"]
    required, main = outcomes.requirements(run), outcomes.main_criterion(run)
    for requirement in required:
        checks = requirement.tightest(MOST_VARIABLES)
        yield f"\nRequired: {requirement.title}"
        yield from _figures(requirement.columns(checks))
        if len(checks) < len(requirement.checks):
            yield f"These are nearest to their limits, of {len(requirement.checks):,}."
    if columns := outcomes.scenarios(run):
        yield ""
        yield from _figures(columns)
    is_shown = main is not None and main.requirement is not None and required[main.requirement].by_variable
    if not is_shown and (every := outcomes.asked(details)):
        rows = outcomes.least_certain(every, MOST_VARIABLES if len(every) <= MOST_VARIABLES else 10)
        yield (
            "" if len(rows) == len(every) else f"\nThe {len(rows)} least certain of {len(every):,} variables:"
        )
        yield from _figures(outcomes.variables(rows, before := outcomes.sds_before(run), decision))
        if scenario := outcomes.which_scenario(run if before else {"details": details}):
            yield f"These figures are those {scenario}."
    for key, value in details.items():
        if isinstance(value, bool | int | float | str) and key not in ("standard_error", "scenario"):
            yield f"{key.replace('_', ' ')}: {phrases.shown(value)}"
    if details.get("not_estimable"):
        yield f"not estimable: {listed(details['not_estimable'], MOST_ROWS)}"
    yield from details.get("notes", [])
    for label, explained in explanations.explained(run):
        if rows := explanations.with_budget(explained, MOST_BUDGETS):
            some = f", for the {len(rows)} least certain variables" * (
                len(outcomes.asked(explained)) > MOST_BUDGETS
            )
            yield f"\nUncertainty budget{f' of the {label}' if label else ''}{some}:"
            columns = explanations.budgets(rows)
            estimates = [
                ""
                if (value := decision.nominal(row["name"])) is None
                else f"{_number(value, 4)} ± {_number(row['sd'], 2)}"
                for row in rows
            ]
            yield from table({"variable": columns["variable"], "nominal ± sd": estimates} | columns)


def designs(
    objectives: Sequence[str], given: Sequence[str], records: Sequence[Run], config: Mapping[str, Any]
) -> Parts:
    """What `snd evaluate` found."""

    def value(record: Run, index: int) -> str:
        figure = record["values"][index]
        return "inf" if figure is None else _number(figure) if index else _pastable(phrases.value_of(record))

    figures = {
        heading(name, phrases.objective_unit(records[0], index)): [value(record, index) for record in records]
        for index, name in enumerate(objectives)
    }
    figures[heading("cost", phrases.currency(records[0]))] = [money(record["cost"]) for record in records]
    columns = {"design": [name or "none" for name in given]} | figures
    columns |= {"feasible": [phrases.shown(record["feasible"]) for record in records]}
    columns |= {"not estimable": [listed(record["details"].get("not_estimable", [])) for record in records]}
    yield from table(columns, list(figures), most=len(records))
    for name, record in zip(given, records, strict=True):
        if missed := explanations.misses(record, objectives):
            yield f"\n{phrases.shortened(name or 'none', 100)} misses:"
            yield from (f"- {line}" for line in missed)
    if len(records) == 1:
        details = records[0]["details"] | {"not_estimable": []}
        run = {**records[0], "objectives": objectives, "details": details}
        yield from _stages(run, typed=True)
        yield from _outcomes(Decision(run, config, typed=True))


def comparison(found: Mapping[str, Any]) -> Parts:
    """What `snd compare` found."""
    rows, weights = found["rows"], sorted(found["weights"], key=lambda candidate: -candidate["weight"])
    if found["title"]:
        yield Text(printable(found["title"]) + "\n", "bold")
    if found["sweep"]:
        settings = sweeps.sentence(sweeps.in_words(found["sweep"], found["config"]))
        yield f"The first run of the sweep: {settings}. --set picks another, and --sweep takes all.\n"
    columns = {
        "method": [row["method"] for row in rows],
        heading(found["objective"], phrases.objective_unit(found)): [_number(row["value"]) for row in rows],
    }
    columns |= {key: [_number(row[key], 3) for row in rows] for key in ("gap", "evaluated", "seconds")}
    yield from table(columns | {"status": [row["status"] for row in rows]}, list(columns)[1:])
    yield "\nThe gap is from the best bound. The times leave out compiling."
    yield from Decision(found, found["config"], typed=True).notes
    typed = phrases.several_types(weights)
    if shown := [candidate for candidate in weights if candidate["chosen"] or candidate["weight"] >= 0.005]:
        yield ""
        beside = {
            "candidate": [sensor_name(candidate, typed) for candidate in shown],
            "relaxed weight": [f"{candidate['weight']:.3f}" for candidate in shown],
            "best design": [str(int(candidate["chosen"])) for candidate in shown],
        }
        yield from table(beside, list(beside)[1:])
