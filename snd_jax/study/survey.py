"""What `snd check` finds out about a study without searching it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from snd_jax.config.build import Builder
from snd_jax.config.model import Config
from snd_jax.errors import listed, located
from snd_jax.estimation.observability import Observability, observability
from snd_jax.plants.algebraic.linearised import MOST_IN_ORDER, LinearisedPlant
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant
from snd_jax.study.cases import Study

if TYPE_CHECKING:
    from snd_jax.problem import Problem

MOST_BUILT = 40  # runs of a sweep


@dataclass(frozen=True)
class Survey:
    config: Config  # without the sweep, or its first run if the config needs it
    network: Network
    observability: Observability | None  # at steady state, if the plant has one
    findings: list[str]  # what each criterion can estimate, in sentences
    runs: int
    checked: int  # how many of the runs were built
    designs: tuple[float, float]  # the fewest and the most in one of those
    method: str  # of the largest, and why
    plan: list[str]  # what that method will use, in sentences
    slips: list[str]  # likely mistakes in the question, in sentences


def survey(study: Study, builder: Builder | None = None) -> Survey:
    """Read and build the study, so that every error in it is raised here and not an hour into a sweep."""
    builder, base = builder or Builder(), study.base_point()
    config = study.config(base)
    with located(study.where(base)):
        network = builder.network(config)
    points = list(study.points())
    spread = np.unique(np.linspace(0, len(points) - 1, MOST_BUILT).round().astype(int))
    configs = [(points[index], study.config(points[index])) for index in spread]

    problems = []
    for point, run in configs:
        with located(study.where(point)):
            problems.append(builder.problem(run))
    from snd_jax.problem.ranking import count_designs
    from snd_jax.problem.space import Space
    from snd_jax.search.plan import choose, plan_for
    from snd_jax.search.registry import why_not_applicable

    with located(study.source):
        sizes = [count_designs(problem) for problem in problems]
    largest = int(np.argmax(sizes))
    settings = configs[largest][1].settings
    space = Space(problems[largest])
    chosen, reason = choose(space, settings)
    method = f"The method is `{settings.method}`."
    if settings.method == "auto":
        method = f"auto will pick `{chosen.method}`: {reason}."
    refusal = why_not_applicable(chosen.method, problems[largest])
    plan = [f"It does not apply: {refusal}"] if refusal else plan_for(space, chosen.method, reason).lines()
    seen = observability(network.plant, network) if isinstance(network.plant, LinearPlant) else None
    return Survey(
        config,
        network,
        seen,
        _findings(problems[0], configs[0][1], seen),
        len(points),
        len(problems),
        (min(sizes), max(sizes)),
        method,
        plan,
        _slips(problems, sizes),
    )


def _findings(problem: "Problem", config: Config, seen: Observability | None) -> list[str]:
    """What each criterion cannot estimate, with the installed sensors (if that is news) or with any."""
    names = [*problem.names, *(requirement.name for requirement in problem.require)]
    plant, unobservable, found = problem.model.plant, seen.unobservable if seen else [], []
    # Fitting a design of thousands of readings is slow, and the sparse equations have already told.
    is_known = isinstance(plant, LinearisedPlant) and len(plant.places) > MOST_IN_ORDER
    is_known = is_known and not config.scenarios and not config.sweep
    now: Any
    never: Any
    for name, criterion, table in zip(
        names, problem.criteria, config.objective + config.require, strict=True
    ):
        if is_known and seen and hasattr(table, "of"):
            asked = set(table.of or plant.variables)
            now, never = ([key for key in lost if key in asked] for lost in (unobservable, seen.beyond_reach))
        else:
            now = criterion.explain(problem.installed).get("not_estimable")
            never = now and criterion.explain(~problem.forbidden).get("not_estimable")
        if now and never:
            found.append(f"{name}: no design can work, since no sensors on offer estimate {listed(never)}.")
        elif now and now != unobservable and problem.installed.any():
            found.append(f"{name}: the installed sensors cannot estimate {listed(now)}.")
        elif now:
            found.append(f"{name}: the sensors on offer can estimate all that it asks for.")
        elif now is not None:
            found.append(f"{name}: all that it asks for can be estimated with no new sensor.")
    return found


def _slips(problems: list["Problem"], sizes: list[float]) -> list[str]:
    """Warnings of problems whose answer is plain without a search, which probably means a mistake."""
    found = []
    if 0 in sizes:
        found.append(
            f"{'In some runs, no' if max(sizes) else 'No'} design fits both the count and the budget."
        )
    for problem in problems:
        found += _beyond_the_budget(problem)
        if problem.constraints.given and (names := problem.constraints.conflict()):
            found.append(f"No design meets all of these: {listed(names)}.")
        traits = problem.objectives[0].traits
        if len(problem.objectives) > 1 or problem.count is not None or problem.constraints.given:
            continue
        if traits.linear and not problem.require:
            found.append(
                "Nothing is required, so the cheapest design is to buy nothing. Add a [[require]] table."
            )
        elif traits.monotone and problem.budget is None and not problem.require:
            found.append(
                "Nothing limits the purchase, so the best design buys everywhere. Set limits.budget."
            )
    return list(dict.fromkeys(found))


def _beyond_the_budget(problem: "Problem") -> list[str]:
    if problem.budget is None:
        return []
    prices = np.where(problem.installed, -np.inf, np.where(problem.forbidden, np.inf, problem.costs))
    masks = [objective.cheapest(prices) for objective in problem.objectives]
    return [
        f"A budget of {problem.budget:,.10g} is too small. The least at which `{name}` has a "
        f"value is {mask @ problem.costs:,.10g}."
        for name, mask in zip(problem.names, masks, strict=True)
        if mask is not None and mask @ problem.costs > problem.spendable
    ]
