"""The limits that a given design misses, and by how much."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools
from snd_jax.config.stages import StagedNetwork
from snd_jax.problem import Problem, rows

Record = dict[str, Any]


def _miss(limit: str, value: float, lower: float, upper: float) -> Record:
    side, allowed = ("at_most", upper) if value > upper else ("at_least", lower)
    return {"limit": limit, "value": value, side: allowed, "by": abs(value - allowed)}


def misses(problem: Problem, mask: Bools, required: list[float]) -> Iterator[Record]:
    """A record for each limit that the design misses. `required` has its value under each requirement."""
    model = problem.model
    is_staged = isinstance(model, StagedNetwork) and problem.budget == sum(model.budgets)
    if problem.budget is not None and (cost := float(mask @ problem.costs)) > problem.spendable:
        yield _miss("limits.stages (in all)" if is_staged else "limits.budget", cost, 0, problem.budget)
    if problem.count is not None and (count := int((mask & ~problem.installed).sum())) != problem.count:
        yield _miss("limits.count", count, problem.count, problem.count)
    if (barred := mask & problem.forbidden).any():
        yield _miss("limits.forbidden", int(barred.sum()), 0, 0) | {"sensors": problem.labels(barred)}
    if (held := np.bincount(problem.places, mask)).max() > problem.per_place:
        crowded = {"sensors": problem.labels(mask & (held[problem.places] > problem.per_place))}
        yield _miss("limits.per_place", int(held.max()), 0, problem.per_place) | crowded
    for given in problem.constraints.given:
        used, allowed = given.A @ mask, rows.widened(given)
        excess = np.maximum(used - allowed.ub, allowed.lb - used)
        if excess.max(initial=0) > 0:
            row = excess.argmax()
            yield _miss(given.name, float(used[row]), float(given.lb[row]), float(given.ub[row]))
    for number, (requirement, value) in enumerate(zip(problem.require, required, strict=True)):
        if value > requirement.ceiling:
            yield _miss(requirement.name, value, -np.inf, requirement.at_most) | {"requirement": number}
