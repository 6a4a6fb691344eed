"""Run every point of a study, here or on a cluster, keeping each as it finishes."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from snd_jax import __version__
from snd_jax.config.build import Builder
from snd_jax.config.model import Config
from snd_jax.errors import located
from snd_jax.execution.cluster import Cluster
from snd_jax.search import driver
from snd_jax.search.checkpoint import Checkpoint, Held
from snd_jax.study import records
from snd_jax.study.cases import Study
from snd_jax.study.folder import Folder
from snd_jax.study.labels import labelled_result
from snd_jax.study.records import Record
from snd_jax.study.store import FORMAT, plain

# The methods that can share one search among workers.
SHARING = ("auto", "enumerate", "exact")
# A worker sends a run's checkpoint back after this many seconds, and from then on after the checkpoint
# interval or this share of the run's time so far.
FIRST_TURN, TURN_SHARE = 2.0, 0.1
UNFIT_START = "The design in `search.start` misses a limit, so it was not used. `snd evaluate` says which."


def _solve(
    where: str,
    config: Config,
    point: dict[str, Any],
    builder: Builder,
    earlier: Record | None,
    **options: Any,
) -> Record:
    with located(where):
        problem = builder.problem(config)
        starts = [] if earlier is None else [records.mask_of(problem.model, earlier["sensors"])]
        starts += [] if config.search.start is None else [problem.model.mask(config.search.start)]
        result = driver.run(problem, config.settings, start=starts or None, **options)
        record = plain(records.run_record(problem, result, point))
        if config.search.start is not None and not problem.feasible(starts[-1]):
            record["notes"].append(UNFIT_START)
            record["note_codes"].append("")
        notes, plant = builder.notes(config), problem.model.plant
        # Nominal values that were reconciled or worked out are not the config's.
        if notes or getattr(plant, "quantities", None) or getattr(plant, "phases", None):
            record["nominal"] = plain(dict(zip(plant.places, plant.nominal, strict=True)))
        codes = ["input"] * len(notes) + record["note_codes"]
        return record | {"notes": notes + record["notes"], "note_codes": codes}


@functools.cache
def worker_builder() -> Builder:
    return Builder()


def _take_turn(_: None, job: tuple[str, Config, dict[str, Any], Held, float]) -> tuple[Record, Held]:
    where, config, point, held, turn = job
    return _solve(where, config, point, worker_builder(), None, checkpoint=held, turn=turn), held


def _spread(
    study: Study, folder: Folder, checkpoints: dict[int, Checkpoint], cluster: Cluster
) -> Iterator[tuple[int, Record]]:
    """Whole runs on the workers. A long one comes back now and then, to be saved here and sent on."""
    points = list(study.points())

    def send(number: int, held: Held, seconds: float) -> Any:
        turn = max(FIRST_TURN, min(seconds, checkpoints[number].interval), TURN_SHARE * seconds)
        point = points[number]
        return cluster.submit(_take_turn, None, (study.where(point), study.config(point), point, held, turn))

    running = {send(number, Held(saved.load()), 0.0): number for number, saved in checkpoints.items()}
    while running:
        future, (record, held) = cluster.first_done(running)
        number = running.pop(future)
        if record["stopped"] == "interrupt":
            checkpoints[number].save(held.parts)
            running[send(number, held, record["seconds"])] = number
        else:
            folder.keep(number, record)
        yield number, record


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
    """The number and the record of each run that is not yet `finished`.

    A record that was stopped by "interrupt" is the best so far; a later one of the same number replaces it.
    """
    points = list(study.points())
    waiting = {
        number: Checkpoint(folder.search_file(number), folder.fingerprint, checkpoint_seconds)
        for number in range(len(points))
        if number not in finished
    }
    if cluster is not None:
        # With enough runs to go round, each worker takes whole runs; otherwise they share each search.
        methods = (study.config(points[number]).settings.method for number in waiting)
        if len(waiting) >= 2 * cluster.workers or not all(method in SHARING for method in methods):
            yield from _spread(study, folder, waiting, cluster)
            return
    known = dict(finished)
    for number, checkpoint in waiting.items():
        point = points[number]
        earlier = known[number - 1] if number - 1 in known and _follows(points[number - 1], point) else None
        known[number] = record = _solve(
            study.where(point),
            study.config(point),
            point,
            builder,
            earlier,
            cluster=cluster,
            checkpoint=checkpoint,
            progress=progress(number) if progress else None,
        )
        if record["stopped"] != "interrupt":
            folder.keep(number, record)
        yield number, record
        if record["stopped"] == "interrupt":
            return


def result_of(
    study: Study, config: dict[str, Any], finished: dict[int, Record], hardware: Record, complete: bool
) -> Record:
    """The contents of result.json."""
    result = {
        "format": FORMAT,
        "version": __version__,
        **hardware,
        "precision": config.get("search", {}).get("precision", "float64"),
        "name": study.name,
        "complete": complete,
        "config": config,
        "runs": [finished[number] for number in sorted(finished)],
    }
    return labelled_result(result)
