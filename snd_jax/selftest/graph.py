"""Checks of the graph kernels, against dense least squares on the same flowsheet."""

from typing import Any

import numpy as np
from numpy.random import Generator

from snd_jax import criteria
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.steady.graph.variances import OnGraph
from snd_jax.execution.lanes import map_rows
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.selftest.dense import gradient_rows
from snd_jax.selftest.plain import MEASURES, measured
from snd_jax.selftest.runner import DISTINCT, Case, check, scoring

# Each stream's source and target, with "-" for the surroundings: six units, with bypasses and recycles.
STREAMS = ["-A", "AB", "BC", "CD", "DE", "EF", "F-", "AC", "BD", "EB", "FC", "D-", "-E"]
KEYS = [0, 3, 6]


def _on_graph(rng: Generator, builder: Any, keys: list[int] | None) -> tuple[Criterion, Floats, Any]:
    """The criterion, with the rows that its meters read at unit noise, and the rows of its keys."""
    plant = flowsheet(
        [Stream(name, name[0].strip("-") or None, name[1].strip("-") or None) for name in STREAMS]
    )
    # It is the wide spread of the variances that selects the graph kernel on so small a plant.
    sds = rng.permutation(np.logspace(0, 3.5, len(STREAMS)))
    criterion = builder(plant, sds**2, of=[STREAMS[key] for key in keys] if keys else None)
    assert isinstance(criterion, OnGraph), "the graph kernel was not chosen"
    return criterion, plant.rows / sds[:, None], plant.rows[keys] if keys else None


@check("graph: determinant")
def _determinant(rng: Generator) -> Case:
    criterion, rows, _ = _on_graph(rng, criteria.d_optimal, None)
    return scoring(rng, criterion, measured(MEASURES["d"], rows))


@check("graph: variances")
def _variances(rng: Generator) -> Case:
    criterion, rows, of = _on_graph(rng, criteria.a_optimal, KEYS)
    return scoring(rng, criterion, measured(np.trace, rows, of))


@check("graph: gradient")
def _gradient(rng: Generator) -> Case:
    criterion, rows, of = _on_graph(rng, criteria.a_optimal, KEYS)
    weights = rng.uniform(0.1, 1, (DISTINCT, len(STREAMS)))
    expected = [
        -((of @ np.linalg.solve(rows.T * point @ rows, rows.T)) ** 2).sum(axis=0) for point in weights
    ]
    return Case(lambda: map_rows(gradient_rows, criterion, weights, 32), expected, DISTINCT)


@check("graph: loss of a sensor")
def _residual_precision(rng: Generator) -> Case:
    criterion, rows, of = _on_graph(rng, criteria.residual_precision, KEYS)
    variance = measured(MEASURES["g"], rows, of)

    def plain(mask: Bools) -> float:
        return np.sqrt(max(map(variance, mask & ~np.eye(len(STREAMS), dtype=bool))))

    return scoring(rng, criterion, plain, least_share=0.6)
