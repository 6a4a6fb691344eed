"""The one loop that runs every search. It owns the time limit, Ctrl-C, progress and checkpoints."""

import contextlib
import dataclasses
import importlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from snd_jax.arrays import zeros_and_ones
from snd_jax.criteria.base import checked_masks, dtype_of
from snd_jax.errors import InputError, listed, suggest
from snd_jax.execution import blas
from snd_jax.execution.chunks import halve_on_exhaustion
from snd_jax.execution.cluster import AbandonedError, Cluster
from snd_jax.kernels.pytree import require_precision
from snd_jax.problem import Problem, Result
from snd_jax.search import auto, infeasible
from snd_jax.search.checkpoint import Store
from snd_jax.search.conclusion import conclude, drop_idle_sensors
from snd_jax.search.heuristics.pruning import drop_unneeded
from snd_jax.search.registry import METHODS, Settings
from snd_jax.search.task import State, Steps, Task

Stop = Literal["time_limit", "gap", "interrupt"]
Progress = Callable[[float | None, float, float], None]
"""Called with the share done, the best value and the bound."""

HISTORY_ROWS = 400


def solve(
    problem: Problem, method: str = "auto", *, start: ArrayLike | None = None, **settings: Any
) -> Result:
    """Search for the best design, or for the Pareto front if the problem has several objectives.

    Args:
        method: `auto`, `enumerate`, `relax`, `exact`, `cuts`, `local_search`, `greedy`, `genetic`, `nsga2` or
            `cutsets`.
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


def why_not_applicable(method: str, problem: Problem) -> str | None:
    """Why `method` does not apply to `problem`, if it does not."""
    module = _module(method)
    # Release 0.1.0 called this function `objection`.
    return (getattr(module, "why_not_applicable", None) or module.objection)(problem)


def _module(method: str) -> Any:
    return importlib.import_module(f"snd_jax.search.{METHODS[method]}")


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
    monitor = _Monitor(task, progress, checkpoint, turn)
    if settings.method == "auto":
        task.settings, reason = auto.choose(task.space, settings)
        task.notes.append(reason)
    method = task.settings.method
    if (reason_not := why_not_applicable(method, problem)) is not None:
        raise InputError(f"Method `{method}` does not apply: {reason_not}")

    with _interrupts() as interrupted:
        if not monitor.restore() and start is not None:
            designs = zeros_and_ones("start", checked_masks(start, problem.size))
            task.pool.add(designs.reshape(-1, problem.size))
        is_settled = _contradicts(task) or infeasible.is_evident(task)
        stopped = None if is_settled else monitor.follow(_module(method).search, interrupted)
        drop_idle_sensors(task)
        drop_unneeded(task)
        is_infeasible = task.pool.closed and not len(task.pool.masks)
        stopped = None if is_infeasible and stopped != "interrupt" else stopped
        if diagnose and is_infeasible and not stopped and not task.is_contradictory:
            task.notes += infeasible.explain(problem, settings, lambda *job: run(*job, diagnose=False))
    monitor.note()
    return conclude(task, stopped, monitor.seconds, np.array(monitor.history))


def _contradicts(task: Task) -> bool:
    """Whether the constraints leave no design, whatever the criteria. If so, a note names them."""
    constraints = task.problem.constraints
    if constraints.given and (names := constraints.conflict()):
        task.is_contradictory = True
        task.pool.raise_bound(np.inf)
        task.notes.append(
            f"These constraints contradict each other: {listed(names)}. Loosen or remove one of them."
            if len(names) > 1
            else f"No design can meet {names[0]}."
        )
    return task.is_contradictory


class _Monitor:
    """The clock, the history and the checkpoints of one run."""

    def __init__(self, task: Task, progress: Progress | None, checkpoint: Store | None, turn: float) -> None:
        self.task, self.progress, self.checkpoint = task, progress, checkpoint
        self.began = time.perf_counter()
        self.earlier = 0.0  # seconds before an interruption
        self.history: list[tuple[float, float, float]] = []
        self.next_save = checkpoint.interval if checkpoint else np.inf
        self.turn_ends = self.began + turn
        self.overtime: State | None = None  # the position when the turn ran out

    @property
    def seconds(self) -> float:
        return self.earlier + time.perf_counter() - self.began

    def restore(self) -> bool:
        saved = self.checkpoint.load() if self.checkpoint else {}
        if saved:
            self.task.pool.absorb(saved["ledger"])
            # Another release may pick another method, which starts from the designs found.
            if saved["run"]["method"] == self.task.settings.method:
                self.task.saved, self.task.weights = saved["search"], saved["run"].get("weights")
            self.earlier, self.history = float(saved["run"]["seconds"]), saved["run"]["history"].tolist()
            self.next_save += self.earlier
        return bool(saved)

    def save(self) -> None:
        task, before = self.task, self.seconds
        if self.checkpoint is None or task.snapshot is None:
            return
        progress: State = {
            "method": task.settings.method,
            "seconds": before,
            "history": np.array(self.history),
        }
        progress |= {} if task.weights is None else {"weights": task.weights}
        self.checkpoint.save({"ledger": task.pool.state(), "search": task.snapshot(), "run": progress})
        # A large queue is slow to write, so writing is kept to a twentieth of the time, unless every step
        # is to be saved.
        interval = self.checkpoint.interval
        self.next_save = self.seconds + (max(interval, 20 * (self.seconds - before)) if interval else 0)

    def note(self) -> None:
        pool = self.task.pool
        row = self.seconds, pool.best, min(pool.bound, pool.best) if pool.sure else -np.inf
        if len(self.history) > 1 and tuple(self.history[-2][1:]) == row[1:]:
            self.history.pop()
        if len(self.history) >= HISTORY_ROWS:
            self.history = self.history[::2]
        self.history.append(row)

    def _reason_to_stop(self, interrupted: threading.Event) -> Stop | None:
        pool, settings = self.task.pool, self.task.settings
        if interrupted.is_set():
            return "interrupt"
        if settings.time_limit is not None and self.seconds >= settings.time_limit:
            return "time_limit"
        has_gap = settings.gap > 0 and not pool.is_front and pool.best < np.inf and not pool.closed
        return "gap" if has_gap and pool.best - pool.bound <= settings.gap * abs(pool.best) else None

    def _turn_is_over(self) -> bool:
        """True only once the snapshot has changed after the deadline, so that every turn makes progress."""
        if time.perf_counter() < self.turn_ends or self.task.snapshot is None:
            return False
        position = self.task.snapshot()
        first = self.overtime = self.overtime or position
        return not all(np.array_equal(first[key], value) for key, value in position.items())

    def follow(self, search: Callable[[Task], Steps], interrupted: threading.Event) -> Stop | None:
        """Run the search to its end or to a reason to stop. If memory runs out, go on with smaller chunks."""
        if self.task.cluster is not None:
            self.task.cluster.should_stop = lambda: self._reason_to_stop(interrupted)
        while True:
            try:
                for done in search(self.task):
                    self.note()
                    if self.progress is not None:
                        self.progress(done, *self.history[-1][1:])
                    stopped = self._reason_to_stop(interrupted)
                    stopped = stopped or ("interrupt" if self._turn_is_over() else None)
                    if stopped == "interrupt" or self.seconds >= self.next_save:
                        self.save()
                    if stopped:
                        return stopped
                return "interrupt" if interrupted.is_set() else None
            except AbandonedError:
                # The work that is out with the workers is in no snapshot, so the last checkpoint stands.
                return self._reason_to_stop(interrupted)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                halve_on_exhaustion(error)
                self.task.saved = self.task.snapshot() if self.task.snapshot else {}


@contextlib.contextmanager
def _interrupts() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the search stops at a consistent point. A second raises."""
    flag = threading.Event()
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or not is_ours:
        yield flag
        return

    def handle(*_: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handle)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
