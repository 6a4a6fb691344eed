"""`cuts`: the cheapest design that meets the requirements, by local search and cutting planes.

Destroy-and-repair search finds the designs. Cuts that every feasible design keeps give the bound, with HiGHS
to minimise the price over them, and the proof once its cheapest solution is feasible.
"""

from snd_jax.problem import Problem
from snd_jax.search.heuristics.alongside import alongside, from_the_best_design
from snd_jax.search.heuristics.destroy_and_repair import DestroyAndRepair
from snd_jax.search.rank_one.scope import why_no_rank_one
from snd_jax.search.relaxation.surrogate import with_trait
from snd_jax.search.task import Steps, Task, single_objective

# On a flowsheet of up to this many places, the cuts alone often finish within this many seconds. That
# spares a first run the wait for the annealer's compiler.
FEW_PLACES, HEAD_START = 100, 3.0


def why_not_applicable(problem: Problem) -> str | None:
    if not problem.objectives[0].traits.linear:
        return "it needs `cost` or `count` as the objective. Use `exact` or `local_search`."
    if not any(with_trait(requirement.criterion, "monotone") for requirement in problem.require):
        return "it needs a requirement that is monotone, or that has such a lower bound. Use `exact`."
    return single_objective(problem)


def search(task: Task) -> Steps:
    # HiGHS and Numba take a second to load, which other methods should not pay.
    from snd_jax.search.cuts.master import Master
    from snd_jax.search.rank_one.annealing import is_loaded_quickly
    from snd_jax.search.rank_one.local_search import LocalSearch

    task.snapshot = from_the_best_design
    improving = DestroyAndRepair(task) if why_no_rank_one(task.problem) else LocalSearch(task)
    head_start = HEAD_START if len(task.space.index) <= FEW_PLACES and not is_loaded_quickly() else 0.0
    yield from alongside(task, improving.steps(), Master(task).steps(), head_start=head_start)
