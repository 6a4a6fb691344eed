"""When each bias began and ended, and how large it is.

Nominated meters are left out where they seem faulty. Each is then put back alone and tested against the rest,
so that neither its size nor its dates rest on the other faults being constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.readings.fits import Fits
from snd_jax.reconciliation.history import scans
from snd_jax.reconciliation.history.noise import ALIKE, usual_weights
from snd_jax.reconciliation.history.nomination import CLOSE, Standard, nominate, persistence
from snd_jax.reconciliation.model import MeteredPlant

MOST_ROUNDS = 12
# A bias that moves the measurement test by less than this, for one reading, is too small to act on.
LEAST_SHIFT = 0.2
# A start is plausible if it loses less than this of the gain, which gives an interval of about 95%.
PLAUSIBLE = 7.4
# Two faults have the same dates if their rows differ by less than this share.
SAME_SPAN = 0.05


@dataclass(frozen=True)
class Bias:
    columns: tuple[int, ...]  # those that it could be in; the first is the likeliest, and is left out
    start: int
    end: int
    sizes: tuple[float, ...]  # for each of `columns`, were it the one
    true_values: tuple[float, ...]  # the mean of what each would then have to read
    error: float  # the standard error of the first size
    starts: tuple[int, int]  # the earliest and the latest plausible one
    chance: float  # of so large a gain anywhere in a sound history


class _Series:
    """One column's estimates of its bias, row by row."""

    def __init__(self, fits: Fits, column: int, standard: Standard) -> None:
        information, self.standard = fits.information[:, column], standard
        own = fits._replace(scores=fits.scores[:, [column]], information=information[:, None])
        self.inflation = float(persistence(own)[0])
        self.sums, self.totals = scans.running(fits.scores[:, column]), scans.running(information)
        self.counts, self.length = scans.running(information > 0), len(information)

    def level(self, start: int, end: int) -> float:
        known = self.counts[end] > self.counts[start]
        return (self.sums[end] - self.sums[start]) / (self.totals[end] - self.totals[start]) if known else 0.0

    def gain(self, starts: Ints | int, ends: Ints | int, level: float = 0.0) -> Floats:
        """Of giving each stretch its own level in place of `level`."""
        total = self.totals[ends] - self.totals[starts]
        excess = self.sums[ends] - self.sums[starts] - level * total
        return excess**2 / np.where(total > 1e-12 * self.totals[-1], total, np.inf) / self.inflation

    def _found(self, low: int, high: int) -> list[tuple[int, int]]:
        least, limit, floor = self.standard.rows, self.standard.gain, self.standard.shift**2 / self.inflation

        def counted(starts: Ints, ends: Ints) -> Floats:
            gains = self.gain(starts, ends)
            return gains * (gains >= floor * (self.counts[ends] - self.counts[starts]))

        gain, start, end = scans.best(counted, low, high, least)
        if gain <= limit:
            return []
        level = self.level(start, end)

        def lapse(starts: Ints, ends: Ints) -> Floats:
            own = (self.sums[ends] - self.sums[starts]) / level
            return self.gain(starts, ends, level) * (own < (self.totals[ends] - self.totals[starts]) / 2)

        gain, left, right = scans.best(lapse, start, end, least)
        parts = (
            [(start, left), (left, right), (right, end)]
            if gain > limit and right - left < end - start
            else []
        )
        inside = [span for part in parts for span in self._found(*part)] if parts else [(start, end)]
        return [*self._found(low, start), *inside, *self._found(end, high)]

    def _continues(self, span: tuple[int, int], low: int, high: int) -> bool:
        """Whether the rows from `low` up to `high` may well have the level of `span` too."""
        level = self.level(*span)
        is_short = high - low < (span[1] - span[0]) / 2 or self.counts[high] == self.counts[low]
        return bool(is_short and self.gain(low, high, level) < CLOSE)

    def spells(self) -> list[tuple[int, int]]:
        """The stretches with a bias. Those of one sign that adjoin are one, as a drift is."""
        spans: list[tuple[int, int]] = []
        for span in self._found(0, self.length):
            alike = spans and self.level(*spans[-1]) * self.level(*span) > 0
            if alike and any(self._continues(side, spans[-1][1], span[0]) for side in (spans[-1], span)):
                span = spans.pop()[0], span[1]
            spans.append(span)
        if spans and self._continues(spans[0], 0, spans[0][0]):
            spans[0] = 0, spans[0][1]
        if spans and self._continues(spans[-1], spans[-1][1], self.length):
            spans[-1] = spans[-1][0], self.length
        return spans

    def starts(self, start: int, end: int) -> tuple[int, int]:
        gains = self.gain(np.arange(end), end)
        plausible = np.flatnonzero(np.abs(gains - gains[start]) <= PLAUSIBLE)
        near = plausible[np.abs(plausible - start) <= end - start]
        return int(near[0]), int(near[-1])


