"""A plant and its candidates as a filter sees them: distinct rows, each with the information that it gets.

Many candidates share a row, since they are sensor types or periods at one place. Their information is added
up before the filter runs, so its cost depends on the places and not on the size of the catalogue.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Masks
from snd_jax.kernels.pytree import Leaf, pytree

Variances = Float[Array, "q batch"]


class Filter(Protocol):
    """A way from masks to the variances of interest, which are +inf where they have no bound."""

    @property
    def model(self) -> "Model": ...

    def chunk(self, batch: int) -> int: ...

    def variances(self, masks: Masks) -> Variances: ...


@pytree
class Model:
    A: Float[Leaf, "p p"]
    Q: Float[Leaf, "p p"]
    P0: Float[Leaf, "p p"]  # the filtered covariance at step 0
    of: Float[Leaf, "q p"]
    rows: Float[Leaf, "r p"]
    always: Float[Leaf, " r"]  # the information that each row gets at every step, with no sensor
    periods: Int[Leaf, " k"]  # the distinct ones
    row: Int[Leaf, " n"]  # each candidate's, as a position in `rows`
    clock: Int[Leaf, " n"]  # each candidate's period, as a position in `periods`
    gain: Float[Leaf, " n"]  # the information that each candidate adds to its row

    @property
    def states(self) -> int:
        return len(self.A)

    def by_period(self, masks: Masks) -> Float[Array, "k r batch"]:
        """The information that the candidates of each period add to each row."""
        shape = len(self.periods), len(self.rows)
        merged = jax.ops.segment_sum(
            (masks * self.gain).T, self.clock * shape[1] + self.row, shape[0] * shape[1]
        )
        return merged.reshape(*shape, len(masks))

    def at_step(self, by_period: Float[Array, "k r batch"], step: Any) -> Float[Array, "r batch"]:
        """Each row's information at a step. Every candidate reads at step 0."""
        due = (step % self.periods == 0).astype(by_period.dtype)
        return self.always[:, None] + jnp.tensordot(due, by_period, axes=1)

    def matrices(self, information: Float[Array, "r batch"]) -> Float[Array, "batch p p"]:
        """G = Σ informationᵢ rowᵢ rowᵢᵀ."""
        return (information.T[:, None] * self.rows.T) @ self.rows

    # On the host.

    def on_host(self) -> "Model":
        """This model in NumPy and float64."""
        arrays = jax.tree.map(np.asarray, self)
        return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, arrays)

    def history(self, mask: Bools) -> Iterator[tuple[Floats, Floats]]:
        """The predicted and the filtered covariance of one design at steps 1, 2, ..., without end."""
        filtered, step = self.P0, 0
        while True:
            step += 1
            due = mask & (step % self.periods[self.clock] == 0)
            information = self.always + np.bincount(self.row, self.gain * due, len(self.rows))
            filtered = predicted = self.A @ filtered @ self.A.T + self.Q
            for row, precision in zip(self.rows[information > 0], information[information > 0], strict=True):
                shared = filtered @ row
                gain = shared / (1 / precision + row @ shared)
                filtered = filtered - np.outer(gain, shared)
                filtered = filtered - np.outer(filtered @ row - gain / precision, gain)
            filtered = (filtered + filtered.T) / 2
            yield predicted, filtered

    def rescaled(self) -> "Model":
        """The same model with each state in units of about its own uncertainty, for the sake of pivoting."""
        steps = dataclasses.replace(self, P0=np.zeros_like(self.P0)).history(np.ones(len(self.row), bool))
        moved = self.rows * np.sqrt(self.always + np.bincount(self.row, self.gain, len(self.rows)))[:, None]
        spread, seen = np.zeros(self.states), np.zeros(self.states)
        with np.errstate(all="ignore"):
            for _ in range(min(self.states, 12)):
                spread = np.diag(next(steps)[0])
                seen, moved = seen + (moved**2).sum(axis=0), moved @ self.A
            # A state that no noise reaches is as uncertain as its readings leave it.
            spread = np.where(spread > 0, spread, 1 / seen)
        units = np.exp2(np.round(np.log2(np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)) / 2))
        return dataclasses.replace(
            self,
            A=self.A * units / units[:, None],
            Q=self.Q / units / units[:, None],
            P0=self.P0 / units / units[:, None],
            of=self.of * units,
            rows=self.rows * units,
        )

    def blocks(self) -> list[tuple["Model", Ints]]:
        """The parts that no coupling, noise or row joins, each with the numbers of its candidates.

        Their errors are independent, so each variance is the sum of theirs. Parts of no interest are dropped.
        """
        from scipy.sparse.csgraph import connected_components

        touched = (self.rows != 0).astype(float)
        joined = (self.A != 0) | (self.Q != 0) | (self.P0 != 0) | (touched.T @ touched > 0)
        count, parts = connected_components(joined, directed=False)
        found = []
        for own in (parts == part for part in range(count)):
            if self.of[:, own].any():
                square, rows = np.ix_(own, own), self.rows[:, own].any(axis=1)
                members = np.flatnonzero(rows[self.row])
                block = Model(
                    *(self.A[square], self.Q[square], self.P0[square], self.of[:, own]),
                    *(self.rows[np.ix_(rows, own)], self.always[rows], self.periods),
                    *((np.cumsum(rows) - 1)[self.row[members]], self.clock[members], self.gain[members]),
                )
                found.append((block, members))
        return found
