"""`snd reconcile`."""

from pathlib import Path
from typing import Annotated

import typer

from snd_jax.cli.options import ConfigArgument, DeviceOption, SetOption


def reconcile(
    config: ConfigArgument,
    readings: Annotated[
        str, typer.Argument(metavar="READINGS", help="A CSV or xlsx file of the meters' readings.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: results/<config name>-reconciled.")
    ] = None,
    every: Annotated[
        str | None,
        typer.Option(metavar="PERIOD", help="Average over periods first, such as 1D, 8h or 15min."),
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read 01/02/2025, if no other date shows it."),
    ] = None,
    significance: Annotated[
        float,
        typer.Option(metavar="CHANCE", help="The chance of a false alarm, in one row or in the findings."),
    ] = 0.05,
    settings: SetOption = None,
    device: DeviceOption = None,
) -> None:
    """Reconcile real readings, and name the faulty meters. Writes reconciled.csv and report.html."""
    from snd_jax.errors import located
    from snd_jax.files import locked
    from snd_jax.readers.histories.times import period
    from snd_jax.reconciliation.sources import history_of
    from snd_jax.study.cases import parse_setting
    from snd_jax.study.readings.case import check_significance, load_case, readings_file

    check_significance(significance)
    with located("--every"):
        length = None if every is None else period(every)
    case = load_case(config, dict(map(parse_setting, settings or [])))
    history = history_of(readings_file(case, readings), case.instruments, day_first)
    with located(config):
        case.instruments.noise(history.names)
    if length is not None:
        with located(f"{readings}: --every"):
            history.averaged(length)

    from snd_jax.execution.devices import keep_compiled_programs, select_device
    from snd_jax.reconciling import reconcile_history

    select_device(device and device.value)
    keep_compiled_programs()
    with locked(folder := out or Path("results") / f"{case.study.name}-reconciled"):
        reconcile_history(case, history, readings, folder, every, significance)
