"""Criteria that look only at the sensors of a design, so that scoring does not slow with the candidates."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Masks, Values, dtype_of
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.execution.compiler import full_precision
from snd_jax.execution.lanes import map_rows

Chosen = Int[Array, "batch width"]
Weights = Float[Array, "batch width"]


class DesignSized(Criterion):
    """A subclass scores lists of candidates. The lists are padded to a few widths, each compiled once."""

    def of_chosen(self, chosen: Chosen, weights: Weights) -> Values:
        """The values of designs given by their candidates' numbers. Padding has the weight 0."""
        raise TypeError(f"{type(self).__name__} must define `of_chosen`.")

    def footprint(self, width: int) -> int:
        """How many numbers of working memory one design of `width` sensors needs."""
        return 4 * width * width

    def chunk(self, batch: int) -> int:
        return min(chunk_size(2 * self.size, least=16), 256 if on_cpu() else 4096)

    def score(self, masks: Masks) -> Values:
        """Traced masks take the narrowest of several programs that holds the largest design."""
        widths = [width for width in (8, 32, 128, 512, 2048) if 2 * width <= self.size] + [self.size]
        running = jnp.cumsum(masks > 0, axis=1, dtype=jnp.int32)

        def at_width(width: int) -> Values:
            def one(design: tuple[Array, Array]) -> Array:
                chosen = jnp.searchsorted(design[1], jnp.arange(1, width + 1, dtype=jnp.int32))
                weights = design[0].at[chosen].get(mode="fill", fill_value=0)
                return self.of_chosen(jnp.minimum(chosen, self.size - 1)[None], weights[None])[0]

            # A batch of factorisations under `vmap` could hang in jaxlib, so a CPU takes one at a time.
            group = None if on_cpu() else min(chunk_size(self.footprint(width)), len(masks))
            return lax.map(one, (masks, running), batch_size=group)

        narrowest = (running[:, -1].max() > jnp.array(widths)).sum()
        return lax.switch(narrowest, [functools.partial(at_width, width) for width in widths])

    def staged(self, masks: Floats | Bools) -> Floats | None:
        """The host lists each design's sensors, so that only the width in use is compiled."""
        design, candidate = np.divmod(np.flatnonzero(masks if masks.dtype == bool else masks > 0), self.size)
        slot = np.arange(len(design)) - np.searchsorted(design, design)
        most = int(slot.max(initial=0)) + 1
        step = max(8, 1 << max(most.bit_length() - 2, 0))
        width = min(-(-most // step) * step, self.size)
        chosen, weights = (
            np.zeros((len(masks), width), np.int32),
            np.zeros((len(masks), width), dtype_of(self)),
        )
        chosen[design, slot], weights[design, slot] = candidate, masks[design, candidate]
        chunk = chunk_size(self.footprint(width))
        return map_rows(_of_chosen, self, (chosen, weights), min(chunk, 64) if on_cpu() else chunk)


@full_precision
def _of_chosen(criterion: DesignSized, designs: tuple[Chosen, Weights]) -> Values:
    return criterion.of_chosen(*designs)
