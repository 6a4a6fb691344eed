"""Which meters' biases, over which rows, explain a history's residuals with the fewest faults.

This is stepwise regression with a beam, on the generalised likelihood ratio (Narasimhan and Mah, 1987). Each
term is a constant bias of one column over a stretch of rows. Two faults together can look like a third
meter's, so the best single term is not always part of the best pair.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.readings.fits import Fits
from snd_jax.reconciliation.history import scans
from snd_jax.reconciliation.model import MeteredPlant

SHORTLIST, BEAM, MOST_TERMS = 24, 6, 5
# A column explains a term about as well as the best if its gain falls short by less than this, which is
# odds of 90 to 1.
CLOSE = 9.0
# A term must add this share to the gain of the others. Less may only mend their constant shape, and a real
# fault so small is found once they are left out.
LEAST_SHARE = 0.02

Correlations = Callable[[int], Floats]
"""For a column, the correlation in each row of its statistic with those of all the columns."""


class Term(NamedTuple):
    column: int
    start: int
    end: int


Terms = tuple[Term, ...]


class Standard(NamedTuple):
    """What a bias must reach to count."""

    gain: float  # were successive residuals independent
    shift: float  # the least mean of the measurement test's statistic
    rows: int


def persistence(fits: Fits) -> Floats:
    """For each column, how many times more its long means vary than independent rows would make them.

    Differences of the means of successive blocks tell, and their median is blind to a few steps.
    """
    z, length = fits.standardised(), int(np.sqrt(len(fits.scores)) / 2)
    if length < 3:
        return np.ones(z.shape[1])
    blocks = z[: len(z) // length * length].reshape(-1, length, z.shape[1]).sum(axis=1)
    return np.maximum(np.median(np.diff(blocks, axis=0) ** 2, axis=0) / (2 * 0.455 * length), 1.0)


def _shortlist(fits: Fits, allowed: Ints, standard: Standard, inflation: Floats) -> Ints:
    """The columns that gain most alone, or none if no gain counts."""
    starts, ends = scans.stretches(0, len(fits.scores), standard.rows)
    gains = np.zeros(len(allowed))
    for index, column in enumerate(allowed):
        sums, totals = scans.running(fits.scores[:, column]), scans.running(fits.information[:, column])
        total = totals[ends] - totals[starts]
        gain = (sums[ends] - sums[starts]) ** 2 / np.where(total > 1e-12 * totals[-1], total, np.inf)
        gains[index] = (gain * (gain >= standard.shift**2 * (ends - starts) / 4)).max(initial=0.0)
    # The stretches tried here miss a little of the gain of the best one.
    if not (gains > 0.7 * standard.gain * inflation[allowed]).any():
        return allowed[:0]
    return np.sort(allowed[np.argsort(-gains, kind="stable")[:SHORTLIST]])


class _Regression:
    """The scores of the shortlist against those that the terms would cause, by sums over the rows."""

    def __init__(
        self, scores: Floats, information: Floats, correlations: Correlations, standard: Standard
    ) -> None:
        self.roots, self.standard = np.sqrt(information), standard
        self.correlations = functools.cache(correlations)
        self.sums, self.totals = scans.running(scores), scans.running(information)
        self.counts, self.length = scans.running(information > 0), len(scores)
        self.stretches = scans.stretches(0, len(scores), standard.rows)

    def options(self, terms: Terms) -> tuple[float, list[tuple[float, Term]]]:
        """The gain of `terms`, and the best further term of each column with what it adds, best first."""
        crossed, rows = np.zeros((len(terms), *self.sums.shape)), np.arange(self.length)[:, None]
        for table, (column, start, end) in zip(crossed, terms, strict=True):
            own = self.roots[:, [column]] * ((rows >= start) & (rows < end))
            table[:] = scans.running(own * self.roots * self.correlations(column))
        normal = np.array(
            [crossed[:, end, column] - crossed[:, start, column] for column, start, end in terms]
        )
        sums = np.array([self.sums[end, column] - self.sums[start, column] for column, start, end in terms])
        whitening = np.linalg.inv(np.linalg.cholesky(normal.reshape(len(terms), len(terms))))
        explained, crossed = whitening @ sums, np.tensordot(whitening, crossed, 1)
        left, found = self.sums - np.tensordot(explained, crossed, 1), []
        for column in range(self.sums.shape[1]):

            def gain(starts: Ints, ends: Ints, column: int = column) -> Floats:
                total, count, unexplained, shared = (
                    table[..., column][..., ends] - table[..., column][..., starts]
                    for table in (self.totals, self.counts, left, crossed)
                )
                new = total - (shared**2).sum(axis=0)
                gains = unexplained**2 / np.where((new > 1e-6 * total) & (count > 0), new, np.inf)
                return gains * (gains >= self.standard.shift**2 * count * new / np.maximum(total, 1e-300))

            starts, ends = (
                np.append(side, [term[i + 1] for term in terms]).astype(int)
                for i, side in enumerate(self.stretches)
            )
            index = gain(starts, ends).argmax()
            added, start, end = scans.refined(
                gain, starts[index], ends[index], 0, self.length, self.standard.rows
            )
            found.append((added, Term(column, start, end)))
        return float(explained @ explained), sorted(found, key=lambda option: -float(f"{option[0]:.9g}"))


def nominate(
    model: MeteredPlant, readings: Floats, weights: Floats, fits: Fits, allowed: Ints, standard: Standard
) -> list[tuple[Term, list[int]]]:
    """Terms on the columns `allowed`, weakest first, each with the columns that explain it about as well."""
    inflation, correlations = persistence(fits), model.correlations_by_row(weights)
    columns = _shortlist(fits, allowed, standard, inflation)
    if not len(columns):
        return []
    scores, information = fits.scores[:, columns], fits.information[:, columns]
    regression = _Regression(
        scores, information, lambda own: correlations(columns[own])[:, columns], standard
    )
    limits = standard.gain * inflation[columns]

    def worth(terms: Terms, scale: float) -> float:
        return gains[terms] - len(terms) * max(limits.min(), LEAST_SHARE * scale)

    def grow(beam: list[Terms]) -> Terms:
        """Add terms to the best few models while that gains. Returns the best of all models so far."""
        while beam and len(beam[0]) < MOST_TERMS:
            children = []
            for terms in beam:
                gains[terms], options = regression.options(terms)
                for added, term in options[:BEAM]:
                    if added > max(limits[term.column], LEAST_SHARE * gains[terms]):
                        children.append(tuple(sorted((*terms, term))))
                        gains[children[-1]] = gains[terms] + added
            beam = sorted(dict.fromkeys(children), key=lambda terms: -gains[terms])[:BEAM]
        scale = max(gains.values())
        return max(gains, key=lambda terms: worth(terms, scale))

    def suffices(terms: Terms) -> bool:
        """Whether a fit without these readings leaves no more to explain."""
        kept = weights.copy()
        for column, start, end in terms:
            kept[start:end, columns[column]] = 0
        rest = model.fit(readings, kept)
        return not len(_shortlist(rest, columns, standard, persistence(rest)))

    gains: dict[Terms, float] = {}
    if len(terms := grow([()])) > 1:
        # A second fault can hide the rest of the first, so each is also tried as one that has lasted.
        terms = grow([(term._replace(end=len(scores)),) for term in terms])
    # The regression is only approximate for a nonlinear plant, and can take more terms than there are faults.
    fewer = (
        max((t for t in gains if len(t) == size), key=gains.__getitem__) for size in range(1, len(terms))
    )
    terms = next(filter(suffices, fewer), terms)

    # Each term is chosen again in the light of the others.
    rivals = dict[Term, tuple[float, list[int]]]()
    for _ in range(2 * len(terms)):
        options = regression.options(terms := terms[1:])[1]
        added, term = options[0]
        if added > limits[term.column]:
            margin, terms = CLOSE * inflation[columns[term.column]], (*terms, term)
            close = [
                o.column
                for gain, o in options
                if gain >= added - margin and o.start < term.end and term.start < o.end
            ]
            rivals[term] = added, columns[close].tolist()
    return [
        (term._replace(column=int(columns[term.column])), rivals[term][1])
        for term in sorted(terms, key=rivals.__getitem__)
    ]
