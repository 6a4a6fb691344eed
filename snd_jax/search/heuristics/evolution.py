"""What `genetic` and `nsga2` share: a population on the device, its breeding, and the loop over generations.

A chromosome is one option number per place. Each method says only who survives and who mates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.criteria.base import Criterion, score_chunk
from snd_jax.execution.chunks import map_chunks
from snd_jax.execution.compiler import jit
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem.polytope import Polytope, polytope
from snd_jax.search import pareto
from snd_jax.search.pool import SINGULAR
from snd_jax.search.task import State, Steps, Task

GENERATIONS_PER_CALL = 10
# Designs bred so far are remembered by their hashes, in this many slots; a newer one may displace an older.
MEMORY = 65_521
# How often a child that is nothing new is mutated again.
RETRIES = 3
# The names of a population's fields in a checkpoint.
STORED_KEYS = "genes", "values", "misses"
Memory = Int[Array, " slots"]
Genes = Int[Array, "designs places"]


class Population(NamedTuple):
    genes: Int[Leaf, "designs places"]
    values: Float[Leaf, "designs objectives"]
    violations: Float[Leaf, " designs"]  # 0 if feasible


Survive = Callable[[Population, int], Population]
"""The given number of survivors, best first."""
Mate = Callable[[Array, int], Int[Array, " designs"]]
"""From a key and the size of a population that is sorted best first, as many parents."""


@pytree
class Operators:
    """The genetic operators, and all that they need on the device."""

    limits: Polytope
    criteria: tuple[Criterion, ...]  # the objectives, then the requirements
    ceilings: Float[Leaf, " requirements"]
    salt: Int[Leaf, " places"]  # for hashing chromosomes
    crossover: Float[Leaf, ""]
    mutation: Float[Leaf, ""]
    survive: Survive = static()
    mate: Mate = static()

    def hashes(self, genes: Genes) -> Array:
        return (genes * self.salt).sum(axis=1) & (2**63 - 1)

    def repeats(self, genes: Genes) -> Array:
        """Which chromosomes equal an earlier one."""
        hashes = self.hashes(genes)
        order = jnp.argsort(hashes, stable=True)
        same = jnp.append(False, hashes[order][1:] == hashes[order][:-1])
        return jnp.zeros_like(same).at[order].set(same)


def _mutated(operators: Operators, chances: Array, genes: Genes, where: Array) -> Genes:
    """Another option at the places `where`: half the time a neighbour in the catalogue, else any."""
    widths = operators.limits.valid.sum(axis=0)
    kind, amount = chances
    step = jnp.where(kind < 0.5, 1 + amount * (widths - 1), jnp.where(kind < 0.75, 1, widths - 1))
    return jnp.where(where, (genes + step.astype(genes.dtype)) % widths, genes)


def offspring(
    operators: Operators, genes: Genes, memory: Memory, seed: Array, generation: Array
) -> tuple[Genes, Memory]:
    """Selection, two-point crossover and mutation. A child that is nothing new mutates again."""
    size, places = genes.shape
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), generation), 4)
    mothers, position = genes[operators.mate(keys[0], size)], jnp.arange(places)
    # Neighbours in the list are partners, and swap the same stretch; an odd one out takes the first.
    partner, pair = (jnp.arange(size) ^ 1) % size, jnp.arange(size) // 2
    ends = jax.random.randint(keys[1], (2, size, 1), 0, places + 1)[:, pair]
    crossing = jax.random.uniform(keys[2], (size, 1))[pair] < operators.crossover
    children = jnp.where(crossing & ((position < ends[0]) != (position < ends[1])), mothers[partner], mothers)

    def vary(attempt: Array, children: Genes) -> Genes:
        chances = jax.random.uniform(jax.random.fold_in(keys[3], attempt), (4, size, places))
        hashes = operators.hashes(children)
        stale = (memory[hashes % MEMORY] == hashes) | operators.repeats(children)
        again = stale[:, None] & (position == chances[0].argmin(axis=1)[:, None])
        where = jnp.where(attempt == 0, chances[0] < operators.mutation, again)
        return operators.limits.repair(_mutated(operators, chances[1:3], children, where), chances[3])

    children = lax.fori_loop(0, 1 + RETRIES, vary, children)
    hashes = operators.hashes(children)
    # Of two children with one slot the larger hash stays, on any device.
    return children, memory.at[hashes % MEMORY].set(-1).at[hashes % MEMORY].max(hashes)


def _scored(operators: Operators, genes: Genes) -> Population:
    masks = operators.limits.chosen(genes.T)
    columns = [
        map_chunks(partial(score_chunk, criterion), masks, criterion.chunk(len(masks)))
        for criterion in operators.criteria
    ]
    values = jnp.stack(columns, axis=1).astype(float)
    objectives = len(operators.criteria) - len(operators.ceilings)
    over = jnp.maximum(values[:, objectives:] - operators.ceilings, 0) / jnp.where(
        operators.ceilings == 0, 1, jnp.abs(operators.ceilings)
    )
    violations = jnp.where(jnp.isfinite(over), jnp.arcsinh(over), 0).sum(axis=1)
    return Population(
        genes, values[:, :objectives], violations + SINGULAR * (~jnp.isfinite(values)).sum(axis=1)
    )


def select(operators: Operators, parents: Population, children: Population) -> tuple[Population, Population]:
    """The next generation, where a repeat ranks last; and the children, with their constraint violations."""
    children = children._replace(violations=children.violations + operators.limits.violation(children.genes))
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), parents, children)
    everyone = everyone._replace(
        violations=jnp.where(operators.repeats(everyone.genes), jnp.inf, everyone.violations)
    )
    return operators.survive(everyone, len(parents.genes)), children


_Lineage = tuple[Population, Memory, Population]


def generations(
    operators: Operators, population: Population, memory: Memory, seed: Array, first: Array, stop: Array
) -> _Lineage:
    """The population after generations `first` up to `stop`, and the children of each of them."""

    def step(number: Array, state: _Lineage) -> _Lineage:
        parents, memory, bred = state
        genes, memory = offspring(operators, parents.genes, memory, seed, number)
        parents, children = select(operators, parents, _scored(operators, genes))
        return (
            parents,
            memory,
            jax.tree.map(lambda all_, new: all_.at[number - first].set(new), bred, children),
        )

    bred = jax.tree.map(
        lambda array: jnp.zeros((GENERATIONS_PER_CALL, *array.shape), array.dtype), population
    )
    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(first, stop, step, (population, memory, bred))


def genetic_operators(task: Task, survive: Survive, mate: Mate, crossover: float) -> Operators:
    problem, space, settings = task.problem, task.space, task.settings
    places = len(space.index)
    return Operators(
        polytope(space),
        tuple(
            criterion if criterion.traits.linear or criterion.traits.sampled else task.screening(criterion)
            for criterion in problem.criteria
        ),
        np.array([requirement.ceiling for requirement in problem.require]),
        np.random.default_rng(0).integers(2**62, size=places),
        np.float64(crossover if settings.crossover is None else settings.crossover),
        np.float64(0.7 / places if settings.mutation is None else settings.mutation),
        survive,
        mate,
    )


def initial_population(task: Task) -> Population:
    """Random designs from sparse to full, and those found so far, as yet unscored."""
    space, size = task.space, task.settings.population
    rng, widths = np.random.default_rng(task.settings.seed), space.valid.sum(axis=0)
    chosen = rng.random((size, len(widths))) < rng.random((size, 1)) ** 0.5
    genes = (chosen * np.ceil(rng.random(chosen.shape) * (widths - 1))).astype(np.int64)
    if space.constraints.side:
        # Breeding repairs only the count and the budget, so it starts from designs that fit the other rows.
        genes = space.repair(genes, rng.gumbel(size=(size, *space.valid.shape)))
        task.pool.add(space.masks(genes))
    known = space.choices(task.pool.masks[: size // 4])
    genes[: len(known)] = known
    values, violations = np.full((size, len(task.problem.objectives)), np.inf), np.full(size, np.inf)
    values[: len(known)], violations[: len(known)] = task.pool.values[: len(known)], 0
    return Population(genes, values, violations)


def _report(task: Task, bred: Population) -> None:
    """Have the pool score again those children that could enter it."""
    pool = task.pool
    genes, values = (array[bred.violations == 0] for array in bred[:2])
    rows = pareto.non_dominated(values) if pool.is_front else np.argsort(values[:, 0], kind="stable")[:256]
    counted = pool.evaluated + bred.violations.size
    pool.add(task.space.masks(genes[rows]))
    pool.evaluated = counted


def evolve(task: Task, operators: Operators, patience: float) -> Steps:
    """Breed until the last generation, or until `patience` generations bring no better design."""
    settings, pool, saved = task.settings, task.pool, task.saved
    population = Population(*(saved[key] for key in STORED_KEYS)) if saved else initial_population(task)
    done, improved = int(saved.get("done", 0)), int(saved.get("improved", 0))
    operators, population, memory = jax.device_put(
        (operators, population, saved.get("memory", np.full(MEMORY, -1)))
    )

    def snapshot() -> State:
        return jax.device_get(
            dict(zip(STORED_KEYS, population, strict=True))
            | {"memory": memory, "done": done, "improved": improved}
        )

    task.snapshot = snapshot
    while done < settings.generations and done - improved < patience:
        before = pool.best
        if task.is_sampled:
            # Draws are dear, so the pool scores these: it remembers designs that come up again.
            stop = done + 1
            clock = jax.device_put((settings.seed, done))
            genes, memory = jit(offspring)(operators, population.genes, memory, *clock)
            genes = jax.device_get(genes)
            children = Population(genes, *pool.score(task.space.masks(genes)))
            population = jit(select)(operators, population, jax.device_put(children))[0]
        else:
            stop = min(done + GENERATIONS_PER_CALL, settings.generations)
            clock = jax.device_put((settings.seed, done, stop))
            population, memory, bred = jit(generations)(operators, population, memory, *clock)
            _report(task, Population(*(array[: stop - done] for array in jax.device_get(bred))))
        done, improved = stop, stop if pool.best < before or not len(pool.masks) else improved
        if done < settings.generations:
            yield done / settings.generations
