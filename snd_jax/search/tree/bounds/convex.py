"""The convex bound: tangent planes of the continuous relaxation, with reduced-cost fixing.

A subclass that overrides `why_not_applicable` and `build_surrogate` bounds with another convex function.
"""

from functools import cached_property

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.criteria.base import values_of
from snd_jax.execution.chunks import on_cpu
from snd_jax.execution.lanes import map_rows
from snd_jax.problem import Problem
from snd_jax.search.relaxation.dual import relaxation_of
from snd_jax.search.relaxation.surrogate import Surrogate, surrogate_for, with_trait
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import RelaxationBound, Split
from snd_jax.search.tree.bounds.monotone import monotone_part
from snd_jax.search.tree.branching import Pseudocosts
from snd_jax.search.tree.nodes import Nodes, roots
from snd_jax.search.tree.visit import Visit, visit


class ConvexBound(RelaxationBound):
    name = "convex"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.surrogate = self.build_surrogate()
        self.pseudocosts = Pseudocosts(len(task.space.index))
        # The more a design costs to score, the smaller its chunk, and the fewer nodes a step takes.
        chunk = self.surrogate.chunk()
        self.width = min(chunk * min(16 * chunk, 64), 4096 if on_cpu() else 2**18)

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        objective = problem.objectives[0]
        criteria = problem.criteria[1:] if objective.traits.linear else (objective,)
        if any(with_trait(criterion, "convex") for criterion in criteria if not criterion.traits.linear):
            return None
        subject = "no requirement is" if objective.traits.linear else "the objective is not"
        return f"{subject} known to be convex in the weights, or to have a convex lower bound."

    def build_surrogate(self) -> Surrogate:
        """The convex function whose planes give the bounds."""
        return surrogate_for(self.task, proving=True)

    @cached_property
    def _priority(self) -> Floats:
        """With no relaxed weights, the places whose loss raises the criterion most are split first."""
        problem, space = self.task.problem, self.task.space
        if self.surrogate.criteria:
            return np.ones(len(space.index))
        rises = space.costs.max(axis=0)
        if monotone := next(filter(None, map(monotone_part, problem.criteria)), None):
            blocks = np.array_split(space.index, -(-len(space.index) // 256))
            others = (space.valid & (block[:, None, None] != space.index) for block in blocks)
            rises = np.concatenate([values_of(monotone, space.spread(allowed) > 0) for allowed in others])
        return (1 + np.argsort(np.argsort(rises, kind="stable"))) / len(rises)

    def root(self, weights: Floats, bound: float) -> Nodes:
        limits = relaxation_of(self.task, self.surrogate, np.inf).limits
        return roots(weights[None], limits.valid, bound, len(limits.equal))

    def split(self, nodes: Nodes, cutoff: float) -> Split:
        relaxation, has_function = (
            relaxation_of(self.task, self.surrogate, cutoff),
            bool(self.surrogate.criteria),
        )
        scores = self._priority * self.pseudocosts.scores()
        seen: Visit = map_rows(visit, (relaxation, scores), nodes, relaxation.chunk())
        if has_function:
            self.pseudocosts.learn(nodes, np.minimum(seen.children.bounds.min(axis=1), cutoff))
        children = Nodes(*(array.reshape(seen.sizes.size, *array.shape[2:]) for array in seen.children))
        relaxed = has_function & (seen.value < np.inf)
        return Split(children, seen.sizes.ravel(), relaxed.repeat(2), seen.fractionality.repeat(2))
