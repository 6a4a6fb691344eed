"""Whole random configs, each with the values of all its designs. Nothing here imports the product."""

import dataclasses
import functools
import importlib
import pkgutil
from dataclasses import dataclass

import numpy as np

from tests.crosscheck import criteria
from tests.crosscheck.draws import SEEDS_PER_SHAPE, Draws
from tests.crosscheck.limits import Limits
from tests.crosscheck.sensors import Catalogue

# The manual promises values to this relative accuracy. A design that misses a limit by less may pass or fail.
ACCURACY = 1e-6
# Prices are added up exactly but for round-off, so two of them may tie only if they are this close.
PRICE_ACCURACY = 2e-9
# The criteria whose error is absolute, and all those whose values may be negative.
LOGARITHMIC = ("d", "entropy", "mutual_information")
SIGNED = (*LOGARITHMIC, "e", "t")
SHAPE_ATTEMPTS, ATTEMPTS = 50, 4
NOISES = ["narrow"] * 3 + ["wide", "exact"]
QUESTIONS = [["cost"]] * 6 + [["count"]] + [["measure"]] * 4 + [["cost", "measure"]]


@dataclass
class Case:
    """A config, and what is true of its designs. The candidates may be in any order."""

    config: dict
    candidates: list
    """The (place, sensor) of each. A bundle has its first place, and installed copies come first."""
    masks: np.ndarray
    """(design, candidate): every design within [limits]."""
    values: np.ndarray
    """(design, objective)"""
    slack: np.ndarray
    """(design, objective): how far the product's value may be from this one."""
    feasible: np.ndarray
    """The designs that surely meet every limit and requirement, with finite objectives."""
    tolerated: np.ndarray
    """Those, and the designs that miss a limit by no more than round-off."""
    outside: np.ndarray
    """(design, candidate): some designs that break [limits]."""


def families():
    """The modules of families/, by name. CONTRIBUTING.md says what each has."""
    package = importlib.import_module("tests.crosscheck.families")
    names = sorted(module.name for module in pkgutil.iter_modules(package.__path__))
    return {name: importlib.import_module(f"{package.__name__}.{name}") for name in names}


@functools.cache
def _shape(family, first_seed):
    """The first attempt at a shape that leaves a search something to do, and whether it keeps to one plant.

    It does so if it has scenarios, since nearly every new plant would then have to be compiled for.
    """
    draw = families()[family].draw
    for attempt in range(SHAPE_ATTEMPTS):
        case = draw(Draws(family, first_seed, attempt, 0))
        if one_plant := bool(case.config.get("scenarios")):
            case = draw(Draws(family, first_seed, attempt, 0, one_plant))
        if case.feasible.sum() >= 10 and len(case.masks) >= 300:
            break
    return attempt, one_plant


def case_of(family, seed):
    """The config of a seed. Except for every fifth seed, it is drawn again if it is infeasible."""
    shape_attempt, one_plant = _shape(family, seed - seed % SEEDS_PER_SHAPE)
    for attempt in range(ATTEMPTS):
        case = families()[family].draw(Draws(family, seed, shape_attempt, attempt, one_plant))
        if case.feasible.any() or seed % 5 == 4:
            break
    return case


