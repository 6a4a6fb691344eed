"""The bound of the linear programme over cuts, for the cheapest design on a flowsheet."""

import time

import numpy as np

from snd_jax.problem import Problem
from snd_jax.search.cuts.scope import why_not_on_graph
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound

# With fewer candidates to decide, the tree is done before the cuts would be.
FEWEST_CANDIDATES = 27
# One batch may take this many seconds. The nodes that are not reached keep the bounds that they have.
SECONDS = 0.5
# New cuts are sought at one node in this many.
SEPARATE_EVERY = 8


class CuttingPlaneBound(NodeBound):
    name = "cutting plane"
    keeps_time = True

    def __init__(self, task: Task) -> None:
        from snd_jax.search.cuts.relaxation import Relaxation  # which loads HiGHS

        super().__init__(task)
        self.master = Relaxation(task, keep_ties=True)
        self._root_rounds = self.master.root()

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        if not problem.objectives[0].traits.linear:
            return "the objective is not a cost or a count."
        if all(why_not_on_graph(requirement.criterion) for requirement in problem.require):
            return "no requirement is on the variances of a flowsheet's flows."
        if problem.free.sum() < FEWEST_CANDIDATES:
            return (
                f"with fewer than {FEWEST_CANDIDATES} candidates, the tree ends before the cuts would help."
            )
        return None

    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds:
        master, deadline = self.master, time.perf_counter() + SECONDS
        values, (on, off) = np.full(len(nodes), -np.inf), np.zeros((2, *nodes.on.shape), bool)
        for _ in self._root_rounds:
            if time.perf_counter() > deadline:
                break
        for node in range(len(nodes)):
            if time.perf_counter() > deadline:
                break
            found = master.bound_within(
                nodes.on[node], nodes.possible[node], cutoff, separate=node % SEPARATE_EVERY == 0
            )
            values[node], on[node], off[node] = found
        return Bounds(values, on & nodes.possible, off & ~nodes.on)
