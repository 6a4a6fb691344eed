"""The bound of the linear programme of the criteria of events. HiGHS solves each node from the last one."""

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.problem import Problem
from snd_jax.search.events.scope import why_no_linear_form
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import NodeBatch, RelaxationBound, Split
from snd_jax.search.tree.bounds.splitting import OnCandidates
from snd_jax.search.tree.nodes import Nodes, roots


class LinearFormBound(RelaxationBound):
    name = "linear form"
    width = 4

    def __init__(self, task: Task) -> None:
        from snd_jax.search.events.programme import programme_for  # which loads HiGHS

        super().__init__(task)
        self.programme, self.branching = programme_for(task), OnCandidates(task.space)
        self.programme.programme.expect_many_small_solves()

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        return why_no_linear_form(problem)

    def root(self, weights: Floats, bound: float) -> Nodes:
        return roots(weights[None], self.task.space.valid, bound, 0)

    def split(self, nodes: Nodes, cutoff: float) -> Split:
        batch = NodeBatch(self.task.space, nodes.codes > 0, np.ones(len(nodes.bounds), bool))
        solved = [
            self.programme.at_node(*node, cutoff) for node in zip(batch.on, batch.possible, strict=True)
        ]
        bounds, x = map(np.array, zip(*solved, strict=True))
        # Most candidates stay off, so a split on a large weight shrinks the larger subtree most.
        return self.branching.split(nodes, bounds, x, x**2 * (1 - x) + 1e-6 * x, cutoff)
