"""Least squares for one design at a time in NumPy, sharing no code with the kernels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Floats

MEASURES: dict[str, Callable[[Floats], float]] = {
    "d": lambda covariance: np.linalg.slogdet(covariance)[1],
    "a": np.trace,
    "g": lambda covariance: np.diag(covariance).max(),
    "e": lambda covariance: -1 / np.linalg.eigvalsh(covariance)[-1],
    "t": lambda covariance: -np.trace(np.linalg.inv(covariance)),
}


def gains(rows: Floats, mask: Bools, of: Floats | None = None) -> Floats | None:
    """The least-squares estimator of `of` from the unit-noise readings that are on; None if there is none."""
    of = np.eye(rows.shape[1]) if of is None else of
    read = rows * mask[:, None]
    estimator = of @ np.linalg.pinv(read, rcond=1e-10)
    return estimator if np.allclose(estimator @ read, of, atol=1e-7) else None


def measured(
    measure: Callable[[Floats], float], rows: Floats, of: Floats | None = None
) -> Callable[[Bools], float]:
    """`measure` of the covariance of a design's estimates, or +inf if it cannot estimate."""

    def value(mask: Bools) -> float:
        estimator = gains(rows, mask, of)
        return np.inf if estimator is None else measure(estimator @ estimator.T)

    return value


def divergence_from(reference: ArrayLike) -> Callable[[Floats], float]:
    """The Kullback-Leibler divergence between Gaussians with one mean, as a measure of a covariance."""

    def measure(covariance: Floats) -> float:
        ratio = np.linalg.solve(covariance, np.asarray(reference, float))
        return (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(ratio)) / 2

    return measure
