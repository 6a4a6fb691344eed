"""The plan of a search: its method, and the kernels, heuristics, cuts and bounds that the method will use.

All of it follows from the size of the problem and from the structure that its criteria state. The constants
are in `tuning.py`.
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

from snd_jax.estimation.models import FilterModel
from snd_jax.problem import Problem
from snd_jax.problem.plan import Plan
from snd_jax.problem.ranking import size_of
from snd_jax.problem.space import Space
from snd_jax.search import tuning
from snd_jax.search.cuts import budget, separators
from snd_jax.search.cuts import scope as cuts_scope
from snd_jax.search.enumeration.scan import FEW_DESIGNS, tree_work
from snd_jax.search.heuristics import conditional_gradient
from snd_jax.search.rank_one.scope import form_of, parts_of, why_no_rank_one, why_not_on_graph
from snd_jax.search.registry import Settings, why_not_applicable
from snd_jax.search.relaxation import working_set
from snd_jax.search.tree.bounds import BOUNDS, RELAXATIONS, can_prune
from snd_jax.search.tree.bounds.convex import ConvexBound
from snd_jax.search.tree.root import root_bounds

Option = tuple[str, str | None]
"""A name, and why it does not apply if it does not."""

RANK_ONE = {
    "graph": "rank-one updates on the flowsheet's graph",
    "dense": "rank-one updates of the covariance",
    "filter": "ranking by one Riccati and one Lyapunov solve",
}
OTHER_HEURISTICS = {
    "greedy": "greedy steps that score every move in full",
    "cuts": "destroy and repair that scores every move in full",
    "relax": "rounding the relaxation, then swaps",
    "exact": "rounding the relaxation, then swaps",
    "milp": "greedy steps, and destroy and repair, on the table of events",
}
BY_HIGHS = {"cuts": "the least price over the cuts, by HiGHS", "milp": "the linear form, by HiGHS"}
VARIANCE_PLANES = "planes below the variances on the graph"
# A bound whose reason starts so is for another kind of objective. That is no loss, so the plan leaves it out.
OTHER_OBJECTIVE = "the objective is not a"
WORKING_SET = "the convex relaxation on a working set"


def choose(space: Space, settings: Settings) -> tuple[Settings, str]:
    """The settings with a method in place of `auto`, and the reason for it."""
    if settings.method != "auto":
        return settings, "it was asked for"
    method, reason = _pick(space)
    may_not_end = method not in ("enumerate", "relax", "genetic") and len(space.problem.objectives) == 1
    if may_not_end and settings.time_limit is None:
        settings = dataclasses.replace(settings, time_limit=tuning.PROOF_SECONDS)
        reason += f" (for at most {tuning.PROOF_SECONDS:g} s; `time_limit` changes that)"
    return dataclasses.replace(settings, method=method), reason


def _pick(space: Space) -> tuple[str, str]:
    problem, size = space.problem, size_of(space, space.valid)
    designs = f"{size:,.0f} designs" if size < 1e12 else f"{'over ' * (size >= 1e300)}{size:.2g} designs"
    sampled = any(criterion.traits.sampled for criterion in problem.criteria)
    is_scorable = size <= (
        tuning.MAX_SAMPLED_DESIGNS_TO_ENUMERATE if sampled else tuning.MAX_DESIGNS_TO_ENUMERATE
    )
    if size <= (tuning.MAX_SAMPLED_DESIGNS_TO_ENUMERATE if sampled else FEW_DESIGNS):
        return (
            "enumerate",
            "there is one design" if size == 1 else f"{designs} are few enough to score them all",
        )
    if len(problem.objectives) > 1:
        if is_scorable:
            return "enumerate", f"{designs} can all be compared with the front"
        is_priced = len(problem.objectives) == 2 and any(each.traits.linear for each in problem.objectives)
        if is_priced and size <= tuning.MAX_DESIGNS_TO_SWEEP and not sampled and can_prune(problem):
            return "exact", f"{designs} are too many to score, but each point of the front can be proved"
        return "nsga2", f"{designs} are too many for an exact front"
    if why_not_applicable("milp", problem) is None:
        return "milp", f"there are {designs}, and the criteria have a linear form"
    if tree_work(space) <= tuning.MAX_LEAVES_TO_ENUMERATE:
        return "enumerate", f"the criterion can go through all {designs} by rank-one steps"
    chunk = min(criterion.chunk(tuning.MAX_DESIGNS_TO_ENUMERATE) for criterion in problem.criteria)
    if is_scorable and size <= tuning.QUICK_CHUNKS * chunk:
        return "enumerate", f"scoring {designs} takes less time than compiling a bound"
    if size > tuning.MAX_DESIGNS_TO_BRANCH and not sampled and why_not_applicable("cuts", problem) is None:
        return "cuts", f"there are {designs}, and the cheapest is wanted that meets the requirements"
    if (
        (len(space.index) > tuning.MAX_PLACES_TO_ROUND or _is_large_filter(space))
        and why_no_rank_one(problem) is None
        and not _rounds_well(space)
    ):
        return "local_search", f"there are {designs}, and the criteria allow {RANK_ONE[form_of(problem)]}"
    if can_prune(problem):
        return "exact", f"there are {designs}, and the criteria offer bounds to rule most of them out"
    if is_scorable:
        return "enumerate", f"the criterion offers no bound, and {designs} can all be scored"
    if problem.objectives[0].surrogate() is not None and not problem.objectives[0].traits.linear:
        return "relax", f"{designs} are too many to score, and there is a gradient but no bound"
    return "genetic", f"{designs} are too many to score, and there is neither a gradient nor a bound"


def _states(problem: Problem) -> list[int]:
    return [len(part.model.A) for part in parts_of(problem) if isinstance(part.model, FilterModel)]


def _is_large_filter(space: Space) -> bool:
    return (
        len(space.index) >= tuning.LARGE_FILTER
        and max(_states(space.problem), default=0) >= tuning.LARGE_FILTER
    )


def _rounds_well(space: Space) -> bool:
    """Whether a problem is small enough to branch on, and its roundings can all descend by swaps at once."""
    problem = space.problem
    is_plain = len(problem.criteria) == 1 and problem.objectives[0].swaps() is not None
    is_plain = is_plain and len(problem.objectives[0].structure().parts) <= tuning.MAX_EXCHANGE_BLOCKS
    is_small = (
        len(space.index) <= tuning.MAX_PLACES_TO_BRANCH and problem.size <= 8 * tuning.MAX_PLACES_TO_BRANCH
    )
    return is_plain and is_small and form_of(problem) == "dense"


def _kernels(problem: Problem) -> Iterator[Option]:
    names = ["the objective" if len(problem.objectives) == 1 else name for name in problem.names]
    names += [need.name or f"requirement {number + 1}" for number, need in enumerate(problem.require)]
    for name, criterion in zip(names, problem.criteria, strict=True):
        parts = () if criterion.traits.linear else criterion.structure().parts
        kernels = dict.fromkeys(part.kernel for part in parts if part.kernel)
        count = f", in {len(parts)} parts" * (len(parts) > 1)
        if not criterion.traits.linear:
            yield f"{name} by {' and '.join(kernels) or 'its own kernel'}{count}", None


def _heuristics(problem: Problem, method: str) -> Iterator[Option]:
    if method in ("relax", "exact") and conditional_gradient.applies(problem):
        yield "conditional gradients, then rounding and iterated exchanges", None
    elif method not in ("greedy", "cuts", "local_search"):
        yield from [(OTHER_HEURISTICS[method], None)] if method in OTHER_HEURISTICS else []
    elif reason := (why_greedy_scores_in_full if method == "greedy" else why_no_rank_one)(problem):
        yield from [(OTHER_HEURISTICS[method], None), ("rank-one updates", reason)]
    else:
        form = "dense" if method == "greedy" and is_greedy_dense(problem) else form_of(problem)
        yield RANK_ONE[form], None
        parts = [
            part for each in problem.criteria if not each.traits.linear for part in each.structure().parts
        ]
        if form_of(problem) == "dense":
            yield RANK_ONE["graph"], next(filter(None, map(why_not_on_graph, parts)))


def why_greedy_scores_in_full(problem: Problem) -> str | None:
    """Why `greedy` does without rank-one updates, if it does. A filter's are only approximate."""
    if reason := why_no_rank_one(problem):
        return reason
    states = _states(problem)
    if states and problem.size * sum(count**3 for count in states) <= tuning.MAX_WORK_TO_SCORE_FILTERS:
        return "the filter is small enough to score each move exactly"
    return None


