"""Sphinx settings. `sphinx-build docs build/site` builds the manual and the API reference, offline."""

import inspect
import re
from typing import Any, get_args, is_typeddict

from sphinx.pycode import ModuleAnalyzer

import snd_jax

# Autodoc does not find a lazily exported name until it has been bound.
for package in (snd_jax, snd_jax.criteria, snd_jax.plants):
    vars(package).update({name: getattr(package, name) for name in package.__all__})

project, release = "snd_jax", snd_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"snd_jax {release}"
myst_heading_anchors = 4
default_role = "code"  # docstrings set code in single backticks, as Markdown does
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
suppress_warnings = ["misc.highlighting_failure"]  # excerpts of configs and of output need not parse


def _bases(table: Any) -> list[Any]:
    """The tables that a TypedDict extends. Python 3.11 does not record them, so compare their keys."""
    known = filter(is_typeddict, vars(inspect.getmodule(table)).values())
    smaller = [other for other in known if other.__annotations__.keys() < table.__annotations__.keys()]
    return sorted(smaller, key=lambda other: len(other.__annotations__))[-1:]


def _add_options(_app: Any, kind: str, _name: str, function: Any, _options: Any, lines: list[str]) -> None:
    """Describe the keywords behind `**options: Unpack[Options]` under each function that takes them."""
    for parameter in inspect.signature(function).parameters.values() if kind == "function" else ():
        tables = list(get_args(parameter.annotation)) if parameter.kind is parameter.VAR_KEYWORD else []
        for table in filter(is_typeddict, tables):
            lines += [
                "",
                f".. rubric:: {table.__name__}",
                "",
                *inspect.cleandoc(table.__doc__ or "").splitlines(),
                "",
            ]
            documented = ModuleAnalyzer.for_module(table.__module__).find_attr_docs()
            for key in table.__annotations__:
                if text := documented.get((table.__name__, key)):
                    lines.append(f"- `{key}`: {' '.join(text).strip()}")
            lines.append("")
            tables += _bases(table)


def _escaped(match: re.Match[str]) -> str:
    """Code that runs into a letter, as in `Mixture`s, needs an escaped space between the two."""
    return f"\\{match[3]}" if match[3] else match[1] + (f"\\ {match[2]}" if match[2] else "")


def _escape_formulas(
    _app: Any, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]
) -> None:
    """Keep the bars and stars of formulas such as |x| from being read as reStructuredText markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = bool(line.strip()) and (in_example or line.lstrip().startswith(">>>"))
        if not in_example:
            lines[number] = re.sub(r"(`[^`]*`)(\w)?|([|*])", _escaped, line)


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _add_options, priority=300)
    app.connect("autodoc-process-docstring", _escape_formulas, priority=400)  # before Napoleon adds markup
