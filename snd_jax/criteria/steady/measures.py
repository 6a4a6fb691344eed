"""Functions of the information S = L Lᵀ about the variables of interest, whose covariance is K S⁻¹ Kᵀ.

Each gives its value, and a tangent plane in the form that `Information.weight_gradients` takes. With `soft`,
a measure that is the worst of several pieces gives a mixture of the near-worst ones instead, which still lies
below it.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Values
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.cholesky import Factor, Unrolled
from snd_jax.kernels.dense.echelon import triangular_root
from snd_jax.kernels.dense.eigenvalue import LARGEST_SIZE, largest_eigenvalue
from snd_jax.kernels.pytree import Leaf, pytree, static

# Pieces within about this share of the worst one take part in a soft tangent.
SOFTNESS = 0.03


class Tangent(NamedTuple):
    value: Values
    block: Float[Array, "q r batch"]
    signs: Float[Array, "r batch"]


class Measure(Protocol):
    def value(self, factor: Factor) -> Values: ...

    def tangent(self, factor: Factor, soft: bool) -> Tangent: ...


@runtime_checkable
class FromRoot(Protocol):
    """A measure that the host can take of one design, from X with XᵀX the covariance of `combinations`."""

    @property
    def combinations(self) -> Floats: ...

    def from_root(self, root: Floats) -> float: ...


def _log_det(root: Floats) -> float:
    return 2 * float(np.log(np.abs(np.diag(triangular_root(root)))).sum())


def shares(pieces: Float[Array, "r batch"], soft: bool) -> Float[Array, "r batch"]:
    """Weights that sum to 1 over the largest piece or pieces of each design."""
    worst = pieces.max(axis=0)
    if soft:
        return jax.nn.softmax((pieces - worst) / (SOFTNESS * jnp.abs(worst)), axis=0)
    tied = (pieces >= worst - 1e-12 * jnp.abs(worst)).astype(pieces.dtype)
    return tied / tied.sum(axis=0)


def _minus_ones(block: Array) -> Array:
    return -jnp.ones_like(block[0])


def _gram(block: Float[Array, "q r batch"], factor: Factor) -> Float[Array, "batch r r"]:
    """blockᵀ block; the identity for a singular design, since eigensolvers may not stop on NaN."""
    gram = jnp.einsum("qib,qjb->bij", block, block)
    return jnp.where(factor.regular[:, None, None], gram, jnp.eye(gram.shape[1], dtype=gram.dtype))


def _spectrum(block: Array, factor: Factor) -> tuple[Float[Array, "r batch"], Float[Array, "q r batch"]]:
    """The eigenvalues of blockᵀ block, and `block` times their eigenvectors."""
    eigenvalues, vectors = lapack.eigh(_gram(block, factor))
    return eigenvalues.T, jnp.einsum("qib,bij->qjb", block, vectors)


@pytree
class LogDeterminant:
    """log det Σ = offset − log det S."""

    offset: Float[Leaf, ""]
    identity: Float[Leaf, "q q"]

    def value(self, factor: Factor) -> Values:
        return self.offset - factor.log_det()

    @property
    def combinations(self) -> Floats:
        return np.asarray(self.identity)

    def from_root(self, root: Floats) -> float:
        return float(self.offset) + _log_det(root)

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        block = jnp.broadcast_to(self.identity[:, :, None], (*self.identity.shape, len(factor.regular)))
        return Tangent(self.value(factor), block, _minus_ones(block))


@pytree
class TotalVariance:
    """trace Σ = ‖L⁻¹ root‖², where root rootᵀ = KᵀK."""

    root: Float[Leaf, "q r"]
    triangular: bool = static(default=True)  # whether `root` is a lower triangle

    def value(self, factor: Factor) -> Values:
        return factor.solved_squares(self.root, lower=self.triangular).sum(axis=0)

    @property
    def combinations(self) -> Floats:
        return np.asarray(self.root).T

    def from_root(self, root: Floats) -> float:
        return float((root**2).sum())

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        block = factor.solve(self.root)
        return Tangent((block**2).sum(axis=(0, 1)), block, _minus_ones(block))


@pytree
class WorstVariance:
    """The largest diagonal entry of Σ; `columns` is Kᵀ."""

    columns: Float[Leaf, "q r"]

    def value(self, factor: Factor) -> Values:
        return factor.solved_squares(self.columns).max(axis=0)

    @property
    def combinations(self) -> Floats:
        return np.asarray(self.columns).T

    def from_root(self, root: Floats) -> float:
        return float((root**2).sum(axis=0).max())

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        block = factor.solve(self.columns)
        variances = (block**2).sum(axis=0)
        weights = shares(variances, soft)
        return Tangent((weights * variances).sum(axis=0), block, -weights)


@pytree
class WeakestDirection:
    """Minus the smallest eigenvalue of Σ⁻¹, taken from the largest of Σ, which is the accurate one."""

    columns: Float[Leaf, "q q"]

    def value(self, factor: Factor) -> Values:
        if isinstance(factor, Unrolled) and 2 <= len(self.columns) <= LARGEST_SIZE:
            return -1 / largest_eigenvalue(factor.solved_rows(self.columns))
        return -1 / lapack.eigh(_gram(factor.solve(self.columns), factor))[0][:, -1]

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        variances, block = _spectrum(factor.solve(self.columns), factor)
        # An eigenvalue lost in round-off takes no share, but must not divide by zero.
        information = 1 / jnp.maximum(variances, 1e-6 * variances[-1])
        weights = shares(-information, soft)
        return Tangent(-(weights * information).sum(axis=0), block, -weights * information**2)


@pytree
class TotalInformation:
    """−trace Σ⁻¹; `inverse` is K⁻¹."""

    inverse: Float[Leaf, "q q"]

    def value(self, factor: Factor) -> Values:
        return -factor.inner(self.inverse)

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        block = factor.multiply(self.inverse)
        return Tangent(self.value(factor), block, _minus_ones(block))


@pytree
class Divergence:
    """½ [trace(rootᵀ S root) − log det S] + offset: the divergence of a Gaussian from the reference.

    The first q columns of `root` are a root of the reference covariance; the last is the shift of the mean.
    """

    root: Float[Leaf, "q columns"]
    offset: Float[Leaf, ""]

    def value(self, factor: Factor) -> Values:
        values = (factor.inner(self.root) - factor.log_det()) / 2 + self.offset
        # A divergence is never negative, and at the reference itself only round-off is left.
        return jnp.where(values < 4 * len(self.root) * jnp.finfo(values.dtype).eps, 0, values)

    @property
    def combinations(self) -> Floats:
        return np.eye(len(self.root))

    def from_root(self, root: Floats) -> float:
        triangle = triangular_root(root)
        spread = (np.linalg.solve(triangle.T, self.root) ** 2).sum()
        return max(float((spread + _log_det(triangle)) / 2 + self.offset), 0.0)

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        identity = jnp.eye(len(self.root), dtype=self.root.dtype)
        spread, volume = (
            factor.multiply(self.root),
            LogDeterminant(self.offset, identity).tangent(factor, soft),
        )
        signs = jnp.concatenate([-_minus_ones(spread), volume.signs]) / 2
        return Tangent(self.value(factor), jnp.concatenate([spread, volume.block], axis=1), signs)


@pytree
class Shortfall:
    """The part of the divergence that comes from directions less precise than the reference.

    With λ the eigenvalues of S relative to the reference, the divergence is at least Σ ½ (λ − log λ − 1).
    Counting only λ < 1 makes that sum convex and non-increasing in S, which the divergence is not.
    """

    root: Float[Leaf, "q q"]

    def value(self, factor: Factor) -> Values:
        return self.tangent(factor, False).value

    def tangent(self, factor: Factor, soft: bool) -> Tangent:
        _, block = _spectrum(factor.multiply(self.root), factor)
        # Rayleigh quotients give a true bound along any orthonormal directions, however rough those are.
        ratios = (block**2).sum(axis=0)
        # Below the floor the ratio is round-off. The tangent there is still a lower bound.
        anchor = jnp.clip(ratios, 1e-9 * jnp.minimum(ratios[-1], 1), 1)
        slope = (1 - 1 / anchor) / 2
        values = (anchor - jnp.log(anchor) - 1) / 2 + slope * (ratios - anchor)
        return Tangent(values.sum(axis=0), block, slope)
