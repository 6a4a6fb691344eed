"""Choose a few dozen edges of a design, and reduce the rest of the plant to what they can change."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.base import values_of
from snd_jax.estimation.graph.forest import adjacency
from snd_jax.estimation.graph.network import ResistorNetwork
from snd_jax.search.flowsheet import annealing
from snd_jax.search.flowsheet.annealing import Neighbourhood
from snd_jax.search.flowsheet.model import GraphProblem, Target

# A gain below this is taken to be zero.
NO_GAIN = 1e-7
# The most streams of one target that a neighbourhood keeps within their own limits.
MOST_KEYS = 128
# The most meters outside the chosen edges that join them because the same streams depend on them.
MOST_COUPLED = 40
FAR = 20.0


class Distances:
    """Distances between the edges of a flowsheet, in units passed. No path goes through the surroundings."""

    def __init__(self, problem: GraphProblem) -> None:
        graph = problem.graph
        self._ends = np.stack([graph.source, graph.target])
        self._ends = np.where(self._ends == 0, self._ends[::-1], self._ends)
        self._joined = adjacency(self._ends[0], self._ends[1], graph.nodes)
        self._edge = problem.edge

    def to_edges(self, edges: Ints, limit: float = np.inf) -> Floats:
        """The distance of every edge from the nearest of `edges`; +inf past `limit`."""
        starts = np.unique(self._ends[:, edges])
        nodes = csgraph.dijkstra(self._joined, indices=starts, unweighted=True, min_only=True, limit=limit)
        return nodes[self._ends].mean(axis=0)

    def nearest_places(self, edge: int, count: int, rng: np.random.Generator) -> Ints:
        """The `count` places nearest to an edge, with ties broken at random."""
        distance = np.minimum(self.to_edges(np.array([edge]), count)[self._edge], 2 * count)
        return smallest(distance + rng.random(len(distance)), count)

    def among(self, edges: Ints) -> Floats:
        """The distances between `edges`, along these edges only."""
        nodes, ends = np.unique(self._ends[:, edges], return_inverse=True)
        joined = sparse.csr_array((np.ones(len(edges)), tuple(ends)), shape=(len(nodes),) * 2)
        between = np.minimum(csgraph.shortest_path(joined, directed=False, unweighted=True), FAR)
        return np.ascontiguousarray(between[ends].min(axis=0)[:, ends].min(axis=1))


def smallest(values: Floats, count: int) -> Ints:
    """The positions of the `count` smallest values, in no order."""
    return np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))


def _affected(target: Target, flows: Floats, resistance: Floats) -> Ints:
    """The positions, among the target's keys, of those that depend most on the columns of `flows`."""
    gains = flows[target.keys]
    rows = np.flatnonzero(np.abs(gains).max(axis=1) > NO_GAIN)
    if target.measure == "sum" or len(rows) <= MOST_KEYS:
        return rows
    reach = target.weights[rows] * (gains[rows] ** 2 / (resistance + 1e-6 * resistance.max() + 1e-100)).max(
        axis=1
    )
    return rows[smallest(-reach, MOST_KEYS)]


def neighbourhood(
    problem: GraphProblem, distances: Distances, choices: Ints, places: Ints
) -> tuple[Neighbourhood, Ints]:
    """The neighbourhood of `places` and of the meters most coupled to them; and the place of each edge.

    An edge of place −1 has installed meters alone. It is there because their loss would matter.
    """
    bought = choices.copy()
    bought[places] = problem.finest[places]
    network = ResistorNetwork(problem.graph, problem.conductances(bought))
    edges = problem.edge[places]
    voltages, flows = network.responses(network.unit(edges))
    resistance = voltages[edges, np.arange(len(edges))]

    # The meters that matter to the same streams can make way for new ones, so they join in.
    coupling = network.conductance * (voltages**2 @ network.conductance[edges])
    for target in problem.targets:
        if target.measure != "log_det" and 0 < len(rows := _affected(target, flows, resistance)) <= MOST_KEYS:
            gains = network.gains(network.unit(target.keys[rows])) ** 2
            coupling += gains.max(axis=1) * network.measured
    is_new = np.append(choices, 0)[problem.place] > 0
    coupling *= is_new | any(target.lost for target in problem.targets)
    coupling[edges] = 0
    coupled = smallest(-coupling, MOST_COUPLED)
    coupled = coupled[coupling[coupled] > NO_GAIN**2]
    if len(coupled):
        more = network.responses(network.unit(coupled))
        voltages, flows = np.hstack([voltages, more[0]]), np.hstack([flows, more[1]])
        edges = np.concatenate([edges, coupled])
    transfer, places = voltages[edges], problem.place[edges]

    groups = [
        _groups(problem, target, network, bought, flows, np.diag(transfer)) for target in problem.targets
    ]
    gains, sizes, variance, weight, limit, lost = (np.concatenate(part) for part in zip(*groups, strict=True))
    finest = np.where(places >= 0, bought[places], 0)
    conductance = np.where(places >= 0, problem.conductance[:, places], problem.installed[edges])
    offered = problem.space.valid[:, places] & ((places >= 0) | (np.arange(len(conductance)) == 0)[:, None])
    involved, usage = problem.usage(places)
    usage *= places >= 0
    outside = problem.activity(bought)[involved] - usage[:, finest, np.arange(len(edges))].sum(axis=1)
    measure = problem.objective.measure if problem.objective else None
    arrays = (
        np.vstack([transfer, gains]),
        np.stack(network.ends)[:, edges],
        distances.among(edges),
        np.where(offered, conductance, np.nan),
        np.where(places >= 0, problem.after_loss[:, places], problem.installed_after_loss[edges]),
        problem.prices[:, places] * (places >= 0),
        finest,
        usage,
        problem.lower[involved] - outside,
        problem.upper[involved] - outside,
        np.append(0, sizes.cumsum()),
        *(variance, weight, limit, lost),
    )
    kinds = {"sum": annealing.SUM, "max": annealing.MAX, "log_det": annealing.LOG_DET, None: annealing.PRICE}
    return Neighbourhood._make([*map(np.ascontiguousarray, arrays), kinds[measure]]), places


def _groups(
    problem: GraphProblem,
    target: Target,
    network: ResistorNetwork,
    design: Ints,
    flows: Floats,
    resistance: Floats,
) -> tuple[np.ndarray, ...]:
    """The rows of gains of one target; then each group's size, variance, weight, limit and `lost` flag."""
    rows = np.zeros(0, int) if target.measure == "log_det" else _affected(target, flows, resistance)
    gains, weights = flows[target.keys[rows]], target.weights[rows]
    sizes, variance = np.ones(len(rows), np.int64), np.zeros(len(rows))
    if target.measure == "max" and len(rows):
        variance = network.variances(target.keys[rows])
    elif len(rows):
        # A sum of squares needs no more rows than there are edges.
        gains = np.asarray(np.linalg.qr(gains * np.sqrt(weights / weights.min())[:, None], mode="r"))
        sizes, weights, variance = np.array([len(gains)]), weights.min(keepdims=True), np.zeros(1)
        if target.limit < np.inf:
            variance = values_of(target.criterion, problem.space.masks(design[None])) / weights
    return (
        gains,
        sizes,
        variance,
        weights,
        np.full(len(sizes), target.limit),
        np.full(len(sizes), target.lost > 0),
    )
