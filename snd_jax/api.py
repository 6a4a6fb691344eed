"""`snd.run` and `snd.compare`: a whole study, or a comparison of methods, with its files."""

import contextlib
import dataclasses
import io
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from snd_jax import __version__, arrays
from snd_jax.config.build import Builder
from snd_jax.errors import InputError, InputWarning, located, suggest
from snd_jax.execution.devices import describe, in_float64
from snd_jax.files import locked
from snd_jax.problem import Problem
from snd_jax.report.designs import designs_csv
from snd_jax.report.page import page
from snd_jax.report.terminal import results, tables
from snd_jax.report.terminal.progress import Bar
from snd_jax.search.registry import Settings
from snd_jax.study import records, runner
from snd_jax.study.cases import Source, Study, checked_builder, load_study, sound_point
from snd_jax.study.folder import RESULT_FILES, Folder, holds_another, write_folder
from snd_jax.study.labels import labelled
from snd_jax.study.store import FORMAT, as_json, plain


def run(
    config: Source,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    cluster: str | None = None,
    checkpoint_every: float = 10.0,
    allow_code: bool = False,
    verbose: bool = False,
) -> dict[str, Any]:
    """Do what `snd run` does, and return the contents of result.json, as `load_result` would.

    It computes in float64, and leaves JAX's setting as it was. On Ctrl-C it returns the runs so far, with
    `complete` set to False.

    Args:
        config: a TOML file, a bundled case's name, a result.json, or a dict with a config's keys.
        settings: values for dotted keys, as `--set` takes them. None removes a key.
        out: the folder for result.json, designs.csv and report.html. By default no file is written.
        resume: continue from the checkpoints in `out`.
        cluster: the address of a Dask scheduler to share the work with, or "local".
        checkpoint_every: the least number of seconds between a search's checkpoints.
        allow_code: let the config run the Python file that it names.
        verbose: print the progress and the decision, as the command does.

    >>> (best,) = run("ammonia", {"objective.criterion": "a", "limits.count": 3})["runs"]
    >>> best["status"], [sensor["at"] for sensor in best["sensors"]]
    ('optimal', ['x1', 'x4', 'x6'])
    """
    checkpoint_every = arrays.number("checkpoint_every", checkpoint_every, least=0)
    if resume and out is None:
        raise InputError("`resume` needs `out`, the folder that holds the checkpoints.")
    study = load_study(config, settings, allow_code=allow_code)
    builder = checked_builder(study, list(study.points()))
    with locked(out), in_float64():
        options: dict[str, Any] = {"resume": resume, "cluster": cluster, "checkpoint_every": checkpoint_every}
        return run_study(study, builder, None if out is None else Path(out), verbose=verbose, **options)


def run_study(
    study: Study,
    builder: Builder,
    out: Path | None,
    *,
    resume: bool,
    cluster: str | None,
    checkpoint_every: float,
    verbose: bool,
    workers_device: str | None = None,
) -> dict[str, Any]:
    """`run`, once the config is checked and JAX is set up. An interrupt before any result is raised."""
    resolved, count, hardware = study.resolved(), len(list(study.points())), describe()
    with contextlib.ExitStack() as scratch:
        path = out or Path(scratch.enter_context(tempfile.TemporaryDirectory()))
        folder = Folder(path, resolved, study.config(study.base_point()).adopted)
        finished = folder.begin(resume)
        scratch.callback(folder.tidy)
        done = set(finished)
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            bar, workers = stack.enter_context(Bar(count, shown=verbose)), None
            if cluster:
                from snd_jax.execution.cluster import connect

                workers = stack.enter_context(connect(cluster, workers_device))
                hardware = workers.hardware()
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
    if not finished:
        raise KeyboardInterrupt
    result = plain(runner.result_of(study, resolved, finished, hardware, complete=len(done) == count))
    if verbose:
        tables.show(results.result(result))  # first, so that a full disk does not hide the answer
    if out is not None:
        texts = as_json(result), designs_csv(result), page(result)
        folder.publish(dict(zip(RESULT_FILES, texts, strict=True)), complete=result["complete"])
        if verbose:
            tables.show([f"\nWrote {', '.join(RESULT_FILES)} to {out}"])
    return result


class Comparison(dict[str, Any]):
    """The contents of comparison.json. It prints as the table of `snd compare`."""

    def __repr__(self) -> str:
        from snd_jax.report.campaign import output

        parts = output.terminal(self) if "runs" in self else results.comparison(self)
        return tables.rendered(parts, styled=False).rstrip()


