"""The uncertainty budget of each variable that is asked about, and the loss of sensors that is worst for it.

An estimate is Σ gⱼ yⱼ, so a sensor's share of its variance is gⱼ² σⱼ² / variance, summed over its readings.
With correlated noise it is gⱼ (R g)ⱼ / variance, which may be negative.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, Details
from snd_jax.criteria.scenarios import Scenarios
from snd_jax.criteria.structure import Part
from snd_jax.estimation.influence import Influence, after_change, filter_parts, influence
from snd_jax.estimation.models import DenseModel, FilterModel

Record = dict[str, Any]

# The budgets of one criterion have about this many records between them, but each has at least a few.
MOST_RECORDS, FEWEST_RECORDS = 20_000, 5
MOST_VARIABLES = 5000  # of more, the least certain get a budget
BLOCK = 256  # variables that are worked on at once
MOST_LOSSES = 2e7  # the ways to lose sensors × the readings lost × the variables
NEGLIGIBLE = 1e-14  # a share
# A budget is given only if its model gives the variance that the criterion reports, to this accuracy.
AGREEMENT = 1e-5


def _part(criterion: Criterion, details: Details) -> Part | None:
    """The model that `details` are of."""
    if isinstance(criterion, Scenarios) and details.get("scenario") in criterion.names:
        criterion = criterion.parts[criterion.names.index(details["scenario"])]
    parts = criterion.structure().parts
    return parts[0] if parts and len(getattr(parts[0].model, "keys", ())) == len(details["of"]) else None


def _shared_noise(model: DenseModel) -> Floats:
    """The columns of the unknowns that carry correlated noise. They come last, and have a unit prior."""
    rows, columns = model.prior.shape
    count = 0
    while count < min(rows, columns) and not model.keys[:, -count - 1].any():
        row = model.prior[-count - 1]
        if row[-count - 1] != 1 or np.count_nonzero(row) != 1:
            break
        count += 1
    return model.rows[:, columns - count :]


def _variance_parts(
    part: Part, taken: Ints, fit: Influence | None, keys: Ints, is_correlated: bool
) -> Iterator[tuple[int, float, Floats]]:
    """Each key with its variance, and the part of it that each reading causes."""
    model = part.model
    if isinstance(model, FilterModel) and not is_correlated and (found := filter_parts(model, taken)):
        yield from zip(keys.tolist(), found[0][keys], found[1][keys], strict=True)
    if fit is None or (is_correlated and fit.has_exact):
        return
    shared = np.zeros((len(taken), 0))
    if is_correlated and isinstance(model, DenseModel):
        shared = _shared_noise(model)[taken] / np.sqrt(model.variance[taken])[:, None]
    for start in range(0, len(keys), BLOCK):
        variances, gains = fit.of_keys(block := keys[start : start + BLOCK])
        yield from zip(block.tolist(), variances, gains * (gains + gains @ shared @ shared.T), strict=True)


def _records(shares: Floats, sensor: Callable[[int], Record], most: int, remainder: str) -> list[Record]:
    """The largest shares by sensor, then the others together, and then what no sensor causes."""
    order = np.flatnonzero(np.abs(shares) > NEGLIGIBLE)
    order = order[np.argsort(-np.abs(shares[order]), kind="stable")]
    listed, others = np.split(order, [most + (len(order) == most + 1)])
    records = [sensor(at) | {"share": float(shares[at])} for at in listed.tolist()]
    if len(others):
        name = f"{len(others):,} other sensors"
        records.append({"sensor": name, "at": None, "share": float(shares[others].sum())})
    if (rest := 1 - float(shares.sum())) > 1e-9:
        records.append({"sensor": remainder, "at": None, "share": rest})
    return records


def padded(members: list[Ints], filler: int) -> Ints:
    """Lists of numbers as the rows of a table."""
    table = np.full((len(members), max(map(len, members), default=1)), filler)
    for row, numbers in zip(table, members, strict=True):
        row[: len(numbers)] = numbers
    return table


def _worst_losses(fit: Influence, sensor_of: Ints, keys: Ints, lost: int) -> list[tuple[int, ...]] | None:
    """For each key, the fewest sensors whose loss leaves it the largest variance. None if that takes long."""
    sensors, size = int(sensor_of.max()) + 1, len(sensor_of)
    readings = padded([np.flatnonzero(sensor_of == sensor) for sensor in range(sensors)], size)
    lost = min(lost, sensors)
    if math.comb(sensors, lost) * lost * readings.shape[1] * (len(keys) + 50) + size**2 > MOST_LOSSES:
        return None
    variances, gains = fit.of_keys(keys)
    gains, hat = np.pad(gains.T, ((0, 1), (0, 0))), np.pad(fit.hat(np.arange(size)), (0, 1))
    worst, largest = [()] * len(keys), np.full(len(keys), -np.inf)
    for count in range(1, lost + 1):
        losses = np.array(list(itertools.combinations(range(sensors), count)))
        gone = readings[losses].reshape(len(losses), -1)
        after, _ = after_change(
            variances, gains[gone], hat[gone[:, :, None], gone[:, None]], -np.ones(gone.shape)
        )
        for key in np.flatnonzero(after.max(axis=0) > largest * (1 + 1e-9)):
            worst[key], largest[key] = tuple(losses[after[:, key].argmax()].tolist()), after[:, key].max()
    return list(worst)


def with_budgets(
    details: Details,
    criterion: Criterion,
    mask: Bools,
    describe: Callable[[int], Record],
    is_correlated: bool,
) -> Details:
    """`criterion.explain(mask)` with a `budget` for each variable of `of`, and perhaps its `worst_loss`.

    `describe` gives a candidate's `sensor` and `at`. A variable that is exact or not estimable gets neither.
    """
    rows = {row["name"]: dict(row) for row in details.get("variables", ())}
    sds = np.array([rows.get(name, {}).get("sd") or np.inf for name in details.get("of", ())], np.float64)
    keys = np.argsort(-sds, kind="stable")
    if (
        not len(keys := keys[np.isfinite(sds[keys])][:MOST_VARIABLES])
        or (part := _part(criterion, details)) is None
    ):
        return details
    taken = np.flatnonzero(np.append(mask, False)[part.owners])
    if not len(taken):
        return details
    candidates, sensor_of = np.unique(part.owners[taken], return_inverse=True)
    sensor = functools.cache(lambda at: describe(int(candidates[at])))
    fit, most = influence(part.model, taken), max(MOST_RECORDS // len(keys), FEWEST_RECORDS)
    remainder = "process noise" if isinstance(part.model, FilterModel) else "prior"
    agreeing = []
    for key, variance, parts in _variance_parts(part, taken, fit, keys, is_correlated):
        if abs(variance / sds[key] ** 2 - 1) < AGREEMENT:
            shares = np.bincount(sensor_of, parts) / variance
            rows[details["of"][key]]["budget"] = _records(shares, sensor, most, remainder)
            agreeing.append(key)
    if fit and part.lost and agreeing and not fit.has_exact:
        losses = _worst_losses(fit, sensor_of, np.array(agreeing), part.lost)
        for key, loss in zip(agreeing, losses or (), strict=False):
            rows[details["of"][key]]["worst_loss"] = [sensor(at)["sensor"] for at in loss]
    return details | {"variables": [rows[row["name"]] for row in details["variables"]]}
