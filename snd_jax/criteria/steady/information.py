"""The information matrix F(m) = F₀ + Σ mᵢ BᵢᵀBᵢ, set up so that its factor is quick and trustworthy.

The coordinates are changed once, on the host. Those that nobody asked for come first, so that eliminating
them leaves the information about the variables of interest. Within each group the most precise readings
become the axes, so that F is as well conditioned as the plant allows, whatever its units.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Masks, Values
from snd_jax.errors import InputError
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense import cholesky, lapack
from snd_jax.kernels.dense.cholesky import Factor
from snd_jax.kernels.dense.echelon import Elimination, independent_rows
from snd_jax.kernels.dense.sweep import sweep
from snd_jax.kernels.pytree import Leaf, pytree, static

# Past this many unknowns the unrolled program compiles slowly and no longer beats the library.
UNROLL_MOST = 32
# A batch of up to FEW designs goes FEW_CHUNK at a time down the library path, which compiles at once.
FEW = 512
FEW_CHUNK = 8
# A reading this much weaker than the axes would drown in the round-off of F.
GRADED = 1e-4


@pytree
class Information:
    rows: Float[Leaf, "r p"]  # the rows of every Bᵢ and of the prior's root, longest first
    owners: Int[Leaf, " r"]  # the candidate of each row; n for the prior
    packed: Float[Leaf, "triangle n"] | None  # BᵢᵀBᵢ, if small enough to unroll
    packed_prior: Float[Leaf, " triangle"] | None
    size: int = static()
    skip: int = static()  # coordinates of no interest
    skip_regular: bool = static()  # whether the prior alone determines them
    graded: bool = static()
    rank_one: bool = static()  # whether each candidate owns exactly one row

    @property
    def unknowns(self) -> int:
        return self.rows.shape[1]

    def chunk(self, batch: int) -> int:
        if self.packed is None:
            return chunk_size(3 * self.rows.size)
        if batch <= FEW:
            return FEW_CHUNK
        return chunk_size(self.size + 2 * self.unknowns**2, least=32)

    def factor(self, masks: Masks) -> Factor:
        """The factor of F for each mask."""
        if self.packed is None or len(masks) <= FEW_CHUNK:
            return self.stacked_factor(masks)
        return cholesky.unrolled(self._packed_sum(masks), self.unknowns, self.skip)

    def _packed_sum(self, masks: Masks) -> Float[Array, "triangle batch"]:
        assert self.packed is not None
        matrices = self.packed @ masks.T
        return matrices if self.packed_prior is None else matrices + self.packed_prior[:, None]

    def stacked_factor(self, masks: Masks) -> cholesky.Stacked:
        """The factor of F by the library path."""
        weights = jnp.pad(masks, ((0, 0), (0, 1)), constant_values=1)[:, self.owners, None]
        if self.graded:
            return cholesky.rotated(jnp.sqrt(weights) * self.rows, self.skip)
        matrices = jnp.einsum("bri,rj->bij", weights * self.rows, self.rows)
        return (cholesky.library if self.skip_regular else cholesky.looped)(matrices, self.skip)

    def slopes(
        self, factor: cholesky.Stacked, block: Float[Array, "q r batch"], signs: Float[Array, "r batch"]
    ) -> Masks:
        """The gradient of a function of S = L Lᵀ whose derivative is L⁻ᵀ block diag(signs) blockᵀ L⁻¹."""
        by_row = (jnp.einsum("kp,prb->krb", self.rows, factor.lift(block)) ** 2 * signs).sum(axis=1)
        return jax.ops.segment_sum(by_row, self.owners, self.size + 1)[:-1].T

    def can_sweep(self, batch: int) -> bool:
        return self.packed is not None and not self.skip and batch > FEW_CHUNK

    def swept(self, weights: Masks, root: Float[Array, "p p"] | None = None) -> tuple[Values, Masks, Array]:
        """−log det F, or with `root` trace(rootᵀ F⁻¹ root); its gradient; and whether F is regular.

        The trace is the derivative of log det F along root rootᵀ, so one sweep carries both.
        """
        assert self.packed is not None
        scale = (self.rows**2).sum(axis=0).max()

        def minus_log_det(matrices: Array) -> tuple[tuple[Array, Array], Array]:
            log_det, inverse, regular = sweep(matrices / scale, self.unknowns)
            return (-log_det - self.unknowns * jnp.log(scale), -inverse / scale), regular

        matrices = self._packed_sum(weights)
        if root is None:
            (values, derivative), regular = minus_log_det(matrices)
        else:
            along = jnp.broadcast_to(-cholesky.pack(root @ root.T)[:, None], matrices.shape)
            _, (values, derivative), regular = jax.jvp(minus_log_det, (matrices,), (along,), has_aux=True)
        return (
            values,
            (self.packed.T @ (derivative * cholesky.packed_weights(self.unknowns)[:, None])).T,
            regular,
        )

    def whitened(self, factor: cholesky.Stacked, candidates: Int[Array, " k"]) -> Float[Array, "batch p k"]:
        """The rows of rank-one `candidates`, solved with the whole factor."""
        rows = self.rows[jnp.argsort(self.owners)[candidates]].T
        if len(candidates) < 2 * self.unknowns:
            return lapack.solve_lower(factor.whole, rows)
        # A product is several times faster than a solve.
        return lapack.solve_lower(factor.whole, jnp.eye(self.unknowns, dtype=rows.dtype)) @ rows

    def cheapest(self, prices: Floats) -> np.ndarray | None:
        """The cheapest design that determines every coordinate: a minimum-weight basis, found greedily."""
        if self.skip or not self.rank_one:
            return None
        rows, owners = np.asarray(self.rows, np.float64), np.asarray(self.owners)
        price = np.append(prices, -1.0)[owners]
        chosen = independent_rows(
            rows, [row for row in np.argsort(price, kind="stable") if price[row] < np.inf]
        )
        mask = np.zeros(self.size + 1, bool)
        mask[owners[chosen]] = len(chosen) == self.unknowns
        return mask[:-1]


def prepare(blocks: Sequence[Floats], prior: Floats, of: Floats) -> tuple[Information, Floats]:
    """Information from each candidate's rows Bᵢ and the prior's rows, with `of` in the new coordinates.

    The second result has a row per row of `of`, and a column per trailing coordinate.
    """
    owners = np.repeat(np.arange(len(blocks) + 1), [len(block) for block in (*blocks, prior)])
    readings = slice(len(owners))
    work = Elimination(np.vstack([*blocks, prior, of]))
    work.equilibrate(readings)
    wanted = np.zeros(of.shape[1], bool)
    wanted[list(work.pivot_in_order(range(len(owners), len(work.matrix))).values())] = True
    if not wanted.any():
        raise InputError("`of` is all zeros: the variables of interest are fixed, whatever is measured.")
    work.equilibrate(readings)
    read = work.pivot_on_largest(readings, ~wanted, np.ones_like(wanted))
    work.equilibrate(readings)
    work.pivot_on_largest(readings, wanted, wanted)
    work.equilibrate(readings)

    rows = work.matrix[readings][:, [*np.flatnonzero(read), *np.flatnonzero(wanted)]]
    lengths = np.abs(rows).max(axis=1, initial=0.0)
    order = np.argsort(-lengths, kind="stable")
    strongest = np.zeros(len(blocks) + 1)
    np.maximum.at(strongest, owners, lengths)
    graded = bool(((strongest > 0) & (strongest < GRADED)).any())

    skip, is_prior = int(read.sum()), owners == len(blocks)
    packed = packed_prior = None
    if rows.shape[1] <= UNROLL_MOST and not graded:
        across, down = np.triu_indices(rows.shape[1])
        sums = np.zeros((len(blocks) + 1, len(across)))
        np.add.at(sums, owners, rows[:, across] * rows[:, down])
        packed, packed_prior = np.ascontiguousarray(sums[:-1].T), sums[-1] if is_prior.any() else None
    information = Information(
        rows[order],
        owners[order],
        packed,
        packed_prior,
        size=len(blocks),
        skip=skip,
        skip_regular=len(independent_rows(rows[is_prior, :skip])) == skip,
        graded=graded,
        rank_one=all(len(block) == 1 for block in blocks),
    )
    return information, work.matrix[len(owners) :, wanted]
