"""Which modes of x ← A x a set of rows can see.

A row c that is read every p steps sees the span of c, c Aᵖ, c A²ᵖ, ... That span is found once, on the host.
Compiled code then only adds up the projectors of the rows that are on: what their sum misses is hidden.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, pytree

Masks = Float[Array, "batch n"]

# A mode whose eigenvalue is this close to the unit circle neither decays nor grows.
MARGINAL = 1e-12
# A direction this small, beside the terms that made it, is round-off.
NEGLIGIBLE = 1e-10


def natural_units(A: Floats, rows: Floats) -> Floats:
    """Sizes for the states that bring the couplings in A and `rows` near 1, whatever units they came in.

    It is a least-absolute-deviations fit of their logarithms in which a large entry counts for more than a
    small one, so that a stray tiny entry stays tiny.
    """
    size = len(A)
    entries = np.abs(np.vstack([A - np.diag(np.diag(A)), rows[rows.any(axis=1)]]))
    present = entries > 0
    logs, weights = np.log2(np.where(present, entries, 1)), present.astype(float)
    for _ in range(12):
        # Entry (i, j) becomes logs + units[j] − units[i]. Each row's own unit is eliminated first.
        inner, outer = weights[:size], weights[size:]
        means = outer / outer.sum(axis=1, keepdims=True)
        centres = (means * logs[size:]).sum(axis=1)
        normal = np.diag(weights.sum(axis=0) + inner.sum(axis=1)) - inner - inner.T - outer.T @ means
        pull = (inner * logs[:size]).sum(axis=1) - (weights * logs).sum(axis=0) + outer.T @ centres
        units = np.linalg.solve(normal + 1e-9 * np.eye(size), pull)
        misfit = logs + units - np.append(units[:size], centres + means @ units)[:, None]
        weights = present * np.where(misfit > 0, 4.0, 1.0) / np.maximum(np.abs(misfit), 1)
    return np.exp2(np.round(np.clip(units, -200, 200)))


def _moduli(A: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """The eigenvalues, each with the least and the greatest modulus among those that round-off confuses.

    Round-off splits a repeated eigenvalue, such as that of chained integrators, to both sides of the circle.
    """
    from scipy import linalg
    from scipy.sparse.csgraph import connected_components

    count, parts = connected_components(A != 0, connection="strong")
    values, least, greatest = [], [], []
    for part in range(count):
        block = A[np.ix_(parts == part, parts == part)]
        own, left, right = linalg.eig(block, left=True)
        overlap = np.abs((left.conj() * right).sum(axis=0))
        doubt = np.minimum(1e-14 * np.linalg.norm(block, 1) / np.maximum(overlap, 1e-100), 1e-3)
        confused = np.abs(own - own[:, None]) <= np.minimum(doubt, doubt[:, None])
        values.append(own)
        least.append(np.where(confused, np.abs(own), np.inf).min(axis=1))
        greatest.append(np.where(confused, np.abs(own), 0).max(axis=1))
    return np.concatenate(values), np.concatenate(least), np.concatenate(greatest)


def invariant_subspace(A: Floats, *, growing: bool) -> Floats:
    """Orthonormal columns that span the modes that grow, or else all those that do not decay."""
    from scipy import linalg

    values, least, greatest = _moduli(A)
    chosen = least > 1 + MARGINAL if growing else greatest >= 1 - MARGINAL
    if chosen.all() or not chosen.any():
        return np.eye(len(A))[:, chosen]
    _, vectors, count = linalg.schur(A, sort=lambda re, im: chosen[np.abs(values - re - 1j * im).argmin()])
    return vectors[:, :count]


def _spans(A: Floats, basis: Floats, rows: Floats, periods: Sequence[int]) -> Floats:
    """For each row, the projector on what it sees within `basis`, by Arnoldi's process."""
    size = basis.shape[1]
    projectors = np.zeros((len(rows), size, size))
    own = basis.T @ A @ basis
    own /= max(np.abs(np.linalg.eigvals(own)).max(initial=0.0), 1.0)
    for projector, row, period in zip(projectors, rows, periods, strict=True):
        power = np.linalg.matrix_power(own, period)
        # A shift changes no span, and keeps the digits of a plant that moves little in one step.
        shifted = power - np.eye(size) * np.trace(power) / max(size, 1)
        floor = NEGLIGIBLE * np.linalg.norm(shifted) + 1e-14 * period * np.linalg.norm(power)
        found, vector, least = np.zeros((0, size)), row @ basis, NEGLIGIBLE * np.linalg.norm(row)
        while len(found) < size and (length := np.linalg.norm(vector)) > least:
            found = np.vstack([found, vector / length])
            vector, least = found[-1] @ shifted, floor
            for _ in range(2):
                vector = vector - found @ vector @ found
        projector += found.T @ found
    return projectors


