"""Run one long call on a thread, so that the search that made it can still read the clock."""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Final, TypeVar

from snd_jax.execution.watchdog import THREAD_NAME

T = TypeVar("T")

WAITING: Final = "waiting"
# How long to wait between yields, in seconds.
POLL = 0.005


def in_background(work: Callable[[], T]) -> Generator[str, None, T]:
    """Yield `WAITING` until `work` returns. If the generator is closed first, the work ends unobserved."""
    worker = ThreadPoolExecutor(1, THREAD_NAME)
    future = worker.submit(work)
    worker.shutdown(wait=False)
    while not wait([future], timeout=POLL).done:
        yield WAITING
    return future.result()
