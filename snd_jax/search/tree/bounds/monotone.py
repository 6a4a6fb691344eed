"""The monotone bound: no design of a node is better than all of the node's candidates together.

Where a place cannot hold all of its candidates and the criterion ranks them, only the best are counted.
"""

from collections.abc import Callable

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.estimation.models import CovarianceModel
from snd_jax.problem import Problem
from snd_jax.problem.dominance import Dominance, best_possible
from snd_jax.search.relaxation.surrogate import with_trait
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound

# A field's design of more readings than this takes too long to factorise for a bound.
MOST_READINGS = 1000


def monotone_part(criterion: Criterion) -> Criterion | None:
    """The criterion or its lower bound, if it is monotone and quick to score with every candidate."""
    if (monotone := with_trait(criterion, "monotone")) is None:
        return None
    sizes = (
        len(part.owners) for part in monotone.structure().parts if isinstance(part.model, CovarianceModel)
    )
    return monotone if max(sizes, default=0) <= MOST_READINGS else None


def bound_with_all(problem: Problem) -> float:
    """The bound at the root, or -inf if the objective has no monotone lower bound."""
    monotone = monotone_part(problem.objectives[0])
    return (
        -np.inf if monotone is None else float(values_of(monotone, best_possible(problem, monotone)[None])[0])
    )


def _lower_bound(problem: Problem, criterion: Criterion) -> Callable[[Bools], Floats] | None:
    """A function from masks to a bound on `criterion` over the designs within each."""
    if (monotone := monotone_part(criterion)) is None:
        return None
    dominance = Dominance(problem, monotone)
    return lambda masks: values_of(monotone, dominance.best_within(masks) if dominance.is_known else masks)


class MonotoneBound(NodeBound):
    name = "monotone"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.objective = _lower_bound(task.problem, task.problem.objectives[0])
        self.required = [
            (lower_bound, requirement.ceiling)
            for requirement in task.problem.require
            if (lower_bound := _lower_bound(task.problem, requirement.criterion))
        ]

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        if any(map(monotone_part, problem.criteria)):
            return None
        if any(with_trait(criterion, "monotone") for criterion in problem.criteria):
            return "the field is too large to score with a sensor at every place."
        return "no criterion is known to fall, or to have a lower bound that falls, with each added sensor."

    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds:
        values = np.full(len(nodes), -np.inf)
        # Where a relaxation has bounded the objective, this bound on it is the weaker of the two.
        if self.objective is not None and not nodes.relaxed.all():
            values[~nodes.relaxed] = self.objective(nodes.possible[~nodes.relaxed])
        for lower_bound, ceiling in self.required:
            rows = np.flatnonzero((values <= cutoff) & (values < np.inf))
            values[rows[lower_bound(nodes.possible[rows]) > ceiling]] = np.inf
        return Bounds(values)
