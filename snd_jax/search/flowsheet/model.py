"""A problem restated on its flowsheet's graph: one edge per place, with a conductance for each option."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.flows import FlowVariances, flows_of
from snd_jax.plants.graph import StreamGraph
from snd_jax.problem import prices_of
from snd_jax.problem.space import Space

# An exact reading is given this share of the least other variance, so that the Laplacian stays regular.
EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class Target:
    """An objective or a requirement, in terms of the variances of some streams."""

    criterion: Criterion
    measure: str  # "sum", "max" or "log_det"
    keys: Ints  # the streams
    weights: Floats  # on their variances, all positive
    limit: float  # on the measure; +inf for the objective
    lost: int


def target(criterion: Criterion, flows: FlowVariances, ceiling: float) -> Target:
    """The target that keeps `criterion` at or below `ceiling`."""
    is_sd, weights = flows.measure == "max_sd", np.asarray(flows.weights, np.float64)
    limit = np.sign(ceiling) * min(abs(ceiling), 1e150) ** 2 if is_sd and ceiling < np.inf else ceiling
    # A stream of no weight must still be estimable, so it keeps a weight too small to matter.
    weights = np.where(weights > 0, weights, 1e-12 * (weights[weights > 0].min(initial=1.0)))
    return Target(criterion, "max" if is_sd else flows.measure, flows.of, weights, float(limit), flows.lost)


class GraphProblem:
    """The tables that a search on the graph needs. Each is (options, places), as in the `Space`."""

    def __init__(self, space: Space) -> None:
        self.space, problem = space, space.problem
        objective = problem.objectives[0]
        limits = [(requirement.criterion, requirement.ceiling) for requirement in problem.require]
        limits = limits if objective.traits.linear else [(objective, np.inf), *limits]
        described = [(criterion, flows, most) for criterion, most in limits if (flows := flows_of(criterion))]
        self.targets = [target(*entry) for entry in described]
        self.objective = None if objective.traits.linear else self.targets[0]
        """None if the objective is a price."""
        self.prices = space.totals(prices_of(objective) if self.objective is None else np.zeros(problem.size))
        flows = described[0][1]

        variance = np.maximum(flows.variance, EXACT * flows.variance[flows.variance > 0].min(initial=np.inf))
        precision = np.append(1 / np.where(variance < np.inf, variance, 1.0), 0.0)
        streams = np.append(flows.stream, 0)[space.members[:, :, 0].min(axis=0)]
        self.graph, self.edge = _one_edge_per_place(flows.graph, streams)
        """`edge` is that of each place."""
        present, best = np.zeros((2, len(self.graph.source)))
        np.add.at(present, flows.stream[problem.installed], precision[:-1][problem.installed])
        np.maximum.at(best, flows.stream[problem.installed], precision[:-1][problem.installed])
        total = present[self.edge] + precision[space.members].sum(axis=2)
        finest = np.maximum(best[self.edge], precision[space.members].max(axis=2))
        with np.errstate(divide="ignore"):
            self.installed, self.installed_after_loss = 1 / present, 1 / np.maximum(present - best, 0)
            """The conductance of each edge with its installed meters alone, and without the best of them."""
            self.conductance, self.after_loss = 1 / total, 1 / np.maximum(total - finest, 0)
        self.finest = np.where(space.valid, self.conductance, np.inf).argmin(axis=0)
        """The most precise option at each place."""
        self.place = np.full(len(present), -1)
        """The place of each edge; −1 where nothing can be bought."""
        self.place[self.edge] = space.index

        rows = problem.constraints.linear()
        # A row within one place has already removed that place's options.
        across = np.flatnonzero(np.diff((abs(rows.A) @ _membership(problem.places)).indptr) > 1)
        scale = np.maximum(abs(rows.A[across]).max(axis=1).toarray().ravel(), 1e-300)
        self.rows = sparse.csc_array(sparse.diags_array(1 / scale) @ rows.A[across])
        """The constraints that join several places, each scaled to a largest coefficient of 1."""
        self.lower, self.upper = rows.lb[across] / scale, rows.ub[across] / scale

    def conductances(self, choices: Ints) -> Floats:
        """The conductance of each edge under a design; +inf where it is unmeasured."""
        conductance = self.installed.copy()
        conductance[self.edge] = self.conductance[choices, self.space.index]
        return conductance

    def activity(self, choices: Ints) -> Floats:
        """The value of each constraint's left side."""
        return self.rows @ self.space.masks(choices[None])[0].astype(np.float64)

    def usage(self, places: Ints) -> tuple[Ints, Floats]:
        """The constraints that involve `places`, and a (rows, options, places) table of what each adds."""
        members = self.space.members[:, places]
        columns = self.rows[:, np.minimum(members, self.rows.shape[1] - 1).ravel()]
        involved = np.unique(columns.indices)
        table = columns[involved].toarray().reshape(len(involved), *members.shape)
        return involved, (table * (members < self.rows.shape[1])).sum(axis=3)

    @cached_property
    def keys(self) -> Ints:
        """The streams that any target names."""
        return np.unique(np.concatenate([target.keys for target in self.targets]))


def _membership(labels: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))


def _one_edge_per_place(graph: StreamGraph, streams: Ints) -> tuple[StreamGraph, Ints]:
    """The graph with each further place on a stream as an edge in series with it, and each place's edge."""
    source, target, nodes, edges = graph.source.tolist(), graph.target.tolist(), graph.nodes, streams.copy()
    for place in np.setdiff1d(np.arange(len(streams)), np.unique(streams, return_index=True)[1]):
        edges[place] = len(source)
        source.append(nodes)
        target.append(target[streams[place]])
        target[streams[place]], nodes = nodes, nodes + 1
    return StreamGraph(np.array(source), np.array(target), nodes), edges
