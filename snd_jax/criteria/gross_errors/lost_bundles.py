"""Residual precision where a sensor that is lost may be a bundle, which takes all its readings with it."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from snd_jax.arrays import Ints
from snd_jax.criteria.base import Criterion, Details, dtype_of
from snd_jax.criteria.bundles import Bundled
from snd_jax.criteria.scenarios import Scenarios
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import on_device, pytree

MOST_LOSSES = 200  # sets of bundles


@pytree
class LostBundles(Scenarios):
    """The worst of one part for each set of lost bundles. In the first part, none is lost."""

    def structure(self) -> Structure:
        whole = self.parts[0].structure()
        parts = tuple(dataclasses.replace(part, lost_together=part.owners) for part in whole.parts)
        return dataclasses.replace(whole, parts=parts)

    def explain(self, mask: ArrayLike) -> Details:
        details, *others = (part.explain(mask) for part in self.parts)
        variables = [dict(row) for row in details["variables"]]
        for other in others:
            after = {
                row["name"]: row.get("residual_precision", row.get("precision")) for row in other["variables"]
            }
            for row in variables:
                if row["residual_precision"] is not None:
                    row["residual_precision"] = max(row["residual_precision"], after[row["name"]])
        return details | {"variables": variables}


def after_losing_bundles(of_readings: Callable[[int], Criterion], owners: Ints, order: int) -> Criterion:
    """The worst precision after the loss of `order` candidates, given the candidate of each reading.

    `of_readings(k)` is the precision after the worst loss of k single readings. Each part loses some bundles,
    and single readings up to `order` losses in all. That may be a part of another bundle, which is harmless:
    the loss of that whole bundle is no better, and is among the parts.
    """
    size, bundles = int(owners.max()) + 1, np.flatnonzero(np.bincount(owners) > 1).tolist()
    counts = range(min(order, len(bundles)) + 1)
    if (ways := sum(math.comb(len(bundles), count) for count in counts)) > MOST_LOSSES:
        raise InputError(
            f"There are {ways:,} ways to lose up to {order} of the {len(bundles)} bundles, and the limit is "
            f"{MOST_LOSSES}. Lower `order`, or offer fewer bundles."
        )
    parts = []
    for count in counts:
        readings = of_readings(order - count)
        for lost in itertools.combinations(bundles, count):
            parts.append(
                Bundled(
                    readings,
                    on_device(np.where(np.isin(owners, lost), size, owners), dtype_of(readings)),
                    size,
                )
            )
    weights = on_device(np.ones(len(parts)), dtype_of(parts))
    return LostBundles(tuple(parts), weights, is_worst=True, names=("",) * len(parts))
