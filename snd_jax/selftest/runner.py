"""What a check is, and how it is timed and judged. A new check is one function under `@check`."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.execution.chunks import on_cpu

# The plain form scores this many designs, and the device a larger batch that is drawn from them.
DISTINCT = 48
CPU_BATCH, GPU_BATCH = 2**10, 2**15
TOLERANCE = 1e-8


class Case(NamedTuple):
    compute: Callable[[], Any]
    """Runs the kernel on the device."""
    expected: Any
    designs: int
    tolerance: float = TOLERANCE
    """The largest error allowed, relative to the expected figure or to 1, whichever is larger."""


class UnavailableError(Exception):
    """This device cannot run a kernel that the package can do without."""


@dataclass(frozen=True)
class Outcome:
    name: str
    status: Literal["ok", "mismatch", "error", "unavailable"]
    designs: int | None = None
    error: float | None = None
    tolerance: float | None = None
    first_seconds: float | None = None
    """Setting up, the plain form, compiling and one run."""
    seconds: float | None = None
    """One more run."""
    message: str | None = None

    @property
    def failed(self) -> bool:
        return self.status in ("mismatch", "error")


Prepare = Callable[[np.random.Generator], Case]
CHECKS: dict[str, Prepare] = {}


def check(name: str) -> Callable[[Prepare], Prepare]:
    """Register a function that makes a case from seeded random numbers."""

    def register(prepare: Prepare) -> Prepare:
        CHECKS[name] = prepare
        return prepare

    return register


def random_masks(rng: np.random.Generator, size: int, least_share: float = 0.3) -> Bools:
    """Designs from sparse to full, with the empty and the full one among them."""
    masks = rng.random((DISTINCT, size)) < rng.uniform(least_share, 1, (DISTINCT, 1))
    masks[0], masks[1] = False, True
    return masks


def scoring(
    rng: np.random.Generator,
    criterion: Criterion,
    plain: Callable[[Bools], Any],
    *,
    batch: int | None = None,
    least_share: float = 0.3,
    tolerance: float = TOLERANCE,
) -> Case:
    """The case of `criterion` on a batch of random designs, by the path that the searches take."""
    masks = random_masks(rng, criterion.size, least_share)
    expected = np.array([plain(mask) for mask in masks], float)
    drawn = rng.permutation(batch or (CPU_BATCH if on_cpu() else GPU_BATCH)) % DISTINCT
    designs = masks[drawn]
    return Case(lambda: values_of(criterion, designs), expected[drawn], len(drawn), tolerance)


def largest_error(found: Floats, expected: Floats) -> float:
    """Infinite for a NaN, for another shape, or where only one of the two is infinite."""
    if found.shape != expected.shape:
        return np.inf
    with np.errstate(invalid="ignore"):
        errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    return float(np.where(found == expected, 0, np.where(np.isnan(errors), np.inf, errors)).max())


def run_check(name: str) -> Outcome:
    """Run one check twice, the second time for the clock. Both answers must agree with the plain form."""
    began = time.perf_counter()
    try:
        case = CHECKS[name](np.random.default_rng(0))
        first = np.asarray(case.compute(), float)
        compiled = time.perf_counter()
        second = np.asarray(case.compute(), float)
    except UnavailableError as reason:
        return Outcome(name, "unavailable", message=str(reason))
    except Exception as failure:  # a driver can fail in any way, and the other kernels are still of interest
        return Outcome(name, "error", message=f"{type(failure).__name__}: {failure}")
    seconds = time.perf_counter() - compiled
    error = max(largest_error(found, np.asarray(case.expected, float)) for found in (first, second))
    status: Any = "ok" if error <= case.tolerance else "mismatch"
    return Outcome(name, status, case.designs, error, case.tolerance, compiled - began, seconds)
