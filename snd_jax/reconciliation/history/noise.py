"""Each meter's real noise, from the scatter of the balances' residuals.

The variances are found by restricted maximum likelihood, with Fisher scoring. Each is a ratio θ to the stated
one. A meter whose noise changes has two: one for a stretch of rows, and one for the rest.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtr

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.readings.fits import Fits
from snd_jax.reconciliation.history import scans
from snd_jax.reconciliation.model import MeteredPlant

LEAST_ROWS = 20  # for any estimate of noise
MOST_STEPS, MOST_CHANGES, PARTS = 8, 8, 10
LEAST_RATIO = 1e-3
# Where the data leave a ratio open, a prior of this relative sd draws it to 1.
PRIOR_SD = 10.0
# An estimate is given if the standard error of the variance is below this share of both it and the stated
# one, or if it is three standard errors above that.
MOST_ERROR = 0.5
# Two columns whose statistics are correlated to within this of ±1 cannot be told apart.
ALIKE = 1e-8
# The median of χ² with one degree of freedom, and the rows over which a local median is taken.
MEDIAN, WINDOW = 0.455, 25


def usual_weights(weights: Floats) -> Floats:
    """Those of a typical row, in which a meter is missing if it is so in three rows out of four."""
    used = weights[weights.any(axis=1)]
    return np.quantile(used, 0.75, axis=0, method="lower") if len(used) else weights[0]


def _local_variance(squares: Floats) -> Floats:
    return np.maximum(median_filter(squares, WINDOW, mode="reflect") / MEDIAN, 1.0)


def spikes(fits: Fits) -> Bools:
    """The rows in which a statistic jumps by six local sds, and at once falls back."""
    statistics, found = fits.standardised(), np.zeros(len(fits.scores), bool)
    for column in np.flatnonzero(np.abs(statistics).max(axis=0) > 5):
        rows = np.flatnonzero(fits.information[:, column] > 0)
        if len(rows) >= scans.SHORT:
            z = statistics[rows, column]
            variance = _local_variance(np.diff(z, prepend=z[1]) ** 2 / 2)
            found[rows] |= (z - median_filter(z, 5, mode="mirror")) ** 2 > 36 * variance
    return found


def _squares(fits: Fits, differenced: bool) -> tuple[Floats, Bools]:
    """Figures whose mean is 1 if the variances are right, and where they are known.

    Differences of successive rows are blind to a bias, once the jumps at its ends are clipped.
    """
    z, known = fits.standardised(), fits.information > 0
    if not differenced:
        counts = np.maximum(known.sum(axis=0), 2)
        return known * (z - z.sum(axis=0) / counts) ** 2 * (counts / (counts - 1)), known
    known = known & np.vstack([np.zeros_like(known[:1]), known[:-1]])
    squares = known * np.diff(z, axis=0, prepend=0.0) ** 2 / 2
    for column in np.flatnonzero(squares.max(axis=0) > 25):
        own = squares[known[:, column], column]
        squares[known[:, column], column] = np.minimum(own, 25 * _local_variance(own))
    return squares, known


@dataclass(frozen=True)
class Excess:
    """Meters whose noise over some rows is `ratio` times the stated variance, on average."""

    meters: tuple[int, ...]
    start: int
    end: int
    ratio: float
    chance: float  # of so high an estimate, were the stated variances right


class NoiseEstimate:
    """Ratio p belongs to the meter `meter[p]`, in the rows `rows[:, p]`."""

    def __init__(self, model: MeteredPlant, readings: Floats) -> None:
        self.model, self.readings = model, readings
        self.meter: Ints = np.flatnonzero(model.variance > 0)
        self.rows: Bools = np.ones((len(readings), len(self.meter)), bool)
        self.ratios: Floats = np.ones(len(self.meter))
        self.covariance: Floats = np.diag(np.full(len(self.meter), PRIOR_SD**2))
        self._shares: Floats = np.zeros(self.rows.shape)
        self._alike: Bools = np.eye(len(self.meter), dtype=bool)

    def scaled(self, weights: Floats, ratios: Floats) -> Floats:
        """`weights` for meters whose variances are `ratios` times the stated ones."""
        weights = weights.copy()
        for part in np.flatnonzero(ratios != 1):
            weights[self.rows[:, part], self.meter[part]] /= ratios[part]
        return weights

    def _fisher(self, weights: Floats) -> tuple[Floats, Floats]:
        """The information on the ratios, and the squared correlations of their meters in a typical row.

        A long fault changes the correlations, so they are taken for each of a few parts of the history.
        """

        @functools.cache
        def coupling(usual: tuple[float, ...]) -> Floats:
            return self.model.correlations(np.array(usual))[np.ix_(self.meter, self.meter)] ** 2

        parts, fisher = PARTS if len(weights) > 4 * weights.shape[1] else 1, np.zeros((len(self.meter),) * 2)
        for own, shares in zip(
            np.array_split(weights, parts), np.array_split(self._shares, parts), strict=True
        ):
            fisher += coupling(tuple(usual_weights(own))) * (shares.T @ shares) / 2
        return fisher, coupling(tuple(usual_weights(weights)))

    def update(self, weights: Floats, *, differenced: bool) -> tuple[Floats, Bools]:
        """Score until the ratios settle. Returns the last `_squares`."""
        for _ in range(MOST_STEPS):
            working = self.scaled(weights, self.ratios)
            fits = self.model.fit(self.readings, working)
            squares, known = _squares(fits, differenced)
            usual, meter = usual_weights(working), self.meter
            known &= known.sum(axis=0) >= LEAST_ROWS
            stated = self.model.variance[meter] / np.where(weights > 0, weights, np.inf)[:, meter]
            self._shares = shares = fits.information[:, meter] * stated * (known[:, meter] & self.rows)
            fisher, coupling = self._fisher(working)
            prior = (PRIOR_SD * np.maximum(self.ratios, 1)) ** -2.0
            wanted = fisher @ self.ratios + (shares * (squares[:, meter] - 1)).sum(axis=0) / 2 + prior
            fisher[np.diag_indices_from(fisher)] += prior
            last, self.ratios = self.ratios, _bounded_solution(fisher, wanted)
            self.covariance, self._alike = np.asarray(np.linalg.inv(fisher), np.float64), coupling > 1 - ALIKE
            # A meter that is mostly missing is not in the correlations, so its error is not known.
            self.covariance[np.diag_indices_from(fisher)] += (usual[meter] == 0) * (
                PRIOR_SD * self.ratios
            ) ** 2
            if (np.abs(self.ratios - last) <= 0.5 * np.sqrt(np.diag(self.covariance))).all():
                break
        return squares, known

    def find_changes(self, weights: Floats, chance: float) -> None:
        """Estimate the ratios so that no bias disturbs them, and split those of meters that change."""
        count = len(weights)
        limit = scans.threshold(chance, len(self.meter) * scans.tests_in(count))
        for _ in range(MOST_CHANGES):
            squares, known = self.update(weights, differenced=True)
            whole = np.flatnonzero(self.rows.all(axis=0))
            changes = [_change(squares[:, self.meter[p]], known[:, self.meter[p]]) for p in whole]
            if not changes or max(changes)[0] <= limit:
                return
            _, start, end = max(changes)
            part, inside = (
                whole[changes.index(max(changes))],
                (np.arange(count) >= start) & (np.arange(count) < end),
            )
            self.rows[:, part] = ~inside
            self.rows, self.meter = (
                np.column_stack([self.rows, inside]),
                np.append(self.meter, self.meter[part]),
            )
            self.ratios = np.append(self.ratios, self.ratios[part])
        self.update(weights, differenced=True)

    def of_meters(self) -> tuple[Floats, Floats]:
        """Each meter's latest ratio and its standard error; NaN where the data cannot tell."""
        ratios, errors = (np.full(len(self.model.meters), np.nan) for _ in range(2))
        error = np.sqrt(np.diag(self.covariance))
        told = (error < MOST_ERROR * np.minimum(self.ratios, 1)) | (self.ratios - 1 > 3 * error)
        told &= self.rows[-1]
        ratios[self.meter[told]], errors[self.meter[told]] = self.ratios[told], error[told]
        return ratios, errors

    def excesses(self, least: float, chance: float) -> tuple[list[Excess], Floats]:
        """The noise whose ratio is estimated at above `least`, and is surely above the root of that.

        With it come the ratios to reconcile with: the estimates for those meters, and 1 for the rest.
        """
        found, ratios = dict[tuple[object, ...], Excess](), np.ones(len(self.ratios))
        for part in np.flatnonzero((self.ratios > least) & self._shares.any(axis=0)):
            rows, group = self.rows[:, part], np.flatnonzero(self._alike[part])
            if rows.all() and not self.rows[:, group].all():
                continue  # the meter like it that was split speaks for both
            shares = self._shares[np.ix_(rows, group)].sum(axis=0)
            mix, spread = shares / shares.sum(), np.sqrt(2 / np.count_nonzero(self._shares[:, part]))
            ratio = float(mix @ self.ratios[group])
            # The estimate is a mean square, whose logarithm is near normal, less what other meters add.
            others = max(np.sqrt(mix @ self.covariance[np.ix_(group, group)] @ mix) / spread - ratio, 0.0)
            p, at_verge = ndtr(
                -np.log((ratio + others) / (np.array([1, least**0.5]) + others)) / spread
            ).tolist()
            if ratio > least and at_verge * len(self.ratios) < chance:
                ratios[group[shares > 0]] = np.maximum(self.ratios[group[shares > 0]], 1.0)
                meters = tuple(np.unique(self.meter[group]).tolist())
                for start, end in (
                    np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2).tolist()
                ):
                    found[meters, start] = Excess(meters, start, end, ratio, p * len(self.ratios))
        return list(found.values()), ratios


