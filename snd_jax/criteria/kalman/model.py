"""A plant and its candidates as a filter sees them: distinct rows, each with the information that it gets.

Many candidates share a row, since they are sensor types or periods at one place. Their information is added
up before the filter runs, so its cost depends on the places and not on the size of the catalogue.
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.criteria.base import Masks
from snd_jax.kernels.pytree import Leaf, pytree, static

Variances = Float[Array, "q batch"]

# The scale of each state and reading is taken from at most this many steps of the filter.
SCALING_STEPS = 12


class Filter(Protocol):
    """A map from masks to the variances of interest, which are +inf where they have no bound."""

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
    exact: bool = static(default=False)  # whether a reading has no noise, and so a huge gain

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
        if len(due) == 1:
            return self.always[:, None] + due[0] * by_period[0]
        return self.always[:, None] + jnp.tensordot(due, by_period, axes=1)

    def matrices(self, information: Float[Array, "r batch"]) -> Float[Array, "batch p p"]:
        """G = Σ informationᵢ rowᵢ rowᵢᵀ."""
        return (information.T[:, None] * self.rows.T) @ self.rows

    def in_units(self, units: Leaf) -> "Model":
        """The same model with state i measured in multiples of `units[i]`."""
        across, down = units[None], units[:, None]
        return dataclasses.replace(
            self,
            A=self.A * across / down,
            Q=self.Q / across / down,
            P0=self.P0 / across / down,
            of=self.of * across,
            rows=self.rows * across,
        )

    def on_host(self) -> "Model":
        """This model in NumPy and float64."""
        arrays = jax.tree.map(np.asarray, self)
        return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, arrays)
