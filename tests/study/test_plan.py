"""The plan that `snd check` prints and result.json holds, and a config's own start."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.problem.space import Space
from snd_jax.search.plan import RANK_ONE, choose, plan_for
from snd_jax.search.registry import Settings
from snd_jax.study.cases import load_study
from snd_jax.study.runner import UNFIT_START


def planned(problem):
    settings, reason = choose(Space(problem), Settings())
    return plan_for(Space(problem), settings.method, reason)


@pytest.mark.filterwarnings("ignore::snd_jax.InputWarning")
def test_a_bundle_and_a_shut_line_keep_the_plan_of_the_plain_site():
    plain = planned(snd.load_problem("site"))
    assert plain.method == "cuts" and plain.heuristics == (RANK_ONE["graph"],)
    sensors = load_study("site").resolved()["sensors"]
    skid = {"name": "skid", "at": ["S3", "S4"], "bundle": True, "percent": 1.0, "cost": 3000.0}
    shut = [{"name": "usual"}, {"name": "shut", "set": {"plant.closed": ["S2"]}}]
    for settings in ({"sensors": [*sensors, skid]}, {"scenarios": shut}):
        plan = planned(snd.load_problem("site", settings))
        assert (plan.heuristics, plan.cuts, plan.bounds) == (plain.heuristics, plain.cuts, plain.bounds)


def test_the_plan_says_why_rank_one_updates_do_not_apply():
    result = snd.solve(snd.Problem(snd.criteria.e_optimal(np.eye(2)[[0, 1, 1]], 1.0), count=2), "greedy")
    assert "not a sum, the worst or the log determinant" in result.plan.unused["rank-one updates"]


@pytest.mark.filterwarnings("ignore::snd_jax.InputWarning")
def test_a_start_is_never_bettered_by_a_worse_design_and_an_unfit_one_is_named():
    settings = {
        "objective.criterion": "a",
        "limits.count": 3,
        "search.method": "genetic",
        "search.time_limit": 0.0,
    }
    good = snd.run("ammonia", settings | {"search.start": ["x1", "x4", "x6"], "search.population": 4})[
        "runs"
    ][0]
    assert good["value"] <= 0.86685 and good["plan"]["method"] == "genetic"
    unfit = snd.run("ammonia", settings | {"search.start": ["x1"], "search.population": 4})["runs"][0]
    assert UNFIT_START in unfit["notes"]
    with pytest.raises(snd.InputError, match=r"search\.start: 'x99' is not a place"):
        snd.run("ammonia", settings | {"search.start": ["x99"]})
