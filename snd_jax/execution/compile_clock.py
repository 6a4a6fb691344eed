"""How long JAX and Numba spend on compiling, and on loading what they compiled before."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
from numba.core.event import Listener, install_listener


class CompileClock(Listener):
    """The stretches of time in which something was being compiled. They nest, and threads overlap."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        self._opened: list[float] = []
        self._locked: list[float] = []  # when Numba took its lock
        self._began = time.time()

    def on_jax_start(self, event: str, value: float, **kwargs: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._opened.append(value)

    def on_jax_span(self, event: str, start_time: float, end_time: float, **kwargs: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((max(start_time, self._began), end_time))
            with contextlib.suppress(ValueError):  # it began before this clock did
                self._opened.remove(start_time)

    def on_start(self, _: Any) -> None:
        self._locked.append(time.time())

    def on_end(self, _: Any) -> None:
        if self._locked:
            self._spans.append((self._locked.pop(), time.time()))

    def wait(self) -> None:
        """Let a compilation end that a search has left running at its time limit."""
        while self._opened or self._locked:
            time.sleep(0.05)

    @property
    def seconds(self) -> float:
        """The length of the union of the stretches."""
        total = reached = 0.0
        for start, end in sorted(self._spans):
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total


@contextlib.contextmanager
def compile_clock() -> Iterator[CompileClock]:
    """A clock that runs while any thread of this process traces, compiles or loads a program."""
    clock = CompileClock()
    jax.monitoring.register_event_time_span_listener(clock.on_jax_span)
    jax.monitoring.register_scalar_listener(clock.on_jax_start)
    try:
        with install_listener("numba:compiler_lock", clock):
            yield clock
    finally:
        jax.monitoring.unregister_scalar_listener(clock.on_jax_start)
        jax.monitoring.unregister_event_time_span_listener(clock.on_jax_span)
