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
from snd_jax.search import pareto
from snd_jax.search.pool import SINGULAR
from snd_jax.search.relaxation.polytope import Polytope, polytope
from snd_jax.search.task import State, Steps, Task

GENERATIONS_PER_CALL = 10
# Designs bred so far are remembered by their hashes, in this many slots; a newer one may displace an older.
MEMORY = 65_521
# How often a child that is nothing new is mutated again.
RETRIES = 3
Memory = Int[Array, " slots"]
Genes = Int[Array, "designs places"]


class Population(NamedTuple):
    genes: Int[Leaf, "designs places"]
    values: Float[Leaf, "designs objectives"]
    misses: Float[Leaf, " designs"]  # 0 if feasible


Survive = Callable[[Population, int], Population]
"""The given number of survivors, best first."""
Mate = Callable[[Array, int], Int[Array, " designs"]]
"""From a key and the size of a population that is sorted best first, as many parents."""


@pytree
class Habitat:
    limits: Polytope
    criteria: tuple[Criterion, ...]  # the objectives, then the requirements
    ceilings: Float[Leaf, " requirements"]
    costs: Float[Leaf, "options places"]
    counts: Float[Leaf, "options places"]
    spendable: Float[Leaf, ""]
    count: Float[Leaf, ""] | None
    salt: Int[Leaf, " places"]  # for hashing chromosomes
    crossover: Float[Leaf, ""]
    mutation: Float[Leaf, ""]
    survive: Survive = static()
    mate: Mate = static()

    def totals(self, genes: Genes) -> tuple[Array, Array]:
        """Each place's number of sensors and cost."""
        places = jnp.arange(genes.shape[1])
        return self.counts[genes, places], self.costs[genes, places]

    def hashes(self, genes: Genes) -> Array:
        return (genes * self.salt).sum(axis=1) & (2**63 - 1)

    def repeats(self, genes: Genes) -> Array:
        """Which chromosomes equal an earlier one."""
        hashes = self.hashes(genes)
        order = jnp.argsort(hashes, stable=True)
        same = jnp.append(False, hashes[order][1:] == hashes[order][:-1])
        return jnp.zeros_like(same).at[order].set(same)


def _mutated(own: Habitat, chances: Array, genes: Genes, where: Array) -> Genes:
    """Another option at the places `where`: half the time a neighbour in the catalogue, else any."""
    widths = own.limits.valid.sum(axis=0)
    kind, amount = chances
    step = jnp.where(kind < 0.5, 1 + amount * (widths - 1), jnp.where(kind < 0.75, 1, widths - 1))
    return jnp.where(where, (genes + step.astype(genes.dtype)) % widths, genes)


def _repaired(own: Habitat, chances: Array, genes: Genes) -> Genes:
    """In a random order of places, empty those past the count or the budget, and fill up to the count."""
    if not own.limits.equal:
        return genes
    order = jnp.argsort(chances, axis=1)

    def running(table: Array) -> Array:
        sums = jnp.cumsum(jnp.take_along_axis(table, order, axis=1), axis=1)
        return jnp.put_along_axis(sums, order, sums, axis=1, inplace=False)

    counts, costs = own.totals(genes)
    keep = running(costs) <= own.spendable
    if own.count is None:
        return genes * keep
    genes = genes * (keep & (running(counts) <= own.count))
    missing = own.count - own.totals(genes)[0].sum(axis=1, keepdims=True)
    return jnp.where((genes == 0) & (running(1.0 * (genes == 0)) <= missing) & own.limits.valid[1], 1, genes)


def offspring(
    own: Habitat, genes: Genes, memory: Memory, seed: Array, generation: Array
) -> tuple[Genes, Memory]:
    """Selection, two-point crossover and mutation. A child that is nothing new mutates again."""
    size, places = genes.shape
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), generation), 4)
    mothers, position = genes[own.mate(keys[0], size)], jnp.arange(places)
    # Neighbours in the list are partners, and swap the same stretch; an odd one out takes the first.
    partner, pair = (jnp.arange(size) ^ 1) % size, jnp.arange(size) // 2
    ends = jax.random.randint(keys[1], (2, size, 1), 0, places + 1)[:, pair]
    crossing = jax.random.uniform(keys[2], (size, 1))[pair] < own.crossover
    children = jnp.where(crossing & ((position < ends[0]) != (position < ends[1])), mothers[partner], mothers)

    def vary(attempt: Array, children: Genes) -> Genes:
        chances = jax.random.uniform(jax.random.fold_in(keys[3], attempt), (4, size, places))
        hashes = own.hashes(children)
        stale = (memory[hashes % MEMORY] == hashes) | own.repeats(children)
        again = stale[:, None] & (position == chances[0].argmin(axis=1)[:, None])
        where = jnp.where(attempt == 0, chances[0] < own.mutation, again)
        return _repaired(own, chances[3], _mutated(own, chances[1:3], children, where))

    children = lax.fori_loop(0, 1 + RETRIES, vary, children)
    hashes = own.hashes(children)
    # Of two children with one slot the larger hash stays, on any device.
    return children, memory.at[hashes % MEMORY].set(-1).at[hashes % MEMORY].max(hashes)


def _outside_limits(own: Habitat, genes: Genes) -> Array:
    counts, costs = (each.sum(axis=1) for each in own.totals(genes))
    return (costs > own.spendable) + (0.0 if own.count is None else jnp.abs(counts - own.count))


