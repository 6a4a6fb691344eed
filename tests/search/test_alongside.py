"""The order in which a local search and a bound take their turns."""

from types import SimpleNamespace

from snd_jax.execution.background import WAITING
from snd_jax.search.heuristics.alongside import alongside


def turns(bound_steps, closes, **options):
    """The steps taken, in order, by a local search that compiles for three of them and by a bound."""
    taken = []
    task = SimpleNamespace(pool=SimpleNamespace(closed=False, masks=[]), space=SimpleNamespace(index=[]))

    def improving():
        task.pool.masks.append("first design")
        for step in (WAITING, WAITING, WAITING, 10**6):
            taken.append("compile" if step == WAITING else "improve")
            yield step

    def bounding():
        for step in bound_steps:
            taken.append("bound")
            yield step
        task.pool.closed = closes

    list(alongside(task, improving(), bounding(), **options))
    return taken


def test_the_bound_waits_while_the_local_search_compiles():
    assert turns([None, None], closes=False) == 3 * ["compile"] + ["improve"] + 2 * ["bound"]


def test_a_proof_within_the_head_start_spares_the_rest_of_the_compiling():
    assert turns([WAITING, None], closes=True, head_start=1e9) == ["compile", "bound", "bound"]


def test_the_head_start_counts_from_the_end_of_the_bounds_compiling():
    taken = turns([WAITING, WAITING, None, None], closes=False, head_start=1e-30)
    assert taken == ["compile"] + 3 * ["bound"] + 2 * ["compile"] + ["improve", "bound"]
