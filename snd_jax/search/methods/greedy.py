"""`greedy`: buy the sensor that helps most for its price, again and again. It proves nothing.

If that ends with no feasible design, or the objective is a price, it also starts from the fullest design and
gives up what is missed least.
"""

from snd_jax.problem import Problem
from snd_jax.search.heuristics import greedy
from snd_jax.search.task import Steps, Task, single_objective


def why_not_applicable(problem: Problem) -> str | None:
    return single_objective(problem)


def search(task: Task) -> Steps:
    yield from greedy.forward(task)
    if not len(task.pool.masks) or task.problem.objectives[0].traits.linear:
        yield from greedy.backward(task)
