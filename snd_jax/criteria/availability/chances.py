"""The chance that a variable cannot be estimated: by a binary decision diagram, or by failure patterns.

Traced code. Every variable has its own chance, and the criterion is the largest.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.estimation.dense.estimability import Estimability
from snd_jax.estimation.dense.preparation import UNDECIDED
from snd_jax.execution.chunks import chunk_size, map_chunks
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static, static_names

Chances = Float[Array, "batch variables"]


@pytree
class Unavailability(Criterion):
    failure: Float[Leaf, " n"]  # the chance that each candidate is down
    limits: Float[Leaf, " variables"]  # each variable's chance is divided by this
    names: tuple[str, ...] = static_names()
    undecided: bool = static()  # whether float64 cannot tell if some readings are dependent

    @property
    def size(self) -> int:
        return len(self.failure)

    def chances(self, masks: Masks) -> tuple[Chances, Chances]:
        """Each variable's chance, or +inf if it is lost with every sensor up; and its standard error."""
        raise TypeError(f"{type(self).__name__} must define `chances`.")

    def score(self, masks: Masks) -> Values:
        return (self.chances(masks)[0] / self.limits).max(axis=1)

    def relative_to(self, limits: Floats) -> Criterion:
        checked = arrays.vector("at_most", limits, len(self.names), sign="positive")
        return dataclasses.replace(self, limits=on_device(checked, dtype_of(self)))

    def why_unproved(self, masks: Bools) -> str | None:
        return UNDECIDED if self.undecided else None

    def _figures(self, masks: Bools) -> tuple[Floats, Floats]:
        return map_rows(_chances, self, masks, self.chunk(len(masks)))

    def standard_error(self, masks: Bools) -> Floats:
        if not self.traits.sampled or not len(masks):
            return np.zeros(len(masks))
        chances, errors = (figures / np.asarray(self.limits) for figures in self._figures(masks))
        return errors[np.arange(len(masks)), chances.argmax(axis=1)]

    def explain(self, mask: ArrayLike) -> Details:
        chances, errors = (figures[0].tolist() for figures in self._figures(one_mask(mask, self.size)[None]))
        return {
            "of": list(self.names),
            "variables": [
                {"name": name, "unavailability": chance}
                | ({"unavailability_standard_error": error} if any(errors) else {})
                for name, chance, error in zip(self.names, chances, errors, strict=True)
            ],
            "not_estimable": [
                name for name, chance in zip(self.names, chances, strict=True) if chance == np.inf
            ],
        }


def _chances(criterion: Unavailability, masks: Array) -> tuple[Chances, Chances]:
    return criterion.chances(masks.astype(dtype_of(criterion)))


@pytree
class ByDiagram(Unavailability):
    """Exact for every design. Each level of the diagram asks whether any sensor is up at one place.

    A weight is taken as the chance that the sensor was bought, which makes the value multilinear in them.
    """

    members: Int[Leaf, "levels most"]  # the candidates at each level's place, padded with n
    children: Int[
        Leaf, "levels 2 width"
    ]  # each node's child in the level below: if none is up, and if one is
    roots: Int[Leaf, " variables"]

    @property
    def traits(self) -> Traits:
        return Traits(differentiable=True, monotone=True)

    def chunk(self, batch: int) -> int:
        return 8 if batch <= 8 else chunk_size(6 * self.children.shape[2] + self.size)

    def chances(self, masks: Masks) -> tuple[Chances, Chances]:
        # The second half of the batch has no failures, and so tells what is estimable at all.
        down = jnp.concatenate([1 - masks + masks * self.failure, (masks <= 0).astype(masks.dtype)])
        none_up = jnp.pad(down.T, ((0, 1), (0, 0)), constant_values=1)[self.members].prod(axis=1)

        def level(lost: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            chance, (without, with_one) = step
            return chance * lost[without] + (1 - chance) * lost[with_one], None

        leaves = jnp.zeros((self.children.shape[2], len(down)), masks.dtype).at[1].set(1)  # node 1 is "lost"
        lost, never = jnp.split(jax.lax.scan(level, leaves, (none_up, self.children))[0][self.roots].T, 2)
        return jnp.where(never > 0, jnp.inf, lost), jnp.zeros_like(lost)


@pytree
class ByPatterns(Unavailability):
    """A fixed number of failure patterns for each design: all of them if the design is small.

    In a larger design, all patterns with up to `order` failures are listed. The rest are drawn with a raised
    chance of failure and weighted back (importance sampling), so that rare double failures are still seen.
    """

    determined: Estimability
    listed: Bool[
        Leaf, "orders patterns n"
    ]  # by order: whether the design's first, second, ... sensor is down
    order: Int[Leaf, " sizes"]  # by the number of sensors: the most failures that are listed
    listed_count: Int[Leaf, " sizes"]
    draws: Float[Leaf, "patterns n"]  # uniform on [0, 1)

    @property
    def traits(self) -> Traits:
        return Traits(sampled=True)

    def chunk(self, batch: int) -> int:
        return 1 if batch == 1 else 4

    def chances(self, masks: Masks) -> tuple[Chances, Chances]:
        on = masks > 0
        up, weights, is_drawn = jax.vmap(self._patterns)(on)
        flat = up.reshape(-1, self.size)
        chunk = min(self.determined.chunk(), len(flat))
        lost = ~map_chunks(self.determined.estimable, flat, chunk).reshape(*up.shape[:2], -1)
        terms = weights[:, :, None] * lost
        total = functools.partial(jnp.sum, axis=1)
        drawn, draws = jnp.where(is_drawn[:, :, None], terms, 0), jnp.maximum(total(is_drawn), 2)[:, None]
        mean = total(drawn) / draws
        spread = total(jnp.where(is_drawn[:, :, None], (terms - mean[:, None]) ** 2, 0)) / (draws - 1)
        chances = total(jnp.where(is_drawn[:, :, None], 0, terms)) + mean
        never = lost[:, 0]  # the first pattern has no failure
        return jnp.where(never, jnp.inf, chances), jnp.where(never, 0, jnp.sqrt(spread / draws))

    def _patterns(self, on: Bool[Array, " n"]) -> tuple[Array, Array, Array]:
        """For one design: which sensors are up in each pattern, its weight, and whether it was drawn."""
        sensors, failure = on.sum(), self.failure
        order = self.order[sensors]
        is_drawn = jnp.arange(len(self.draws)) >= self.listed_count[sensors]
        raised = jnp.minimum((order + 1.5) / jnp.maximum(sensors, 1), 0.5).astype(failure.dtype)
        raised = jnp.where(failure > 0, jnp.maximum(failure, raised), 0)
        listed = self.listed[order][:, jnp.maximum(jnp.cumsum(on) - 1, 0)]
        down = on & jnp.where(is_drawn[:, None], self.draws < raised, listed)
        proposed = jnp.where(is_drawn[:, None], jnp.where(down, raised, 1 - raised), 1)
        weights = jnp.where(on, jnp.where(down, failure, 1 - failure) / proposed, 1).prod(axis=1)
        return on & ~down, jnp.where(is_drawn & (down.sum(axis=1) <= order), 0, weights), is_drawn
