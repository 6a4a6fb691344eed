"""`snd evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from snd_jax.cli.options import (
    AllowCodeOption,
    ConfigArgument,
    DeviceOption,
    SetOption,
    open_study,
    prepare,
)


def evaluate(
    config: ConfigArgument,
    designs: Annotated[
        list[str],
        typer.Option(
            "--design",
            metavar="NAMES",
            help='Such as "S1,S5:orifice,h2@5", with ; between stages. Repeatable.',
        ),
    ],
    as_data: Annotated[bool, typer.Option("--json", metavar="", help="Print JSON.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write report.html and evaluation.json there.")
    ] = None,
    settings: SetOption = None,
    device: DeviceOption = None,
    allow_code: AllowCodeOption = False,
) -> None:
    """Score designs, with the installed sensors, and say which limits they miss. A sweep is left out."""
    from snd_jax.files import locked
    from snd_jax.report.terminal import results, tables
    from snd_jax.study.store import as_json

    study = open_study(config, settings, allow_code)
    point = study.base_point()
    is_staged = study.config(point).limits.stages is not None
    builder = prepare(
        study, [point], device, [text.replace(";", ",") if is_staged else text for text in designs]
    )

    from snd_jax.study.evaluation import evaluation, publish

    with locked(out):
        found = evaluation(study, point, builder, designs)
        if as_data:
            typer.echo(as_json(found["designs"]).encode(), nl=False)
        else:
            tables.show(results.designs(found["objectives"], designs, found["designs"], found["config"]))
        if out is not None:
            from snd_jax.report.page.evaluation import page

            publish(out, found, page(found))
            typer.echo(f"\nWrote report.html and evaluation.json to {out}", err=as_data)
