"""What the benchmark's sections share: a stopwatch and a row of the table."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class Comparison:
    """Our time and a peer's, in seconds, for the same work. A row without a peer reports only its note."""

    task: str
    ours: float
    peer: float | None = None
    peer_name: str = ""
    target: float | None = None  # the least ratio peer / ours that the project promises
    note: str = ""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The wall time of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest wall time of several calls, after one that compiles."""
    timed(work)
    return min(timed(work)[0] for _ in range(repeats))


def with_fresh_memory(function: Callable[..., Any], *arguments: Any) -> Any:
    """The call's result from a new process. A forked child would start with this one's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()