def is_greedy_dense(problem: Problem) -> bool:
    """Whether `greedy` buys one sensor at a time on a flowsheet, and does not start from every meter."""
    return form_of(problem) == "graph" and all(
        part.graph is not None and part.graph.graph.size <= tuning.MAX_STREAMS_FOR_DENSE_GREEDY
        for criterion in problem.criteria
        if not criterion.traits.linear
        for part in criterion.structure().parts
    )


def _option(kind: Any, *arguments: Any) -> Option:
    """Of a node bound. One of release 0.2.0 has only `applies`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind.__name__).lower()
    if not hasattr(kind, "why_not_applicable"):
        return words, None if kind.applies(*arguments) else "it does not apply to this problem"
    return getattr(kind, "name", "") or words, kind.why_not_applicable(*arguments)


def _cuts(problem: Problem) -> Iterator[Option]:
    for kind in separators.SEPARATORS:
        name = f"{separators.name_of(kind)} cuts"
        reasons = [separators.why_not_applicable(kind, problem, need) for need in problem.require]
        if len(set(reasons)) == 1:
            yield name, reasons[0]
            continue
        for number, (need, reason) in enumerate(zip(problem.require, reasons, strict=True)):
            yield f"{name} for {need.name or f'requirement {number + 1}'}", reason


def _master(problem: Problem, method: str) -> Option:
    if method == "cuts" and separators.has_dense_cuts(problem):
        return "the least price over the cuts, by branch and cut", None
    return BY_HIGHS[method], None


def why_no_variance_planes(problem: Problem) -> str | None:
    """Why the objective cannot be bounded by cutting planes below each key's variance, if it cannot."""
    objective = problem.objectives[0]
    if reason := cuts_scope.why_not_on_graph(objective):
        return reason
    if sum(len(part.weights) for part in objective.structure().parts) > tuning.MAX_KEYS_FOR_PLANES:
        return f"there are over {tuning.MAX_KEYS_FOR_PLANES} variables of interest"
    return None


