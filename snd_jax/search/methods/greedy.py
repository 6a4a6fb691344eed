"""`greedy`: buy the sensor that helps most for its price, again and again. It proves nothing.

If that ends with no feasible design, or the objective is a price, it also starts from the fullest design and
gives up what is missed least.
"""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.problem import Problem
from snd_jax.search.task import Steps, Task, single_objective


def why_not_applicable(problem: Problem) -> str | None:
    return single_objective(problem)


def _moves(task: Task, choices: Ints, upward: bool) -> tuple[Ints, Floats, Floats]:
    """The designs with one place changed up or down its catalogue, with their counts and costs."""
    space = task.space
    number = np.arange(len(space.valid))[:, None]
    option, place = np.nonzero(space.valid & (number > choices if upward else number < choices))
    designs = np.tile(choices, (len(option), 1))
    designs[np.arange(len(option)), place] = option
    return designs, space.total(space.counts, designs), space.total(space.costs, designs)


def _spent(task: Task, choices: Ints, designs: Ints) -> Floats:
    """How much of what is scarce each move takes or frees."""
    space, problem = task.space, task.problem
    if problem.budget is None and not problem.objectives[0].traits.linear:
        return np.ones(len(designs))
    change = np.abs(space.total(space.costs, designs) - space.total(space.costs, choices))
    return np.maximum(change, 1e-9 * space.costs.max() or 1.0)


def _grow(task: Task) -> Steps:
    space, problem = task.space, task.problem
    choices = np.zeros(len(space.index), int)
    value, miss = (each.ravel()[0] for each in task.pool.score(space.masks(choices[None])))
    while True:
        designs, counts, costs = _moves(task, choices, upward=True)
        fits = costs <= problem.spendable
        if problem.count is not None:
            # Keep enough money for the cheapest sensors that the count still needs.
            cheapest = np.append(
                0, np.sort(problem.costs[problem.free & ~space.masks(choices[None])[0]]).cumsum()
            )
            missing = np.clip(problem.count - counts, 0, len(cheapest) - 1).astype(int)
            fits &= (counts <= problem.count) & (costs + cheapest[missing] <= problem.spendable)
        if not fits.any():
            return
        designs = designs[fits]
        values, misses = task.pool.score(space.masks(designs))
        gain = miss - misses if miss > 0 else np.where(misses > 0, -np.inf, value - values[:, 0])
        best = np.lexsort((values[:, 0], -gain / _spent(task, choices, designs)))[0]
        is_short = problem.count is not None and space.total(space.counts, choices) < problem.count
        if miss == 0 and gain[best] <= 0 and not is_short:
            return
        choices, value, miss = designs[best], values[best, 0], misses[best]
        yield None


def shed(task: Task) -> Steps:
    """From the last option at every place, step down while the design stays feasible."""
    space, objective = task.space, task.problem.objectives[0]
    choices = space.valid.sum(axis=0) - 1
    value = task.pool.score(space.masks(choices[None]))[0][0, 0]
    while len((moves := _moves(task, choices, upward=False))[0]):
        designs = moves[0]
        values, misses = task.pool.score(space.masks(designs))
        if misses.min() > 0:
            return
        loss = values[:, 0] - value
        best = np.lexsort(
            (loss if objective.traits.linear else loss / _spent(task, choices, designs), misses)
        )[0]
        fitted = space.excess(space.total(space.counts, choices), space.total(space.costs, choices)) == 0
        if fitted and loss[best] >= 0:
            return
        choices, value = designs[best], values[best, 0]
        yield None


def search(task: Task) -> Steps:
    yield from _grow(task)
    if not len(task.pool.masks) or task.problem.objectives[0].traits.linear:
        yield from shed(task)
