"""The `gramian` criterion of traced matrices or variances, written for automatic differentiation."""

import jax.numpy as jnp
from jax import lax

from snd_jax.criteria.base import Criterion, Masks, Traits, Values
from snd_jax.criteria.gramian.summed import Summed
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import pytree, static


@pytree
class TracedMeasure(Criterion):
    information: Summed
    measure: str = static()

    @property
    def size(self) -> int:
        return self.information.size

    @property
    def traits(self) -> Traits:
        convex, logarithmic = self.measure != "norm", self.measure == "log_det"
        return Traits(differentiable=True, convex=convex, monotone=True, logarithmic=logarithmic)

    def chunk(self, batch: int) -> int:
        return self.information.chunk(batch)

    def score(self, masks: Masks) -> Values:
        block = self.information.complement(masks)[0]
        if self.measure == "trace":
            return -jnp.einsum("bii->b", block)
        if self.measure == "norm":
            return -lapack.eigh(block)[0][:, -1]
        fixed = lax.stop_gradient(block)
        diagonal = jnp.einsum("bii->bi", fixed)
        sds = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        scales = sds[:, :, None] * sds[:, None]
        regular = lapack.eigh(fixed / scales)[0][:, 0] > 1e3 * jnp.finfo(block.dtype).eps
        # A singular design is swapped out, so that it puts no NaN into the gradient of its batch.
        identity = jnp.eye(block.shape[1], dtype=block.dtype)
        root = lapack.cholesky(jnp.where(regular[:, None, None], block / scales, identity[None]))
        if self.measure == "log_det":
            values = 2 * jnp.log(jnp.einsum("bii->bi", root) * sds).sum(axis=1)
        else:
            # The largest eigenvalue of the inverse keeps its digits in any units; the smallest of the block
            # does not.
            half = lapack.solve_lower(root, identity) / sds[:, None]
            values = 1 / lapack.eigh(half.mT @ half)[0][:, -1]
        return jnp.where(regular, -values, jnp.inf)
