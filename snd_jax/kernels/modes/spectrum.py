"""Eigenvalues and invariant subspaces of a plant, each with an estimate of its round-off. Host code."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snd_jax.arrays import Bools, Floats

Complexes = NDArray[Any]

# A mode whose eigenvalue is this close to the unit circle neither decays nor grows.
MARGINAL = 1e-12
# The relative error that is assumed in a matrix, from making it and from decomposing it.
ROUND_OFF = 32 * np.finfo(float).eps
# Eigenvalues stay in one cluster if splitting it would leave a larger error than this in its subspace,
LARGEST_ERROR = 1e-4
# or would need a change of basis with a larger norm than this.
LARGEST_SHEAR = 1e2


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


def coupled_groups(A: Floats) -> list[Bools]:
    """The sets of states that all affect each other. The eigenvalues of A are those of their blocks."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(A != 0, connection="strong")
    return [labels == label for label in range(count)]


def _moduli(A: Floats) -> tuple[Complexes, Floats, Floats]:
    """The eigenvalues, and the least and the greatest modulus that each may have, given round-off.

    Round-off splits a repeated eigenvalue, such as that of chained integrators, to both sides of the circle.
    """
    from scipy import linalg

    values, least, greatest = [], [], []
    for group in coupled_groups(A):
        block = A[np.ix_(group, group)]
        eigenvalues, left, right = linalg.eig(block, left=True)
        overlap = np.abs((left.conj() * right).sum(axis=0))
        error = np.minimum(1e-14 * np.linalg.norm(block, 1) / np.maximum(overlap, 1e-100), 1e-3)
        confused = np.abs(eigenvalues - eigenvalues[:, None]) <= np.minimum(error, error[:, None])
        values.append(eigenvalues)
        least.append(np.where(confused, np.abs(eigenvalues), np.inf).min(axis=1))
        greatest.append(np.where(confused, np.abs(eigenvalues), 0).max(axis=1) + np.minimum(error / 10, 1e-9))
    return np.concatenate(values), np.concatenate(least), np.concatenate(greatest)


def _ordered_schur(A: Floats, values: Complexes, chosen: Bools) -> Floats:
    """Orthonormal columns that span the modes of A whose nearest entry of `values` is `chosen`."""
    from scipy import linalg

    if chosen.all() or not chosen.any():
        return np.eye(len(A))[:, chosen]
    _, vectors, count = linalg.schur(A, sort=lambda re, im: chosen[np.abs(values - re - 1j * im).argmin()])
    return vectors[:, :count]


def growing_subspace(A: Floats) -> Floats:
    """Orthonormal columns that span the modes that grow."""
    values, least, _ = _moduli(A)
    return _ordered_schur(A, values, least > 1 + MARGINAL)


def lasting_states(A: Floats) -> Bools:
    """Marks as many states in each coupled group as the group has modes that do not decay."""
    marked = np.zeros(len(A), bool)
    order = np.concatenate([np.flatnonzero(group) for group in coupled_groups(A)])
    marked[order] = _moduli(A)[2] >= 1 - MARGINAL
    return marked


def lasting_subspace(A: Floats) -> tuple[Floats, float, float]:
    """Orthonormal columns that span the modes that do not decay; their error; and that of A within them.

    A lightly damped mode next to a lasting one makes the subspace sensitive. The errors are measured, by
    finding it again after each entry of A has been moved by its round-off.
    """
    values, _, greatest = _moduli(A)
    chosen, rng = greatest >= 1 - MARGINAL, np.random.default_rng(0)
    basis, angle, change = _ordered_schur(A, values, chosen), 0.0, 0.0
    for _ in range(3 if 0 < basis.shape[1] < len(A) else 0):
        moved = _ordered_schur(A * (1 + ROUND_OFF * rng.normal(size=A.shape)), values, chosen)
        if moved.shape == basis.shape:
            moved = moved @ (moved.T @ basis)
            angle = max(angle, float(np.linalg.norm(moved - basis)))
            change = max(change, float(np.linalg.norm(moved.T @ A @ moved - basis.T @ A @ basis)))
    return basis, min(4 * angle, LARGEST_ERROR), min(4 * change, LARGEST_ERROR)


class Cluster(NamedTuple):
    """Eigenvalues that cannot be separated reliably: A `basis` = `basis` `block`."""

    basis: Complexes  # orthonormal columns
    block: Complexes
    eigenvalues: Complexes
    basis_error: float  # as an angle
    block_error: float


def _sylvester(first: Complexes, second: Complexes, right: Complexes) -> Complexes:
    """X with `first` X − X `second` = `right`, for triangular matrices."""
    from scipy.linalg.lapack import ztrsyl

    solution, scale, _ = ztrsyl(first, second, right, isgn=-1)
    return solution / scale


def _separated(T: Complexes, start: int, end: int, noise: float) -> Complexes | None:
    """The shear that uncouples positions `start` to `end` of T from the later ones, if that is safe."""
    inside, later, coupling = T[start:end, start:end], T[end:, end:], T[start:end, end:]
    with np.errstate(all="ignore"):
        shear = _sylvester(inside, later, -coupling)
        size = np.linalg.norm(shear)
        sensitivity = np.abs(_sylvester(inside, later, np.ones_like(coupling))).max()
        return shear if size < LARGEST_SHEAR and noise * (1 + size) * sensitivity < LARGEST_ERROR else None


def clusters(A: Floats, noise: float) -> list[Cluster]:
    """The finest well-conditioned block diagonalisation of A, whose entries are in error by `noise`.

    This is the method of Bavely and Stewart: a leading block of the Schur form takes in its nearest
    eigenvalues until a small shear uncouples it from the rest.
    """
    from scipy import linalg
    from scipy.linalg.lapack import ztrexc

    T, V = linalg.schur(A, output="complex")
    size, edges = len(A), [0]
    while (start := edges[-1]) < size:
        end = start + 1
        while end < size and (shear := _separated(T, start, end, noise)) is None:
            for _ in range(min(1 + (end - start) // 16, size - end)):
                distances = np.abs(np.diag(T)[end:, None] - np.diag(T)[start:end]).min(axis=1)
                T, V, _ = ztrexc(T, V, end + int(distances.argmin()) + 1, end + 1)
                end += 1
        if end < size:
            V[:, end:] += V[:, start:end] @ shear
            T[start:end, end:] = 0
        edges.append(end)
    if len(edges) == 2 or np.linalg.cond(V) > LARGEST_SHEAR**3:
        # A itself has exact zeros, which its Schur form has lost.
        return [Cluster(np.eye(size), A, np.diag(T), 0.0, noise)]

    found, conditions = [], np.linalg.norm(np.linalg.inv(V), axis=1)
    for start, end in itertools.pairwise(edges):
        block, others = T[start:end, start:end], np.r_[:start, end:size]
        pushes = np.outer(noise * conditions[others], np.ones(end - start, complex))
        error = np.linalg.norm(V[:, others] @ _sylvester(T[np.ix_(others, others)], block, pushes))
        basis, triangle = np.linalg.qr(V[:, start:end])
        block_error = noise * conditions[start:end].max() * np.linalg.norm(triangle, 2)
        restricted = triangle @ block @ np.linalg.inv(triangle)
        found.append(
            Cluster(basis, restricted, np.diag(block), min(float(error), LARGEST_ERROR), block_error)
        )
    return found
