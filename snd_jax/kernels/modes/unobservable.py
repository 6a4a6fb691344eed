"""The subspace of x ← A x that one row can see, when it is read every so many steps. Host code.

It is the span of c, c Aᵖ, c A²ᵖ, ... Building that span directly amplifies round-off along the modes that c
does not see, until they look seen: 15 cells of a rod are enough. So A is first split into clusters of
eigenvalues. A simple mode is seen if c is not orthogonal to its eigenvector (the Popov-Belevitch-Hautus
test), and the span is built only within a cluster, by Arnoldi's process.
"""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.modes.spectrum import ROUND_OFF, Cluster, Complexes, clusters

# A direction this small, beside the terms that made it, is round-off.
NEGLIGIBLE = 1e-10
# Eigenvalues this close, beside the spread of all of them, are one.
REPEATED = 1e-12
# Clusters are tested together if their eigenvalues agree this closely after one period. It is wide, since
# round-off splits an eigenvalue that is k times defective by its own k-th root.
ALIASED = 1e-2
# Runs of Arnoldi's process. With two, both would miss an error by chance about once in a hundred.
RUNS = 5


def _shifted(matrix: Complexes) -> Complexes:
    """Less its mean eigenvalue. That changes no span, and keeps the digits of a plant that moves little."""
    return matrix - np.eye(len(matrix)) * np.trace(matrix) / len(matrix)


def _arnoldi(matrix: Complexes, row: Complexes, noise: float, row_noise: float) -> tuple[Complexes, bool]:
    """Orthonormal columns that span what `row` does not see, and whether the process ended beyond doubt.

    Further runs have every non-zero entry moved by its error. A direction counts while all runs agree on it.
    """
    size, rng, shifted = len(row), np.random.default_rng(0), _shifted(matrix)
    errors = rng.normal(size=(RUNS, size + 1, size)) * (np.vstack([row, matrix]) != 0) / size**0.5
    errors[0] = 0
    vectors, matrices = row + row_noise * errors[:, :1], shifted + noise * errors[:, 1:]
    found = np.zeros((RUNS, size, size), np.result_type(matrix, row))
    least, floor = row_noise, NEGLIGIBLE * np.linalg.norm(shifted) + noise
    for count in range(size):
        lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
        ended = bool(lengths[0, 0, 0] <= least)
        if ended or np.linalg.norm(vectors - vectors[0], axis=2).max() > lengths[0, 0, 0] / 2:
            return np.linalg.qr(found[0, :count].conj().T, mode="complete")[0][:, count:], ended
        found[:, count : count + 1] = vectors / lengths
        basis, vectors, least = found[:, : count + 1], vectors / lengths @ matrices, floor
        for _ in range(2):
            vectors = vectors - vectors @ basis.conj().mT @ basis
    return np.zeros((size, 0)), True


def _sampled(parts: list[Cluster], period: int, dt: float | None) -> list[Cluster] | None:
    """The clusters of the plant from one reading to the next; None if they are `parts` themselves.

    Sampling matters only where it makes different eigenvalues equal, or passes over a pure delay.
    """
    from scipy import linalg
    from scipy.sparse.csgraph import connected_components

    if dt is None and period == 1:
        return None
    values = np.concatenate([part.eigenvalues for part in parts])
    owners = np.repeat(np.arange(len(parts)), [len(part.block) for part in parts])
    logs = np.log(np.where(values == 0, 1e-300, values)) if dt is None else values * dt
    apart = period * (logs - logs[:, None])
    turns = np.round(apart.imag / (2 * np.pi))
    aliased = np.abs(apart - 2j * np.pi * turns) < ALIASED
    aliased &= (turns % period if dt is None else turns) != 0
    if dt is None:
        aliased |= np.diag((np.abs(values) < ALIASED) & (np.bincount(owners)[owners] > 1))
    if not aliased.any():
        return None
    labels = connected_components(aliased | (owners == owners[:, None]), directed=False)[1]
    merged = []
    for label in np.unique(labels):
        members = [parts[owner] for owner in np.unique(owners[labels == label])]
        if not aliased[labels == label].any():
            merged += members
            continue
        block, eigenvalues = linalg.block_diag(*(part.block for part in members)), values[labels == label]
        if dt is None:
            radius = np.abs(eigenvalues).max()
            scale = radius if radius >= ALIASED else np.linalg.norm(block) or 1.0
            power, growth = np.linalg.matrix_power(block / scale, period), period / scale
        else:
            growth = period * dt
            power = linalg.expm((block - np.eye(len(block)) * eigenvalues.real.max()) * growth)
        noise = growth * max(part.block_error for part in members) * max(float(np.linalg.norm(power, 2)), 1)
        basis, error = np.hstack([part.basis for part in members]), max(part.basis_error for part in members)
        merged.append(Cluster(basis, power, eigenvalues, error, noise))
    return merged


def _hidden(parts: list[Cluster], row: Floats, row_error: float) -> tuple[Complexes, bool]:
    """Columns that span what a row of at most unit length does not see, and whether that is beyond doubt."""
    columns, clear = [np.zeros((len(row), 0))], True
    for part in parts:
        seen, error = row @ part.basis, max(part.basis_error, row_error)
        if len(seen) > 1:
            unseen, ended = _arnoldi(part.block, seen, part.block_error, error)
            columns.append(part.basis @ unseen)
            clear &= ended
        else:
            clear &= not NEGLIGIBLE / 100 < abs(seen[0]) < 100 * NEGLIGIBLE
            if abs(seen[0]) <= error:
                columns.append(part.basis)
    return np.hstack(columns), clear


def seen_projectors(
    A: Floats, rows: Floats, periods: Ints, *, dt: float | None, noise: float, row_error: float
) -> tuple[Floats, Bools, Bools]:
    """For each row: the orthogonal projector on what it sees; whether each mode was clearly seen or hidden;
    and whether its sampling may make different eigenvalues equal.

    With `dt` the plant is dx/dt = A x, and a step lasts that long. The rows have at most unit length, and are
    in error by `row_error`. The entries of A are in error by `noise`, or by round-off if that is more.
    """
    size = len(A)
    projectors = np.zeros((len(rows), size, size))
    clear, aliased = np.ones(len(rows), bool), np.zeros(len(rows), bool)
    if not size:
        return projectors, clear, aliased
    noise = max(noise, ROUND_OFF * (float(np.linalg.norm(A, 2)) or 1.0))
    floor, row_error = REPEATED * float(np.linalg.norm(_shifted(A), 2)), max(row_error, NEGLIGIBLE)
    parts = [part._replace(block_error=max(part.block_error, floor)) for part in clusters(A, noise)]
    for period in np.unique(periods).tolist():
        sampled = _sampled(parts, period, dt)
        aliased[periods == period] = sampled is not None
        for index in np.flatnonzero(periods == period):
            hidden, clear[index] = _hidden(sampled or parts, rows[index], row_error)
            if hidden.size and sampled is None and len(parts) > 1:
                # Along a chain of states a mode can fade below round-off and still be seen. The zeros of A
                # show that, and only the direct process keeps them.
                direct, certain = _arnoldi(A, rows[index], 30 * noise, row_error)
                if certain and direct.shape[1] < hidden.shape[1]:
                    hidden, clear[index] = direct, True
            orthonormal = np.linalg.qr(hidden)[0]
            shares, vectors = np.linalg.eigh((orthonormal @ orthonormal.conj().T).real)
            projectors[index] = vectors[:, shares < 0.25] @ vectors[:, shares < 0.25].T
    return projectors, clear, aliased
