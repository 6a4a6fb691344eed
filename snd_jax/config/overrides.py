"""Set and look up the keys of a config by their dotted paths, as `--set`, sweeps and scenarios do."""

import copy
from collections.abc import Mapping
from typing import Any

from snd_jax.errors import InputError, suggest

# The keys whose file is a table with a row for each entry. A setting may reach into those.
TABLE_FILES = ("sensors", "plant.streams")


class EditedFile(str):
    """A table's file name, with the settings that are to be applied to its rows once it is read."""

    settings: dict[str, Any]


def assigned(data: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `data` with each dotted key set, or removed if its value is None."""
    data = dict(data)
    for key, value in settings.items():
        _assign(data, key.split("."), key, value)
    return data


def _assign(node: Any, steps: list[str], key: str, value: Any) -> None:
    """Change `node`, which is a copy already, and copy whatever is changed below it."""
    if isinstance(node, dict) and steps[0] == "0" and len(steps) > 1:
        return _assign(node, steps[1:], key, value)  # a lone [objective] is also objective.0
    slots, rest = _entries(node, steps), steps[1:]
    if slots:
        rest = steps[node[slots[0]]["name"].count(".") + 1 :]
    else:
        node, slot = _slot(node, steps[0], key)
        slots = [slot]
    for slot in reversed(slots):
        below = node.get(slot, {}) if isinstance(node, dict) else node[slot]
        if not rest:
            node[slot] = value
            if value is None:
                del node[slot]
        elif isinstance(below, str) and key.removesuffix(".".join(["", *rest])) in TABLE_FILES:
            node[slot] = EditedFile(below)
            node[slot].settings = getattr(below, "settings", {}) | {key: value}
        else:
            node[slot] = copy.copy(below)
            _assign(node[slot], rest, key, value)


def _entries(node: Any, steps: list[str]) -> list[int]:
    """The entries of a list that have the name which `steps` start with. A name may hold dots.

    A catalogue may offer one type on several rows, and a setting then applies to them all.
    """
    if isinstance(node, list):
        names = [entry.get("name") if isinstance(entry, dict) else None for entry in node]
        for length in range(len(steps), int(steps[0].isdecimal() and int(steps[0]) < len(node)), -1):
            if (name := ".".join(steps[:length])) in names:
                return [at for at, other in enumerate(names) if other == name]
    return []


def with_edits(read: dict[str, Any], file: Any) -> dict[str, Any]:
    """A config in which a table's `file` has been `read`, with the settings that waited for that."""
    return assigned(read, file.settings) if isinstance(file, EditedFile) else read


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
    if named := _entries(node, [step]):
        return node, named[0]
    if not step.isdecimal() and len(node) == 1 and isinstance(node[0], dict):
        node[0] = dict(node[0])
        return node[0], step
    names = [str(entry["name"]) for entry in node if isinstance(entry, dict) and "name" in entry]
    raise InputError(
        f"{key}: {step!r} must say which entry is meant: its name, or a number below {len(node)}."
        + f" {suggest(step, names)}" * bool(names)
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
