"""`auto`: pick a method from the size of the search and what the criteria declare."""

import dataclasses

from snd_jax.problem.ranking import size_of
from snd_jax.problem.space import Space
from snd_jax.search.flowsheet.scope import why_not_on_graph
from snd_jax.search.methods import cuts
from snd_jax.search.methods.enumeration import FEW_DESIGNS, tree_work
from snd_jax.search.registry import Settings
from snd_jax.search.tree.bounds import can_prune

# The largest searches worth enumerating: by subtrees (in leaves), directly, and with a sampled criterion.
TREE_MOST = 2**29
DIRECT_MOST = 2**22
SAMPLED_MOST = 2**11
# A chunk is smaller the more a design costs to score. This many take a few seconds on a CPU.
QUICK_CHUNKS = 4096
# The largest space whose front is swept with `exact`.
SWEEP_MOST = 2**32
# Up to this many designs, branch and bound proves the cheapest one soon enough, and lists its ties too.
BRANCHING_MOST = 2**26
# Past this many places, a flowsheet's first design comes from local search on its graph.
PLACES_MOST = 56
# A proof can take for ever, so one that was not asked for by name stops after this many seconds.
PROOF_SECONDS = 60.0


def choose(space: Space, settings: Settings) -> tuple[Settings, str]:
    """The settings with a method filled in, and a sentence that says why."""
    method, reason = _pick(space)
    may_not_end = method in ("exact", "cuts", "local_search") and len(space.problem.objectives) == 1
    if may_not_end and settings.time_limit is None:
        settings = dataclasses.replace(settings, time_limit=PROOF_SECONDS)
        reason += f" (for at most {PROOF_SECONDS:g} s; `time_limit` changes that)"
    return dataclasses.replace(settings, method=method), f"auto picked `{method}`: {reason}."


def _pick(space: Space) -> tuple[str, str]:
    problem, size = space.problem, size_of(space, space.valid)
    designs = f"{size:,.0f} designs" if size < 1e12 else f"{'over ' * (size >= 1e300)}{size:.2g} designs"
    sampled = any(criterion.traits.sampled for criterion in problem.criteria)
    is_scorable = size <= (SAMPLED_MOST if sampled else DIRECT_MOST)
    if size <= (SAMPLED_MOST if sampled else FEW_DESIGNS):
        return "enumerate", f"{designs} are few enough to score them all"
    if len(problem.objectives) > 1:
        if is_scorable:
            return "enumerate", f"{designs} can all be compared with the front"
        priced = any(objective.traits.linear for objective in problem.objectives)
        if (
            len(problem.objectives) == 2
            and priced
            and size <= SWEEP_MOST
            and not sampled
            and can_prune(problem)
        ):
            return "exact", f"{designs} are too many to score, but each point of the front can be proved"
        return "nsga2", f"{designs} are too many for an exact front"
    if tree_work(space) <= TREE_MOST:
        return "enumerate", f"the criterion can go through all {designs} by rank-one steps"
    if is_scorable and size <= QUICK_CHUNKS * min(
        criterion.chunk(DIRECT_MOST) for criterion in problem.criteria
    ):
        return "enumerate", f"scoring {designs} takes less time than compiling a bound"
    if size > BRANCHING_MOST and not sampled and cuts.why_not_applicable(problem) is None:
        return "cuts", f"there are {designs}, and the cheapest is wanted that meets the requirements"
    if len(space.index) > PLACES_MOST and why_not_on_graph(problem) is None:
        return (
            "local_search",
            f"there are {designs}, and the criteria can be updated on the flowsheet's graph",
        )
    if can_prune(problem):
        return "exact", f"there are {designs}, and the criteria offer bounds to rule most of them out"
    if is_scorable:
        return "enumerate", f"the criterion offers no bound, and {designs} can all be scored"
    if problem.objectives[0].surrogate() is not None and not problem.objectives[0].traits.linear:
        return "relax", f"{designs} are too many to score, and there is a gradient but no bound"
    return "genetic", f"{designs} are too many to score, and there is neither a gradient nor a bound"
