"""`snd compare`."""

import dataclasses
import io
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
    point = next(study.points())
    builder, checked = prepare(study, [point], device), study.config(point)

    from snd_jax import __version__
    from snd_jax.errors import located
    from snd_jax.files import write_atomically
    from snd_jax.report import plots
    from snd_jax.report.terminal import results, tables
    from snd_jax.report.terminal.progress import Bar
    from snd_jax.search import comparison
    from snd_jax.study import records
    from snd_jax.study.folder import holds_another, set_aside
    from snd_jax.study.store import FORMAT, plain, save_json

    with located(study.where(point)), Bar(1) as bar:
        problem = builder.problem(checked)
        found = comparison.compare(problem, checked.settings, bar.of_run(0))
    weights = (
        [] if found.weights is None else records.weight_records(problem.model, found.weights, found.mask)
    )
    table = plain(
        {
            "format": FORMAT,
            "version": __version__,
            "title": checked.title or study.name,
            "objective": problem.names[0],
            "sweep": point,
            "rows": [dataclasses.asdict(row) for row in found.rows],
            "sensors": [] if found.mask is None else records.sensors(problem.model, found.mask),
            "weights": weights,
            "notes": found.notes,
            "config": checked.resolved(),
        }
    )
    tables.show(results.comparison(table))
    folder, picture = out or Path("results") / study.name, io.BytesIO()
    plots.comparison(table).savefig(picture, format="png", dpi=130)
    if holds_another(folder / "comparison.json", table["config"]):
        set_aside(folder, ["comparison.json", "comparison.png"])
    save_json(folder / "comparison.json", table)
    write_atomically(folder / "comparison.png", picture.getvalue())
    tables.show([f"\nWrote comparison.json, comparison.png to {folder}"])
    if found.interrupted or found.mask is None:
        raise typer.Exit(INTERRUPTED if found.interrupted else NO_DESIGN)