def slack_of(criterion, values):
    """The error allowed in each of a criterion's values. An exact 0 may come out as a tiny number."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    if criterion in ("cost", "count"):
        return PRICE_ACCURACY * sizes
    return ACCURACY * (sizes + (1 if criterion in LOGARITHMIC else 1e-2 * sizes[sizes > 0].min(initial=1)))


def _scenarios(draws, catalogue, plant, others):
    """[[scenarios]], and the (plant, readings) of each."""
    tables, models = [], []
    for number, other in enumerate(others):
        changes = {
            f"plant.{key}": value for key, value in other.table.items() if value != plant.table.get(key)
        }
        noises = catalogue.tables
        if draws.numbers.chance(0.3):
            noises = catalogue.noises(draws)
            changes |= {f"sensors.{at}.{key}": new[key] for at, new in enumerate(noises) for key in new}
        weight = draws.numbers.pick([1, 1, 2.5, 0] if number else [1, 3])
        tables.append({"name": f"mode {number}", "weight": weight, "set": changes})
        models.append((other, catalogue.readings(other, noises)))
    return tables, models or [(plant, catalogue.readings(plant, catalogue.tables))]


def _objective(draws, measure, models, scenarios, designs):
    values = np.array([measure.figures(*model, designs).max(axis=1) for model in models])
    if not scenarios or draws.shape.chance(0.5):
        return measure.table | ({"over": "worst"} if scenarios else {}), values.max(axis=0)
    weights = np.array([scenario["weight"] for scenario in scenarios], float)
    return measure.table, np.average(values[weights > 0], axis=0, weights=weights[weights > 0])


def _limits_for(draws, measure, figures, hopeful, is_exact):
    """(scenario, key) limits for (scenario, design, key) figures. Most are those of a `hopeful` design."""
    rng, is_signed = draws.terms, measure.table["criterion"] in SIGNED
    per_key = measure.per_key and draws.shape.chance(0.4)
    per_scenario = not is_signed and draws.shape.chance(0.3)
    worst = figures.max(axis=(0, 2))
    usable = np.flatnonzero(hopeful & (worst < np.inf) & (worst != 0))
    if len(usable):
        design = usable[np.argsort(worst[usable])][int(rng.random() ** 2 * len(usable))]
    limits = figures[:, design] if len(usable) else np.ones_like(figures[:, 0])
    limits = limits if per_key else limits.max(axis=1, keepdims=True)
    limits = limits if per_scenario else limits.max(axis=0, keepdims=True)
    limits = np.where(limits == 0, limits.max(), limits)
    on_it = 0 if is_exact else 2 * ACCURACY
    return limits + np.abs(limits) * rng.pick(
        [on_it, on_it, on_it, on_it, 0.02, 0.3, 10, -1e-4, -0.1]
    ), per_key


def whole_config(
    draws, plant_in, *, measures=criteria.usual, more_limits=None, noises=NOISES, questions=QUESTIONS
):
    """A `Case` that combines a steady-state plant with sensors, scenarios, criteria and limits.

    Args:
        plant_in: gives the `Plant` in a scenario, from its number; from None, that outside the scenarios.
        measures: gives the criteria to draw from, as `criteria.usual` does.
        more_limits: is called with the `Limits`. It adds keys to their `table`, and calls their `narrow`.
        noises: the kinds of noise to draw from, as `Catalogue` takes them.
        questions: the lists of objectives to draw from, in which `measure` stands for one of `measures`.
    """
    shape = draws.shape
    plant, others = plant_in(None), [plant_in(number) for number in range(shape.pick([0, 0, 0, 0, 2, 3]))]
    if others and any(all(place not in other.rows for other in others) for place in plant.rows):
        others[-1] = plant  # or a line would never run, and its sensors would not be on offer
    may_shut = [place for place in plant.rows if any(place not in other.rows for other in others)]
    plant = dataclasses.replace(plant, may_shut=may_shut)
    noise = shape.pick(noises)
    catalogue = Catalogue(draws, plant, noise)
    scenarios, models = _scenarios(draws, catalogue, plant, others)

    limits = Limits(draws, catalogue.candidates, catalogue.per_place)
    objectives = shape.pick(questions)
    is_priced = objectives[0] != "measure"
    purchases = [[]] * 5 * is_priced + [["budget"], ["budget"], ["count"], ["count", "budget"]]
    limits.limit_purchases(draws, shape.pick(purchases))
    if more_limits:
        more_limits(limits)

    config = {"plant": plant.table, "sensors": catalogue.tables, "limits": limits.table}
    config |= {"scenarios": scenarios, "objective": [], "require": []}
    values, choices = [], measures(plant, noise)
    for name in objectives:
        if name == "measure":
            table, found = _objective(
                draws, shape.pick(choices)(draws, plant), models, scenarios, limits.designs
            )
        else:
            table, found = (
                {"criterion": name},
                limits.masks @ (limits.prices if name == "cost" else 1.0 * ~limits.installed),
            )
        config["objective"].append(table)
        values.append(found)
    tolerated = np.isfinite(values).all(axis=0)
    feasible = tolerated & limits.is_sure

    for number in range(shape.pick([0, 0, 1] if "measure" in objectives else [1, 1, 1, 2, 2, 3])):
        measure = shape.pick(choices)(draws, plant)
        figures = np.array([measure.figures(*model, limits.designs) for model in models])
        at_most, per_key = _limits_for(draws, measure, figures, feasible, noise != "wide")
        written = (at_most if per_key else at_most[:, 0]).tolist()
        config["require"].append(measure.table | {"at_most": written[0]})
        for scenario, limit in zip(scenarios[1:], written[1:], strict=False):
            scenario["set"][f"require.{number}.at_most"] = limit
        excess, doubt = figures - at_most[:, None], slack_of(measure.table["criterion"], at_most)[:, None]
        feasible = feasible & (excess <= 1e-5 * doubt).all(axis=(0, 2))
        tolerated = tolerated & (excess <= doubt).all(axis=(0, 2))

    slack = [
        slack_of(table["criterion"], found) for table, found in zip(config["objective"], values, strict=True)
    ]
    # The designs that the limits took out, and the neighbours of some that they left.
    size, near = len(catalogue.candidates), draws.terms.choice(limits.masks, 32)
    outside = np.vstack([limits.everything, (near[:, None] ^ np.eye(size, dtype=bool)).reshape(-1, size)])
    return Case(
        config,
        [(candidate.places[0], candidate.sensor) for candidate in catalogue.candidates],
        limits.masks,
        np.transpose(values),
        np.transpose(slack),
        feasible,
        tolerated,
        outside[~np.isin(outside @ (1 << np.arange(size)), limits.designs)],
    )
