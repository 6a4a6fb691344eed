"""`snd.run` and `snd.compare`: a whole study, or a comparison of methods, with its files."""

import contextlib
import dataclasses
import io
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from snd_jax import __version__
from snd_jax.config.build import Builder
from snd_jax.errors import InputError, located, suggest
from snd_jax.execution.devices import describe
from snd_jax.files import locked, write_atomically
from snd_jax.problem import Problem
from snd_jax.report.designs import designs_csv
from snd_jax.report.page import page
from snd_jax.report.terminal import results, tables
from snd_jax.report.terminal.progress import Bar
from snd_jax.search.registry import Settings
from snd_jax.study import records, runner
from snd_jax.study.cases import Source, Study, checked_builder, load_study
from snd_jax.study.folder import RESULT_FILES, Folder, holds_another, set_aside
from snd_jax.study.labels import labelled
from snd_jax.study.store import FORMAT, as_json, plain, save_json


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """JAX's own context manager would not reach the threads that score designs."""
    was_on = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was_on)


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
    if resume and out is None:
        raise InputError("`resume` needs `out`, the folder that holds the checkpoints.")
    study = load_study(config, settings, allow_code=allow_code)
    builder = checked_builder(study, list(study.points()))
    with locked(out), _in_float64():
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
        return tables.rendered(results.comparison(self), styled=False).rstrip()


def compare(
    problem: Problem | Source,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    allow_code: bool = False,
    verbose: bool = False,
    **search: Any,
) -> Comparison:
    """Do what `snd compare` does: solve one problem by relaxation, rounding, heuristics and a proof.

    It returns the contents of comparison.json, which print as a table and which `plots.comparison` draws.

    Args:
        problem: a `Problem` with one objective, or a config as `run` takes it. Of a sweep, the first run.
        settings: for a config, values for dotted keys, as `--set` takes them.
        out: the folder for comparison.json and comparison.png. By default no file is written.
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
    if isinstance(problem, Problem):
        if settings:
            raise InputError(
                "`settings` change a config. Pass a search's settings by name, as in time_limit=10."
            )
        head = {"title": "", "sweep": {}, "config": {}}
        return _published(_compared(problem, Settings(**search), head, verbose), folder, verbose)
    overrides = {**(settings or {}), **{f"search.{key}": value for key, value in search.items()}}
    study = load_study(problem, overrides, allow_code=allow_code)
    builder = checked_builder(study, [next(study.points())])
    with _in_float64():
        return compare_study(study, builder, folder, verbose=verbose)


def compare_study(study: Study, builder: Builder, out: Path | None, *, verbose: bool) -> Comparison:
    """`compare` for a config, once it is checked and JAX is set up."""
    point = next(study.points())
    config = study.config(point)
    head = {"title": config.title or study.name, "sweep": point, "config": config.resolved()}
    with located(study.where(point)):
        table = _compared(builder.problem(config), config.settings, head, verbose)
    return _published(table, out, verbose)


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

        picture, stored = io.BytesIO(), out / "comparison.json"
        plots.comparison(table).savefig(picture, format="png", dpi=130)
        # Without a config there is no telling whether an earlier comparison was of the same problem.
        if not table["config"] or holds_another(stored, table["config"]):
            set_aside(out, ["comparison.json", "comparison.png"])
        save_json(stored, table)
        write_atomically(out / "comparison.png", picture.getvalue())
        if verbose:
            tables.show([f"\nWrote comparison.json, comparison.png to {out}"])
    return table
