"""Observability of the whole state, as a criterion to require."""

import itertools
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.execution.chunks import chunk_size
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.modes.visibility import UNDECIDED, Visibility, visibility_of
from snd_jax.kernels.pytree import on_device, pytree, require_precision, static_names
from snd_jax.plants.base import labels
from snd_jax.plants.state_space import square, step_counts


@pytree
class HiddenModes(Criterion):
    visibility: Visibility
    names: tuple[str, ...] = static_names()

    @property
    def size(self) -> int:
        return len(self.visibility.reading)

    @property
    def traits(self) -> Traits:
        return Traits(monotone=True)

    def chunk(self, batch: int) -> int:
        return chunk_size(8 * len(self.names) ** 2)

    def score(self, masks: Masks) -> Values:
        return self.visibility.count(masks).astype(masks.dtype)

    def grades(self) -> tuple[Ints, Floats]:
        """Candidates with one row and one period see the same."""
        return np.asarray(self.visibility.reading, np.int64), np.ones(self.size)

    def why_unproved(self, masks: Bools) -> str | None:
        return UNDECIDED if self.visibility.undecided else None

    def explain(self, mask: ArrayLike) -> Details:
        count, lost = map_rows(_hidden, self.visibility, one_mask(mask, self.size)[None], 1)
        return {
            "rank": len(self.names) - int(count[0]),
            "states": len(self.names),
            "not_estimable": list(itertools.compress(self.names, lost[0])),
        }


def _hidden(visibility: Visibility, masks: Array) -> tuple[Int[Array, " batch"], Bool[Array, "batch p"]]:
    return visibility.count(masks), visibility.hidden(masks)[1].T


def observability(
    A: ArrayLike,
    C: ArrayLike,
    periods: ArrayLike = 1,
    *,
    continuous: bool = False,
    dt: float = 1.0,
    free: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """The number of states less the rank of [C; C A; C A²; ...] over the rows that are on. Require at most 0.

    A row with the period p gives C, C Aᵖ, C A²ᵖ, ... `free` holds rows that every design has, and `names`
    are the states'. Source: Musulin et al., equation 13 (see docs/papers.md).

    With `continuous` the plant is dx/dt = A x, and a step lasts `dt`. Prefer that to a discretised A, in
    which the modes that die within one step are lost in round-off.

    >>> observability([[1.0, 1.0], [0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]])([[1, 0], [0, 1], [0, 0]]).tolist()
    [0.0, 1.0, 2.0]
    """
    require_precision(dtype)
    transition = square("A", A)
    states = len(transition)
    rows = arrays.matrix("C", C, columns=states)
    known = np.zeros((0, states)) if free is None else arrays.matrix("free", free, columns=states)
    steps = step_counts("periods", periods, len(rows))
    step = float(arrays.vector("dt", dt, 1, sign="positive")[0]) if continuous else None
    visibility = visibility_of(transition, rows, steps, known, np.eye(states), dt=step)
    return on_device(HiddenModes(visibility, labels("names", names, states, "x")), dtype)
