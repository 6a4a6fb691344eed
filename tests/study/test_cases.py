"""Finding configs, `--set`, sweeps, and the candidates that a config comes to."""

import json

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.study.cases import assigned, load_study, parse_setting


def network(tmp_path, streams, **tables):
    data = {"plant": {"kind": "flowsheet", "streams": streams}, "objective": {"criterion": "a"}} | tables
    return Builder().network(validate(data, tmp_path, False))


def splitter(*extras):
    rows = [
        {"name": "F", "to": "T", "flow": 10},
        {"name": "A", "from": "T", "flow": 6},
        {"name": "B", "from": "T", "flow": 4},
    ]
    return [row | extra for row, extra in zip(rows, extras or [{}] * 3, strict=True)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("limits.count=4", ("limits.count", 4)),
        ("objective.criterion = d", ("objective.criterion", "d")),
        ('limits.installed=["S1"]', ("limits.installed", ["S1"])),
        ("limits.budget=none", ("limits.budget", None)),
    ],
)
def test_a_setting_is_toml_or_bare_text(text, expected):
    assert parse_setting(text) == expected


def test_an_entry_goes_by_its_number_or_its_name_and_the_original_is_untouched():
    data = {"sensors": [{"name": "orifice", "cost": 1}, {"name": "coriolis", "cost": 2}]}
    changed = assigned(data, {"sensors.0.cost": 5, "sensors.coriolis.cost": 9})
    assert [sensor["cost"] for sensor in changed["sensors"]] == [5, 9]
    assert [sensor["cost"] for sensor in data["sensors"]] == [1, 2]


def test_a_setting_takes_the_place_of_its_sweep():
    study = load_study("ammonia", {"objective.criterion": "d", "sweep.limits.count": [3, 4]})
    assert list(study.points()) == [{"limits.count": 3}, {"limits.count": 4}]


def test_a_resolved_config_stands_without_its_files(tmp_path):
    resolved = load_study("dairy").resolved()
    (tmp_path / "result.json").write_text(json.dumps({"format": 1, "config": resolved, "runs": []}))
    again, first = snd.load_problem(tmp_path), snd.load_problem("dairy")
    assert ".csv" not in json.dumps(resolved)
    assert again.model.candidates == first.model.candidates


def test_a_misspelt_file_gets_its_neighbour_suggested(tmp_path):
    (tmp_path / "boiler.toml").write_text("")
    with pytest.raises(snd.InputError, match=r"Did you mean '.*boiler.toml'"):
        load_study(tmp_path / "boiler.tml")


def test_percent_is_of_the_size_of_the_flow_and_sd_is_squared(tmp_path):
    built = network(tmp_path, splitter({"percent": 2}, {"sd": 3}, {"variance": 5}))
    np.testing.assert_allclose(built.variances, [0.04, 9, 5])


def test_percent_of_no_flow_is_not_a_perfect_sensor(tmp_path):
    with pytest.raises(snd.InputError, match="of 'B', but that is 0"):
        network(tmp_path, splitter({}, {"flow": 10}, {"flow": 0}), sensors=[{"percent": 2}])


def test_only_a_sensor_that_could_be_bought_needs_a_price(tmp_path):
    streams, sensors = splitter({"installed": True}, {"cost": 7}, {}), [{"sd": 1}]
    assert network(tmp_path, streams, sensors=sensors, limits={"forbidden": ["B"]}).costs.tolist() == [
        0,
        7,
        0,
    ]
    with pytest.raises(snd.InputError, match="no `cost` for B,"):
        network(tmp_path, streams, sensors=sensors)
    with pytest.raises(snd.InputError, match="no `cost` for F,"):  # a second meter there is not free
        network(tmp_path, streams, sensors=sensors, limits={"forbidden": ["B"], "per_place": 2})


def test_an_installed_meter_is_counted_once_and_needs_a_type(tmp_path):
    streams, sensors = splitter({"installed": True}, {}, {}), [{"name": "p", "sd": 1}, {"name": "q", "sd": 2}]
    built = network(tmp_path, streams, sensors=sensors, limits={"installed": ["F:q"]})
    assert [built.label(index) for index in np.flatnonzero(built.installed)] == ["F:q"]
    with pytest.raises(snd.InputError, match=r"limits.installed.*Say which: F:p, F:q"):
        network(tmp_path, streams, sensors=sensors)