def find_biases(
    model: MeteredPlant, readings: Floats, weights: Floats, averaged: float, chance: float
) -> tuple[list[Bias], Bools]:
    """The biases, and the readings to leave out for them. Each row is a mean of about `averaged` readings."""
    count, columns = readings.shape
    tests = columns * scans.tests_in(count)
    standard = Standard(scans.threshold(chance, tests), LEAST_SHIFT * averaged**0.5, scans.least_rows(count))
    faulty, tried = np.zeros(readings.shape, bool), np.zeros(columns, bool)
    is_open = (model.variance > 0) | (np.arange(columns) >= len(model.meters))  # to suspicion
    rivals: dict[int, set[int]] = {}
    found: dict[int, list[Bias]] = {}

    def confirm(column: int) -> None:
        faulty[:, column] = False
        fits = model.fit(readings, weights * ~faulty)
        series, found[column] = _Series(fits, column, standard), []
        for start, end in series.spells():
            faulty[start:end, column] = True
            information = fits.information[start:end]
            totals, close = information.sum(axis=0), rivals[column]
            if ((faulty != faulty[:, [column]]).sum(axis=0) < SAME_SPAN * (end - start)).sum() > 1:
                # Faults of the same dates could as well be in any meter that only those check.
                left = model.fit(readings[start:end], (weights * ~faulty)[start:end]).information.any(axis=0)
                close = close | set(np.flatnonzero(~left & is_open).tolist())
            others = sorted(close - {column}, key=lambda other: -totals[other] * model.variance[other])
            group = [column, *(other for other in others if totals[other] > 0)]
            sizes = fits.scores[start:end, group].sum(axis=0) / totals[group]
            means = (np.nan_to_num(readings[start:end, group]) * information[:, group]).sum(axis=0) / totals[
                group
            ]
            p = min(tests * float(chdtrc(1, series.gain(start, end))), 1.0)
            error, figures = (
                (series.inflation / totals[column]) ** 0.5,
                (tuple(sizes.tolist()), tuple((means - sizes).tolist())),
            )
            found[column].append(
                Bias(tuple(group), start, end, *figures, error, series.starts(start, end), p)
            )

    for _ in range(MOST_ROUNDS):
        fits, usual = model.fit(readings, weights * ~faulty), usual_weights(weights * ~faulty)
        correlations = model.correlations(usual)
        alike = correlations**2 > 1 - ALIKE
        # Of columns that are alike, the one that needs the least bias in its own sds stands for all.
        likeliest = (alike * (fits.information.sum(axis=0) * model.variance + 1e-300)).argmax(axis=1)
        allowed = np.flatnonzero((likeliest == np.arange(columns)) & is_open & ~(alike & tried).any(axis=1))
        if not (terms := nominate(model, readings, weights * ~faulty, fits, allowed, standard)):
            break
        for term, close in terms:
            faulty[term.start : term.end, term.column] = tried[term.column] = True
            # The terms come weakest first, so a column keeps the rivals of its strongest.
            rivals[term.column] = set(np.flatnonzero(alike[close].any(axis=0) & is_open).tolist())
        newcomers = list(reversed(dict.fromkeys(term.column for term, _ in reversed(terms))))
        for column in newcomers:
            confirm(column)
    if sum(map(bool, found.values())) > 1:  # those confirmed early had not seen the later ones
        for column in [column for column, biases in found.items() if biases]:
            confirm(column)
    return [bias for biases in found.values() for bias in biases], faulty
