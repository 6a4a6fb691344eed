"""`snd run`."""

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

BAD_INPUT, NO_DESIGN, INTERRUPTED = 2, 3, 130


def run(
    config: ConfigArgument,
    out: OutOption = None,
    settings: SetOption = None,
    method: Annotated[
        str | None, typer.Option(help="auto, enumerate, relax, exact, greedy, genetic, nsga2 or cutsets.")
    ] = None,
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
    from snd_jax.study.folder import Folder

    study = open_study(
        config, [*(settings or []), *([f"search.method={method}"] if method else [])], allow_code
    )
    points = list(study.points())
    # With a cluster the device is the workers'; this process only directs them, and leaves any GPU to them.
    builder, resolved = prepare(study, points, Device.cpu if cluster else device), study.resolved()
    folder = Folder(out or Path("results") / study.name, resolved)

    from snd_jax.execution.cluster import connect
    from snd_jax.execution.devices import describe
    from snd_jax.report.designs import designs_csv
    from snd_jax.report.terminal import results, tables
    from snd_jax.report.terminal.progress import Bar
    from snd_jax.study import runner
    from snd_jax.study.store import as_json

    finished, hardware = folder.begin(resume), describe()
    done = set(finished)
    try:
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            bar = stack.enter_context(Bar(len(points)))
            workers = stack.enter_context(connect(cluster, device and device.value)) if cluster else None
            hardware = workers.hardware() if workers else hardware
            for number, record in runner.runs(
                study,
                builder,
                folder,
                dict(finished),
                cluster=workers,
                checkpoint_seconds=checkpoint_every,
                progress=bar.of_run,
            ):
                finished[number] = record
                done |= set() if record["stopped"] == "interrupt" else {number}
                bar.finished(len(done))
    finally:
        folder.tidy()
    interrupted = len(done) < len(points)
    if finished:
        result = runner.result_of(study, resolved, finished, hardware, complete=not interrupted)
        tables.show(results.result(result))

        from snd_jax.report.page import page

        files = {
            "result.json": as_json(result),
            "designs.csv": designs_csv(result),
            "report.html": page(result),
        }
        folder.publish(files, complete=not interrupted)
        tables.show([f"\nWrote {', '.join(files)} to {folder.path}"])
    if interrupted:
        typer.echo("Interrupted. The same command with --resume continues.", err=True)
        raise typer.Exit(INTERRUPTED)
    if all(record["value"] is None for record in finished.values()):
        raise typer.Exit(NO_DESIGN)
