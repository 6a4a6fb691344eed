"""A result, or a single design, in the words of the config: the records that result.json holds."""

import functools
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, dtype_of, values_of
from snd_jax.execution.lanes import map_rows
from snd_jax.plants.candidates import Network
from snd_jax.problem import Problem, Result

Record = dict[str, Any]

# What is lost without a sensor takes an explanation of its own, so it is given for this many at most.
MOST_EXPLAINED = 24
# Past this many candidates, a factorisation for each sensor of a design would take longer than the search.
LARGE = 250


def _sensor(network: Network, index: int) -> Record:
    candidate = network.candidates[index]
    return {"at": candidate.place, "sensor": candidate.sensor, "period": candidate.period}


def sensors(network: Network, mask: Bools) -> list[Record]:
    """The new sensors of a design."""
    return [_sensor(network, index) for index in np.flatnonzero(mask & ~network.installed).tolist()]


def mask_of(network: Network, chosen: list[Record]) -> Bools:
    """The inverse of `sensors`."""
    names = [
        f"{own['at']}:{own['sensor']}" + (f"@{own['period']}" if own["period"] else "") for own in chosen
    ]
    present = [network.candidates[index].spellings()[-1] for index in np.flatnonzero(network.installed)]
    return network.mask(present + names)


def weight_records(network: Network, weights: Floats, mask: Bools | None) -> list[Record]:
    """The relaxed weight of each candidate that was to be decided, beside the design."""
    return [
        _sensor(network, index) | {"weight": weights[index], "chosen": mask is not None and bool(mask[index])}
        for index in np.flatnonzero(~network.installed & ~network.forbidden).tolist()
    ]


@functools.lru_cache(maxsize=16)
def _figures(criterion: Criterion, design: bytes) -> Record:
    mask = np.frombuffer(design, bool).copy()
    return {"value": values_of(criterion, mask[None])[0], "details": criterion.explain(mask)}


def _telling(problem: Problem) -> Criterion:
    """The criterion that says most about a design: the first that is not a price."""
    return next((each for each in problem.criteria if not each.traits.linear), problem.objectives[0])


def _requirements(problem: Problem, mask: Bools) -> list[Record]:
    return [
        {"name": each.name, "at_most": each.at_most, "relative": each.relative}
        | _figures(each.criterion, mask.tobytes())
        for each in problem.require
    ]


def design_record(problem: Problem, mask: Bools) -> Record:
    """One given design, as `snd evaluate` reports it."""
    values = [values_of(objective, mask[None])[0] for objective in problem.objectives]
    record = {
        "sensors": sensors(problem.model, mask),
        "value": values[0],
        "values": values,
        "cost": mask @ problem.costs,
        "feasible": bool(problem.feasible(mask)),
        "details": _figures(_telling(problem), mask.tobytes())["details"],
        "requirements": _requirements(problem, mask),
    }
    if problem.objectives[0].traits.sampled:
        record["standard_error"] = problem.objectives[0].standard_error(mask[None])[0]
    return record


def _each_left_out(criterion: Criterion, part: tuple[Any, Any]) -> Any:
    estimate = criterion.swaps()
    assert estimate is not None
    return estimate(criterion, *part)[:, :, -1]


def contributions(problem: Problem, mask: Bools) -> list[Record]:
    """What the design would be without each of its new sensors."""
    criterion, chosen = _telling(problem), np.flatnonzero(mask & ~problem.installed)
    without = mask & (np.arange(problem.size) != chosen[:, None])
    if problem.size > LARGE and len(chosen) and criterion.swaps() is not None:
        values = map_rows(
            _each_left_out, criterion, (mask[None].astype(dtype_of(criterion)), chosen[None]), 1
        )[0]
    else:
        values = values_of(criterion, without)
    most, records = MOST_EXPLAINED * min(LARGE / problem.size, 1) ** 2, []
    explaining = (values == np.inf).sum() <= most and not criterion.traits.sampled
    for index, fewer, value in zip(chosen.tolist(), without, values, strict=True):
        records.append(_sensor(problem.model, index) | {"cost": problem.costs[index], "value_without": value})
        if explaining and value == np.inf:
            records[-1]["variables_lost"] = criterion.explain(fewer).get("not_estimable", [])
    return records


def run_record(problem: Problem, result: Result, point: dict[str, Any]) -> Record:
    """One entry of `runs`."""
    network, mask, front = problem.model, result.mask, result.front

    def priced(own: Bools) -> Record:
        return {"sensors": sensors(network, own), "cost": own @ problem.costs}

    record: Record = {
        "sweep": point,
        "objectives": problem.names,
        **{key: getattr(result, key) for key in ("method", "status", "value", "bound", "cost")},
        "sensors": [] if mask is None else sensors(network, mask),
        "installed": [_sensor(network, index) for index in np.flatnonzero(problem.installed).tolist()],
        "ties": [sensors(network, tie) for tie in result.ties],
        "tie_costs": result.ties @ problem.costs,
        "runners_up": [
            priced(own) | {"value": value}
            for own, value in zip(result.runners_up, result.runner_up_values, strict=True)
        ],
        **{key: getattr(result, key) for key in ("evaluated", "seconds", "stopped", "notes", "history")},
        "details": {},
        "requirements": [],
    }
    if mask is not None:
        telling = _telling(problem)
        record["details"] = _figures(telling, mask.tobytes())["details"]
        record["requirements"] = _requirements(problem, mask)
        record["before"] = _figures(telling, problem.installed.tobytes())
        record["contributions"] = contributions(problem, mask)
    if result.weights is not None:
        record["weights"] = weight_records(network, result.weights, mask)
    if result.indistinct is not None:
        record["standard_error"] = result.standard_error
        record["indistinct"] = [sensors(network, own) for own in result.indistinct]
    if front is not None:
        record["front"] = [
            priced(own) | {"values": values} for own, values in zip(front.masks, front.values, strict=True)
        ]
        record |= {
            "knee": front.knee,
            "hypervolume": front.hypervolume,
            "hypervolume_reference": front.reference,
        }
    return record
