"""The covariance S of the unknowns under one design, kept up to date by rank-one steps.

Adding the information w to a channel that reads a changes S by −s sᵀ / (1/w + aᵀs), with s = S a. So the
vectors S a give the effect of every move, with no factorisation. The products with all the channels' rows
run on the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from snd_jax.arrays import Floats, Ints
from snd_jax.execution import compiler
from snd_jax.execution.lanes import aligned_empty
from snd_jax.kernels.dense.logarithm import log

# With fewer entries than this, a product on the host is over before the device has been asked.
FEW_ENTRIES = 2**16


def _products(columns: Float[Array, "p n"], vectors: Float[Array, "k p"]) -> Float[Array, "k n"]:
    return vectors @ columns


def _squares(columns: Float[Array, "p n"], root: Float[Array, "k p"]) -> Float[Array, " n"]:
    # As a product, the sum is seven times faster on a CPU.
    return np.ones(len(root)) @ (root @ columns) ** 2  # type: ignore[return-value]


class Rows:
    """What each channel reads of the unknowns. A large matrix is on the device too."""

    def __init__(self, matrix: Floats, scale: Floats | float = 1.0) -> None:
        """The rows of `matrix`, with each column divided by its `scale`."""
        columns = np.divide(
            matrix.T, np.reshape(scale, (-1, 1)), out=aligned_empty(matrix.shape[::-1], matrix.dtype)
        )
        is_large = matrix.size >= FEW_ENTRIES and len(matrix) > 4 * matrix.shape[1]
        self.matrix: Floats = columns.T if is_large else np.ascontiguousarray(columns.T)
        self._columns = jax.device_put(columns) if is_large else None

    def _run(self, kernel: Callable[[Any, Any], Any], vectors: Floats) -> Any:
        if self._columns is None:
            return kernel(self.matrix.T, vectors)
        return compiler.jit(kernel)(self._columns, jax.device_put(vectors))

    def of(self, channels: Ints) -> Floats:
        return self.matrix[channels]

    def times(self, vectors: Floats) -> Any:
        """The (k, channels) products of the rows with (k, p) `vectors`. They may be on the device."""
        return self._run(_products, vectors)

    def squares(self, root: Floats) -> Floats:
        """‖root a‖² for each row a."""
        return np.array(jax.device_get(self._run(_squares, root)))


@dataclass(frozen=True, eq=False)
class Selection:
    """Rows that each pick out one of the unknowns."""

    at: Ints
    unknowns: int

    def of(self, channels: Ints) -> Floats:
        return 1.0 * (self.at[channels, None] == np.arange(self.unknowns))

    def times(self, vectors: Floats) -> Floats:
        return vectors[:, self.at]


@dataclass(eq=False)
class Posterior:
    """S = start − updatesᵀ updates, and what follows from it for each channel and key."""

    start: Floats
    rows: Rows | Selection
    keys: Rows | Selection
    weights: Floats | None  # of the keys; None if only `variances` are wanted
    variances: Floats  # aᵀ S a for each channel
    key_variances: Floats
    key_squares: Floats  # Σⱼ weightⱼ (kⱼᵀ S a)² for each channel

    def __post_init__(self) -> None:
        self.updates = np.zeros((0, len(self.start)))

    def _times(self, vectors: Floats) -> Floats:
        """`vectors` S. Rows of `start` that meet only zeros are left out, as for a selection."""
        used = np.flatnonzero(vectors.any(axis=0))
        plain = (
            vectors[:, used] @ self.start[used] if 4 * len(used) < len(self.start) else vectors @ self.start
        )
        return plain - (vectors @ self.updates.T) @ self.updates

    def _through_keys(self, vectors: Floats) -> Floats:
        """`vectors` Kᵀ W K S."""
        assert self.weights is not None
        if isinstance(self.keys, Selection):
            return self._times(vectors * np.bincount(self.keys.at, self.weights, len(self.start)))
        return self._times((vectors @ self.keys.matrix.T * self.weights) @ self.keys.matrix)

    def vectors(self, channels: Ints) -> Floats:
        """(1 or 2, channels, p): S a for each channel's row a and, if there are `weights`, S Kᵀ W K S a."""
        shared = self._times(self.rows.of(channels))
        return shared[None] if self.weights is None else np.array([shared, self._through_keys(shared)])

    def among(self, channels: Ints) -> Floats:
        """(1 or 2, channels, channels): the products of those `vectors` with the same channels' rows."""
        return self.vectors(channels) @ self.rows.of(channels).T

    def with_channel_or_key(self, number: int, is_key: bool) -> Floats:
        """The covariance of each channel's quantity with that of one channel or key."""
        shared = self._times((self.keys if is_key else self.rows).of(np.array([number])))
        return np.asarray(jax.device_get(self.rows.times(shared)))[0]

    def add(self, channel: int, information: float) -> None:
        """Give a channel more information."""
        row = self.rows.of(np.array([channel]))
        step = self._times(row)
        step /= np.sqrt(1 / information + max(float(step[0] @ row[0]), 0.0))
        keys_moved, vectors = np.asarray(jax.device_get(self.keys.times(step)))[0] ** 2, step
        if self.weights is not None:
            vectors = np.vstack([step, (self.weights @ keys_moved) * step - 2 * self._through_keys(step)])
        moved = np.asarray(jax.device_get(self.rows.times(vectors)))
        self.variances -= moved[0] ** 2
        self.key_variances -= keys_moved
        if self.weights is not None:
            self.key_squares += moved[0] * moved[1]
        self.updates = np.vstack([self.updates, step])


def exchange_changes(products: Any, leaving: Any, entering: Any, xp: Any) -> Any:
    """(out, in): what each exchange of two channels adds to Σ weightⱼ varianceⱼ, or else to log det S.

    `products` is `Posterior.vectors` of the leaving channels times every row. The others hold, for each
    channel, the information that moves and its entries of `variances` and `key_squares`. An exchange that
    leaves the design singular gives +inf. `xp` is NumPy or `jax.numpy`.
    """
    lost, gained, shared = leaving[0][:, None], entering[0], products[0]
    kept, grown = 1 - lost * leaving[1][:, None], 1 + gained * entering[1]
    ratio = kept * grown + lost * gained * shared**2
    if len(products) == 1:
        change = -(np.log if xp is np else log)(ratio)
    else:
        mixed = 2 * lost * gained * shared * products[1]
        change = (grown * lost * leaving[2][:, None] - kept * gained * entering[2] - mixed) / ratio
    return xp.where(ratio > 1e-6, change, np.inf)
