"""The clock, the history and the checkpoints of one run. The time limit and Ctrl-C hold for any search."""

import copy
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Literal

import jax
import numpy as np

from snd_jax.execution.chunks import halve_on_exhaustion
from snd_jax.execution.cluster import AbandonedError
from snd_jax.execution.watchdog import POLL, OverdueError, Worker
from snd_jax.search import fallback, tuning
from snd_jax.search.checkpoint import Store
from snd_jax.search.task import State, Steps, Task

Stop = Literal["time_limit", "gap", "interrupt"]
Progress = Callable[[float | None, float, float], None]
"""Called with the share done, the best value and the bound."""

HISTORY_ROWS = 400
_DONE = object()


class Monitor:
    """The clock, the history and the checkpoints of one run."""

    def __init__(
        self,
        task: Task,
        interrupted: threading.Event,
        progress: Progress | None,
        checkpoint: Store | None,
        turn: float,
    ) -> None:
        self.task, self.progress, self.checkpoint = task, progress, checkpoint
        self.interrupted, self.worker, self.spare_worker = interrupted, Worker(), Worker()
        self.began = time.perf_counter()
        self.earlier = 0.0  # seconds before an interruption
        self.history: list[tuple[float, float, float]] = []
        self.next_save = checkpoint.interval if checkpoint else np.inf
        self.turn_ends = self.began + turn
        self.overtime: State | None = None  # the position when the turn ran out
        self._interrupted_at, self._is_over = np.inf, False
        self._fallback: Future[Task] | None = None

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self.worker.close()
        self.spare_worker.close()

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

    def _reason_to_stop(self) -> Stop | None:
        pool, settings = self.task.pool, self.task.settings
        if self.interrupted.is_set():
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

    def _look_for_fallback(self) -> None:
        """Start to look for a design on another thread, if the search is slow to give its first."""
        task, limit = self.task, self.task.settings.time_limit
        if (
            limit is None
            or self._fallback
            or len(task.pool.masks)
            or self.seconds < tuning.FALLBACK_SHARE * limit
        ):
            return

        def look() -> Task:
            spare = Task(task.problem, task.settings)
            spare.space = task.space
            for _ in fallback.search(spare):
                if self._is_over or len(task.pool.masks):
                    break
            return spare

        self._fallback = self.spare_worker.start(look)

    def _has_fallback(self) -> bool:
        return bool(self._fallback and self._fallback.done() and len(self._fallback.result().pool.masks))

    def _is_overdue(self) -> bool:
        """Whether to stop waiting for the step under way."""
        limit = self.task.settings.time_limit
        if self.interrupted.is_set():
            self._interrupted_at = min(self._interrupted_at, self.seconds)
            return self.seconds > self._interrupted_at + tuning.GRACE_SECONDS
        self._look_for_fallback()
        has_design = len(self.task.pool.masks) or self._has_fallback()
        return (
            limit is not None
            and self.seconds > limit + tuning.GRACE_SECONDS + (not has_design) * tuning.LONGEST_WAIT
        )

    def _follow(self, steps: Steps) -> Stop | None:
        """Run a search to its end or to a reason to stop."""
        while (done := self.worker.call(lambda: next(steps, _DONE), self._is_overdue)) is not _DONE:
            self.note()
            self._look_for_fallback()
            if self.progress is not None:
                self.progress(done, *self.history[-1][1:])  # type: ignore[arg-type]
            stopped = self._reason_to_stop() or ("interrupt" if self._turn_is_over() else None)
            if stopped == "interrupt" or self.seconds >= self.next_save:
                self.save()
            if stopped:
                return stopped
        return "interrupt" if self.interrupted.is_set() else None

    def _search(self, search: Callable[[Task], Steps]) -> Stop | None:
        """`_follow`, but if memory runs out the search goes on with smaller chunks."""
        if self.task.cluster is not None:
            self.task.cluster.should_stop = self._reason_to_stop
        while True:
            steps = iter(search(self.task))
            try:
                return self._follow(steps)
            except AbandonedError:
                # The work that is out with the workers is in no snapshot, so the last checkpoint stands.
                return self._reason_to_stop()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                halve_on_exhaustion(error)
                self.task.saved = self.task.snapshot() if self.task.snapshot else {}
            finally:
                self.worker.start(getattr(steps, "close", lambda: None))

    def _take_fallback(self) -> None:
        """If the time ran out before the first design, wait for the other thread's."""
        self._look_for_fallback()
        while self._fallback and not len(self.task.pool.masks) and not self.task.pool.closed:
            if wait([self._fallback], POLL).done:
                spare = self._fallback.result()
                self.task.pool.record(spare.pool.masks, spare.pool.values)
                self.task.notes += spare.notes
                return
            if self._is_overdue() and not self._fallback.done():
                return

    def run(
        self, is_settled: Callable[[], bool], search: Callable[[Task], Steps], finish: Callable[[Task], Steps]
    ) -> Stop | None:
        """Run the three in turn, but no `search` if the problem `is_settled`. Returns why it stopped early.

        If a step is overdue it is abandoned, and `self.task` becomes a copy that the step cannot change.
        """
        stopped, task = None, self.task
        try:
            stopped = None if self.worker.call(is_settled, self._is_overdue) else self._search(search)
            if stopped == "time_limit":
                self._take_fallback()
            steps = finish(task)
            while self.worker.call(lambda: next(steps, _DONE), self._is_overdue) is not _DONE:
                if self._is_overdue():
                    break
        except OverdueError:
            self.task = copy.copy(task)
            self.task.pool, self.task.notes = copy.copy(task.pool), list(task.notes)
            if self._has_fallback():
                self._take_fallback()
            if not self.task.pool.closed or not len(self.task.pool.masks):
                stopped = stopped or ("interrupt" if self.interrupted.is_set() else "time_limit")
        return stopped
