"""The cheapest design: its cuts, its proof and its notes, against brute force."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.problem.space import Space
from snd_jax.search.cuts.graph import local_cover
from snd_jax.search.cuts.minimal_cover import CoverCuts
from snd_jax.search.cuts.separators import SEPARATORS
from snd_jax.search.tree.bounds import cutting_planes
from tests.search.flowsheets import plants

COST = {"criterion": "cost"}
PRECISION = {"criterion": "precision", "of": plants.KEYS, "percent": False, "at_most": 1}
REQUIRED = {
    "precision": [PRECISION],
    "with a loss": [PRECISION, PRECISION | {"criterion": "residual_precision"}],
    "total": [{"criterion": "a", "of": plants.KEYS, "at_most": 1}],
    "volume": [{"criterion": "d", "at_most": 1}],
}
LIMITS = [{}, {"installed": ["S1:plain", "S8"], "forbidden": ["S5"]}, {"count": 7}, {"budget": 260}]
STEAM = Path(__file__).parents[2] / "data" / "steam" / "steam.toml"


def drawn(kind, seed):
    decades = 6 if kind == "precision" and seed % 2 else 2
    problem = plants.problem(COST, REQUIRED[kind], seed=seed, decades=decades, limits=LIMITS[seed // 2 % 4])
    return plants.with_limit(problem, np.random.default_rng(seed).choice([0.02, 0.1, 0.5, 1.0]))


@pytest.mark.parametrize("kind", REQUIRED)
def test_no_cut_removes_a_feasible_design_and_every_failing_one_is_cut_off(kind):
    for seed in range(4):
        problem, rng = drawn(kind, seed), np.random.default_rng(seed)
        masks, space = plants.designs(problem), Space(problem)
        for requirement in problem.require:
            meets = np.asarray(requirement.criterion(masks)) <= requirement.ceiling
            failing = 1.0 * rng.permutation(masks[~meets])[:6]
            mixed = space.spread(
                rng.dirichlet(np.full(3, 0.4), (6, len(space.index))).swapaxes(1, 2) * space.valid
            )
            for separator in (
                kind(problem, requirement)
                for kind in SEPARATORS
                if not kind.why_not_applicable(problem, requirement)
            ):
                found = [separator(point, rng) for point in (*failing, *mixed)]
                assert any(found) and (not isinstance(separator, CoverCuts) or all(found[: len(failing)]))
                for cut in (cut for cuts in found for cut in cuts):
                    assert (masks[meets][:, cut.candidates] @ cut.coefficients >= 1 - 1e-9).all()


@pytest.mark.parametrize("kind", REQUIRED)
def test_the_cheapest_design_is_proved_and_no_bound_passes_it(kind):
    for seed in range(8):
        problem = drawn(kind, seed)
        least, result = plants.brute_force(problem)[1], snd.solve(problem, "cuts", seed=seed)
        assert (result.status, result.value) == ("optimal" if least < np.inf else "infeasible", least)
        assert (result.history[:, 2] <= least).all() and (result.history[:, 2] >= 0).all()


def test_linear_constraints_and_copies_are_kept():
    for seed in range(6):
        problem = plants.with_limit(plants.problem(COST, [PRECISION], seed=seed), 0.4)
        rows = np.random.default_rng(seed).integers(-1, 2, (2, problem.size))
        problem = problem.replace(constraints=[LinearConstraint(rows, [-1, 0], [1, 0])])
        assert snd.solve(problem, "cuts").value == plants.brute_force(problem)[1]
    twice = plants.problem(COST, [PRECISION | {"of": ["S0"]}], seed=0, limits={"per_place": 2}, grades=1)
    twice = twice.replace(require=[snd.Requirement(twice.require[0].criterion, 1.2)])
    assert snd.solve(twice, "cuts").value == snd.solve(twice, "enumerate").value


def test_a_requirement_holds_in_every_scenario():
    for seed in (0, 2, 4):
        summer, winter = (plants.problem(COST, [PRECISION], seed=seed + step) for step in (0, 10))
        both = snd.criteria.worst([summer.require[0].criterion, winter.require[0].criterion], scales=[1, 2])
        problem = plants.with_limit(summer.replace(require=[snd.Requirement(both, 1)]), 0.3)
        result = snd.solve(problem, "cuts")
        assert (result.status, result.value) == ("optimal", plants.brute_force(problem)[1])


def test_the_tree_with_the_cutting_plane_bound_equals_brute_force(monkeypatch):
    monkeypatch.setattr(cutting_planes, "FEWEST_CANDIDATES", 0)
    for seed in (0, 2):
        problem = drawn("precision", seed)
        feasible, least = plants.brute_force(problem)
        result = snd.solve(problem, "exact")
        assert (result.value, 1 + len(result.ties)) == (least, (feasible @ problem.costs == least).sum())


@pytest.mark.parametrize(("limit", "price"), [(1.5, 70_000), (1.2, 117_000)])
def test_the_steam_system_is_proved(limit, price):
    result = snd.solve(snd.load_problem(STEAM, {"require.0.at_most": limit}), time_limit=600)
    assert (result.method, result.status, result.value, result.bound) == ("cuts", "optimal", price, price)


def test_a_limit_out_of_reach_names_the_stream_and_what_it_can_reach():
    result = snd.solve(snd.load_problem(STEAM, {"require.0.at_most": 1.0}))
    assert result.status == "infeasible"
    assert "B2 steam can reach only 1.123%" in result.notes[-1]


def test_a_design_that_is_cut_short_holds_nothing_that_it_could_do_without():
    problem = snd.load_problem(STEAM)
    fullest = problem.model.fullest()
    result = snd.solve(problem, "cuts", start=fullest, time_limit=0)
    without = result.mask & ~np.eye(problem.size, dtype=bool)[result.mask & problem.free]
    assert problem.feasible(result.mask) and len(without) and not problem.feasible(without).any()
    assert 0 <= result.bound <= 117_000 <= result.value < fullest @ problem.costs


def test_covers_grown_from_a_sample_of_the_grades_remove_no_feasible_design(monkeypatch):
    monkeypatch.setattr(local_cover, "MOST_GRADES", 0)
    problem, rng = drawn("precision", 0), np.random.default_rng(0)
    feasible, separate = (
        plants.brute_force(problem)[0],
        local_cover.LocalCoverCuts(problem, problem.require[0]),
    )
    cuts = [
        cut for mask in rng.permutation(plants.designs(problem))[:20] for cut in separate(0.7 * mask, rng)
    ]
    assert cuts and all((feasible[:, cut.candidates] @ cut.coefficients >= 1).all() for cut in cuts)
