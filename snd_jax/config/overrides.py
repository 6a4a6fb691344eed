"""Set and look up the keys of a config by their dotted paths, as `--set`, sweeps and scenarios do."""

import copy
from collections.abc import Mapping
from typing import Any

from snd_jax.errors import InputError


def assigned(data: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `data` with each dotted key set, or removed if its value is None."""
    data = dict(data)
    for key, value in settings.items():
        *parents, last = key.split(".")
        node: Any = data
        for step in parents:
            if isinstance(node, dict) and step == "0":
                continue  # a lone [objective] is also objective.0
            node, slot = _slot(node, step, key)
            node[slot] = copy.copy(node.get(slot, {}) if isinstance(node, dict) else node[slot])
            node = node[slot]
        node, slot = _slot(node, last, key)
        node[slot] = value
        if value is None:
            del node[slot]
    return data


def _slot(node: Any, step: str, key: str) -> tuple[Any, Any]:
    """The container and the index that `step` means in `node`.

    An entry of a list goes by its number or its `name`, and a list of one table stands for that table.
    """
    if isinstance(node, dict):
        return node, step
    if isinstance(node, str):
        raise InputError(
            f"{key}: {step!r} cannot be set inside {node!r}. If that is a file, change it there."
        )
    if not isinstance(node, list):
        raise InputError(f"{key}: {step!r} cannot be set, because what holds it is a value and not a table.")
    if step.isdecimal() and int(step) < len(node):
        return node, int(step)
    named = [at for at, entry in enumerate(node) if isinstance(entry, dict) and entry.get("name") == step]
    if len(named) == 1:
        return node, named[0]
    if not step.isdecimal() and len(node) == 1 and isinstance(node[0], dict):
        node[0] = dict(node[0])
        return node[0], step
    raise InputError(
        f"{key}: {step!r} must say which entry is meant: its name, or a number below {len(node)}."
    )


def lookup(data: Any, key: str) -> Any:
    for step in key.split("."):
        if not (isinstance(data, dict) and step == "0"):
            data, slot = _slot(data, step, key)
            data = data[slot]
    return data


def is_given(data: dict[str, Any], key: str) -> bool:
    try:
        lookup(data, key)
    except (KeyError, InputError):
        return False
    return True


def may_name_a_file(value: Any) -> bool:
    """Whether a value holds any text with a dot in it."""
    if isinstance(value, dict | list):
        return any(map(may_name_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and "." in value
