"""Enumeration under a budget against stacked NumPy, and its peak memory.

As a script: the seconds and the megabytes for a number of candidates.
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.arrays import Bools, Floats
from snd_jax.execution.devices import select_device

UNKNOWNS, SAMPLE = 13, 2**15
CRITERIA = {"d": snd.criteria.d_optimal, "a": snd.criteria.a_optimal}


def case(name: str, size: int) -> tuple[Floats, snd.Problem]:
    """Gaussian rows, and a budget that rules out the best designs but only about one design in a hundred."""
    rng = np.random.default_rng(0)
    rows, costs = rng.normal(size=(size, UNKNOWNS)), rng.integers(1, 10, size)
    return rows, snd.Problem(CRITERIA[name](rows, 1.0), costs=costs, budget=0.75 * costs.sum())


def stacked_numpy(name: str, rows: Floats, masks: Bools, chunk: int) -> Floats:
    """One product forms a chunk's matrices, and one call factorises them."""
    outer, values = np.einsum("ni,nj->nij", rows, rows).reshape(len(rows), -1), []
    for start in range(0, len(masks), chunk):
        matrices = (masks[start : start + chunk] @ outer).reshape(-1, UNKNOWNS, UNKNOWNS)
        if name == "d":
            values.append(-np.linalg.slogdet(matrices)[1])
        else:
            values.append(np.trace(np.linalg.inv(matrices), axis1=1, axis2=2))
    return np.concatenate(values)


def in_new_process(module: str, *arguments: object) -> list[float]:
    """The numbers that a section prints when it is run as a script."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    printed = subprocess.run(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    ).stdout
    return [float(word) for word in printed.split()]


def run() -> Iterator[Comparison]:
    for name, target in (("d", 150), ("a", 50)):
        rows, problem = case(name, 24)
        solve = partial(snd.solve, problem, "enumerate")
        first, result = timed(solve)
        masks = np.random.default_rng(1).random((2 * SAMPLE, 24)) < 0.5
        masks = masks[problem.within_limits(masks) & (masks.sum(axis=1) >= UNKNOWNS)][: SAMPLE // 2]
        values = stacked_numpy(name, rows, np.vstack([result.mask, masks]), 256)
        assert result.status == "optimal"
        assert np.isclose(values[0], result.value, rtol=1e-9)
        assert values[0] <= values[1:].min()

        per_design = min(
            best_time(partial(stacked_numpy, name, rows, masks, n), 3) for n in (256, 4096)
        ) / len(masks)
        seconds = best_time(solve)
        note = (
            f"{seconds / result.evaluated * 1e9:.1f} ns each for {result.evaluated:,} designs; first call "
            f"{first:.1f} s; the peer is scaled up from {len(masks):,} designs"
        )
        task = f"enumerate `{name}`, 24 × 13"
        yield Comparison(task, seconds, per_design * result.evaluated, "stacked NumPy", target, note)

    if sys.platform == "linux" and jax.default_backend() == "cpu":
        peaks = {}
        for size in (24, 28):
            seconds, peaks[size] = in_new_process(__name__, size)
            note = f"peak memory {peaks[size]:.0f} MB, compiling included"
            yield Comparison(f"enumerate `a`, {size} × 13, in a new process", seconds, note=note)
        # The compiler's own peak varies by a few percent from run to run.
        assert peaks[28] < 1.1 * peaks[24] < 1000, peaks


if __name__ == "__main__":
    select_device("cpu")
    took = snd.solve(case("a", int(sys.argv[1]))[1], "enumerate").seconds
    # Not `getrusage`, whose peak starts from that of the parent process.
    print(took, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
