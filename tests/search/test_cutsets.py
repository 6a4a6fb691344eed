import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.search.methods.cutsets import cutsets_through
from tests.reconciling import REFERENCE, design, every_design, network


def test_cutsets_are_the_minimal_sets_of_streams_that_balance():
    plant = network(7).plant

    def is_dependent(mask):
        return np.linalg.matrix_rank(plant.rows[mask]) < mask.sum()

    dependent = [frozenset(np.flatnonzero(mask)) for mask in every_design(7)[1:] if is_dependent(mask)]
    minimal = [group for group in dependent if not any(other < group for other in dependent)]
    for stream in range(7):
        found = list(cutsets_through(plant.graph, stream))
        assert len(found) == len(set(found))
        assert set(found) == {group for group in minimal if stream in group}


def test_counts_on_twenty_four_streams():
    through = [set(cutsets_through(network(24).plant.graph, stream)) for stream in range(24)]
    assert len(set().union(*through)) == 126
    for case in REFERENCE["twenty_four"]:
        assert len(set().union(*(through[key - 1] for key in case["keys"]))) == case["cutsets"]


@pytest.mark.parametrize("stopping_rule", [False, True])
@pytest.mark.parametrize("limits", [{}, {"budget": 160}, {"installed": ["S6"], "forbidden": ["S5"]}])
def test_finds_the_best_value_and_claims_no_proof(stopping_rule, limits):
    problem = snd.load_problem("seven-streams-value", {"objective.samples": 999, "limits": limits})
    masks = every_design(7)[problem.within_limits(every_design(7))]
    result = snd.solve(problem, method="cutsets", stopping_rule=stopping_rule)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.value == pytest.approx(values_of(problem.objectives[0], masks).min())


def test_no_design_breaks_a_linear_constraint():
    problem = snd.load_problem("seven-streams-value", {"objective.samples": 999})
    rng, found = np.random.default_rng(0), 0
    for _ in range(8):
        rows, feasible = rng.integers(-1, 3, (2, 7)), rng.random(7) < 0.6
        lower, upper = rows @ feasible - rng.integers(0, 2, 2), rows @ feasible + rng.integers(0, 2, 2)
        result = snd.solve(problem.replace(constraints=[LinearConstraint(rows, lower, upper)]), "cutsets")
        if result.status != "unknown":
            found += 1
            assert (lower <= rows @ result.mask).all() and (rows @ result.mask <= upper).all()
    assert found > 4


def test_the_stopping_rule_ends_branches():
    observable = [{"criterion": "precision", "of": ["S5"], "at_most": 100}]
    problem = snd.load_problem("seven-streams", {"require": observable})
    whole, ruled = (snd.solve(problem, method="cutsets", stopping_rule=rule) for rule in (False, True))
    assert ruled.evaluated < whole.evaluated
    assert (whole.mask == design(7, [5])).all()
    assert ruled.value == whole.value


def test_needs_a_flowsheet():
    with pytest.raises(snd.InputError, match="flowsheet"):
        snd.solve(snd.Problem(snd.criteria.precision(np.eye(2), 1.0)), method="cutsets")


def test_it_needs_no_config():
    ends = [(None, "u"), ("u", "v"), ("u", "v"), ("v", None)]
    streams = [
        {"name": f"S{n}", "from": source or "", "to": target or ""} for n, (source, target) in enumerate(ends)
    ]
    precision = snd.criteria.precision(snd.plants.flowsheet(streams), [9.0, 1.0, 1.0, 9.0], of=["S0"])
    problem = snd.Problem(snd.criteria.cost([1, 2, 2, 1]), require=[snd.Requirement(precision, 1.5)])
    assert snd.solve(problem, "cutsets").chosen == ["S1", "S2"]
