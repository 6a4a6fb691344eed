"""Seeded small problems of every kind, and their answers by brute force.

The problems of one family have the same shapes whatever the seed, so that they share compiled programs.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint

import snd_jax as snd
from snd_jax import criteria

SIZE = 12


def every_mask(size):
    return np.arange(2**size)[:, None] >> np.arange(size) & 1 == 1


def brute_force(problem):
    """The feasible designs and their objectives, without the product's own test of the limits."""
    masks = every_mask(problem.size)
    new = masks & ~problem.installed
    keep = (masks >= problem.installed).all(axis=1) & ~(masks & problem.forbidden).any(axis=1)
    keep &= (masks @ np.eye(problem.size)[problem.places] <= problem.per_place).all(axis=1)
    if problem.count is not None:
        keep &= new.sum(axis=1) == problem.count
    if problem.budget is not None:
        keep &= new @ problem.costs <= problem.budget + 1e-9
    for constraint in problem.constraints.given:
        used = masks @ constraint.A.toarray().T
        keep &= ((used >= constraint.lb - 1e-9) & (used <= constraint.ub + 1e-9)).all(axis=1)
    masks = masks[keep]
    values = np.stack([np.asarray(criterion(masks)) for criterion in problem.criteria], axis=1)
    objectives = len(problem.objectives)
    keep = np.isfinite(values).all(axis=1)
    keep &= (values[:, objectives:] <= [limit.at_most + 1e-9 for limit in problem.require]).all(axis=1)
    return masks[keep], values[keep, :objectives]


def _readings(rng, unknowns=3):
    """Rows of small whole numbers, so that designs often tie or are singular; and variances."""
    rows = rng.integers(-1, 2, (SIZE, unknowns)) * 1.0
    rows[:unknowns] += 3 * np.eye(unknowns)
    rows[~rows.any(axis=1), 0] = 1
    return rng.permutation(rows), rng.choice([0.5, 1, 2], SIZE)


def _dynamics(rng):
    """A plant with one unstable mode."""
    return np.triu(rng.normal(size=(3, 3)), 1) + np.diag([1.05, *rng.uniform(0.2, 0.9, 2)])


def _filter(make, **options):
    def build(rng):
        rows, variance = _readings(rng)
        return make(_dynamics(rng), rows, np.eye(3), variance, **options)

    return build


def _steady(make, **options):
    return lambda rng: make(*_readings(rng), **options)


def _correlated(rng):
    shared = rng.normal(size=(SIZE, 1))
    return criteria.d_optimal(_readings(rng)[0], covariance=np.eye(SIZE) + shared @ shared.T)


def _coverage(mask):
    return -jnp.max(mask * jnp.sin(jnp.arange(36.0)).reshape(3, SIZE) ** 2, axis=1).sum()


FAILURES = {"failure_probability": 0.2, "bias_sd": 4.0, "samples": 64}
CRITERIA = {
    "a": _steady(criteria.a_optimal),
    "d": _steady(criteria.d_optimal),
    "e": _steady(criteria.e_optimal),
    "t": _steady(criteria.t_optimal),
    "g": _steady(criteria.g_optimal),
    "kld": _steady(criteria.kld),
    "kld with a target": _steady(criteria.kld, reference=0.15),
    "a of one": _steady(criteria.a_optimal, of=[[1, 0, 0]]),
    "correlated": _correlated,
    "kalman": _filter(criteria.kalman),
    "kalman with a horizon": _filter(criteria.kalman, horizon=4, P0=1.0),
    "multirate": _filter(criteria.multirate, periods=[1, 2, 3] * 4, horizon=6, P0=1.0),
    "precision": _steady(criteria.precision),
    "residual_precision": _steady(criteria.residual_precision),
    "loss": _steady(criteria.loss, prices=1.0, **FAILURES),
    "accuracy": _steady(criteria.accuracy, **FAILURES),
    "monotone": lambda rng: criteria.custom(_coverage, SIZE, monotone=True),
}


def _prices(rng):
    return rng.integers(1, 30, SIZE) / 10


