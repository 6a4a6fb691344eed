"""Count what a GPU would be asked to do, on a machine with none. No figure here is a timing.

    python experiments/gpu_counts.py [kernels | rows] [CASE ...]

`kernels` compiles for an A100, and needs the packages that docs/kernels.md lists.
`rows` runs searches on the CPU with a GPU's chunks. The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

# The plugin then registers its compiler, and does not look for a card or for cuDNN.
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from gpu import offline
from gpu.rows import above_smallest, counted, gpu_sizes

import snd_jax as snd
from snd_jax.criteria.base import Criterion, score_chunk
from snd_jax.criteria.steady import fused
from snd_jax.criteria.steady.covariance import Covariance
from snd_jax.execution.chunks import fitted

KERNELS = ["d:8x3", "d:24x13", "a:24x13", "kld:24x13", "d:100x20", "kalman:24x12"]
# Each is a criterion, its size, the number of sensors to choose, and the method.
SEARCHES = [
    *(
        "d:30x13:15:enumerate",
        "e:24x5:6:enumerate",
        "d:44x13:15:exact",
        "d:100x20:25:genetic",
    ),
    *("kalman:24x6:4:enumerate", "kalman:24x6:5:enumerate", "kalman:40x6:6:exact", "kalman:24x6:4:genetic"),
]
MANY = 2**20


def build(name: str, shape: str) -> Criterion:
    """A criterion on a seeded plant of candidates × unknowns."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=tuple(map(int, shape.split("x"))))
    if name != "kalman":
        return getattr(snd.criteria, name if name == "kld" else f"{name}_optimal")(rows, 1.0)
    A = rng.normal(size=(rows.shape[1],) * 2)
    return snd.criteria.kalman(0.9 * A / np.abs(np.linalg.eigvals(A)).max(), rows, np.eye(len(A)), 1.0)


def kernel_rows(case: str) -> Iterator[tuple[list[object], bool]]:
    """The plain form; and the fused one, if any, both alone and as a search's compiled step calls it."""
    criterion = build(*case.split(":"))

    def row(label: str, function: Callable[..., Any], shared: Any, most: int) -> list[object]:
        chunk = fitted(most, MANY)
        counts = offline.count(function, shared, np.zeros((chunk, criterion.size), bool))
        return [case, label, f"{chunk:,}", *counts[:2], f"{counts.bytes / chunk:,.0f}"]

    with gpu_sizes():
        yield row("plain", score_chunk, criterion, criterion.chunk(MANY)), True
        if isinstance(criterion, Covariance) and (
            form := fused.fused_form(criterion.information, criterion.measure)
        ):
            cells = row("fused", fused.fused_values, form, fused.chunk(form))
            yield cells, cells[3:5] == [1, 0]
            with mock.patch.object(fused, "is_usable", lambda *_: True):  # its trial needs a card
                yield row("fused, in a step", score_chunk, criterion, criterion.chunk(MANY)), True


def search_rows(case: str) -> Iterator[tuple[list[object], bool]]:
    name, shape, count, method = case.split(":")
    problem = snd.Problem(build(name, shape), count=int(count))
    with gpu_sizes(), counted() as batches:
        snd.solve(problem, method)
    large = above_smallest(batches)
    share = sum(batch.wanted for batch in large) / sum(batch.computed for batch in large)
    least = min(batch.wanted / batch.computed for batch in large)
    overall = sum(batch.wanted for batch in batches) / sum(batch.computed for batch in batches)
    shapes = ", ".join(map(str, sorted({batch.chunk for batch in batches})))
    yield [case, f"{share:.0%}", f"{least:.0%}", f"{overall:.0%}", shapes], share >= 0.5


TABLES = {
    "kernels": (kernel_rows, KERNELS, "kernel | form | chunk | launches | more in loops | bytes a design"),
    "rows": (search_rows, SEARCHES, "search | wanted | in the worst call | with the small batches | chunks"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?", choices=TABLES, help="default: both")
    parser.add_argument("cases", nargs="*", help=f"such as {KERNELS[1]}, or for rows {SEARCHES[0]}")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    met = True
    for name in [options.table] if options.table else TABLES:
        rows, cases, heading = TABLES[name]
        if name == "kernels" and (missing := offline.why_unavailable()):
            parser.error(missing)
        print(f"\n| {heading} |\n|" + "---|" * (heading.count("|") + 1))
        for case in options.cases or cases:
            for cells, is_met in rows(case):
                print("| " + " | ".join(map(str, cells)) + " |" + ("" if is_met else " missed"), flush=True)
                met &= is_met
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