def _bounds(space: Space, method: str) -> Iterator[Option]:
    problem = space.problem
    if method == "local_search":
        reason = working_set.why_not_applicable(problem)
        yield WORKING_SET, reason
        if reason:
            yield (
                "the convex relaxation",
                budget.why_no_relaxation(problem) or ConvexBound.why_not_applicable(problem),
            )
            yield VARIANCE_PLANES, why_no_variance_planes(problem)
            yield budget.NAME, budget.why_not_applicable(problem)
        if len(space.index) > tuning.MAX_PLACES_TO_BRANCH:
            yield from root_bounds(problem)
            yield "branch and bound", f"there are over {tuning.MAX_PLACES_TO_BRANCH} places"
            return
    options = []
    for kind in RELAXATIONS:
        options.append(_option(kind, problem))
        if options[-1][1] is None:
            break
    options += [_option(kind, problem) for kind in BOUNDS]
    yield from (
        (name, why_not) for name, why_not in options if not (why_not or "").startswith(OTHER_OBJECTIVE)
    )


def plan_for(space: Space, method: str, reason: str) -> Plan:
    """What `method`, which must apply, will use. `reason` is as from `choose`."""
    problem, unused = space.problem, dict[str, str]()
    recipe = "cuts" if method == "local_search" and why_not_applicable("cuts", problem) is None else method
    has_tree = recipe in ("exact", "local_search") and len(problem.objectives) == 1
    stages = (
        _kernels(problem),
        _heuristics(problem, recipe),
        _cuts(problem) if recipe == "cuts" else (),
        _bounds(space, recipe) if has_tree else [_master(problem, recipe)] if recipe in BY_HIGHS else [],
    )
    used = []
    for options in map(dict, stages):
        used.append(tuple(name for name, why_not in options.items() if why_not is None))
        unused |= {name: why_not for name, why_not in options.items() if why_not is not None}
    return Plan(method, reason, used[0], used[1], used[2], used[3], unused)
