"""Problems with no design: quick proofs of that, and which limit to change to what."""

import bisect
import dataclasses
import decimal
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.criteria.linear import cost
from snd_jax.errors import listed
from snd_jax.problem import FINITE, Problem, Requirement, Result
from snd_jax.problem.dominance import Dominance
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task

# Each solve of a loosened problem may take this many seconds, and all of them this many together.
SECONDS, TOTAL_SECONDS = 10.0, 30.0
# The most variables that one note names.
MOST_NAMED = 6


def cheapest_designs(problem: Problem, prices: Floats) -> Iterator[Bools]:
    """For each criterion that knows it, the design of least total price that has a finite value."""
    barred = np.where(problem.installed, -np.inf, np.where(problem.forbidden, np.inf, prices))
    for criterion in problem.criteria:
        if (mask := criterion.cheapest(barred)) is not None:
            yield mask | problem.installed


def is_evident(task: Task) -> bool:
    """Whether the least that can estimate is over the count or the budget, or the best meters fall short."""
    problem = task.problem
    is_over = any(
        mask @ prices > limit
        for prices, limit, _ in problem.constraints.resources()
        for mask in cheapest_designs(problem, prices)
    )
    if is_over or any(_out_of_reach(problem, requirement) is not None for requirement in problem.require):
        task.pool.raise_bound(np.inf)
    return task.pool.bound == np.inf and not len(task.pool.masks)


def _out_of_reach(problem: Problem, requirement: Requirement) -> Bools | None:
    """The best sensors at every place, if they are known and even they do not meet the requirement."""
    dominance = Dominance(problem, requirement.criterion)
    if not dominance.is_known:
        return None
    mask = dominance.best_within(problem.constraints.upper[None])[0]
    return mask if values_of(requirement.criterion, mask[None])[0] > requirement.ceiling else None


def _rounded_up(value: float) -> str:
    """`value` to four digits, and not below it, so that it works as a limit."""
    return f"{float(decimal.Context(4, decimal.ROUND_CEILING).create_decimal(f'{value:.11g}')):g}"


def _name(problem: Problem, requirement: Requirement) -> str:
    return requirement.name or f"Requirement {problem.require.index(requirement) + 1}"


def _shortfalls(requirement: Requirement, mask: Bools, value: float) -> str:
    """The variables that miss their limits under `mask`, if the value is the worst of their figures."""
    details = requirement.criterion.explain(mask)
    wanted = details.get("of", ())
    rows = {row["name"]: row for row in details.get("variables", ())}
    if not wanted or not rows.keys() >= set(wanted) or requirement.limits.size not in (1, len(wanted)):
        return ""
    limits = np.broadcast_to(requirement.limits, len(wanted))
    for column in rows[wanted[0]]:
        figures = [rows[name].get(column) for name in wanted]
        if not all(isinstance(figure, float) for figure in figures):
            continue
        ratios = np.array(figures) / (limits if requirement.relative else 1)
        if np.isclose(ratios.max(), value, rtol=1e-6, atol=0):
            failing = np.argsort(-ratios, kind="stable")[: (ratios > requirement.ceiling).sum()]
            reaches = [
                f"{wanted[row]} can reach only {figures[row]:.4g}{requirement.unit}" for row in failing
            ]
            return f" {listed(reaches, MOST_NAMED)}." if reaches else ""
    return ""


def _unmet(problem: Problem, requirement: Requirement, mask: Bools, caveat: str = "") -> str:
    """The note on a requirement whose best design is `mask`."""
    name, value = _name(problem, requirement), values_of(requirement.criterion, mask[None])[0]
    if value == np.inf:
        return _not_estimable(name, requirement.criterion, mask)
    asked = (
        "its limits" if requirement.relative else f"its limit of {requirement.at_most:g}{requirement.unit}"
    )
    unit = " times the limits" if requirement.relative else requirement.unit
    nearest = f"The nearest value that can be met is {_rounded_up(value)}{unit}{caveat}."
    return f"{name} cannot meet {asked}.{_shortfalls(requirement, mask, value)} {nearest}"


def _not_estimable(name: str, criterion: Criterion, mask: Bools) -> str:
    lost = listed(criterion.explain(mask).get("not_estimable", []))
    return f"Even with every allowed sensor, {name} cannot estimate {lost or 'what it asks'}."


