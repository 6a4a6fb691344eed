"""A campaign in the terminal, and as files."""

from importlib import resources

from rich.text import Text

from snd_jax.report.campaign import summary
from snd_jax.report.campaign.summary import Group, Row
from snd_jax.report.page.markup import Html, joined, table, tag
from snd_jax.report.phrases import printable
from snd_jax.report.terminal import tables
from snd_jax.study.campaign import FILES
from snd_jax.study.store import as_json

MOST_ERRORS = 10  # in the terminal
MOST_DRAWN = 12  # groups with a figure on the page

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = ".campaign svg { display: block; width: 100%; max-width: 860px; height: auto; margin: auto; }"
_CAPTION = (
    "In (a) and (b), a point is one run and a bar is the median. In (c), a line is the median over the "
    "seeds, and its band runs from the least to the most. (d) is the share of the runs in which a method "
    "found the best design within a multiple of the quickest time to do so. A proof's time includes proving."
)


def terminal(campaign: Row) -> tables.Parts:
    """A table for each group, with a line for each size and method."""
    yield Text(printable(campaign["title"]), "bold")
    for group in summary.groups(campaign):
        yield f"\n{group.title}: {group.objective}" if group.title else f"\n{group.objective}"
        columns = group.columns()
        yield from tables.table(columns, list(columns)[-6:])
    yield f"\n{summary.headline(campaign)}"
    yield summary.GAPS
    errors = [f"Run {run['run']} failed: {run['error']}" for run in campaign["runs"] if run["error"]]
    yield from errors[:MOST_ERRORS]
    if len(errors) > MOST_ERRORS:
        yield f"comparison.csv has the causes of {len(errors) - MOST_ERRORS:,} more."


def _section(group: Group, is_drawn: bool) -> Html:
    from snd_jax.report.campaign.figure import figure, saved

    columns, picture = group.columns(), None
    if is_drawn:
        # Matplotlib escapes the text that it writes.
        svg = saved(figure([group]), "svg").decode()
        drawing = Html(svg[svg.index("<svg") : svg.index("<metadata>")] + svg.partition("</metadata>")[2])
        picture = joined(
            tag("div.campaign", drawing, role="img", aria_label=_CAPTION), tag("p.note", _CAPTION)
        )
    heading = tag("h2", f"{group.title}: " if group.title else None, group.objective)
    return tag("section.card", heading, picture, table(columns, list(columns)[:-6]))


def page(campaign: Row, groups: list[Group]) -> str:
    """The whole of comparison.html."""
    style = resources.files("snd_jax.report.page").joinpath("page.css").read_text(encoding="utf-8")
    head = joined(
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", campaign["title"]),
        tag("style", Html(style + _STYLE)),
    )
    errors = [
        tag("li", f"Run {run['run']} failed: {run['error']}") for run in campaign["runs"] if run["error"]
    ]
    versions = ", ".join(f"{name} {version}" for name, version in campaign["versions"].items())
    main = tag(
        "main",
        tag("h1", campaign["title"]),
        tag(
            "section.card",
            tag("p.verdict", summary.headline(campaign)),
            tag("p.note", summary.GAPS),
            tag("ul.bad", errors) if errors else None,
        ),
        (_section(group, index < MOST_DRAWN) for index, group in enumerate(groups)),
        tag(
            "footer",
            f"Made by snd_jax {campaign['version']} on {campaign['device']} ({versions}). "
            "comparison.csv has a row for each run and method, and comparison.json holds the config too.",
        ),
    )
    return f"<!DOCTYPE html>\n{tag('html', tag('head', head), tag('body', main), lang='en')}\n"


def files(campaign: Row) -> dict[str, bytes]:
    """The contents of each of `FILES`. If every run failed, there are no pictures."""
    from snd_jax.report.campaign.figure import figure, saved

    groups = summary.groups(campaign)
    contents = [
        text.encode()
        for text in (as_json(campaign), summary.comparison_csv(campaign), page(campaign, groups))
    ]
    if groups:
        drawn = figure(groups)
        contents += [saved(drawn, "png"), saved(drawn, "pdf")]
    return dict(zip(FILES, contents, strict=False))
