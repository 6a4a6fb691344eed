"""`snd selftest`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snd_jax.cli.options import DeviceOption

if TYPE_CHECKING:
    from snd_jax.report.terminal.tables import Parts
    from snd_jax.selftest import Outcome

MISMATCH = 1


def _summary(hardware: dict[str, Any], outcomes: Sequence["Outcome"]) -> "Parts":
    from snd_jax.report.terminal.tables import table

    def column(field: str, form: str, scale: float = 1) -> list[str]:
        figures = (getattr(outcome, field) for outcome in outcomes)
        return ["–" if figure is None else format(scale * figure, form) for figure in figures]

    figures = {
        "Error": column("error", ".0e"),
        "Allowed": column("tolerance", ".0e"),
        "Designs": column("designs", ","),
        "First run, s": column("first_seconds", ".1f"),
        "Second run, ms": column("seconds", ",.1f", 1000),
    }
    names: dict[str, list[str]] = {
        "Kernel": [outcome.name for outcome in outcomes],
        "Outcome": [outcome.status for outcome in outcomes],
    }
    yield f"Device: {', '.join(hardware['devices'])}. JAX {hardware['versions']['jax']}."
    yield from table(names | figures, right=figures)
    yield from (f"{outcome.name}: {outcome.message}" for outcome in outcomes if outcome.message)
    if failed := [outcome.name for outcome in outcomes if outcome.failed]:
        yield f"Failed: {', '.join(failed)}. Do not trust results that use these kernels on this device."
    else:
        yield f"All {sum(outcome.status == 'ok' for outcome in outcomes)} kernels that ran agree with NumPy."


def selftest(
    device: DeviceOption = None,
    as_data: Annotated[bool, typer.Option("--json", metavar="", help="Print JSON.")] = False,
) -> None:
    """Check every compiled kernel on this machine against plain NumPy, and time it."""
    from snd_jax.execution.devices import describe, keep_compiled_programs, select_device

    select_device(device and device.value)
    keep_compiled_programs()

    from rich.console import Console
    from rich.progress import track

    from snd_jax.report.terminal.tables import show
    from snd_jax.selftest import CHECKS, run_check
    from snd_jax.study.store import as_json

    errors = Console(stderr=True)
    names = track(list(CHECKS), "Checking", console=errors, transient=True, disable=not errors.is_terminal)
    outcomes = [run_check(name) for name in names]
    passed = not any(outcome.failed for outcome in outcomes)
    if as_data:
        record = describe() | {"passed": passed, "checks": list(map(dataclasses.asdict, outcomes))}
        typer.echo(as_json(record).encode(), nl=False)
    else:
        show(_summary(describe(), outcomes))
    raise typer.Exit(0 if passed else MISMATCH)
