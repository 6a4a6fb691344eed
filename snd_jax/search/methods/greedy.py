"""`greedy`: buy the sensor that helps most for its price, again and again. It proves nothing.

If that ends with no feasible design, or the objective is a price, it also gives up what is missed least.
"""

from snd_jax.problem import Problem
from snd_jax.search.heuristics import greedy
from snd_jax.search.plan import is_greedy_dense, why_greedy_scores_in_full
from snd_jax.search.task import Steps, Task, single_objective


def why_not_applicable(problem: Problem) -> str | None:
    return single_objective(problem)


def search(task: Task) -> Steps:
    has_updates = why_greedy_scores_in_full(task.problem) is None
    if has_updates:
        from snd_jax.search.rank_one.local_search import LocalSearch

        for _ in LocalSearch(task, on_graph=not is_greedy_dense(task.problem)).construct():
            yield None
    else:
        yield from greedy.forward(task)
    if not len(task.pool.masks) or (task.problem.objectives[0].traits.linear and not has_updates):
        yield from greedy.backward(task)
