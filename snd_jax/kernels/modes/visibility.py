"""Which modes of x ← A x a set of rows can see.

What each row sees is found once, on the host, by `visibility_of`. Compiled code then only adds up the
projectors of the rows that are on: what their sum misses is hidden.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.modes import chains
from snd_jax.kernels.modes.spectrum import lasting_states, lasting_subspace, natural_units
from snd_jax.kernels.modes.unobservable import NEGLIGIBLE, seen_projectors
from snd_jax.kernels.pytree import Leaf, pytree, static

Masks = Float[Array, "batch n"]

UNDECIDED = (
    "Round-off leaves it open whether a reading sees some modes of this plant. They were counted as hidden, "
    "so nothing is claimed as proved. A shorter step, or the model in continuous time, may settle it."
)


@pytree
class Visibility:
    """A set of modes, and the orthogonal projector on the part of them that each reading sees."""

    seen: Float[Leaf, "readings u u"]  # one for each distinct pair of a row and a period
    reading: Int[Leaf, " n"]  # each candidate's
    always: Float[Leaf, "u u"]  # the sum over the rows that are always read
    wanted: Float[Leaf, "q u u"]  # the part that each variable of interest depends on, now or later
    lift: Float[Leaf, "p u"]  # from these coordinates to the states
    drop: Float[Leaf, "u p"]
    undecided: bool = static()  # whether a mode that counts as hidden from some row may in truth be seen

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


def _sees_all_lasting(A: Floats, row: Floats, period: int) -> bool:
    """The test on only the states that reach a row, where a mode's share of the others cannot dwarf it."""
    basis, row_error, noise = lasting_subspace(A)
    rows, periods = (row / np.linalg.norm(row) @ basis)[None], np.array([period])
    seen = seen_projectors(basis.T @ A @ basis, rows, periods, dt=None, noise=noise, row_error=row_error)[0]
    return round(np.trace(seen[0])) == basis.shape[1] > 0


def _checked(
    A: Floats,
    rows: Floats,
    periods: Ints,
    basis: Floats,
    found: tuple[Floats, Bools, Bools],
    *,
    continuous: bool,
) -> tuple[Floats, Bools]:
    """The projectors that were `found` in `basis`, mended along chains; and the rows in doubt."""
    (projectors, clear, aliased), doubtful = found, np.zeros(len(rows), bool)
    whole = basis.shape[1] == len(A)
    tested = np.ones(len(A), bool) if whole else lasting_states(A)
    copies = chains.perturbed(A, continuous=continuous)
    for index, states in enumerate(chains.reached(A, rows)):
        count, most = round(np.trace(projectors[index])), min(int(tested[states].sum()), basis.shape[1])
        if count >= most:
            continue
        block, row = A[np.ix_(states, states)], rows[index, states]
        period = 1 if continuous else int(periods[index])
        exact = chains.exact_rank(block, row, period) if whole else None
        if count == exact:
            continue
        assured = block[:0]
        if not (continuous and aliased[index]):
            assured = chains.assured(copies[:, states][:, :, states], row, period)
        # The modes that reach the row are those of `block`. The others vanish on its states.
        reaching = np.linalg.svd(basis[states])[2][:most].T
        if len(assured) == len(block) or (
            not whole and not states.all() and _sees_all_lasting(block, row, period)
        ):
            projectors[index] = reaching @ reaching.T
        elif len(assured) == exact and (span := chains.invariant_basis(block, row, assured)) is not None:
            projectors[index] = basis[states].T @ span @ span.T @ basis[states]
        else:
            unseen = np.linalg.eigh(reaching.T @ projectors[index] @ reaching)[1][:, : most - count]
            hidden = np.linalg.qr(basis[states] @ reaching @ unseen)[0]
            doubtful[index] = (
                not clear[index]
                or len(assured) + most - count > len(block)
                or not chains.cancels(block, row, hidden, may_die=whole and not continuous)
            )
    return projectors, doubtful


def _stray(rows: Floats) -> Bools:
    return np.abs(rows) < NEGLIGIBLE * np.abs(rows).max(axis=1, keepdims=True)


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
    given = np.vstack([pairs[:, :-1], always, of])
    every = np.where(_stray(given) & _stray(given * units), 0, given * units)
    steps = np.append(pairs[:, -1], np.ones(len(always) + len(of))).astype(np.int64)
    lengths = np.linalg.norm(every, axis=1, keepdims=True)
    found = seen_projectors(
        basis.T @ scaled @ basis,
        every / np.where(lengths > 0, lengths, 1) @ basis,
        steps,
        dt=dt,
        noise=noise,
        row_error=row_error,
    )
    projectors, doubtful = _checked(scaled, every, steps, basis, found, continuous=dt is not None)
    # Among all the modes only the readings decide the count. `of` then serves to name what is lost.
    undecided = bool(doubtful[: None if lasting else len(pairs) + len(always)].any())
    seen, free, wanted = np.split(projectors, [len(pairs), len(pairs) + len(always)])
    return Visibility(
        seen, reading.ravel(), free.sum(axis=0), wanted, units[:, None] * basis, basis.T / units, undecided
    )
