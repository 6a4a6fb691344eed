"""The information matrix F(m) = F₀ + Σ mᵢ BᵢᵀBᵢ, and its factor for a batch of masks. Traced code.

The fast pass is a Cholesky factor of F, whose error grows with the square of the spread of the readings. It
estimates that error, and a design that it cannot be sure of goes through the pivoted pass of `tableau.py`.
`preparation.py` sets the plant up, and decides which of the two passes it needs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.batches import Masks, Values
from snd_jax.estimation.dense.coordinates import covariance_root
from snd_jax.execution.chunks import chunk_size, map_chunks, on_cpu
from snd_jax.kernels.dense import cholesky, lapack, tableau
from snd_jax.kernels.dense.sweep import sweep
from snd_jax.kernels.pytree import Leaf, pytree, static

T = TypeVar("T")
Flags = Bool[Array, " batch"]
Triangular = cholesky.Unrolled | cholesky.Stacked

# On a CPU, up to FEW designs go FEW_CHUNK at a time down the library path, which compiles at once.
FEW = 512
FEW_CHUNK = 8
# Past this many unknowns the unrolled program compiles slowly and no longer beats the library.
UNROLL_MOST = 32
# With more unknowns, the matrices of this many designs are summed by one product.
LARGE_CHUNK, WIDE_CHUNK = 32, 128
# The relative error of the fast pass is below eps × growth², or 5e-7 here. Bounds are kept to 1e-8.
SAFE_GROWTH = 5e4
SAFE_GROWTH_OF_BOUNDS = 7e3
# A regular design whose rows stand at least this far apart is never taken for singular by the fast pass.
CLEARLY_APART = 3e-5
# Ill-conditioned designs per turn of the pivoted pass on a GPU. A CPU takes one.
GPU_GROUP = 256
# From this many operations for one design's information, a few designs are scored on the host.
HOST_WORK = 4 * 10**6


@pytree
class Split:
    """`packed` without the candidates that are the axes, which add to the diagonal alone."""

    order: Int[Leaf, " n"]  # the candidate of each axis, and then the others
    squares: Float[Leaf, " p"]  # what each of the first adds
    packed: Float[Leaf, "triangle others"]


@pytree
class Information:
    rows: Float[Leaf, "r p"]  # the rows of each Bᵢ in turn, and then of the prior's root
    owners: Int[Leaf, " r"]  # the candidate of each row; n for the prior
    packed: Float[Leaf, "triangle n"] | None  # BᵢᵀBᵢ, if that is small enough to keep
    packed_prior: Float[Leaf, " triangle"] | None
    size: int = static()
    skip: int = static()  # the number of leading coordinates, which are of no interest
    skip_regular: bool = static()  # whether the prior alone determines them
    rank_one: bool = static()  # whether each candidate owns exactly one row
    split: Split | None = dataclasses.field(default=None, kw_only=True)
    # The size of the terms that each entry of `rows` was computed from, and about the smallest singular value
    # of any design that is not zero. Without `terms` there is no pivoted pass.
    terms: Float[Leaf, "r p"] | None = dataclasses.field(default=None, kw_only=True)
    weakest: Float[Leaf, ""] | None = dataclasses.field(default=None, kw_only=True)
    # A design with this many rows or more may be regular although the fast pass finds it singular.
    recheck_from: int | None = static(default=None, kw_only=True)
    # Whether a 0/1 design may need the pivoted pass, and whether so many do that the fast one is left out.
    checked: bool = static(default=False, kw_only=True)
    widely_spread: bool = static(default=False, kw_only=True)
    # Whether even weights between 0 and 1 never need it, and whether every design can estimate.
    always_safe: bool = static(default=False, kw_only=True)
    has_regular_prior: bool = static(default=False, kw_only=True)
    # Whether many designs are nearly singular, and whether float64 cannot tell if some are.
    nearly_dependent: bool = static(default=False, kw_only=True)
    undecided: bool = static(default=False, kw_only=True)

    @property
    def unknowns(self) -> int:
        return self.rows.shape[1]

    def chunk(self, batch: int) -> int:
        few = batch <= FEW and on_cpu()
        if self.packed is not None and self.unknowns <= UNROLL_MOST:
            return FEW_CHUNK if few else chunk_size(self.size + self.unknowns**2, least=32)
        if self.packed is not None and batch >= 4 * LARGE_CHUNK:
            is_wide = self.unknowns > 2 * UNROLL_MOST and batch >= 4 * WIDE_CHUNK
            return chunk_size(3 * self.unknowns**2, least=WIDE_CHUNK if is_wide else LARGE_CHUNK)
        fitting = chunk_size(3 * self.rows.size)
        return min(fitting, FEW_CHUNK) if few and self.widely_spread else fitting

    def by_row(self, masks: Masks) -> Float[Array, "batch r"]:
        """The weight of each row."""
        if self.rank_one:
            return jnp.pad(masks, ((0, 0), (0, len(self.owners) - self.size)), constant_values=1)
        return jnp.pad(masks, ((0, 0), (0, 1)), constant_values=1)[:, self.owners]

    def on_host(self) -> tuple[Floats, Floats, Ints]:
        """The rows, their terms and their owners, in NumPy."""
        rows, terms, owners = jax.device_get((self.rows, self.terms, self.owners))
        return (
            np.asarray(rows, np.float64),
            np.asarray(np.abs(rows) if terms is None else terms, np.float64),
            owners,
        )

    def suits_host(self, masks: Any) -> bool:
        """Whether these designs of a large model are scored sooner on the host, from their own rows."""
        if masks.dtype != bool or self.terms is None or self.rows.dtype != np.float64:
            return False
        if self.rows.size * self.unknowns < HOST_WORK or isinstance(self.rows, jax.core.Tracer):
            return False
        return len(masks) <= FEW_CHUNK or self.widely_spread or masks.mean() * self.unknowns < 1

    def covariance_root(self, mask: Bools, of: Floats) -> tuple[Floats, Bools]:
        """For one design on the host: X with XᵀX the covariance of `of`, and which of those are estimable.

        `of` is in the trailing coordinates.
        """
        rows, terms, owners = jax.device_get((self.rows, self.terms, self.owners))
        taken = np.flatnonzero(np.append(mask, True)[owners])
        return covariance_root(rows[taken], terms[taken], np.pad(of, ((0, 0), (self.skip, 0))))

    # The two passes.

    def has_second_pass(self, for_bounds: bool = False) -> bool:
        """Weights between 0 and 1 can spread any plant's readings. float32 only ever screens designs."""
        return (
            self.terms is not None
            and self.rows.dtype == np.float64
            and (self.checked or (for_bounds and not self.always_safe))
        )

    def rescore_ill_conditioned(
        self,
        fast: Callable[[Masks], tuple[T, Flags]],
        pivoted: Callable[[Masks], T],
        masks: Masks,
        for_bounds: bool = False,
    ) -> T:
        """What `fast` gives for each mask, or what `pivoted` gives where `fast` flags a design."""
        if self.widely_spread:
            return pivoted(masks)
        outputs, flagged = fast(masks)
        if not self.has_second_pass(for_bounds):
            return outputs
        return tableau.second_pass(pivoted, masks, outputs, flagged, 1 if on_cpu() else GPU_GROUP)

    def loses_digits(
        self, masks: Masks, regular: Flags, growth: Values, complete: Flags, for_bounds: bool = False
    ) -> Flags:
        """Which designs the fast pass cannot be sure of. The other arguments are as on its factor."""
        flagged = regular & (growth > (SAFE_GROWTH_OF_BOUNDS if for_bounds else SAFE_GROWTH))
        if self.recheck_from is not None:
            enough = self.recheck_from
            flagged |= lax.cond(
                complete.all(),
                lambda: ~complete,
                lambda: (
                    ~complete
                    & (
                        (self.by_row(masks) > 0).astype(masks.dtype) @ jnp.ones_like(self.rows[:, 0])
                        >= enough
                    )
                ),
            )
        if for_bounds and self.weakest is not None:
            least = jnp.where(masks > 0, masks, 1).min(axis=1)
            flagged |= ~complete & (least < 1) & (least * self.weakest**2 < CLEARLY_APART**2)
        return flagged

    def is_ill_conditioned(self, masks: Masks, factor: Triangular, for_bounds: bool = False) -> Flags:
        return self.loses_digits(masks, factor.regular, factor.growth, factor.complete, for_bounds)

    def evaluate(self, function: Callable[[Any, Masks], T], masks: Masks, for_bounds: bool = False) -> T:
        """`function(factor, masks)` with a factor that can be trusted. Its arrays have the batch first.

        With `for_bounds` it is more accurate, and the factor is one that `weight_gradients` takes.
        """

        def fast(masks: Masks) -> tuple[T, Flags]:
            if not for_bounds:
                return self.fast_pass(function, masks)
            factor = self.stacked_factor(masks)
            return function(factor, masks), self.is_ill_conditioned(masks, factor, for_bounds)

        return self.rescore_ill_conditioned(
            fast, lambda masks: function(self.pivoted_factor(masks), masks), masks, for_bounds
        )

    def fast_pass(self, function: Callable[[Any, Masks], T], masks: Masks) -> tuple[T, Flags]:
        """`function(factor, masks)` with the fast factor, and which designs are ill-conditioned."""
        size, split = self.unknowns, self.split
        if self.packed is None or len(masks) <= FEW_CHUNK or size <= UNROLL_MOST or not self.skip_regular:
            factor = self.factor(masks)
            return function(factor, masks), self.is_ill_conditioned(masks, factor)
        if split is None:
            matrices, added = masks @ self.packed.T, jnp.zeros_like(masks, shape=(len(masks), size))
        else:
            on_axes, others = jnp.split(masks[:, split.order], [size], axis=1)
            matrices, added = others @ split.packed.T, on_axes * split.squares[None]

        def of_group(group: tuple[Array, Array, Masks]) -> tuple[T, Flags, Values]:
            factor = cholesky.unpacked(self._with_prior(group[0].T).T, group[1], self.skip)
            return function(factor, group[2]), factor.regular, factor.growth

        # One product sums the whole chunk's matrices, but a CPU factors them one by one, in its cache.
        outputs, regular, growth = map_chunks(
            of_group, (matrices, added, masks), 1 if on_cpu() else len(masks)
        )
        return outputs, self.loses_digits(masks, regular, growth, regular)

    def estimable(self, masks: Masks) -> Flags:
        """Whether each design determines all the variables of interest."""
        return self.evaluate(lambda factor, _: factor.regular, masks)

    # The factors.

    def factor(self, masks: Masks) -> Triangular:
        """The fast factor of F for each mask."""
        if self.packed is None or len(masks) <= FEW_CHUNK:
            return self.stacked_factor(masks)
        matrices, added = self._packed_sum(masks), None
        if self.split is not None:
            on_axes, others = jnp.split(masks.T[self.split.order], [self.unknowns])
            matrices, added = (
                self._with_prior(self.split.packed @ others),
                on_axes * self.split.squares[:, None],
            )
        if self.unknowns <= UNROLL_MOST:
            return cholesky.unrolled(matrices, self.unknowns, self.skip, added)
        positions = cholesky.positions(self.unknowns)
        if added is not None:
            matrices = matrices.at[np.diag(positions)].add(added, unique_indices=True)
        return self._factorise(jnp.moveaxis(matrices[positions], -1, 0))

    def _factorise(self, matrices: Float[Array, "batch p p"]) -> cholesky.Stacked:
        return (cholesky.library if self.skip_regular else cholesky.looped)(matrices, self.skip)

    def pivoted_factor(self, masks: Masks) -> tableau.Pivoted:
        assert self.terms is not None
        return tableau.pivoted(self.rows, self.terms, self.by_row(masks), self.skip)

    def _packed_sum(self, masks: Masks) -> Float[Array, "triangle batch"]:
        assert self.packed is not None
        return self._with_prior(self.packed @ masks.T)

    def _with_prior(self, matrices: Float[Array, "triangle batch"]) -> Float[Array, "triangle batch"]:
        return matrices if self.packed_prior is None else matrices + self.packed_prior[:, None]

    def stacked_factor(self, masks: Masks) -> cholesky.Stacked:
        """The factor of F as one triangle for each mask, by the library path."""
        weights = self.by_row(masks)[:, :, None]
        if self.widely_spread:
            longest_first = jnp.argsort(-jnp.abs(self.rows).max(axis=1))
            factor = cholesky.rotated((jnp.sqrt(weights) * self.rows)[:, longest_first], self.skip)
            return dataclasses.replace(factor, regular=factor.regular & self.estimable(masks))
        return self._factorise(jnp.einsum("bri,rj->bij", weights * self.rows, self.rows))

    # Derivatives and neighbours.

    def weight_gradients(
        self, factor: Any, block: Float[Array, "q r batch"], signs: Float[Array, "r batch"]
    ) -> Masks:
        """The gradient of a function of S = L Lᵀ whose derivative is L⁻ᵀ block diag(signs) blockᵀ L⁻¹."""
        if isinstance(factor, tableau.Pivoted):
            along = factor.along_rows(block)
        else:
            along = jnp.einsum("kp,prb->krb", self.rows, factor.lift(block))
        by_row = (along**2 * signs).sum(axis=1)
        if self.rank_one:
            return by_row[: self.size].T
        return jax.ops.segment_sum(by_row, self.owners, self.size + 1)[:-1].T

    def can_sweep(self, batch: int) -> bool:
        return (
            self.packed is not None and self.unknowns <= UNROLL_MOST and not self.skip and batch > FEW_CHUNK
        )

    def swept(self, weights: Masks, root: Float[Array, "p p"] | None = None) -> tuple[Values, Masks, Values]:
        """−log det F, or with `root` trace(rootᵀ F⁻¹ root); its gradient; and the growth.

        The trace is the derivative of log det F along root rootᵀ, so one sweep carries both.
        """
        assert self.packed is not None
        scale = (self.rows**2).sum(axis=0).max()

        def minus_log_det(matrices: Array) -> tuple[tuple[Array, Array], Array]:
            log_det, inverse, growth = sweep(matrices / scale, self.unknowns)
            return (-log_det - self.unknowns * jnp.log(scale), -inverse / scale), growth

        matrices = self._packed_sum(weights)
        if root is None:
            (values, derivative), growth = minus_log_det(matrices)
        else:
            along = jnp.broadcast_to(-cholesky.pack(root @ root.T)[:, None], matrices.shape)
            _, (values, derivative), growth = jax.jvp(minus_log_det, (matrices,), (along,), has_aux=True)
        gradients = self.packed.T @ (derivative * cholesky.packed_weights(self.unknowns)[:, None])
        return values, gradients.T, growth

    def whitened(self, factor: cholesky.Stacked, candidates: Int[Array, " k"]) -> Float[Array, "batch p k"]:
        """The rows of rank-one `candidates`, solved with the whole factor."""
        rows = self.rows[candidates].T
        if len(candidates) < 2 * self.unknowns:
            return lapack.solve_lower(factor.whole, rows)
        # A product is several times faster than a solve.
        return lapack.solve_lower(factor.whole, jnp.eye(self.unknowns, dtype=rows.dtype)) @ rows
