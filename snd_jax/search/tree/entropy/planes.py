"""Linear upper bounds on log det M_SS, for a stack of positive semidefinite matrices M.

Each bound holds for every subset S, and is made as low as it can be at given weights x. The matrices of a
tree's nodes all differ in size, which would have JAX compile for each, so this is NumPy.
"""

from typing import NamedTuple, Protocol

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.problem import margins


class Plane(NamedTuple):
    """log det M_SS ≤ constant + Σ_S slopes."""

    constant: Floats  # (batch,)
    slopes: Floats  # (batch, m)
    gradient: Floats  # of the relaxation at the weights
    curvature: Floats  # about its second derivative in each weight, for sizing steps


class Planes(Protocol):
    def at(self, rows: Ints, x: Floats) -> Plane:
        """The planes of the matrices numbered `rows`, at their weights."""


def water_level(eigenvalues: Floats, trace: Floats, count: Floats) -> Floats:
    """The least mean of the eigenvalues that are left once the j largest are set aside, over `count` − j."""
    room = count[:, None] - np.arange(eigenvalues.shape[1])
    rest = np.maximum(trace[:, None] - eigenvalues.cumsum(axis=1) + eigenvalues, 0)
    level = np.where(room > 1e-9, rest / np.maximum(room, 1e-9), np.inf).min(axis=1)
    return np.minimum(level, trace / np.maximum(count, 1e-300))


def factorisation_plane(
    diagonal: Floats, shift: Floats, x: Floats, eigenvalues: Floats, products: Floats
) -> Plane:
    """The factorisation bound (Nikolov, 2015), with the shift of Li (2024).

    Write M = t I + V Vᵀ, and let X = Σ_S vᵢvᵢᵀ. Take any Θ whose eigenvalues θⱼ are 1 / L but for a few
    smaller ones, with L ≥ t. With φ(θ) = t θ − 1 − log θ,

        log det M_SS ≤ trace(Θ X) + |S| φ(1 / L) + Σⱼ [φ(θⱼ) − φ(1 / L)].

    Θ shares its axes with X at the weights x. `diagonal` is that of V Vᵀ, and `shift` is t. `eigenvalues` are
    the largest of X, falling, and `products` is V times their axes, each times the root of its eigenvalue.
    """
    trace, shift = (diagonal * x).sum(axis=1), shift[:, None]
    largest = np.maximum(diagonal.max(axis=1), eigenvalues[:, 0])[:, None] + shift + 1e-100
    level = np.maximum(water_level(eigenvalues, trace, x.sum(axis=1))[:, None] + shift, 1e-11 * largest)
    inverse = np.maximum(eigenvalues + shift, level)  # 1 / θ
    shrinking = (1 / level - 1 / inverse) / np.maximum(eigenvalues, 1e-100)
    gains = diagonal / level - np.einsum("bij,bij,bj->bi", products, products, shrinking)
    each = shift / level - 1 + np.log(level)
    constant = (shift / inverse - 1 + np.log(inverse) - each).sum(axis=1)
    round_off = margins.ROW * largest / level * np.sqrt(x.shape[1])
    return Plane(constant + round_off[:, 0], gains + each + round_off, gains + each, gains**2)


class Factorisation:
    def __init__(self, matrices: Floats, least: Floats | None = None) -> None:
        """`least` is the least eigenvalue of each matrix, if it is known."""
        lowest = np.asarray(np.linalg.eigvalsh(matrices)[:, 0] if least is None else least, np.float64)
        self.shift = np.maximum(lowest, 0)
        self.rest = matrices - lowest[:, None, None] * np.eye(matrices.shape[1])

    def at(self, rows: Ints, x: Floats) -> Plane:
        rest, roots = self.rest[rows], np.sqrt(x)
        columns = rest * roots[:, None, :]
        eigenvalues, axes = np.linalg.eigh(columns * roots[:, :, None])
        top = slice(None, -int(x.sum(axis=1).max()) - 2, -1)
        products = columns @ np.ascontiguousarray(axes[:, :, top])
        diagonal = rest.diagonal(axis1=1, axis2=2)
        return factorisation_plane(diagonal, self.shift[rows], x, eigenvalues[:, top], products)


class Complement:
    """The factorisation bound on the candidates left out: det M_SS = det M · det (M⁻¹) on the others."""

    def __init__(self, matrices: Floats) -> None:
        eigenvalues = np.linalg.eigvalsh(matrices)
        round_off = margins.ROW * matrices.shape[1] * eigenvalues[:, -1] / eigenvalues[:, 0]
        self.log_det = np.log(eigenvalues).sum(axis=1) + round_off
        self.inverse = Factorisation(np.asarray(np.linalg.inv(matrices), np.float64), 1 / eigenvalues[:, -1])

    def at(self, rows: Ints, x: Floats) -> Plane:
        constant, slopes, gradient, curvature = self.inverse.at(rows, 1 - x)
        return Plane(constant + self.log_det[rows] + slopes.sum(axis=1), -slopes, -gradient, curvature)


class Linx:
    """The linx bound (Anstreicher, 2020): ½ log det F − ½ |S| log γ, with F = γ M diag(x) M + I − diag(x).

    The matrix with M's columns at S and I's elsewhere has the determinant of M_SS. So Hadamard's inequality,
    in the metric F⁻¹, gives a plane that is nowhere above linx's tangent:

        2 log det M_SS ≤ log det F + Σ_S log (M F⁻¹ M)ᵢᵢ + Σ_others log (F⁻¹)ᵢᵢ.
    """

    def __init__(self, matrices: Floats, log_scales: Floats) -> None:
        self.matrices, self.log_scales = matrices, log_scales  # log γ, which each plane improves

    def at(self, rows: Ints, x: Floats) -> Plane:
        from scipy.linalg.lapack import dtrtri

        matrices, log_scale, index = self.matrices[rows], self.log_scales[rows, None], np.arange(x.shape[1])
        columns, idle = matrices * np.sqrt(x * np.exp(log_scale))[:, None, :], 1 - x
        mixed = columns @ columns.mT
        # Any metric gives a true bound, so a little more on the diagonal only keeps F regular.
        mixed[:, index, index] += idle + 1e-12 * (1 + mixed[:, index, index])
        whitening = np.array([dtrtri(lower.T)[0].T for lower in np.linalg.cholesky(mixed)])
        whitened, inverse = whitening @ matrices, whitening.mT @ whitening
        outside = inverse[:, index, index]
        round_off = margins.ROW * np.einsum("bij,bij->bj", matrices, matrices) * outside.sum(axis=1)[:, None]
        inside = np.einsum("bij,bij->bj", whitened, whitened) + 1e-300
        constant = np.log(outside).sum(axis=1) / 2 - np.log(whitening[:, index, index]).sum(axis=1)
        slopes = np.log((np.sqrt(inside) + np.sqrt(margins.ROW * round_off)) ** 2 / outside) / 2

        # One Newton step on log γ.
        share = (idle * outside).sum(axis=1)
        bend = share - np.einsum("bi,bi->b", idle, (inverse**2 @ idle[:, :, None])[:, :, 0])
        self.log_scales[rows] += np.clip((share - idle.sum(axis=1)) / (bend + 0.1), -1, 1)
        inside *= np.exp(log_scale)
        gradient = (inside - outside - log_scale) / 2
        return Plane(constant + margins.SUM * len(index), slopes, gradient, (inside**2 + outside**2) / 2)
