"""Greedy construction: forward from the emptiest design, and backward from the fullest."""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.search.task import Steps, Task


def _moves(task: Task, choices: Ints, upward: bool) -> Ints:
    """The designs with one place changed up or down its catalogue."""
    space = task.space
    number = np.arange(len(space.valid))[:, None]
    option, place = np.nonzero(space.valid & (number > choices if upward else number < choices))
    designs = np.tile(choices, (len(option), 1))
    designs[np.arange(len(option)), place] = option
    return designs


def _spent(task: Task, choices: Ints, designs: Ints) -> Floats:
    """How much money each move takes or frees; 1 if money does not matter."""
    space, problem = task.space, task.problem
    if not problem.constraints.is_budgeted and not problem.objectives[0].traits.linear:
        return np.ones(len(designs))
    change = np.abs(space.total(space.costs, designs) - space.total(space.costs, choices))
    return np.maximum(change, 1e-9 * space.costs.max() or 1.0)


def _add_repaired(task: Task, choices: Ints) -> None:
    """Moves in one direction can end outside a linear constraint. Then try the nearest design within it."""
    space = task.space
    if space.constraints.side and not space.constraints.fit(choices):
        task.pool.add(space.masks(space.repair(choices[None])))


def forward(task: Task) -> Steps:
    """Buy the sensor that helps most for its price, until none helps or fits."""
    space, constraints = task.space, task.space.constraints
    choices = np.zeros(len(space.index), int)
    value, violation = (figures.ravel()[0] for figures in task.pool.score(space.masks(choices[None])))
    while True:
        designs = _moves(task, choices, upward=True)
        designs = designs[
            constraints.can_complete(designs, task.problem.free & ~space.masks(choices[None])[0])
        ]
        if not len(designs):
            break
        designs = designs[constraints.mending(choices, designs)]
        values, violations = task.pool.score(space.masks(designs))
        gain = (
            violation - violations
            if violation > 0
            else np.where(violations > 0, -np.inf, value - values[:, 0])
        )
        best = np.lexsort((values[:, 0], -gain / _spent(task, choices, designs)))[0]
        if violation == 0 and gain[best] <= 0 and constraints.fit(choices):
            break
        choices, value, violation = designs[best], values[best, 0], violations[best]
        yield None
    _add_repaired(task, choices)


def backward(task: Task) -> Steps:
    """From the last option at every place, give up what is missed least while the requirements stay met."""
    space, objective = task.space, task.problem.objectives[0]
    choices = space.valid.sum(axis=0) - 1
    value = task.pool.score(space.masks(choices[None]))[0][0, 0]
    while len(designs := _moves(task, choices, upward=False)):
        designs = designs[space.constraints.mending(choices, designs)]
        values, violations = task.pool.score(space.masks(designs))
        if violations.min() > 0:
            break
        loss = values[:, 0] - value
        rate = loss if objective.traits.linear else loss / _spent(task, choices, designs)
        best = np.lexsort((rate, violations))[0]
        if space.constraints.fit(choices) and loss[best] >= 0:
            break
        choices, value = designs[best], values[best, 0]
        yield None
    _add_repaired(task, choices)
