"""The least-squares fit of one design: how its readings move the key variables, and check each other.

Readings are scaled to unit noise. With H the measured rows and K the keys, the estimates are G y with
G = K H⁺, and the adjustments are R y with the projector R = I − H H⁺. A sensor is redundant if R_jj > 0.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Masks
from snd_jax.criteria.steady.information import Information, prepare
from snd_jax.errors import InputError
from snd_jax.execution.chunks import chunk_size
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.dense.echelon import in_row_space, independent_rows, square_root
from snd_jax.kernels.pytree import Leaf, pytree, require_precision, static
from snd_jax.plants.base import labels


def negligible(dtype: Any) -> float:
    """A redundancy this small is round-off, and so is a relative difference between two test statistics."""
    return 1e-9 if dtype == np.float64 else 1e-4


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


class Fit(NamedTuple):
    """NumPy or JAX arrays, with any leading axes. The readings are the candidates, then the prior's rows."""

    adjustments: Float[Any, "*batch readings readings"]  # R; zero for a candidate that is off
    gains: Float[Any, "*batch keys n"]  # G
    variances: Float[Any, "*batch keys"]  # +inf if not estimable
    measured: Bool[Any, "*batch n"]

    @property
    def xp(self) -> Any:
        return self.gains.__array_namespace__()

    @property
    def _own(self) -> Any:
        # R is its own square, and squaring it also squares the round-off in what should be zero.
        return self.adjustments[..., : self.gains.shape[-1], :]

    @property
    def redundancies(self) -> Float[Any, "*batch n"]:
        """R_jj: the share of a sensor's bias that its adjustment reveals."""
        return (self._own**2).sum(axis=-1)

    @property
    def freedom(self) -> Any:
        """The number of independent checks among the readings."""
        return self.xp.round((self.adjustments**2).sum(axis=(-2, -1))).astype(np.int32)

    def per_statistic(self) -> Float[Any, "*batch n"]:
        """The bias, in sds, that raises a sensor's test statistic by 1; +inf if it is not redundant."""
        shares, least = self.redundancies, negligible(self.gains.dtype)
        return self.xp.where(shares > least, 1 / self.xp.sqrt(self.xp.maximum(shares, least)), np.inf)

    def worst_shifts(self, biases: Float[Any, "*batch n"]) -> Float[Any, "*batch keys"]:
        """The furthest that any one of `biases`, in sds and perhaps infinite, moves each key."""
        sizes = abs(self.gains)
        felt = sizes > 10 * negligible(sizes.dtype) * self.xp.sqrt(self.variances)[..., None]
        return (sizes * self.xp.where(felt, biases[..., None, :], 0)).max(axis=-1)

    def table(self) -> Float[Any, "*batch n n+keys"]:
        """[R Gᵀ] over the candidates."""
        return self.xp.concatenate([self._own @ self._own.mT, self.gains.mT], axis=-1)


class HostOnly:
    """A static field that compiled code never reads. All compare equal, so none causes a compilation."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self).__name__)

    def __repr__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True, eq=False, repr=False)
class Layout(HostOnly):
    """The plant as given, for `explain`."""

    rows: Floats
    sd: Floats
    prior: Floats  # rows of unit noise
    of: Floats
    names: tuple[str, ...]
    places: tuple[str, ...]
    reads: Bools  # keys by candidates

    def fit(self, mask: Bools, of: Floats | None = None) -> Fit:
        """The fit of any one design, for the keys or for `of`."""
        of = self.of if of is None else of
        on = np.append(mask, np.ones(len(self.prior), bool))
        rows = np.vstack([self.rows / self.sd[:, None], self.prior]) * on[:, None]
        columns = independent_rows(rows.T)
        # Householder reflections keep the short rows accurate if the long ones come first.
        order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
        basis, upper = np.linalg.qr(rows[order][:, columns])
        basis = basis[np.argsort(order)] * on[:, None]
        gains = np.linalg.solve(upper.T, of[:, columns].T).T @ basis.T
        variances = np.where(in_row_space(rows, of), (gains**2).sum(axis=1), np.inf)
        return Fit(np.diag(on) - basis @ basis.T, gains[:, : len(mask)], variances, mask)


@pytree
class Reconciliation:
    information: Information
    keys: Float[Leaf, "q keys"]  # Kᵀ, in the trailing coordinates
    layout: Layout = static()

    @property
    def size(self) -> int:
        return self.information.size

    def chunk(self, batch: int) -> int:
        """Designs per call of `fit`."""
        return min(chunk_size(3 * len(self.information.rows) ** 2), 8 if batch <= 512 else batch)

    def fit(self, masks: Masks) -> Fit:
        """The fit of each mask. If one key is not estimable, every variance is +inf."""
        information = self.information
        factor = information.stacked_factor(masks)
        order = jnp.argsort(information.owners)
        weights = jnp.pad(masks, ((0, 0), (0, len(order) - self.size)), constant_values=1)
        rows = information.rows[order].T * jnp.sqrt(weights)[:, None]
        keys = jnp.pad(self.keys, ((information.skip, 0), (0, 0)))
        both = jnp.concatenate([rows, jnp.broadcast_to(keys, (len(masks), *keys.shape))], axis=2)
        rows, keys = jnp.split(lapack.solve_lower(factor.whole, both), [len(order)], axis=2)
        return Fit(
            jnp.eye(len(order), dtype=masks.dtype) * (weights > 0)[:, None] - rows.mT @ rows,
            keys.mT @ rows[:, :, : self.size],
            jnp.where(factor.regular[:, None], (keys**2).sum(axis=1), jnp.inf),
            masks > 0,
        )


def reconciliation(
    rows: ArrayLike, variance: ArrayLike, options: KeyOptions, known: Collection[str] = ()
) -> Reconciliation:
    """Check the arguments that all gross-error criteria share. `known` are the caller's further options."""
    if unknown := set(options) - set(KeyOptions.__annotations__) - set(known):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    require_precision(options.get("dtype"))
    readings = arrays.matrix("rows", rows)
    size, unknowns = readings.shape
    sd = np.sqrt(arrays.vector("variance", variance, size, sign="positive"))
    of, prior, places = options.get("of"), options.get("prior"), options.get("places")
    keys = np.eye(unknowns) if of is None else arrays.matrix("of", of, columns=unknowns)
    root = np.zeros((0, unknowns))
    if prior is not None:
        root = square_root(arrays.covariance("prior", prior, unknowns))
    names = labels("names", options.get("names"), len(keys), "x")
    if places is None:
        places = labels("places", None, size, "y")
        reads = np.array([np.isclose(readings, key, rtol=1e-12, atol=0).all(axis=1) for key in keys])
    elif len(places) != size:
        raise InputError(f"`places` has {len(places)} names for {size} candidates.")
    else:
        reads = np.array(names)[:, None] == np.array(places)
    information, trailing = prepare(list((readings / sd[:, None])[:, None]), root, keys)
    layout = Layout(readings, sd, root, keys, names, tuple(places), reads)
    return Reconciliation(information, trailing.T, layout)
