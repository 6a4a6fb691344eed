"""The smooth function that a relaxation minimises: the objective, or the worst excess of the requirements."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.criteria.base import Criterion, dtype_of
from snd_jax.kernels.pytree import Leaf, pytree
from snd_jax.problem import FINITE
from snd_jax.problem.polytope import Polytope, Table
from snd_jax.search.task import Task

# Requirements within about this share of the worst one take part in the plane.
SOFTNESS = 0.03


def with_trait(criterion: Criterion, trait: str) -> Criterion | None:
    """`criterion` if it has the trait, "convex" or "monotone"; else its lower bound if that has it."""
    if getattr(criterion.traits, trait):
        return criterion
    floor = criterion.lower_bound()
    return floor if floor is not None and getattr(floor.traits, trait) else None


@pytree
class Surrogate:
    """The largest of (criterion − offset) / scale."""

    criteria: tuple[Criterion, ...]
    offsets: Float[Leaf, " criteria"]
    scales: Float[Leaf, " criteria"]

    def chunk(self) -> int:
        return min((criterion.chunk(10**6) for criterion in self.criteria), default=128)

    def plane(self, limits: Polytope, weights: Table) -> tuple[Array, Table]:
        """The value at `weights`, and the gradient, of a plane below the function."""
        masks = limits.masks(weights)
        cuts = [criterion.cut(masks.astype(dtype_of(criterion))) for criterion in self.criteria]
        values = (jnp.stack([value for value, _ in cuts]) - self.offsets[:, None]) / self.scales[:, None]
        shares = jax.nn.softmax(values / SOFTNESS, axis=0) if len(cuts) > 1 else jnp.ones_like(values)
        gradient = sum(
            part * (share / scale)[:, None]
            for (_, part), share, scale in zip(cuts, shares, self.scales, strict=True)
        )
        value = (shares * values).sum(axis=0)
        sound = jnp.isfinite(value + jnp.abs(gradient).sum(axis=1))
        return jnp.where(sound, value, jnp.inf), limits.totals(jnp.where(sound[:, None], gradient, 0))

    def prices(self, limits: Polytope) -> Float[Array, "options places 1"]:
        """The gradient of the part that is linear."""
        part = self.criteria[0].linear_part() if len(self.criteria) == 1 else None
        prices = jnp.zeros_like(limits.installed) if part is None else part / self.scales[0]
        return limits.totals(prices[None])


def surrogate_for(task: Task, proving: bool) -> Surrogate:
    """Of convex functions if `proving`, and otherwise of any with a gradient. It may have no criteria."""

    def smooth(criterion: Criterion) -> Criterion | None:
        return with_trait(criterion, "convex") or (None if proving else criterion.surrogate())

    objective = task.problem.objectives[0]
    terms = [(smooth(objective), 0.0, 1.0)]
    if objective.traits.linear:
        terms = [
            (
                smooth(limit.criterion),
                limit.ceiling,
                abs(limit.at_most) + limit.criterion.traits.logarithmic or 1.0,
            )
            for limit in task.problem.require
            if limit.at_most < FINITE
        ]
    kept = [(task.screening(criterion), offset, scale) for criterion, offset, scale in terms if criterion]
    return Surrogate(tuple(term[0] for term in kept), *(np.array([term[k] for term in kept]) for k in (1, 2)))
