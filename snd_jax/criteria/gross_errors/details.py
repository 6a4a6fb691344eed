"""What a design does for each variable, as `explain` reports it."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Details
from snd_jax.criteria.gross_errors.reconciliation import Layout
from snd_jax.errors import InputError
from snd_jax.estimation.dense.fit import Fit

Columns = dict[str, Floats]

SIGNIFICANCE = 0.05
POWER = 0.5
# Two test statistics that are correlated to within this of ±1 are the same statistic.
INDISTINCT = 1e-9
# Of more places than this that are not keys, only the measured ones are described.
MOST_OTHERS = 5000


def chance(name: str, value: Any) -> float:
    """`value` as a probability strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise InputError(f"`{name}` must be a number between 0 and 1, not {value!r}.")
    return float(value)


def thresholds(most: int, significance: float = SIGNIFICANCE, power: float = POWER) -> Floats:
    """ω for 0 to `most` degrees of freedom: ω² is the noncentrality at which a χ² test has that power."""
    if chance("power", power) <= chance("significance", significance):
        raise InputError("`power` must exceed `significance`: the test fires that often with no bias at all.")
    freedom = np.maximum(np.arange(most + 1), 1)
    return np.sqrt(special.chndtrinc(special.chdtri(freedom, significance), freedom, 1 - power))


def _look_alikes(places: list[str], fit: Fit) -> list[str]:
    """The groups of sensors whose biases leave the same pattern in the adjustments."""
    redundant = np.flatnonzero(fit.per_statistic() < np.inf)
    patterns = fit.adjustments[redundant] * fit.per_statistic()[redundant, None]
    groups = dict.fromkeys(tuple(redundant[row]) for row in np.abs(patterns @ patterns.T) > 1 - INDISTINCT)
    return [" ~ ".join(places[index] for index in group) for group in groups if len(group) > 1]


def describe(
    layout: Layout, mask: Bools, columns: Columns | Callable[[Floats], Columns], omega: Floats | None = None
) -> Details:
    """A row for each key, with its figures in `columns`, and then for every other place.

    `columns` may be a function of the keys' sds. A measured variable is redundant if it could be estimated
    without any one of its sensors. Its `detectable_bias`, in its own units, is that of the sensor in which a
    bias hides best.
    """
    keys, chosen = set(layout.names), [layout.places[index] for index in np.flatnonzero(mask)]
    others = {place: index for index, place in enumerate(layout.places) if place not in keys}
    if len(others) > MOST_OTHERS:
        others = {place: others[place] for place in chosen if place in others}
    names = [*layout.names, *others]
    at = defaultdict[str, list[int]](list)
    for sensor, place in enumerate(chosen):
        at[place].append(sensor)
    reads: list[Any] = [
        *map(np.flatnonzero, np.asarray(layout.reads)[:, mask]),
        *(at[place] for place in others),
    ]
    fit = layout.fit(mask, list(others.values()), compact=True)
    by_title = columns(np.sqrt(fit.variances[: len(layout.names)])) if callable(columns) else columns
    omega = thresholds(int(fit.freedom)) if omega is None else omega
    detectable = omega[fit.freedom] * fit.per_statistic() * layout.sd[mask]

    def row(index: int) -> dict[str, Any]:
        sensors, is_key = reads[index], index < len(layout.names)
        return {
            "name": names[index],
            "key": is_key,
            "measured": bool(len(sensors)),
            "redundant": bool(len(sensors) and (detectable[sensors] < np.inf).all()),
            "observable": bool(fit.variances[index] < np.inf),
            "sd": float(np.sqrt(fit.variances[index])),
            "detectable_bias": float(detectable[sensors].max()) if len(sensors) else None,
        } | {title: float(figures[index]) if is_key else None for title, figures in by_title.items()}

    variables = [row(index) for index in range(len(names))]
    return {
        "of": list(layout.names),
        "variables": variables,
        "not_estimable": [entry["name"] for entry in variables if entry["key"] and not entry["observable"]],
        "degrees_of_redundancy": int(fit.freedom),
        "indistinguishable_biases": _look_alikes(chosen, fit),
    }
