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

    def on_jax_span(self, event: str, start_time: float, end_time: float, **kwargs: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start_time, end_time))

    def on_start(self, _: Any) -> None:
        self._opened.append(time.time())

    def on_end(self, _: Any) -> None:
        if self._opened:
            self._spans.append((self._opened.pop(), time.time()))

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
    try:
        with install_listener("numba:compiler_lock", clock):
            yield clock
    finally:
        jax.monitoring.unregister_event_time_span_listener(clock.on_jax_span)
