"""Scenarios in Python and in configs, against NumPy and brute force; and the migration of format 1."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.base import values_of
from snd_jax.study.cases import load_study
from snd_jax.study.folder import fingerprint
from tests.contract import check_criterion

RNG = np.random.default_rng(0)
ROWS, VARIANCES = RNG.normal(size=(3, 8, 3)), RNG.uniform(0.5, 2, (3, 8))
MASKS = np.array(list(itertools.product([False, True], repeat=8)))
WEIGHTS = [1, 3, 2]


def trace_of_inverse(rows, variance, mask):
    read = (rows / np.sqrt(variance)[:, None])[mask]
    return (
        np.trace(np.linalg.inv(read.T @ read))
        if mask.any() and np.linalg.matrix_rank(read) == rows.shape[1]
        else np.inf
    )


# The second scenario has fewer unknowns, so that it cannot be stacked with the other two.
PLANTS = [(ROWS[0], VARIANCES[0]), (ROWS[1, :, :2] / 2, VARIANCES[1]), (ROWS[2], VARIANCES[2])]
TABLE = np.array([[trace_of_inverse(*plant, mask) for mask in MASKS] for plant in PLANTS])


@pytest.mark.parametrize("over", ["mean", "worst"])
def test_scenarios_agree_with_numpy_and_keep_their_proofs(over):
    parts = {name: snd.criteria.a_optimal(*plant) for name, plant in zip("abc", PLANTS, strict=True)}
    criterion = snd.criteria.worst(parts) if over == "worst" else snd.criteria.mean(parts, weights=WEIGHTS)
    expected = TABLE.max(axis=0) if over == "worst" else np.average(TABLE, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(criterion(MASKS), expected, 1e-7)
    assert criterion.traits.convex and criterion.traits.monotone
    # Two scenarios that stack need only one kernel, which keeps the compiling short.
    pair = getattr(snd.criteria, over)([parts["a"], parts["c"]])
    if over == "worst":
        check_criterion(pair)
    else:
        result = snd.solve(snd.Problem(pair, count=4), "exact")
        best = TABLE[::2].mean(axis=0)[MASKS.sum(axis=1) == 4].min()
        assert (result.status, result.value) == ("optimal", pytest.approx(best))

    details = criterion.explain(MASKS[-2])
    assert [scenario["value"] for scenario in details["scenarios"]] == pytest.approx(TABLE[:, -2])
    assert details["scenario"] == "abc"[TABLE[:, -2].argmax()]
    # The first two candidates off or on: bit i of the column is candidate i.
    around = jax.jit(pair.subsets())(pair, np.ones((1, 8)), np.arange(2))
    corners = TABLE[::2, [63, 191, 127, 255]]
    np.testing.assert_allclose(
        around[0], corners.max(axis=0) if over == "worst" else corners.mean(axis=0), 1e-6
    )


def test_a_trait_holds_only_if_it_does_in_every_scenario():
    prices = [snd.criteria.cost([1.0, 2.0]), snd.criteria.cost([5.0, 0.0])]
    assert snd.criteria.mean(prices).linear_part().tolist() == [3, 1]
    assert not snd.criteria.worst(prices).traits.linear
    unknown = snd.criteria.custom(lambda mask: 1 / mask.prod(), 2)
    assert snd.criteria.mean([prices[0], unknown]).traits == snd.criteria.Traits()
    assert float(snd.criteria.mean([prices[0], unknown], weights=[1, 0])([1, 0])) == 1


@pytest.mark.parametrize(
    ("sizes", "weights", "words"),
    [
        ([], None, "one for each"),
        ([2, 3], None, "differ"),
        ([2, 2], [0, 0], "all 0"),
        ([2, 2], [1, -1], "non-neg"),
    ],
)
def test_bad_scenarios_are_refused(sizes, weights, words):
    with pytest.raises(snd.InputError, match=words):
        snd.criteria.mean([snd.criteria.count(size) for size in sizes], weights)


FILES = {
    "summer.csv": "name,from,to,flow,low\nF,,T,100,50\nA,T,,60,10\nB,T,,30,20\nC,T,,10,20\n",
    "winter.csv": "name,from,to,flow\nC,T,,40\nB,T,,5\nA,T,,25\nF,,T,70\n",
    "plant.toml": """
[plant]
kind = "flowsheet"
streams = "summer.csv"
columns = { flow = "flow" }
[[sensors]]
percent = 2
cost = 4
[[scenarios]]
name = "summer"
[[scenarios]]
name = "winter"
weight = 3
set = { "plant.streams" = "winter.csv" }
[objective]
criterion = "a"
""",
}
SPLIT = np.array([[1.0, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
FOUR = MASKS[:16, 4:]


def variances(flows, open_streams=(0, 1, 2, 3)):
    """Of each open stream's estimate for each design, with meters of 2%."""
    on = list(open_streams)
    rows = SPLIT[on][:, [stream - 1 for stream in on[1:]]]
    read = [(rows / (0.02 * np.array(flows)[:, None]))[mask[on]] for mask in FOUR]
    return np.array(
        [
            np.diag(rows @ np.linalg.inv(r.T @ r) @ rows.T)
            if len(r) >= len(on) - 1
            else np.full(len(on), np.inf)
            for r in read
        ]
    )


