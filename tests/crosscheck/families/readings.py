"""Schedules: which sensors a Kalman filter reads at which step."""

import itertools

import numpy as np

from tests.crosscheck.generator import Case

SHARE = 1
QUICK = []


def _summed_variances(A, C, Q, variances, masks):
    """By the information form of the filter, for masks of shape (design, step, sensor)."""
    P, total = Q, 0.0
    for taken in masks.swapaxes(0, 1):
        P = np.linalg.inv(np.linalg.inv(A @ P @ A.T + Q) + (C.T * (taken / variances)[:, None]) @ C)
        total = total + np.trace(P, axis1=1, axis2=2)
    return total


def draw(draws):
    (sensors, steps), rng = draws.shape.pick([(3, 4), (4, 3), (2, 6), (6, 2)]), draws.numbers
    states, per_step = int(draws.shape.integers(2, 5)), int(draws.shape.integers(1, 3))
    A, C = rng.normal(size=(states, states)), rng.normal(size=(sensors, states))
    A *= rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    Q, variances = np.diag(rng.uniform(0.2, 2, states)), 10 ** rng.uniform(-2, 1, sensors)
    prices = rng.integers(1, 5, sensors)

    every = np.array(list(itertools.product([False, True], repeat=sensors * steps)))
    by_step = every.reshape(-1, steps, sensors)
    limits, fits = {"per_step": per_step}, (by_step.sum(axis=2) <= per_step).all(axis=1)
    if draws.shape.chance(0.5):
        limits["budget"] = int(prices.min() + rng.integers(2 * steps))
        fits &= by_step.sum(axis=1) @ prices <= limits["budget"]
    if draws.shape.chance(0.5):
        limits["groups"] = [{"at": ["y1"], "at_most": 1}]
        fits &= by_step[:, :, 0].sum(axis=1) <= 1
    config = {
        "plant": {"kind": "state_space", "A": A.tolist(), "C": C.tolist(), "Q": Q.tolist()},
        "sensors": [{"variance": variances.tolist(), "cost": prices.tolist()}],
        "objective": {"criterion": "schedule", "horizon": int(steps)},
        "limits": limits,
    }
    names = [(f"y{sensor + 1}@{step + 1}", "meter") for step in range(steps) for sensor in range(sensors)]
    values = _summed_variances(A, C, Q, variances, by_step[fits])[:, None]
    feasible = np.ones(len(values), bool)
    return Case(config, names, every[fits], values, 1e-9 * values, feasible, feasible, every[~fits][:64])
