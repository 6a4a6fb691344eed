"""The bundled Kalman cases against values from a plain NumPy calculation."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import snd_jax as snd

# Each evaluation is the performance, then the variances. A point of the front is 4 periods, F1 and F2.
REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "kalman.json").read_text())
KALMAN = {"criterion": "kalman", "unmeasured_variance": 1000}


def masks_of(problem, choices):
    """A choice is 0 for no sensor, or the rank of a candidate at its place."""
    ranks = np.arange(problem.size) - np.searchsorted(problem.places, problem.places) + 1
    return np.array([list(map(int, each)) for each in choices])[:, problem.places] == ranks


def figures(criterion, mask):
    details = criterion.explain(mask)
    return [details["performance_percent"] / 100, *(row["variance"] for row in details["variables"])]


@pytest.mark.parametrize("case", ["tank-network", "splitter-tank", "tennessee-eastman"])
def test_printed_designs_at_steady_state(case):
    problem = snd.load_problem(case, {"objective": KALMAN})
    for entry in REFERENCE[case]:
        (mask,) = masks_of(problem, [entry["design"]])
        assert mask @ problem.costs == entry["cost"]
        np.testing.assert_allclose(figures(problem.objectives[0], mask), entry["steady"], rtol=1e-8)


def test_fifteen_steps_from_the_sensors_own_variances():
    for entry in REFERENCE["tank-network"]:
        start = [(1000, 5, 1)[int(choice)] for choice in entry["design"]]
        problem = snd.load_problem("tank-network", {"objective.horizon": 15, "objective.P0": start})
        found = figures(problem.objectives[0], masks_of(problem, [entry["design"]])[0])
        np.testing.assert_allclose(found[1:], entry["n15"][1:], rtol=1e-8)


def test_without_the_dummy_an_unmeasured_loop_is_lost():
    problem = snd.load_problem("tank-network", {"objective.unmeasured_variance": None})
    entries = REFERENCE["tank-network"]
    masks = masks_of(problem, [entry["design"] for entry in entries])
    np.testing.assert_allclose(
        figures(problem.objectives[0], masks[0]), entries[0]["steady_absent"], rtol=1e-8
    )
    assert problem.objectives[0].explain(masks[2])["not_estimable"] == ["F3", "F4", "F7"]


def test_the_splitter_has_one_cheapest_design():
    problem = snd.load_problem("splitter-tank")
    masks = masks_of(problem, itertools.product(*[range(4)] * 4, range(3)))
    assert (problem.require[1].criterion(masks) == 0).sum() == 468
    feasible = masks[problem.feasible(masks)]
    assert len(feasible) == 312
    np.testing.assert_array_equal(feasible[feasible @ problem.costs <= 2100], masks_of(problem, ["10011"]))


def test_the_quadruple_tank_has_a_front_of_514_points():
    problem, front = snd.load_problem("quadruple-tank"), np.array(REFERENCE["quadruple-tank"])
    result = snd.solve(problem, method="enumerate")
    np.testing.assert_allclose(result.front.values, front[::-1, 4:], rtol=1e-9)
    details = problem.objectives[0].explain(problem.model.parse("h2@31,h3@27,h4@1"))
    assert (details["cycle_steps"], details["periodic_mean"]) == (837, pytest.approx(58.511434551203))


def test_the_case_in_physical_units_against_a_model_written_by_hand():
    # States: feed, mixed, transfer, outlet, T1, T2. The recycle is mixed − feed.
    A = np.eye(6)
    A[4, 1:3] = A[5, 2:4] = 0.5, -0.5
    places = np.vstack([np.eye(6)[:4], [-1, 1, 0, 0, 0, 0], [1, -1, 0, 1, 0, 0], np.eye(6)[4:]])
    Q = np.linalg.inv(places.T / [0.25, 0.49, 0.49, 0.49, 0.04, 0.25, 1, 1] @ places)
    C, R = places[[0, 5, 6, 7]], np.diag([2.0, 0.2, 10, 7.5]) ** 2
    X = solve_discrete_are(A.T, C.T, Q, R)
    variances = np.diag(np.linalg.inv(np.linalg.inv(C @ X @ C.T) + np.linalg.inv(R)))
    problem = snd.load_problem("surge-tanks")
    value = problem.objectives[0](problem.model.parse("feed:orifice,product:coriolis,T1,T2"))
    assert float(value) == pytest.approx(variances @ [1, 1, 0.0025, 0.0044], rel=1e-9)


@pytest.mark.parametrize(
    ("case", "settings", "message"),
    [
        ("ammonia", {"objective.criterion": "kalman"}, "process_noise"),
        ("quadruple-tank", {"objective.0.criterion": "kalman"}, "use `multirate`"),
        ("tank-network", {"limits.per_place": 2}, "`per_place` must be 1"),
    ],
)
def test_configs_that_do_not_fit_are_refused(case, settings, message):
    with pytest.raises(snd.InputError, match=message):
        snd.load_problem(case, settings)


@pytest.mark.parametrize(("budget", "performance", "ties"), [(16000, 11.642013, 1), (20000, 43.417371, 0)])
def test_exact_proves_the_tank_network(budget, performance, ties):
    problem = snd.load_problem("tank-network", {"limits.budget": budget})
    result = snd.solve(problem, method="exact")
    assert (result.status, len(result.ties)) == ("optimal", ties)
    assert 100 * figures(problem.objectives[0], result.mask)[0] == pytest.approx(performance, abs=1e-6)
