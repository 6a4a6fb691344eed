"""Results as tables for the terminal. Every cell is plain text, never markup."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from snd_jax.errors import listed
from snd_jax.report import phrases
from snd_jax.report.phrases import Run, money, number, printable, sensor_name

MOST_ROWS = 60
DIGITS = 7

Parts = Iterator[RenderableType]


def console() -> Console:
    """Standard output. A file or a pipe has no width, so nothing there is wrapped."""
    return Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 240)


def show(parts: Iterable[RenderableType]) -> None:
    for part in parts:
        console().print(Text("\n".join(map(printable, part.split("\n")))) if isinstance(part, str) else part)


def table(columns: Mapping[str, Sequence[str]], right: Iterable[str] = (), most: int = MOST_ROWS) -> Parts:
    """The columns that have anything in them, cut short after `most` rows."""
    filled = {
        heading: cells for heading, cells in columns.items() if any(cell not in ("", "–") for cell in cells)
    }
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in filled:
        grid.add_column(
            Text(printable(heading)), justify="right" if heading in right else "left", overflow="fold"
        )
    rows = list(zip(*filled.values(), strict=True))
    for row in rows[:most]:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    yield grid
    if len(rows) > most:
        yield f"... and {len(rows) - most:,} more"


def _number(value: Any, digits: int = DIGITS) -> str:
    """With a plain minus sign, so that it can be pasted."""
    return number(value, digits).replace("−", "-")


def _value(record: Run) -> str:
    error = record.get("standard_error")
    return _number(record["value"]) + (f" ± {_number(error, 2)}" if error else "")


def _names(sensors: Sequence[Any], typed: bool) -> str:
    return " ".join(sensor_name(sensor, typed) for sensor in sensors) or "none"


def result(whole: Mapping[str, Any]) -> Parts:
    """The answer of a single run in full, or a row per run of a sweep."""
    runs = whole["runs"]
    every = [sensor for run in runs for design in run.get("front", [run]) for sensor in design["sensors"]]
    typed = phrases.several_types(every)
    yield Text(printable(whole["config"].get("title") or whole["name"]) + "\n", "bold")
    yield from _run(runs[0], typed) if len(runs) == 1 else _sweep(runs, typed)


def _sweep(runs: Sequence[Run], typed: bool) -> Parts:
    def answer(run: Run) -> str:
        if "front" in run:
            return f"a front of {len(run['front'])}"
        ties = f" (+{phrases.counted(len(run['ties']), 'tie')})" if run["ties"] else ""
        return _names(run["sensors"], typed) + ties if phrases.has_design(run) else "no design"

    def swept(key: str, index: int) -> str:
        value = runs[index]["sweep"][key]
        return f"#{index + 1}" if isinstance(value, dict) else phrases.setting(value)

    short = [key.rpartition(".")[2] for key in runs[0]["sweep"]]
    headings = short if len({*short, "value", "status", "cost"}) == len(short) + 3 else list(runs[0]["sweep"])
    columns = {
        heading: [swept(key, n) for n in range(len(runs))]
        for heading, key in zip(headings, runs[0]["sweep"], strict=True)
    }
    columns |= {
        "value": [_value(run) for run in runs],
        "status": [run["status"] for run in runs],
        "bound": ["" if run["status"] == "optimal" else _number(run["bound"]) for run in runs],
        "cost": [money(run["cost"]) for run in runs],
        "sensors": [answer(run) for run in runs],
    }
    yield from table(columns, ("value", "bound", "cost"))
    methods = listed(dict.fromkeys(run["method"] for run in runs))
    evaluated, seconds = (sum(run[key] for run in runs) for key in ("evaluated", "seconds"))
    yield f"\n{len(runs)} runs by {methods}: {evaluated:,} designs in {seconds:.1f} s."
    for run in [run for run in runs if run["status"] == "infeasible"][:10]:
        yield f"{phrases.settings(run['sweep'])}: {' '.join(n for n in run['notes'] if not n.startswith('auto'))}"


def _run(run: Run, typed: bool) -> Parts:
    if run["sweep"]:
        yield phrases.settings(run["sweep"])
    if "front" in run:
        yield from _front(run, typed)
    elif phrases.has_design(run):
        yield f"Buy {phrases.counted(len(run['sensors']), 'sensor')} for {money(run['cost'])}: {_names(run['sensors'], typed)}"
        bound = (
            "" if run["bound"] is None or run["status"] == "optimal" else f", bound {_number(run['bound'])}"
        )
        yield f"{phrases.objective(run)} = {_value(run)}{bound}"
        for label, others in (
            ("Equally good", run["ties"]),
            ("Within the sampling error", run.get("indistinct")),
        ):
            if others:
                yield f"{label}: {listed((f'[{_names(other, typed)}]' for other in others), 3)}"
    yield f"Status {run['status']}. {phrases.verdict(run)}"
    yield f"Method {run['method']}: {run['evaluated']:,} designs in {run['seconds']:.1f} s."
    yield from run["notes"]
    yield from _requirements(run["requirements"])
    if "front" not in run:
        yield from _details(run["details"])


def _front(run: Run, typed: bool) -> Parts:
    front, knee = run["front"], run["knee"]
    rows = sorted({knee, *(round(step * (len(front) - 1) / 19) for step in range(20))})
    columns = {
        name: [_number(front[row]["values"][k]) for row in rows] for k, name in enumerate(run["objectives"])
    }
    columns |= {"sensors": [_names(front[row]["sensors"], typed) for row in rows]}
    yield from table(columns | {" ": ["knee" if row == knee else "" for row in rows]}, run["objectives"])
    yield f"\nThe front has {len(front)} designs ({len(rows)} shown); hypervolume {_number(run['hypervolume'])}."


def _requirements(records: Sequence[Run]) -> Parts:
    for record in records:
        yield f"{record['name']}: {_number(record['value'])}, at most {_number(record['at_most'])}"


def _details(details: Mapping[str, Any]) -> Parts:
    if variables := details.get("variables"):
        keys = dict.fromkeys(key for variable in variables for key in variable)
        columns = {
            key.replace("_", " "): [phrases.shown(variable.get(key)) for variable in variables]
            for key in keys
        }
        yield ""
        yield from table(columns, list(columns)[1:])
    for key, value in details.items():
        is_figure = isinstance(value, bool | int | float | str)
        if is_figure or (key == "not_estimable" and value):
            yield f"{key.replace('_', ' ')}: {phrases.shown(value) if is_figure else listed(value, MOST_ROWS)}"
    yield from details.get("notes", [])


def designs(objectives: Sequence[str], names: Sequence[str], records: Sequence[Run]) -> Parts:
    """What `snd evaluate` found."""

    def value(record: Run, index: int) -> str:
        own = record["values"][index]
        return "inf" if own is None else _number(own) if index else _value(record)

    columns = {"design": [name or "none" for name in names]}
    columns |= {name: [value(record, index) for record in records] for index, name in enumerate(objectives)}
    columns |= {"cost": [money(record["cost"]) for record in records]}
    columns |= {"feasible": [phrases.shown(record["feasible"]) for record in records]}
    columns |= {"not estimable": [listed(record["details"].get("not_estimable", [])) for record in records]}
    yield from table(columns, (*objectives, "cost"), most=len(records))
    if len(records) == 1:
        yield from _requirements(records[0]["requirements"])
        yield from _details(records[0]["details"] | {"not_estimable": []})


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
