"""Keep each piece of a search's work short, so that the time limit and Ctrl-C act soon at any size."""

import time
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

from snd_jax.execution.background import in_background

T = TypeVar("T")

# A piece should take about this many seconds.
SECONDS = 0.25


class Pace:
    """Cuts batches of one kind of work into parts, sized by how long the last part took."""

    def __init__(self, least: int) -> None:
        """Parts of fewer than `least` items would be no quicker."""
        self.size = self.least = least

    def parts(self, count: int) -> Iterator[slice]:
        start = 0
        while start < count:
            size, began = min(self.size, count - start), time.perf_counter()
            yield slice(start, start + size)
            fitting = int(size * SECONDS / max(time.perf_counter() - began, 1e-6))
            # A slow part may only have been compiling, and a short one says little about a long one.
            self.size = max(min(fitting, max(8 * size, self.size)), self.size // 4, self.least)
            start += size


def on_thread(work: Callable[[], T]) -> Generator[None, None, T]:
    """Run a call that cannot be cut short on a thread, and yield until it returns."""
    waiting = in_background(work)
    try:
        while True:
            next(waiting)
            yield None
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
