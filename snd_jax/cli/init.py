"""`snd init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def init(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[CASE | STREAM_TABLE]", help="A bundled case, or a CSV, xlsx, EPANET or Aspen Plus file."
        ),
    ] = None,
    sensors: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A sensor catalogue (default: one in the same workbook)."),
    ] = None,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT", help="Ask for the cheapest upgrade that makes the flows this precise."
        ),
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="STREAMS", help="The flows, grades or recoveries that matter, split by commas."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=HEADER", help='The column that holds a key, as in flow="Winter flow".'),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write (default: NAME.toml); - only prints.")
    ] = None,
) -> None:
    """Write a commented config to start from. With no argument, list the bundled cases."""
    import shlex

    from snd_jax.errors import InputError
    from snd_jax.study.starter import case_titles, default_name, starter
    from snd_jax.study.starter.draft import one_line

    if source is None:
        if sensors or out or of or column or precision is not None:
            raise InputError("Name a bundled case or a stream table too, as in `snd init streams.csv`.")
        titles = case_titles()
        for name, title in titles.items():
            typer.echo(f"{name:<{max(map(len, titles))}}  {title}")
        typer.echo("\n`snd init CASE` copies one here. `snd init streams.csv` starts from your own plant.")
        return

    columns = {}
    for text in column or ():
        key, _, header = (part.strip() for part in text.partition("="))
        if not key or not header:
            raise InputError(f'--column {text}: write KEY=HEADER, such as flow="Winter flow".')
        columns[key] = header
    path = out or Path()
    if path.is_dir() or (not path.suffix and str(path) != "-"):
        path /= default_name(source, upgrade=precision is not None)
    draft = starter(source, path.parent, sensors, precision=precision, of=of or (), columns=columns)
    written = [] if str(path) == "-" else draft.write(path)
    # So that `snd init ammonia > mine.toml` gives a config too, all else goes to standard error.
    if not written or not sys.stdout.isatty():
        typer.echo(draft.text.encode(), nl=False)
    for sentence in draft.assumptions:
        typer.echo(f"Assumed: {one_line(sentence)}", err=True)
    for sentence in draft.hints:
        typer.echo(one_line(sentence), err=True)
    if written:
        name = shlex.quote(str(path))
        typer.echo(
            f"Wrote {', '.join(map(str, written))}. Next: snd check {name}, then snd run {name}", err=True
        )
    elif draft.companions:
        typer.echo(f"This config reads {', '.join(draft.companions)}. --out FILE copies them too.", err=True)
