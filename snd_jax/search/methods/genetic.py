"""`genetic`: roulette selection, two-point crossover, mutation and elitism, after Musulin et al.

It needs nothing of the criterion, and proves nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from snd_jax.problem import Problem
from snd_jax.search.heuristics.evolution import Population, evolve, genetic_operators
from snd_jax.search.task import Steps, Task, single_objective

# The share of each generation that is kept from the best parents; the rest are the best children.
ELITE = 0.25


def why_not_applicable(problem: Problem) -> str | None:
    return single_objective(problem)


def survive(everyone: Population, size: int) -> Population:
    """Feasible designs by value, then the others by their violation."""
    position = jnp.arange(2 * size)
    retired = (position >= max(int(ELITE * size), 1)) & (position < size)
    order = jnp.lexsort((everyone.values[:, 0], everyone.violations, retired))
    return jax.tree.map(lambda array: array[order[:size]], everyone)


def roulette(key: Array, size: int) -> Array:
    """A wheel whose slots shrink linearly with rank, so that the scale of the criterion does not matter."""
    return (size * (1 - jnp.sqrt(1 - jax.random.uniform(key, (size,))))).astype(int)


def search(task: Task) -> Steps:
    yield from evolve(task, genetic_operators(task, survive, roulette, crossover=0.7), task.settings.patience)
