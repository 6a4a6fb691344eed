"""Results as tables for the terminal. Every cell is plain text, never markup."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from rich.text import Text

from snd_jax.errors import listed
from snd_jax.report import phrases, sweeps
from snd_jax.report.phrases import Run, money, names, number, printable, sensor_name
from snd_jax.report.terminal.tables import MOST_ROWS, Parts, console, least_width, table

MOST_NAMES = 40  # of one sensor type, in a cell
DIGITS = 7


def _number(value: Any, digits: int = DIGITS) -> str:
    """With a plain minus sign, so that it can be pasted."""
    return number(value, digits).replace("−", "-")


def _value(record: Run) -> str:
    return phrases.value_of(record, DIGITS).replace("−", "-")


def result(whole: Mapping[str, Any]) -> Parts:
    """The answer of a single run in full, or a row per run of a sweep."""
    runs, typed = whole["runs"], phrases.is_typed(whole)
    yield Text(printable(whole["config"].get("title") or whole["name"]) + "\n", "bold")
    if len(runs) == 1:
        yield from _run(runs[0], typed, phrases.flows(sweeps.config_of(whole, 0)["plant"]))
    else:
        yield from _sweep(runs, typed)


def _sweep(runs: Sequence[Run], typed: bool) -> Parts:
    def answer(run: Run) -> str:
        if "front" in run:
            return f"a front of {len(run['front'])}"
        ties = f" (+{phrases.counted(len(run['ties']), 'tie')})" if run["ties"] else ""
        return names(run["sensors"], typed, MOST_NAMES) + ties if phrases.has_design(run) else "no design"

    points = sweeps.differences(runs)
    keys = list(dict.fromkeys(key for point in points for key in point))
    short = [key.rpartition(".")[2] for key in keys]
    own = {
        "value": [_value(run) for run in runs],
        "status": [run["status"] for run in runs],
        "bound": ["" if run["status"] == "optimal" else _number(run["bound"]) for run in runs],
        "cost": [money(run["cost"]) for run in runs],
        "sensors": [answer(run) for run in runs],
    }
    headings = short if len({*short, *own}) == len(short) + len(own) else keys
    columns = {
        f"{heading} (swept)" if heading in own else heading: [phrases.setting(at.get(key)) for at in points]
        for heading, key in zip(headings, keys, strict=True)
    }
    yield from table(columns | own, ("value", "bound", "cost"))
    methods = listed(dict.fromkeys(run["method"] for run in runs))
    evaluated, seconds = (sum(run[key] for run in runs) for key in ("evaluated", "seconds"))
    yield f"\n{len(runs)} runs by {methods}: {phrases.counted(evaluated, 'design')} in {seconds:.1f} s."
    yield from _caveats(runs)
    if (knee := sweeps.only_knee(runs)) is not None:
        yield f"Knee: {phrases.settings(points[knee])}. Beyond it, each further step gains less."
    failed = [(point, run) for point, run in zip(points, runs, strict=True) if run["status"] == "infeasible"]
    for point, run in failed[:10]:
        yield f"{phrases.settings(point)}: {' '.join(phrases.findings(run))}"


def _caveats(runs: Sequence[Run]) -> Parts:
    """What the statuses of a sweep do not prove."""
    if any(run["status"] == "feasible" for run in runs):
        yield "`feasible` is the best found, and is not proved best. No design can beat a bound."
    if any(run["status"] == "optimal" and run.get("standard_error") for run in runs):
        yield "The values are sampled, so `optimal` holds for the random draws used."
    if late := sum(run["stopped"] == "time_limit" and run["status"] != "optimal" for run in runs):
        yield f"{phrases.counted(late, 'run')} stopped at the time limit. Raise search.time_limit for more."


def _run(run: Run, typed: bool, flows: Mapping[str, float]) -> Parts:
    if run["sweep"]:
        yield phrases.settings(run["sweep"])
    if "front" in run:
        yield from _front(run, typed)
    elif phrases.has_design(run):
        yield phrases.headline(run) + f": {names(run['sensors'], typed, 200)}" * bool(run["sensors"])
        bound = (
            "" if run["bound"] is None or run["status"] == "optimal" else f", bound {_number(run['bound'])}"
        )
        yield f"{phrases.objective(run)} = {_value(run)}{bound}"
        for label, others in (
            ("Equally good", run["ties"]),
            ("Within the sampling error", run.get("indistinct")),
        ):
            if others:
                yield f"{label}: {listed((f'[{names(other, typed, MOST_NAMES)}]' for other in others), 3)}"
    yield f"Status {run['status']}. {phrases.verdict(run)}"
    yield from phrases.findings(run)
    yield from _requirements(run["requirements"])
    yield f"Method {run['method']}: {phrases.counted(run['evaluated'], 'design')} in {run['seconds']:.1f} s."
    yield from (note for note in run["notes"] if note not in phrases.findings(run))
    if "front" not in run:
        yield from _details(run["details"], phrases.before(run), flows)


def _front(run: Run, typed: bool) -> Parts:
    front, knee = run["front"], run["knee"]
    rows = sorted({knee, *(round(step * (len(front) - 1) / 19) for step in range(20))})
    columns = {
        name: [_number(front[row]["values"][k]) for row in rows] for k, name in enumerate(run["objectives"])
    }
    columns |= {"sensors": [names(front[row]["sensors"], typed, MOST_NAMES) for row in rows]}
    yield from table(columns | {" ": ["knee" if row == knee else "" for row in rows]}, run["objectives"])
    part = f" ({len(rows)} shown)" * (len(rows) < len(front))
    size, volume = phrases.counted(len(front), "design"), _number(run["hypervolume"])
    yield f"\nThe front has {size}{part}; hypervolume {volume}."


def _requirements(records: Sequence[Run]) -> Parts:
    for record in records:
        limit = "" if record.get("relative") else f", at most {phrases.limit(record)}"
        yield f"{record['name']}: {phrases.achieved(record, DIGITS)}{limit}"


def _details(details: Mapping[str, Any], before: Mapping[str, Any], flows: Mapping[str, float]) -> Parts:
    if variables := details.get("variables"):
        columns = phrases.variables(variables, before, flows)
        reach = itertools.accumulate(least_width(*column) + 2 for column in columns.items())
        fitting = list(columns)[: max(sum(edge - 2 <= console().width for edge in reach), 2)]
        yield ""
        yield from table({heading: columns.pop(heading) for heading in fitting}, fitting[1:])
        if columns:
            yield f"A wider terminal also shows: {'; '.join(columns)}."
    for key, value in details.items():
        is_figure = isinstance(value, bool | int | float | str) and key != "standard_error"
        if is_figure or (key == "not_estimable" and value):
            text = phrases.shown(value) if is_figure else listed(value, MOST_ROWS)
            yield f"{key.replace('_', ' ')}: {text}"
    yield from details.get("notes", [])


def designs(objectives: Sequence[str], given: Sequence[str], records: Sequence[Run]) -> Parts:
    """What `snd evaluate` found."""

    def value(record: Run, index: int) -> str:
        own = record["values"][index]
        return "inf" if own is None else _number(own) if index else _value(record)

    columns = {"design": [name or "none" for name in given]}
    columns |= {name: [value(record, index) for record in records] for index, name in enumerate(objectives)}
    columns |= {"cost": [money(record["cost"]) for record in records]}
    columns |= {"feasible": [phrases.shown(record["feasible"]) for record in records]}
    columns |= {"not estimable": [listed(record["details"].get("not_estimable", [])) for record in records]}
    yield from table(columns, (*objectives, "cost"), most=len(records))
    if len(records) == 1:
        yield from _requirements(records[0]["requirements"])
        yield from _details(records[0]["details"] | {"not_estimable": []}, {}, {})


def comparison(found: Mapping[str, Any]) -> Parts:
    """What `snd compare` found."""
    rows, weights = found["rows"], sorted(found["weights"], key=lambda own: -own["weight"])
    yield Text(printable(found["title"]) + "\n", "bold")
    if found["sweep"]:
        yield f"The first run of the sweep: {phrases.settings(found['sweep'])}. --set picks another.\n"
    columns = {
        "method": [row["method"] for row in rows],
        found["objective"]: [_number(row["value"]) for row in rows],
    }
    columns |= {key: [_number(row[key], 3) for row in rows] for key in ("gap", "evaluated", "seconds")}
    yield from table(columns | {"status": [row["status"] for row in rows]}, list(columns)[1:])
    yield "\nThe gap is from the best bound. Times include compiling, unless that was cached."
    yield from found["notes"]
    typed = phrases.several_types(weights)
    if shown := [own for own in weights if own["chosen"] or own["weight"] >= 0.005]:
        yield ""
        beside = {
            "candidate": [sensor_name(own, typed) for own in shown],
            "relaxed weight": [f"{own['weight']:.3f}" for own in shown],
            "best design": [str(int(own["chosen"])) for own in shown],
        }
        yield from table(beside, list(beside)[1:])
