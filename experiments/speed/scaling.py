"""One long enumeration on two cores, by threads, devices and workers, against one core. Needs Linux.

It always runs on the CPU. As a script: the seconds and the answer for one of the WAYS.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
from timing import Comparison

from snd_jax.execution.cluster import connect
from snd_jax.execution.devices import select_device
from snd_jax.search import driver
from snd_jax.search.registry import Settings
from speed.enumeration import case, in_new_process

SIZE, REPEATS = 31, 3
WAYS = {"threads": "two threads", "devices": "two CPU devices", "workers": "two Dask workers"}


def measure(way: str) -> tuple[float, float, int]:
    """In a process where JAX has not started, so that all its threads inherit the cores chosen here."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {"alone": cores[:1], "beside": cores[1:2]}.get(way, cores[:2]))
    jax.config.update("jax_num_cpu_devices", 2 if way == "devices" else 1)
    select_device("cpu")
    problem = case("d", SIZE)[1]
    with connect("local") if way == "workers" else contextlib.nullcontext() as cluster:
        solve = partial(driver.run, problem, Settings("enumerate"), cluster=cluster)
        result = solve()  # compiles
        seconds = min(solve().seconds for _ in range(REPEATS))
    assert result.status == "optimal"
    return seconds, result.value, result.evaluated


def run() -> Iterator[Comparison]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        print("scaling: left out, because it needs two cores that it can pin processes to", file=sys.stderr)
        return
    alone, *answer = in_new_process(__name__, "alone")
    with ThreadPoolExecutor(2) as pool:
        both = [measured[0] for measured in pool.map(partial(in_new_process, __name__), ("alone", "beside"))]
    note = "what these two cores allow: a whole run on each at once, sharing nothing"
    yield Comparison(
        f"enumerate `d`, {SIZE} × 13, two processes", sum(both) / 4, alone, "one core", None, note
    )
    for way, label in WAYS.items():
        seconds, *found = in_new_process(__name__, way)
        assert found == answer, (found, answer)
        task = f"enumerate `d`, {SIZE} × 13, {label}"
        yield Comparison(task, seconds, alone, "one core", 1.6, f"{answer[1]:,.0f} designs, compiling apart")


if __name__ == "__main__":
    print(*measure(sys.argv[1]))
