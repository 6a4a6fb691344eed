"""Make designs from their ranks, and bound their values from below. Traced code."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.criteria.base import Criterion, dtype_of, score_chunk
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.problem import margins
from snd_jax.problem.polytope import Polytope
from snd_jax.problem.ranking import Ranking

# One call hands back about this many keys.
KEPT_KEYS = 2**14


@pytree
class Screen:
    ranks: Ranking
    stride: Int[Leaf, ""]
    limits: Polytope
    objectives: tuple[Criterion | None, ...]  # each is a lower bound on its objective; None knows nothing
    required: tuple[Criterion, ...]
    ceilings: Float[Leaf, " required"]
    leaves: Float[Leaf, "limits subsets"] | None  # what each design of a subtree takes from each limit
    chunk: int = static()
    chunks: int = static()
    group: int = static()  # ranks that share a minimum; divides `chunk`
    depth: int = static()

    @property
    def kept(self) -> int:
        """How many chunks' keys a call can hand back. Chunks of several groups give only their minima."""
        if self.group < self.chunk:
            return 0
        return min(max(KEPT_KEYS // (self.chunk << self.depth), 2), self.chunks)

    def designs(self, choices: Int[Array, "places batch"], front: Array) -> Float[Array, " batch"]:
        masks, fits = self.limits.chosen(choices), self.limits.fits(self.limits.usage(choices))
        for criterion, ceiling in zip(self.required, self.ceilings, strict=True):
            fits &= _lowered(score_chunk(criterion, masks), criterion) <= ceiling
        lowest = jnp.full(len(masks), -jnp.inf)
        values = [
            lowest if floor is None else _lowered(score_chunk(floor, masks), floor)
            for floor in self.objectives
        ]
        if len(values) > 1:
            beaten = functools.reduce(
                jnp.logical_and, (f[:, None] <= v for f, v in zip(front.T, values, strict=True))
            )
            fits &= ~beaten.any(axis=0)
        return jnp.where(fits, values[0], jnp.inf)

    def subtrees(self, choices: Int[Array, "places batch"]) -> Float[Array, "batch subsets"]:
        criterion = self.objectives[0]
        assert criterion is not None and self.leaves is not None
        bounds = criterion.subsets()
        assert bounds is not None
        masks = self.limits.chosen(jnp.pad(choices, ((0, self.depth), (0, 0)), constant_values=1))
        values = bounds(
            criterion, masks.astype(dtype_of(criterion)), self.limits.members[1, len(choices) :, 0]
        )
        fits = self.limits.fits(self.limits.usage(choices)[:, :, None] + self.leaves[:, None, :])
        return jnp.where(fits, _lowered(values, criterion), jnp.inf)


def _lowered(values: Array, criterion: Criterion) -> Array:
    """`values` lowered by what rounding could have added; exact prices are left alone."""
    margin = 0.0 if criterion.traits.linear else margins.UPDATES[values.dtype.itemsize]
    lowered = values * jnp.where(values > 0, 1 - margin, 1 + margin) - margin * criterion.traits.logarithmic
    return lowered.astype(float)


def screen_step(screen: Screen, part: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
    """The least key of each group in the `used` chunks that begin at `firsts`, and all keys of the last few.

    A key is a lower bound on a design's objective, or +inf if the design is rejected.
    """
    firsts, used, stop, front = part
    groups = screen.chunk // screen.group

    def step(index: Array, outputs: tuple[Array, Array]) -> tuple[Array, Array]:
        positions = firsts[index] + jnp.arange(screen.chunk)
        choices = screen.ranks.traced_choices(positions * screen.stride % screen.ranks.size)
        keys = screen.subtrees(choices) if screen.depth else screen.designs(choices, front)[:, None]
        keys = jnp.maximum(keys, jnp.where(positions < stop, -jnp.inf, jnp.inf)[:, None])
        if not screen.kept:
            return outputs[0].at[index].set(keys.reshape(groups, -1).min(axis=1)), outputs[1]
        # With several slots to write into, the keys cannot take over the buffer of one of their inputs.
        # XLA's CPU code does not vectorise a loop that overwrites its input.
        kept = lax.dynamic_update_index_in_dim(outputs[1], keys, index % screen.kept, 0)
        return outputs[0].at[index].set(kept[index % screen.kept].min()), kept

    shapes = (len(firsts), groups), (screen.kept, screen.chunk, 2**screen.depth)
    return lax.fori_loop(0, used, step, tuple(jnp.full(shape, jnp.inf) for shape in shapes))
