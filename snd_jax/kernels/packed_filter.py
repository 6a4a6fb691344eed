"""A filter's covariance recursion on packed triangles, for small plants whose rows are independent.

In coordinates whose first axes are the rows, a reading needs no product: it subtracts the outer product of
one column. The prediction is linear in the triangle, so it is one matrix product for the whole batch. That
takes half the time of `recursion`, but has none of its careful forms.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax.arrays import Floats
from snd_jax.kernels.pytree import Leaf, pytree

Triangles = Float[Array, "triangle batch"]

# The prediction grows with the fourth power of the number of states, and is no gain past this many.
MOST_STATES = 16
# The change of coordinates amplifies round-off by the square of its condition number.
LARGEST_CONDITION = 300.0


@pytree
class PackedPlant:
    prediction: Float[Leaf, "triangle triangle"]  # takes P to A P Aᵀ
    noise: Float[Leaf, " triangle"]
    start: Float[Leaf, " triangle"]
    of: Float[Leaf, "q triangle"]  # takes P to the variances of interest
    lengths: Float[Leaf, " r"]  # of the rows, squared

    def predict(self, P: Triangles) -> Triangles:
        return self.prediction @ P + self.noise[:, None]

    def update(self, X: Triangles, information: Float[Array, "r batch"]) -> Triangles:
        """X after a reading of each row."""
        size = int((2 * len(X)) ** 0.5)
        across, down = np.triu_indices(size)
        positions = np.zeros((size, size), np.int32)
        positions[across, down] = positions[down, across] = np.arange(len(X))

        def read(P: Triangles, reading: tuple[Array, Array, Array]) -> tuple[Triangles, None]:
            axis, column, precision = reading
            shared = P.at[column].get(mode="promise_in_bounds")
            gain = shared * (precision / (1 + precision * shared[axis]))[None]
            return P - shared[across] * gain[down], None

        count = len(information)
        readings = jnp.arange(count), jnp.asarray(positions[:count]), information * self.lengths[:, None]
        # With two readings a turn, the triangle alternates between two buffers and is never copied.
        return lax.scan(read, X, readings, unroll=2)[0]


def packed_plant(A: Floats, Q: Floats, P0: Floats, of: Floats, rows: Floats) -> PackedPlant | None:
    """The plant in the coordinates of its rows; None if it is large or they are a poor basis. Host code."""
    lengths = np.linalg.norm(rows, axis=1)
    if not 0 < len(rows) <= len(A) <= MOST_STATES or not lengths.all():
        return None
    axes = rows / lengths[:, None]
    _, values, directions = np.linalg.svd(axes)
    if values[0] > LARGEST_CONDITION * values[-1]:
        return None
    there = np.vstack([axes, directions[len(rows) :]])
    back, (across, down) = np.linalg.inv(there), np.triu_indices(len(A))

    def bilinear(left: Floats, right: Floats) -> Floats:
        """The matrix that takes a packed P to each leftᵢ P rightᵢᵀ."""
        return left[:, across] * right[:, down] + (across != down) * left[:, down] * right[:, across]

    moved, wanted = there @ A @ back, of @ back
    noise, start = ((there @ matrix @ there.T)[across, down] for matrix in (Q, P0))
    return PackedPlant(
        bilinear(moved[across], moved[down]), noise, start, bilinear(wanted, wanted), lengths**2
    )
