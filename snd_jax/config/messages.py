"""What is wrong with a config, in the words of TOML and of the person who wrote it."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from snd_jax.config.tables.base import Table, UnknownKey
from snd_jax.errors import InputError, suggest

# The first pattern that fits the faulty line gives the advice.
_SYNTAX = (
    (r"^```", "Take out the ``` lines around the config."),
    (
        r"[\xa0\u2000-\u200b\u202f\u3000]",
        "The line has a no-break or invisible space. Type its spaces again.",
    ),
    (r"[“”‘’„]", 'Use plain quotes ("), not curly ones.'),
    (r'"[^"]*\\', "Write paths with forward slashes, or in single quotes."),
    (r"[=,\[]\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\s*($|[,}\]#])", "Write true or false, in lower case."),
    (r"\d\s*%|[$€£¥]\s*\d|\d\s*[$€£¥]", "Write the number alone, with no unit or currency."),
    (r"^[^\[{]*=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator: 3000 or 0.5."),
    (r"[=,\[]\s*-?\.\d|\d\.\s*($|[,}\]])", "A decimal point needs a digit on each side: 0.5 or 5.0."),
    (
        r"\[[^\]\"']*\d\s*[; ]\s*-?\d",
        "Put commas between numbers, and each row in brackets: [[1, 2], [3, 4]].",
    ),
    (r"[=,\[]\s*[^\W\d][\w ./-]*($|[,}\]#])(?<!\]$)|=\s*\[\s*[^\W\d]", "Put text in quotes."),
    (r"^\s*[\w\"]+\s*:", "Write key = value. A config is TOML, not YAML or JSON."),
)
_SYNONYMS = {
    "price": "cost",
    "prices": "cost",
    "sigma": "sd",
    "std": "sd",
    "stdev": "sd",
    "noise": "sd",
    "accuracy": "percent",
    "precision": "percent",
    "source": "from",
    "destination": "to",
    "target": "to",
    "places": "at",
    "location": "at",
    "type": "kind",
    "existing": "installed",
    "max_cost": "budget",
    "timeout": "time_limit",
    "constraint": "require",
    "constraints": "require",
    "requirements": "require",
    "limit": "at_most",
    "max": "at_most",
}
_NEEDED = {
    "plant": 'Add a [plant] table, such as kind = "flowsheet" and streams = "streams.csv".',
    "objective": 'Add an [objective] table, such as criterion = "a".',
}
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text, in quotes",
    "list_type": "a list",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "dict_type": "a table",
}


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a config. A syntax error shows the line, and the usual cause of one like it."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "brackets nested too deeply" if isinstance(error, RecursionError) else str(error)
    position = re.search(r"at line (\d+)", cause)
    if position is None:
        advice = " Is a bracket or a quote left open?" * ("end of document" in cause)
        raise InputError(f"not valid TOML: {cause}.{advice}")
    line = text.split("\n")[int(position[1]) - 1].strip(" \t")
    if "twice" in cause or "overwrite" in cause:
        several = re.fullmatch(r"\[(objective|require|sensors|scenarios)\]", line)
        advice = f"For several, write [{line}] above each." if several else "This is given twice. Keep one."
    else:
        advice = next((advice for pattern, advice in _SYNTAX if re.search(pattern, line)), "")
    raise InputError(f"not valid TOML: {cause}:\n    {line[:120]}\n{advice}".rstrip())


def _written(value: Any) -> str:
    """A value much as TOML has it."""
    if isinstance(value, dict):
        return "a table"
    text = json.dumps(value, ensure_ascii=False, default=str).replace("NaN", "nan").replace("Infinity", "inf")
    return text if len(text) <= 50 else f"{text[:47]}..."


def _place(location: Sequence[Any], data: Any, tags: Mapping[str, Any]) -> list[str]:
    """The path as the user wrote it: without pydantic's own steps, and with the name of each named entry."""
    path = []
    for step in location:
        inside = step in data if isinstance(data, dict) else isinstance(data, list) and isinstance(step, int)
        if inside:
            data = data[step]
            named = isinstance(data, dict) and isinstance(data.get("name"), str) and data["name"]
            path.append(f"{step} ({named!r})" if named else str(step))
        elif not (isinstance(data, dict) and (step == 0 or any(data.get(key) == step for key in tags))):
            path.append(str(step))
    return path


