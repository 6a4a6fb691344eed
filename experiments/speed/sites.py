"""`local_search` on generated sites of growing size, each in a new process."""

import resource
from collections.abc import Iterator

import jax
import numpy as np
from instances import site
from timing import Comparison, with_fresh_memory

import snd_jax as snd
from speed.upgrade import site_problem


def design(size: int, seconds: float) -> dict[str, float]:
    """The least total variance with meters on 70% of the streams."""
    jax.config.update("jax_enable_x64", True)
    problem = site_problem(site(size), objective={"criterion": "a"}, limits={"count": size * 7 // 10})
    result = snd.solve(problem, time_limit=seconds)
    first = result.history[np.isfinite(result.history[:, 1])][0]
    figures = {"seconds": result.seconds, "value": result.value, "bound": result.bound, "first": first[0]}
    return figures | {
        "excess": first[1] / result.value - 1,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }


def run() -> Iterator[Comparison]:
    for size, seconds in [(500, 20), (5000, 30), (50_000, 60)]:
        found = with_fresh_memory(design, size, seconds)
        note = (
            f"first design after {found['first']:.1f} s, {found['excess']:.1%} above the last; "
            f"gap {1 - found['bound'] / found['value']:.1%}; peak memory {found['peak'] / 1e6:.2f} GB"
        )
        yield Comparison(f"`a` on {size:,} streams, with a limit of {seconds} s", found["seconds"], note=note)
