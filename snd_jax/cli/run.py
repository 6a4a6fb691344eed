"""`snd run`."""

import contextlib
import math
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
from snd_jax.errors import InputError
from snd_jax.files import locked
from snd_jax.search.registry import METHODS

BAD_INPUT, NO_DESIGN, INTERRUPTED = 2, 3, 130


def run(
    config: ConfigArgument,
    out: OutOption = None,
    settings: SetOption = None,
    method: Annotated[str | None, typer.Option(help=f"One of auto, {', '.join(METHODS)}.")] = None,
    device: DeviceOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an interrupted run in DIR.")] = False,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler to share the work with, or `local`."),
    ] = None,
    checkpoint_every: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", min=0, help="The least time between checkpoints; 0 saves every step."
        ),
    ] = 10.0,
    allow_code: AllowCodeOption = False,
) -> None:
    """Find the best design, and write result.json, designs.csv and report.html."""
    if math.isnan(checkpoint_every):
        raise InputError("--checkpoint-every must be a number of seconds, not nan.")
    study = open_study(
        config, [*(settings or []), *([f"search.method={method}"] if method else [])], allow_code
    )
    # With a cluster the device is the workers'; this process only directs them, and leaves any GPU to them.
    builder = prepare(study, list(study.points()), Device.cpu if cluster else device)

    from snd_jax.api import run_study

    result, out = None, out or Path("results") / study.name
    with locked(out), contextlib.suppress(KeyboardInterrupt):
        result = run_study(
            study,
            builder,
            out,
            resume=resume,
            cluster=cluster,
            checkpoint_every=checkpoint_every,
            verbose=True,
            workers_device=device and device.value,
        )
    if result is None or not result["complete"]:
        typer.echo("Interrupted. The same command with --resume continues.", err=True)
        raise typer.Exit(INTERRUPTED)
    if all(record["value"] is None for record in result["runs"]):
        raise typer.Exit(NO_DESIGN)
