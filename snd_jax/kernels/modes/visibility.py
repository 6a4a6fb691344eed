"""Which modes of x ← A x a set of rows can see.

What each row sees is found once, on the host, by `visibility_of`. Compiled code then only adds up the
projectors of the rows that are on: what their sum misses is hidden.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Floats, Ints
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.modes.spectrum import lasting_subspace, natural_units
from snd_jax.kernels.modes.unobservable import seen_projectors
from snd_jax.kernels.pytree import Leaf, pytree

Masks = Float[Array, "batch n"]


@pytree
class Visibility:
    """A set of modes, and the orthogonal projector on the part of them that each reading sees."""

    seen: Float[Leaf, "readings u u"]  # one for each distinct pair of a row and a period
    reading: Int[Leaf, " n"]  # each candidate's
    always: Float[Leaf, "u u"]  # the sum over the rows that are always read
    wanted: Float[Leaf, "q u u"]  # the part that each variable of interest depends on, now or later
    lift: Float[Leaf, "p u"]  # from these coordinates to the states
    drop: Float[Leaf, "u p"]

    @property
    def _threshold(self) -> float:
        """The squared angle under which two directions count as one."""
        return 1e-12 if self.seen.dtype == jnp.float64 else 1e-5

    def _total(self, masks: Masks) -> Float[Array, "batch u u"]:
        on = jax.ops.segment_max((masks.T > 0).astype(self.seen.dtype), self.reading, len(self.seen))
        return self.always[None] + jnp.tensordot(on.T, self.seen, axes=1)

    def misses(self, masks: Masks) -> Bool[Array, " batch"]:
        """Whether any mode is hidden from the rows that have a weight."""
        shift = self._threshold * jnp.eye(len(self.drop), dtype=self.seen.dtype)
        root = lapack.cholesky(self._total(masks) - shift[None])
        return ~(root[:, -1, -1] > 0)

    def count(self, masks: Masks) -> Int[Array, " batch"]:
        """The dimension of what is hidden."""
        return (lapack.eigh(self._total(masks))[0] < self._threshold).sum(axis=1)

    def hidden(self, masks: Masks) -> tuple[Float[Array, "batch p p"], Bool[Array, "q batch"]]:
        """A projector on what is hidden, and for each variable of interest whether it depends on that."""
        values, vectors = lapack.eigh(self._total(masks))
        unseen = jnp.where(values[:, None] < self._threshold, vectors, 0)
        projector = unseen @ unseen.mT
        lost = jnp.einsum("qij,bij->qb", self.wanted, projector) > self._threshold
        return self.lift @ projector @ self.drop, lost


def visibility_of(
    A: Floats,
    rows: Floats,
    periods: Ints,
    always: Floats,
    of: Floats,
    *,
    lasting: bool = False,
    dt: float | None = None,
) -> Visibility:
    """What `rows` see of all the modes, or only of the `lasting` ones, which do not decay. Host code.

    With `dt` the plant is dx/dt = A x, and all its modes are tested.
    """
    if dt is not None:
        rate = np.abs(np.linalg.eigvals(A)).max() or 1 / dt
        A, dt = A / np.exp2(np.round(np.log2(rate))), dt * np.exp2(np.round(np.log2(rate)))
    pairs, reading = np.unique(np.column_stack([rows, periods]), axis=0, return_inverse=True)
    units = natural_units(A, np.vstack([np.unique(rows, axis=0), always]))
    scaled = A * units / units[:, None]
    basis, row_error, noise = lasting_subspace(scaled) if lasting else (np.eye(len(A)), 0.0, 0.0)
    every = np.vstack([pairs[:, :-1], always, of]) * units
    lengths = np.linalg.norm(every, axis=1, keepdims=True)
    projectors = seen_projectors(
        basis.T @ scaled @ basis,
        every / np.where(lengths > 0, lengths, 1) @ basis,
        np.append(pairs[:, -1], np.ones(len(always) + len(of))).astype(np.int64),
        dt=dt,
        noise=noise,
        row_error=row_error,
    )
    seen, free, wanted = np.split(projectors, [len(pairs), len(pairs) + len(always)])
    return Visibility(
        seen, reading.ravel(), free.sum(axis=0), wanted, units[:, None] * basis, basis.T / units
    )
