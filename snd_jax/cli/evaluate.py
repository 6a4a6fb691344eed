"""`snd evaluate`."""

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
        typer.Option("--design", metavar="NAMES", help='Such as "S1,S5:orifice,h2@5". Repeatable.'),
    ],
    as_data: Annotated[bool, typer.Option("--json", metavar="", help="Print JSON.")] = False,
    settings: SetOption = None,
    device: DeviceOption = None,
    allow_code: AllowCodeOption = False,
) -> None:
    """Score the given designs, with the installed sensors added. A sweep is left out."""
    from snd_jax.errors import located
    from snd_jax.report.terminal import results, tables
    from snd_jax.study.cases import masks_of
    from snd_jax.study.labels import labelled
    from snd_jax.study.store import as_json, plain

    study = open_study(config, settings, allow_code)
    point = study.base_point()
    builder = prepare(study, [point], device, designs)
    with located(study.where(point)):
        problem = builder.problem(study.config(point))
        masks = masks_of(problem.model, designs)

    from snd_jax.study.records import design_record

    resolved = study.config(point).resolved()
    records = plain([labelled(design_record(problem, mask), resolved) for mask in masks])
    if as_data:
        typer.echo(as_json(records).encode(), nl=False)
    else:
        tables.show(results.designs(problem.names, designs, records, resolved))
