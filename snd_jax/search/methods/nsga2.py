"""`nsga2`: non-dominated sorting with crowding distance (Deb, Pratap, Agarwal and Meyarivan, 2002).

The front that it returns is that of every design it scored, not only of the last population. It proves
nothing.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.problem import Problem
from snd_jax.search.heuristics.evolution import Population, evolve, genetic_operators
from snd_jax.search.task import Steps, Task

WORD = 32


def why_not_applicable(problem: Problem) -> str | None:
    return "it traces a front, which takes two or more objectives." if len(problem.objectives) < 2 else None


def _words(flags: Array) -> Array:
    """Booleans along the first axis as bits, so that peeling a front reads 1/32 of the dominance matrix."""
    padded = jnp.pad(flags, [(0, -len(flags) % WORD)] + [(0, 0)] * (flags.ndim - 1))
    bits = padded.reshape(WORD, -1, *flags.shape[1:]).astype(jnp.uint32)
    return functools.reduce(jnp.bitwise_or, (bits[bit] << bit for bit in range(WORD)))


def fronts(
    values: Float[Array, "designs objectives"], taking_part: Array, wanted: int
) -> Int[Array, " designs"]:
    """The number of each design's front, until `wanted` designs have one; the others come after them all."""
    no_worse = functools.reduce(jnp.logical_and, (column[:, None] <= column for column in values.T))
    better = functools.reduce(jnp.logical_or, (column[:, None] < column for column in values.T))
    dominators = _words(no_worse & better)

    def peel(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        numbers, left, number = state
        free = left & ((dominators & _words(left)[:, None]).max(axis=0) == 0)
        return jnp.where(free, number, numbers), left & ~free, number + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return state[1].any() & ((taking_part & ~state[1]).sum() < wanted)

    return lax.while_loop(unfinished, peel, (jnp.full(len(values), len(values)), taking_part, jnp.array(0)))[
        0
    ]


def crowding(values: Float[Array, "designs objectives"], numbers: Int[Array, " designs"]) -> Array:
    """The room around each design within its front; infinite at the ends."""
    room = jnp.zeros(len(values))
    for column in jnp.where(jnp.isfinite(values), values, 0).T:
        order = jnp.lexsort((column, numbers))
        ordered, front = column[order], numbers[order]
        top, bottom = (
            pick(column, numbers, len(values) + 1) for pick in (jax.ops.segment_max, jax.ops.segment_min)
        )
        span = (top - bottom)[front[1:-1]]
        inner = jnp.where(
            front[2:] == front[:-2], (ordered[2:] - ordered[:-2]) / jnp.where(span > 0, span, 1), jnp.inf
        )
        room = room.at[order].add(jnp.pad(inner, 1, constant_values=jnp.inf))
    return room


def survive(everyone: Population, size: int) -> Population:
    """Feasible designs by front and then by room, then the others by their violation."""
    numbers = fronts(everyone.values, everyone.violations == 0, size)
    order = jnp.lexsort((-crowding(everyone.values, numbers), numbers, everyone.violations))
    return jax.tree.map(lambda array: array[order[:size]], everyone)


def tournament(key: Array, size: int) -> Array:
    """The better of two at random."""
    return jax.random.randint(key, (2, size), 0, size).min(axis=0)


def search(task: Task) -> Steps:
    yield from evolve(task, genetic_operators(task, survive, tournament, crossover=0.9), patience=math.inf)
