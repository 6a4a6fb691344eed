"""The public interface of the installed package, as plain data that can be compared between releases."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import snd_jax as snd
from snd_jax.cli import app

SCHEMA = Path(__file__).parents[2] / "docs" / "config.schema.json"
DATA = Path(__file__).parents[1] / "data"
RELEASES = {
    file.stem.removeprefix("interface-"): json.loads(file.read_bytes())
    for file in sorted(DATA.glob("interface-*.json"))
}


def parameters(function):
    """The name, the kind and the default of each parameter."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in signature.parameters.values()
    ]


def members(cls):
    """The public methods of a class with their parameters, and its fields and properties with none."""
    found = {field.name: [] for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for name, member in inspect.getmembers(cls):
        if inspect.isfunction(member):
            found[name] = parameters(member)
        elif isinstance(member, property):
            found[name] = []
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def python_names():
    criteria = [name for name in dir(snd.criteria) if not name.startswith("_")]
    modules = {
        "snd": (snd, snd.__all__),
        "snd.criteria": (snd.criteria, criteria),
        "snd.plants": (snd.plants, snd.plants.__all__),
        "snd.plots": (snd.plots, snd.plots.__all__),
    }
    found = {}
    for prefix, (module, names) in modules.items():
        for name in names:
            if callable(item := getattr(module, name)):
                found[f"{prefix}.{name}"] = parameters(item)
                for member, taken in members(item).items() if inspect.isclass(item) else ():
                    found[f"{prefix}.{name}.{member}"] = taken
    return found


def flags():
    return {
        name: [option for item in command.params for option in item.opts + item.secondary_opts]
        for name, command in typer.main.get_command(app).commands.items()
    }


def config_keys():
    """Every dotted key that the schema allows, with the `kind` or `criterion` that it belongs to."""
    schema = json.loads(SCHEMA.read_text("utf-8"))

    def walk(node, path):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        for child in (*node.get("anyOf", ()), *node.get("oneOf", ()), node.get("items")):
            if isinstance(child, dict):
                yield from walk(child, path)
        keys = node.get("properties", {})
        tag = keys.get("kind") or keys.get("criterion") or {}
        for label in tag.get("enum", [tag.get("const")]):
            for key, child in keys.items():
                inner = f"{path}[{label}].{key}" if label else f"{path}.{key}".lstrip(".")
                yield inner
                yield from walk(child, inner)

    return sorted(set(walk(schema, "")))
