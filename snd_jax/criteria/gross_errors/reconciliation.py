"""Data reconciliation for the gross-error criteria: their shared arguments, and the fit of each design."""

from collections.abc import Collection, Sequence
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Masks
from snd_jax.criteria.steady.origin import Origin
from snd_jax.errors import InputError
from snd_jax.estimation.dense import traced
from snd_jax.estimation.dense.coordinates import design
from snd_jax.estimation.dense.fit import Fit, fit_in_own_axes
from snd_jax.estimation.dense.information import CLEARLY_APART, FEW, FEW_CHUNK, Flags, Information
from snd_jax.estimation.dense.preparation import of_readings
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.dense.tableau import in_own_axes
from snd_jax.kernels.pytree import HostArray, Leaf, pytree, require_precision, static_names
from snd_jax.plants.base import labels

# The fast pass takes √R_jj, or a gain over the key's sd, for zero below the middle one of these. A design
# with such a figure between the other two is ill-conditioned.
SURELY_ZERO, ZERO, SURELY_NONZERO = 1e-9, 1e-6, 1e-4
ZERO_IN_FLOAT32 = 1e-2


class KeyOptions(TypedDict, total=False):
    """The keyword arguments that every gross-error criterion takes."""

    of: ArrayLike | None
    """The key variables, one combination of the unknowns per row; default: the identity."""
    prior: ArrayLike | None
    """An information matrix `(p, p)` that holds with no sensor at all, and is never biased."""
    names: Sequence[str] | None
    """The names of the keys; default: x1, x2, ..."""
    places: Sequence[str] | None
    """The name of the variable that each candidate reads. A key is measured by the candidates that bear its
    name; without `places`, by those whose row is the key's."""
    dtype: DTypeLike | None
    """float64 unless "float32" is named."""


@pytree
class Layout:
    """The plant for `explain`, which runs on the host. A traced plant has only its names."""

    names: tuple[str, ...] = static_names()
    places: tuple[str, ...] = static_names()
    reads: Bool[Leaf, "keys n"]
    # One column for the sds, and then the rows of unit noise beside their terms. The keys are the last rows.
    table: HostArray | None

    @property
    def _numbers(self) -> Floats:
        if self.table is None:
            raise InputError(
                "This needs the plant's numbers. Build the criterion outside jit, vmap and grad."
            )
        return self.table.numbers

    @property
    def sd(self) -> Floats:
        return self._numbers[: len(self.places), 0]

    def fit(self, mask: Bools, also: Sequence[int] = (), *, compact: bool = False) -> Fit:
        """The fit of one design, for the keys and then for what the candidates `also` read.

        If `compact`, it is as if the design's sensors were the only candidates.
        """
        (rows, terms), sd = np.hsplit(self._numbers[:, 1:], 2), self.sd
        count, extra = len(rows) - len(self.names), list(also)
        on = np.append(mask, np.ones(count - len(mask), bool))
        of = np.vstack([rows[count:], rows[extra] * sd[extra, None]])
        rows, terms = rows[:count], terms[:count]
        if compact:
            rows, terms, mask, on = rows[on], terms[on], mask[mask], on[on]
        axes = design(rows * on[:, None], of, terms * on[:, None])
        basis = np.array(axes.basis, int)
        return fit_in_own_axes(axes.rows, axes.of, basis, on, axes.estimable, len(mask), np.linalg.solve)


