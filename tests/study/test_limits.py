"""Bundles, limits by area, replacements and what is on offer, against brute force over named sensors."""

import itertools
import warnings

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from tests.contract import check_criterion

STREAMS = [
    {"name": "S1", "to": "mixer", "flow": 100},
    {"name": "S2", "from": "mixer", "to": "reactor", "flow": 140},
    {"name": "S3", "from": "reactor", "to": "mixer", "flow": 40},
    {"name": "S4", "from": "reactor", "flow": 70},
    {"name": "S5", "from": "reactor", "flow": 30},
]
# Each flow in terms of S1, S3 and S4.
ROWS = {"S1": [1, 0, 0], "S2": [1, 1, 0], "S3": [0, 1, 0], "S4": [0, 0, 1], "S5": [1, 0, -1]}
SENSORS = [
    {"name": "orifice", "sd": [3, 4, 2, 2.5, 1.5], "cost": [5, 6, 4, 4.5, 3]},
    {"name": "coriolis", "at": ["S1", "S4"], "sd": 0.5, "cost": [12, 11]},
    {"name": "skid", "at": ["S3", "S5"], "bundle": True, "sd": [1, 0.8], "cost": 9},
]
# The same by hand: each sensor's price, and its standard deviation at each place that it reads.
OFFER = {
    "S1:orifice": (5, {"S1": 3}),
    "S1:coriolis": (12, {"S1": 0.5}),
    "S2": (6, {"S2": 4}),
    "S3": (4, {"S3": 2}),
    "skid": (9, {"S3": 1, "S5": 0.8}),
    "S4:orifice": (4.5, {"S4": 2.5}),
    "S4:coriolis": (11, {"S4": 0.5}),
    "S5": (3, {"S5": 1.5}),
}


def config(limits=(), **tables):
    data = {
        "plant": {"kind": "flowsheet", "streams": STREAMS},
        "sensors": SENSORS,
        "objective": {"criterion": "a"},
    }
    return validate(data | {"limits": dict(limits)} | tables, None, False)


def total_variance(design):
    read = np.array([np.divide(ROWS[place], sd) for name in design for place, sd in OFFER[name][1].items()])
    if not design or np.linalg.matrix_rank(read) < 3:
        return np.inf
    every = np.array(list(ROWS.values()))
    return np.trace(every @ np.linalg.inv(read.T @ read) @ every.T)


def there(design, *places):
    return [name for name in design if set(places) & set(OFFER[name][1])]


def price(design, free=()):
    return sum(OFFER[name][0] for name in design if name not in free)


OLD = ["S1:orifice", "S5"]
CASES = {
    "a bundle takes room at each of its places": ({"budget": 40}, lambda design: price(design) <= 40),
    "required": (
        {"count": 3, "required": ["S2", "S1:orifice"]},
        lambda design: len(design) == 3 and {"S2", "S1:orifice"} <= design,
    ),
    "together": (
        {"budget": 30, "together": [["S2", "S5", "S4"]]},
        lambda design: (
            price(design) <= 30 and len({bool(there(design, at)) for at in ("S2", "S4", "S5")}) == 1
        ),
    ),
    "groups": (
        {
            "installed": ["S2"],
            "groups": [{"at": ["S1", "S2"], "at_most": 1}, {"at": ["S3", "S4", "S5"], "at_least": 3}],
        },
        lambda design: there(design, "S1", "S2") == ["S2"] and len(there(design, "S3", "S4", "S5")) >= 3,
    ),
    "a group's budget": (
        {"installed": ["S1:orifice"], "groups": [{"at": ["S1", "S4", "S5"], "budget": 13.5}]},
        lambda design: "S1:orifice" in design and price(there(design, "S4", "S5")) <= 13.5,
    ),
    "installed sensors stay": (
        {"installed": OLD, "count": 2},
        lambda design: set(OLD) <= design and len(design) == 4,
    ),
    "replace, by count": (
        {"installed": OLD, "replace": True, "count": 2},
        lambda design: len(design - set(OLD)) == 2 and there(design, "S1") and there(design, "S5"),
    ),
    "replace, by budget": (
        {"installed": OLD, "replace": True, "budget": 21},
        lambda design: price(design, OLD) <= 21 and there(design, "S1") and there(design, "S5"),
    ),
}


