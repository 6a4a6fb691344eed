"""The spectral bound on posterior variances: k readings inform at most k directions of the prior.

Let λ be the eigenvalues of the keys' weighted prior covariance. In units of the prior, a design's information
has at most k eigenvalues μ that are not zero, and their sum is that of the readings' signal-to-noise ratios.
By von Neumann's trace inequality, the total variance falls by at most Σ λⱼ μⱼ / (1 + μⱼ), and water-filling
gives the largest such sum. The worst variance is at least the mean.

With precise sensors this is far above the convex relaxation, in which a small weight everywhere reads it all.
"""

import weakref
from typing import ClassVar

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import CovarianceModel, DenseModel, inverse_of
from snd_jax.problem import Problem, margins
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound
from snd_jax.search.tree.entropy.relaxations import prior_root

# Up to this many keys, all the eigenvalues are worked out.
MOST_EXACT = 1000
POWER_STEPS = 3


def _most_readings(part: Part, problem: Problem, figures: Floats) -> float:
    """An upper bound on a design's sum of a figure that each reading has."""
    totals = np.bincount(part.owners, figures, problem.size + 1)[:-1]
    return (
        totals[problem.installed].sum()
        + np.sort(totals[problem.free])[::-1][: problem.constraints.most_sensors()].sum()
    )


def leading_eigenvalues(matrix: Floats, scale: Floats, count: int) -> Floats:
    """Upper bounds on the `count` largest eigenvalues of diag(scale) matrix diag(scale).

    A large matrix is split into its part on an orthonormal block and the rest, whose eigenvalues are at most
    its Frobenius norm. With that norm in the place of the rest, a small matrix lies above the large one.
    """
    used, width = np.flatnonzero(scale), 4 * count + 64
    if len(used) <= max(MOST_EXACT, 4 * width):
        weighted = matrix[np.ix_(used, used)] * scale[used] * scale[used, None]
        return np.asarray(np.linalg.eigvalsh(weighted)[::-1][:count], np.float64)
    products = np.random.default_rng(0).normal(size=(len(scale), width))
    for _ in range(POWER_STEPS):
        block = np.linalg.qr(products)[0]
        products = scale[:, None] * (matrix @ (scale[:, None] * block))
    inner = block.T @ products
    outer = np.linalg.qr(products - block @ inner)[1]
    whole = np.einsum("ij,ij,j->i", matrix, matrix, scale**2) @ scale**2
    rest = np.sqrt(max(margins.raised(whole, margins.SUM) - (inner**2).sum() - 2 * (outer**2).sum(), 0))
    above = np.block([[inner, outer.T], [outer, rest * np.eye(width)]])
    return np.maximum(np.linalg.eigvalsh(above)[::-1][:count], rest)


def largest_fall(eigenvalues: Floats, information: float) -> float:
    """The largest Σ λⱼ μⱼ / (1 + μⱼ) with Σ μⱼ ≤ `information`, for falling λ."""
    roots = np.sqrt(eigenvalues[eigenvalues > 0])
    levels = roots.cumsum() / (information + np.arange(1, len(roots) + 1))
    filled = roots[roots >= levels]
    return float(filled @ (filled - levels[len(filled) - 1])) if len(filled) else 0.0


def _least_value(part: Part, problem: Problem) -> float:
    model, count = part.model, int(_most_readings(part, problem, np.ones(len(part.owners))))
    if isinstance(model, CovarianceModel):
        weights = np.bincount(model.keys, part.weights, len(model.covariance))
        total, signals = weights @ model.covariance.diagonal(), model.covariance.diagonal()[model.at]
        eigenvalues = leading_eigenvalues(model.covariance, np.sqrt(weights), count)
    else:
        root = prior_root(part)
        assert isinstance(model, DenseModel) and root is not None
        spectrum = np.linalg.svd(np.sqrt(part.weights)[:, None] * model.keys @ root, compute_uv=False) ** 2
        total, signals, eigenvalues = spectrum.sum(), ((model.rows @ root) ** 2).sum(axis=1), spectrum[:count]
    information = _most_readings(part, problem, signals * np.minimum(inverse_of(model.variance), 1e100))
    least = max(margins.lowered(total - largest_fall(eigenvalues, information), margins.CUT, total), 0)
    mean = least / max(int(np.count_nonzero(part.weights)), 1)
    return part.factor * (part.offset + {"sum": least, "max": mean, "max_sd": mean**0.5}[str(part.measure)])


class SpectralBound(NodeBound):
    """It is the same at every node."""

    name = "spectral"
    _values: ClassVar = weakref.WeakKeyDictionary[Problem, float]()

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        parts = problem.objectives[0].structure().parts
        if not parts or any(
            part.measure not in ("sum", "max", "max_sd") or part.prices is not None for part in parts
        ):
            return "the objective is not a sum or the worst of variances."
        for part in parts:
            if isinstance(part.model, CovarianceModel):
                continue
            if (root := prior_root(part)) is None:
                return "the plant has no prior on all of its unknowns."
            if _most_readings(part, problem, np.ones(len(part.owners))) >= len(root):
                return "a design can have as many readings as there are unknowns."
        return None

    @property
    def value(self) -> float:
        if (problem := self.task.problem) not in self._values:
            structure = problem.objectives[0].structure()
            values = [_least_value(part, problem) for part in structure.parts]
            self._values[problem] = max(values) if structure.is_worst else sum(values)
        return self._values[problem]

    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds:
        return Bounds(np.full(len(nodes), self.value))
