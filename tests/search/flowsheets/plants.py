"""Seeded upgrade problems on one small flowsheet, with every design scored by plain linear algebra."""

import itertools
from fractions import Fraction
from functools import cache

import numpy as np

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate

# A train with a bypass, a recycle, a side draw and two parallel pipes.
ENDS = ["-A", "AB", "AC", "BC", "BD", "CD", "CD", "D-", "DA", "B-"]
NAMES = [f"S{number}" for number in range(len(ENDS))]
BALANCES = np.array([[(to == unit) - (source == unit) for source, to in ENDS] for unit in "ABCD"])
KEYS = ["S0", "S3", "S7"]


def problem(objective, require=(), *, seed, decades=2, limits=None, grades=2):
    """The first four streams have a choice of `grades` meters, and the others have one."""
    rng = np.random.default_rng(seed)
    sd, cost = 10 ** rng.uniform(0, decades, len(ENDS)), rng.integers(10, 60, len(ENDS))
    streams = [
        {"name": name, "from": source.strip("-"), "to": to.strip("-")}
        for name, (source, to) in zip(NAMES, ENDS, strict=True)
    ]
    sensors = [{"name": "plain", "sd": sd.tolist(), "cost": cost.tolist()}]
    if grades > 1:
        finer = {"sd": (sd[:4] * rng.uniform(0.2, 0.8, 4)).tolist(), "cost": (cost[:4] + 25).tolist()}
        sensors.append({"name": "fine", "at": NAMES[:4]} | finer)
    data = {"plant": {"kind": "flowsheet", "streams": streams}, "sensors": sensors, "objective": objective}
    return Builder().problem(validate(data | {"require": list(require), "limits": limits or {}}, None, False))


def designs(problem):
    """Every design that keeps the constraints."""
    masks = np.array(list(itertools.product((False, True), repeat=problem.size)))
    return masks[problem.within_limits(masks)]


def with_limit(problem, share):
    """`problem`, with each requirement at a limit that this share of the estimating designs meet."""
    masks, require = designs(problem), []
    for requirement in problem.require:
        values = np.asarray(requirement.criterion(masks))
        limit = np.quantile(values[np.isfinite(values)], share, method="lower")
        require.append(snd.Requirement(requirement.criterion, limit))
    return problem.replace(require=require)


def brute_force(problem):
    """The feasible designs, and the least value among them."""
    masks = designs(problem)
    masks = masks[problem.feasible(masks)]
    return masks, np.asarray(problem.objectives[0](masks)).min(initial=np.inf)


@cache
def exact_variances(variances):
    """Each reconciled flow's variance, in rational arithmetic. An unmeasured stream has a huge variance."""
    spread = np.array([Fraction(10**40) if value == np.inf else Fraction(value) for value in variances])
    weighted = BALANCES.astype(object) * spread
    work = np.hstack([weighted @ BALANCES.T.astype(object), weighted])
    for row in range(len(work)):
        work[row] /= work[row, row]
        work -= np.outer(np.where(np.arange(len(work)) == row, 0, work[:, row]), work[row])
    found = (spread - (weighted * work[:, len(work) :]).sum(axis=0)).astype(float)
    return np.where(found > 1e30, np.inf, found)
