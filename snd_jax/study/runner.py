"""Run every point of a study, here or on a cluster, keeping each as it finishes."""

from collections.abc import Callable, Iterator
from typing import Any

from snd_jax import __version__
from snd_jax.errors import located
from snd_jax.execution.cluster import Cluster
from snd_jax.execution.devices import describe
from snd_jax.search import driver
from snd_jax.search.checkpoint import Checkpoint
from snd_jax.study import records
from snd_jax.study.build import Builder
from snd_jax.study.cases import Study
from snd_jax.study.config import Config
from snd_jax.study.folder import Folder
from snd_jax.study.records import Record
from snd_jax.study.store import FORMAT, plain


def _solve(
    where: str,
    config: Config,
    point: dict[str, Any],
    builder: Builder,
    earlier: Record | None,
    **watching: Any,
) -> Record:
    with located(where):
        problem = builder.problem(config)
        start = None if earlier is None else records.mask_of(problem.model, earlier["sensors"])
        return plain(
            records.run_record(problem, driver.run(problem, config.settings, start=start, **watching), point)
        )


def _solve_remotely(_: None, job: tuple[str, Config, dict[str, Any]]) -> Record:
    return _solve(*job, Builder(), None)


def _follows(earlier: dict[str, Any], point: dict[str, Any]) -> bool:
    """Whether two points differ only in their limits, so that one's answer is a start for the other."""
    differing = [key for key in point if earlier[key] != point[key]]
    return all(key in ("limits.budget", "limits.count") or key.endswith(".at_most") for key in differing)


def runs(
    study: Study,
    builder: Builder,
    folder: Folder,
    finished: dict[int, Record],
    *,
    cluster: Cluster | None = None,
    checkpoint_seconds: float = 10.0,
    progress: Callable[[int], driver.Progress] | None = None,
) -> Iterator[tuple[int, Record]]:
    """The number and the record of each run that is not yet `finished`. An interrupted run is the last."""
    points = list(study.points())
    waiting = [number for number in range(len(points)) if number not in finished]
    if cluster is not None and len(waiting) >= 2 * cluster.workers:
        # With enough runs to go round, each worker takes whole runs; otherwise they share each search.
        jobs = [(study.where(points[n]), study.config(points[n]), points[n]) for n in waiting]
        for position, record in cluster.as_completed(_solve_remotely, None, jobs):
            folder.keep(waiting[position], record)
            yield waiting[position], record
        return
    known = dict(finished)
    for number in waiting:
        point = points[number]
        earlier = known[number - 1] if number - 1 in known and _follows(points[number - 1], point) else None
        known[number] = record = _solve(
            study.where(point),
            study.config(point),
            point,
            builder,
            earlier,
            cluster=cluster,
            checkpoint=Checkpoint(folder.search_file(number), folder.fingerprint, checkpoint_seconds),
            progress=progress(number) if progress else None,
        )
        if record["stopped"] != "interrupt":
            folder.keep(number, record)
        yield number, record
        if record["stopped"] == "interrupt":
            return


def result_of(study: Study, config: dict[str, Any], finished: dict[int, Record], complete: bool) -> Record:
    """The contents of result.json."""
    return {
        "format": FORMAT,
        "version": __version__,
        **describe(),
        "precision": config.get("search", {}).get("precision", "float64"),
        "name": study.name,
        "complete": complete,
        "config": config,
        "runs": [finished[number] for number in sorted(finished)],
    }