@pytree
class Watch:
    """Some modes, in coordinates of their own, and the part of them that each reading sees."""

    seen: Float[Leaf, "readings u u"]  # one for each distinct pair of a row and a period
    reading: Int[Leaf, " n"]  # each candidate's
    always: Float[Leaf, "u u"]  # the sum over the rows that are always read
    wanted: Float[Leaf, "q u u"]  # the part that each variable of interest depends on, now or later
    lift: Float[Leaf, "p u"]  # from these coordinates to the states
    drop: Float[Leaf, "u p"]

    @property
    def _threshold(self) -> float:
        """The squared angle under which two directions count as one."""
        return 1e-12 if self.seen.dtype == jnp.float64 else 1e-5

    def _total(self, masks: Masks) -> Float[Array, "batch u u"]:
        on = jax.ops.segment_max((masks.T > 0).astype(self.seen.dtype), self.reading, len(self.seen))
        return self.always[None] + jnp.tensordot(on.T, self.seen, axes=1)

    def misses(self, masks: Masks) -> Bool[Array, " batch"]:
        """Whether any mode is hidden from the rows that have a weight."""
        shift = self._threshold * jnp.eye(len(self.drop), dtype=self.seen.dtype)
        root = lapack.cholesky(self._total(masks) - shift[None])
        return ~(root[:, -1, -1] > 0)

    def count(self, masks: Masks) -> Int[Array, " batch"]:
        """The dimension of what is hidden."""
        return (lapack.eigh(self._total(masks))[0] < self._threshold).sum(axis=1)

    def hidden(self, masks: Masks) -> tuple[Float[Array, "batch p p"], Bool[Array, "q batch"]]:
        """A projector on what is hidden, and for each variable of interest whether it depends on that."""
        values, vectors = lapack.eigh(self._total(masks))
        unseen = jnp.where(values[:, None] < self._threshold, vectors, 0)
        projector = unseen @ unseen.mT
        lost = jnp.einsum("qij,bij->qb", self.wanted, projector) > self._threshold
        return self.lift @ projector @ self.drop, lost


def watch(
    A: Floats, rows: Floats, periods: Ints, always: Floats, of: Floats, *, lasting: bool = False
) -> Watch:
    """What `rows` see of all the modes, or only of the `lasting` ones, which do not decay."""
    pairs, reading = np.unique(np.column_stack([rows, periods]), axis=0, return_inverse=True)
    units = natural_units(A, np.vstack([np.unique(rows, axis=0), always]))
    scaled = A * units / units[:, None]
    basis = invariant_subspace(scaled, growing=False) if lasting else np.eye(len(A))
    return Watch(
        _spans(scaled, basis, pairs[:, :-1] * units, pairs[:, -1].astype(int).tolist()),
        reading.ravel(),
        _spans(scaled, basis, always * units, [1] * len(always)).sum(axis=0),
        _spans(scaled, basis, of * units, [1] * len(of)),
        units[:, None] * basis,
        basis.T / units,
    )
