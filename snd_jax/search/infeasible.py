"""Problems with no design: quick proofs of that, and which limit to change to what."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.criteria.linear import cost
from snd_jax.errors import listed
from snd_jax.problem import FINITE, Problem, Requirement, Result
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task

# Each look at a loosened problem may take this many seconds.
SECONDS = 10.0


def cheapest_designs(problem: Problem, prices: Floats) -> Iterator[Bools]:
    """For each criterion that knows it, the design of least total price that has a finite value."""
    barred = np.where(problem.installed, -np.inf, np.where(problem.forbidden, np.inf, prices))
    for criterion in problem.criteria:
        if (mask := criterion.cheapest(barred)) is not None:
            yield mask | problem.installed


def is_evident(task: Task) -> bool:
    """Whether even the cheapest design with a finite value is over the count or the budget."""
    problem = task.problem
    limits = [
        (problem.costs, problem.spendable),
        (1.0 * problem.free, np.inf if problem.count is None else problem.count),
    ]
    for prices, limit in limits:
        if limit < np.inf and any(mask @ prices > limit for mask in cheapest_designs(problem, prices)):
            task.pool.raise_bound(np.inf)
            return True
    return False


def explain(problem: Problem, settings: Settings, run: Callable[[Problem, Settings], Result]) -> list[str]:
    """A sentence on each limit whose loosening alone admits a design, with the nearest value that does."""
    quick = dataclasses.replace(settings, method="auto", time_limit=SECONDS, gap=0.0, precision="float64")
    finite = tuple(Requirement(each, FINITE) for each in problem.objectives if not each.traits.linear)

    def nearest(objective: Criterion, require: tuple[Requirement, ...], **changes: None) -> str | None:
        result = run(problem.replace(objective=objective, require=require + finite, **changes), quick)
        if result.mask is None:
            return None
        return f"{result.value:.10g}" + (
            "" if result.status == "optimal" else " (the best found, not proved)"
        )

    notes = []
    if problem.budget is not None and (least := nearest(cost(problem.costs), problem.require, budget=None)):
        notes.append(
            f"The budget of {problem.budget:g} is too small. The cheapest budget that works is {least}."
        )
    if problem.count is not None and (least := nearest(cost(problem.free), problem.require, count=None)):
        notes.append(f"A count of {problem.count} cannot be met. The smallest count that works is {least}.")
    for number, requirement in enumerate(problem.require):
        others = problem.require[:number] + problem.require[number + 1 :]
        if least := nearest(requirement.criterion, others):
            name = requirement.name or f"Requirement {number + 1}"
            asked = "its limits" if requirement.relative else f"at_most = {requirement.at_most:g}"
            unit = " times the limits" if requirement.relative else ""
            notes.append(f"{name} cannot meet {asked}. The nearest value that can be met is {least}{unit}.")
    return (
        notes
        or list(_beyond_reach(problem))
        or ["No one limit is the cause: several must be loosened together."]
    )


def _beyond_reach(problem: Problem) -> Iterator[str]:
    """What fails even with every candidate that is allowed."""
    everything = ~problem.forbidden
    limits = [(name, each, FINITE) for name, each in zip(problem.names, problem.objectives, strict=True)]
    limits += [
        (own.name or f"Requirement {k + 1}", own.criterion, own.ceiling)
        for k, own in enumerate(problem.require)
    ]
    for name, criterion, ceiling in limits:
        value = values_of(criterion, everything[None])[0]
        if value == np.inf:
            lost = listed(criterion.explain(everything).get("not_estimable", []))
            yield f"Even with every allowed sensor, {name} cannot estimate {lost or 'what it asks'}."
        elif value > ceiling:
            yield f"Even with every allowed sensor, {name} is {value:.6g}, above its limit of {ceiling:.6g}."
