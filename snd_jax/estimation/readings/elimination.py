"""Serial elimination: leave out the reading that fails the measurement test worst, and fit again.

All rows take each step together. The test's level is shared among a row's redundant readings by Šidák's rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.readings.fits import Fits, Fitter

MOST_ELIMINATED = 20  # in one row
TIE = 1e-6


class Suspect(NamedTuple):
    """Meters of which any one could be at fault, and the bias that each would then have."""

    meters: tuple[int, ...]
    biases: tuple[float, ...]


def critical_value(significance: float, tests: Ints) -> Floats:
    """What the largest of so many independent |N(0, 1)| passes with the chance `significance`."""
    return -ndtri(-np.expm1(np.log1p(-significance) / np.maximum(tests, 1)) / 2)


def eliminate(
    fit: Fitter, readings: Floats, weights: Floats, variance: Floats, fits: Fits, significance: float
) -> dict[int, list[Suspect]]:
    """The suspects of each row that has any. `fits`, which are those of all the readings, are updated.

    An exact reading is never a suspect. Of meters that no test can tell apart one is left out, and each
    variance then gains the square of how far the value would move if another were at fault.
    """
    rows = _Rows(fit, readings, weights, variance, fits, significance)
    rows.leave_out()
    rows.restore_cleared()
    suspects = rows.suspects()
    rows.widen(suspects)
    return suspects


class _Rows:
    def __init__(
        self,
        fit: Fitter,
        readings: Floats,
        weights: Floats,
        variance: Floats,
        fits: Fits,
        significance: float,
    ) -> None:
        self.fit, self.readings, self.given, self.variance, self.fits = fit, readings, weights, variance, fits
        self.critical = critical_value(significance, self._tested(fits).sum(axis=1))
        self.weights = weights.copy()
        self.out = np.full((len(readings), MOST_ELIMINATED), -1)
        """The meters that are left out of each row, in order; −1 for none."""

    def _tested(self, fits: Fits) -> Bools:
        return (fits.information > 0) & (self.variance > 0)

    def leave_out(self) -> None:
        rows, fits = np.arange(len(self.readings)), self.fits
        for step in range(MOST_ELIMINATED):
            sizes = np.abs(fits.standardised()) * (self.variance > 0)
            failed = sizes.max(axis=1) > self.critical[rows]
            if not failed.any():
                return
            rows, sizes = rows[failed], sizes[failed]
            # Among equals, the meter that needs the least bias in its own sds is the likeliest.
            tied = sizes >= (1 - TIE) * sizes.max(axis=1, keepdims=True)
            self.out[rows, step] = worst = (tied * fits.information[failed] * self.variance).argmax(axis=1)
            self.weights[rows, worst] = 0
            fits = self.fit(self.readings[rows], self.weights[rows])
            self.fits.put(rows, fits)

    def _put_back(self, among: Bools) -> Iterator[tuple[int, Ints, Ints, Fits]]:
        """For each step: the rows `among` that left a meter out in it, that meter, and the fit with it."""
        for step in range(MOST_ELIMINATED):
            if len(rows := np.flatnonzero(among & (self.out[:, step] >= 0))):
                meters, weights = self.out[rows, step], self.weights[rows]
                weights[np.arange(len(rows)), meters] = self.given[rows, meters]
                yield step, rows, meters, self.fit(self.readings[rows], weights)

    def restore_cleared(self) -> None:
        """Two faults can make a sound meter look worst. It passes the test once they are out."""
        for step, rows, meters, fits in self._put_back(self.out[:, 1] >= 0):
            sizes = np.abs(fits.standardised()[np.arange(len(rows)), meters])
            cleared = fits.converged & (sizes <= self.critical[rows])
            rows, meters = rows[cleared], meters[cleared]
            self.out[rows, step], self.weights[rows, meters] = -1, self.given[rows, meters]
            self.fits.put(rows, fits.take(cleared))

    def suspects(self) -> dict[int, list[Suspect]]:
        """A meter cannot be told from those that only it checks, once the row's other suspects are out."""
        found: dict[int, list[Suspect]] = {}
        for _, rows, meters, fits in self._put_back(np.ones(len(self.readings), bool)):
            alike = self._tested(fits) & (self.fits.information[rows] == 0) & self.fits.converged[rows, None]
            biases = fits.scores / np.where(fits.information > 0, fits.information, np.nan)
            for row, meter, others, bias in zip(rows.tolist(), meters.tolist(), alike, biases, strict=True):
                group = sorted({meter, *np.flatnonzero(others).tolist()})
                found.setdefault(row, []).append(Suspect(tuple(group), tuple(bias[group].tolist())))
        return found

    def widen(self, suspects: dict[int, list[Suspect]]) -> None:
        swaps = {
            row: [
                (meter, other)
                for meter, suspect in zip(self.out[row][self.out[row] >= 0], found, strict=True)
                for other in suspect.meters
                if other != meter
            ]
            for row, found in suspects.items()
        }
        if not (longest := max(map(len, swaps.values()), default=0)):
            return
        moves = np.zeros_like(self.fits.values)
        for turn in range(longest):
            rows, back, out = np.array([(row, *own[turn]) for row, own in swaps.items() if own[turn:]]).T
            weights, each = self.weights[rows], np.arange(len(rows))
            weights[each, back], weights[each, out] = self.given[rows, back], 0
            moved = self.fit(self.readings[rows], weights).values - self.fits.values[rows]
            moves[rows] = np.fmax(moves[rows], np.abs(moved))
        self.fits.variances[...] += np.where(self.fits.variances > 0, moves**2, 0.0)