@pytest.fixture
def plant(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "plant.toml"


SHUT = {"plant.streams.F.flow": 90, "plant.closed": ["C"]}


@pytest.mark.parametrize(
    ("winter", "flows"),
    [
        ({"plant.streams": "winter.csv"}, variances([70, 25, 5, 40])),
        ({"plant": {"columns": {"flow": "low"}}}, variances([50, 10, 20, 20])),
        (SHUT, variances([90, 60, 30], (0, 1, 2))),
    ],
    ids=["another file in another order", "another column", "a closed stream"],
)
def test_a_config_weighs_its_scenarios_and_does_so_again_with_no_files(plant, winter, flows):
    expected = (variances([100, 60, 30, 10]).sum(axis=1) + 3 * flows.sum(axis=1)) / 4
    study = load_study(plant, {"scenarios.winter.set": winter})
    resolved = json.loads(json.dumps(study.resolved()))
    again = validate(resolved, plant.parent / "nowhere", False)
    assert again.resolved() == resolved
    for config in (study.config({}), again):
        np.testing.assert_allclose(values_of(Builder().problem(config).objectives[0], FOUR), expected, 1e-9)


@pytest.mark.parametrize("winter_limit", [2.3, 1.5])
def test_a_requirement_holds_in_every_scenario_each_with_its_limit(plant, winter_limit):
    settings = {
        "objective.criterion": "cost",
        "require": [{"criterion": "precision", "of": ["F"], "at_most": 2.3}],
        "scenarios.winter.set": {"plant.streams": "winter.csv", "require.0.at_most": winter_limit},
    }
    problem = snd.load_problem(plant, settings)
    # Only F is asked for, so its own meter alone will do.
    summer, winter = (
        np.minimum(100 * variances(flows)[:, 0] ** 0.5 / flows[0], np.where(FOUR[:, 0], 2, np.inf))
        for flows in ([100, 60, 30, 10], [70, 25, 5, 40])
    )
    assert problem.feasible(FOUR).tolist() == ((summer <= 2.3) & (winter <= winter_limit)).tolist()


def test_a_key_may_be_left_to_the_scenarios(plant):
    settings = {
        "plant.streams": None,
        "scenarios.summer.set": {"plant.streams": "summer.csv"},
        "objective.over": "worst",
    }
    worst = np.maximum(variances([100, 60, 30, 10]).sum(axis=1), variances([70, 25, 5, 40]).sum(axis=1))
    np.testing.assert_allclose(values_of(snd.load_problem(plant, settings).objectives[0], FOUR), worst, 1e-9)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scenarios.winter.set": {"limits.count": 2}}, "'limits.count' cannot differ"),
        (
            {"scenarios.winter.set": {"plant.streams": "autumn.csv"}},
            r"scenarios.1 \('winter'\): plant.streams",
        ),
        ({"scenarios.winter.set": {"plant.stream": "winter.csv"}}, "Did you mean 'streams'"),
        ({"scenarios.winter.set": {"sensors.0.cost": 5}}, "price of 'F' differs"),
        ({"scenarios.winter.set": {"sensors.0.at": ["F"]}}, "'A' is missing in this scenario"),
        ({"scenarios.winter.set": {"sensors.0.name": "new"}}, "in this scenario alone"),
        ({"scenarios.winter.set": {"objective.criterion": "d"}}, "cannot change which criteria"),
        (
            {"scenarios.winter.set": {"objective.of": ["Z"]}},
            r"scenarios.1 \('winter'\): objective: `of` names 'Z'",
        ),
        ({"scenarios.winter.name": "summer"}, "two have the name"),
        ({"scenarios.winter.weight": 0, "scenarios.summer.weight": 0}, "every `weight` is 0"),
        ({"scenarios": {"name": "one"}}, r"\[\[scenarios\]\]"),
        ({"require": [{"criterion": "a", "at_most": 1, "over": "mean"}]}, "holds in every scenario"),
    ],
)
def test_a_mistake_in_the_scenarios_is_named(plant, settings, words):
    with pytest.raises(snd.InputError, match=words):
        Builder().checked(load_study(plant, settings).config({}))


def test_a_config_of_format_1_is_read_as_format_2_and_says_the_same():
    data = Path(__file__).parents[1] / "data"
    stored = json.loads((data / "result-format-1.json").read_bytes())["config"]
    assert stored["format"] == 1
    assert load_study(data / "result-format-1.json").resolved() == stored | {"format": 3}
    owner = json.loads((data / "checkpoint-format-1" / "checkpoint" / "owner.json").read_bytes())
    resolved = load_study(data / "checkpoint-format-1" / "config.toml").resolved()
    assert resolved["format"] == 3
    assert fingerprint(resolved) == owner["fingerprint"]
