"""Proofs on badly scaled problems and at the edge of round-off, and what happens when one is false."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.errors import ProofWarning
from snd_jax.search import infeasible
from snd_jax.search.cuts.highs import Programme
from snd_jax.search.cuts.knapsack_cover import Covering
from snd_jax.search.cuts.master import Master
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task

DATA = Path(__file__).parents[1] / "data" / "proofs"
ENDS = ["-A", "AB", "BC", "CD", "D-", "DE", "EF", "F-"]
MASKS = np.array(list(itertools.product((False, True), repeat=len(ENDS))))
PRECISION = {"criterion": "precision", "of": ["S1", "S5"], "percent": False, "at_most": 2.0}


def plant(require=PRECISION, cost=(4, 9, 12, 10, 6, 8, 18, 5), sd=(4, 4, 2, 3, 1, 2, 3, 1), **limits):
    streams = [
        {"name": f"S{number}", "from": source.strip("-"), "to": to.strip("-")}
        for number, (source, to) in enumerate(ENDS)
    ]
    data = {
        "plant": {"kind": "flowsheet", "streams": streams},
        "sensors": [{"sd": list(sd), "cost": list(cost)}],
        "objective": {"criterion": "cost"},
    }
    return Builder().problem(validate(data | {"require": [require], "limits": limits}, None, False))


def proved(problem, seed):
    """The value that the cuts prove by themselves, with no local search whose design could hide a fault."""
    task = Task(problem, Settings("cuts", seed=seed))
    for _ in Master(task).steps():
        pass
    assert task.pool.closed and task.pool.sure and not task.notes
    return task.pool.best


def assert_proved_on_ten_seeds(problem):
    least = (MASKS[problem.feasible(MASKS)] @ problem.costs).min()
    assert [proved(problem, seed) for seed in range(10)] == pytest.approx([least] * 10, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("placeholder-prices", 11),
        ("two-lost", 15),
        ("two-lost-by-default", 36),
        ("zero-weight", 9),
        ("huge-price", 5),
    ],
)
def test_a_hard_case_is_proved_at_its_right_price(name, least):
    problem = snd.load_problem(DATA / f"{name}.toml")
    assert [proved(problem, seed) for seed in range(10)] == [least] * 10
    result = snd.solve(problem, "cuts")
    assert (result.status, result.value, result.bound) == ("optimal", least, least)


@pytest.mark.parametrize(
    "cost",
    [
        (1e18, 1e18, 1e18, 1e18, 6.25, 8.5, 1e18, 5.125),
        (4e-11, 9e9, 1.2e-10, 1e9, np.pi * 1e-11, 8e9, 1e9, 5e-11),
        (1e12, 1e12 + 3e4, 1e12 - 2e4, 1e12, 0, 1e12 + 1e4, 1e-3, 1e12 + 7e4),
    ],
)
def test_prices_many_decades_apart(cost):
    assert_proved_on_ten_seeds(plant(cost=cost))


@pytest.mark.parametrize(("order", "key", "limit"), [(2, "S0", 100), (2, "S6", 7)])
def test_shares_of_a_need_that_add_up_to_it_but_for_round_off(order, key, limit):
    residual = {"criterion": "residual_precision", "order": order, "of": [key], "at_most": limit}
    assert_proved_on_ten_seeds(plant(PRECISION | residual))


def test_a_need_that_is_met_exactly_leaves_no_cut():
    covering = Covering(snd.Problem(snd.criteria.count(8)))
    for needed, parts in itertools.product(np.random.default_rng(0).random(50), (3, 6, 7)):
        design = 1.0 * (np.arange(8) < parts)
        assert not covering.cuts(np.arange(8), np.full(8, needed / parts), needed, design)


@pytest.mark.parametrize(
    "require",
    [
        {"criterion": "a", "of": ["S1", "S5"], "weights": [0, 1], "at_most": 1e-13},
        {"criterion": "g", "of": ["S0", "S4", "S6"], "weights": [0, 0, 1e-3], "at_most": 2e-17},
    ],
)
def test_a_key_of_no_weight_need_only_be_estimable(require):
    assert_proved_on_ten_seeds(plant(require, sd=(4, 4, 2, 3, 1, 2, 3, 1e-7)))


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([[0, 0, 0, 0, 1e16, 0, 0, 1e16]], ub=1e16),
        LinearConstraint([[1e25, 0, 0, 0, 2.5, 0, 0, 3]], ub=4),
        LinearConstraint([[1, 1, 0, 1, 0, 0, 1e16, 0]], lb=3),
        LinearConstraint([[0, 0, 0, 0, 1e-16, 0, 0, 1e-16]], ub=1e-16),
    ],
)
def test_constraints_with_huge_or_tiny_entries(constraint):
    problem = plant().replace(constraints=constraint)
    used = MASKS @ constraint.A[0]
    assert (problem.within_limits(MASKS) == (used >= constraint.lb) & (used <= constraint.ub)).all()
    assert problem.constraints.conflict() == ()
    assert_proved_on_ten_seeds(problem)


def test_a_programme_with_no_solution_is_checked_by_its_dual_ray():
    programme = Programme(np.ones(2), np.zeros(2), np.ones(2))
    programme.add_rows(sparse.csr_array([[1e9, 1e9], [1.0, 1.0]]), [1.5e9, -np.inf], [np.inf, 1.0])
    assert programme.relaxed()[0].bound == np.inf


@pytest.mark.parametrize("call", ["run", "addRows", "changeColsIntegrality"])
def test_when_highs_fails_no_proof_is_claimed_and_a_note_says_why(monkeypatch, call):
    monkeypatch.setattr(highspy.Highs, call, lambda *_: highspy.HighsStatus.kError)
    problem = plant({"criterion": "a", "of": ["S1", "S4", "S5"], "at_most": 3.2})
    monkeypatch.setattr("snd_jax.search.cuts.whole_numbers.DIVES", 0)
    monkeypatch.setattr("snd_jax.search.cuts.relaxation.Relaxation.root", lambda _: iter(()))
    result = snd.solve(problem, "cuts")
    assert result.status == "feasible" and result.bound < result.value
    assert any(note.startswith("HiGHS could not finish the proof") for note in result.notes)


def test_a_design_below_the_bound_withdraws_it():
    task = Task(plant(), Settings())
    designs = MASKS[task.problem.feasible(MASKS)]
    cheapest = designs[(designs @ task.problem.costs).argmin()]
    task.pool.raise_bound(cheapest @ task.problem.costs + 1)
    task.pool.add(MASKS[-1:])
    assert task.pool.sure
    task.pool.add(cheapest[None])
    assert task.pool.is_refuted and not task.pool.sure


@pytest.mark.parametrize("is_priced", [True, False])
def test_a_false_proof_is_refuted_by_a_neighbour_of_its_design(monkeypatch, is_priced):
    def claim(task):
        task.pool.raise_bound(np.inf)
        yield None

    monkeypatch.setattr("snd_jax.search.methods.greedy.search", claim)
    problem, start = plant(), MASKS[-1]
    if not is_priced:
        problem, start = snd.Problem(problem.require[0].criterion, count=2), np.isin(range(8), (0, 6))
    with pytest.warns(ProofWarning):
        result = snd.solve(problem, "greedy", start=start)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.value < problem.objectives[0](start) and (result.history[:, 2] == -np.inf).all()
    assert any("below a bound" in note for note in result.notes)


def out_of_time(problem, settings):
    """A search that is stopped before it finds anything."""
    return SimpleNamespace(status="unknown", mask=None)


@pytest.mark.parametrize(
    ("limits", "cause"), [({"count": 2}, "A count of 2 cannot be met"), ({"budget": 2}, "budget of 2 is too")]
)
def test_the_limit_at_fault_is_named_when_the_searches_for_it_run_out_of_time(limits, cause):
    for seed in range(10):
        rows = np.random.default_rng(seed).normal(size=(8, 4))
        problem = snd.Problem(snd.criteria.d_optimal(rows, 1.0), **limits)
        (note,) = infeasible.explain(problem, Settings(), out_of_time)
        assert cause in note and "works is 4 (the best found, not proved)" in note


def test_a_cause_that_was_not_found_in_time_is_not_denied():
    problem = plant(count=1).replace(
        constraints={"the hatch": LinearConstraint(np.eye(8)[7], ub=0)}, budget=30
    )
    (note,) = infeasible.explain(problem, Settings(), out_of_time)
    assert note.startswith("Time ran out") and "the count" in note
