"""The configs, the result and the checkpoints that release 0.2.0 wrote open whole, in any later format."""

import itertools
import json
import shutil
import tomllib

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.report.designs import designs_csv
from snd_jax.report.page import page
from snd_jax.study.cases import load_study
from snd_jax.study.folder import fingerprint
from snd_jax.study.store import FORMAT
from tests.released.interface import DATA, RELEASES

FINGERPRINTS = RELEASES["0.2.0"]["fingerprints"]


def assert_holds(now, then, where=""):
    """Everything in `then` is still in `now`, where a record may have gained keys and a format risen."""
    if isinstance(then, dict):
        for key in then.keys() - {"format"}:
            assert_holds(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}.{index}")
    else:
        assert now == then, where


def stored(path):
    return json.loads((DATA / path).read_bytes())


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_a_config_of_format_2_still_owns_its_checkpoints(name):
    assert fingerprint(load_study(DATA / "configs-format-2" / name).resolved()) == FINGERPRINTS[name]


def test_a_result_of_format_2_opens_with_nothing_lost_and_is_reported():
    opened = snd.load_result(DATA / "result-format-2")
    assert opened["format"] == FORMAT
    assert_holds(opened, stored("result-format-2/result.json"))
    assert "winter" in page(opened) and "skid" in designs_csv(opened)


@pytest.mark.parametrize("source", ["config.toml", "result.json"])
def test_a_study_of_format_2_is_solved_again_to_the_same_answer(source):
    then = stored("result-format-2/result.json")
    now = snd.run(DATA / "result-format-2" / source)
    assert_holds(now["config"], then["config"])
    assert [(run["status"], run["value"]) for run in now["runs"]] == [
        ("optimal", run["value"]) for run in then["runs"]
    ]


def test_a_finished_study_of_format_2_is_not_solved_again_on_resuming(tmp_path):
    out = shutil.copytree(DATA / "result-format-2", tmp_path / "out")
    resumed = snd.run(out / "config.toml", out=out, resume=True)
    assert_holds(resumed["runs"], stored("result-format-2/result.json")["runs"])
    assert not (out / "earlier").exists()


def test_an_interrupted_proof_of_format_2_is_continued(tmp_path):
    out = shutil.copytree(DATA / "checkpoint-format-2", tmp_path / "out")
    with np.load(out / "checkpoint/search-2.npz") as saved:
        began = saved["run.history"][0, 0]
        assert len(saved["search.bounds"])
    first, second = snd.run(out / "config.toml", out=out, resume=True)["runs"]
    assert_holds(first, stored("checkpoint-format-2/checkpoint/run-1.json")["run"])
    assert second["history"][0][0] == began
    assert not (out / "earlier").exists() and not (out / "checkpoint").exists()

    rows = np.array(tomllib.loads((out / "config.toml").read_text("utf-8"))["plant"]["rows"])
    designs = rows[[chosen for chosen in itertools.combinations(range(len(rows)), 6) if chosen[2] < 6]]
    best = (np.linalg.svd(designs, compute_uv=False) ** -2.0).sum(axis=1).min()
    assert (second["status"], second["value"]) == ("optimal", pytest.approx(best))
