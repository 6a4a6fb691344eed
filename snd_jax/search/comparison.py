"""One problem by every method that applies, side by side."""

import dataclasses
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError
from snd_jax.execution.compile_clock import compile_clock
from snd_jax.problem import Problem, tolerance
from snd_jax.search import driver, plan
from snd_jax.search.heuristics.neighbourhood import plain_rounding
from snd_jax.search.methods import relax
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from snd_jax.search.tree.root import relaxed_weights
from snd_jax.search.tuning import PROOF_SECONDS

T = TypeVar("T")

BOUND, ROUNDING = "relaxed bound", "plain rounding"
HEURISTICS = {"rounding, enumeration and swaps": "relax", "greedy": "greedy", "genetic": "genetic"}
# A method that spent more than this share of its time compiling is run again, so many times in all at most.
COMPILING_SHARE, MOST_ATTEMPTS = 0.1, 4


@dataclass(frozen=True)
class Row:
    method: str
    status: str
    value: float | None = None
    bound: float | None = None
    evaluated: int | None = None
    seconds: float | None = None
    """Without compiling."""
    gap: float | None = None
    """From the best bound of any method; for the relaxed bound, from the best design."""
    compile_seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    rows: list[Row]
    designs: dict[str, Bools]  # of each method that found one
    weights: Floats | None
    mask: Bools | None  # the best design of any method
    notes: list[str]
    interrupted: bool


def _timed(work: Callable[[], T], is_final: Callable[[T], bool] = lambda _: False) -> tuple[T, float, float]:
    """The outcome of `work`, its seconds without compiling, and its seconds of compiling.

    Compiling also uses up a time limit and brings imports with it, so an attempt with much of it is repeated.
    """
    compiling = 0.0
    for _ in range(MOST_ATTEMPTS):
        with compile_clock() as clock:
            began = time.perf_counter()
            if not is_final(outcome := work()):
                clock.wait()
            seconds = time.perf_counter() - began
        compiling += clock.seconds
        if clock.seconds <= COMPILING_SHARE * seconds or is_final(outcome):
            break
    return outcome, max(seconds - clock.seconds, 0.0), compiling


def _relaxed(problem: Problem, settings: Settings) -> tuple[list[Row], dict[str, Bools], Floats | None]:
    """The rows of the relaxed bound and of its plain rounding, the rounding's design, and the weights."""

    def solve() -> tuple[Task, Floats | None]:
        task, weights = Task(problem, settings), None
        deadline = time.perf_counter() + (np.inf if settings.time_limit is None else settings.time_limit)
        for weights in () if relax.why_not_applicable(problem) else relaxed_weights(task):  # noqa: B007
            if time.perf_counter() > deadline:
                break
        return task, weights

    (task, weights), seconds, compiling = _timed(solve)
    if weights is None:
        return [Row(name, "does not apply") for name in (BOUND, ROUNDING)], {}, None

    def round_off() -> Task:
        rounded = Task(problem, settings)
        rounded.pool.add(plain_rounding(task, weights))
        return rounded

    rounded, more_seconds, more_compiling = _timed(round_off)
    bound = task.pool.bound if np.isfinite(task.pool.bound) and task.pool.sure else None
    designs = {ROUNDING: rounded.pool.masks[0]} if len(rounded.pool.masks) else {}
    status, value = ("feasible", rounded.pool.best) if designs else ("unknown", None)
    count = task.pool.evaluated
    rows = [
        Row(BOUND, "no bound" if bound is None else "bound", bound, bound, count, seconds, None, compiling),
        Row(ROUNDING, status, value, None, count + 1, seconds + more_seconds, None, more_compiling),
    ]
    return rows, designs, task.weights


def _with_gaps(rows: list[Row], best: float, problem: Problem) -> list[Row]:
    floor = max((row.bound for row in rows if row.bound is not None), default=None)

    def gap(high: float | None, low: float | None) -> float | None:
        if high is None or low is None or high == np.inf:
            return None
        return high - low if high - low > tolerance(problem.objectives[0], high) else 0.0

    gaps = [gap(best, rows[0].bound)] + [gap(row.value, floor) for row in rows[1:]]
    return [dataclasses.replace(row, gap=size) for row, size in zip(rows, gaps, strict=True)]


def compare(problem: Problem, settings: Settings, progress: driver.Progress | None = None) -> Comparison:
    """The relaxed bound, its plain rounding, `relax`, `greedy`, `genetic` and a proof."""
    if len(problem.objectives) > 1:
        raise InputError("A comparison takes one objective; `snd run` traces the front of several.")
    if settings.time_limit is None:
        settings = dataclasses.replace(settings, time_limit=PROOF_SECONDS)
    rows, designs, weights = _relaxed(problem, settings)
    proof = "enumerate" if driver.why_not_applicable("exact", problem) else "exact"
    picked = plan.choose(Task(problem, settings).space, dataclasses.replace(settings, method="auto"))[
        0
    ].method
    proof = picked if picked in ("cuts", "local_search") else proof
    notes, interrupted = [], False
    for name, method in (HEURISTICS | {proof: proof}).items():
        if reason := driver.why_not_applicable(method, problem):
            rows.append(Row(name, "does not apply"))
            notes.append(f"`{method}` does not apply: {reason}")
            continue
        own = dataclasses.replace(settings, method=method)
        search = functools.partial(driver.run, problem, own, progress=progress, diagnose=method == proof)
        result, seconds, compiling = _timed(search, lambda result: result.stopped == "interrupt")
        value = None if result.mask is None else result.value
        rows.append(Row(name, result.status, value, result.bound, result.evaluated, seconds, None, compiling))
        notes += [f"{name}: {note}" for note in result.notes]
        designs |= {} if result.mask is None else {name: result.mask}
        if interrupted := result.stopped == "interrupt":
            break

    values = {row.method: row.value for row in rows[1:] if row.value is not None}
    best = min(values.values(), default=np.inf)
    tied = [name for name, value in values.items() if value <= best + tolerance(problem.objectives[0], value)]
    mask = designs[tied[-1]] if tied else None
    return Comparison(_with_gaps(rows, best, problem), designs, weights, mask, notes, interrupted)
