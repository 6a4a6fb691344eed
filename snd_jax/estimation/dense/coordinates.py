"""The coordinates in which the dense criteria work, and how hard the plant is to compute with. Host code.

First the rows are reduced to a tableau without regard to the noise. That removes the units and any badly
centred basis, and fixes which entries are zero: every later decision about what is estimable starts from it.
Then the most precise readings become the axes, so that the information is as well conditioned as it can be.
Coordinates that nobody asked for come first, so that eliminating them leaves the information about the rest.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError
from snd_jax.estimation.dense.well_conditioned import (
    is_clearly_regular,
    root_by_pivoting,
    root_of_regular,
    whitened,
)
from snd_jax.kernels.dense.elimination import Elimination, eliminate, is_exact

# An exact reading stands as one this many times more precise than any other: 1e-24 in a variance.
EXACT = 1e12
# Rows that were taken as dependent although they differ by more than this share, or as independent although
# they differ by less than the next, could be either for all that float64 can tell.
NOT_SURELY_ZERO = 3e-13
NOT_SURELY_NONZERO = 1e-10
# The trial designs of `_probe` take at most this many operations in all.
PROBE_WORK = 2 * 10**7
MOST_PROBES = 32
# From this many unknowns, a design's covariance is first tried by LAPACK.
MANY_UNKNOWNS = 16
MOST_UNKNOWNS_FOR_NEW_AXES = 200
# Elimination is slow with this many operations or rows, unless less than this share of the entries are set.
LARGE_WORK, MANY_ROWS, DENSE_SHARE = 3 * 10**7, 10_000, 0.2


@dataclass(frozen=True, eq=False)
class Coordinates:
    rows: Floats  # of unit noise, with entries up to about 1
    terms: Floats  # the size of the terms that each entry was computed from
    sd: Floats  # of each reading, with the stand-in for an exact one
    of: Floats  # K: the variables of interest, in the trailing coordinates
    inverse: Floats  # K⁻¹, if K is square. K may be too ill-conditioned to invert afterwards
    log_det: float  # log |det K|, likewise
    skip: int  # the number of leading coordinates
    weakest: float  # about the smallest singular value that is not zero, over all designs
    unimodular: bool  # whether the tableau holds only 0 and ±1, as that of a flowsheet does
    generic: bool  # whether no dependence was seen among fewer rows than there are coordinates
    growth: float  # a ceiling on the growth of any design's Cholesky factor; inf without a regular prior
    undecided: bool  # whether float64 cannot tell if some rows are dependent


def coordinates(rows: Floats, sd: Floats, of: Floats, prior: Floats) -> Coordinates:
    """Reduce readings of the given `sd`, which may be 0, and then the unit-noise rows of a `prior`."""
    count, every = len(rows) + len(prior), np.ones(of.shape[1], bool)
    if (quick := _of_large_model(rows, sd, of, prior)) is not None:
        return quick
    is_reading = np.arange(count + len(of)) < count
    # Making readings the axes is slow for a large dense model. If they clearly determine all, it is left out.
    is_slow = np.count_nonzero(rows) * of.shape[1] > 10 * LARGE_WORK or count >= MANY_ROWS
    # In a large model with rounded entries it would also fill the rows in, and blur which are dependent.
    is_blurred = of.shape[1] >= MOST_UNKNOWNS_FOR_NEW_AXES and not is_exact(rows)
    keeps_axes = (is_slow or is_blurred) and bool(sd.all()) and is_clearly_regular(np.vstack([rows, prior]))

    def reduce(work: Elimination) -> tuple[Bools, Bools]:
        weights = work.even_weights()
        work.equilibrate(weights)
        keys = work.pivot_on_largest(weights * ~is_reading, every, every)
        wanted, columns, at = ~work.free, list(keys), list(keys.values())
        pivots = work.matrix[at, columns]
        work.inverse = np.zeros((len(every), len(of) * (len(keys) == len(of))))
        if work.inverse.size:
            work.inverse[columns, np.array(at) - count] = 1 / pivots
        work.log_scales[columns] = np.log(np.abs(pivots))
        return wanted, ~wanted if keeps_axes else _pivot_on_readings(work, weights * is_reading, wanted)

    structure, (wanted, read) = eliminate([rows, prior, of], reduce)
    if not wanted.any():
        raise InputError("`of` is all zeros: the variables of interest are fixed, whatever is measured.")
    sizes = np.abs(structure.matrix[:count])
    unimodular = bool(((sizes == 0) | (sizes == sizes.max(axis=0))).all())
    # If some variable of interest is out of reach, every design hangs on what was dropped.
    least_dropped = 4e-15 * len(every) if structure.free.any() and not keeps_axes else _allowance(structure)
    undecided = not structure.exact and (
        structure.largest_dropped > least_dropped or structure.weakest_pivot < 1e-14
    )

    strengths = np.append(
        _strengths(structure.matrix[:count], np.append(sd, np.ones(len(prior)))), [1] * len(of)
    )
    work = Elimination(structure.matrix * strengths[:, None], structure.settled_terms() * strengths[:, None])
    work.inverse, work.log_scales = structure.inverse, structure.log_scales
    if keeps_axes:
        work.equilibrate(is_reading.astype(float))
    else:
        _pivot_on_readings(work, is_reading.astype(float), wanted)
    kept = [*np.flatnonzero(read), *np.flatnonzero(wanted)]
    moved, terms, skip = work.matrix[:count, kept], work.settled_terms()[:count, kept], int(read.sum())
    growth = _growth_bound(moved, len(rows))
    if growth < np.inf:  # every design can estimate, so there is nothing to decide
        weakest, generic, close, undecided = 1 / growth, False, False, False
    elif unimodular:
        weakest, generic, close = float(np.abs(moved[moved != 0]).min(initial=1.0)), False, False
    else:
        weakest, generic, close = _probe(moved, terms, skip, len(rows))
        weakest = min(weakest, np.abs(moved[moved != 0]).min(initial=1.0), _nearest_pair(moved))
        close = close or is_close_call(work)
    return Coordinates(
        moved,
        terms,
        1 / strengths[: len(rows)],
        work.matrix[count:, wanted],
        work.inverse[wanted],
        float(work.log_scales[wanted].sum()),
        skip,
        weakest,
        unimodular,
        generic,
        growth,
        bool(undecided or close),
    )


def _of_large_model(rows: Floats, sd: Floats, of: Floats, prior: Floats) -> Coordinates | None:
    """By LAPACK, if elimination would be slow and there is no doubt about the rank.

    Sparse rows with no regular prior are left to elimination, which is quick for them and keeps their zeros.
    """
    count, size = len(rows) + len(prior), of.shape[1]
    is_sparse = len(prior) < size and np.count_nonzero(rows) < DENSE_SHARE * rows.size
    if count * size**2 < LARGE_WORK and count < MANY_ROWS:
        return None
    if is_sparse or not sd.all() or (found := whitened(rows / sd[:, None], prior, of)) is None:
        return None
    inverse, log_det, growth = found.of[:0].T, 0.0, np.inf
    if len(found.of) == size - found.skip:
        factors = linalg.lu_factor(found.of)
        inverse, log_det = (
            linalg.lapack.dgetri(*factors, lwork=64 * size)[0],
            np.log(np.abs(np.diag(factors[0]))).sum(),
        )
    if found.has_regular_prior:
        lengths = np.einsum("rp,rp->p", found.rows, found.rows)
        growth = np.sqrt(size * lengths.max()) / np.linalg.norm(found.rows[len(rows) :, 0])
    figures = inverse, float(log_det), found.skip, 1 / growth, False, growth == np.inf, float(growth), False
    return Coordinates(found.rows, found.terms, sd, found.of, *figures)


def _pivot_on_readings(work: Elimination, weights: Floats, wanted: Bools) -> Bools:
    """Make the heaviest rows the axes, first in the columns not `wanted`; which of those are read at all."""
    work.equilibrate(weights)
    work.pivot_on_largest(weights, ~wanted, np.ones_like(wanted))
    read = ~wanted & ~work.free
    work.equilibrate(weights)
    work.pivot_on_largest(weights, wanted, wanted)
    work.equilibrate(weights)
    return read


def _strengths(rows: Floats, sd: Floats) -> Floats:
    """1 / sd, with a stand-in for an exact reading."""
    lengths = np.abs(rows).max(axis=1)
    strengths = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    strongest = (lengths * strengths).max(initial=0.0) or 1.0
    return np.where(sd > 0, strengths, EXACT * strongest / np.where(lengths > 0, lengths, 1.0))


def _growth_bound(rows: Floats, readings: int) -> float:
    """F lies between the prior and the information of all `rows`, which bounds its condition number."""
    prior, lengths = rows[readings:], np.linalg.norm(rows, axis=0)
    if len(prior) < len(lengths) or not lengths.all():
        return np.inf
    spectra = [
        np.linalg.svd(prior / scale, compute_uv=False)
        for scale in (lengths, np.linalg.norm(prior, axis=0) + 1e-300)
    ]
    if spectra[1][-1] < NOT_SURELY_NONZERO:
        return np.inf
    return float(np.sqrt(len(lengths)) / max(spectra[0][-1], 1e-16))


def _allowance(work: Elimination) -> float:
    """The share of its terms that round-off may leave of an entry that should be zero."""
    return NOT_SURELY_ZERO * max(1, len(work.free) / 8)


def is_close_call(work: Elimination) -> bool:
    """Whether an elimination met rows that float64 cannot tell to be dependent or independent."""
    return bool(work.largest_dropped > _allowance(work) or work.weakest_pivot < NOT_SURELY_NONZERO)


def _nearest_pair(rows: Floats) -> float:
    """How close two rows come without being parallel. Such rows are neighbours along almost any direction."""
    lengths = np.linalg.norm(rows, axis=1)
    units, lengths = rows[lengths > 0] / lengths[lengths > 0, None], lengths[lengths > 0]
    along = units @ np.cos(np.arange(1, rows.shape[1] + 1) ** 2)
    order = np.argsort(np.abs(along))
    angles = np.linalg.norm(np.diff((units * np.copysign(1, along)[:, None])[order], axis=0), axis=1)
    distances = angles * np.minimum(lengths[order][:-1], lengths[order][1:])
    return float(distances[angles > NOT_SURELY_ZERO].min(initial=1.0))


def _probe(rows: Floats, terms: Floats, skip: int, readings: int) -> tuple[float, bool, bool]:
    """Build trial designs a row at a time, and see how near each other row comes to their span.

    The answers are the least distance that is not zero, whether none was zero, and whether there was a close
    call. The trials take turns through the `readings`. The rows after those are the prior's, which every
    design has.
    """
    count, size = rows.shape
    trials = min(-(-count // size) + 1, MOST_PROBES, PROBE_WORK // (count * size**2))
    weakest, generic, close = float(trials > 0), True, False
    rng, turns = np.random.default_rng(0), np.zeros(count)
    for _ in range(trials):
        work, waiting = Elimination(rows, terms), np.count_nonzero(rows, axis=1) > 0
        order, is_prior = turns + rng.random(count), np.arange(count) >= readings
        for columns in itertools.chain(
            [np.arange(size) < skip] * skip, [np.arange(size) >= skip] * (size - skip)
        ):
            free = (work.free & columns).nonzero()[0]
            sizes = np.abs(work.matrix[:, free])
            distances = sizes.max(axis=1)
            apart = distances > 0
            generic = generic and bool(apart[waiting].all())
            if not apart.any():
                continue
            if (known := distances * is_prior).any():
                row = int(known.argmax())
                work.pivot(row, int(free[sizes[row].argmax()]), work.free)
                waiting[row], weakest = False, min(weakest, known[row])
                continue
            # A small entry can make a reading barely redundant, or give it a small gain.
            weakest = min(weakest, distances[apart].min(), 30 * sizes[sizes > 0].min())
            clear = np.asarray((sizes > NOT_SURELY_NONZERO * work.terms[:, free]).any(axis=1))
            close = close or not clear[apart].all()
            row = int(np.where(apart, order, np.inf).argmin())
            work.pivot(row, int(free[sizes[row].argmax()]), work.free)
            waiting[row] = False
            turns[row] += 1
        close = close or work.largest_dropped > _allowance(work)
    return float(weakest), generic, close


@dataclass(frozen=True, eq=False)
class Design:
    """One design in its own axes: its heaviest independent rows. `tableau.in_own_axes` is the traced form."""

    rows: Floats  # axes by rows; the identity on `basis`
    of: Floats  # axes by combinations
    basis: list[int]  # the row of each axis
    estimable: Bools  # for each combination
    close_call: bool

    @property
    def whitened(self) -> Floats:
        """X such that XᵀX is the covariance of the combinations, if they are estimable."""
        return np.asarray(np.linalg.solve(np.linalg.cholesky(self.rows @ self.rows.T), self.of), np.float64)

    @property
    def variances(self) -> Floats:
        """The variance of each combination; inf if it is not estimable."""
        return np.where(self.estimable, (self.whitened**2).sum(axis=0), np.inf)


def design(rows: Floats, of: Floats, terms: Floats | None = None) -> Design:
    """The unit-noise `rows` and the combinations `of`, in the axes of the heaviest rows."""
    weights, every = np.append(np.ones(len(rows)), np.zeros(len(of))), np.ones(of.shape[1], bool)

    def steps(work: Elimination) -> dict[int, int]:
        work.equilibrate(weights)
        return work.pivot_on_largest(weights, every, every)

    if terms is None:
        work, pivots = eliminate([rows, of], steps)
    else:
        work = Elimination(np.vstack([rows, of]), np.vstack([terms, np.abs(of)]))
        pivots = work.pivot_on_largest(weights, every, every)
    columns, basis = list(pivots), list(pivots.values())
    moved = (work.matrix[:, columns] / work.matrix[basis, columns]).T
    estimable = np.count_nonzero(work.matrix[len(rows) :, work.free], axis=1) == 0
    return Design(moved[:, : len(rows)], moved[:, len(rows) :], basis, estimable, is_close_call(work))


def covariance_root(rows: Floats, terms: Floats, of: Floats) -> tuple[Floats, Bools]:
    """X with XᵀX the covariance of the combinations `of` under unit-noise `rows`; which are estimable."""
    used = rows.any(axis=0) | of.any(axis=0)
    rows, terms, of = (each if used.all() else each[:, used] for each in (rows, terms, of))
    if rows.shape[1] >= MANY_UNKNOWNS and (root := root_of_regular(rows, of)) is not None:
        return root, np.ones(len(of), bool)
    if np.count_nonzero(rows) * min(rows.shape) > LARGE_WORK and (found := root_by_pivoting(rows, of)):
        return found
    axes = design(rows, of, terms)
    return axes.whitened, axes.estimable
