"""The published JSON Schema."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from snd_jax.config.schema import schema
from snd_jax.study.cases import assigned, bundled, load_study

PUBLISHED = json.loads((Path(__file__).parents[2] / "docs" / "config.schema.json").read_text())


def faults(config):
    return [error.message for error in Draft202012Validator(PUBLISHED).iter_errors(config)]


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(PUBLISHED)
    assert schema() == PUBLISHED, "Run: python -m snd_jax.config.reference"


@pytest.mark.parametrize("name", bundled())
def test_bundled_configs_fit_it_as_written_and_as_resolved(name):
    assert faults(tomllib.loads(bundled()[name].read_text("utf-8"))) == []
    assert faults(load_study(name).resolved()) == []


@pytest.mark.parametrize(
    ("key", "value", "fits"),
    [
        ("objective.reference", [1, 2, 3], True),
        ("objective.reference", {"sd": 1}, True),
        ("sensors", {"sd": "noise.csv"}, True),
        ("limits.installed", [101, "x1"], True),
        ("limits.cuont", 3, False),
        ("limits.count", -1, False),
        ("objective.criterion", "best", False),
        ("objective.P0", 3, False),
        ("plant.streams", None, False),
        ("search.method", "fastest", False),
        ("search.crossover", 2, False),
    ],
)
def test_it_tells_good_keys_from_bad(key, value, fits):
    config = assigned(tomllib.loads(bundled()["ammonia"].read_text("utf-8")), {key: value})
    assert (faults(config) == []) == fits


def test_every_key_has_a_description():
    tables = {"Config": PUBLISHED, **PUBLISHED["$defs"]}
    keys = [(name, key) for name, table in tables.items() for key in table.get("properties", ())]
    assert [(name, key) for name, key in keys if "description" not in tables[name]["properties"][key]] == []
