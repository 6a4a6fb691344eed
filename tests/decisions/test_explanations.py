"""Uncertainty budgets, worst losses, intervals and contributions, against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

import snd_jax as snd
from snd_jax.estimation.influence import influence
from snd_jax.estimation.models import CovarianceModel, GraphModel
from snd_jax.plants.graph import StreamGraph
from snd_jax.report.page import page
from snd_jax.study import records
from snd_jax.study.explanations import budget, contributions
from tests.decisions import plant

SDS = {"feed": 2.0, "top": 0.7, "mid": 1.5, "side": 1.0, "bottom": 0.4}
METER = {"name": "meter", "sd": list(SDS.values()), "cost": 1}
SKID = {"name": "skid", "at": ["feed", "side"], "sd": [0.5, 3.0], "bundle": True, "cost": 1}
READINGS = {place: [(place, sd)] for place, sd in SDS.items()} | {"skid": [("feed", 0.5), ("side", 3.0)]}


def scored(config, design):
    problem = snd.load_problem(config)
    return records.design_record(problem, problem.model.parse(design))


def shares(row):
    return {record["sensor"]: record["share"] for record in row["budget"]}


def asked(record):
    return [row for row in record["details"]["variables"] if row.get("key", True)]


@pytest.mark.parametrize("criterion", ["a", "precision"])
@pytest.mark.parametrize("design", ["feed,top,mid,side,bottom,skid", "top,mid,skid", "feed,top"])
def test_the_shares_are_those_of_the_pseudo_inverse_and_add_up_to_one(criterion, design):
    config = plant.config([METER, SKID], {"criterion": criterion}, limits={"per_place": 2})
    owners = [name for name in design.split(",") for _ in READINGS[name]]
    for row in asked(scored(config, design)):
        gains = plant.gains(
            [reading for name in design.split(",") for reading in READINGS[name]], row["name"]
        )
        if gains is None:
            assert "budget" not in row
            continue
        expected = {name: (gains[np.array(owners) == name] ** 2).sum() / (gains @ gains) for name in owners}
        assert shares(row) == pytest.approx(
            {name: share for name, share in expected.items() if share > 1e-14}
        )
        assert sum(shares(row).values()) == pytest.approx(1, abs=1e-12)


def test_with_a_prior_and_correlated_noise_the_shares_follow_the_propagation_law():
    rng = np.random.default_rng(0)
    rows, root, prior = rng.normal(size=(4, 2)), rng.normal(size=(4, 4)), np.diag([0.5, 2.0])
    noise = root @ root.T + np.eye(4)
    config = {
        "plant": {"kind": "measurements", "rows": rows, "names": list("pqrs"), "prior": np.linalg.inv(prior)},
        "sensors": [{"covariance": noise}],
        "objective": {"criterion": "a"},
    }
    rows, noise = rows[:3], noise[:3, :3]
    posterior = np.linalg.inv(rows.T @ np.linalg.solve(noise, rows) + np.linalg.inv(prior))
    gains = posterior @ rows.T @ np.linalg.inv(noise)
    parts = np.column_stack(
        [gains * (gains @ noise), (posterior @ np.linalg.solve(prior, posterior)).diagonal()]
    )
    for row, own, variance in zip(asked(scored(config, "p,q,r")), parts, posterior.diagonal(), strict=True):
        assert shares(row) == pytest.approx(dict(zip(["p", "q", "r", "prior"], own / variance, strict=True)))


def test_a_filters_shares_solve_its_lyapunov_equation():
    A, Q, sd = np.array([[0.9, 0.2], [0, 0.7]]), np.diag([0.1, 0.3]), np.array([0.5, 0.8])
    config = {
        "plant": {"kind": "state_space", "A": A, "C": np.eye(2), "Q": Q, "names": ["p", "q"]},
        "sensors": [{"sd": sd}],
        "objective": {"criterion": "kalman"},
    }
    predicted = linalg.solve_discrete_are(A.T, np.eye(2), Q, np.diag(sd**2))
    gain = predicted @ np.linalg.inv(predicted + np.diag(sd**2))
    kept = np.eye(2) - gain
    sources = [*(np.outer(column, column) for column in (gain * sd).T), kept @ Q @ kept.T]
    parts = np.array([linalg.solve_discrete_lyapunov(kept @ A, source).diagonal() for source in sources])
    for row, own in zip(asked(scored(config, "p,q")), (parts / parts.sum(axis=0)).T, strict=True):
        assert shares(row) == pytest.approx(dict(zip(["p", "q", "process noise"], own, strict=True)))


def test_graphs_and_fields_have_the_influence_of_their_dense_rows():
    rng = np.random.default_rng(1)
    root, at, variance = (
        rng.normal(size=(9, 4)),
        np.array([0, 1, 2, 3, 3, 4, 5, 6, 7]),
        rng.uniform(0.1, 9, 9),
    )
    variance[1] = 0
    graph = StreamGraph(np.array([0, 1, 1, 2, 2, 3, 4, 0, 0]), np.array([1, 2, 3, 3, 4, 0, 0, 4, 0]), 5)
    keys, taken = np.arange(8), np.array([0, 1, 3, 4, 5, 6, 8])
    for model in GraphModel(graph, at, variance, keys), CovarianceModel(root @ root.T, at, variance, keys):
        own, dense = (influence(form, taken, np.array([2])) for form in (model, model.dense))
        for found, expected in zip(
            (*own.of_keys(keys), own.hat(keys)), (*dense.of_keys(keys), dense.hat(keys)), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_long_budget_gathers_the_small_shares(monkeypatch):
    monkeypatch.setattr(budget, "MOST_RECORDS", 1)
    monkeypatch.setattr(budget, "FEWEST_RECORDS", 2)
    (row,) = asked(scored(plant.config([METER], {"criterion": "a", "of": ["feed"]}), ",".join(SDS)))
    assert list(shares(row))[2:] == ["3 other sensors"] and sum(shares(row).values()) == pytest.approx(1)


@pytest.mark.parametrize("order", [1, 2])
def test_the_worst_loss_is_the_one_that_gives_the_residual_precision(order):
    objective = {"criterion": "residual_precision", "order": order, "percent": False}
    record = scored(plant.config([METER, SKID], objective, limits={"per_place": 2}), ",".join(READINGS))

    def sd(key, lost):
        return (
            plant.variance([one for name in READINGS if name not in lost for one in READINGS[name]], key)
            ** 0.5
        )

    for row in asked(record):
        worst = max(sd(row["name"], lost) for lost in itertools.combinations(READINGS, order))
        assert sd(row["name"], row["worst_loss"]) == pytest.approx(worst) == row["residual_precision"]


def test_the_budget_is_of_the_scenario_that_is_shown_and_intervals_have_the_level_asked_for():
    scenarios = [{"name": "usual"}, {"name": "fouled", "set": {"sensors.meter.sd": [9, 9, 1.5, 9, 9]}}]
    config = plant.config(
        [METER], {"criterion": "a", "of": ["mid"]}, scenarios=scenarios, limits={"count": 5}
    )
    result = snd.run(config, {"report.confidence": 0.99})
    (row,) = asked(result["runs"][0])
    gains = plant.gains(zip(SDS, [9, 9, 1.5, 9, 9], strict=True), "mid")
    assert shares(row) == pytest.approx(dict(zip(SDS, gains**2 / (gains @ gains), strict=True)))
    assert row["half_width"] == pytest.approx(stats.norm.interval(0.99, scale=np.linalg.norm(gains))[1])
    assert "± at 99 %" in page(result) and "Where the uncertainty comes from" in page(result)


@pytest.mark.parametrize("little_work", [0, contributions.LITTLE_WORK], ids=["by updates", "directly"])
@pytest.mark.parametrize("criterion", ["a", "precision", "d"])
@pytest.mark.parametrize("design", ["top:meter,mid,bottom,skid", "top:meter,skid"])
def test_the_value_without_each_sensor_counts_the_one_that_would_stay(
    monkeypatch, little_work, criterion, design
):
    monkeypatch.setattr(contributions, "LITTLE_WORK", little_work)
    keys, old = ["top", "side", "bottom"], {"name": "old", "at": ["top"], "sd": 5.0}
    objective = {"criterion": criterion, "of": keys} | (
        {"percent": False} if criterion == "precision" else {}
    )
    limits = {"replace": True, "installed": ["top:old"]}
    problem = snd.load_problem(plant.config([METER, SKID, old], objective, limits=limits))
    names = design.replace(":meter", "").split(",")

    def value(lost):
        readings = [one for name in names if name != lost for one in READINGS[name]] + [("top", 5.0)] * (
            lost == "top"
        )
        if any((gains := plant.gains(readings, key)) is None for key in keys):
            return np.inf
        gains = np.array([plant.gains(readings, key) for key in keys])
        covariance = gains @ gains.T
        return {
            "a": covariance.trace(),
            "precision": covariance.max() ** 0.5,
            "d": np.log(linalg.det(covariance)),
        }[criterion]

    found = records.contributions(problem, problem.model.parse(design))
    assert {"skid" if "places" in row else row["at"]: row["value_without"] for row in found} == pytest.approx(
        {name: value(name) for name in names}
    )
