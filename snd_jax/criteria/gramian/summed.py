"""Information as a weighted sum of one full matrix per candidate, M = Σ mₖ Wₖ + λ on the leading block.

`Information` keeps rows, which suits readings of low rank. Here a candidate's rank is near the order of its
matrix, and adding the matrices is many times cheaper.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax.arrays import Floats, is_traced
from snd_jax.criteria.base import Masks
from snd_jax.estimation.dense.information import Information
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels.dense import cholesky, lapack
from snd_jax.kernels.pytree import Leaf, pytree

# A prior below this share of the most that can be known of a coordinate is lost in its round-off.
NEGLIGIBLE = 1e-10


@pytree
class Summed(Information):
    blocks: Float[Leaf, "n p p"]  # in place of the rows
    prior: Float[Leaf, ""]  # λ

    def chunk(self, batch: int) -> int:
        fitting = chunk_size(self.size + 3 * self.unknowns**2)
        return min(fitting, 256) if on_cpu() else fitting

    def total(self, masks: Masks) -> Float[Array, "batch p p"]:
        leading = np.diag(np.arange(self.unknowns) < self.skip)
        return jnp.tensordot(masks, self.blocks, 1) + self.prior * leading

    def stacked_factor(self, masks: Masks) -> cholesky.Stacked:
        return (cholesky.library if self.skip_regular else cholesky.looped)(self.total(masks), self.skip)

    def weight_gradients(
        self, factor: cholesky.Stacked, block: Float[Array, "q r batch"], signs: Float[Array, "r batch"]
    ) -> Masks:
        lifted = factor.lift(block)
        return self.inner(jnp.einsum("irb,jrb->bij", lifted * signs, lifted))

    def inner(self, matrices: Float[Array, "batch p p"]) -> Masks:
        """trace(Wₖ X) for each candidate k and each X of `matrices`."""
        return jnp.tensordot(matrices, self.blocks, ((1, 2), (1, 2)))

    def complement(self, masks: Masks) -> tuple[Float[Array, "batch q q"], Float[Array, "batch p q"]]:
        """The Schur complement S, which may be singular, and V with S = Vᵀ M V and dS = Vᵀ dM V."""
        total, skip = self.total(masks), self.skip
        trailing = total[:, skip:, skip:]
        identity = jnp.broadcast_to(jnp.eye(trailing.shape[1], dtype=total.dtype), trailing.shape)
        if not skip:
            return trailing, identity
        if self.skip_regular:
            lower = lapack.cholesky(total[:, :skip, :skip])
            explained = lapack.solve_lower(lower, total[:, :skip, skip:])
        else:
            whole = cholesky.looped(total, skip).whole
            lower, explained = whole[:, :skip, :skip], whole[:, skip:, :skip].mT
        mimics = lapack.solve_lower(lower, explained, transpose=True)
        rest = trailing - explained.mT @ explained
        # What the leading coordinates mimic entirely leaves round-off of either sign.
        kept = jnp.einsum("bii->bi", rest * cholesky.growth_limit(rest.dtype) ** 2 - trailing) > 0
        return rest * (kept[:, :, None] & kept[:, None, :]), jnp.concatenate([-mimics, identity], axis=1)


def summed(blocks: Floats, skip: int = 0, prior: float = 0.0) -> Summed:
    """The information of `blocks`, whose `skip` leading coordinates have the prior λ and are eliminated."""
    largest = 0.0 if is_traced(blocks) else np.einsum("kii->i", blocks)[:skip].max(initial=0.0)
    return Summed(
        rows=np.zeros((0, blocks.shape[1])),
        owners=np.zeros(0, int),
        packed=None,
        packed_prior=None,
        size=len(blocks),
        skip=skip,
        skip_regular=bool(prior >= NEGLIGIBLE * largest and (prior > 0 or not skip)),
        rank_one=False,
        blocks=blocks,
        prior=np.float64(prior),
    )
