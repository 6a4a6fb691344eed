"""The special node bounds of `exact`, each against the plain convex bound on the same problem."""

from collections.abc import Iterator
from unittest import mock

import numpy as np
from timing import Comparison

import snd_jax as snd
from snd_jax.search.tree import bounds, copies

SECONDS = 10


def repeated_rows(sensors: int, unknowns: int, count: int) -> snd.Problem:
    """A-optimal design in which each sensor may be taken up to five times, given as separate candidates."""
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.random((sensors, unknowns)), rng.integers(1, 6, sensors), axis=0)
    return snd.Problem(snd.criteria.a_optimal(rows, 1.0), count=count)


def power_grid(buses: int, count: int) -> snd.Problem:
    """Precise angle sensors on a random grid, whose prior comes from rough readings of the injected power."""
    rng = np.random.default_rng(0)
    points, lines = rng.random((buses + 1, 2)), np.zeros((buses + 1, buses + 1))
    for bus in range(1, buses + 1):
        nearest = np.argsort(np.linalg.norm(points[:bus] - points[bus], axis=1))[: rng.integers(1, 3)]
        lines[bus, nearest] = lines[nearest, bus] = rng.lognormal(2.5, 0.7, len(nearest))
    injections = (np.diag(lines.sum(axis=1)) - lines)[1:, 1:] / rng.uniform(5, 60, (buses, 1))
    return snd.Problem(
        snd.criteria.d_optimal(np.eye(buses), 1e-5, prior=injections.T @ injections), count=count
    )


def run() -> Iterator[Comparison]:
    for task, problem in [
        ("prove `a`, 100 × 10 with repeated rows, choose 15", repeated_rows(100, 10, 15)),
        ("bound `d` with a prior, 100 buses, choose 10", power_grid(100, 10)),
    ]:
        snd.solve(problem, "exact", gap=0.01, time_limit=2 * SECONDS)  # compiles
        ours = snd.solve(problem, "exact", time_limit=SECONDS)
        with mock.patch.object(bounds, "RELAXATIONS", []), mock.patch.object(copies, "SHRINK", 0):
            plain = snd.solve(problem, "exact", time_limit=SECONDS)
        note = f"{ours.status} with a gap of {ours.gap:.2g}; the plain bound leaves {plain.gap:.2g}"
        yield Comparison(task, ours.seconds, note=f"{note} after {plain.seconds:.0f} s")
