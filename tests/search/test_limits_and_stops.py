"""Known answers, problems with no design, and searches that stop early."""

import dataclasses
import itertools
import math

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import snd_jax as snd
from snd_jax.criteria import a_optimal, cost, d_optimal
from snd_jax.search import pareto
from snd_jax.search.heuristics import neighbourhood, swaps
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from snd_jax.search.tree import queue
from tests.problems import problem_of


def chosen(result):
    return np.flatnonzero(result.mask).tolist()


def test_a_is_not_the_trace_of_the_information():
    result = snd.solve(snd.Problem(a_optimal([[3, 0], [2, 0.1], [0, 1]], 1.0), count=2))
    assert (chosen(result), result.value) == ([0, 2], pytest.approx(10 / 9))


def test_rounding_does_not_give_a_singular_design(monkeypatch):
    monkeypatch.setattr(neighbourhood, "UNDECIDED", 1)
    result = snd.solve(snd.Problem(d_optimal([[1, 0], [1, 0], [0, 1], [0, 1]], 1.0), count=2), "relax")
    assert (result.mask[:2].sum(), result.value, result.gap) == (1, pytest.approx(0, abs=1e-12), 0)


def test_more_sensors_than_unknowns():
    rows = [[1, 0], [0, 1], [0.9, 0], [0, 0.9], [0.01, 0.01], [0.01, -0.01]]
    for method in ("enumerate", "greedy"):
        assert chosen(snd.solve(snd.Problem(d_optimal(rows, 1.0), count=4), method)) == [0, 1, 2, 3]


@pytest.mark.parametrize(("size", "count"), [(33, 2), (70, 3)], ids=["on the host", "on the device"])
def test_the_last_of_many_candidates_can_be_chosen(size, count):
    result = snd.solve(
        snd.Problem(d_optimal(np.arange(1.0, size + 1)[:, None], 1.0), count=count), "enumerate"
    )
    assert (chosen(result), result.evaluated) == (list(range(size - count, size)), math.comb(size, count))


def test_prices_add_up_as_on_paper():
    assert chosen(snd.solve(snd.Problem(d_optimal(np.eye(2), 1.0), costs=[1.1, 2.2], budget=3.3))) == [0, 1]


def test_an_infeasible_problem_names_the_nearest_limit_that_works():
    a = a_optimal([[1.0], [1.0], [1.0]], 1.0)
    poor = snd.solve(snd.Problem(a, costs=[1, 2, 3], budget=0.5))
    assert (poor.status, poor.mask, poor.bound) == ("infeasible", None, None)
    assert poor.notes[-1].endswith("The cheapest budget that works is 1.")
    strict = snd.solve(snd.Problem(cost([1, 2, 3]), require=[snd.Requirement(a, 0.2, name="Precision")]))
    assert strict.status == "infeasible"
    assert strict.notes[-1] == (
        "Precision cannot meet its limit of 0.2. x1 can reach only 0.3333. "
        "The nearest value that can be met is 0.3334."
    )


def test_copies_of_a_sensor_are_bought_in_order_and_are_no_ties():
    limits = {"places": "aabb", "kinds": "mmmm", "per_place": 2}
    result = snd.solve(snd.Problem(a_optimal([[1, 0], [1, 0], [0, 2], [0, 2]], 1.0), count=3, **limits))
    assert (chosen(result), len(result.ties)) == ([0, 1, 2], 0)


@pytest.fixture(scope="module")
def wide():
    """Too many designs to score at once, and the optimum by NumPy."""
    rows = np.random.default_rng(0).normal(size=(22, 5))
    picked = rows[np.array(list(itertools.combinations(range(22), 7)))]
    return rows, snd.Problem(d_optimal(rows, 1.0), count=7), -np.linalg.slogdet(picked.mT @ picked)[1].max()


