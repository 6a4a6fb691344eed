"""The bound of the linear programme over cuts, for the cheapest design on a flowsheet."""

import time

import numpy as np

from snd_jax.criteria.flows import flows_of
from snd_jax.problem import Problem
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound

# With fewer candidates to decide, the tree is done before the cuts would be.
FEWEST_CANDIDATES = 27
# One batch may take this many seconds. The nodes that are not reached keep the bounds that they have.
SECONDS = 0.5
# New cuts are sought at one node in this many.
SEPARATE_EVERY = 8


class CuttingPlaneBound(NodeBound):
    def __init__(self, task: Task) -> None:
        from snd_jax.search.cuts.master import Master  # which loads HiGHS and Numba

        super().__init__(task)
        self.master = Master(task)
        self._root_rounds = self.master.fractional()

    @staticmethod
    def applies(problem: Problem) -> bool:
        on_graph = any(flows_of(requirement.criterion) for requirement in problem.require)
        is_large = int(problem.free.sum()) >= FEWEST_CANDIDATES
        return on_graph and problem.objectives[0].traits.linear and is_large

    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds:
        master, deadline = self.master, time.perf_counter() + SECONDS
        values, (on, off) = np.full(len(nodes), -np.inf), np.zeros((2, *nodes.on.shape), bool)
        master.programme.set_bounds(master.lower, master.upper)
        for _ in self._root_rounds:
            if time.perf_counter() > deadline:
                break
        for node in range(len(nodes)):
            if time.perf_counter() > deadline:
                break
            master.programme.set_bounds(nodes.on[node], nodes.possible[node])
            solution, reduced = master.programme.relaxed()
            values[node] = solution.bound
            if solution.points and solution.bound <= cutoff:
                too_dear = solution.bound + np.abs(reduced) > cutoff
                on[node], off[node] = too_dear & (reduced < 0), too_dear & (reduced > 0)
                if node % SEPARATE_EVERY == 0:
                    master.separate(solution.points[0], thorough=False)
        return Bounds(values, on & nodes.possible, off & ~nodes.on)
