"""Weighted least squares that keeps its digits whatever the spread of the weights. Traced code.

Each design takes its own heaviest independent rows as its axes, by Gauss-Jordan elimination with complete
pivoting (after Vavasis, SIAM J. Matrix Anal. Appl. 15, 1108, 1994). An entry that cancels becomes exactly
zero, by the rule of `elimination.py`, so a heavy row leaves no round-off to drown a light one. In those axes
the weighted rows are the identity and rows of entries up to about 1, and their Cholesky factor is accurate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.cholesky import Stacked
from snd_jax.kernels.dense.elimination import CANCELLED, has_cancelled

T = TypeVar("T")


def _cancelled_share(dtype: Any) -> float:
    return CANCELLED if dtype == jnp.float64 else 1e-5


class Tableau(NamedTuple):
    """One matrix, or a batch, part-way through the elimination. It is stored transposed."""

    entries: Float[Array, "*batch p r"]
    terms: Float[Array, "*batch p r"]  # the largest that went into each entry
    basis: Int[Array, "*batch p"]  # the pivot row of each column; -1 if it has none

    def pivoted(self, weights: Float[Array, " r"], start: int, stop: int) -> "Tableau":
        """After complete pivoting in the columns from `start` to `stop`, which clears all from `start` on."""
        index, length = jnp.arange(len(self.basis)), len(weights)
        weights = lax.stop_gradient(weights)

        def step(_: Array, tableau: Tableau) -> Tableau:
            entries, terms, basis = tableau
            allowed = (basis < 0) & (index >= start) & (index < stop)
            by_column = jnp.where(allowed, (jnp.abs(entries) * weights).max(axis=1), 0)
            column = by_column.argmax()
            source, source_terms = entries[column], terms[column]
            row = (jnp.abs(source) * weights).argmax()
            found = by_column[column] > 0
            pivot, targets = jnp.where(found, source[row], 1), found & (index >= start) & (index != column)
            factors = jnp.where(targets, entries[:, row] / pivot, 0)[:, None]
            factor_terms = jnp.maximum(terms[:, row, None], jnp.abs(factors) * source_terms[row])
            factor_terms = jnp.where(factors != 0, factor_terms / jnp.abs(pivot), 0)
            subtracted = factors * source
            terms = jnp.maximum(
                terms, jnp.maximum(jnp.abs(factors) * source_terms, factor_terms * jnp.abs(source))
            )
            entries = entries - subtracted
            dropped = has_cancelled(entries, terms, subtracted, _cancelled_share(entries.dtype))
            dropped |= targets[:, None] & (jnp.arange(length) == row)
            basis = jnp.where(found & (index == column), row.astype(basis.dtype), basis)
            return Tableau(jnp.where(dropped, 0, entries), jnp.where(dropped, 0, terms), basis)

        return lax.fori_loop(start, stop, step, self) if stop > start else self

    def normalised(self, weights: Float[Array, " r"]) -> tuple["Tableau", Float[Array, " p"]]:
        """With each weighted pivot scaled to 1, and the weighted pivots; 1 for a column that has none."""
        pivots = jnp.take_along_axis(self.entries * weights, jnp.maximum(self.basis, 0)[:, None], axis=1)
        pivots = jnp.where(self.basis[:, None] >= 0, pivots, 1)
        return Tableau(self.entries / pivots, self.terms / jnp.abs(pivots), self.basis), pivots[:, 0]


def _start(rows: Array, terms: Array, carried: Array, weights: Array) -> tuple[Tableau, Array]:
    """The tableau of `rows` and then of `carried`, which take part in no pivot; and the weights of all."""
    entries, terms = jnp.concatenate([rows, carried]).T, jnp.concatenate([terms, jnp.abs(carried)]).T
    tableau = Tableau(entries, terms, jnp.full(len(entries), -1, jnp.int32))
    return tableau, jnp.pad(weights, ((0, 0), (0, len(carried))))


def _roots(weights: Array) -> Array:
    """Square roots, with a finite derivative at zero."""
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)


def in_own_axes(
    rows: Float[Array, "r p"],
    terms: Float[Array, "r p"],
    weights: Float[Array, "batch r"],
    carried: Float[Array, "k p"],
) -> tuple[Float[Array, "batch p r"], Float[Array, "batch p k"], Int[Array, "batch p"]]:
    """`rows` times the roots of `weights`, and `carried`, in each design's own axes; and each axis's row.

    An axis without a row (-1) is not read. A carried row is in the design's span if it is zero on all such.
    """
    start, roots = _start(rows, terms, carried, _roots(weights))
    done = jax.vmap(lambda root: start.pivoted(root, 0, rows.shape[1]).normalised(root)[0])(roots)
    return (
        done.entries[:, :, : len(rows)] * roots[:, None, : len(rows)],
        done.entries[:, :, len(rows) :],
        done.basis,
    )


@dataclass(frozen=True)
class Pivoted:
    """A `cholesky.Factor` whose L is not triangular: a change of axes, and then a triangle."""

    triangle: Stacked  # of the information in each design's own axes
    rows: Float[Array, "batch p r"]  # in those axes, without their weights
    into: Float[Array, "batch q q"]  # takes a combination of the trailing coordinates to those axes
    into_terms: Float[Array, "batch q q"]
    back: Float[Array, "batch q q"]  # the inverse of `into`
    pivots: Float[Array, "batch q"]

    @property
    def regular(self) -> Bool[Array, " batch"]:
        return self.triangle.regular

    @property
    def _block(self) -> Array:
        return self.triangle.whole[:, self.triangle.skip :, self.triangle.skip :]

    def log_det(self) -> Float[Array, " batch"]:
        return self.triangle.log_det() + 2 * jnp.log(jnp.abs(self.pivots)).sum(axis=1)

    def solve(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        moved, share = self.into @ right, _cancelled_share(right.dtype)
        sizes = jnp.abs(right)
        dropped = has_cancelled(moved, self.into_terms @ sizes, jnp.abs(self.into) @ sizes, share)
        return jnp.moveaxis(lapack.solve_lower(self._block, jnp.where(dropped, 0, moved)), 0, -1)

    def solved_squares(self, right: Float[Array, "q r"], *, lower: bool = False) -> Float[Array, "r batch"]:
        return (self.solve(right) ** 2).sum(axis=0)

    def multiply(self, right: Float[Array, "q r"]) -> Float[Array, "q r batch"]:
        return jnp.einsum("bik,bri->krb", self._block, right.T @ self.back)

    def inner(self, right: Float[Array, "q r"]) -> Float[Array, " batch"]:
        return (self.multiply(right) ** 2).sum(axis=(0, 1))

    def along_rows(self, block: Float[Array, "q k batch"]) -> Float[Array, "r k batch"]:
        """Each row times `Stacked.lift` of `block`."""
        return jnp.einsum("bpr,pkb->rkb", self.rows, self.triangle.lift(block))


def pivoted(
    rows: Float[Array, "r p"], terms: Float[Array, "r p"], weights: Float[Array, "batch r"], skip: int
) -> Pivoted:
    """The factor of Σ weightᵢ rowᵢ rowᵢᵀ, with the `skip` leading coordinates eliminated."""
    count, size = rows.shape
    start, roots = _start(rows, terms, jnp.eye(size, dtype=rows.dtype)[skip:], _roots(weights))

    def eliminate(root: Array) -> tuple[Tableau, Array, Array]:
        halfway = start.pivoted(root, 0, skip)
        done, pivots = halfway.pivoted(root, skip, size).normalised(root)
        return done, pivots[skip:], (halfway.entries[skip:] * root)[:, jnp.maximum(done.basis[skip:], 0)]

    done, pivots, back = jax.vmap(eliminate)(roots)
    read = done.basis >= 0
    moved = done.entries[:, :, :count] * read[:, :, None]
    weighted = moved * roots[:, None, :count]
    whole = lapack.cholesky(weighted @ weighted.mT + jnp.eye(size, dtype=rows.dtype) * ~read[:, None])
    triangle = Stacked(whole, skip, read[:, skip:].all(axis=1), jnp.ones_like(pivots[:, 0]), read.all(axis=1))
    return Pivoted(
        triangle, moved, done.entries[:, skip:, count:], done.terms[:, skip:, count:], back, pivots
    )


def second_pass(pivoted: Callable[[Array], T], batch: Array, first: T, flagged: Array, group: int) -> T:
    """`first`, with its `flagged` entries computed again by `pivoted`, `group` rows of `batch` at a time.

    The loop runs only as long as there are flagged rows, under `vmap` too. Its results have no derivative.
    """
    fixed, group = lax.stop_gradient(batch), min(group, len(batch))

    def step(state: tuple[T, Array]) -> tuple[T, Array]:
        outputs, waiting = state
        rows = waiting.argmax()[None] if group == 1 else lax.top_k(waiting.astype(jnp.int8), group)[1]

        def replace(whole: Array, part: Array) -> Array:
            wanted = waiting[rows].reshape(-1, *[1] * (part.ndim - 1))
            return whole.at[rows].set(jnp.where(wanted, part, whole[rows]))

        # The product ties the work to the loop. For a batch of one, XLA would otherwise do it beforehand.
        again = pivoted(fixed[rows] * waiting[rows, None])
        return jax.tree.map(replace, outputs, again), waiting.at[rows].set(False)

    settled, _ = lax.while_loop(lambda state: state[1].any(), step, (lax.stop_gradient(first), flagged))

    def join(fast: Array, final: Array) -> Array:
        return _with_derivative_of(fast, final, batch, flagged) if fast.dtype.kind == "f" else final

    return jax.tree.map(join, first, lax.stop_gradient(settled))


@jax.custom_jvp
def _with_derivative_of(fast: Array, final: Array, batch: Array, flagged: Array) -> Array:
    return final


@_with_derivative_of.defjvp
def _derivative_or_nan(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Reverse mode cannot go through the loop, so the derivative of a flagged row is NaN, and not wrong."""
    _, final, _, flagged = primals
    unknown = jnp.where(flagged, jnp.nan, 0).astype(final.dtype) * tangents[2].sum(axis=1)
    return final, tangents[0] + unknown.reshape(-1, *[1] * (final.ndim - 1))