def _bounded_solution(matrix: Floats, wanted: Floats) -> Floats:
    """The solution of `matrix` θ = `wanted`, with those ratios held at the least that would fall below it."""
    ratios, free = np.full(len(wanted), LEAST_RATIO), np.ones(len(wanted), bool)
    while free.any():
        rest = wanted[free] - matrix[np.ix_(free, ~free)] @ ratios[~free]
        ratios[free] = np.linalg.solve(matrix[np.ix_(free, free)], rest)
        if not (low := ratios < LEAST_RATIO).any():
            break
        ratios[low], free = LEAST_RATIO, free & ~low
    return ratios


def _change(squares: Floats, known: Bools) -> tuple[float, int, int]:
    """The stretch whose variance differs most surely, and at least twofold, from that of the other rows."""
    sums, counts = scans.running(squares), scans.running(known)

    def gain(starts: Ints, ends: Ints) -> Floats:
        inside = counts[ends] - counts[starts]
        outside, part = counts[-1] - inside, sums[ends] - sums[starts]
        with np.errstate(all="ignore"):
            one, other = np.log(part / inside + 1e-2), np.log((sums[-1] - part) / outside + 1e-2)
            gains = counts[-1] * np.log(sums[-1] / counts[-1] + 1e-2) - inside * one - outside * other
        # Successive differences share a reading, so each counts for half of one.
        return np.where(
            (np.minimum(inside, outside) >= LEAST_ROWS) & (abs(one - other) > np.log(2)), gains / 2, 0
        )

    found, start, end = scans.best(gain, 0, len(squares), LEAST_ROWS)
    return found, start * (start >= LEAST_ROWS), end if end <= len(squares) - LEAST_ROWS else len(squares)
