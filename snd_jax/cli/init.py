"""`snd init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def init(
    source: Annotated[
        str | None,
        typer.Argument(metavar="[CASE | STREAM_TABLE]", help="A bundled case, or a CSV or xlsx file."),
    ] = None,
    sensors: Annotated[
        str | None, typer.Option(metavar="FILE", help="A sensor catalogue to go with the stream table.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write (default: NAME.toml); - only prints.")
    ] = None,
) -> None:
    """Write a commented config to start from. With no argument, list the bundled cases."""
    import shlex

    from snd_jax.errors import InputError
    from snd_jax.study.starter import case_titles, default_name, starter

    if source is None:
        if sensors or out:
            raise InputError("Name a bundled case or a stream table too, as in `snd init streams.csv`.")
        titles = case_titles()
        for name, title in titles.items():
            typer.echo(f"{name:<{max(map(len, titles))}}  {title}")
        typer.echo("\n`snd init CASE` copies one here. `snd init streams.csv` starts from your own plant.")
        return

    path = out or Path()
    if path.is_dir() or (not path.suffix and str(path) != "-"):
        path /= default_name(source)
    draft = starter(source, path.parent, sensors)
    written = [] if str(path) == "-" else draft.write(path)
    # So that `snd init ammonia > mine.toml` gives a config too, all else goes to standard error.
    if not written or not sys.stdout.isatty():
        typer.echo(draft.text.encode(), nl=False)
    for sentence in draft.assumptions:
        typer.echo(f"Assumed: {sentence}", err=True)
    if written:
        name = shlex.quote(str(path))
        typer.echo(
            f"Wrote {', '.join(map(str, written))}. Next: snd check {name}, then snd run {name}", err=True
        )
    elif draft.companions:
        typer.echo(f"This config reads {', '.join(draft.companions)}. --out FILE copies them too.", err=True)
