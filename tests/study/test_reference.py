"""docs/reference.md names everything that a user can write or read, and states the limits that hold."""

import dataclasses
import json
import re
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

from snd_jax.cli import app
from snd_jax.config.schema import schema
from snd_jax.report import plots
from snd_jax.report.designs import designs_csv
from snd_jax.search.registry import Settings
from tests.report.results import front_run

ROOT = Path(__file__).parents[2]
TEXT = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / "reference.md").read_text("utf-8"))


def section(heading):
    return re.search(rf"(?ms)^## {heading}\n(.*?)(?=^## |\Z)", TEXT)[1]


def named(heading):
    """Each word that is set as code under the heading."""
    return {
        word for code in re.findall(r"`([^`]+)`", section(heading)) for word in re.findall(r"[\w-]+", code)
    }


def words(node, tables):
    """The keys and the choices of a part of the schema, and of all that it refers to."""
    if isinstance(node, list):
        return {word for item in node for word in words(item, tables)}
    if not isinstance(node, dict):
        return set()
    own = {*node.get("properties", ()), *node.get("enum", ()), *([node["const"]] if "const" in node else [])}
    referred = tables[node["$ref"].rpartition("/")[2]] if "$ref" in node else None
    return own | words([*node.values(), referred], tables)


@pytest.mark.parametrize(
    ("key", "heading"),
    [
        ("plant", "Plants"),
        ("sensors", "Sensors"),
        ("objective", "Criteria"),
        ("require", "Criteria"),
        ("limits", "Limits"),
        ("search", "Search"),
    ],
)
def test_every_key_and_choice_of_the_schema_is_named_in_its_section(key, heading):
    whole = schema()
    expected = words(whole["properties"][key], whole["$defs"])
    assert len(expected) >= 5
    assert expected - named(heading) == set()
    assert set(whole["properties"]) <= named("Config")


def test_every_command_and_flag_is_named():
    commands = typer.main.get_command(app).commands
    flags = {flag for own in commands.values() for each in own.params for flag in each.opts if "--" in flag}
    assert "--resume" in flags
    assert (flags | set(commands)) - named("Commands") == set()


def test_every_key_of_a_result_and_every_plot_is_named():
    stored = json.loads((ROOT / "tests" / "data" / "result-format-1.json").read_bytes())
    columns = set(designs_csv(stored).lstrip("\ufeff").splitlines()[0].split(",")) - {"limits.budget"}
    assert {*stored, *stored["runs"][-1], *front_run(), *columns, *plots.__all__} - named("Results") == set()


def test_the_stated_defaults_of_the_search_are_the_real_ones():
    rows = [line.split("|")[1:3] for line in section("Search").splitlines() if line.startswith("| `")]
    stated = {
        key: default.strip(' `"')
        for keys, defaults in rows
        for key, default in zip(re.findall(r"\w+", keys), defaults.split(","), strict=True)
    }
    for setting in dataclasses.fields(Settings):
        if setting.default is not None:
            assert stated[setting.name] == json.dumps(setting.default).strip('"').removesuffix(".0")


@pytest.mark.parametrize(
    ("row", "module", "constant"),
    [
        ("Streams", "plants.base", "MOST_PLACES"),
        ("Candidates", "plants.candidates", "MOST_CANDIDATES"),
        ("Ways to equip", "problem.space", "MOST_OPTIONS"),
        ("Runs", "study.cases", "MOST_RUNS"),
        ("Designs", "search.methods.enumeration", "MOST_DESIGNS"),
    ],
)
def test_the_stated_size_limits_are_the_real_ones(row, module, constant):
    stated = re.search(rf"(?m)^\| {row}.*\| (\S+) \|$", section("Size limits"))[1]
    assert float(stated.replace(",", "")) == getattr(import_module(f"snd_jax.{module}"), constant)
