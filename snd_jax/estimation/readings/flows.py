"""Fits of a flowsheet's flows on its graph, at a cost that grows about as the number of streams does.

What the readings leave unbalanced at each unit is fed into the resistor network, and the current through a
stream is its correction. A missing reading is a short circuit, so every row may have its own meters.
"""

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.graph.circuit import HUGE, MOST_NUMBERS, SHORT, in_parallel, reconciled
from snd_jax.estimation.readings.fits import EXACT, Fits, distinct_rows
from snd_jax.execution.chunks import chunk_size, retrying
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.graph.plan import plan
from snd_jax.kernels.graph.program import Program, rows
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.plants.graph import StreamGraph

ByMeter = Float[Array, "batch meters"]


@pytree
class _Network:
    """The first edges have one meter each, and the rest have none."""

    program: Program
    ends: Int[Leaf, "2 edges"]
    signs: Float[Leaf, " edges"]  # of the program's currents, along the edges
    edge: Int[Leaf, " streams"]
    variance: Float[Leaf, " meters"]  # in units of the least one that is not 0
    unit: Float[Leaf, ""]
    nodes: int = static()

    def padded(self, by_meter: ByMeter, filling: float) -> Float[Array, "edges batch"]:
        return jnp.pad(
            by_meter.T, ((0, len(self.signs) - len(self.variance)), (0, 0)), constant_values=filling
        )

    def conductances(self, weights: ByMeter) -> Float[Array, "edges batch"]:
        variances = jnp.where(self.variance > 0, self.variance / weights, EXACT)
        return self.padded(jnp.where(weights > 0, variances, SHORT), SHORT)

    def chunk(self) -> int:
        footprint = self.program.slots + 4 * len(self.signs)
        return chunk_size(footprint, least=min(max(MOST_NUMBERS // footprint, 1), 16))


def _precisions(network: _Network, weights: ByMeter) -> tuple[Array, ByMeter, Array]:
    """The flows' variances, the meters' information and the degrees of freedom."""
    own, meters = network.conductances(weights), len(network.variance)
    rest = in_parallel(network.program, own)
    variances = rows(reconciled(1 / own, rest), network.edge)
    variances = jnp.where(variances > HUGE, jnp.nan, jnp.where(variances > 1e4 * EXACT, variances, 0))
    information = jnp.where(own + rest < HUGE, 1 / (own + rest), 0)[:meters]
    freedom = (information * own[:meters] * (network.variance > 0)[:, None]).sum(axis=0)
    return variances.T * network.unit, information.T / network.unit, freedom


def _flows(network: _Network, batch: tuple[ByMeter, ByMeter]) -> tuple[Array, ByMeter, Array]:
    """The reconciled flows, the scores and the statistic."""
    readings, weights = batch
    own, meters = network.conductances(weights), len(network.variance)
    read = network.padded(jnp.where(weights > 0, readings, 0), 0.0)
    leaving, entering = (segment_sum(read, ends, network.nodes) for ends in network.ends)
    corrections = network.signs[:, None] * network.program(jnp.concatenate([own, entering - leaving]))
    scores = jnp.where(own < HUGE, -corrections / own, 0)[:meters] / network.unit
    return rows(read + corrections, network.edge).T, scores.T, -(scores * corrections[:meters]).sum(axis=0)


class FlowFitter:
    """The `Fitter` of independent meters on the streams `at`, for the flows of the first `streams` streams.

    Raises `TooDenseError` if dense algebra would be faster.
    """

    def __init__(self, graph: StreamGraph, at: Ints, variance: Floats, streams: int) -> None:
        source, target, nodes, edge = list[int](), list[int](), graph.nodes, dict[int, int]()
        for stream in [*at.tolist(), *np.setdiff1d(np.arange(graph.size), at).tolist()]:
            first = edge.setdefault(stream, len(source))
            source.append(graph.source[stream])
            target.append(graph.target[stream])
            if first < len(source) - 1:  # a further meter is in series with the first
                target[-1], target[first], source[-1] = target[first], nodes, nodes
                nodes += 1
        ends = np.array([source, target])
        programs = plan(*ends)
        signs = np.where(programs.rank[ends[0]] < programs.rank[ends[1]], 1.0, -1.0)
        unit = variance[variance > 0].min() if variance.any() else np.float64(1)
        shared = ends, signs, np.array([edge[stream] for stream in range(streams)]), variance / unit, unit
        self._parallel = _Network(programs.all_parallel, *shared, nodes)
        self._currents = _Network(programs.currents, *shared, nodes)

    def __call__(self, readings: Floats, weights: Floats) -> Fits:
        patterns, pattern = distinct_rows(weights)
        parallel, currents = self._parallel, self._currents
        precisions = retrying(lambda: map_rows(_precisions, parallel, patterns, parallel.chunk()))
        variances, information, freedom = (array[pattern] for array in precisions)
        values, scores, statistic = retrying(
            lambda: map_rows(_flows, currents, (readings, weights), currents.chunk())
        )
        values[np.isnan(variances)], scores[information == 0] = np.nan, 0.0
        converged = np.ones(len(pattern), bool)
        return Fits(
            values, variances, scores, information, statistic, np.rint(freedom).astype(int), converged
        )