def compare(
    problem: Problem | Source,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    sweep: bool = False,
    resume: bool = False,
    cluster: str | None = None,
    allow_code: bool = False,
    verbose: bool = False,
    **search: Any,
) -> Comparison:
    """Do what `snd compare` does: solve one problem by relaxation, rounding, heuristics and a proof.

    It returns the contents of comparison.json, which print as a table and which `plots.comparison` draws.

    Args:
        problem: a `Problem` with one objective, or a config as `run` takes it.
        settings: for a config, values for dotted keys, as `--set` takes them.
        out: the folder for comparison.json and the other files. By default no file is written.
        sweep: compare on every run of the config's sweep, and not only on the first. `rows` is then the table
            of comparison.csv. On Ctrl-C it has the finished runs, and `complete` is False.
        resume: with `sweep`, keep the runs that are finished in `out`.
        cluster: with `sweep`, the address of a Dask scheduler to share the runs with, or "local".
        allow_code: let the config run the Python file that it names.
        verbose: print the progress and the table, as the command does.
        search: settings of the searches as `solve` takes them, such as `time_limit` for each method.

    >>> import snd_jax as snd
    >>> rows = compare(snd.load_problem("ammonia", {"objective.criterion": "a", "limits.count": 3}))["rows"]
    >>> rows[0]["method"], rows[0]["value"] <= rows[-1]["value"], rows[-1]["status"]
    ('relaxed bound', True, 'optimal')
    """
    known = [field.name for field in dataclasses.fields(Settings)]
    for key in search.keys() - known:
        raise InputError(f"Unknown setting {key!r}. {suggest(key, known)}")
    folder = None if out is None else Path(out)
    if (resume or cluster) and not sweep:
        raise InputError("`resume` and `cluster` are for a whole sweep. Pass sweep=True too.")
    if resume and out is None:
        raise InputError("`resume` needs `out`, the folder that holds the checkpoints.")
    if isinstance(problem, Problem):
        if sweep:
            raise InputError("A Problem has no sweep. Pass a config, as a file or a dict, that has [sweep].")
        if settings:
            raise InputError(
                "`settings` change a config. Pass a search's settings by name, as in time_limit=10."
            )
        head = {"title": "", "sweep": {}, "config": {}}
        with locked(folder):
            return _published(_compared(problem, Settings(**search), head, verbose), folder, verbose)
    overrides = {**(settings or {}), **{f"search.{key}": value for key, value in search.items()}}
    study = load_study(problem, overrides, allow_code=allow_code)
    if sweep:
        sound_point(study)
        with locked(folder), in_float64():
            return compare_sweep(study, folder, resume=resume, cluster=cluster, verbose=verbose)
    builder = checked_builder(study, [next(study.points())])
    with locked(folder), in_float64():
        return compare_study(study, builder, folder, verbose=verbose)


def compare_study(study: Study, builder: Builder, out: Path | None, *, verbose: bool) -> Comparison:
    """`compare` for a config, once it is checked and JAX is set up."""
    point = next(study.points())
    config = study.config(point)
    head = {"title": config.title or study.name, "sweep": point, "config": config.resolved()}
    with located(study.where(point)):
        table = _compared(builder.problem(config), config.settings, head, verbose)
    return _published(table, out, verbose)


def compare_sweep(
    study: Study,
    out: Path | None,
    *,
    resume: bool,
    cluster: str | None,
    verbose: bool,
    workers_device: str | None = None,
) -> Comparison:
    """`compare` for a whole sweep, once JAX is set up. An interrupt before any run has ended is raised."""
    from snd_jax.report.campaign import output
    from snd_jax.study import campaign

    resolved, count, hardware = study.resolved(), len(list(study.points())), describe()
    with contextlib.ExitStack() as scratch:
        path = out or Path(scratch.enter_context(tempfile.TemporaryDirectory()))
        folder = campaign.CampaignFolder(path, resolved)
        finished = scratch.enter_context(folder.opened(resume))
        waiting = [number for number in range(count) if number not in finished]
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            bar, workers = stack.enter_context(Bar(count, shown=verbose)), None
            if cluster and waiting:
                from snd_jax.execution.cluster import connect

                workers = stack.enter_context(connect(cluster, workers_device))
                hardware = workers.hardware()
            for number, record in campaign.runs(study, waiting, workers, bar.of_run):
                if record["error"]:
                    warnings.warn(f"Run {number + 1} failed: {record['error']}", InputWarning, stacklevel=3)
                else:
                    folder.checkpoints.keep(number, record)
                finished[number] = record
                bar.finished(len(finished))
        if not finished:
            raise KeyboardInterrupt
        table = Comparison(plain(campaign.table_of(study, resolved, finished, hardware)))
        if verbose:
            tables.show(output.terminal(table))
        if out is not None:
            files = output.files(table)
            folder.publish(files, table["complete"])
            if verbose:
                tables.show([f"\nWrote {', '.join(files)} to {out}"])
    return table


def _compared(problem: Problem, settings: Settings, head: dict[str, Any], verbose: bool) -> Comparison:
    from snd_jax.search import comparison

    with Bar(1, shown=verbose) as bar:
        found = comparison.compare(problem, settings, bar.of_run(0))
    table = {
        "format": FORMAT,
        "version": __version__,
        "objective": problem.names[0],
        "complete": not found.interrupted,
        "rows": [dataclasses.asdict(row) for row in found.rows],
        "found": found.mask is not None,
        "sensors": [] if found.mask is None else records.sensors(problem, found.mask),
        "weights": []
        if found.weights is None
        else records.weight_records(problem, found.weights, found.mask),
        "notes": found.notes,
    }
    return Comparison(plain(labelled(table, head["config"]) | head))


def _published(table: Comparison, out: Path | None, verbose: bool) -> Comparison:
    if verbose:
        tables.show(results.comparison(table))
    if out is not None:
        from snd_jax.report import plots
        from snd_jax.study import campaign

        picture, stored = io.BytesIO(), out / "comparison.json"
        plots.comparison(table).savefig(picture, format="png", dpi=130)
        # Without a config there is no telling whether an earlier comparison was of the same problem.
        is_other = (
            not table["config"] or holds_another(stored, table["config"]) or (out / "comparison.csv").exists()
        )
        files: dict[str, Any] = {"comparison.json": as_json(table), "comparison.png": picture.getvalue()}
        write_folder(out, files, keep=campaign.FILES if is_other else ())
        if verbose:
            tables.show([f"\nWrote comparison.json, comparison.png to {out}"])
    return table
