"""Results of format 1 open whole, and keep their fingerprints."""

import json
from pathlib import Path

import pytest

import snd_jax as snd
from snd_jax.report.page import page
from snd_jax.study.cases import load_study
from snd_jax.study.folder import fingerprint

DATA = Path(__file__).parents[1] / "data"


def holds(now, then):
    """Whether everything in `then` is still in `now`, where a record may have gained keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("name", ["result-format-1.json", "upgrade-format-1.json"])
def test_a_result_of_format_1_becomes_format_2_with_nothing_lost(name):
    stored = json.loads((DATA / name).read_bytes())
    opened = snd.load_result(DATA / name)
    assert (stored.pop("format"), opened["format"]) == (1, 3)
    assert holds(opened, stored) and opened["units"] == {"flow": None, "currency": None}


def test_the_requirements_of_format_1_gain_labels_and_what_is_known_of_before():
    opened = snd.load_result(DATA / "upgrade-format-1.json")
    first, second = opened["runs"][0]["requirements"]
    assert (first["label"], first["unit"], first["limits"]) == ("precision of S1 and S3", "%", [1.8, 2.5])
    assert first["before"] == opened["runs"][0]["before"] and "before" not in second
    assert "2 ✗" in page(opened) and "require.0" not in page(opened)


def test_runs_that_do_not_match_their_config_are_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 1, "config": {}, "runs": [7]}')
    with pytest.raises(snd.InputError, match="damaged"):
        snd.load_result(tmp_path)


def test_the_fingerprint_is_that_of_format_1_whatever_the_units_are_called():
    folder = DATA / "checkpoint-format-1"
    stored = json.loads((folder / "checkpoint/owner.json").read_bytes())["fingerprint"]
    assert fingerprint(load_study(folder / "config.toml", {"currency": "EUR"}).resolved()) == stored
    assert fingerprint(load_study(folder / "config.toml", {"search.seed": 5}).resolved()) != stored
