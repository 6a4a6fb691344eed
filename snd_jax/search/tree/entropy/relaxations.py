"""One log determinant of an objective, reduced to the readings that each node of a batch leaves open."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import CovarianceModel, DenseModel
from snd_jax.problem import Problem, margins
from snd_jax.search.tree.entropy import planes
from snd_jax.search.tree.entropy.planes import Plane, Planes

Kind = Literal["factorisation", "complementary factorisation", "linx"]
NodePlanes = Callable[[Bools, Floats], Plane]
"""From which nodes of a batch are wanted, and the readings' weights in all of them, to all their planes."""

# With more readings than this, a node's matrix is not factorised, and only its leading eigenvectors are
# found.
MOST_FACTORISED = 320
# The most eigenvectors that are then found.
MOST_AXES = 96
# The complement needs the inverse, so the matrix may have no larger a condition number.
MOST_CONDITION = 1e9


@dataclass(frozen=True, eq=False)
class Term:
    """factor × (offset + prices · z − log det C_SS), where C = K[at, at] + diag(noise) and z marks S."""

    prior: Floats  # K, or if `is_factor` the U of K = U Uᵀ
    is_factor: bool
    at: Ints
    noise: Floats
    readings: sparse.csr_array  # from the candidates' mask to z
    prices: Floats
    offset: float
    factor: float

    @cached_property
    def diagonal(self) -> Floats:
        variances = (self.prior**2).sum(axis=1) if self.is_factor else self.prior.diagonal()
        return variances[self.at] + self.noise

    @cached_property
    def matrix(self) -> Floats:
        rows = self.prior[self.at]
        return (rows @ rows.T if self.is_factor else rows[:, self.at]) + np.diag(self.noise)

    def times(self, block: Floats) -> Floats:
        """C @ block."""
        spread = np.zeros((len(self.prior), block.shape[1]))
        np.add.at(spread, self.at, block)
        spread = self.prior.T @ spread if self.is_factor else spread
        return (self.prior @ spread)[self.at] + self.noise[:, None] * block

    @property
    def is_large(self) -> bool:
        return len(self.at) > MOST_FACTORISED

    @cached_property
    def is_invertible(self) -> bool:
        eigenvalues = np.linalg.eigvalsh(self.matrix)
        return bool(eigenvalues[0] * MOST_CONDITION > eigenvalues[-1])


def prior_root(part: Part) -> Floats | None:
    """R with R Rᵀ the prior covariance of the unknowns, if the part has dense rows and a regular prior."""
    dense = part.model
    if not isinstance(dense, DenseModel) or len(dense.prior) < dense.rows.shape[1]:
        return None
    if not (scale := np.linalg.norm(dense.prior, axis=0)).all():
        return None
    _, sizes, axes = np.linalg.svd(dense.prior / scale, full_matrices=False)
    return None if sizes[0] ** 2 > MOST_CONDITION * sizes[-1] ** 2 else axes.T / sizes / scale[:, None]


def term_of(part: Part, problem: Problem) -> Term | None:
    """The part as a term, if it is an entropy, or log det Σ of all the unknowns under a regular prior."""
    model, offset = part.model, part.offset
    prices = np.zeros(len(part.owners)) if part.prices is None else part.prices
    if part.lost or part.measure not in ("entropy", "log_det"):
        return None
    if part.measure == "entropy" and isinstance(model, CovarianceModel):
        prior, at, noise = model.covariance, model.at, model.variance
    else:
        if (root := prior_root(part)) is None or (dense := model.dense) is None:
            return None
        prior, at, noise = dense.rows @ root, np.arange(len(dense.rows)), dense.variance
        if part.measure == "log_det":
            if len(dense.keys) != len(root) or not noise.all():
                return None
            # By the matrix determinant lemma, the readings lower log det Σ by log det C_SS − Σ_S log noise.
            prices, offset = prices + np.log(noise), offset + 2 * np.linalg.slogdet(dense.keys @ root)[1]
    usable = np.flatnonzero(np.append(~problem.forbidden, False)[part.owners])
    readings = sparse.eye_array(problem.size + 1, problem.size, format="csr")[part.owners[usable]]
    is_factor = not (part.measure == "entropy" and isinstance(model, CovarianceModel))
    return Term(prior, is_factor, at[usable], noise[usable], readings, prices[usable], offset, part.factor)