def _unknown(error: UnknownKey, homes: Mapping[str, Sequence[type[Table]]], here: str) -> str:
    """Where the key belongs, if it is a real one in the wrong place, and otherwise the nearest known key."""
    key = error.key
    if _SYNONYMS.get(key.casefold()) in error.known:
        return f"unknown key {key!r}. Did you mean {_SYNONYMS[key.casefold()]!r}?"
    for home in sorted(homes, key=lambda home: home != here):
        owners = [table for table in homes[home] if key in table.known_keys()]
        if owners and home == here:
            if kinds := ", ".join(tag for table in owners for tag in table.tags()):
                return (
                    f"unknown key {key!r}. It goes only with: {kinds}. Known here: {', '.join(error.known)}."
                )
        elif owners and home:
            return (
                f"unknown key {key!r}. It belongs under [{home}]; for --set and [sweep], write {home}.{key}."
            )
        elif owners:
            return f"unknown key {key!r}. It belongs at the top of the file, above the first [table]."
    return str(error) + " A model's own arguments go under [plant.settings]." * ("settings" in error.known)


def _advice(kind: str, value: Any, path: Sequence[str]) -> str:
    if kind == "list_type" and isinstance(value, str | int | float):
        items = [item.strip() for item in value.split(",")] if isinstance(value, str) else [value]
        return f" Write {_written(items)}."
    if kind == "list_type" and isinstance(value, dict):
        heading = ".".join(path).partition(" ")[0]
        return f" Write [[{heading}]], in double brackets, or put the table in a list."
    if kind in ("float_type", "int_type") and isinstance(value, list):
        return f' To try each value, put "{".".join(path)}" = {_written(value)} under [sweep].'
    if kind in ("float_type", "int_type") and isinstance(value, str):
        return " Write it without quotes or a unit."
    if _EXPECTED.get(kind) == "a table" and isinstance(value, list) and len(path) == 1:
        return f" Write [{path[0]}], in single brackets."
    return ""


def plain(
    error: Any, data: Any, tags: Mapping[str, Sequence[str]], homes: Mapping[str, Sequence[type[Table]]]
) -> str:
    """One of pydantic's errors as `key.path: cause`.

    `tags` lists the plant kinds and the criteria by their key, and `homes` the tables by where they stand.
    """
    path, context, kind, value = (
        _place(error["loc"], data, tags),
        error.get("ctx", {}),
        error["type"],
        error["input"],
    )
    key = context.get("discriminator", "").strip("'")
    if isinstance(context.get("error"), UnknownKey):
        here = {"require": "objective"}.get(top := path[0].partition(" ")[0], top) if path else ""
        cause = _unknown(context["error"], homes, here)
    elif kind == "value_error":
        cause = str(context["error"])
    elif kind == "missing":
        key = path.pop()
        cause = f"`{key}` is missing. {'' if path else _NEEDED.get(key, '')}".rstrip()
    elif kind == "union_tag_invalid":
        nearest = suggest(re.sub(r"(?i)[-_ ]?opt(imal|imality)?$", "", context["tag"]), tags[key])
        advice = nearest if nearest.endswith("?") else f"It is one of: {', '.join(sorted(tags[key]))}."
        if isinstance(value[key], list):
            advice = (
                f'Give one. To try each, put "{".".join(path)}.{key}" = {_written(value[key])} under [sweep].'
            )
        cause = f"unknown `{key}` {_written(value[key])}. {advice}"
    elif kind == "union_tag_not_found":
        slips = [
            given for given in value if _SYNONYMS.get(given) == key or suggest(given, [key]).endswith("?")
        ]
        cause = f"`{key}` is missing. It is one of: {', '.join(sorted(tags[key]))}."
        cause = f"unknown key {slips[0]!r}. Did you mean {key!r}?" if slips else cause
    elif kind in ("too_short", "string_too_short") and not value:
        cause = "is empty. Fill it in, or leave the key out."
    elif kind in _EXPECTED:
        cause = f"must be {_EXPECTED[kind]}, not {_written(value)}.{_advice(kind, value, path)}"
    else:
        cause = f"{error['msg'].replace('Input should', 'must')}, not {_written(value)}."
    return f"{'.'.join(path)}: {cause}" if path else cause
