"""The channels of a model with dense rows. Host code."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.models import DenseModel
from snd_jax.estimation.updates.base import by_rank, unit_columns
from snd_jax.estimation.updates.posterior import Posterior, Rows
from snd_jax.kernels.dense.echelon import triangular_root

# An exact reading is given this many times the information of the best other one.
EXACT = 1e8
# A posterior has this share of a typical reading's information on every unknown, which keeps it finite. A
# stronger prior would make a key look estimable that lacks only a trace stream.
WEAK_PRIOR = 1e-8
# Among columns of like size, a pivot this small beside the first is taken as zero.
RANK_TOLERANCE = 1e-10
# A reading whose redundancy is below this is not redundant.
NOT_REDUNDANT = 1e-20
# The typical size of each column is taken from about this many rows.
SAMPLE = 2000
MANY_ROWS_EACH = 8


def column_sizes(rows: Floats) -> Floats:
    """The geometric mean of the entries of each column that are not zero; 1 if all are."""
    sizes = np.abs(rows[:: max(len(rows) // SAMPLE, 1)])
    present = sizes > 1e-12 * sizes.max(axis=0, initial=0.0)
    logarithms = np.log(sizes, out=np.zeros(sizes.shape), where=present).sum(axis=0)
    typical = np.exp(logarithms / np.maximum(present.sum(axis=0), 1))
    missed = ~present.any(axis=0)
    typical[missed] = np.abs(rows[:, missed]).max(axis=0, initial=0.0)
    return np.where(typical > 0, typical, 1.0)


def without_keys(model: DenseModel) -> tuple[DenseModel, Floats]:
    """The model of the other unknowns if the keys were known, and a right inverse of the keys.

    The keys must be independent. Their log det Σ is that of all the unknowns less that of this model's.
    """
    scale = column_sizes(np.vstack([model.rows, model.prior]))
    axes, triangle = np.linalg.qr((model.keys / scale).T, mode="complete")
    count = len(model.keys)
    others = axes[:, count:] / scale[:, None]
    inverse = linalg.solve_triangular(triangle[:count], axes[:, :count].T).T / scale[:, None]
    rows, prior = (matrix @ others for matrix in (model.rows, model.prior))
    rows[np.abs(rows) < 1e-13 * np.abs(model.rows / scale).max(axis=1, keepdims=True)] = 0
    return dataclasses.replace(model, rows=rows, prior=prior, keys=rows[:0]), inverse


class DenseChannels:
    """Information is per unit of `rows`, which are held in unknowns of like size."""

    def __init__(self, rows: Floats, variance: Floats, prior: Floats, keys: Floats) -> None:
        """`variance` is a typical one for each channel, or 0."""
        stride = max(len(rows) // SAMPLE, 1)
        some, sd = rows[::stride], np.sqrt(variance[::stride])
        self.scale = column_sizes(np.vstack([some[sd > 0] / sd[sd > 0, None], prior]))
        self._rows, self.prior, self.keys = Rows(rows, self.scale), prior / self.scale, keys / self.scale
        self.rows = self._rows.matrix
        self._weak = np.eye(rows.shape[1])
        if len(rows) > MANY_ROWS_EACH * rows.shape[1] and (sd > 0).any():
            # The shape of the mean reading's information makes greedy steps the same in any coordinates.
            typical = some[sd > 0] / sd[sd > 0, None] / self.scale
            self._weak = 1e-4 * self._weak + typical.T @ typical / len(typical)
        lengths = np.einsum("np,np->n", self.rows, self.rows)
        strongest = (lengths[variance > 0] / variance[variance > 0]).max(initial=1.0)
        self.most_information = EXACT * strongest / np.where(lengths > 0, lengths, 1.0)
        self.largest_variances = (
            1e-4 / WEAK_PRIOR * (np.linalg.solve(self._weak, self.keys.T) * self.keys.T).sum(axis=0) + 1e-300
        )
        """A key's variance is above this only if the weak prior alone determines it."""
        self._fullest: Posterior | None = None

    def fit(self, information: Floats) -> "DenseFit":
        return DenseFit(self, information)

    @cached_property
    def _operators(self) -> tuple[Rows, Rows, Floats]:
        known = self.prior.T @ self.prior + WEAK_PRIOR * self._weak
        return self._rows, Rows(self.keys), known

    def posterior(self, information: Floats, weights: Floats | None = None) -> Posterior:
        (rows, keys, known), taken = self._operators, np.flatnonzero(information)
        weighted = self.rows[taken] * np.sqrt(information[taken])[:, None]
        total = known + weighted.T @ weighted
        # Round-off must not make a pivot negative, however much information there is beside the weak prior.
        total[np.diag_indices_from(total)] *= 1 + 1e-15 * len(total)
        root = np.linalg.inv(np.linalg.cholesky(total))
        covariance, squares = root.T @ root, np.zeros(0)
        if weights is not None:
            shared = np.sqrt(weights)[:, None] * self.keys @ covariance
            squares = rows.squares(triangular_root(shared) if len(shared) > len(root) else shared)
        return Posterior(covariance, rows, keys, weights, rows.squares(root), keys.squares(root), squares)

    def distances(self, centre: int, is_key: bool, best: Floats) -> Floats:
        """By the correlation of each channel's best reading with the centre, when all are taken."""
        fullest = self._fullest = self._fullest or self.posterior(best)
        return by_rank(fullest.with_channel_or_key(centre, is_key) ** 2 * best)


