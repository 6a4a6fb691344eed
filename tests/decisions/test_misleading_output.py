"""Reports that once misled, and what they say now."""

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.errors import InputError, InputWarning
from snd_jax.report import sweeps
from snd_jax.report.page import page
from snd_jax.report.terminal import results, tables
from snd_jax.search import pareto
from snd_jax.study import records
from snd_jax.study.cases import checked_builder, load_study
from tests.decisions import plant

DATA = Path(__file__).parents[1] / "data" / "report"
pytestmark = pytest.mark.filterwarnings("ignore:.*Meter tag")


def text(result):
    return re.sub(r"<style>.*?</style>|<[^>]+>", "", page(result), flags=re.S)


def test_a_meter_that_replaces_another_is_not_essential():
    result = snd.run(DATA / "replaced-meter.toml")
    (row,) = result["runs"][0]["contributions"]
    assert (row["value_without"], row["staying"][0]["sensor"]) == (pytest.approx(2), "meter")
    assert "essential" not in text(result) and "precision of a, % (at most 1)coriolis at a2 ✗" in text(result)


def test_a_recorded_bias_is_warned_of_beside_the_answer():
    errors = np.loadtxt(DATA / "biased.csv", skiprows=1)
    words = f"{errors.mean() / errors.std():.0f} sds from zero. That bias is not counted by"
    with pytest.warns(InputWarning, match=words):
        result = snd.run(DATA / "recorded-bias.toml")
    assert text(result).index(words) < text(result).index("Requirements")
    assert result["runs"][0]["note_codes"] == ["input", "method"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        centred = {"sensors.old.recorded": {"errors": errors - errors.mean()}}
        checked_builder(load_study(DATA / "recorded-bias.toml", centred), [{}])


def test_a_nearly_straight_curve_has_no_knee():
    # The three optima of three-budgets.toml, and a curve that does bend.
    def runs(values):
        pairs = zip([20000, 40000, 60000], values, strict=True)
        return [{"sweep": {"limits.budget": budget}, "value": value} for budget, value in pairs]

    assert sweeps.only_knee(runs([2.0, 1.65488, 1.32554])) is None
    assert sweeps.only_knee(runs([2.0, 1.45, 1.32554])) == 1
    assert not pareto.has_knee([[1, 3], [2, 2], [3, 1]]) and not pareto.has_knee([[1, 3]])


def test_runners_up_are_real_alternatives_and_a_price_has_no_relaxed_weights():
    sensors = [{"name": "plain", "percent": 3, "cost": 1}, {"name": "fine", "percent": 1, "cost": 7}]
    require = [{"criterion": "precision", "of": ["feed"], "at_most": 1.5}]
    problem = snd.load_problem(plant.config(sensors, {"criterion": "cost"}, require=require))
    result = dataclasses.replace(snd.solve(problem), weights=np.full(problem.size, 0.5))
    run = records.run_record(problem, result, {})
    assert len(run["runners_up"]) < len(result.runners_up)
    lists = [run["sensors"], *run["ties"], *(other["sensors"] for other in run["runners_up"])]
    designs = [{(one["at"], one["sensor"]) for one in design} for design in lists]
    assert run["runners_up"] and not any(one < other for one in designs for other in designs)
    assert "weights" not in run


def test_each_purchase_names_the_requirement_that_it_serves_and_a_bundle_goes_by_its_name():
    sensors = [
        {"name": "vortex", "at": ["top"], "sd": 0.5, "cost": 1},
        {"name": "outlet skid", "at": ["side", "bottom"], "sd": 0.5, "bundle": True, "cost": 1},
    ]
    require = [{"criterion": "precision", "of": [key], "at_most": 2} for key in ("top", "mid")]
    result = snd.run(plant.config(sensors, {"criterion": "cost"}, require=require))
    served = {row["sensor"]: row["serves"] for row in result["runs"][0]["contributions"]}
    assert served == {"vortex": [0], "outlet skid": [1]}
    assert "outlet skid1.667 ✓not estimable ✗" in text(result) and "side+" not in text(result)


def test_nominal_values_that_are_only_rounded_cause_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        study = load_study(DATA / "concentrator-85.toml")
        assert checked_builder(study, [{}]).notes(study.config({})) == []


def test_a_run_with_no_design_says_what_to_try():
    result = snd.run(DATA / "replaced-meter.toml", {"limits.replace": False})
    (run,) = result["runs"]
    assert run["note_codes"] == ["method", "cause"]
    for shown in text(result), tables.rendered(results.result(result), styled=False):
        assert "What to try next" in shown and "limits.replace=true" in shown and "require.0.at_most" in shown
    run |= {"status": "unknown", "stopped": "time_limit", "seconds": 60.0}
    assert "search.time_limit=300" in text(result)


def test_a_setting_reaches_into_a_catalogue_file(tmp_path):
    rows = "Sensor,Places,Price,SD (%)\nDN2.5 vortex,feed,10,1\nDN2.5 vortex,top,20,2\npitot,,5,3\n"
    (tmp_path / "catalogue.csv").write_text(rows)
    config = plant.config(str(tmp_path / "catalogue.csv"), {"criterion": "a"})

    def prices(settings, point):
        return [sensor.cost for sensor in load_study(config, settings).config(point).sensors]

    assert prices({"sensors.DN2.5 vortex.cost": 7}, {}) == [7, 7, 5]
    assert prices({"sensors.1.cost": 8}, {"sensors.pitot.cost": 6}) == [10, 8, 6]
    assert prices({}, {}) == [10, 20, 5]
    shut = {"sensors.1.cost": 8, "sensors.pitot.cost": 6, "plant.closed": ["feed"]}
    assert prices(shut, {}) == [8, 6]
    with pytest.raises(InputError, match=r"sensors\.pitto\.cost.*Did you mean 'pitot'"):
        prices({"sensors.pitto.cost": 1}, {})


def test_a_replaced_meter_goes_by_its_tag_and_a_variable_has_its_nominal_value():
    result = snd.run(DATA / "replaced-meter.toml", {"plant.streams.a.tag": "FT-105"})
    shown = tables.rendered(results.result(result), styled=False)
    assert "FT-105" in shown and "10 ± 0.05" in shown and "FT-105" in text(result)
