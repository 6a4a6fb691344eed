"""A second run, a file that cannot be replaced and a closed pipe leave an output folder in order."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

import snd_jax
from snd_jax.files import locked, write_together
from snd_jax.report.terminal import progress
from snd_jax.study.folder import RESULT_FILES
from tests.cli import loop
from tests.processes import ROOT

RUN = "run", "loop.toml", "--out", "out", "--set", "sweep={}", "--set", "limits.count=3"
HOLDING = """
import sys
from snd_jax.files import locked
with locked(sys.argv[1]):
    print("held", flush=True)
    input()
"""


@pytest.fixture(autouse=True)
def _plant(tmp_path):
    loop.write(tmp_path)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_a_second_run_is_refused_until_the_first_is_killed(snd, tmp_path):
    Path("out/checkpoint").mkdir(parents=True)
    Path("out/checkpoint/run-1.json").write_text("live")
    command = [sys.executable, "-c", HOLDING, tmp_path / "out"]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline().strip() == b"held"
        before = set(Path("out").rglob("*"))
        for options in (), ("--resume",):
            status, _, message = snd(*RUN, *options)
            assert status == 2 and "out: another run is using this folder" in message
        assert set(Path("out").rglob("*")) == before
        first.kill()
    assert snd(*RUN).status == 0
    assert {path.name for path in Path("out").iterdir()} == {*RESULT_FILES, "earlier"}


def test_a_run_holds_its_folder_from_the_first_checkpoint_to_the_last_file(snd, tmp_path, monkeypatch):
    replace, refused = os.replace, []

    def second_run_first(draft, target):
        if Path(target).parts[0] == "out":
            with pytest.raises(snd_jax.InputError, match="another run"):
                snd_jax.run("loop.toml", out=tmp_path / "out")
            refused.append(Path(target).name)
        replace(draft, target)

    monkeypatch.setattr(os, "replace", second_run_first)
    assert snd(*RUN).status == 0
    assert {"owner.json", "run-1.json", *RESULT_FILES} <= set(refused)


def test_a_file_system_without_locks_gives_a_warning_and_the_run_goes_on(snd, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    status, _, message = snd(*RUN)
    assert status == 0 and "has no locks" in message


def test_a_file_in_the_folders_place_is_named(tmp_path):
    with (
        pytest.raises(snd_jax.InputError, match=r"loop\.csv: cannot be written"),
        locked(tmp_path / "loop.csv"),
    ):
        pass


def hold_open(patch, name):
    """As on Windows, where a file that Excel has open can be neither replaced nor moved."""
    replace = os.replace

    def refusing(source, target):
        if Path("out", name) in (Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    patch.setattr(os, "replace", refusing)


@pytest.mark.parametrize("name", RESULT_FILES)
@pytest.mark.parametrize("change", [(), ("--set", "limits.count=2")], ids=["same config", "another config"])
def test_no_file_changes_if_one_cannot_be_replaced(snd, monkeypatch, name, change):
    assert snd(*RUN).status == 0
    before = contents("out")
    with monkeypatch.context() as patch:
        hold_open(patch, name)
        status, _, message = snd(*RUN, *change)
    assert status == 2 and f"{name}: cannot be written" in message and "Excel" in message
    assert {path: data for path, data in contents("out").items() if "checkpoint" not in path.parts} == before
    assert Path("out/checkpoint/run-1.json").exists()
    assert snd(*RUN, *change, "--resume").status == 0
    assert Path("out/result.json").read_bytes() != before[Path("out/result.json")]


@pytest.mark.parametrize("steps", [1, 2, 3, 4])
def test_ctrl_c_between_two_files_undoes_the_first(tmp_path, monkeypatch, steps):
    before, replace, left = contents(tmp_path), os.replace, [steps]

    def interrupted(source, target):
        replace(source, target)
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    files = {tmp_path / name: b"later" for name in ("new.csv", "loop.csv", "loop.toml")}
    with pytest.raises(KeyboardInterrupt):
        write_together(files, {tmp_path / "loop.toml": tmp_path / "earlier/1/loop.toml"})
    assert contents(tmp_path) == before


class ClosedPipe(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL], ids=["POSIX", "Windows"])
def test_the_files_are_written_when_nobody_reads_the_output(snd, monkeypatch, number):
    with monkeypatch.context() as patch:
        patch.setattr(progress, "LOG_SECONDS", -1)
        patch.setattr(sys, "stdout", ClosedPipe(number))
        patch.setattr(sys, "stderr", ClosedPipe(number))
        snd_jax.run("loop.toml", out="out", verbose=True)
        assert len(snd_jax.load_result("out")["runs"]) == 5
        assert snd(*RUN).status == 0  # which also warns that it moves the earlier files
    assert len(snd_jax.load_result("out")["runs"]) == 1
