"""Short summaries for `repr` and for notebooks, from a title and labelled lines."""

import html


def as_text(title: str, lines: dict[str, str]) -> str:
    width = max(map(len, lines), default=0)
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in lines.items())])


def as_html(title: str, lines: dict[str, str]) -> str:
    """A table in which every name is escaped."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>"
        for label, text in lines.items()
    )
    return f"<table>{cell('caption', html.escape(title))}{rows}</table>"
