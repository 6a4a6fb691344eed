"""Meters that repeat one reading for longer than chance allows."""

from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Floats

LEAST_RUN = 6


def frozen_spells(column: Floats, chance: float) -> Iterator[tuple[int, int, float]]:
    """The first row, the row past the last, and the p-value of each run that is rarer than `chance`.

    The meter's other runs say how often it repeats itself anyway, as a coarse or a seldom sampled one does.
    Zeros are left to the balances, since the line may be shut.
    """
    rows = np.flatnonzero(~np.isnan(column) & (column != 0))
    starts = np.flatnonzero(np.diff(column[rows], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(rows))
    if lengths.max(initial=0) < LEAST_RUN:
        return
    # Other spells must not count as habit, so the runs are capped at well above the usual long one.
    others = np.sort(lengths)[:-1]
    others = np.minimum(others, 2 * np.quantile(others, 0.9, method="lower") + 2) if len(others) else others
    # A flow that moves slowly repeats in streaks, whose lengths have a longer tail than chance gives.
    repeats = ((others.sum() - len(others) + 1) / (others.sum() + 2)) ** 0.6
    chances = len(lengths) * repeats ** (lengths - 1.0)
    for run in np.flatnonzero((lengths >= LEAST_RUN) & (chances < chance)).tolist():
        yield int(rows[starts[run]]), int(rows[starts[run] + lengths[run] - 1]) + 1, float(chances[run])
