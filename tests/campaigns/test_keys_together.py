"""Sweep keys that move together."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.report import sweeps
from snd_jax.study.cases import load_study
from snd_jax.study.sweep import config_of

CONFIG = {"plant": {"kind": "random", "unknowns": 2}, "objective": {"criterion": "a"}}
SWEEP = {"plant.candidates,limits.count": [[6, 3], [8, 3], [8, 4]], "plant.seed": [0, 1]}


def points(sweep, settings=None):
    return [tuple(point.values()) for point in load_study(CONFIG | {"sweep": sweep}, settings).points()]


def test_they_take_their_values_together_and_combine_with_the_rest():
    assert points(SWEEP) == [(6, 3, 0), (6, 3, 1), (8, 3, 0), (8, 3, 1), (8, 4, 0), (8, 4, 1)]


def test_a_setting_takes_one_key_out_of_its_entry():
    assert points(SWEEP, {"limits.count": 2, "plant.seed": 0}) == [(6,), (8,)]
    assert points(SWEEP, {"sweep.limits.count": [2, 5], "plant.seed": 0}) == [(6, 2), (6, 5), (8, 2), (8, 5)]


def test_a_name_may_still_hold_a_comma():
    assert points({"plant.streams.Süd, out.flow": [[1, 2], 3]}) == [([1, 2],), (3,)]


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"plant.candidates, limits.count": [6, 3]}, "must be a list of 2"),
        ({"plant.candidates, limits.count": [[6, 3], [8]]}, r"not \[8\]"),
        ({"plant.candidates, unknowns": [[6, 3]]}, "write each key in full"),
        (SWEEP | {"limits.count": [1]}, "'limits.count' is swept 2 times"),
    ],
)
def test_mistakes_are_named(sweep, words):
    with pytest.raises(snd.InputError, match=words):
        points(sweep)


def test_files_among_them_are_read_into_the_stored_config(tmp_path):
    names = [str(tmp_path / f"{size}.csv") for size in (2, 3)]
    for size, name in enumerate(names, 2):
        np.savetxt(name, np.eye(size), delimiter=",")
    sweep = {"plant.rows, limits.count": [[names[0], 2], [names[1], 3]]}
    study = load_study(CONFIG | {"plant": {"kind": "measurements"}, "sensors": {"sd": 1}, "sweep": sweep})
    result = {"config": study.resolved(), "runs": [{"sweep": point} for point in study.points()]}
    second = config_of(result, 1)
    assert (second["plant"]["rows"], second["limits"]["count"]) == (np.eye(3).tolist(), 3)


def test_a_curve_runs_along_the_whole_entry_and_has_no_knee_across_plants():
    sizes = [(6, 3, 9.0), (8, 4, 2.0), (10, 5, 1.0)]
    runs = [
        {"sweep": {"plant.candidates": n, "limits.count": count, "plant.seed": seed}, "value": value}
        for n, count, value in sizes
        for seed in (0, 1)
    ]
    found = sweeps.curves(runs, sweeps.along(runs))
    assert [(curve.runs, curve.knee) for curve in found] == [([0, 2, 4], None), ([1, 3, 5], None)]
