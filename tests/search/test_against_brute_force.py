"""Every search on seeded families of small problems."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.search.heuristics import neighbourhood, swaps
from snd_jax.search.methods import relax
from snd_jax.search.tree import leaves
from tests.crosscheck.plants import Flowsheet
from tests.problems import LIMITS, SIZE, brute_force, problem_of

# Each criterion and each kind of limit at least once. A family costs a compilation; a seed costs little.
FAMILIES = [
    ("d", "count"),
    ("a", "budget"),
    ("e", "count and budget"),
    ("t", "two per place"),
    ("g", "least cost"),
    ("kld", "required"),
    ("kld with a target", "count"),
    ("a of one", "catalogue"),
    ("kalman", "catalogue"),
    ("multirate", "count"),
    ("residual_precision", "least cost"),
    ("loss", "catalogue"),
    ("monotone", "budget"),
    ("d", "linear constraints"),
    ("g", "least cost with groups"),
]
SEEDS = range(16)
PROVING = ("enumerate", "exact", "cuts", "local_search")


@pytest.fixture
def unaided(monkeypatch):
    """On problems this small the first designs tried would leave the bounds untested."""

    def nothing(task, thorough):
        return None
        yield

    monkeypatch.setattr(relax, "find_design", nothing)
    monkeypatch.setattr(leaves, "LEAF_BITS", 1)
    monkeypatch.setattr(swaps, "descend", lambda *_: ())


def as_set(masks):
    return {tuple(mask) for mask in masks}


def check(problem, method, answer=None):
    masks, values = brute_force(problem) if answer is None else answer
    result = snd.solve(problem, method, generations=20, population=32, roundings=16)
    if not len(masks):
        assert result.mask is None
        assert result.status == "infeasible" or method not in PROVING
        return result
    best, slack = values.min(), 1e-9 * (1 + abs(values.min()))
    assert result.status != "infeasible"
    assert (result.history[:, 2] <= best + slack).all()
    assert not problem.objectives[0].traits.linear or (result.history[:, 2] >= 0).all()
    assert result.bound is None or result.bound <= best + slack
    if result.mask is not None:
        (row,) = np.flatnonzero((masks == result.mask).all(axis=1))
        assert result.value == pytest.approx(values[row, 0], abs=slack)
    if method in PROVING or result.status == "optimal":
        assert (result.status, result.value) == ("optimal", pytest.approx(best, abs=slack))
    if method in ("enumerate", "exact") and len(ties := masks[values[:, 0] <= best + slack]) < 60:
        assert as_set([result.mask, *result.ties]) == as_set(ties)
    return result


def check_front(problem, method):
    values = np.unique(brute_force(problem)[1].round(9), axis=0)
    beaten = [((values <= point).all(axis=1) & (values < point).any(axis=1)).any() for point in values]
    result = snd.solve(problem, method)
    np.testing.assert_allclose(result.front.values, values[~np.array(beaten)], atol=1e-8)
    assert result.status == ("feasible" if method == "nsga2" else "optimal")
    for objective, column in zip(problem.objectives, result.front.values.T, strict=True):
        np.testing.assert_allclose(objective(result.front.masks), column, atol=1e-9)


@pytest.mark.parametrize(("criterion", "limits"), FAMILIES)
def test_proofs_equal_brute_force(criterion, limits, unaided):
    for seed in SEEDS:
        problem = problem_of(criterion, limits, seed)
        answer = brute_force(problem)
        for method in ("exact", "enumerate", "greedy"):
            check(problem, method, answer)
        if limits.startswith("least cost") and seed < 3:
            check(problem, "cuts", answer)


@pytest.mark.parametrize(
    ("criterion", "limits"), [("a_optimal", "linear constraints"), ("precision", "least cost with groups")]
)
def test_local_search_on_a_flowsheet_equals_brute_force(criterion, limits):
    rng = np.random.default_rng(0)
    plant = snd.plants.flowsheet(Flowsheet(rng, SIZE, 4).table(shut=[])["streams"])
    for _ in range(6):
        measure = getattr(snd.criteria, criterion)(plant, rng.choice([0.5, 1, 2], SIZE))
        check(LIMITS[limits](rng, measure), "local_search")


@pytest.mark.parametrize(("criterion", "limits"), [FAMILIES[k] for k in (0, 1, 4, 13)])
def test_relax_finds_a_design_whenever_one_fits_and_exact_builds_on_it(criterion, limits, monkeypatch):
    monkeypatch.setattr(neighbourhood, "UNDECIDED", 8)
    for seed in SEEDS:
        problem = problem_of(criterion, limits, seed)
        answer = brute_force(problem)
        assert (check(problem, "relax", answer).mask is not None) == bool(len(answer[0]))
        check(problem, "exact", answer)


def test_genetic_is_usually_optimal_and_repeats_itself():
    hits = []
    for seed in SEEDS:
        problem = problem_of("e", "count and budget", seed)
        answer = brute_force(problem)
        result = check(problem, "genetic", answer)
        hits.append(result.value <= answer[1].min(initial=np.inf) + 1e-9)
    assert np.mean(hits) >= 0.75
    np.testing.assert_array_equal(check(problem, "genetic", answer).runners_up, result.runners_up)


def test_heuristics_find_designs_within_linear_constraints():
    hits = {"greedy": [], "genetic": []}
    for seed in SEEDS:
        problem = problem_of("d", "linear constraints", seed)
        if len((answer := brute_force(problem))[0]):
            for method, found in hits.items():
                found.append(check(problem, method, answer).value - answer[1].min())
    assert len(hits["greedy"]) >= 8
    assert np.isfinite(hits["greedy"]).mean() >= 0.9
    assert (np.array(hits["genetic"]) < 1e-9).mean() >= 0.9


@pytest.mark.parametrize(
    ("criterion", "limits", "method"),
    [
        ("a", "cost front", "enumerate"),
        ("a", "cost front", "exact"),
        ("d", "curved front", "enumerate"),
        ("d", "curved front", "exact"),
        ("d", "curved front", "nsga2"),
        ("g", "cost front with groups", "nsga2"),
    ],
)
def test_fronts_equal_brute_force(criterion, limits, method):
    for seed in range(2):
        check_front(problem_of(criterion, limits, seed), method)
