"""docs/reference.md names everything that a config can say, and states the limits that hold."""

import re
from importlib import import_module
from pathlib import Path

import pytest

from snd_jax.config.reference import refreshed
from snd_jax.config.schema import schema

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
    here = {*node.get("properties", ()), *node.get("enum", ()), *([node["const"]] if "const" in node else [])}
    referred = tables[node["$ref"].rpartition("/")[2]] if "$ref" in node else None
    return here | words([*node.values(), referred], tables)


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


def test_the_key_tables_are_current():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert refreshed(page) == page, "Run: python -m snd_jax.config.reference"
    assert "| `per_place` | `1` | The most sensors at one place" in refreshed(
        page.replace("`per_place`", "`x`")
    )


@pytest.mark.parametrize(
    ("row", "module", "constant"),
    [
        ("Streams", "plants.flowsheet", "MOST_STREAMS"),
        ("Variables, rows", "plants.base", "MOST_PLACES"),
        ("Candidates", "plants.candidates", "MOST_CANDIDATES"),
        ("Ways to equip", "problem.space", "MOST_OPTIONS"),
        ("Readings", "config.catalogue", "MOST_CORRELATED"),
        ("Variables or equations", "plants.algebraic.linearised", "MOST_VARIABLES"),
        ("Characters", "plants.formulas.parser", "MOST_CHARACTERS"),
        ("Depth", "plants.formulas.parser", "MOST_DEPTH"),
        ("Scenarios", "config.scenarios", "MOST_SCENARIOS"),
        ("Runs", "study.cases", "MOST_RUNS"),
        ("Designs", "search.methods.enumeration", "MOST_DESIGNS"),
    ],
)
def test_the_stated_size_limits_are_the_real_ones(row, module, constant):
    stated = re.search(rf"(?m)^\| {row}.*\| (\S+) \|$", section("Size limits"))[1]
    assert float(stated.replace(",", "")) == getattr(import_module(f"snd_jax.{module}"), constant)