@pytest.mark.parametrize(("limits", "allows"), CASES.values(), ids=CASES)
def test_the_limits_allow_the_designs_that_they_describe_and_the_best_is_found(limits, allows):
    problem = Builder().problem(config(limits))
    assert [problem.model.label(index) for index in range(problem.size)] == list(OFFER)
    masks = np.array(list(itertools.product([False, True], repeat=len(OFFER))))
    designs = [set(itertools.compress(OFFER, mask)) for mask in masks]
    allowed = [bool(allows(design)) and all(len(there(design, at)) <= 1 for at in ROWS) for design in designs]
    assert problem.within_limits(masks).tolist() == allowed
    best = min(map(total_variance, itertools.compress(designs, allowed)))
    for method in ("enumerate", "exact") if limits.keys() >= {"replace", "count"} else ("enumerate",):
        result = snd.solve(problem, method)
        design = set(itertools.compress(OFFER, result.mask))
        assert (result.status, result.value) == ("optimal", pytest.approx(best))
        assert result.cost == price(design, limits.get("installed", ()))


def test_a_bundle_is_a_criterion_like_any_other():
    criterion = Builder().problem(config()).objectives[0]
    assert criterion.traits.convex and criterion.traits.monotone
    masks = np.array(list(itertools.product([False, True], repeat=len(OFFER))))
    expected = [total_variance(list(itertools.compress(OFFER, mask))) for mask in masks]
    np.testing.assert_allclose(criterion(masks), expected, 1e-9)
    check_criterion(criterion)


def test_a_bundle_is_paid_for_and_counted_once_and_may_have_correlated_readings():
    skid = {"name": "skid", "at": ["S5", "S1"], "bundle": True, "covariance": [[1, 1.2], [1.2, 4]], "cost": 9}
    objectives = [{"criterion": "a", "of": ["S4"]}, {"criterion": "cost"}, {"criterion": "count"}]
    problem = Builder().problem(config(sensors=[SENSORS[0], skid], objective=objectives))
    mask = problem.model.parse("skid")
    assert [float(objective(mask)) for objective in problem.objectives] == pytest.approx([1 + 4 - 2.4, 9, 1])
    assert (problem.model.parse("S1:skid") == mask).all()


@pytest.mark.parametrize("order", [1, 2])
def test_residual_precision_loses_a_bundle_as_a_whole(order):
    def sd_of_s1(design):
        read = np.array(
            [[0, 0, 0], *(np.divide(ROWS[at], sd) for name in design for at, sd in OFFER[name][1].items())]
        )
        gains = np.linalg.pinv(read, rcond=1e-10)[0]
        return np.linalg.norm(gains) if np.allclose(gains @ read, ROWS["S1"]) else np.inf

    objective = {"criterion": "residual_precision", "of": ["S1"], "percent": False, "order": order}
    criterion = Builder().problem(config(objective=objective)).objectives[0]
    masks = np.array(list(itertools.product([False, True], repeat=len(OFFER))))
    designs = [list(itertools.compress(OFFER, mask)) for mask in masks]
    expected = [
        max(map(sd_of_s1, itertools.combinations(design, max(len(design) - order, 0)))) for design in designs
    ]
    np.testing.assert_allclose(criterion(masks), expected, 1e-8)
    if order == 1:
        # With S2, S4 and the skid there are two ways to S1, and both need the skid.
        for design in (["S2", "skid", "S4:orifice"], ["S1:orifice", "S2", "skid"]):
            figure = criterion.explain(np.isin(list(OFFER), design))["variables"][0]["residual_precision"]
            assert figure == pytest.approx(expected[designs.index(design)])
        assert expected[designs.index(["S2", "skid", "S4:orifice"])] == np.inf


def test_forbidding_any_place_of_a_bundle_forbids_it():
    network = Builder().network(config({"forbidden": ["S5"]}))
    assert [network.label(index) for index in np.flatnonzero(network.forbidden)] == ["skid", "S5"]


def test_a_named_design_drops_the_sensors_that_it_replaces():
    network = Builder().network(config({"installed": OLD, "replace": True}))
    assert list(itertools.compress(OFFER, network.parse("S1:coriolis"))) == ["S1:coriolis", "S5"]
    assert list(itertools.compress(OFFER, network.parse("skid"))) == ["S1:orifice", "skid"]


def test_together_counts_places_and_not_copies():
    problem = Builder().problem(config({"per_place": 2, "together": [["S1", "S2"]]}))
    designs = ["S1:orifice,S1:coriolis,S2", "S1:orifice,S2,S2", "S1:orifice", "S2,S2", "S3"]
    fits = problem.within_limits([problem.model.parse(design) for design in designs])
    assert fits.tolist() == [True, True, False, False, True]


