"""The programs of one graph, each recorded when it is first asked for and then kept. Host code."""

import dataclasses
import functools
from functools import cached_property

import numpy as np

from snd_jax.arrays import Ints
from snd_jax.kernels.graph import star_mesh
from snd_jax.kernels.graph.ordering import ordering
from snd_jax.kernels.graph.parallel import parallel_conductances
from snd_jax.kernels.graph.program import Program

# Recording a program this long takes most of a minute and several hundred megabytes.
MOST_OPERATIONS = 12_000_000
# A program this short is never refused.
FEW_OPERATIONS = 200_000
# Dense algebra does about this many multiplications in the time of one of a program's operations.
DENSE_SPEED = 25


class Plan:
    """Raises `TooDenseError` where a program would be too long, or slower than dense algebra."""

    def __init__(self, source: Ints, target: Ints) -> None:
        self.edges, nodes = len(source), int(max(source.max(), target.max())) + 1
        dense = self.edges * max(self.edges - nodes, 1) ** 2 / DENSE_SPEED
        self._most = min(max(dense, FEW_OPERATIONS + 200 * self.edges), MOST_OPERATIONS)
        self._width = 4 if self.edges <= 100 else 16 if self.edges <= 1000 else 32
        # The longest program has several operations for each update of the plain elimination.
        self._graph = ordering(source, target, nodes, self._most / 6)

    @property
    def rank(self) -> Ints:
        """Each node's turn in the elimination. `currents` counts a current from the earlier of its ends."""
        return self._graph.rank

    @cached_property
    def pivots(self) -> Program:
        return star_mesh.pivots(self._graph, self._width, self._most)

    @cached_property
    def currents(self) -> Program:
        return star_mesh.currents(self._graph, self._width, self._most)

    @cached_property
    def all_parallel(self) -> Program:
        return parallel_conductances(self._graph, range(self.edges), self._width, self._most)

    def parallel(self, edges: Ints) -> Program:
        """The conductance in parallel with each of `edges`."""
        if 4 * len(edges) > self.edges:
            return dataclasses.replace(self.all_parallel, outputs=self.all_parallel.outputs[edges])
        return parallel_conductances(self._graph, edges.tolist(), self._width, self._most)


def plan(source: Ints, target: Ints) -> Plan:
    """The plan of the graph with these edges. The criteria of one plant share it."""
    return _plan(np.array([source, target], np.int64).tobytes())


@functools.lru_cache(maxsize=4)
def _plan(edges: bytes) -> Plan:
    source, target = np.frombuffer(edges, np.int64).reshape(2, -1)
    return Plan(source, target)
