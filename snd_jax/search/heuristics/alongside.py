"""Run a local search and a bound in turns, so that a run stopped at any moment has both."""

import contextlib
import math
import time
from collections.abc import Generator, Iterator
from typing import Any

from snd_jax.execution.background import WAITING
from snd_jax.search import tuning
from snd_jax.search.task import State, Steps, Task

_DONE = object()


def from_the_best_design() -> State:
    """The snapshot of a search that continues from the solution pool alone."""
    return {"restart": True}


def _alone(task: Task, bounding: Iterator[Any], seconds: float) -> Steps:
    """Run the bound for `seconds`, counted from the end of its compiling."""
    end = math.inf
    while time.perf_counter() < end and not task.pool.closed and (step := next(bounding, _DONE)) is not _DONE:
        end = end if step == WAITING else min(end, time.perf_counter() + seconds)
        yield None


def alongside(
    task: Task,
    improving: Iterator[int | str],
    bounding: Generator[Any, None, Any],
    *,
    to_the_end: bool = False,
    head_start: float = 0.0,
) -> Steps:
    """Give both about equal time, until the gap is closed or both have ended.

    `improving` yields its number of steps since the last better design, and ends when that is large,
    unless it is to go on `to_the_end` of the time limit. It goes alone until it has built its first design,
    and while it yields `WAITING` for its compiler, which the bound's compiling would only slow down.
    With a `head_start`, the bound first has that many seconds to close the gap and make the wait needless.
    """
    lead, is_improving, is_bounding = 0.0, True, True  # `lead` is the seconds that `improving` is ahead by
    with contextlib.closing(bounding):
        while (is_improving or is_bounding) and not task.pool.closed:
            began = time.perf_counter()
            if is_improving and (lead <= 0 or not is_bounding):
                idle = next(improving)
                if isinstance(idle, int):
                    is_improving = to_the_end or idle < tuning.PATIENCE + len(task.space.index)
                    lead += (time.perf_counter() - began) * bool(idle or len(task.pool.masks))
                elif head_start:
                    yield from _alone(task, bounding, head_start)
                    head_start = 0.0
            else:
                step = next(bounding, _DONE)
                is_bounding = step is not _DONE
                lead = 0.0 if step == WAITING else lead - (time.perf_counter() - began)
            yield None
