"""Write docs/config.schema.json and the key tables of docs/reference.md from the fields of the tables.

Run `python -m snd_jax.config.reference` in a checkout. In the reference, only what stands between
`<!-- generated: NAME -->` and `<!-- end -->` is replaced.
"""

import dataclasses
import inspect
import json
import math
import re
import sys
import textwrap
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from snd_jax.config.catalogue import SensorTable
from snd_jax.config.limits import LimitsTable
from snd_jax.config.model import Config, ReportTable, SearchTable
from snd_jax.config.scenarios import ScenarioTable
from snd_jax.config.schema import key_help, schema_text
from snd_jax.config.tables.base import CRITERIA, PLANTS, CriterionTable, Table
from snd_jax.search.registry import METHODS, Settings

# The modules whose tables come first, in this order. Those of any other follow.
ORDER = (
    "steady_plants",
    "equations",
    "steady_criteria",
    "sampled_criteria",
    "gross_errors",
    "unavailability",
)


def _code(value: Any) -> str:
    return f"`{json.dumps(value).removesuffix('.0')}`"


def _nested(annotation: Any) -> Iterator[type[Table]]:
    """The tables that a key can hold."""
    if get_origin(annotation) is None and inspect.isclass(annotation) and issubclass(annotation, Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _nested(argument)


def _allowed(table: type[Table], key: str, field: FieldInfo) -> str:
    """The sentence that lists a key's choices, or gives the range of a search setting."""
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    if table is SearchTable and key != "start":
        choices = ("auto", *METHODS) if key == "method" else choices
        setting = next(setting for setting in dataclasses.fields(Settings) if setting.name == key)
        least, most = setting.metadata.get("range", (0, math.inf))
        if most < math.inf:
            return f" From {least:,} to {most:,}."
    return f" One of {', '.join(map(_code, choices))}." if len(choices) > 1 else ""


def _keys(table: type[Table], omit: Collection[str] = (), path: str = "", nest: bool = True) -> str:
    """A Markdown table of the keys, and then one for each table that a key can hold."""
    lines = [f"| {f'Key of `{path}`' if path else 'Key'} | Default | Meaning |", "|---|---|---|"]
    inner, texts = [], key_help(table)
    for name, field in table.model_fields.items():
        if (key := field.alias or name) in omit:
            continue
        text, _, default = texts[key].partition("; default: ")
        if default:
            text, default = f"{text}.", default if default.endswith("...") else default.removesuffix(".")
        elif field.is_required():
            default = "required"
        elif field.default_factory is None and field.default not in (None, ""):
            default = _code(field.default)
        cells = (f"`{key}`", default, text + _allowed(table, key, field))
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        for held in dict.fromkeys(_nested(field.annotation)) if nest else ():
            inner.append(_keys(held, path=f"{path}.{key}".lstrip(".")))
    return "\n\n".join(["\n".join(lines), *inner]) if len(lines) > 2 else ""


def _sections(tables: Collection[type[Table]], omit: Collection[str]) -> str:
    """A heading, the docstring and the keys of each plant kind or criterion."""

    def rank(table: type[Table]) -> tuple[int, str]:
        module = table.__module__.rpartition(".")[2]
        return ORDER.index(module) if module in ORDER else len(ORDER), module

    parts = []
    for table in sorted(tables, key=rank):
        summary = " ".join((table.__doc__ or "").split())
        summary = textwrap.fill(summary, 115, break_long_words=False, break_on_hyphens=False)
        parts += ["### " + ", ".join(f"`{tag}`" for tag in table.tags()), summary, _keys(table, omit)]
    return "\n\n".join(filter(None, parts))


def refreshed(reference: str) -> str:
    """The text of docs/reference.md with its generated parts written again."""
    blocks = {
        "config": _keys(Config, nest=False),
        "plants": _sections(PLANTS, ["kind"]),
        "sensors": _keys(SensorTable),
        "every criterion": _keys(CriterionTable),
        "criteria": _sections(CRITERIA, CriterionTable.known_keys()),
        "limits": _keys(LimitsTable),
        "scenarios": _keys(ScenarioTable),
        "search": _keys(SearchTable),
        "report": _keys(ReportTable),
    }
    return re.sub(
        r"(?s)(<!-- generated: ([a-z ]+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{blocks[found[2]]}\n\n{found[3]}",
        reference,
    )


if __name__ == "__main__":
    page = Path("docs/reference.md")
    if not page.is_file():
        sys.exit("There is no docs/reference.md here. Run this at the top of a checkout.")
    page.write_text(refreshed(page.read_text("utf-8")), "utf-8", newline="\n")
    page.with_name("config.schema.json").write_text(schema_text(), "utf-8", newline="\n")
