"""The terminal's tables."""

import os
import sys

from snd_jax.report.terminal import results, tables
from tests.report.results import AWKWARD, result, run


def printed(capsys, *runs):
    tables.show(results.result(result(*runs)))
    return capsys.readouterr().out


def test_a_sweep_says_what_its_statuses_do_not_prove(capsys):
    sampled = {"status": "optimal", "value": 1234.5678, "standard_error": 0.123}
    out = printed(
        capsys, run(sweep={"objective": {"of": ["a"]}}), run(sweep={"objective": {"of": ["b"]}}, **sampled)
    )
    assert out.splitlines()[2].split()[:4] == ["variables", "of", "interest", "value"]
    for words in (
        "1,234.57 ± 0.12",
        "is not proved best",
        "random draws used",
        "1 run stopped at the time limit",
    ):
        assert words in out


def test_names_stay_text_and_control_codes_are_dropped(capsys):
    out = printed(capsys, run(notes=["\x1b[2J[red]x :smile:"]))
    assert all(name in out for name in [*AWKWARD, "[2J[red]x :smile:"]) and "\x1b" not in out


def test_a_closed_pipe_does_not_stop_the_command(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        tables.show(["an answer that nobody reads"])
        assert os.path.samestat(os.fstat(writing), os.stat(os.devnull))


def test_a_narrow_terminal_leaves_columns_out_and_splits_no_figure(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setenv("TERM", "xterm")
    wide = {"name": "S1", "sd": 0.1234} | {f"figure_{number}": 12345.0 + number for number in range(6)}
    out = printed(capsys, run(details={"variables": [wide]}, before={}))
    assert ["S1", "0.1234", "12,345", "12,346", "12,347"] in [line.split() for line in out.splitlines()]
    assert "also shows: figure 3;" in out
