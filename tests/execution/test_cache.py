"""The folder of compiled programs, and files that cannot be replaced."""

import errno
import os
import zlib
from pathlib import Path

import pytest

import snd_jax as snd
from snd_jax.execution import cache
from snd_jax.files import write_atomically
from tests.processes import python

PROGRAM = """
import jax
from snd_jax.execution.devices import keep_compiled_programs
keep_compiled_programs()
jax.jit(lambda x: x + 1)(1.0)
"""


def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    assert python("-c", PROGRAM, env=environment).returncode == 0
    (entry,) = (tmp_path / "snd_jax").glob("*-cache")
    cache.tidy(entry.parent, None)
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    ended = python("-c", PROGRAM, env=environment)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert entry.stat().st_size > 0.9 * len(whole)


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path):
    entry = zlib.compress(b"a program")
    (tmp_path / cache.STAMP).touch()
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    for name, written, read in [("old", 1, 1), ("used", 2, 9), ("middle", 3, 3), ("new", 4, 4)]:
        (tmp_path / f"{name}-cache").write_bytes(entry)
        os.utime(tmp_path / f"{name}-cache", (read, written))
    (tmp_path / "empty-cache").touch()
    cache.tidy(tmp_path, 2 * len(entry))
    assert {path.name for path in tmp_path.iterdir()} == {cache.STAMP, "notes.txt", "used-cache", "new-cache"}


def test_a_file_that_another_program_holds_open_is_named_as_the_cause(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    (tmp_path / "designs.csv").write_text("earlier")
    monkeypatch.setattr(Path, "replace", held)
    with pytest.raises(snd.InputError, match=r"designs\.csv: cannot be written.*such as Excel") as raised:
        write_atomically(tmp_path / "designs.csv", b"later")
    assert "space" not in str(raised.value).replace(str(tmp_path), "")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