def _count(rng, criterion):
    return snd.Problem(criterion, count=int(rng.integers(2, 9)))


def _budget(rng, criterion):
    installed, forbidden = rng.permutation(SIZE)[:2, None]
    limits = {"costs": _prices(rng), "budget": rng.integers(5, 90) / 10}
    return snd.Problem(criterion, installed=installed, forbidden=forbidden, **limits)


def _both(rng, criterion):
    return snd.Problem(criterion, count=int(rng.integers(3, 7)), costs=_prices(rng), budget=rng.uniform(3, 9))


def _catalogue(rng, criterion):
    return snd.Problem(criterion, costs=_prices(rng), budget=rng.uniform(2, 9), places=np.arange(SIZE) // 3)


def _two_per_place(rng, criterion):
    return snd.Problem(criterion, count=int(rng.integers(3, 8)), places=np.arange(SIZE) // 3, per_place=2)


def _limit(rng, criterion):
    """One that some designs meet and most do not; now and then one that none meets."""
    values = np.asarray(criterion(rng.random((8, SIZE)) < 0.7))
    limit = (
        np.median(values[np.isfinite(values)])
        if rng.random() < 0.9
        else float(criterion(np.ones(SIZE))) - 0.01
    )
    return snd.Requirement(criterion, limit)


def _least_cost(rng, criterion):
    prices = _prices(rng)
    return snd.Problem(criteria.cost(prices), costs=prices, require=[_limit(rng, criterion)])


def _required(rng, criterion):
    return snd.Problem(criterion, count=int(rng.integers(5, 9)), require=[_limit(rng, CRITERIA["g"](rng))])


def _cost_front(rng, criterion):
    prices = _prices(rng)
    return snd.Problem([criterion, criteria.cost(prices)], costs=prices)


def _curved_front(rng, criterion):
    return snd.Problem([criterion, CRITERIA["a"](rng)], count=int(rng.integers(4, 8)))


def _row(rng, entries):
    return rng.permutation(np.pad(np.asarray(entries, float), (0, SIZE - len(entries))))


def _linear(rng, criterion):
    """A pair bought together, a group with two limits, fractions of both signs, and a required sensor."""
    constraints = [
        LinearConstraint(_row(rng, [1, -1]), 0, 0),
        LinearConstraint(_row(rng, [1] * 6), rng.integers(1, 3), rng.integers(2, 4)),
        LinearConstraint(
            _row(rng, [*rng.integers(1, 9, 5) / 10, -0.3, -0.5, -0.6]), ub=rng.integers(-4, 4) / 10
        ),
        LinearConstraint(_row(rng, [1]), lb=1),
    ]
    return snd.Problem(criterion, count=int(rng.integers(4, 9)), constraints=constraints)


def _groups(rng):
    return [LinearConstraint(_row(rng, [1] * 5), ub=2), LinearConstraint(_row(rng, [1] * 4), lb=2)]


def _least_cost_with_groups(rng, criterion):
    return _least_cost(rng, criterion).replace(constraints=_groups(rng))


def _cost_front_with_groups(rng, criterion):
    return _cost_front(rng, criterion).replace(constraints=_groups(rng))


LIMITS = {
    "linear constraints": _linear,
    "least cost with groups": _least_cost_with_groups,
    "cost front with groups": _cost_front_with_groups,
    "count": _count,
    "budget": _budget,
    "count and budget": _both,
    "catalogue": _catalogue,
    "two per place": _two_per_place,
    "least cost": _least_cost,
    "required": _required,
    "cost front": _cost_front,
    "curved front": _curved_front,
}


# These are compiled for the pattern of zeros in their plant, so only their limits change with the seed.
ONE_PLANT = ("kalman", "multirate", "residual_precision", "loss", "accuracy", "a of one")


def problem_of(criterion, limits, seed):
    rng = np.random.default_rng(seed)
    return LIMITS[limits](
        rng, CRITERIA[criterion](np.random.default_rng(0) if criterion.startswith(ONE_PLANT) else rng)
    )
