"""The one loop that runs every search. It plans, and hands the steps to `monitor.py`."""

import contextlib
import contextvars
import dataclasses
import signal
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax.arrays import zeros_and_ones
from snd_jax.criteria.base import checked_masks, dtype_of
from snd_jax.errors import InputError, listed, suggest
from snd_jax.execution import blas
from snd_jax.execution.cluster import Cluster
from snd_jax.kernels import cache_misses
from snd_jax.kernels.pytree import require_precision
from snd_jax.problem import Problem, Result
from snd_jax.problem.notes import Note
from snd_jax.problem.plan import Plan
from snd_jax.search import fallback, infeasible, plan
from snd_jax.search.checkpoint import Store
from snd_jax.search.conclusion import conclude
from snd_jax.search.idle import drop_idle_sensors
from snd_jax.search.monitor import Monitor
from snd_jax.search.monitor import Progress as Progress
from snd_jax.search.refutation import try_to_refute
from snd_jax.search.registry import Settings, module_of
from snd_jax.search.registry import why_not_applicable as why_not_applicable
from snd_jax.search.task import Steps, Task

_outer_interrupt = contextvars.ContextVar[threading.Event | None]("interrupt", default=None)

_COMPILED = (
    "Part of the time went to compiling loops, which happens once after installing. "
    "A second run will get further."
)


def solve(
    problem: Problem, method: str = "auto", *, start: ArrayLike | None = None, **settings: Any
) -> Result:
    """Search for the best design, or for the Pareto front if the problem has several objectives.

    Args:
        method: `auto`, `enumerate`, `relax`, `exact`, `cuts`, `milp`, `local_search`, `greedy`, `genetic`,
            `nsga2` or `cutsets`.
        start: one or more masks to beat, such as the answer to a similar problem.
        settings: `seed`, `time_limit` (seconds), `gap` (relative), and the others of docs/reference.md.

    On the time limit, the gap or Ctrl-C it returns the best design so far and a true bound.

    >>> import snd_jax as snd
    >>> d = snd.criteria.d_optimal([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, 1.0]], 1.0)
    >>> result = solve(snd.Problem(d, count=2), time_limit=60)
    >>> result.status, result.gap, len(result.ties)
    ('optimal', 0.0, 3)
    """
    if not isinstance(problem, Problem):
        raise InputError("`solve` takes a problem, such as snd.Problem(criterion, count=5).")
    known = [field.name for field in dataclasses.fields(Settings)]
    for key in settings.keys() - known:
        raise InputError(f"Unknown setting {key!r}. {suggest(key, known)}")
    return run(problem, Settings(method, **settings), start=start)


@blas.one_thread()
def run(
    problem: Problem,
    settings: Settings,
    *,
    start: ArrayLike | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
    cluster: Cluster | None = None,
    turn: float = np.inf,
    diagnose: bool = True,
) -> Result:
    """`solve`, with what the command line adds. An existing checkpoint is continued.

    After `turn` seconds, a search that can be continued is saved and stops as if interrupted.
    """
    require_precision(None)
    if any(dtype_of(criterion) != np.float64 for criterion in problem.criteria):
        raise InputError(
            'A search needs float64 criteria. To screen in single precision, set precision="float32".'
        )
    task = Task(problem, settings, cluster)
    designs = None if start is None else zeros_and_ones("start", checked_masks(start, problem.size))
    with _interrupts() as interrupted, Monitor(task, interrupted, progress, checkpoint, turn) as monitor:
        task.settings, reason = plan.choose(task.space, settings)
        method = task.settings.method
        task.notes += [Note(f"auto picked `{method}`: {reason}.", "method")] * (settings.method == "auto")
        if (reason_not := why_not_applicable(method, problem)) is not None:
            raise InputError(f"Method `{method}` does not apply: {reason_not}")
        task.plan, is_resumed = Plan(method, reason), monitor.restore()

        def is_settled() -> bool:
            task.plan = plan.plan_for(task.space, method, reason)
            if designs is not None and not is_resumed:
                task.pool.add(designs.reshape(-1, problem.size))
            return _contradicts(task) or infeasible.is_evident(task)

        stopped = monitor.run(is_settled, module_of(method).search, _finish)
        ended = monitor.task  # a copy, if a step was abandoned
        is_infeasible = ended.pool.closed and not len(ended.pool.masks)
        stopped = None if is_infeasible and stopped != "interrupt" else stopped
        if diagnose and is_infeasible and not stopped and not ended.is_contradictory:
            causes = infeasible.explain(problem, settings, lambda *job: run(*job, diagnose=False))
            ended.notes += [Note(cause, "cause") for cause in causes]
    if stopped == "time_limit" and cache_misses.any_within(monitor.seconds):
        ended.notes.append(_COMPILED)
    monitor.note()
    return conclude(ended, stopped, monitor.seconds, np.array(monitor.history))


def _finish(task: Task) -> Steps:
    """What every search ends with."""
    if not len(task.pool.masks) and not task.pool.closed:
        fallback.add_fullest(task)
    yield from drop_idle_sensors(task)
    try_to_refute(task)


def _contradicts(task: Task) -> bool:
    """Whether the constraints leave no design, whatever the criteria. If so, a note names them."""
    constraints = task.problem.constraints
    if constraints.given and (names := constraints.conflict()):
        task.is_contradictory = True
        task.pool.raise_bound(np.inf)
        task.notes.append(
            Note(
                f"These constraints contradict each other: {listed(names)}. Loosen or remove one of them."
                if len(names) > 1
                else f"No design can meet {names[0]}.",
                "cause",
            )
        )
    return task.is_contradictory


@contextlib.contextmanager
def _interrupts() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the search stops at a consistent point. A second raises."""
    flag = _outer_interrupt.get() or threading.Event()  # a run within a run shares its flag
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or not is_ours:
        yield flag
        return

    def handle(*_: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handle)
    token = _outer_interrupt.set(flag)
    try:
        yield flag
    finally:
        _outer_interrupt.reset(token)
        signal.signal(signal.SIGINT, signal.default_int_handler)
