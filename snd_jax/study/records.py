"""The records of result.json: a search's result, or a single design, with the config's names."""

import dataclasses
import functools
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, dtype_of, values_of
from snd_jax.errors import InputError
from snd_jax.execution.lanes import map_rows
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.problem import Problem, Result
from snd_jax.study.field_map import field_record
from snd_jax.study.store import plain

Record = dict[str, Any]

# Naming the variables that are lost without a sensor takes one `explain` each, so it is done for this many.
MOST_EXPLAINED = 24
# Past this many candidates, a factorisation for each sensor of a design would take longer than the search.
LARGE = 250
# Scoring a design without each of its sensors is quadratic, so it stops at this many sensors × candidates.
MOST_LEAVE_ONE_OUT = 10_000_000
# The ties of a run list at most this many sensors in all, and so do its runners-up.
MOST_LISTED = 50_000


def _installed(problem: Problem) -> Bools:
    """The sensors that are there already. A network also knows those that a purchase may replace."""
    return problem.model.installed if isinstance(problem.model, Network) else problem.installed


def _sensor(candidate: Candidate) -> Record:
    record: Record = {"at": candidate.place, "sensor": candidate.sensor, "period": candidate.period}
    if candidate.bundle:
        record["places"] = candidate.places
    return record


def _sensors(problem: Problem, mask: Bools) -> list[Record]:
    if not isinstance(problem.model, Network):
        return [{"at": str(label), "sensor": "sensor", "period": None} for label in problem.labels(mask)]
    return [_sensor(problem.model.candidates[index]) for index in np.flatnonzero(mask).tolist()]


def sensors(problem: Problem, mask: Bools) -> list[Record]:
    """The new sensors of a design."""
    return _sensors(problem, mask & ~_installed(problem))


def mask_of(network: Network, chosen: list[Record]) -> Bools:
    """The inverse of `sensors`."""
    names = [
        f"{row['at']}:{row['sensor']}" + (f"@{row['period']}" if row["period"] else "") for row in chosen
    ]
    present = [network.candidates[index].spellings()[-1] for index in np.flatnonzero(network.installed)]
    return network.mask(present + names)


def weight_records(problem: Problem, weights: Floats, mask: Bools | None) -> list[Record]:
    """The relaxed weight of each candidate that was to be decided, and whether the design has it."""
    free = ~_installed(problem) & ~problem.forbidden
    return [
        sensor | {"weight": weights[index], "chosen": mask is not None and bool(mask[index])}
        for index, sensor in zip(np.flatnonzero(free).tolist(), _sensors(problem, free), strict=True)
    ]


@functools.lru_cache(maxsize=16)
def _figures(criterion: Criterion, design: bytes) -> Record:
    mask = np.frombuffer(design, bool).copy()
    return {"value": values_of(criterion, mask[None])[0], "details": criterion.explain(mask)}


def main_criterion(problem: Problem) -> Criterion:
    """The criterion that explains a design: the first that is not a price."""
    curved = (criterion for criterion in problem.criteria if not criterion.traits.linear)
    return next(curved, problem.objectives[0])


def _keys_only(figures: Record) -> Record:
    """The value, and the details of the variables that the criterion asks about."""
    details = {key: value for key, value in figures["details"].items() if key != "charts"}
    if "variables" in details:
        details["variables"] = [row for row in details["variables"] if row.get("key", True)]
    return figures | {"details": details}


def _requirements(problem: Problem, mask: Bools) -> list[Record]:
    return [
        {"name": requirement.name, "at_most": requirement.at_most, "relative": requirement.relative}
        | _figures(requirement.criterion, mask.tobytes())
        | {"before": _keys_only(_figures(requirement.criterion, _installed(problem).tobytes()))}
        for requirement in problem.require
    ]


def design_record(problem: Problem, mask: Bools) -> Record:
    """One given design, as `snd evaluate` reports it."""
    values = [values_of(objective, mask[None])[0] for objective in problem.objectives]
    record = {
        "sensors": sensors(problem, mask),
        "value": values[0],
        "values": values,
        "cost": mask @ problem.costs,
        "feasible": bool(problem.feasible(mask)),
        "details": _figures(main_criterion(problem), mask.tobytes())["details"],
        "requirements": _requirements(problem, mask),
    }
    if problem.objectives[0].traits.sampled:
        record["standard_error"] = problem.objectives[0].standard_error(mask[None])[0]
    return record


def _rank_one_removals(criterion: Criterion, part: tuple[Any, Any]) -> Any:
    estimate = criterion.swaps()
    assert estimate is not None
    return estimate(criterion, *part)[:, :, -1]


def _leave_one_out(criterion: Criterion, mask: Bools, chosen: Ints) -> Floats:
    """The value of the design without each of the candidates `chosen`."""
    if len(mask) > LARGE and len(chosen) and criterion.swaps() is not None:
        part = mask[None].astype(dtype_of(criterion)), chosen[None]
        return map_rows(_rank_one_removals, criterion, part, 1)[0]
    return values_of(criterion, mask & (np.arange(len(mask)) != chosen[:, None]))


