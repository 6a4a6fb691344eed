"""The channels of a flowsheet, each an edge of a resistor network. Host code."""

import contextlib
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.graph.circuit import SHORT, in_parallel, reconciled, rounded
from snd_jax.estimation.graph.forest import adjacency
from snd_jax.estimation.graph.network import ResistorNetwork
from snd_jax.estimation.models import GraphModel, inverse_of
from snd_jax.kernels.graph.plan import plan
from snd_jax.kernels.graph.recorder import TooDenseError
from snd_jax.plants.graph import StreamGraph

# An exact reading is given this many times the most other information, so that the Laplacian stays regular.
EXACT = 1e6
# Past this many keys, one star-mesh elimination gives their variances sooner than a solve for each.
FEW_KEYS = 512
# A gain below this is round-off.
NO_GAIN = 1e-9
# Distances are followed through at most this many units.
FARTHEST = 80


class GraphChannels:
    def __init__(self, model: GraphModel, readings: Ints) -> None:
        self.keys = model.keys
        self.graph, self.edge = _one_edge_per_channel(model.graph, model.stream[readings])
        least = model.variance[model.variance > 0].min(initial=np.inf)
        self.most_information = np.full(len(readings), EXACT / least if least < np.inf else 1.0)

    def fit(self, information: Floats) -> "GraphFit":
        return GraphFit(self, information)

    @cached_property
    def _ends(self) -> Ints:
        """No path goes through the surroundings, so a feed or a product has its unit at both ends."""
        ends = np.stack([self.graph.source, self.graph.target])
        return np.where(ends == 0, ends[::-1], ends)

    @cached_property
    def _joined(self) -> object:
        return adjacency(self._ends[0], self._ends[1], self.graph.nodes)

    def from_edges(self, edges: Ints, limit: float = np.inf) -> Floats:
        """The number of units between each channel and the nearest of `edges`; +inf past `limit`."""
        starts = np.unique(self._ends[:, edges])
        nodes = csgraph.dijkstra(self._joined, indices=starts, unweighted=True, min_only=True, limit=limit)
        return nodes[self._ends[:, self.edge]].mean(axis=0)

    def distances(self, centre: int, is_key: bool, best: Floats) -> Floats:
        edges = (self.keys if is_key else self.edge)[[centre]]
        return np.minimum(self.from_edges(edges, FARTHEST), 2 * FARTHEST)


class GraphFit:
    def __init__(self, channels: GraphChannels, information: Floats) -> None:
        self.keys, self.edge, self.taken = channels.keys, channels.edge, np.flatnonzero(information)
        conductance = np.full(channels.graph.size, np.inf)
        conductance[self.edge] = inverse_of(information)
        self.network = ResistorNetwork(channels.graph, conductance)

    def responses(self, channels: Ints) -> tuple[Floats, Floats]:
        voltages, flows = self.network.responses(self.network.unit(self.edge[channels]))
        gains = flows[self.keys]
        return voltages[self.edge[self.taken]], gains * (np.abs(gains) > NO_GAIN)

    def gains(self, keys: Ints) -> Floats:
        return self.network.gains(self.network.unit(self.keys[keys]))[self.edge[self.taken]]

    def variances(self, keys: Ints) -> Floats:
        network, streams = self.network, self.keys[keys]
        if len(keys) > FEW_KEYS:
            with contextlib.suppress(TooDenseError):
                unit = network.conductance.max() or 1.0
                conductance = np.where(network.measured, network.conductance / unit, SHORT)[:, None]
                program = plan(network.graph.source, network.graph.target).all_parallel
                variances = reconciled(1 / conductance, in_parallel(program.on_host, conductance))
                return np.asarray(unit * rounded(variances)[streams, 0])
        estimable = network.estimable(np.random.default_rng(0))[streams]
        return np.where(estimable, network.variances(streams), np.inf)

    def log_det(self) -> float:
        """This holds if the keys determine every flow."""
        return self.network.log_det() if self.network.estimable(np.random.default_rng(0)).all() else np.inf


def _one_edge_per_channel(graph: StreamGraph, streams: Ints) -> tuple[StreamGraph, Ints]:
    """The graph with each further channel on a stream as an edge in series with it, and each one's edge."""
    source, target, nodes, edges = graph.source.tolist(), graph.target.tolist(), graph.nodes, streams.copy()
    for channel in np.setdiff1d(np.arange(len(streams)), np.unique(streams, return_index=True)[1]):
        edges[channel] = len(source)
        source.append(nodes)
        target.append(target[streams[channel]])
        target[streams[channel]], nodes = nodes, nodes + 1
    return StreamGraph(np.array(source), np.array(target), nodes), edges
