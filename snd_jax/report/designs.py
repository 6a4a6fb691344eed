"""designs.csv: a row per design, for a spreadsheet."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

from snd_jax.report.phrases import Run, currency, design_text, has_design, objective_unit, printable


def cell(value: Any) -> Any:
    """Numbers stay numbers. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if value is None or type(value) in (int, float):
        return value
    text = printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _designs(run: Run) -> Iterator[tuple[str, Any, list[Any], Any]]:
    """The role, the sensors, the values and the cost of each design of a run."""
    for index, point in enumerate(run.get("front", [])):
        yield "knee" if index == run["knee"] else "front", point["sensors"], point["values"], point["cost"]
    if "front" not in run:
        yield "best" if has_design(run) else "none", run["sensors"], [run["value"]], run["cost"]
        for tie, cost in zip(run["ties"], run["tie_costs"], strict=True):
            yield "tie", tie, [run["value"]], cost


def _gap(run: Run) -> float | None:
    """How far the value may be above the optimum. A front has no one value."""
    if "front" in run or run["value"] is None or run["bound"] is None:
        return None
    return max(run["value"] - run["bound"], 0.0)


def designs_csv(result: Mapping[str, Any]) -> str:
    """The best design of each run with its ties, or its front. `sensors` is as `snd evaluate` takes it."""
    runs = result["runs"]
    objectives = max(len(run["objectives"]) for run in runs)
    values = ["value", *(f"value_{number + 1}" for number in range(1, objectives))]
    text = io.StringIO()
    writer = csv.writer(text)
    units = [name.replace("value", "unit") for name in values]
    head = ["run", *runs[0]["sweep"], "role", "method", "status", *values, "bound", "cost", "sensors"]
    writer.writerow(map(cell, [*head, *units, "currency", "gap", "evaluated", "seconds"]))
    for number, run in enumerate(runs, 1):
        for role, sensors, figures, cost in _designs(run):
            figures = figures + [None] * (objectives - len(figures))
            named = design_text(sensors, len(run.get("stages", ())))
            row = [
                number,
                *run["sweep"].values(),
                role,
                run["method"],
                run["status"],
                *figures,
                run["bound"],
                cost,
                named,
                *(objective_unit(run, index) for index in range(objectives)),
                currency(run),
                _gap(run),
                run.get("evaluated"),
                run.get("seconds"),
            ]
            writer.writerow(map(cell, row))
    return for_excel(text.getvalue())


def for_excel(text: str) -> str:
    """Excel takes a file without a byte-order mark for its local code page, which only ASCII survives."""
    return text if text.isascii() else "\ufeff" + text
