"""One design as a resistor network: the gains and variances of its reconciled flows, by sparse solves."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.graph.forest import components, spanning_forest
from snd_jax.kernels.compiled import compiled
from snd_jax.plants.graph import StreamGraph

# Right-hand sides are solved in blocks of about this many numbers.
BLOCK = 2**21
# Added to the Laplacian's diagonal, relatively, so that round-off cannot make a pivot zero.
LEAK = 1e-15


@compiled
def _sum_upwards(order: Ints, parent: Ints, table: Floats) -> None:
    for position in range(len(order) - 1, -1, -1):
        node = order[position]
        if parent[node] >= 0:
            for column in range(table.shape[1]):
                table[parent[node], column] += table[node, column]


class ResistorNetwork:
    """The gain of stream j on meter i is the change in j's reconciled flow per unit change in i's reading."""

    def __init__(self, graph: StreamGraph, conductance: Floats) -> None:
        self.graph, self.measured = graph, conductance < np.inf
        self.conductance = np.where(self.measured, conductance, 0.0)
        self.forest = forest = spanning_forest(graph, ~self.measured)
        self.ends = forest.tree[graph.source], forest.tree[graph.target]
        """Of each edge, in the contracted graph."""
        trees, edges = int(forest.tree.max()) + 1, len(conductance)
        # One node of each connected part is the ground.
        floating = np.ones(trees, bool)
        floating[np.unique(components(*self.ends, trees), return_index=True)[1]] = False
        self.incidence = _incidence(*self.ends, trees)[np.flatnonzero(floating)]
        laplacian = sparse.csc_array((self.incidence * self.conductance) @ self.incidence.T)
        laplacian.setdiag(laplacian.diagonal() * (1 + LEAK))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        self._factor = splu(laplacian, **options) if floating.any() else None
        self._inflow = _incidence(graph.source, graph.target, graph.nodes)
        self._children = np.flatnonzero(forest.parent >= 0)
        self._branches = forest.edge[self._children]
        self._signs = np.where(graph.source[self._branches] == self._children, 1.0, -1.0)[:, None]
        self.columns = max(BLOCK // edges, 8)
        """How many right-hand sides to solve at once."""

    def _voltages(self, currents: Floats) -> Floats:
        """The voltage across each edge when `currents` are driven between the ends of the edges."""
        if self._factor is None:
            return np.zeros_like(currents)
        return self.incidence.T @ self._factor.solve(self.incidence @ currents)

    def responses(self, readings: Floats) -> tuple[Floats, Floats]:
        """For (edges, k) `readings`, the voltages that they drive and the reconciled flows of all streams."""
        voltages = self._voltages(readings)
        flows = readings - self.conductance[:, None] * voltages
        surplus = self._inflow @ flows
        _sum_upwards(self.forest.order, self.forest.parent, surplus)
        flows[self._branches] = self._signs * surplus[self._children]
        return voltages, flows

    def gains(self, combinations: Floats) -> Floats:
        """For (edges, k) `combinations` of the streams, their gains on every meter.

        An unmeasured stream gets a gain too, which is not zero if the combination needs it to be measured.
        """
        steps = np.zeros((self.graph.nodes, combinations.shape[1]))
        steps[self._children] = self._signs * combinations[self._branches]
        _sum_downwards(self.forest.order, self.forest.parent, steps)
        direct = combinations + self._inflow.T @ steps
        return direct - self._voltages(self.conductance[:, None] * direct)

    def unit(self, edges: Ints) -> Floats:
        """The (edges, k) columns that pick out `edges`."""
        columns = np.zeros((len(self.measured), len(edges)))
        columns[edges, np.arange(len(edges))] = 1
        return columns

    def variances(self, streams: Ints) -> Floats:
        """The variance of each stream's reconciled flow, if it is estimable."""
        blocks = [streams[start : start + self.columns] for start in range(0, len(streams), self.columns)]
        return np.concatenate(
            [[], *(self.conductance @ self.gains(self.unit(block)) ** 2 for block in blocks)]
        )

    def log_det(self) -> float:
        """log det Σ of any streams that determine the rest, by the matrix-tree theorem, if it is finite."""
        pivots = np.ones(0) if self._factor is None else np.abs(self._factor.U.diagonal())
        return float(np.log(self.conductance[self.measured]).sum() - np.log(pivots).sum())

    def estimable(self, rng: np.random.Generator) -> Bools:
        """Which streams are measured, or lie on no cycle of unmeasured streams."""
        chords = ~self.measured
        chords[self._branches] = False
        # Whole numbers add up exactly, so a branch's sum is zero only if no chord's cycle passes through it.
        marks = np.where(chords, rng.integers(1, 2**36, len(chords)), 0).astype(np.float64)
        crossing = self._inflow @ marks[:, None]
        _sum_upwards(self.forest.order, self.forest.parent, crossing)
        chords[self._branches] = crossing[self._children, 0] != 0
        return ~chords


@compiled
def _sum_downwards(order: Ints, parent: Ints, table: Floats) -> None:
    for node in order:
        if parent[node] >= 0:
            for column in range(table.shape[1]):
                table[node, column] += table[parent[node], column]


def _incidence(source: Ints, target: Ints, nodes: int) -> sparse.csr_array:
    """Nodes by edges: +1 where an edge enters and −1 where it leaves."""
    edges = len(source)
    entries = np.tile([-1.0, 1.0], edges) * np.repeat(source != target, 2)
    columns = entries, np.stack([source, target], axis=1).ravel(), np.arange(0, 2 * edges + 1, 2)
    matrix = sparse.csr_array(sparse.csc_array(columns, shape=(nodes, edges)))
    matrix.eliminate_zeros()
    return matrix
