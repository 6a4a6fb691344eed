"""The records of result.json: a search's result, or a single design, with the config's names."""

import dataclasses
import functools
from collections import defaultdict
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.config.stages import StagedNetwork, unstaged
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.problem import Problem, Result
from snd_jax.problem.notes import Note, code_of
from snd_jax.study.explanations.budget import with_budgets
from snd_jax.study.explanations.contributions import omissions, values_without
from snd_jax.study.explanations.misses import misses
from snd_jax.study.field_map import field_record
from snd_jax.study.store import plain

Record = dict[str, Any]

# Naming the variables that are lost without a sensor takes one `explain` each, so it is done for this many,
# and for fewer past this many candidates.
MOST_EXPLAINED, LARGE = 24, 250
# Of more candidates than this, only those with some relaxed weight, or in the design, are listed.
MOST_WEIGHTS, NO_WEIGHT = 2000, 1e-4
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
    if not isinstance(model := problem.model, Network):
        return [{"at": str(label), "sensor": "sensor", "period": None} for label in problem.labels(mask)]
    records = [_sensor(model.candidates[index]) for index in np.flatnonzero(mask).tolist()]
    if isinstance(model, StagedNetwork):
        staged = (
            row | {"stage": first + 1}
            for row, first in zip(records, model.own.first[mask].tolist(), strict=True)
        )
        return list(staged)
    return records


def sensors(problem: Problem, mask: Bools) -> list[Record]:
    """The new sensors of a design."""
    return _sensors(problem, mask & ~_installed(problem))


def mask_of(network: Network, chosen: list[Record]) -> Bools:
    """The inverse of `sensors`."""
    names = [
        f"{row['at']}:{row['sensor']}" + (f"@{row['period']}" if row["period"] else "") for row in chosen
    ]
    if isinstance(network, StagedNetwork):
        stages = range(1, len(network.budgets) + 1)
        return network.planned(
            [
                [name for name, row in zip(names, chosen, strict=True) if row["stage"] == stage]
                for stage in stages
            ]
        )
    present = [network.candidates[index].spellings()[-1] for index in np.flatnonzero(network.installed)]
    return network.mask(present + names)


def weight_records(problem: Problem, weights: Floats, mask: Bools | None) -> list[Record]:
    """The relaxed weight of each candidate that was to be decided, and whether the design has it."""
    free = ~_installed(problem) & ~problem.forbidden
    if free.sum() > MOST_WEIGHTS:
        free &= (weights > NO_WEIGHT) | (mask is not None and mask)
    return [
        sensor | {"weight": weights[index], "chosen": mask is not None and bool(mask[index])}
        for index, sensor in zip(np.flatnonzero(free).tolist(), _sensors(problem, free), strict=True)
    ]


@functools.lru_cache(maxsize=16)
def _figures(criterion: Criterion, design: bytes) -> Record:
    mask = np.frombuffer(design, bool).copy()
    return {"value": values_of(criterion, mask[None])[0], "details": criterion.explain(mask)}


def _explained(problem: Problem, criterion: Criterion, mask: Bools) -> Record:
    """The value and the details of a design, with the uncertainty budgets."""
    figures, network = _figures(criterion, mask.tobytes()), problem.model
    if not isinstance(network, Network):
        return figures

    def describe(index: int) -> Record:
        candidate, name = network.candidates[index], network.label(index)
        if candidate.bundle and not name.startswith(candidate.sensor):  # the type is on several streams
            name = f"{candidate.sensor} at {candidate.place.rpartition('.')[0] or candidate.place}"
        return {"sensor": name, "at": candidate.place}

    details = with_budgets(figures["details"], criterion, mask, describe, network.covariance is not None)
    return figures | {"details": details}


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


def _achieved(problem: Problem, mask: Bools) -> Record:
    """The `details` and the `requirements` of a design."""
    main, installed = main_criterion(problem), _installed(problem).tobytes()
    criteria = dict.fromkeys([main, *(requirement.criterion for requirement in problem.require)])
    figures = {criterion: _explained(problem, criterion, mask) for criterion in criteria}
    required = [
        {"name": requirement.name, "at_most": requirement.at_most, "relative": requirement.relative}
        | figures[requirement.criterion]
        | {"before": _keys_only(_figures(requirement.criterion, installed))}
        for requirement in problem.require
    ]
    return {"details": figures[main]["details"], "requirements": required}


def _stages(problem: Problem, mask: Bools) -> Record:
    """For a staged problem, `stages`: what is bought in each, what it costs, and the value after it."""
    if not isinstance(model := problem.model, StagedNetwork):
        return {}
    designs, objective = model.designs(mask), model.once.objectives[0]
    bought = [mask & ~model.installed & (model.own.first == stage) for stage in range(len(designs))]
    return {
        "stages": [
            {"sensors": _sensors(problem, new), "cost": new @ problem.costs, "value": value, "budget": budget}
            for new, value, budget in zip(bought, values_of(objective, designs), model.budgets, strict=True)
        ]
    }


def design_record(problem: Problem, mask: Bools) -> Record:
    """One given design, as `snd evaluate` reports it."""
    values = [values_of(objective, mask[None])[0] for objective in problem.objectives]
    once, final = unstaged(problem, mask)
    record = {
        "sensors": sensors(problem, mask),
        "value": values[0],
        "values": values,
        "cost": mask @ problem.costs,
        **_stages(problem, mask),
        **_achieved(once, final),
    }
    missed = list(misses(problem, mask, [row["value"] for row in record["requirements"]]))
    missed += [{"limit": "objective", "objective": at} for at, value in enumerate(values) if value == np.inf]
    record |= {"feasible": not missed, "misses": missed}
    if problem.objectives[0].traits.sampled:
        record["standard_error"] = problem.objectives[0].standard_error(mask[None])[0]
    return record