def _scored(own: Habitat, genes: Genes) -> Population:
    masks = own.limits.chosen(genes.T)
    columns = [map_chunks(partial(score_chunk, each), masks, each.chunk(len(masks))) for each in own.criteria]
    values = jnp.stack(columns, axis=1).astype(float)
    objectives = len(own.criteria) - len(own.ceilings)
    over = jnp.maximum(values[:, objectives:] - own.ceilings, 0) / jnp.where(
        own.ceilings == 0, 1, jnp.abs(own.ceilings)
    )
    misses = jnp.where(jnp.isfinite(over), jnp.arcsinh(over), 0).sum(axis=1)
    return Population(genes, values[:, :objectives], misses + SINGULAR * (~jnp.isfinite(values)).sum(axis=1))


def select(own: Habitat, parents: Population, children: Population) -> tuple[Population, Population]:
    """The next generation, where a repeat ranks last; and the children, whose misses count the limits."""
    children = children._replace(misses=children.misses + _outside_limits(own, children.genes))
    everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), parents, children)
    everyone = everyone._replace(misses=jnp.where(own.repeats(everyone.genes), jnp.inf, everyone.misses))
    return own.survive(everyone, len(parents.genes)), children


_Lineage = tuple[Population, Memory, Population]


def generations(
    own: Habitat, population: Population, memory: Memory, seed: Array, first: Array, stop: Array
) -> _Lineage:
    """The population after generations `first` up to `stop`, and the children of each of them."""

    def step(number: Array, state: _Lineage) -> _Lineage:
        parents, memory, born = state
        genes, memory = offspring(own, parents.genes, memory, seed, number)
        parents, children = select(own, parents, _scored(own, genes))
        return (
            parents,
            memory,
            jax.tree.map(lambda all_, new: all_.at[number - first].set(new), born, children),
        )

    born = jax.tree.map(
        lambda array: jnp.zeros((GENERATIONS_PER_CALL, *array.shape), array.dtype), population
    )
    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(first, stop, step, (population, memory, born))


def habitat(task: Task, survive: Survive, mate: Mate, crossover: float) -> Habitat:
    problem, space, settings = task.problem, task.space, task.settings
    places = len(space.index)
    return Habitat(
        polytope(space),
        tuple(
            each if each.traits.linear or each.traits.sampled else task.screening(each)
            for each in problem.criteria
        ),
        np.array([requirement.ceiling for requirement in problem.require]),
        space.costs,
        space.counts,
        np.float64(problem.spendable),
        None if problem.count is None else np.float64(problem.count),
        np.random.default_rng(0).integers(2**62, size=places),
        np.float64(crossover if settings.crossover is None else settings.crossover),
        np.float64(0.7 / places if settings.mutation is None else settings.mutation),
        survive,
        mate,
    )


def founders(task: Task) -> Population:
    """Random designs from sparse to full, and those found so far, as yet unscored."""
    space, size = task.space, task.settings.population
    rng, widths = np.random.default_rng(task.settings.seed), space.valid.sum(axis=0)
    chosen = rng.random((size, len(widths))) < rng.random((size, 1)) ** 0.5
    genes = chosen * np.ceil(rng.random(chosen.shape) * (widths - 1)).astype(np.int64)
    known = space.choices(task.pool.masks[: size // 4])
    genes[: len(known)] = known
    values, misses = np.full((size, len(task.problem.objectives)), np.inf), np.full(size, np.inf)
    values[: len(known)], misses[: len(known)] = task.pool.values[: len(known)], 0
    return Population(genes, values, misses)


def _report(task: Task, born: Population) -> None:
    """Have the pool score again those children that could enter it."""
    pool = task.pool
    genes, values = (array[born.misses == 0] for array in born[:2])
    rows = pareto.non_dominated(values) if pool.is_front else np.argsort(values[:, 0], kind="stable")[:256]
    counted = pool.evaluated + born.misses.size
    pool.add(task.space.masks(genes[rows]))
    pool.evaluated = counted


def evolve(task: Task, own: Habitat, patience: float) -> Steps:
    """Breed until the last generation, or until `patience` generations bring no better design."""
    settings, pool, saved = task.settings, task.pool, task.saved
    population = Population(*(saved[key] for key in Population._fields)) if saved else founders(task)
    done, improved = int(saved.get("done", 0)), int(saved.get("improved", 0))
    own, population, memory = jax.device_put((own, population, saved.get("memory", np.full(MEMORY, -1))))

    def snapshot() -> State:
        return jax.device_get(population._asdict() | {"memory": memory, "done": done, "improved": improved})

    task.snapshot = snapshot
    while done < settings.generations and done - improved < patience:
        before = pool.best
        if any(criterion.traits.sampled for criterion in own.criteria):
            # Draws are dear, so the pool scores these: it remembers designs that come up again.
            stop = done + 1
            clock = jax.device_put((settings.seed, done))
            genes, memory = jit(offspring)(own, population.genes, memory, *clock)
            genes = jax.device_get(genes)
            children = Population(genes, *pool.score(task.space.masks(genes)))
            population = jit(select)(own, population, jax.device_put(children))[0]
        else:
            stop = min(done + GENERATIONS_PER_CALL, settings.generations)
            clock = jax.device_put((settings.seed, done, stop))
            population, memory, born = jit(generations)(own, population, memory, *clock)
            _report(task, Population(*(array[: stop - done] for array in jax.device_get(born))))
        done, improved = stop, stop if pool.best < before or not len(pool.masks) else improved
        if done < settings.generations:
            yield done / settings.generations
