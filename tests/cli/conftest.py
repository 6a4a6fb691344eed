"""The command line inside the test's process, so that the tests share their compiled programs."""

import sys
from typing import NamedTuple

import pytest

from snd_jax.cli import main
from snd_jax.execution import devices


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def snd(tmp_path, monkeypatch, capsys):
    """`snd(*arguments)`, run in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(devices, "keep_compiled_programs", lambda: None)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["snd", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code, *capsys.readouterr())

    return command
