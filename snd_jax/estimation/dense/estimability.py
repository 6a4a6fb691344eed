"""Which variables a design determines, from the rows alone and whatever the noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.batches import Masks
from snd_jax.estimation.dense.coordinates import coordinates
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense.tableau import in_own_axes
from snd_jax.kernels.pytree import Leaf, pytree, static


@pytree
class Estimability:
    rows: Float[Leaf, "r p"]
    terms: Float[Leaf, "r p"]
    of: Float[Leaf, "variables p"]
    owners: Int[Leaf, " r"]  # the candidate of each row; -1 for the prior
    undecided: bool = static()  # whether float64 cannot tell if some rows are dependent

    def chunk(self) -> int:
        return chunk_size(3 * (self.rows.size + self.of.size))

    def estimable(self, masks: Masks) -> Bool[Array, "batch variables"]:
        """Whether each design determines each variable. Traced."""
        on = jnp.pad(masks > 0, ((0, 0), (0, 1)), constant_values=True)[:, self.owners]
        _, of, basis = in_own_axes(self.rows, self.terms, on.astype(self.rows.dtype), self.of)
        return ((of == 0) | (basis[:, :, None] >= 0)).all(axis=1)


def estimability(
    rows: Floats, of: Floats, owners: Ints | None = None, prior_rows: Floats | None = None
) -> Estimability:
    """Set up on the host. `owners` has the candidate of each row; default: one row each."""
    prior = rows[:0] if prior_rows is None else prior_rows
    plant = coordinates(rows, np.ones(len(rows)), of, prior)
    numbers = np.append(np.arange(len(rows)) if owners is None else owners, np.full(len(prior), -1))
    padded = np.pad(plant.of, ((0, 0), (plant.skip, 0)))
    return Estimability(plant.rows, plant.terms, padded, numbers, plant.undecided)
