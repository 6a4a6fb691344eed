"""Killed, interrupted, damaged, full or mistaken: nothing finished is lost, and the answer is the same."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from snd_jax.errors import InputError
from snd_jax.search import driver
from snd_jax.search.checkpoint import Checkpoint
from tests.execution import cases
from tests.processes import python
from tests.processes import shared_programs as shared_programs

pytestmark = pytest.mark.usefixtures("shared_programs")

BUDGETS = {"limits.budget": [40, 70]}
# `snd`, which signals its process group, as a terminal does, just before or after it puts a file in place.
SIGNALLING = """
import os, signal, sys
from snd_jax.cli import main
from snd_jax.execution import lanes

lanes.core_count = lambda: 2
number, name, moments = int(sys.argv.pop(1)), sys.argv.pop(1), [int(sys.argv.pop(1))]
signal.signal(signal.SIGINT, signal.default_int_handler)
replace = os.replace

def tick(target):
    if os.path.basename(target) == name:
        moments[0] -= 1
        if moments[0] == 0:
            os.killpg(os.getpid(), number)

def signalling(draft, target):
    tick(target), replace(draft, target), tick(target)

os.replace = signalling
main()
"""


def signalled(number, file, moment, config, out, *options):
    """Moment 2k − 1 is just before the k-th version of `file` is put in place, and 2k is just after."""
    arguments = "run", config, "--out", out, "--checkpoint-every", 0, "--resume", *options
    return python("-c", SIGNALLING, int(number), file, moment, *arguments)


def runs_in(folder):
    return json.loads(Path(folder, "result.json").read_text())["runs"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_uninterrupted(run, name, starts=0):
    """`starts` counts the designs that an earlier run of the sweep handed on."""
    expected = cases.expected(name)
    names = [f"y{index + 1}" for index in np.flatnonzero(expected["designs"][0])]
    assert (run["status"], [sensor["at"] for sensor in run["sensors"]]) == ("optimal", names)
    assert run["value"] == run["bound"] == pytest.approx(expected["figures"][0], rel=1e-12)
    assert expected["evaluated"] in (None, run["evaluated"] - starts)


def test_a_sweep_killed_at_several_moments_ends_as_if_it_never_was(snd, tmp_path):
    cases.expected("enumerate")
    config, out = cases.write(tmp_path, "enumerate", sweep=BUDGETS), tmp_path / "out"
    kept, positions = set(), []
    for file, moment in ("run-1.json", 2), ("search-2.npz", 9), ("search-2.npz", 14), ("designs.csv", 1):
        ended = signalled(signal.SIGKILL, file, moment, config, out)
        assert ended.returncode == -signal.SIGKILL, ended.stderr
        kept.add((out / "checkpoint/run-1.json").read_text())
        if file == "search-2.npz":
            with np.load(out / "checkpoint" / file) as saved:
                positions.append(int(saved["search.position"]))
    assert 0 < positions[0] < positions[1]

    assert snd("run", config, "--out", "out", "--resume").status == 0
    first, second = runs_in(out)
    assert [json.loads(text)["run"] for text in kept] == [first]  # its seconds too, so it was never redone
    assert_uninterrupted(second, "enumerate", starts=1)
    assert sorted(path.name for path in out.iterdir()) == ["designs.csv", "report.html", "result.json"]


def test_a_killed_proof_goes_on_from_its_open_nodes(snd, tmp_path):
    cases.expected("exact")
    config = cases.write(tmp_path, "exact")
    assert (
        signalled(signal.SIGKILL, "search-1.npz", 4, config, tmp_path / "out").returncode == -signal.SIGKILL
    )
    with np.load("out/checkpoint/search-1.npz") as saved:
        history = saved["run.history"]
        assert len(saved["search.bounds"])
    assert snd("run", config, "--out", "out", "--resume").status == 0
    assert_uninterrupted(runs_in("out")[0], "exact")
    assert runs_in("out")[0]["history"][0][0] == history[0, 0]


@pytest.mark.parametrize(("name", "options"), [("exact", ()), ("enumerate", ("--cluster", "local"))])
def test_ctrl_c_writes_the_best_so_far_with_a_true_bound(snd, tmp_path, name, options):
    optimum, config = cases.expected(name)["figures"][0], cases.write(tmp_path, name)
    ended = signalled(signal.SIGINT, "search-1.npz", 1, config, tmp_path / "out", *options)
    assert ended.returncode == 130, ended.stderr
    assert "--resume continues" in ended.stderr
    assert "Traceback" not in ended.stderr
    [run] = runs_in("out")
    assert (run["status"], run["stopped"]) == ("feasible", "interrupt")
    assert run["bound"] < optimum <= run["value"] + 1e-9
    assert snd("run", config, "--out", "out", "--resume").status == 0
    assert_uninterrupted(runs_in("out")[0], name)


@pytest.fixture
def unfinished(snd, tmp_path):
    """The command whose folder `out` holds a finished run, an interrupted search and their result."""
    shutil.copytree(Path(__file__).parents[1] / "data/checkpoint-format-1", "out")
    return "run", "out/config.toml", "--out", "out", "--resume"


def test_stored_checkpoints_of_format_1_are_continued(snd, unfinished):
    with np.load("out/checkpoint/search-2.npz") as saved:
        began = saved["run.history"][0, 0]
    kept = json.loads(Path("out/checkpoint/run-1.json").read_text())["run"]
    assert snd(*unfinished).status == 0
    first, second = runs_in("out")
    assert first == kept
    assert second["history"][0][0] == began
    assert_uninterrupted(second, "enumerate", starts=1)


def test_a_stored_proof_of_format_1_is_continued(tmp_path):
    stored = shutil.copy(Path(__file__).parents[1] / "data/checkpoint-format-1/exact.npz", tmp_path)
    checkpoint = Checkpoint(Path(stored), "exact")
    assert len(checkpoint.load()["search"]["bounds"])
    cases.assert_expected("exact", cases.answer("exact", checkpoint=checkpoint))


@pytest.mark.parametrize("file", ["search-2.npz", "run-1.json"])
def test_a_truncated_checkpoint_is_named_and_nothing_is_touched(snd, unfinished, file):
    path = Path("out/checkpoint", file)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    before, (status, _, message) = contents("out"), snd(*unfinished)
    assert status == 2
    assert f"{path}: the checkpoint is damaged or cut short. Delete it" in message
    assert contents("out") == before


def test_no_cut_or_flipped_byte_of_a_checkpoint_passes_for_another_position(tmp_path):
    checkpoint = Checkpoint(tmp_path / "search.npz", "ours")
    checkpoint.save({"search": {"position": 7}, "run": {"seconds": 1.5}})
    whole, refused = checkpoint.path.read_bytes(), 0
    for at in range(0, len(whole), 2):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            checkpoint.path.write_bytes(damaged)
            try:
                assert checkpoint.load() == {"search": {"position": 7}, "run": {"seconds": 1.5}}
            except InputError:
                refused += 1
    assert refused > len(whole) / 2


def test_a_different_problem_is_refused(snd, unfinished):
    before, (status, _, message) = contents("out"), snd(*unfinished, "--set", "sensors.0.variance=2")
    assert (status, contents("out")) == (2, before)
    assert "belongs to a different problem" in message
    with pytest.raises(InputError, match="from a different problem"):
        driver.run(*cases.built("exact"), checkpoint=Checkpoint(Path("out/checkpoint/search-2.npz"), "other"))


def fill_disk(patch, name):
    """Writing the file `name` fails half-way."""
    sync = os.fsync

    def full(descriptor):
        if any(os.path.samestat(os.fstat(descriptor), own.stat()) for own in Path().rglob(f".{name}.*")):
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    patch.setattr(os, "fsync", full)


def test_a_full_disk_leaves_the_last_checkpoint_whole(snd, unfinished, monkeypatch):
    fill_disk(monkeypatch, "search-2.npz")
    before, (status, _, message) = contents("out"), snd(*unfinished, "--checkpoint-every", "0")
    assert (status, contents("out")) == (2, before)
    assert "search-2.npz: cannot be written: No space left on device" in message


def test_a_full_disk_leaves_earlier_results_in_place_and_loses_no_run(snd, tmp_path, monkeypatch):
    command = "run", cases.write(tmp_path, "enumerate", limits={"count": 25}), "--out", "out"
    assert snd(*command).status == 0
    before = contents("out")
    with monkeypatch.context() as patch:
        fill_disk(patch, "report.html")
        status, _, message = snd(*command, "--set", "limits.count=24")
    assert status == 2
    assert "report.html: cannot be written: No space left on device" in message
    assert before.items() <= contents("out").items()
    kept = json.loads(Path("out/checkpoint/run-1.json").read_text())["run"]
    assert snd(*command, "--set", "limits.count=24", "--resume").status == 0
    assert runs_in("out") == [kept]
    assert sorted(contents("out/earlier/1").values()) == sorted(before.values())


def test_starting_afresh_keeps_the_old_checkpoints(snd, unfinished, tmp_path):
    before = contents("out/checkpoint")
    assert snd("run", cases.write(tmp_path, "enumerate", limits={"count": 25}), "--out", "out").status == 0
    assert sorted(contents("out/earlier/1/checkpoint").values()) == sorted(before.values())


def test_a_users_own_checkpoint_folder_survives(snd, tmp_path):
    Path("checkpoint").mkdir()
    Path("checkpoint/model-3.pt").write_text("weights")
    assert snd("run", cases.write(tmp_path, "enumerate", limits={"count": 25}), "--out", ".").status == 0
    assert contents("checkpoint") == {Path("checkpoint/model-3.pt"): b"weights"}


def test_a_study_of_format_1_whose_matrix_has_labels_is_continued_and_keeps_its_names(snd):
    shutil.copytree(Path(__file__).parents[1] / "data/labelled-format-1", "out")
    kept = json.loads(Path("out/checkpoint/run-1.json").read_text())["run"]
    assert snd("run", "out/config.toml", "--out", "out", "--resume").status == 0
    first, second = runs_in("out")
    assert first == kept and [sensor["at"] for sensor in second["sensors"]] == ["feed", "steam", "drain"]
    designs = "--design", "x1,x2:meter", "--design", "feed,steam"
    by_number, by_label = json.loads(snd("evaluate", "out/config.toml", "--json", *designs).out)
    assert (by_number.pop("design"), by_label.pop("design")) == designs[1::2]
    assert by_number == by_label and by_label["value"] == pytest.approx(1 + 2 + 3)