def _some_design(problem: Problem) -> Bools | None:
    """A feasible design found without a search, if there is one among a few that are quick to try.

    Those are the designs that buy the cheapest k candidates, and the best sensor at every place.
    """
    order = np.flatnonzero(problem.free)
    order = order[np.argsort(problem.costs[order], kind="stable")]
    dominance = Dominance(problem, problem.require[0].criterion if problem.require else problem.objectives[0])

    def first(count: int) -> Bools:
        return dominance.best_within(
            (problem.installed | np.isin(np.arange(problem.size), order[:count]))[None]
        )[0]

    if not problem.feasible(first(len(order))):
        return None
    return first(
        bisect.bisect_left(range(len(order)), True, key=lambda count: bool(problem.feasible(first(count))))
    )


def explain(problem: Problem, settings: Settings, run: Callable[[Problem, Settings], Result]) -> list[str]:
    """A sentence on each limit whose loosening alone admits a design, with the nearest value that does."""
    reaches = [(requirement, _out_of_reach(problem, requirement)) for requirement in problem.require]
    if notes := [_unmet(problem, requirement, mask) for requirement, mask in reaches if mask is not None]:
        return notes
    given = problem.constraints.given
    solves = len(problem.require) + len(given) + len(list(problem.constraints.resources()))
    total = TOTAL_SECONDS if settings.time_limit is None else min(settings.time_limit, TOTAL_SECONDS)
    seconds = min(SECONDS, total / max(solves, 1))
    quick = dataclasses.replace(settings, method="auto", time_limit=seconds, gap=0.0, precision="float64")
    finite = tuple(Requirement(goal, FINITE) for goal in problem.objectives if not goal.traits.linear)
    undecided = [constraint.name for constraint in given[MOST_NAMED:]]

    def loosened(
        limit: str, objective: Criterion, require: tuple[Requirement, ...], **changes: Any
    ) -> tuple[Bools | None, str]:
        """The best design found without `limit`, and what to say if it is not proved the best."""
        looser = problem.replace(objective=objective, require=require + finite, **changes)
        result = run(looser, quick)
        mask = result.mask
        if result.status == "unknown" and (mask := _some_design(looser)) is None:
            undecided.append(limit)
        return mask, "" if result.status == "optimal" else " (the best found, not proved)"

    if problem.constraints.is_budgeted:
        mask, caveat = loosened("the budget", cost(problem.costs), problem.require, budget=None)
        if mask is not None:
            least = f"The cheapest budget that works is {mask @ problem.costs:,.10g}{caveat}."
            notes.append(f"The budget of {problem.budget:,.10g} is too small. {least}")
    if problem.constraints.is_counted:
        mask, caveat = loosened("the count", cost(problem.free), problem.require, count=None)
        if mask is not None:
            least = f"The smallest count that works is {(mask & problem.free).sum():,}{caveat}."
            notes.append(f"A count of {problem.count:,} cannot be met. {least}")
    for requirement in problem.require:
        others = tuple(other for other in problem.require if other is not requirement)
        mask, caveat = loosened(_name(problem, requirement), requirement.criterion, others)
        if mask is not None:
            notes.append(_unmet(problem, requirement, mask, caveat))
    for constraint in given[:MOST_NAMED]:
        rest = [other for other in given if other is not constraint]
        if loosened(constraint.name, cost(problem.costs), problem.require, constraints=rest)[0] is not None:
            notes.append(f"There is a design without {constraint.name}.")
    if notes := notes or list(_beyond_reach(problem)):
        return notes
    if undecided:
        return [f"Time ran out before the cause was found. Try loosening {listed(undecided, MOST_NAMED)}."]
    return ["No one limit is the cause: several must be loosened together."]


def _beyond_reach(problem: Problem) -> Iterator[str]:
    """What fails even with every candidate that is allowed."""
    everything = ~problem.forbidden
    limits = [(name, goal, FINITE) for name, goal in zip(problem.names, problem.objectives, strict=True)]
    limits += [(_name(problem, needed), needed.criterion, needed.ceiling) for needed in problem.require]
    for name, criterion, ceiling in limits:
        value = values_of(criterion, everything[None])[0]
        if value == np.inf:
            yield _not_estimable(name, criterion, everything)
        elif value > ceiling:
            yield f"Even with every allowed sensor, {name} is {value:.6g}, above its limit of {ceiling:.6g}."
