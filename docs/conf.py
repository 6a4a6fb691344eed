"""Sphinx settings. `sphinx-build docs build/site` builds the manual and the API reference, offline."""

import re
from typing import Any

from snd_jax import __version__

project, release = "snd_jax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"snd_jax {release}"
myst_heading_anchors = 4
default_role = "code"  # docstrings set code in single backticks, as Markdown does
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
suppress_warnings = ["misc.highlighting_failure"]  # excerpts of configs and of output need not parse


def _escape_formulas(
    _app: Any, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]
) -> None:
    """Keep the bars and stars of formulas such as |x| from being read as reStructuredText markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = bool(line.strip()) and (in_example or line.lstrip().startswith(">>>"))
        if not in_example:
            lines[number] = re.sub(r"(`[^`]*`)|([|*])", lambda match: match[1] or f"\\{match[2]}", line)


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _escape_formulas, priority=400)  # before Napoleon adds markup
