"""Compare the product with the brute force on one config: its model, cuts, bounds and results."""

import contextlib
import dataclasses
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.base import values_of
from snd_jax.errors import InputWarning
from snd_jax.search import driver
from snd_jax.search.registry import METHODS, Settings
from tests.crosscheck import bounds
from tests.crosscheck.generator import case_of

SETTINGS = {"generations": 6, "population": 16, "roundings": 16, "starts": 2, "time_limit": 120}
MUST_PROVE = ("enumerate", "exact", "cuts", "milp")
MUST_FIND = (*MUST_PROVE, "auto", "relax", "local_search")
SAMPLE = 128  # designs whose values are compared
TUNING = {
    # No result may depend on the machine's pace.
    "snd_jax.search.tuning.GRACE_SECONDS": 600.0,
    # These bounds are meant for large problems, and would otherwise never be met.
    "snd_jax.search.tree.bounds.newton.LEAST_DESIGNS": 0,
    "snd_jax.search.tree.bounds.cutting_planes.FEWEST_CANDIDATES": 0,
    "snd_jax.plants.spatial.field.FEW_MODES": 3,
    # Chunks of the usual size would be nearly all padding.
    "snd_jax.search.relaxation.dual.NARROW": 2,
    "snd_jax.execution.chunks.CPU_MOST": 64,
    "snd_jax.search.cuts.minimal_cover.CHAINS": 4,
}


def _in_order_of(problem, case):
    """The case with its candidates numbered as the problem's are."""
    left = list(case.candidates)
    order = []
    for candidate in problem.model.candidates:
        order.append(left.index((candidate.place, candidate.sensor)))
        left[order[-1]] = None
    assert not any(left), f"these candidates are not on offer: {left}"
    return dataclasses.replace(case, masks=case.masks[:, order], outside=case.outside[:, order])


def model_faults(problem, case, rng, done):
    """Do the limits, the values and the requirements mean what the brute force takes them to mean?"""
    if problem.within_limits(case.outside).any():
        yield f"{problem.labels(case.outside[problem.within_limits(case.outside)][0])} passes the limits"
    if not (within := problem.within_limits(case.masks[case.feasible])).all():
        yield f"{problem.labels(case.masks[case.feasible][~within][0])} fails the limits"
    best = np.argsort(np.where(case.feasible, case.values[:, 0], np.inf))[: SAMPLE // 4]
    rows = np.append(best, rng.permutation(len(case.masks))[: SAMPLE - len(best)])
    masks, done["values"] = case.masks[rows], done["values"] + len(rows)
    for objective, values, slack in zip(
        problem.objectives, case.values[rows].T, case.slack[rows].T, strict=True
    ):
        found = values_of(objective, masks)
        for row in np.flatnonzero((found < values - slack) | (found > values + slack))[:1]:
            yield f"{problem.labels(masks[row])} scores {found[row]}, not {values[row]}"
    passes = problem.feasible(masks)
    for row in np.flatnonzero(np.where(passes, ~case.tolerated[rows], case.feasible[rows]))[:1]:
        yield f"{problem.labels(masks[row])} wrongly {'meets' if passes[row] else 'fails'} the requirements"


def _design_faults(problem, case, masks, values):
    for mask, value in zip(masks, values, strict=True):
        rows = np.flatnonzero((case.masks == mask).all(axis=1) & case.tolerated)
        if not len(rows):
            yield f"returns {problem.labels(mask)}, which is not feasible"
        elif (np.abs(value - case.values[rows[0]]) > case.slack[rows[0]]).any():
            yield f"gives {problem.labels(mask)} the value {value}, not {case.values[rows[0]]}"


def result_faults(problem, case, method, seed, done):
    """Is what `method` claims true, and does it claim what it should?"""
    # Explaining why a problem is infeasible solves several others, so it is left to `auto`.
    result = driver.run(problem, Settings(method, seed, **SETTINGS), diagnose=method == "auto")
    done[f"{result.status} by {method}"] += 1
    ceilings = (case.values + case.slack)[case.feasible]
    best = ceilings[:, 0].min(initial=np.inf)
    if result.status not in ("optimal", "infeasible") and method in MUST_PROVE:
        yield f"ends as {result.status}: {result.notes}"
    if result.mask is None:
        fullest = case.masks[case.masks.sum(axis=1).argmax()]
        is_easy = (case.masks[case.feasible] >= fullest).all(axis=1).any()
        if len(ceilings) and (
            result.status == "infeasible" or method in MUST_FIND or (is_easy and method != "cutsets")
        ):
            yield f"says {result.status}, but {len(ceilings)} designs are feasible"
    elif result.front is not None:
        yield from _design_faults(problem, case, result.front.masks, result.front.values)
        is_matched = (result.front.values[:, None] <= ceilings).all(axis=2).any(axis=0)
        if result.status == "optimal" and not is_matched.all():
            yield f"proves a front that lacks {ceilings[~is_matched][0]}"
    else:
        yield from _design_faults(problem, case, [result.mask], [result.value])
        if result.status == "optimal" and result.value > best:
            yield f"proves {result.value}, but the optimum is {case.values[case.feasible].min()}"
    highest = max(-np.inf if result.bound is None else result.bound, result.history[:, 2].max())
    if len(problem.objectives) == 1 and highest > best:
        yield f"reports the bound {highest}, but the optimum is {case.values[case.feasible].min()}"


def every_check():
    """The names that `faults` takes: the methods, and the checks of cuts and bounds with no incumbent."""
    return ["auto", *METHODS, "separators", "node bounds", *(f"bounds of {name}" for name in bounds.BOUNDING)]


def _check(name, problem, case, seed, done):
    rng = np.random.default_rng(seed)
    method = name.removeprefix("bounds of ")
    if name == "separators":
        yield from bounds.separator_faults(problem, case, rng, done)
    elif name == "node bounds":
        yield from bounds.node_bound_faults(problem, case, rng, done)
    elif method == "auto" or driver.why_not_applicable(method, problem) is None:
        # `auto` goes on to loosened problems, whose cuts need not hold for this one.
        watch = contextlib.nullcontext([]) if method == "auto" else bounds.watching_cuts(problem, case, done)
        with watch as false_cuts:
            if name == method:
                yield from result_faults(problem, case, method, seed, done)
            else:
                yield from bounds.search_bound_faults(problem, case, Settings(method, seed, **SETTINGS), done)
        yield from false_cuts[:1]


def _caught(label, found):
    try:
        yield from (f"{label}: {fault}" for fault in found)
    except Exception:
        yield f"{label}: {traceback.format_exc(limit=-2)}"


def faults(family, seeds, done, checks):
    """A sentence for each thing that is wrong on some seeds of one shape. `done` counts what was checked.

    `checks` is a list of names, or gives them for each problem in turn, as the classes of schedules.py do.
    """

    def of_seed(seed):
        case = case_of(family, seed)
        problem = Builder().problem(validate(case.config, Path(), False))
        case = _in_order_of(problem, case)
        if wrong := list(model_faults(problem, case, np.random.default_rng(seed), done)):
            yield from wrong
            return
        for name in checks(problem) if callable(checks) else checks:
            yield from _caught(name, _check(name, problem, case, seed, done))

    with warnings.catch_warnings(), contextlib.ExitStack() as patches:
        # A search that has to withdraw a bound warns of it, and that bound was false all the same.
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        warnings.simplefilter("ignore", InputWarning)
        for target, value in TUNING.items():
            patches.enter_context(mock.patch(target, value))
        for seed in seeds:
            done["configs"] += 1
            yield from _caught(f"{family} {seed}", of_seed(seed))