class DenseFit:
    """By a QR factorisation with column pivoting. The heaviest rows go first, which keeps each accurate."""

    def __init__(self, channels: DenseChannels, information: Floats) -> None:
        self.taken, self._keys = np.flatnonzero(information), channels.keys
        self._root = np.sqrt(information[self.taken])
        rows = np.vstack([channels.rows[self.taken] * self._root[:, None], channels.prior])
        sizes = np.abs(rows)
        order = np.argsort(-sizes.max(axis=1, initial=0.0), kind="stable")
        self._position, largest = np.argsort(order), sizes.max(axis=0, initial=0.0)
        read = np.flatnonzero(largest)
        self._factor, self._tau, columns, self.rank = np.zeros((len(rows), 0)), np.zeros(0), read, 0
        if len(read):
            (factor, self._tau), _, columns = linalg.qr(
                rows[np.ix_(order, read)] / largest[read], mode="raw", pivoting=True, check_finite=False
            )
            pivots = np.abs(np.diag(factor))
            self._factor, self.rank = factor, int((pivots > RANK_TOLERANCE * pivots[0]).sum())
            columns = read[columns]
        self._columns, self._largest = columns, largest

    def _rotated(self, columns: Floats, transpose: bool) -> Floats:
        """Q or its transpose times `columns`."""
        if not self.rank or not columns.size:
            return columns
        reflectors, work = self._factor[:, : self.rank], 64 * (columns.shape[1] + 65)
        return np.asarray(
            lapack.dormqr("L", "NT"[transpose], reflectors, self._tau[: self.rank], columns, work)[0]
        )

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """X with XᵀX the covariance of the keys, and each key's variance."""
        rank, keys = self.rank, (self._keys[:, self._columns] / self._largest[self._columns]).T
        upper, rest = self._factor[:rank, :rank], self._factor[:rank, rank:]
        solved = (
            linalg.solve_triangular(upper, keys[:rank], trans="T", check_finite=False) if rank else keys[:0]
        )
        sizes = np.sqrt((solved**2).sum(axis=0))
        missed = np.abs(keys[rank:] - rest.T @ solved).max(axis=0, initial=0.0) > 1e2 * RANK_TOLERANCE * sizes
        unread = np.abs(self._keys[:, self._largest == 0]).max(axis=1, initial=0.0)
        missed |= unread > 1e-13 * np.abs(self._keys).max(axis=1, initial=0.0)
        return solved, np.where(missed, np.inf, sizes**2)

    def _in_channels(self, rotated: Floats) -> Floats:
        return self._rotated(rotated, False)[self._position[: len(self.taken)]] * self._root[:, None]

    def responses(self, channels: Ints) -> tuple[Floats, Floats]:
        local = np.searchsorted(self.taken, channels)
        rotated = self._rotated(unit_columns(len(self._position), self._position[local]), True)
        gains = self._whitened[0].T @ rotated[: self.rank] * self._root[local]
        rotated[: self.rank] = 0
        is_redundant = (rotated**2).sum(axis=0) > NOT_REDUNDANT
        adjustments = self._in_channels(rotated) * (self._root[local] * is_redundant)
        adjustments[local[~is_redundant]] = 0
        return adjustments, gains

    def gains(self, keys: Ints) -> Floats:
        return self._in_channels(
            np.pad(self._whitened[0][:, keys], ((0, len(self._position) - self.rank), (0, 0)))
        )

    def variances(self, keys: Ints) -> Floats:
        return self._whitened[1][keys]

    def log_det(self) -> float:
        solved, variances = self._whitened
        if not np.isfinite(variances).all() or len(solved) < len(variances):
            return np.inf
        return 2 * float(np.log(np.abs(np.diag(triangular_root(solved)))).sum())

    def residuals(self, readings: Floats, of_prior: Floats) -> tuple[Floats, float]:
        """T y for columns y of `readings` of every channel and of the prior's rows, and the sum of yᵀ T y."""
        stacked = np.vstack([readings[self.taken] * self._root[:, None], of_prior])
        rotated = self._rotated(stacked[np.argsort(self._position)], True)
        rotated[: self.rank] = 0
        return self._in_channels(rotated), float((rotated**2).sum())
