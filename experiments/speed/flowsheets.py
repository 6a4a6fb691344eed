"""Scoring large flowsheets on their graph, against a SuperLU loop; and time and memory as the plant grows."""

import resource
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from instances import site
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from timing import Comparison, best_time, timed, with_fresh_memory

import snd_jax as snd
from snd_jax.arrays import Bools, Floats

KEYS = 36


def designs(plant: Any, count: int) -> Bools:
    """Observable designs that meter about 97% of the streams: the rest lie in a spanning forest."""
    rng, size = np.random.default_rng(0), len(plant.places)
    forest = plant.graph.spanning_forest(rng.permutation(size))
    return ~(forest & (rng.random((count, size)) < 0.03 * size / forest.sum()))


def factorised(plant: Any, variance: Floats, mask: Bools) -> tuple[Any, Any]:
    """The balances among the measured streams once the others have merged their units, and A V Aᵀ's LU."""
    source, target, nodes = plant.graph.source, plant.graph.target, plant.graph.nodes
    shorts = sparse.coo_array((np.ones((~mask).sum()), (source[~mask], target[~mask])), (nodes, nodes))
    groups, group = connected_components(shorts, directed=False)
    streams = np.flatnonzero(mask)
    ends = np.append(group[target[mask]], group[source[mask]])
    entries = np.repeat([1.0, -1.0], len(streams)), (ends, np.tile(streams, 2))
    balances = sparse.csr_array(entries, (groups, len(mask)))[1:]  # group 0 holds the surroundings
    laplacian = (balances * variance) @ balances.T
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return balances, splu(laplacian.tocsc(), **options)


def log_det(plant: Any, variance: Floats, masks: Bools) -> Floats:
    """The peer. It only factorises, which is all that `d` needs and less than the others do."""
    pivots = (factorised(plant, variance, mask)[1].U.diagonal() for mask in masks)
    return masks @ np.log(variance) - [np.log(diagonal).sum() for diagonal in pivots]


def variances(plant: Any, variance: Floats, mask: Bools) -> Floats:
    """Every stream's variance by sparse solves. An unmeasured flow is a signed sum of measured ones."""
    balances, factor = factorised(plant, variance, mask)
    sums = np.diag(1.0 * mask)
    sums[~mask] = -np.linalg.lstsq(plant.incidence[:, ~mask], plant.incidence * mask)[0]
    moved = (balances * variance) @ sums.T
    return np.asarray(sums**2 @ variance - (moved * factor.solve(moved)).sum(axis=0))


def criteria(plant: Any) -> dict[str, Any]:
    keys = plant.places[:: len(plant.places) // KEYS][:KEYS]
    return {
        "`d`": partial(snd.criteria.d_optimal, plant),
        f"`precision` of {KEYS} streams": partial(snd.criteria.precision, plant, of=keys),
        "`a` of all streams": partial(snd.criteria.a_optimal, plant),
    }


def against_superlu(plant: Any) -> Iterator[Comparison]:
    variance, masks, size = plant.variance, designs(plant, 2048), len(plant.places)
    peer = best_time(partial(log_det, plant, variance, masks[:64]), 3) / 64
    solved = np.array([variances(plant, variance, mask) for mask in masks[:2]])
    worst = np.sqrt(solved[:, :: size // KEYS][:, :KEYS].max(axis=1))
    expected = log_det(plant, variance, masks[:2]), worst, solved.sum(axis=1)
    for (name, build), target, right in zip(criteria(plant).items(), (40, 10, 5), expected, strict=True):
        score = partial(build(), masks)
        first, values = timed(score)
        np.testing.assert_allclose(values[:2], right, rtol=1e-7)
        ours = best_time(score, 3)
        note = f"compiles in {first - ours:.1f} s; agrees to {np.abs(values[:2] / right - 1).max():.0e}"
        task = f"{name} per design, {size:,} streams"
        yield Comparison(task, ours / len(masks), peer, "SuperLU loop", target, note)


def growth(streams: int) -> list[Comparison]:
    """Runs in a process of its own, so that the peak memory belongs to this size."""
    jax.config.update("jax_enable_x64", True)
    plant = snd.plants.flowsheet(site(streams))
    masks, rows = designs(plant, max(2_000_000 // streams, 64)), []
    for name, build in criteria(plant).items():
        setting_up, criterion = timed(build)
        first, ours = timed(partial(criterion, masks))[0], best_time(partial(criterion, masks), 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        note = (
            f"set-up {setting_up:.1f} s, compiles in {first - ours:.1f} s, peak memory so far {peak:.0f} MB"
        )
        rows.append(Comparison(f"{name} per design, {streams:,} streams", ours / len(masks), note=note))
    return rows


def run() -> Iterator[Comparison]:
    yield from against_superlu(snd.plants.flowsheet(site(2000)))
    for streams in (500, 5000, 50_000):
        yield from with_fresh_memory(growth, streams)
