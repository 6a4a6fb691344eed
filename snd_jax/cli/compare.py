"""`snd compare`."""

from pathlib import Path

import typer

from snd_jax.cli.options import (
    AllowCodeOption,
    ConfigArgument,
    DeviceOption,
    OutOption,
    SetOption,
    open_study,
    prepare,
)
from snd_jax.cli.run import INTERRUPTED, NO_DESIGN


def compare(
    config: ConfigArgument,
    out: OutOption = None,
    settings: SetOption = None,
    device: DeviceOption = None,
    allow_code: AllowCodeOption = False,
) -> None:
    """Relaxed, rounded, swapped, greedy, genetic and exact, side by side. Of a sweep, the first run."""
    study = open_study(config, settings, allow_code)
    builder = prepare(study, [next(study.points())], device)

    from snd_jax.api import compare_study

    table = compare_study(study, builder, out or Path("results") / study.name, verbose=True)
    if not (table["complete"] and table["found"]):
        raise typer.Exit(NO_DESIGN if table["complete"] else INTERRUPTED)
