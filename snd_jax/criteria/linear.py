"""Criteria that add up a price per candidate."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.criteria.base import Criterion, Masks, Traits, Values
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.pytree import Leaf, on_device, pytree


@pytree
class Linear(Criterion):
    prices: Float[Leaf, " n"]

    @property
    def size(self) -> int:
        return len(self.prices)

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, convex=True, linear=True)

    def chunk(self, batch: int) -> int:
        return chunk_size(self.size)

    def score(self, masks: Masks) -> Values:
        return masks @ self.prices

    def linear_part(self) -> Float[Array, " n"]:
        return self.prices

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        return self.score(weights), jnp.broadcast_to(self.prices, weights.shape)


def cost(costs: ArrayLike, *, dtype: DTypeLike | None = None) -> Criterion:
    """The total price of a design, Σ mᵢ cᵢ.

    >>> float(cost([5.0, 7.0, 9.0])([1, 0, 1]))
    14.0
    """
    prices = arrays.vector("costs", costs, np.size(costs), sign="non-negative")
    return on_device(Linear(prices), dtype)


def count(size: int, *, dtype: DTypeLike | None = None) -> Criterion:
    """The number of sensors in a design over `size` candidates."""
    return cost(np.ones(arrays.count("size", size)), dtype=dtype)
