"""A plant of independent blocks, each scored once for all its designs. A design is then a sum of look-ups.

The tables hold the designs with at most one candidate on each row. Any other mask goes through the filter.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman.host import independent_blocks
from snd_jax.criteria.kalman.model import Filter, Model, Variances
from snd_jax.execution.chunks import chunk_size, map_chunks
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree

MOST_ENTRIES = 2**16
# Up to this many designs keep the filter's own small chunk, in case they have to go through it.
FEW = 32


@pytree
class Tabulated:
    whole: Any  # the filter of the whole plant
    table: Float[Leaf, "entries q"]  # the blocks' tables, one after another
    starts: Int[Leaf, " blocks"]
    strides: Float[Leaf, "n blocks"]  # how far each candidate moves the entry of its block

    @property
    def model(self) -> Model:
        return self.whole.model

    def chunk(self, batch: int) -> int:
        return self.whole.chunk(batch) if batch <= FEW else chunk_size(len(self.strides))

    def variances(self, masks: Masks) -> Variances:
        def look_up() -> Variances:
            return self.table[self.starts + (masks @ self.strides).astype(self.starts.dtype)].sum(axis=1).T

        def run_filter() -> Variances:
            filtered = map_chunks(
                lambda part: self.whole.variances(part).T, masks, self.whole.chunk(len(masks))
            )
            return jnp.where(listed, look_up(), filtered.T)

        per_row = masks @ jax.nn.one_hot(self.model.row, len(self.model.rows), dtype=masks.dtype)
        listed = ((masks == 0) | (masks == 1)).all(axis=1) & (per_row <= 1).all(axis=1)
        return lax.cond(listed.all(), look_up, run_filter)

    def linearised(self, masks: Masks) -> tuple[Variances, Callable[[Variances], Masks]]:
        return self.whole.linearised(masks)

    def interior(self, masks: Masks) -> Masks | None:
        return self.whole.interior(masks)


def variance_rows(solver: Filter, masks: Any) -> Any:
    """A kernel for `map_rows`: the variances of each design."""
    return solver.variances(masks.astype(solver.model.A.dtype)).T


def tabulated(model: Model, build: Callable[[Model], Filter], dtype: DTypeLike | None) -> Filter:
    """`build(model)`, behind tables if the plant splits into blocks that are small enough."""
    blocks = independent_blocks(model)
    choices = [(np.bincount(block.row) + 1).tolist() for block, _ in blocks]
    whole = len(blocks) == 1 and blocks[0][0].states == model.states
    if whole or sum(map(math.prod, choices)) > MOST_ENTRIES:
        return build(model)
    strides, tables = np.zeros((len(model.row), len(blocks))), []
    for number, ((block, members), counts) in enumerate(zip(blocks, choices, strict=True)):
        # An entry's number has one digit per row: 0 for no sensor, or the rank of the candidate there.
        ranks = np.array([(block.row[: k + 1] == row).sum() for k, row in enumerate(block.row)], int)
        places = np.cumprod([1, *counts])
        digits = np.arange(places[-1])[:, None] // places[:-1] % np.array(counts, int)
        strides[members, number] = ranks * places[block.row]
        solver = on_device(build(block), dtype)
        tables.append(
            map_rows(variance_rows, solver, digits[:, block.row] == ranks, solver.chunk(len(digits)))
        )
    starts = np.cumsum([0, *map(len, tables[:-1])])
    return Tabulated(build(model), np.concatenate(tables), starts, strides)
