"""The monotone bound: no design of a node is better than all of the node's candidates together."""

import numpy as np

from snd_jax.criteria.base import values_of
from snd_jax.problem import Problem
from snd_jax.search.relaxation.surrogate import with_trait
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound


def bound_with_all(problem: Problem) -> float:
    """The bound at the root, or -inf if the objective has no monotone lower bound."""
    monotone = with_trait(problem.objectives[0], "monotone")
    return -np.inf if monotone is None else float(values_of(monotone, ~problem.forbidden[None])[0])


class MonotoneBound(NodeBound):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.objective = with_trait(task.problem.objectives[0], "monotone")
        self.required = [
            (monotone, requirement.ceiling)
            for requirement in task.problem.require
            if (monotone := with_trait(requirement.criterion, "monotone"))
        ]

    @staticmethod
    def applies(problem: Problem) -> bool:
        return any(with_trait(criterion, "monotone") for criterion in problem.criteria)

    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds:
        values = np.full(len(nodes), -np.inf)
        # Where a relaxation has bounded the objective, this bound on it is the weaker of the two.
        if self.objective is not None and not nodes.relaxed.all():
            values[~nodes.relaxed] = values_of(self.objective, nodes.possible[~nodes.relaxed])
        for criterion, ceiling in self.required:
            rows = np.flatnonzero((values <= cutoff) & (values < np.inf))
            values[rows[values_of(criterion, nodes.possible[rows]) > ceiling]] = np.inf
        return Bounds(values)
