"""Scan statistics: the stretch of rows over which a sum stands out most, and how far chance would take it."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from snd_jax.arrays import Bools, Floats, Ints

GRID = 40
# A stretch of rows must have this many, unless the history has fewer than SHORT.
LEAST_ROWS, SHORT = 3, 8

Gain = Callable[[Ints, Ints], Floats]
"""Twice the log-likelihood that a change over the rows from each start up to each end would gain."""


def least_rows(count: int) -> int:
    return LEAST_ROWS if count >= SHORT else 1


def tests_in(count: int) -> int:
    """About as many independent tests as all the stretches of `count` rows amount to."""
    return min(count * (count + 1) // 2, 10 * count)


def threshold(chance: float, tests: float) -> float:
    """The gain that the best of so many tests passes with at most this chance (Bonferroni)."""
    return float(chdtri(1, chance / tests))


def running(table: Floats | Bools) -> Floats:
    """Sums of the first 0, 1, 2, ... rows."""
    return np.concatenate([np.zeros((1, *table.shape[1:])), np.cumsum(table, axis=0)])


def stretches(low: int, high: int, least: int) -> tuple[Ints, Ints]:
    """The starts and ends of stretches of every length, one of which covers most of any other."""
    edges = np.unique(np.linspace(low, high, GRID + 1).round().astype(np.int64))
    first, second = np.triu_indices(len(edges), 1)
    starts, ends, length = [edges[first]], [edges[second]], least
    while high - low > GRID and length < min(4 * (high - low) / GRID, high - low):
        starts.append(np.append(np.arange(low, high - length, max(length // 2, 1)), high - length))
        ends.append(starts[-1] + length)
        length *= 2
    start, end = np.concatenate(starts), np.concatenate(ends)
    return start[end - start >= least], end[end - start >= least]


def refined(gain: Gain, start: int, end: int, low: int, high: int, least: int) -> tuple[float, int, int]:
    """The greatest gain that moving the start and the end in turn reaches, with those two."""
    for _ in range(2):
        starts = np.arange(low, end - least + 1)
        start = int(starts[gain(starts, np.full(len(starts), end)).argmax()])
        ends = np.arange(start + least, high + 1)
        gains = gain(np.full(len(ends), start), ends)
        end = int(ends[gains.argmax()])
    return float(gains.max()), start, end


def best(gain: Gain, low: int, high: int, least: int) -> tuple[float, int, int]:
    """The greatest gain of a stretch within the rows from `low` up to `high`, with its start and end."""
    if high - low < least:
        return 0.0, low, high
    starts, ends = stretches(low, high, least)
    index = gain(starts, ends).argmax()
    return refined(gain, int(starts[index]), int(ends[index]), low, high, least)
