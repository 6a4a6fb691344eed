"""The prior covariance K of a field: a matrix, a product of modes, or a kernel of the distance. Host code."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError

# The most places of a field whose covariance is held as a matrix, which then takes 3.2 GB.
MOST_IN_MATRIX = 20_000
# A variance below this share of the prior's is round-off.
NEGLIGIBLE = 1e-13
# A matrix is filled or checked in blocks of about this many entries, so that no temporary array is large.
BLOCK = 2**18

KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}


class Prior(Protocol):
    @property
    def diagonal(self) -> Floats: ...

    def rows(self, places: Ints) -> Floats:
        """K[places, :]."""


@dataclass(frozen=True, eq=False)
class Matrix:
    values: Floats

    @property
    def diagonal(self) -> Floats:
        return self.values.diagonal()

    def rows(self, places: Ints) -> Floats:
        return self.values[places]


@dataclass(frozen=True, eq=False)
class Modes:
    """K = shapes diag(variances) shapesᵀ."""

    shapes: Floats  # (places, modes), with orthonormal columns
    variances: Floats  # falling

    @property
    def factor(self) -> Floats:
        """U in K = U Uᵀ."""
        return self.shapes * np.sqrt(self.variances)

    @property
    def diagonal(self) -> Floats:
        return self.shapes**2 @ self.variances

    def rows(self, places: Ints) -> Floats:
        return self.shapes[places] * self.variances @ self.shapes.T


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    points: Floats  # the positions, in length scales
    diagonal: Floats

    def rows(self, places: Ints) -> Floats:
        from scipy.spatial.distance import cdist

        sd = np.sqrt(self.diagonal)
        return sd[places, None] * sd * KERNELS[self.name](cdist(self.points[places], self.points))


def blocks(size: int) -> list[Ints]:
    """The rows of a square matrix, in groups of about `BLOCK` entries."""
    return np.array_split(np.arange(size), min(-(-size * size // BLOCK), size))


def full_matrix(prior: Prior) -> Floats:
    """All of K, in memory that JAX can share on a CPU."""
    from snd_jax.execution.lanes import aligned_empty

    if (size := len(prior.diagonal)) > MOST_IN_MATRIX:
        raise InputError(
            f"The field has {size:,} places, and this needs their covariance as a matrix, for which the "
            f"limit is {MOST_IN_MATRIX:,}. Use a coarser grid."
        )
    matrix = aligned_empty((size, size), np.dtype(np.float64))
    for rows in blocks(size):
        matrix[rows] = prior.rows(rows)
    return matrix


def checked_matrix(given: Any) -> Matrix:
    """A symmetric positive semidefinite matrix. Cholesky's method shows that much faster than eigenvalues."""
    from scipy.linalg.lapack import dpotrf

    matrix = arrays.matrix("covariance", given)
    size, sd = len(matrix), np.sqrt(np.abs(matrix.diagonal()))
    if matrix.shape[1] == size and all(
        (np.abs(matrix[rows] - matrix[:, rows].T) <= 1e-14 * sd[rows, None] * sd).all()
        for rows in blocks(size)
    ):
        shifted = matrix.copy()
        shifted.flat[:: size + 1] += arrays.ROUND_OFF * np.where(sd > 0, sd, sd.max()) ** 2
        if dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0:
            return Matrix(matrix)
    return Matrix(arrays.covariance("covariance", matrix, size))


def few_modes(prior: Prior, most: int) -> Modes | None:
    """The modes of K if it has at most `most`, which a pivoted Cholesky factorisation finds out."""
    if isinstance(prior, Modes):
        return prior if len(prior.variances) <= most else None
    scale = np.where(prior.diagonal > 0, prior.diagonal, 1)
    left, factor = prior.diagonal.copy(), np.zeros((0, len(scale)))
    while left[pivot := int((left / scale).argmax())] > NEGLIGIBLE * scale[pivot]:
        if len(factor) == most:
            return None
        row = (prior.rows(np.array([pivot]))[0] - factor[:, pivot] @ factor) / np.sqrt(left[pivot])
        factor, left = np.vstack([factor, row]), left - row**2
        left[pivot] = 0
    _, sizes, shapes = np.linalg.svd(factor, full_matrices=False)
    return Modes(shapes.T, sizes**2)


def all_modes(matrix: Floats) -> Modes:
    """The eigenvectors of K whose eigenvalues are more than round-off."""
    variances, shapes = np.linalg.eigh(matrix)
    kept = np.flatnonzero(variances > NEGLIGIBLE * variances[-1])[::-1]
    return Modes(shapes[:, kept], variances[kept])
