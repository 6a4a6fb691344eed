"""The rank-one heuristics on dense models, fields and filters, against NumPy and brute force."""

import itertools

import numpy as np
import pytest
from scipy import linalg
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.criteria.gross_errors.lost_bundles import after_losing_bundles
from snd_jax.execution.background import WAITING
from snd_jax.search import tuning
from snd_jax.search.rank_one.local_search import LocalSearch
from snd_jax.search.registry import Settings
from snd_jax.search.relaxation import working_set
from snd_jax.search.task import Task

C = snd.criteria
MASKS = np.array(list(itertools.product([False, True], repeat=10)))


def sparse_rows(rng, count, unknowns=4):
    rows = rng.normal(size=(count, unknowns)) * (rng.random((count, unknowns)) < 0.6)
    rows[np.arange(count), np.arange(count) % unknowns] += 1
    return rows * 10.0 ** np.arange(unknowns)


def criterion_of(name, rng):
    rows, variance, keys = sparse_rows(rng, 10), rng.uniform(0.5, 2, 10), sparse_rows(rng, 2)
    other, root = sparse_rows(rng, 10), rng.normal(size=(10, 3))
    owners, fourteen = np.array([0, 0, 1, 1, 1, 2, 2, *range(3, 10)]), sparse_rows(rng, 14)
    return {
        "a with a prior": lambda: C.a_optimal(rows, variance, prior=np.diag([0.1, 0, 0, 1e4])),
        "a with exact readings": lambda: C.a_optimal(rows, variance * (np.arange(10) > 1), of=keys),
        "g with an idle key": lambda: C.g_optimal(rows, variance, weights=[1, 100, 1e4, 0]),
        "d of some": lambda: C.d_optimal(rows, variance, of=keys),
        "d with correlated noise": lambda: C.d_optimal(rows, covariance=np.diag(variance) + root @ root.T),
        "kld": lambda: C.kld(rows, variance, reference=100.0 ** -np.arange(4) / 2),
        "kld of some": lambda: C.kld(rows, variance, of=keys, reference=0.5),
        "bundled a": lambda: C.bundled(C.a_optimal(fourteen, 1.0, of=keys), owners),
        "worst d": lambda: C.worst([C.d_optimal(each, variance) for each in (rows, other)]),
        "mean precision": lambda: C.mean([C.precision(each, variance, of=keys) for each in (rows, other)]),
        "two lost": lambda: C.residual_precision(rows, variance, of=keys, order=2),
        "a lost bundle": lambda: after_losing_bundles(
            lambda order: (C.residual_precision if order else C.precision)(fourteen, 1.0, of=keys), owners, 1
        ),
    }[name]()


def searched(problem, steps, goal=-1e300):
    task = Task(problem, Settings())
    for _ in itertools.islice((step for step in LocalSearch(task).steps() if step != WAITING), steps):
        if task.pool.best <= goal + 1e-9 * abs(goal):
            break
    return task.pool


NAMES = [
    *(
        "a with a prior",
        "a with exact readings",
        "g with an idle key",
        "d of some",
        "d with correlated noise",
    ),
    *("kld", "kld of some", "bundled a", "worst d", "mean precision", "two lost", "a lost bundle"),
]


@pytest.mark.parametrize("name", NAMES)
def test_the_optimum_is_reached_as_an_objective_and_as_a_limit(name):
    rng = np.random.default_rng(NAMES.index(name))
    criterion = criterion_of(name, rng)
    values = np.concatenate([criterion(part) for part in np.split(MASKS, 4)])
    side = LinearConstraint(np.arange(10) < 4, 1, 3)
    for _ in range(3):
        costs = rng.integers(1, 9, 10)
        problems = [
            snd.Problem(criterion, count=7, constraints=side),
            snd.Problem(criterion, costs=costs, budget=32),
        ]
        if name not in ("mean precision", "kld of some"):
            limit = np.quantile(values[np.isfinite(values)], rng.uniform(0.1, 0.6))
            problems.append(snd.Problem(C.cost(costs), require=[snd.Requirement(criterion, limit)]))
        for problem in problems:
            fits = problem.within_limits(MASKS) & (
                (values <= limit) if problem.require else np.isfinite(values)
            )
            least = np.where(fits, MASKS @ costs if problem.require else values, np.inf).min()
            assert searched(problem, 80, least).best == pytest.approx(least, rel=1e-6)


def many_rows(count=3000, unknowns=6):
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, unknowns)) * rng.lognormal(0, 0.3, (count, 1)), rng.uniform(1, 3, count)


def test_greedy_takes_the_steps_of_a_plain_numpy_loop():
    rows = many_rows()[0]
    for build, measure in ((C.d_optimal, lambda S: np.linalg.slogdet(S)[1]), (C.a_optimal, np.linalg.trace)):
        chosen, information = [], 0.5 * np.eye(6)
        for _ in range(15):
            values = measure(np.linalg.inv(information + rows[:, :, None] * rows[:, None]))
            values[chosen] = np.inf
            chosen.append(int(values.argmin()))
            information = information + np.outer(rows[chosen[-1]], rows[chosen[-1]])
        result = snd.solve(snd.Problem(build(rows, 1.0, prior=0.5), count=15), "greedy")
        assert sorted(chosen) == result.chosen and result.value == pytest.approx(values.min())


