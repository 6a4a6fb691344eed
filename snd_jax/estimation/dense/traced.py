"""Set-up from plant data that `jit`, `grad` or `vmap` is tracing. Traced code.

Only shapes can be checked, and the coordinates cannot be chosen to suit the numbers. So there is one plain
Cholesky factor, with no pivoted pass, through which JAX differentiates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError
from snd_jax.estimation.batches import Masks
from snd_jax.estimation.dense.coordinates import coordinates
from snd_jax.estimation.dense.information import Information
from snd_jax.kernels.dense import cholesky, lapack
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.pytree import Leaf, pytree


@pytree
class TracedInformation(Information):
    """The prior is a matrix here, since the root of a singular one has no derivative."""

    prior: Float[Leaf, "p p"]

    def stacked_factor(self, masks: Masks) -> cholesky.Stacked:
        matrices = jnp.einsum("bri,rj->bij", masks[:, :, None] * self.rows, self.rows)
        return cholesky.looped(matrices + self.prior, self.skip)

    def on_host(self) -> tuple[Floats, Floats, Ints]:
        if arrays.is_traced(self):
            raise InputError("This needs the plant's numbers. Call it outside jit, vmap and grad.")
        rows = np.vstack([np.asarray(self.rows, np.float64), square_root(np.asarray(self.prior, np.float64))])
        return rows, np.abs(rows), np.minimum(np.arange(len(rows)), self.size)


def matrix(name: str, value: Any, *, columns: int | None = None) -> Leaf:
    """`arrays.matrix`; of a traced value, only the shape is checked."""
    if not arrays.is_traced(value):
        return arrays.matrix(name, value, columns=columns)
    array = jnp.asarray(value, float)
    arrays.matrix(name, np.zeros(array.shape), columns=columns)
    return array


def vector(name: str, value: Any, size: int, *, sign: str | None = None) -> Leaf:
    """`arrays.vector`; of a traced value, only the shape is checked."""
    if not arrays.is_traced(value):
        return arrays.vector(name, value, size, sign=sign)
    array = jnp.asarray(value, float)
    arrays.vector(name, np.zeros(array.shape), size)
    return jnp.broadcast_to(array, size)


def _prior(value: Any, size: int) -> Leaf:
    if not arrays.is_traced(value):
        return np.zeros((size, size)) if value is None else arrays.covariance("prior", value, size)
    array = jnp.asarray(value, float)
    arrays.covariance("prior", np.zeros(array.shape), size)
    return (array + array.T) / 2 if array.ndim == 2 else array * jnp.eye(size)


def _axes(of: Leaf) -> tuple[Leaf, Leaf]:
    """V, and K in its trailing coordinates: `of` V = [0 K]."""
    count, size = of.shape
    if not arrays.is_traced(of):
        # What the unit vectors become is the change of coordinates itself.
        plant = coordinates(np.eye(size), np.ones(size), of, of[:0])
        return plant.rows, plant.of
    if count >= size:
        return jnp.eye(size), of
    rest = jnp.linalg.qr(lax.stop_gradient(of).T, mode="complete")[0][:, count:]
    return jnp.linalg.inv(jnp.concatenate([rest.T, of])), jnp.eye(count)


def information(
    rows: Leaf, sd: Leaf, shared: Floats, of: Leaf, prior: Any
) -> tuple[TracedInformation, Array]:
    """The information, and `of` in its trailing coordinates. `shared` is as from `split_noise`.

    A traced `of` is taken to have full rank.
    """
    if not arrays.is_traced(sd) and not sd.all():
        raise InputError(
            "An exact reading needs concrete plant data. Under tracing, give it a small variance."
        )
    (size, unknowns), extra = rows.shape, shared.shape[1]
    with jax.default_matmul_precision("highest"):
        axes, moved = _axes(of)
        readings = jnp.concatenate([shared, jnp.matmul(rows, axes)], axis=1) / sd[:, None]
        known = jnp.pad(axes.T @ jnp.matmul(_prior(prior, unknowns), axes), (extra, 0))
    known += np.diag(1.0 * (np.arange(extra + unknowns) < extra))
    skip = extra + unknowns - moved.shape[1]
    built = TracedInformation(readings, np.arange(size), None, None, size, skip, False, False, known)
    return built, jnp.asarray(moved)


def inverse_and_log_det(of: Array) -> tuple[Array | None, Array | None]:
    """K⁻¹ and log |det K|, if K is square."""
    if of.shape[0] != of.shape[1]:
        return None, None
    return jnp.linalg.inv(of), jnp.linalg.slogdet(of)[1]


def covariance_root(built: Information, mask: Floats) -> Array:
    """Z with Z Zᵀ = S⁻¹ for one design; NaN if S is singular."""
    factor = built.stacked_factor(jnp.asarray(mask[None], built.rows.dtype))
    lower = factor.whole[0, built.skip :, built.skip :]
    return jnp.where(
        factor.regular[0], lapack.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)).T, jnp.nan
    )
