"""The config's JSON Schema, for editors, with each key's help taken from the docstring under its field."""

import ast
import dataclasses
import functools
import inspect
import itertools
import json
import math
import re
import sys
import textwrap
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from snd_jax.config.model import Config, SearchTable
from snd_jax.config.tables.base import Covariance, Table
from snd_jax.search.registry import METHODS, Settings


@functools.cache
def _field_docstrings(owner: type) -> dict[str, str]:
    """The docstrings under the fields in a class's source.

    Pydantic can read them too, but it does so on import, which would slow down every command.
    """
    try:
        source = textwrap.dedent(inspect.getsource(owner))
    except (OSError, TypeError):  # a class that was made at run time
        return {}
    found = {}
    for pair in itertools.pairwise(ast.parse(source).body[0].body):  # type: ignore[attr-defined]
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found


def key_help(table: type[Table]) -> dict[str, str]:
    """The help of each key of a table, in Markdown. A field with no docstring inherits its parent's."""
    owners = [cls for cls in table.__mro__ if issubclass(cls, Table) and cls is not SearchTable]
    owners += [Settings] * (table is SearchTable)  # type: ignore[list-item]
    texts = {name: text for owner in owners[::-1] for name, text in _field_docstrings(owner).items()}
    return {
        field.alias or name: field.description or texts.get(name, "")
        for name, field in table.model_fields.items()
    }


def _without_links(text: str) -> str:
    return re.sub(r"\[([^][]+)\]\([^()]+\)", r"\1", text)


class _WithHelp(GenerateJsonSchema):
    """Adds each key's help to the schema of its table."""

    def model_schema(self, schema: Any) -> dict[str, Any]:
        made = super().model_schema(schema)
        keys = made["properties"]
        if "reference" in keys:  # a bare covariance stands for the table
            keys["reference"] = {
                "anyOf": [*keys["reference"]["anyOf"], TypeAdapter(Covariance).json_schema()]
            }
        for key, text in key_help(schema["cls"]).items():
            keys[key] |= {"description": _without_links(text)} if text else {}
        if "description" in made:
            made["description"] = _without_links(" ".join(made["description"].split()))
        return made


def _for_toml(node: Any) -> Any:
    """Without null, which TOML lacks, or pydantic's own keywords, and in an order that imports do not set."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node]
    if not isinstance(node, dict):
        return node
    kept = {
        key: _for_toml(value)
        for key, value in node.items()
        if value is not None and key != "discriminator" and not (key == "title" and isinstance(value, str))
    }
    if "oneOf" in kept:
        kept["oneOf"].sort(key=json.dumps)
    if "anyOf" in kept:
        choices = [choice for choice in kept.pop("anyOf") if choice != {"type": "null"}]
        kept |= choices[0] if len(choices) == 1 else {"anyOf": choices}
    return kept


def schema() -> dict[str, Any]:
    """The schema checks keys and types. Shapes, names and files are checked when the config is read."""
    whole: dict[str, Any] = _for_toml(Config.model_json_schema(schema_generator=_WithHelp))
    search = whole["$defs"]["SearchTable"]["properties"]
    search["method"]["enum"] = ["auto", *METHODS]
    for setting in dataclasses.fields(Settings):
        bounds = zip(("minimum", "maximum"), setting.metadata.get("range", ()), strict=False)
        search[setting.name] |= {word: bound for word, bound in bounds if math.isfinite(bound)}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "snd_jax config"} | whole


def schema_text() -> str:
    return json.dumps(schema(), indent=1) + "\n"


if __name__ == "__main__":
    sys.stdout.write(schema_text())