def contributions(problem: Problem, mask: Bools) -> list[Record]:
    """Each new sensor with its cost and, unless that takes long, what would be had it not been bought."""
    main, changes = main_criterion(problem), omissions(problem, mask, _installed(problem))
    records = [
        sensor | {"cost": price}
        for sensor, price in zip(sensors(problem, mask), problem.costs[changes.bought], strict=True)
    ]
    without = {
        criterion: values_without(criterion, changes, _figures(criterion, mask.tobytes())["value"])
        for criterion in dict.fromkeys([main, *(requirement.criterion for requirement in problem.require)])
    }
    if (values := without[main]) is None:
        return records
    required = [found for need in problem.require if (found := without[need.criterion]) is not None]
    most = MOST_EXPLAINED * min(LARGE / problem.size, 1) ** 2 / max(len(main.structure().parts) / 4, 1)
    explaining = (values == np.inf).sum() <= most and not main.traits.sampled
    for number, record in enumerate(records):
        record["value_without"] = values[number]
        if changes.staying[number]:
            record["staying"] = [_sensor(problem.model.candidates[old]) for old in changes.staying[number]]
        if explaining and values[number] == np.inf:
            record["variables_lost"] = main.explain(changes.design(number)).get("not_estimable", [])
        if 0 < len(required) == len(problem.require):
            record["requirements_without"] = figures = [found[number] for found in required]
            record["serves"] = [at for at, need in enumerate(problem.require) if figures[at] > need.ceiling]
    return records


def _alternatives(result: Result, new: Bools) -> Bools:
    """Which runners-up are more than a design that is no worse, with sensors added."""
    if result.mask is None:
        return np.ones(len(result.runners_up), bool)
    designs = np.vstack([result.mask, result.ties, result.runners_up])
    designs = designs[:, new & designs.any(axis=0)]
    others = range(1 + len(result.ties), len(designs))
    return np.array([(designs[:at] > designs[at]).any(axis=1).all() for at in others], bool)


def _listable(masks: Bools, new: Bools) -> Bools:
    """The first of the designs, as many as list `MOST_LISTED` new sensors between them, but at least one."""
    return masks[: max(int(((masks & new).sum(axis=1).cumsum() <= MOST_LISTED).sum()), 1)]


def _purchase(problem: Problem, mask: Bools) -> Record:
    """What a design achieves, and what each of its sensors does for that."""
    installed = _installed(problem)
    record = _achieved(problem, mask) | field_record(problem, mask, installed)
    record["before"] = _figures(main_criterion(problem), installed.tobytes())
    record["contributions"] = contributions(problem, mask)
    if (replaced := installed & ~mask).any():
        record["replaced"] = _sensors(problem, replaced)
    return record


def _add_stages(rows: list[Record], staged: list[Record]) -> None:
    """Enter in each row the stage in which its sensor is bought."""
    stages = defaultdict(list)
    for sensor in staged:
        stages[sensor["at"], sensor["sensor"], sensor["period"]].append(sensor["stage"])
    for row in rows:
        row["stage"] = stages[row["at"], row["sensor"], row["period"]].pop(0)


def _was_relaxed(problem: Problem, result: Result) -> bool:
    """Whether the weights are of the method or its proof. Those for a price only guide the first designs."""
    objective = problem.objectives[0]
    bounds_it = objective.traits.convex or objective.lower_bound() is not None
    return result.method == "relax" or (bounds_it and not objective.traits.linear)


def run_record(problem: Problem, result: Result, point: dict[str, Any]) -> Record:
    """One entry of `runs`."""
    mask, front, new = result.mask, result.front, ~_installed(problem)

    def priced(design: Bools) -> Record:
        return {"sensors": _sensors(problem, design & new), "cost": design @ problem.costs}

    is_real, once = _alternatives(result, new), unstaged(problem, problem.installed)[0]
    ties, runners_up = _listable(result.ties, new), _listable(result.runners_up[is_real], new)
    notes = list(result.notes)
    if len(ties) < len(result.ties):
        cut = f"The designs are large, so only {len(ties)} of the {len(result.ties)} ties found are listed."
        notes.append(Note(cut, "ties"))
    record: Record = {
        "sweep": point,
        "objectives": problem.names,
        **{key: getattr(result, key) for key in ("method", "status", "value", "bound", "cost")},
        "sensors": [] if mask is None else _sensors(problem, mask & new),
        "installed": _sensors(once, _installed(once)),
        "ties": [_sensors(problem, tie & new) for tie in ties],
        "tie_costs": ties @ problem.costs,
        "runners_up": [
            priced(design) | {"value": value}
            for design, value in zip(runners_up, result.runner_up_values[is_real], strict=False)
        ],
        **{key: getattr(result, key) for key in ("evaluated", "seconds", "stopped", "history")},
        "notes": list(map(str, notes)),
        "note_codes": list(map(code_of, notes)),
        "plan": result.plan and dataclasses.asdict(result.plan),
        "details": {},
        "requirements": [],
    }
    if mask is not None:
        record |= _stages(problem, mask) | _purchase(*unstaged(problem, mask))
        if "stages" in record:
            _add_stages(record["contributions"], record["sensors"])
    if result.weights is not None and _was_relaxed(problem, result):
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
        problem, mask = unstaged(problem, mask)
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
