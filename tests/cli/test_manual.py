"""docs/commands.md and docs/results.md name everything that a user can type or read."""

import re
from pathlib import Path

import typer.main

import snd_jax
from snd_jax.cli import app
from snd_jax.report.designs import designs_csv
from tests.report.results import front_run

ROOT = Path(__file__).parents[2]


def named(page):
    """Each word that is set as code on the page."""
    text = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / page).read_text("utf-8"))
    return {word for code in re.findall(r"`([^`]+)`", text) for word in re.findall(r"[\w-]+", code)}


def test_every_command_and_flag_is_named():
    commands = typer.main.get_command(app).commands
    options = [option for command in commands.values() for option in command.params]
    flags = {flag for option in options for flag in option.opts if "--" in flag}
    assert "--resume" in flags
    assert (flags | set(commands)) - named("commands.md") == set()


def test_every_key_of_a_result_and_every_plot_is_named():
    stored = snd_jax.load_result(ROOT / "tests" / "data" / "result-format-1.json")
    columns = set(designs_csv(stored).lstrip("\ufeff").splitlines()[0].split(",")) - {"limits.budget"}
    keys = {*stored, *stored["runs"][-1], *front_run(), *columns, *snd_jax.plots.__all__}
    assert keys - named("results.md") == set()
