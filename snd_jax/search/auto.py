"""`auto`: pick a method from the size of the search and what the criteria declare."""

import dataclasses

from snd_jax.problem.space import Space
from snd_jax.search.methods.enumeration import FEW_DESIGNS, tree_work
from snd_jax.search.ranking import size_of
from snd_jax.search.registry import Settings
from snd_jax.search.tree.bounding import can_prune

# The largest searches worth enumerating: by subtrees (in leaves), directly, and with a sampled criterion.
TREE_MOST = 2**29
DIRECT_MOST = 2**22
SAMPLED_MOST = 2**11
# A chunk is smaller the more a design costs to score. This many take a few seconds on a CPU.
QUICK_CHUNKS = 4096
# The largest space whose front is swept with `exact`.
SWEEP_MOST = 2**32
# A proof can take for ever, so one that was not asked for by name stops after this many seconds.
PROOF_SECONDS = 60.0


def choose(space: Space, settings: Settings) -> tuple[Settings, str]:
    """The settings with a method filled in, and a sentence that says why."""
    method, reason = _pick(space)
    if method == "exact" and settings.time_limit is None and len(space.problem.objectives) == 1:
        settings = dataclasses.replace(settings, time_limit=PROOF_SECONDS)
        reason += f" (for at most {PROOF_SECONDS:g} s; `time_limit` changes that)"
    return dataclasses.replace(settings, method=method), f"auto picked `{method}`: {reason}."


def _pick(space: Space) -> tuple[str, str]:
    problem, size = space.problem, size_of(space, space.valid)
    designs = f"{size:,.0f} designs" if size < 1e12 else f"{'over ' * (size >= 1e300)}{size:.2g} designs"
    sampled = any(criterion.traits.sampled for criterion in problem.criteria)
    streams = size <= (SAMPLED_MOST if sampled else DIRECT_MOST)
    if size <= (SAMPLED_MOST if sampled else FEW_DESIGNS):
        return "enumerate", f"{designs} are few enough to score them all"
    if len(problem.objectives) > 1:
        if streams:
            return "enumerate", f"{designs} can be streamed past the front"
        priced = any(objective.traits.linear for objective in problem.objectives)
        if (
            len(problem.objectives) == 2
            and priced
            and size <= SWEEP_MOST
            and not sampled
            and can_prune(problem)
        ):
            return "exact", f"{designs} are too many to stream, but the front can be swept with bounds"
        return "nsga2", f"{designs} are too many for an exact front"
    if tree_work(space) <= TREE_MOST:
        return "enumerate", f"the criterion can go through all {designs} by rank-one steps"
    if streams and size <= QUICK_CHUNKS * min(each.chunk(DIRECT_MOST) for each in problem.criteria):
        return "enumerate", f"scoring {designs} takes less time than compiling a bound"
    if can_prune(problem):
        return "exact", f"there are {designs}, and the criteria offer bounds to rule most of them out"
    if streams:
        return "enumerate", f"the criterion offers no bound, and {designs} can be streamed"
    if problem.objectives[0].stand_in() is not None and not problem.objectives[0].traits.linear:
        return "relax", f"{designs} are too many to score, and there is a gradient but no bound"
    return "genetic", f"{designs} are too many to score, and there is neither a gradient nor a bound"
