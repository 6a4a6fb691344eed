"""Run the steps of a search on a thread of their own, so that the caller can walk away from a long one.

Neither a compilation nor a compiled call can be interrupted. A step that is abandoned runs on to its end,
unobserved, and Python waits for it before it exits.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
THREAD_NAME = "snd-search"
# How often the caller asks whether to go on waiting, in seconds.
POLL = 0.02


class OverdueError(Exception):
    """The step was abandoned."""


class Worker:
    """One thread, with the JAX settings of the thread that made it."""

    def __init__(self) -> None:
        import jax

        names = "default_device", "enable_x64", "default_matmul_precision", "disable_jit"
        settings = {name: getattr(jax.config, f"jax_{name}") for name in names}
        stack = self._stack = contextlib.ExitStack()  # which stays open for as long as the thread lives

        def adopt() -> None:
            for name, value in settings.items():
                if getattr(jax.config, f"jax_{name}") != value:
                    stack.enter_context(getattr(jax, name)(value))

        self._thread, self._context = ThreadPoolExecutor(1, THREAD_NAME, adopt), contextvars.copy_context()

    def start(self, work: Callable[[], T]) -> "Future[T]":
        """Begin `work` once all that was started before it has ended."""
        return self._thread.submit(self._context.run, work)

    def call(self, work: Callable[[], T], is_overdue: Callable[[], bool]) -> T:
        """What `work` returns. Raises `OverdueError` if `is_overdue` becomes true first."""
        future = self.start(work)
        while not wait([future], POLL).done:
            if is_overdue():
                raise OverdueError
        return future.result()

    def close(self) -> None:
        """Let the thread end once its work is done."""
        self._thread.shutdown(wait=False)


def is_work_abandoned(patience: float = 0.1) -> bool:
    """Whether some thread that Python would wait for at exit is still running a step or a compiler."""
    workers = [thread for thread in threading.enumerate() if thread.name.startswith(THREAD_NAME)]
    for thread in workers:
        thread.join(patience)
    return any(thread.is_alive() for thread in workers)
