"""The constraints of a problem on their own, and what problems and results say about themselves."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax.criteria import cost
from snd_jax.problem import Constraint
from snd_jax.problem.ranking import count_designs, size_of
from snd_jax.problem.space import Space
from snd_jax.search.conclusion import conclude
from snd_jax.search.idle import drop_idle_sensors
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from tests.problems import SIZE, brute_force, every_mask

PRICES = cost(np.arange(1.0, SIZE + 1))
MASKS = every_mask(SIZE)


def on(*candidates):
    return np.isin(np.arange(SIZE), candidates) * 1.0


def random_problem(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (3, SIZE)) * (rng.random((3, SIZE)) < 0.4) / rng.choice([1, 10], (3, 1))
    middle = matrix @ (rng.random(SIZE) < 0.4)
    low, high = middle - rng.choice([0, 0.2, np.inf], 3), middle + rng.choice([0, 1], 3)
    return snd.Problem(
        PRICES,
        count=rng.choice([None, 4]),
        budget=rng.choice([None, 30]),
        installed=[3],
        forbidden=[7],
        places=np.arange(SIZE) // 3,
        kinds=np.arange(SIZE) // 3,
        per_place=2,
        constraints=[
            LinearConstraint(sparse.csr_array(matrix), low, high),
            Constraint(on(0, 1, 2), lb=seed % 2),
        ],
    )


@pytest.mark.parametrize("seed", range(30))
def test_every_form_of_the_constraints_agrees_with_brute_force(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    constraints, fitting = problem.constraints, brute_force(problem)[0]
    np.testing.assert_array_equal(MASKS[constraints.satisfied(MASKS)], fitting)
    rows, within = constraints.linear(), ((constraints.lower <= MASKS) & (constraints.upper >= MASKS)).all(1)
    used = MASKS @ rows.A.T
    np.testing.assert_array_equal(MASKS[within & ((rows.lb <= used) & (used <= rows.ub)).all(1)], fitting)
    assert bool(constraints.conflict()) == (not len(fitting))
    if not len(fitting):
        assert constraints.repair(MASKS[0]) is None
        return
    space = Space(problem)
    choices = np.argwhere(np.ones(space.valid.sum(axis=0)))
    listed = space.masks(choices[space.constraints.fit(choices)])
    assert sorted(listed.tolist()) == sorted(fitting.tolist())
    lower, upper = constraints.propagate()
    assert (lower <= fitting).all() and (fitting <= upper).all()
    assert constraints.most_sensors() >= (fitting & problem.free).sum(axis=1).max()
    prices, mask = rng.normal(size=SIZE), rng.random(SIZE) < 0.5
    assert constraints.minimise(prices) @ prices <= (fitting @ prices).min() + 1e-7
    assert constraints.minimise(prices, integer=True) @ prices == pytest.approx((fitting @ prices).min())
    assert (constraints.repair(mask) != mask).sum() == (fitting != mask).sum(axis=1).min()
    assert constraints.satisfied(space.masks(space.repair(choices[-2:]))).all()


def test_propagation_follows_a_chain():
    chain = [Constraint(on(k) - on(k + 1), 0, 0) for k in range(3)]
    constraints = snd.Problem(PRICES, count=4, constraints=chain).constraints
    np.testing.assert_array_equal(constraints.propagate(on(0) > 0), [on(0, 1, 2, 3)] * 2)
    assert constraints.propagate(on(0, 5) > 0) is None


@pytest.mark.parametrize(
    ("limits", "names"),
    [
        ({"constraints": [Constraint(on(0, 1), 2), Constraint(on(5), 1), Constraint(on(0, 1, 2), ub=1)]},
         "constraints[0], constraints[2]."),
        ({"count": 1, "constraints": {"spare": Constraint(on(5), ub=0), "north": Constraint(on(0, 1), lb=2)}},
         "the count of 1, north."),
        ({"forbidden": [4], "constraints": [Constraint(on(4), lb=1, name="feed")]},
         "feed, the forbidden sensors."),
        # The linear relaxation of this one is feasible.
        ({"count": 3, "constraints": {"pairs": Constraint([on(k) - on(k + 6) for k in range(6)], 0, 0)}},
         "the count of 3, pairs."),
    ],
)  # fmt: skip
def test_constraints_that_contradict_each_other_are_named(limits, names):
    for method in ("auto", "greedy"):
        result = snd.solve(snd.Problem(PRICES, **limits), method)
        assert (result.status, result.chosen) == ("infeasible", [])
        assert f"contradict each other: {names}" in result.notes[-1]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (
            [LinearConstraint(np.ones(5), 1, 2)],
            r"constraints\[0\]: `A` has shape \(1, 5\), but needs 12 columns",
        ),
        ([Constraint(on(0), 2, 1, "north")], "north: no number lies between lb = 2 and ub = 1"),
        ([Constraint(on(0) * np.nan, 0, 1)], "`A` is not finite"),
        ([Constraint(on(0), np.nan)], "`lb` holds NaN"),
        ([Constraint(on(0), [0, 0])], "`lb` must be one number"),
        ([(on(0), 0, 1)], "entry 0 is of type tuple"),
    ],
)
def test_a_malformed_constraint_is_a_clear_error(constraints, message):
    with pytest.raises(snd.InputError, match=message):
        snd.Problem(PRICES, constraints=constraints)


def test_weights_are_not_designs():
    with pytest.raises(snd.InputError, match=r"zeros and ones, but this holds 0\.5"):
        snd.Problem(PRICES).feasible(np.full(SIZE, 0.5))


def test_a_budget_is_in_the_prices_of_a_cost_objective():
    assert snd.Problem(PRICES, budget=5).within_limits([on(0, 3), on(5)]).tolist() == [True, False]


def test_a_result_names_its_sensors_and_prints_briefly():
    assert snd.solve(snd.Problem(PRICES, count=2)).chosen == [0, 1]
    model = SimpleNamespace(label=lambda number: f"<S{number}>")
    problem = snd.Problem(
        PRICES, count=1, installed=[5], constraints={"a & b": Constraint(on(0), ub=0)}, model=model
    )
    result = snd.solve(problem)
    assert result.chosen == pickle.loads(pickle.dumps(result)).chosen == ["<S1>", "<S5>"]
    assert repr(result).splitlines()[:3] == ["Result: optimal", "  value   8", "  chosen  <S1>, <S5>"]
    assert repr(problem).splitlines()[0] == "Problem with 12 candidates"
    assert "&lt;S1&gt;" in result._repr_html_() and "a &amp; b" in problem._repr_html_()


def test_fifty_thousand_candidates_take_little_memory():
    size = 50_000
    prices = np.where(np.arange(size) % 500, 1.0 + np.arange(size) % 7, 0)
    problem = snd.Problem(cost(prices), budget=2e4, places=np.arange(size) // 2)
    task = Task(problem, Settings())
    assert size_of(task.space, task.space.valid) == count_designs(problem.replace(count=3000)) == 1e300
    assert task.space.valid.shape == (3, size // 2)
    tracemalloc.start()
    # Designs of a hundred free sensors tie, so all of those can be dropped.
    task.pool.add((prices == 0) & (np.arange(size) != 500 * np.arange(70)[:, None]))
    list(drop_idle_sensors(task))
    result = conclude(task, None, 0.0, np.zeros((1, 3)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.chosen == []
    assert peak < 200e6
