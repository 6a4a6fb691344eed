"""Outer approximation: the tangent planes of a requirement that is convex and monotone."""

import numpy as np
from jaxtyping import Array

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.execution.lanes import map_rows
from snd_jax.problem import FINITE, Problem, Requirement, margins
from snd_jax.search.cuts import scope
from snd_jax.search.cuts.knapsack_cover import Covering, Cut
from snd_jax.search.relaxation.surrogate import with_trait

# Planes are taken at these shares of the way from the point to the design with every sensor.
INWARD = np.array([1e-6, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3])


def _planes(criterion: Criterion, weights: Array) -> tuple[Array, Array]:
    return criterion.cut(weights)


class TangentCuts:
    name = "tangent"
    time_share = np.inf

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        criterion = with_trait(requirement.criterion, "monotone")
        if criterion is None or not criterion.traits.convex:
            return "it is not known to be convex and monotone"
        if requirement.at_most >= FINITE:
            return "it asks only for a finite value"
        return "cuts on its variances are stronger" if scope.is_served(requirement) else None

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        self.criterion, self.ceiling = with_trait(requirement.criterion, "monotone"), requirement.ceiling
        self.covering = Covering(problem)

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        points = weights + INWARD[:, None] * (1 - weights) * self.covering.purchasable
        cuts = []
        for point, value, gradient in zip(
            points, *map_rows(_planes, self.criterion, points, len(points)), strict=True
        ):
            if np.isfinite(value) and np.isfinite(gradient).all():
                terms = abs(value) + np.abs(gradient) @ point
                needed = margins.lowered(value - gradient @ point - self.ceiling, margins.GRADIENT, terms)
                cuts += self.covering.cuts(np.arange(len(point)), np.maximum(-gradient, 0), needed, weights)
        return sorted(cuts, key=lambda cut: cut.at(weights))[:4]
