"""One problem by every method that applies, side by side."""

import dataclasses
import time
from dataclasses import dataclass

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError
from snd_jax.problem import Problem, tolerance
from snd_jax.search import auto, driver
from snd_jax.search.auto import PROOF_SECONDS
from snd_jax.search.heuristics.neighbourhood import plain_rounding
from snd_jax.search.methods import relax
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from snd_jax.search.tree.root import relaxed_weights


@dataclass(frozen=True)
class Row:
    method: str
    status: str
    value: float | None = None
    bound: float | None = None
    evaluated: int | None = None
    seconds: float | None = None
    gap: float | None = None
    """From the best bound of any method; for the relaxed bound, from the best design."""


@dataclass(frozen=True, eq=False)
class Comparison:
    rows: list[Row]
    weights: Floats | None
    mask: Bools | None  # the best design of any method
    notes: list[str]
    interrupted: bool


def _relaxed(problem: Problem, settings: Settings) -> tuple[list[Row], Floats | None]:
    task, began = Task(problem, settings), time.perf_counter()
    every = [] if relax.why_not_applicable(problem) else list(relaxed_weights(task))
    if not every:
        return [Row(name, "does not apply") for name in ("relaxed bound", "plain rounding")], None
    bound = task.pool.bound if np.isfinite(task.pool.bound) and task.pool.sure else None
    spent = task.pool.evaluated, time.perf_counter() - began
    rows = [Row("relaxed bound", "no bound" if bound is None else "bound", bound, bound, *spent)]
    rounded = Task(problem, settings).pool
    rounded.add(plain_rounding(task, every[-1]))
    status, value = ("feasible", rounded.best) if len(rounded.masks) else ("unknown", None)
    return [
        *rows,
        Row("plain rounding", status, value, None, spent[0] + 1, time.perf_counter() - began),
    ], task.weights


def compare(problem: Problem, settings: Settings, progress: driver.Progress | None = None) -> Comparison:
    """The relaxed bound, its plain rounding, `relax`, `greedy`, `genetic` and a proof."""
    if len(problem.objectives) > 1:
        raise InputError("A comparison takes one objective; `snd run` traces the front of several.")
    rows, weights = _relaxed(problem, settings)
    limit = PROOF_SECONDS if settings.time_limit is None else settings.time_limit
    proof = "enumerate" if driver.why_not_applicable("exact", problem) else "exact"
    picked = auto.choose(Task(problem, settings).space, settings)[0].method
    proof = picked if picked in ("cuts", "local_search") else proof
    methods = {
        "rounding, enumeration and swaps": "relax",
        "greedy": "greedy",
        "genetic": "genetic",
        proof: proof,
    }
    notes, mask, best, interrupted = [], None, np.inf, False
    for name, method in methods.items():
        if reason := driver.why_not_applicable(method, problem):
            rows.append(Row(name, "does not apply"))
            notes.append(f"`{method}` does not apply: {reason}")
            continue
        limited = dataclasses.replace(settings, method=method, time_limit=limit)
        result = driver.run(problem, limited, progress=progress, diagnose=method == proof)
        value = None if result.mask is None else result.value
        rows.append(Row(name, result.status, value, result.bound, result.evaluated, result.seconds))
        notes += [f"{name}: {note}" for note in result.notes]
        if result.mask is not None and result.value <= best + tolerance(problem.objectives[0], result.value):
            mask, best = result.mask, min(best, result.value)
        if interrupted := result.stopped == "interrupt":
            break

    floor = max((row.bound for row in rows if row.bound is not None), default=None)

    def gap(high: float | None, low: float | None) -> float | None:
        if high is None or low is None or high == np.inf:
            return None
        return high - low if high - low > tolerance(problem.objectives[0], high) else 0.0

    gaps = [gap(best, rows[0].bound)] + [gap(row.value, floor) for row in rows[1:]]
    rows = [dataclasses.replace(row, gap=size) for row, size in zip(rows, gaps, strict=True)]
    return Comparison(rows, weights, mask, notes, interrupted)