@pytest.mark.parametrize("letter", "da")
def test_no_single_exchange_improves_the_design_and_the_bound_is_close_below_it(letter):
    rows, costs = many_rows()
    limits = {"count": 12} if letter == "d" else {"costs": costs, "budget": 20}
    problem = snd.Problem(getattr(C, f"{letter}_optimal")(rows, 1.0, prior=0.01), **limits)
    pool = searched(problem, 120)
    mask, outer = pool.masks[0], rows[:, :, None] * rows[:, None]
    for leaving in np.flatnonzero(mask):
        covariances = np.linalg.inv(0.01 * np.eye(6) + outer[mask].sum(axis=0) - outer[leaving] + outer)
        values = np.linalg.slogdet(covariances)[1] if letter == "d" else np.linalg.trace(covariances)
        fits = ~mask & (problem.costs @ mask - problem.costs[leaving] + problem.costs <= problem.spendable)
        assert values[fits].min() >= pool.best - 1e-7 * abs(pool.best)
    task = Task(problem, Settings())  # with no design to hide a false bound
    list(working_set.raise_bound(task))
    assert pool.best - (0.6 if letter == "d" else 0.1 * pool.best) < task.pool.bound <= pool.best


def test_the_working_set_bound_is_below_every_design(monkeypatch):
    monkeypatch.setattr(working_set, "LEAST_CANDIDATES", 0)
    monkeypatch.setattr(working_set, "LEAST_CANDIDATES_EACH", 0)
    for name in (
        "a with a prior",
        "g with an idle key",
        "d of some",
        "kld",
        "bundled a",
        "worst d",
        "mean precision",
    ):
        rng = np.random.default_rng(NAMES.index(name))
        criterion, costs = criterion_of(name, rng), rng.integers(0, 9, 10)
        values = np.concatenate([criterion(part) for part in np.split(MASKS, 4)])
        for limits in ({"count": 6}, {"budget": 30}, {"count": 5, "budget": 28, "installed": [3]}):
            task = Task(snd.Problem(criterion, costs=costs, **limits), Settings())
            assert working_set.why_not_applicable(task.problem) is None
            list(working_set.raise_bound(task))
            assert -np.inf < task.pool.bound <= values[task.problem.within_limits(MASKS)].min()


def test_a_regular_prior_on_many_unknowns_beats_greedy_and_is_scored_rightly():
    sites = np.random.default_rng(2).random((300, 2))
    K = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.3)
    result = searched(snd.Problem(C.a_optimal(np.eye(300), 0.1, prior=np.linalg.inv(K)), count=8), 60)
    on, S = result.masks[0], K.copy()
    left = K - K[:, on] @ np.linalg.solve(K[np.ix_(on, on)] + 0.1 * np.eye(8), K[on])
    assert result.best == pytest.approx(np.trace(left), rel=1e-8)
    for _ in range(8):
        best = ((S**2).sum(axis=0) / (np.diag(S) + 0.1)).argmax()
        S -= np.outer(S[best], S[best]) / (S[best, best] + 0.1)
    assert result.best < np.trace(S)


def test_a_kalman_design_is_the_best_of_a_short_chain():
    A = 0.95 * linalg.expm(0.4 * (np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.eye(9)))
    noise = np.diag(np.linspace(0.5, 2, 9))

    def trace(chosen):
        rows = np.eye(9)[list(chosen)]
        X = linalg.solve_discrete_are(A.T, rows.T, noise, 0.1 * np.eye(3))
        return np.trace(np.linalg.inv(np.linalg.inv(X) + 10 * rows.T @ rows))

    problem = snd.Problem(C.kalman(A, np.eye(9), noise, 0.1), count=3)
    assert searched(problem, 150).best == pytest.approx(min(map(trace, itertools.combinations(range(9), 3))))


def test_neighbourhoods_of_a_part_of_the_plant_reach_the_same_optimum(monkeypatch):
    for name, value in {
        "WHOLE": 0,
        "SMALLEST_NEIGHBOURHOOD": 3,
        "LARGEST_NEIGHBOURHOOD": 6,
        "MAX_COUPLED": 3,
        "SPARE": 1,
    }.items():
        monkeypatch.setattr(tuning, name, value)
    for name in ("bundled a", "worst d", "two lost", "kld of some"):
        criterion = criterion_of(name, np.random.default_rng(NAMES.index(name)))
        values = np.concatenate([criterion(part) for part in np.split(MASKS, 4)])
        assert searched(snd.Problem(criterion, count=7), 120).best == pytest.approx(
            values[MASKS.sum(1) == 7].min()
        )


def test_greedy_for_a_with_no_prior_is_as_good_as_numpys_with_a_small_ridge():
    ratios = []
    for seed in range(10):
        rows, chosen = np.random.default_rng(seed).normal(size=(20, 6)), []
        for _ in range(8):
            moved = rows @ np.linalg.inv(1e-4 * np.eye(6) + rows[chosen].T @ rows[chosen])
            gains = (moved**2).sum(axis=1) / (1 + (moved * rows).sum(axis=1))
            gains[chosen] = -1
            chosen.append(gains.argmax())
        found = snd.solve(snd.Problem(snd.criteria.a_optimal(rows, 1.0), count=8), "greedy")
        ratios.append(found.value / np.trace(np.linalg.inv(rows[chosen].T @ rows[chosen])))
    assert np.median(ratios) < 1.05