class Reduced:
    """Planes from each node's own matrix: the covariance of its open readings, given those that it has.

    The readings are first divided by their `scales`, which changes the log determinant by a sum over S.
    """

    def __init__(self, term: Term, kind: Kind, log_scales: Floats) -> None:
        self.kind, self.log_scales = kind, log_scales
        self.matrix = term.matrix * np.exp(-(log_scales + log_scales[:, None]) / 2)

    def _conditioned(self, on: Ints, free: Ints) -> tuple[float, Floats]:
        from scipy.linalg.blas import dtrsm
        from scipy.linalg.lapack import dpotrf

        block = self.matrix[free][:, free]
        if not len(on):
            return 0.0, block
        rows = self.matrix[on]
        lower, has_failed = dpotrf(rows[:, on], lower=True)
        if has_failed:  # the readings that the node has are singular, and so are its designs
            return -1e100, np.eye(len(free))
        whitened, pivots = dtrsm(1.0, lower, rows[:, free], lower=True), lower.diagonal() ** 2
        round_off = margins.ROW * (self.matrix.diagonal()[on] / pivots).sum()
        block.flat[:: len(free) + 1] *= 1 + round_off
        return np.log(pivots).sum() + round_off, block - whitened.T @ whitened

    def of_nodes(self, on: Bools, free: Bools, state: Floats) -> NodePlanes:
        """`state` has one number for each node, which linx keeps up to date in place."""
        sizes, known = free.sum(axis=1), on @ self.log_scales
        groups: list[tuple[Ints, Ints, Planes]] = []
        for size in np.unique(sizes):
            nodes = np.flatnonzero(sizes == size)
            columns = np.nonzero(free[nodes])[1].reshape(len(nodes), size)
            found = [
                self._conditioned(np.flatnonzero(on[node]), row)
                for node, row in zip(nodes, columns, strict=True)
            ]
            known[nodes] += [log_det for log_det, _ in found]
            if size:
                matrices = np.array([matrix for _, matrix in found])
                if self.kind == "linx":
                    groups.append((nodes, columns, planes.Linx(matrices, state[nodes])))
                else:
                    bound = planes.Factorisation if self.kind == "factorisation" else planes.Complement
                    groups.append((nodes, columns, bound(matrices)))

        def planes_at(wanted: Bools, x: Floats) -> Plane:
            whole = Plane(known.copy(), *np.zeros((3, *x.shape)))
            for nodes, columns, group in groups:
                if len(rows := np.flatnonzero(wanted[nodes])):
                    where = nodes[rows, None], columns[rows]
                    plane, scales = group.at(rows, x[where]), self.log_scales[columns[rows]]
                    whole.constant[nodes[rows]] += plane.constant
                    whole.slopes[where], whole.gradient[where] = (
                        plane.slopes + scales,
                        plane.gradient + scales,
                    )
                    whole.curvature[where] = plane.curvature
                    if isinstance(group, planes.Linx):
                        state[nodes] = group.log_scales
            return whole

        return planes_at


class Leading:
    """The factorisation bound of a large matrix, from products with it alone.

    Subspace iteration follows the leading eigenvectors as the weights move. The bound is true whether or not
    they have converged, since any orthonormal axes make a valid Θ.
    """

    def __init__(self, term: Term, count: int) -> None:
        # A few modes stand out most against the noise. Otherwise a unit diagonal gives Hadamard's bound at
        # least.
        scales = term.noise if term.is_factor and term.noise.all() else term.diagonal
        self.term, self.scales = term, np.where(scales > 0, scales, 1e-100)
        self.shift = (term.noise / self.scales).min()
        axes = min(count + 8, MOST_AXES, term.prior.shape[1])
        self.block = np.random.default_rng(0).normal(size=(len(scales), axes))
        for _ in range(2):  # random axes would give a flat plane, and the descent would stop at once
            self._plane(np.full(len(scales), min(count / len(scales), 1) or 1.0))

    def _plane(self, x: Floats) -> Plane:
        roots, sd = np.sqrt(x)[:, None], np.sqrt(self.scales)[:, None]
        basis = roots * np.linalg.qr(roots * self.block)[0]
        products = self.term.times(basis / sd) / sd - self.shift * basis
        eigenvalues, axes = np.linalg.eigh(basis.T @ products)
        products = products @ axes[:, ::-1]
        self.block = products + 1e-9 * eigenvalues[-1] * basis
        diagonal = self.term.diagonal / self.scales - self.shift
        return planes.factorisation_plane(
            diagonal[None], np.array([self.shift]), x[None], eigenvalues[None, ::-1], products[None]
        )

    def of_nodes(self, on: Bools, free: Bools, state: Floats) -> NodePlanes:
        def planes_at(wanted: Bools, x: Floats) -> Plane:
            whole = Plane(np.zeros(len(x)), *np.zeros((3, *x.shape)))
            for node in np.flatnonzero(wanted):
                for array, part in zip(whole, self._plane(x[node]), strict=True):
                    array[node] = part[0]
            logs = np.log(self.scales)
            return whole._replace(slopes=whole.slopes + logs, gradient=whole.gradient + logs)

        return planes_at