def test_the_relaxed_bound_is_the_relaxed_optimum(wide):
    rows, problem, best = wide
    relaxed = minimize(
        lambda w: -np.linalg.slogdet(rows.T * w @ rows)[1],
        np.full(22, 7 / 22),
        bounds=[(0, 1)] * 22,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 7},
        tol=1e-10,
    )
    result = snd.solve(problem, "relax")
    assert (result.status, result.value) == ("feasible", pytest.approx(best))
    assert relaxed.fun - 0.01 < result.bound < best
    np.testing.assert_allclose(result.weights, relaxed.x, atol=0.05)


@pytest.mark.parametrize("method", ["exact", "enumerate"])
def test_a_search_that_stops_early_keeps_a_true_bound(wide, method):
    _, problem, best = wide
    for settings, reason in (({"time_limit": 0}, "time_limit"), ({"gap": 0.9}, "gap")):
        result = snd.solve(problem, method, **settings)
        assert result.stopped == reason
        assert result.status != "optimal"
        assert result.bound <= best <= result.value + 1e-9
    assert snd.solve(problem, method).value == pytest.approx(best)


def test_the_proof_survives_a_full_queue(wide, monkeypatch):
    monkeypatch.setattr(queue, "MOST_BYTES", 500)
    result = snd.solve(wide[1], "exact")
    assert (result.status, result.value) == ("optimal", pytest.approx(wide[2]))


def with_other_names(problem):
    objective = problem.objectives[0]
    renamed = dataclasses.replace(objective, names=tuple(f"other {name}" for name in objective.names))
    return problem.replace(objective=renamed)


@pytest.mark.parametrize("change", [lambda problem: problem.replace(budget=7), with_other_names])
def test_another_budget_or_other_names_compile_nothing(change):
    problem, compiled = problem_of("a", "budget", 0).replace(budget=6), []
    snd.solve(problem, "exact")
    changed = change(problem)

    def listen(event, *_, **__):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert snd.solve(changed, "exact").status == "optimal"
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_auto_says_what_it_picked():
    result = snd.solve(problem_of("d", "count", 0))
    assert result.method == "enumerate"
    assert "few enough" in result.notes[0]
    with pytest.raises(snd.InputError, match="time_limit"):
        snd.solve(problem_of("d", "count", 0), timelimit=3)


def test_knee_and_hypervolume():
    front = [[0, 10], [1, 2], [5, 1], [10, 0]]
    assert pareto.knee(front) == 1
    assert pareto.hypervolume(front, [11, 11]) == 1 * 1 + 4 * 9 + 5 * 10 + 1 * 11
    points = np.random.default_rng(0).integers(0, 6, (12, 3))
    cells = np.indices((6, 6, 6)).reshape(3, -1).T
    assert pareto.hypervolume(points, [6, 6, 6]) == (cells[:, None] >= points).all(axis=2).any(axis=1).sum()


def test_bundles_of_exchanges_keep_to_the_budget_and_end_where_no_single_one_helps():
    rng = np.random.default_rng(0)
    # Twelve unknowns that each have their own sensors, and start with a weak and dear one.
    rows = np.eye(12)[np.arange(130) % 12] * np.append(np.full(12, 0.5), rng.uniform(1, 2, 118))[:, None]
    prices = np.append(np.full(12, 1.5), rng.uniform(1, 2, 118))
    task = Task(snd.Problem(d_optimal(rows, 1.0), costs=prices, budget=prices[:12].sum()), Settings())
    descent = swaps.descend(task, np.arange(130)[None] < 12, rng)
    next(descent)
    assert task.pool.masks[0, 12:].sum() > 1
    list(descent)
    best = task.pool.masks[0]
    assert best @ prices <= prices[:12].sum()
    single = np.eye(130)
    near = (best - single[best][:, None] + single[~best]).reshape(-1, 130)
    near = near[near @ prices <= prices[:12].sum()]
    assert -np.linalg.slogdet(np.einsum("bn,ni,nj->bij", near, rows, rows))[1].max() >= task.pool.best - 1e-9