def contributions(problem: Problem, mask: Bools) -> list[Record]:
    """Each new sensor with its cost and, unless the design is very large, the value without it."""
    criterion, chosen = main_criterion(problem), np.flatnonzero(mask & ~_installed(problem))
    records = [
        sensor | {"cost": price}
        for sensor, price in zip(sensors(problem, mask), problem.costs[chosen], strict=True)
    ]
    if len(chosen) * problem.size > MOST_LEAVE_ONE_OUT:
        return records
    values = _leave_one_out(criterion, mask, chosen)
    most = MOST_EXPLAINED * min(LARGE / problem.size, 1) ** 2
    explaining = (values == np.inf).sum() <= most and not criterion.traits.sampled
    for record, index, value in zip(records, chosen, values, strict=True):
        record["value_without"] = value
        if explaining and value == np.inf:
            fewer = mask & (np.arange(problem.size) != index)
            record["variables_lost"] = criterion.explain(fewer).get("not_estimable", [])
    return records


def _listable(masks: Bools, new: Bools) -> Bools:
    """The first of the designs, as many as list `MOST_LISTED` new sensors between them, but at least one."""
    return masks[: max(int(((masks & new).sum(axis=1).cumsum() <= MOST_LISTED).sum()), 1)]


def run_record(problem: Problem, result: Result, point: dict[str, Any]) -> Record:
    """One entry of `runs`."""
    mask, front, new = result.mask, result.front, ~_installed(problem)

    def priced(design: Bools) -> Record:
        return {"sensors": _sensors(problem, design & new), "cost": design @ problem.costs}

    ties, runners_up = _listable(result.ties, new), _listable(result.runners_up, new)
    record: Record = {
        "sweep": point,
        "objectives": problem.names,
        **{key: getattr(result, key) for key in ("method", "status", "value", "bound", "cost")},
        "sensors": [] if mask is None else _sensors(problem, mask & new),
        "installed": _sensors(problem, _installed(problem)),
        "ties": [_sensors(problem, tie & new) for tie in ties],
        "tie_costs": ties @ problem.costs,
        "runners_up": [
            priced(design) | {"value": value}
            for design, value in zip(runners_up, result.runner_up_values, strict=False)
        ],
        **{key: getattr(result, key) for key in ("evaluated", "seconds", "stopped", "history")},
        "notes": list(result.notes),
        "plan": result.plan and dataclasses.asdict(result.plan),
        "details": {},
        "requirements": [],
    }
    if len(ties) < len(result.ties):
        note = f"The designs are large, so only {len(ties)} of the {len(result.ties)} ties found are listed."
        record["notes"].append(note)
    if mask is not None:
        criterion = main_criterion(problem)
        record["details"] = _figures(criterion, mask.tobytes())["details"]
        record["requirements"] = _requirements(problem, mask)
        record["before"] = _figures(criterion, _installed(problem).tobytes())
        record["contributions"] = contributions(problem, mask)
        record |= field_record(problem, mask, ~new)
        if (replaced := ~new & ~mask).any():
            record["replaced"] = _sensors(problem, replaced)
    if result.weights is not None:
        record["weights"] = weight_records(problem, result.weights, mask)
    if result.indistinct is not None:
        record["standard_error"] = result.standard_error
        record["indistinct"] = [_sensors(problem, row & new) for row in _listable(result.indistinct, new)]
    if front is not None:
        record["front"] = [
            priced(design) | {"values": values}
            for design, values in zip(front.masks, front.values, strict=True)
        ]
        record |= {
            "knee": front.knee,
            "hypervolume": front.hypervolume,
            "hypervolume_reference": front.reference,
        }
    return record


def _solved(result: Result) -> Problem:
    if not isinstance(result, Result) or result.problem is None:
        raise InputError(f"A plot takes what snd.solve or snd.run returns, not a {type(result).__name__}.")
    return result.problem


def plotted_record(result: Result, *, explained: bool) -> Record:
    """The part of a run's record that the plots draw. It has the variables' figures only if `explained`."""
    problem, mask = _solved(result), result.mask
    record: Record = {
        "objectives": problem.names,
        "history": result.history,
        "sensors": [] if mask is None else sensors(problem, mask),
        "installed": _sensors(problem, _installed(problem)),
    }
    if result.weights is not None:
        record["weights"] = weight_records(problem, result.weights, mask)
    if result.front is not None:
        record |= {"front": [{"values": values} for values in result.front.values], "knee": result.front.knee}
    if explained and mask is not None:
        record |= field_record(problem, mask, _installed(problem))
        criterion = main_criterion(problem)
        record["details"] = criterion.explain(mask)
        record["before"] = {"details": criterion.explain(_installed(problem))}
    return plain(record)


def plotted_plant(result: Result) -> Record:
    """The flowsheet of a result's problem as a [plant] table."""
    model = _solved(result).model
    whole = getattr(model, "plant", model)
    plant = getattr(whole, "flowsheet", whole)
    if not isinstance(plant, Flowsheet):
        raise InputError(
            "The problem has no flowsheet. Give it the plant, as in snd.Problem(..., model=plant)."
        )
    streams = [
        {"name": stream.name, "from": stream.source, "to": stream.target, "flow": stream.flow}
        for stream in plant.streams
    ]
    ends = {row[end] for row in streams for end in ("from", "to")}
    table = {"streams": streams, "surroundings": ends - {None, *plant.units}, "tanks": plant.tanks}
    return table | {"components": getattr(whole, "properties", ())}