@pytree
class Reconciliation:
    information: Information
    keys: Float[Leaf, "q keys"]  # Kᵀ, in the trailing coordinates
    layout: Layout
    origin: Origin

    @property
    def size(self) -> int:
        return self.information.size

    def chunk(self, batch: int) -> int:
        """Designs per call of `fit`."""
        fitting = chunk_size(3 * len(self.information.rows) ** 2)
        return min(fitting, FEW_CHUNK if batch <= FEW and on_cpu() else batch)

    def fit(self, masks: Masks) -> Fit:
        """The fit of each mask. If one key is not estimable, every variance is +inf."""
        return self.information.rescore_ill_conditioned(self._fast_fit, self._pivoted_fit, masks)

    @property
    def _padded_keys(self) -> Float[Array, "p keys"]:
        return jnp.pad(self.keys, ((self.information.skip, 0), (0, 0)))

    def _fast_fit(self, masks: Masks) -> tuple[Fit, Flags]:
        information, keys = self.information, self._padded_keys
        factor, weights = information.stacked_factor(masks), information.by_row(masks)
        rows = information.rows.T * jnp.sqrt(weights)[:, None]
        both = jnp.concatenate([rows, jnp.broadcast_to(keys, (len(masks), *keys.shape))], axis=2)
        rows, keys = jnp.split(lapack.solve_lower(factor.whole, both), [weights.shape[1]], axis=2)
        adjustments = jnp.eye(weights.shape[1], dtype=masks.dtype) * (weights > 0)[:, None] - rows.mT @ rows
        # R is its own square, and squaring it also squares the round-off in what should be zero.
        squares = (adjustments**2).sum(axis=-1)
        shares, gains, variances = (
            squares[:, : self.size],
            keys.mT @ rows[:, :, : self.size],
            (keys**2).sum(axis=1),
        )
        zero = ZERO if masks.dtype == jnp.float64 else ZERO_IN_FLOAT32
        redundant, pulls = shares > zero**2, gains**2 / jnp.where(variances > 0, variances, 1)[:, :, None]
        fit = Fit(
            adjustments,
            shares * redundant,
            jnp.where(redundant[:, None] | (pulls > (zero / 10) ** 2), gains, 0),
            jnp.where(factor.regular[:, None], variances, jnp.inf),
            masks > 0,
            jnp.round(squares.sum(axis=-1)).astype(jnp.int32),
        )
        if information.weakest is None or not information.has_second_pass():
            return fit, jnp.zeros(len(masks), bool)

        # Where rows come very close, even a figure that looks like round-off may be real.
        lowest = jnp.where(information.weakest < CLEARLY_APART, -1, SURELY_ZERO**2)
        highest = (
            jnp.maximum(SURELY_NONZERO, 1e7 * jnp.finfo(masks.dtype).eps * factor.growth**2)[:, None] ** 2
        )
        unclear = (shares > lowest) & (shares < highest)
        unclear |= ~redundant & ((pulls > lowest) & (pulls < highest[:, None])).any(axis=1)
        return fit, information.is_ill_conditioned(masks, factor) | (
            factor.regular & (unclear & fit.measured).any(axis=1)
        )

    def _pivoted_fit(self, masks: Masks) -> Fit:
        information, weights = self.information, self.information.by_row(masks)
        assert information.terms is not None
        rows, keys, basis = in_own_axes(information.rows, information.terms, weights, self._padded_keys.T)
        estimable = ((keys == 0) | (basis[:, :, None] >= 0)).all(axis=(1, 2))[:, None]
        return fit_in_own_axes(rows, keys, basis, weights > 0, estimable, self.size, _solve_definite)


def _solve_definite(matrices: Array, right: Array) -> Array:
    lower = lapack.cholesky(matrices)
    return lapack.solve_lower(lower, lapack.solve_lower(lower, right), transpose=True)


def reconciliation(
    rows: ArrayLike,
    variance: ArrayLike,
    options: KeyOptions,
    known: Collection[str] = (),
    *,
    traceable: bool = False,
) -> Reconciliation:
    """Check the arguments that all gross-error criteria share. `known` are the caller's further options."""
    if unknown := set(options) - set(KeyOptions.__annotations__) - set(known):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    require_precision(options.get("dtype"))
    check: Any = traced if traceable else arrays
    readings = check.matrix("rows", rows)
    size, unknowns = readings.shape
    sd = check.vector("variance", variance, size, sign="non-negative") ** 0.5
    of, prior, places = options.get("of"), options.get("prior"), options.get("places")
    keys = np.eye(unknowns) if of is None else check.matrix("of", of, columns=unknowns)
    names = labels("names", options.get("names"), len(keys), "x")
    if places is not None and len(places) != size:
        raise InputError(f"`places` has {len(places)} names for {size} candidates.")
    named = labels("places", None, size, "y") if places is None else tuple(places)
    reads = np.array(names)[:, None] == np.array(named)
    if traceable and arrays.is_traced(readings, sd, keys, prior):
        built, trailing = traced.information(readings, sd, np.zeros((size, 0)), keys, prior)
        return Reconciliation(built, trailing.T, Layout(names, named, reads, None), Origin(None))

    if places is None:
        reads = np.array([np.isclose(readings, key, rtol=1e-12, atol=0).all(axis=1) for key in keys])
    root = readings[:0] if prior is None else square_root(arrays.covariance("prior", prior, unknowns))
    information, plant = of_readings(readings, sd, keys, root)
    padded = np.pad(plant.of, ((0, 0), (plant.skip, 0)))
    table = np.block([[plant.rows, plant.terms], [padded, np.abs(padded)]])
    table = np.column_stack([np.pad(plant.sd, (0, len(table) - size)), table])
    layout = Layout(names, named, reads, HostArray.of(table))
    return Reconciliation(information, plant.of.T, layout, Origin.of(readings, sd**2, root, keys))
