"""reconciled.csv: a line for each row of readings."""

import csv
import io
from collections.abc import Iterable

import numpy as np

from snd_jax.reconciliation.history.review import Review
from snd_jax.report.designs import cell


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(map(cell, cells))
    return text.getvalue()


def reconciled_csv(review: Review) -> str:
    """Each variable's value and sd, the readings, and the tests. What is not known is left empty."""
    history, rows, as_read = review.history, review.cleaned, review.as_read
    count, names = len(history.values), history.names
    columns = [
        (name + end, table[name])
        for name in rows.values
        for end, table in (("", rows.values), (" sd", rows.sd))
    ]
    columns += [(f"{name} reading", column) for name, column in zip(names, history.values.T, strict=True)]
    columns += [
        ("statistic", as_read.statistic),
        ("degrees_of_freedom", as_read.degrees_of_freedom.astype(np.float64)),
    ]
    negative: list[list[str]] = [[] for _ in range(count)]
    for place, where in rows.negative.items():
        for row in where.tolist():
            negative[row].append(place)
    first, labels = ("row", range(1, count + 1)) if history.times is None else ("time", history.iso())
    last = ["passed", "converged", "left_out", "suspects", "negative"]
    lines = [_line([first, *(name for name, _ in columns), *last])]
    figures, pattern = np.column_stack([column for _, column in columns]), ",".join(["%.10g"] * len(columns))
    for row, label in enumerate(labels):
        flags = [str(bool(flag[row])).lower() for flag in (as_read.passed, rows.converged)]
        left_out = [names[meter] for meter in np.flatnonzero(review.left_out[row])]
        lists = left_out, [" or ".join(group) for group in rows.suspects[row]], negative[row]
        numbers = (pattern % tuple(figures[row].tolist())).replace("nan", "")
        lines.append(f"{label},{numbers},{_line([*flags, *map('; '.join, lists)])}")
    text = "\r\n".join(lines) + "\r\n"
    return text if text.isascii() else "\ufeff" + text  # or Excel would take it for its local code page
