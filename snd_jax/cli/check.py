"""`snd check`."""

from typing import Annotated

import typer

from snd_jax.cli.options import AllowCodeOption, ConfigArgument, SetOption, open_study, prepare


def check(
    config: ConfigArgument,
    settings: SetOption = None,
    everything: Annotated[
        bool, typer.Option("--all", metavar="", help="Do not cut long lists short.")
    ] = False,
    allow_code: AllowCodeOption = False,
) -> None:
    """Show what was read and what was not, what is observable, and how large the search is."""
    from snd_jax.report.terminal.check import check_output
    from snd_jax.report.terminal.tables import show
    from snd_jax.report.terminal.waiting import waiting
    from snd_jax.study.survey import survey

    study = open_study(config, settings, allow_code)
    builder = prepare(study, list(study.points()), None)
    with waiting("Setting up the criteria"):
        found = survey(study, builder)
    show(check_output(study, found, builder.notes(found.config), everything))
