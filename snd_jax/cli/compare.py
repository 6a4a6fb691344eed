"""`snd compare`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from snd_jax.cli.options import (
    AllowCodeOption,
    ConfigArgument,
    Device,
    DeviceOption,
    OutOption,
    SetOption,
    open_study,
    prepare,
)
from snd_jax.cli.run import INTERRUPTED, NO_DESIGN
from snd_jax.errors import InputError
from snd_jax.files import locked


def compare(
    config: ConfigArgument,
    out: OutOption = None,
    settings: SetOption = None,
    device: DeviceOption = None,
    allow_code: AllowCodeOption = False,
    sweep: Annotated[
        bool, typer.Option("--sweep", help="Compare on every run of the sweep, and not only on the first.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="With --sweep: keep the runs that are finished in DIR.")
    ] = False,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="With --sweep: a Dask scheduler to share the runs with, or `local`."
        ),
    ] = None,
) -> None:
    """Relaxed, rounded, swapped, greedy, genetic and exact, side by side."""
    if (resume or cluster) and not sweep:
        raise InputError("--resume and --cluster are for a whole sweep. Add --sweep.")
    study = open_study(config, settings, allow_code)
    folder = out or Path("results") / study.name

    from snd_jax.study.cases import sound_point

    point = sound_point(study) if sweep else next(study.points())
    builder = prepare(study, [point], Device.cpu if cluster else device)

    from snd_jax.api import compare_study, compare_sweep

    if not sweep:
        with locked(folder):
            table = compare_study(study, builder, folder, verbose=True)
        if not (table["complete"] and table["found"]):
            raise typer.Exit(NO_DESIGN if table["complete"] else INTERRUPTED)
        return
    campaign = None
    with locked(folder), contextlib.suppress(KeyboardInterrupt):
        campaign = compare_sweep(
            study,
            folder,
            resume=resume,
            cluster=cluster,
            verbose=True,
            workers_device=device and device.value,
        )
    if campaign is None or not campaign["complete"]:
        typer.echo("Interrupted. The same command with --resume continues.", err=True)
        raise typer.Exit(INTERRUPTED)
    if not any(row["reached_best"] for row in campaign["rows"]):
        raise typer.Exit(NO_DESIGN)
