"""Tables of events and their criteria against plain loops and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest

import snd_jax as snd
from tests.contract import check_criterion

RNG = np.random.default_rng(0)
TABLE = np.where(RNG.random((30, 40)) < 0.3, RNG.uniform(1, 12, (30, 40)), np.inf)
SEEN, WEIGHTS = np.isfinite(TABLE), RNG.uniform(0, 2, 30)

CASES = {
    "impact": (
        lambda size: snd.criteria.impact(TABLE[:, :size], 10, WEIGHTS),
        lambda chosen: np.average(TABLE[:, chosen].min(axis=1, initial=10), weights=WEIGHTS),
    ),
    "coverage": (
        lambda size: snd.criteria.coverage(SEEN[:, :size], WEIGHTS, times=2),
        lambda chosen: WEIGHTS[SEEN[:, chosen].sum(axis=1) < 2].sum(),
    ),
    "isolation": (
        lambda size: snd.criteria.isolation(SEEN[:, :size]),
        lambda chosen: np.triu((SEEN[:, None, chosen] == SEEN[:, chosen]).all(axis=2), 1).sum(),
    ),
}


# With 16 candidates, traced scoring has two widths to choose from.
@pytest.mark.parametrize(("name", "size"), [("impact", 16), ("coverage", 12), ("isolation", 10)])
def test_each_criterion_has_its_formula_and_is_proved_at_the_optimum(name, size):
    build, formula = CASES[name]
    masks = np.random.default_rng(1).random((12, 40)) < np.linspace(0, 1, 12)[:, None] ** 2
    np.testing.assert_allclose(build(40)(masks), list(map(formula, masks)))
    check_criterion(criterion := build(size))
    least = min(formula(list(chosen)) for chosen in itertools.combinations(range(size), 3))
    result = snd.solve(snd.Problem(criterion, count=3), "milp")
    assert (result.status, result.value) == ("optimal", pytest.approx(least))


def test_a_long_table_in_any_form_gives_the_same_events(tmp_path):
    rows = [
        ("a", "J2", 5.0),
        ("a", "J1", 2.0),
        ("a", "J2", 7.0),
        ("a", "undetected", 9.0),
        ("b", "Undetected", 4.0),
    ]
    frame = pd.DataFrame(rows, columns=["Scenario", "Sensor", "Hours"])
    frame.to_csv(tmp_path / "long.csv")
    frame.to_csv(tmp_path / "german.csv", sep=";", decimal=",", index=False)
    for given in (rows, frame, frame.to_dict("list"), tmp_path / "long.csv", str(tmp_path / "german.csv")):
        found = snd.plants.events(given, weights={"b": 3, "a": 1})
        assert (found.places, found.events) == (("J2", "J1"), ("a", "b"))
        assert (found.table.tolist(), found.undetected.tolist()) == ([[5, 2], [np.inf] * 2], [9, 4])
        assert found.weights.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: snd.criteria.impact(TABLE), "Give `undetected`"),
        (lambda: snd.criteria.impact(SEEN, 1), "Give this as `seen`"),
        (lambda: snd.criteria.impact(TABLE, [1, 2]), "one number or 30"),
        (lambda: snd.criteria.coverage(TABLE), "only true and false"),
        (lambda: snd.criteria.coverage(SEEN, times=0), "at least 1"),
        (lambda: snd.criteria.coverage(SEEN, weights=0), "all 0"),
        (lambda: snd.criteria.isolation([1, 0]), "a row for each event"),
    ],
)
def test_bad_events_are_refused(build, message):
    with pytest.raises(snd.InputError, match=message):
        build()


def test_a_config_reads_a_matrix_with_gaps_and_its_result_runs_again(tmp_path):
    (tmp_path / "times.csv").write_text("event,A,B,C\nleak,2,,6\nburst,inf,1,3\n")
    (tmp_path / "events.toml").write_text("""
        plant = { kind = "events", table = "times.csv", undetected = 20 }
        sensors = [{ cost = [1, 1, 2] }]
        objective = { criterion = "impact" }
        limits = { budget = 2 }
    """)
    first = snd.run(tmp_path / "events.toml", out=tmp_path / "out")
    (tmp_path / "times.csv").unlink()
    for result in (first, snd.run(tmp_path / "out" / "result.json")):
        assert (result["runs"][0]["value"], [row["at"] for row in result["runs"][0]["sensors"]]) == (
            1.5,
            ["A", "B"],
        )
