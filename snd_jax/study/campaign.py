"""A campaign: the comparison of methods on every run of a sweep, here or on a cluster."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from snd_jax import __version__
from snd_jax.config.build import Builder
from snd_jax.config.model import Config
from snd_jax.errors import InputError, located
from snd_jax.execution.cluster import AHEAD, Cluster
from snd_jax.problem import Problem, tolerance
from snd_jax.search import comparison, driver
from snd_jax.study import records
from snd_jax.study.cases import Study
from snd_jax.study.folder import Folder, holds_another, write_folder
from snd_jax.study.labels import labelled
from snd_jax.study.records import Record
from snd_jax.study.runner import worker_builder
from snd_jax.study.store import FORMAT, plain

FILES = tuple(f"comparison.{ending}" for ending in ("json", "csv", "html", "png", "pdf"))

_METHODS = (comparison.BOUND, comparison.ROUNDING, *comparison.HEURISTICS, "exact")
_FIGURES = ("value", "bound", "gap", "evaluated", "seconds", "compile_seconds")


def _row(row: comparison.Row, **further: Any) -> Record:
    """The columns of comparison.csv after the swept keys, in their order."""
    given = dataclasses.asdict(row)
    blank = {"relative_gap": None, "reached_best": None, "sensors": None}
    return {key: given[key] for key in ("method", "status", *_FIGURES)} | blank | further


def _rows(problem: Problem, found: comparison.Comparison) -> Iterator[Record]:
    objective = problem.objectives[0]
    best = min((row.value for row in found.rows[1:] if row.value is not None), default=None)
    for row in found.rows:
        further: Record = {}
        if row.gap is not None and best and not objective.traits.logarithmic:
            further["relative_gap"] = row.gap / abs(best)
        if row.method != comparison.BOUND and row.status != "does not apply":
            further["reached_best"] = False
        if row.value is not None and row.method in found.designs:
            further["reached_best"] = bool(row.value <= best + tolerance(objective, best))
            further["sensors"] = records.sensors(problem, found.designs[row.method])
        yield _row(row, **further)


def _failed(where: str, error: BaseException) -> Record:
    cause = str(error) if isinstance(error, InputError) else f"{where}: {type(error).__name__}: {error}"
    return {"error": cause, "rows": [_row(comparison.Row(method, "failed")) for method in _METHODS]}


def _compared(where: str, config: Config, builder: Builder, progress: driver.Progress | None) -> Record:
    """One run's record. Whatever goes wrong in it is recorded, so that the other runs go on."""
    try:
        with located(where):
            builder.checked(config)
            problem = builder.problem(config)
            found = comparison.compare(problem, config.settings, progress)
    except Exception as error:
        return _failed(where, error)
    if found.interrupted:
        raise KeyboardInterrupt
    record = {
        "error": None,
        "objective": problem.names[0],
        "proved": any(row.status == "optimal" for row in found.rows),
        "notes": found.notes,
        "rows": list(_rows(problem, found)),
    }
    return plain(labelled(record, config.resolved()))


def _on_worker(_: None, job: tuple[str, Config]) -> Record:
    return _compared(*job, worker_builder(), None)


def runs(
    study: Study, numbers: Iterable[int], cluster: Cluster | None, progress: Callable[[int], driver.Progress]
) -> Iterator[tuple[int, Record]]:
    """The record of each of these runs, with its number, as they finish."""
    points, builder, running = list(study.points()), Builder(), dict[Any, int]()

    def collect(leaving: int) -> Iterator[tuple[int, Record]]:
        while cluster is not None and len(running) > leaving:
            try:
                future, record = cluster.first_done(running)
            except InputError as error:
                # A run that kills its workers fails alone, but a lost scheduler ends the campaign.
                future = next((future for future in running if future.status == "error"), None)
                if future is None:
                    raise
                record = _failed("", InputError(f"{study.where(points[running[future]])}: {error}"))
            yield running.pop(future), record

    for number in numbers:
        where = study.where(points[number])
        try:
            config = study.config(points[number])
        except InputError as error:
            yield number, _failed(where, error)
            continue
        if cluster is None:
            yield number, _compared(where, config, builder, progress(number))
        else:
            running[cluster.submit(_on_worker, None, (where, config))] = number
            yield from collect(AHEAD * cluster.workers)
    yield from collect(0)


def table_of(study: Study, config: Record, finished: dict[int, Record], hardware: Record) -> Record:
    """The contents of comparison.json. Runs are numbered from 1, as in designs.csv."""
    points, numbers = list(study.points()), sorted(finished)
    return {
        "format": FORMAT,
        "version": __version__,
        **hardware,
        "title": config.get("title") or study.name,
        "complete": len(finished) == len(points),
        "config": config,
        "runs": [
            {"run": number + 1, "sweep": points[number]}
            | {key: value for key, value in finished[number].items() if key != "rows"}
            for number in numbers
        ],
        "rows": [
            {"run": number + 1} | points[number] | row
            for number in numbers
            for row in finished[number]["rows"]
        ],
    }


def _records_in(table: Record) -> dict[int, Record]:
    """The inverse of `table_of`, for the runs that did not fail."""
    found: dict[int, Record] = {
        run["run"]: {key: run[key] for key in run if key not in ("run", "sweep")} | {"rows": []}
        for run in table["runs"]
    }
    columns = list(_row(comparison.Row("", "")))
    for row in table["rows"]:
        found[row["run"]]["rows"].append({key: row[key] for key in columns})
    return {number - 1: record for number, record in found.items() if not record["error"]}


class CampaignFolder:
    """The files of a campaign. Its checkpoints are in campaign/, apart from those of `snd run`."""

    def __init__(self, path: Path, config: Record) -> None:
        self.path, self.config = path, config
        self.checkpoints = Folder(path / "campaign", config)

    def _stored(self) -> dict[int, Record] | None:
        """The runs in comparison.json, if it is a campaign of this config."""
        file = self.path / FILES[0]
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if not holds_another(file, self.config):
                return _records_in(json.loads(file.read_bytes()))
        return None

    @contextlib.contextmanager
    def opened(self, resume: bool) -> Iterator[dict[int, Record]]:
        """The finished runs, if resuming. Those that failed are not among them, and so are tried again."""
        stored = self._stored() if resume else {}
        if stored is None and (self.path / FILES[0]).exists() and not self.checkpoints.path.exists():
            raise InputError(
                f"{self.path / FILES[0]}: is damaged or belongs to a different problem, so --resume cannot "
                "continue it. Run without --resume."
            )
        # While there are checkpoints they are the campaign, and comparison.json may be of an earlier one.
        earlier = {} if any(self.checkpoints.checkpoints.glob("run-*.json")) else stored or {}
        try:
            finished = self.checkpoints.begin(resume)
            for number, record in earlier.items():
                self.checkpoints.keep(number, record)
            yield earlier | finished
        finally:
            self.checkpoints.tidy()
            with contextlib.suppress(OSError):
                self.checkpoints.path.rmdir()

    def publish(self, files: dict[str, bytes], complete: bool) -> None:
        """Write the files. Those of another config, or with runs that this one lacks, move aside first."""
        stored = self._stored()
        kept = len(list(self.checkpoints.checkpoints.glob("run-*.json")))
        write_folder(self.path, files, keep=FILES if stored is None or len(stored) > kept else ())
        if complete:
            self.checkpoints.publish({}, complete=True)
