"""The steady-state criteria, from their definitions in the manual.

Each takes the `Draws` and the `Plant` outside the scenarios, and returns a `Measure`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.crosscheck.estimates import errors, variances


class Measure(NamedTuple):
    table: dict
    """Its [objective] or [[require]], without `at_most`."""
    figures: Callable
    """From one scenario's (plant, readings, designs) to a (design, key) array, whose worst is the value."""
    per_key: bool = False
    """Whether `at_most` may be a list, with a limit for each of `of`."""


def keys_of(draws, plant):
    """A few places, of which at least one is never shut."""
    count = draws.shape.pick([1, 2, 3])
    while not set(keys := draws.numbers.some(list(plant.rows), count)) - set(plant.may_shut):
        pass
    return keys


def key_variances(keys, plant, readings, designs, lost=0):
    """A key on a line that is shut is known to be zero."""
    rows = np.array([plant.rows.get(key, 0 * readings[0].row) for key in keys])
    return variances(readings, rows, designs, lost)


def precision(draws, plant, order=0):
    keys, percent = keys_of(draws, plant), bool(plant.nominal) and draws.shape.chance(0.5)

    def figures(plant, readings, designs):
        scale = [100 / plant.nominal.get(key, 1) if percent else 1 for key in keys]
        return key_variances(keys, plant, readings, designs, order) ** 0.5 * scale

    table = {"criterion": "residual_precision", "order": order} if order else {"criterion": "precision"}
    return Measure(table | {"of": keys, "percent": percent}, figures, per_key=True)


def residual_precision(draws, plant):
    return precision(draws, plant, draws.shape.pick([1, 1, 2, 2, 3]))


def weighted_variances(draws, plant, unweighted=0.4):
    """`a` or `g`. With the chance `unweighted` one key has a weight of 0, and must still be estimable."""
    name, keys = draws.shape.pick(["a", "g"]), keys_of(draws, plant)
    weights = draws.numbers.choice([1, 1, 0.3, 20], len(keys))
    if len(keys) > 1 and not plant.may_shut and draws.numbers.chance(unweighted):
        weights[draws.numbers.integers(len(keys))] = 0

    def figures(plant, readings, designs):
        found = key_variances(keys, plant, readings, designs)
        weighted = np.multiply(found, weights, out=found, where=found < np.inf)
        return weighted.sum(axis=1, keepdims=True) if name == "a" else weighted

    return Measure({"criterion": name, "of": keys, "weights": weights.tolist()}, figures)


def ellipsoid(draws, plant):
    """`d`, `e` or `t` of independent keys. They need noise in every reading, and every line open."""
    name, rank = draws.shape.pick(["d", "d", "d", "e", "t"]), np.linalg.matrix_rank(list(plant.rows.values()))
    count = draws.shape.pick([2, rank, rank])
    while True:
        keys = draws.numbers.some(list(plant.rows), count)
        if np.linalg.matrix_rank([plant.rows[key] for key in keys]) == count:
            break

    def figures(plant, readings, designs):
        root, is_estimable = errors(readings, np.array([plant.rows[key] for key in keys]), designs)
        axes, values = np.linalg.svd(root[is_estimable], compute_uv=False) ** 2, np.full(len(designs), np.inf)
        values[is_estimable] = {
            "d": np.log(axes).sum(axis=1),
            "e": -1 / axes[:, 0],
            "t": -(1 / axes).sum(axis=1),
        }[name]
        return values[:, None]

    return Measure({"criterion": name, "of": keys}, figures)


def usual(plant, noise):
    """The criteria that a family draws from unless it names its own."""
    regular = [ellipsoid] * (noise == "narrow" and not plant.may_shut)
    return [precision, precision, residual_precision, residual_precision, *[weighted_variances] * 2, *regular]