def test_limits_that_contradict_each_other_are_named():
    limits = {
        "required": ["S1"],
        "together": [["S1", "S2"]],
        "groups": [{"name": "yard", "at": ["S2"], "at_most": 0}],
    }
    result = snd.solve(Builder().problem(config(limits)))
    assert result.status == "infeasible"
    assert all(name in " ".join(result.notes) for name in ("limits.required", "limits.together.0", "'yard'"))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"required": ["S9"]}, "limits.required: 'S9' is not a place"),
        ({"required": ["S2"], "forbidden": ["S2"]}, "also in `limits.forbidden`"),
        ({"required": ["S2"], "installed": ["S2"]}, "installed already"),
        ({"required": ["S1:coriolis"], "installed": ["S1:orifice"]}, "Set `replace`"),
        ({"required": ["S2", "S2"]}, "named 2 times"),
        ({"together": ["S1", "S2"]}, "limits.together.0: must be a list"),
        ({"together": [["S1"]]}, "limits.together.0"),
        ({"groups": {"at": ["S1"], "at_most": 1}}, r"\[\[limits.groups\]\]"),
        ({"groups": [{"at": ["S1"]}]}, "needs `at_least`, `at_most` or `budget`"),
        ({"groups": [{"at": ["S1"], "at_least": 2, "at_most": 1}]}, "more than `at_most`"),
        ({"groups": [{"at": ["S2"], "at_least": 2}]}, "only 1 sensors"),
        ({"groups": [{"at": ["s2"], "at_most": 1}]}, "limits.groups.0: .*Did you mean 'S2'"),
        ({"groups": [{"at": ["S2"], "at_most": 0}], "installed": ["S2"]}, "counts the installed sensors"),
    ],
)
def test_a_mistake_in_the_limits_is_named(limits, words):
    with pytest.raises(snd.InputError, match=words):
        Builder().checked(config(limits))


VORTEX = {"name": "vortex", "cost": 11000, "percent": 1}
SPLITTER = [
    {"name": "S1", "to": "A", "flow": 100},
    {"name": "S2", "from": "A", "flow": 60},
    {"name": "S3", "from": "A", "flow": 40},
]


@pytest.mark.parametrize(
    ("first", "sensors", "installed", "cost"),
    [
        ({"installed": True, "percent": 2}, [VORTEX], [], 11000),
        ({"percent": 2}, [VORTEX], ["S1:meter"], 11000),
        ({}, [VORTEX, {"name": "old", "at": ["S1"], "percent": 2}], ["S1:old"], 11000),
        ({"installed": True, "percent": 2}, [{"name": "vortex", "percent": 1}], [], 1),
    ],
)
def test_a_sensor_that_is_only_described_is_not_sold(first, sensors, installed, cost):
    """A second 2% meter would meet the limit too."""
    with warnings.catch_warnings(action="error", category=snd.errors.InputWarning):
        built = config(
            {"per_place": 2, "installed": installed},
            plant={"kind": "flowsheet", "streams": [SPLITTER[0] | first, *SPLITTER[1:]]},
            sensors=sensors,
            objective={"criterion": "cost"},
            require=[{"criterion": "precision", "of": ["S1"], "at_most": 1.5}],
        )
        problem = Builder().problem(built)
    result = snd.solve(problem, "enumerate")
    bought = [problem.model.label(index) for index in np.flatnonzero(result.mask & ~problem.installed)]
    assert (result.cost, bought, len(result.ties)) == (cost, ["S1:vortex"], 0)


def test_a_second_copy_of_an_installed_meter_is_on_offer_at_its_price():
    streams = [row | {"percent": 2, "cost": 700, "installation_cost": 50} for row in SPLITTER]
    plant = {"kind": "flowsheet", "streams": streams}
    network = Builder().network(config({"per_place": 2, "installed": ["S1"]}, plant=plant, sensors=[]))
    assert network.costs[network.purchasable].tolist() == [750] * 5


def test_exact_readings_and_full_correlation_pass_through_the_catalogue():
    sensors = [
        {"at": ["S1", "S2"], "sd": [0, 2]},
        {"name": "pair", "at": ["S3", "S4"], "covariance": [[1, 2], [2, 4]]},
    ]
    network = Builder().network(config(sensors=sensors))
    assert network.variances.tolist() == [0, 4, 1, 4]
    assert network.covariance[2, 3] == pytest.approx(2)
    with pytest.raises(snd.InputError, match="'S1' is too small"):
        Builder().network(config(sensors={"sd": 1e-200}))
