"""Random sensor failures, and the serial elimination that the measurement test applies to them.

With u the biases in sds, the statistic of sensor j is |(R u)_j| / √R_jj. While the largest is too large,
its sensor goes. That is a rank-one step on [R Gᵀ], and only the pivot's column is ever rebuilt: from the
design's own table, less the earlier steps. Under the rule `faulty` only failed sensors can go, so a draw
works on those few and on the keys, whatever the size of the plant.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.pytree import Leaf, pytree, static

# Draws are grouped by their number of failures, and each group is compiled for its own width.
TIERS = 3
DRAWS_PER_TIER = 1000
# Up to this many rows, a sum written term by term fuses with its neighbours, which a reduction does not.
UNROLL_MOST = 12
# A sensor that removals have left with this share of its redundancy has none. Statistics this close are tied.
NEGLIGIBLE, NEGLIGIBLE_IN_FLOAT32 = 1e-9, 1e-4

# Removals so far, the next row to go, the shifts, the shares, and the columns of the earlier removals.
_Removals = tuple[Array, Array, Array, Array, Array]


class Draws(NamedTuple):
    """The suspects of each draw, in order of candidate, and their biases in sds; padded with zeros."""

    suspects: Int[Leaf, "*blocks width draws"]
    biases: Float[Leaf, "*blocks width draws"]


def _total(terms: Array) -> Array:
    return functools.reduce(operator.add, terms) if len(terms) <= UNROLL_MOST else terms.sum(axis=0)


def _largest(terms: Array) -> Array:
    return functools.reduce(jnp.maximum, terms) if len(terms) <= UNROLL_MOST else terms.max(axis=0)


@pytree
class MeasurementTest:
    critical: Float[Leaf, ""]
    blind: bool = static()  # whether a sound sensor can be blamed
    most: int = static()  # removals, in any design

    def block(self, width: int, keys: int) -> int:
        """How many draws to take at once."""
        return chunk_size((width + keys) * (min(width, self.most) + 8), least=16)

    def listed(self, biases: Floats, width: int) -> Draws:
        """Dense biases as draws with `width` suspects each."""
        order = np.argsort((biases == 0) & (not self.blind), axis=1, kind="stable")[:, :width]
        return Draws(order.T.astype(np.int32), np.take_along_axis(biases, order, axis=1).T)

    def widths(self, biases: Floats) -> Ints:
        """The number of suspects in each draw."""
        failed = np.count_nonzero(biases, axis=1)
        return np.where(failed, biases.shape[1], 0) if self.blind else failed

    def eliminate(
        self, table: Float[Array, "n n+keys"], draws: Draws
    ) -> tuple[Float[Array, "keys draws"], Float[Array, "keys draws"]]:
        """The rise of each key's variance, and the bias that is left in its estimate."""
        (size, stride), (width, count) = table.shape, draws.biases.shape
        least, flat = NEGLIGIBLE if table.dtype == jnp.float64 else NEGLIGIBLE_IN_FLOAT32, table.ravel()
        keys = jnp.broadcast_to(jnp.arange(size, stride, dtype=jnp.int32)[:, None], (stride - size, count))
        followed = jnp.concatenate([draws.suspects, keys])
        rank = jnp.arange(width, 0, -1, dtype=jnp.int32)[:, None]

        def entries(rows: Array, columns: Array) -> Array:
            return flat.at[rows * stride + columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def worst(shifts: Array, shares: Array) -> Array:
            """The row of the sensor that goes next, or `width` if none does."""
            redundant = shares[:width] > floors
            squares = jnp.where(redundant, shifts[:width] ** 2 / shares[:width], 0)
            top = _largest(squares)
            tied = (squares >= top * (1 - 2 * least)) & (top > self.critical**2)
            return width - _largest(jnp.where(tied, rank, 0))

        def pick(array: Array, row: Array) -> Array:
            return _total(jnp.where(width - rank == row, array[:width], 0))

        def remove(state: _Removals) -> _Removals:
            done, row, shifts, shares, earlier = state
            column = lax.fori_loop(
                0,
                done,
                lambda step, column: column - earlier[step] * pick(earlier[step], row),
                entries(pick(draws.suspects, row), followed),
            )
            scale = jnp.where(row < width, lax.rsqrt(pick(shares, row)), 0)
            column = column * scale
            shifts, shares = shifts - column * (pick(shifts, row) * scale), shares - column**2
            return done + 1, worst(shifts, shares), shifts, shares, earlier.at[done].set(column)

        # The suspects' rows hold R u and R_jj; the keys' rows hold G u and minus the rise of the variance.
        if self.blind:
            shifts, shares = table.T @ draws.biases, entries(draws.suspects, draws.suspects)
        else:
            shifts = _total(entries(draws.suspects[:, None], followed) * draws.biases[:, None])
            shares = jnp.where(draws.biases != 0, entries(draws.suspects, draws.suspects), 0)
        floors = least * shares
        shares = jnp.pad(shares, ((0, stride - size), (0, 0)))
        depth = max(min(width, self.most), 1)
        _, _, shifts, shares, _ = lax.while_loop(
            lambda state: (state[1] < width).any() & (state[0] < depth),
            remove,
            (
                jnp.int32(0),
                worst(shifts, shares),
                shifts,
                shares,
                jnp.zeros((depth, *shifts.shape), flat.dtype),
            ),
        )
        return -shares[width:], shifts[width:]


@pytree
class Schedule:
    """The draws in which something fails, in blocks, the costliest block first."""

    tiers: tuple[Draws, ...]
    turns: Int[Leaf, "blocks 2"]  # the tier of each block, and its number within the tier


def _tier_widths(widths: Ints) -> Iterable[int]:
    """The few widths that waste the least on padding."""
    present, counts = np.unique(widths, return_counts=True)
    shortlist = np.unique(np.quantile(widths, 1 - np.linspace(0, 1, 24) ** 2, method="higher"))[:-1]

    def work(bounds: tuple[int, ...]) -> float:
        return float(counts @ np.array(bounds)[np.searchsorted(bounds, present)] ** 2)

    narrow = min(TIERS - 1, len(widths) // DRAWS_PER_TIER, len(shortlist))
    choices = itertools.combinations(shortlist.tolist(), narrow)
    return min(((*choice, int(present[-1])) for choice in choices), key=work)


def schedule(test: MeasurementTest, biases: Floats, added_loss: Floats, keys: int) -> Schedule:
    """Arrange the draws. `added_loss` guesses what each adds to the loss, to drop a poor design early."""
    widths = test.widths(biases)
    if not widths.any():
        return Schedule((), np.zeros((0, 2), np.int32))
    tiers, turns, narrower = [], list[tuple[float, int, int]](), 0
    for tier, width in enumerate(_tier_widths(widths[widths > 0])):
        members = np.flatnonzero((widths > narrower) & (widths <= width))
        members = members[np.argsort(-added_loss[members], kind="stable")]
        blocks = np.array_split(members, -(-len(members) // test.block(width, keys)))
        count = -(-len(blocks[0]) // 16) * 16
        padded = [
            test.listed(np.pad(biases[rows], ((0, count - len(rows)), (0, 0))), width) for rows in blocks
        ]
        tiers.append(Draws(*map(np.stack, zip(*padded, strict=True))))
        turns += [(-added_loss[rows].mean() / width, tier, number) for number, rows in enumerate(blocks)]
        narrower = width
    return Schedule(tuple(tiers), np.array([turn[1:] for turn in sorted(turns)], np.int32))
