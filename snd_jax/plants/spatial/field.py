"""A field: one quantity at many places, with a Gaussian prior from snapshots, a covariance or a kernel."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arguments, arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError, InputWarning, listed, suggest
from snd_jax.plants import base
from snd_jax.plants.spatial import covariances
from snd_jax.plants.spatial import snapshots as sampled
from snd_jax.plants.spatial.covariances import KERNELS, NEGLIGIBLE, Kernel, Modes, Prior
from snd_jax.plants.spatial.snapshots import Snapshots
from snd_jax.plants.spatial.spacing import spacing_rows

# A field with up to this many modes is scored as a linear model of their amplitudes.
FEW_MODES = 64


@dataclass(frozen=True, eq=False)
class Field(base.Plant):
    """What `field` returns. `nominal` is the prior mean.

    It is also a steady-state plant: each place reads a combination of the amplitudes of the modes, which are
    its `primaries`. The modes of a large covariance are worked out only if a criterion asks for them.
    """

    source: Prior
    positions: Floats | None
    kept: Ints
    """For each place, its column in the snapshots. Places with missing values are left out."""
    snapshots: Snapshots | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def covariance(self) -> Floats:
        """K, the prior covariance of the places."""
        if isinstance(self.source, covariances.Matrix):
            return self.source.values
        return covariances.full_matrix(self.source)

    @cached_property
    def few_modes(self) -> Modes | None:
        """The modes, if there are at most `FEW_MODES`."""
        return covariances.few_modes(self.source, FEW_MODES)

    @cached_property
    def modes(self) -> Modes:
        """The eigenvectors of K as `shapes`, and its eigenvalues as `variances`."""
        if found := self.source if isinstance(self.source, Modes) else self.few_modes:
            return found
        if len(self.places) > base.MOST_PLACES:
            raise InputError(
                f"This criterion needs all the modes of the field, which has {len(self.places):,} places, "
                f"and the limit is {base.MOST_PLACES:,}. Use `a`, `g`, `entropy` or `mutual_information`."
            )
        return covariances.all_modes(self.covariance)

    @property
    def rows(self) -> Floats:
        return self.modes.shapes

    basis = rows

    @property
    def variables(self) -> tuple[str, ...]:
        return self.places

    @property
    def primaries(self) -> tuple[str, ...]:
        return tuple(f"mode {number + 1}" for number in range(len(self.modes.variances)))

    @property
    def prior(self) -> Floats:
        """The information on the amplitudes with no sensor."""
        return np.diag(1 / self.modes.variances)

    def combinations(self, names: Sequence[str]) -> Floats:
        """The named places or modes, in the amplitudes."""
        rows = np.vstack([self.rows, np.eye(len(self.primaries))])
        return rows[base.positions("of", names, self.places + self.primaries)]

    def reconstruct(self, mask: ArrayLike, readings: ArrayLike, noise: ArrayLike) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation at every place, given the readings of a design.

        Args:
            mask: the design, with a zero or a one for each place.
            readings: a number for each sensor, in the order of the places; or a row of those for each sample,
                which gives a row of means for each. A row may also have a number for every place, of which
                only the sensors' are used.
            noise: the variance of a reading: one number, or one for each place.

        >>> mean, sd = field(covariance=[[4.0, 2.0], [2.0, 2.0]]).reconstruct([1, 0], [3.0], noise=0)
        >>> mean.round(6).tolist(), sd.round(6).tolist()
        ([3.0, 1.5], [0.0, 1.0])
        """
        size, chosen = len(self.places), np.flatnonzero(self._design("mask", mask))
        values = np.asarray(readings)
        values = arrays.numbers("readings", values[..., chosen] if values.shape[-1:] == (size,) else readings)
        if values.shape[-1:] != (len(chosen),):
            raise InputError(
                f"`readings` has shape {values.shape}, but needs {len(chosen)} columns, one for each sensor."
            )
        gain, variances = self.posterior(
            chosen, arrays.vector("noise", noise, size, sign="non-negative")[chosen]
        )
        mean = np.nan_to_num(self.nominal)
        return mean + (values - mean[chosen]) @ gain, np.sqrt(variances)

    def posterior(self, at: Ints, noise: Floats) -> tuple[Floats, Floats]:
        """The kriging weights (readings, places) and the variance at each place, for readings `at` places."""
        return kriging(self.source.rows(at), at, noise, self.source.diagonal)

    def min_distance(self, distance: float, *, installed: ArrayLike | None = None) -> Any:
        """The constraint, for `snd.Problem`, that no two sensors are closer than `distance`.

        It has one sparse row for each place. The sensors of the mask `installed` may be closer to each other.

        >>> line = field(positions=[0.0, 1.0, 2.0], kernel="exponential", length_scale=1)
        >>> line.min_distance(1.5).A.toarray().tolist()
        [[1.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 1.0, 1.0]]
        """
        size = len(self.places)
        there = np.zeros(size, bool) if installed is None else self._design("installed", installed)
        return self.spacing(distance, np.arange(size), np.arange(size), there)

    def spacing(self, distance: float, at: Ints, owners: Ints, installed: Bools) -> Any:
        """`min_distance` for readings `at` some places, where `owners` has the candidate of each."""
        from scipy.optimize import LinearConstraint

        if self.positions is None:
            raise InputError("`min_distance` needs the `positions` of the field's places.")
        matrix, limits = spacing_rows(self.positions[at], distance, owners, installed)
        constraint = LinearConstraint(matrix, ub=limits)
        constraint.name = f"the least distance of {distance:g}"
        return constraint

    def _design(self, key: str, mask: ArrayLike) -> Bools:
        array = np.asarray(mask)
        if array.shape != (len(self.places),) or not np.isin(array, (0, 1)).all():
            raise InputError(f"`{key}` must be {len(self.places):,} zeros and ones, one for each place.")
        return array.astype(bool)


def kriging(rows: Floats, at: Ints, noise: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """The weights of the best linear estimate and its variances, from K[at, :] and the diagonal of K.

    Exact readings may repeat each other, so the readings' covariance gets a pseudo-inverse.
    """
    sd = np.sqrt(prior[at] + noise)
    sd[sd == 0] = 1
    sizes, axes = np.linalg.eigh((rows[:, at] + np.diag(noise)) / sd / sd[:, None])
    kept = sizes > NEGLIGIBLE * sizes.max(initial=0)
    root = axes[:, kept] / np.sqrt(sizes[kept]) / sd[:, None]
    whitened = root.T @ rows
    return root @ whitened, np.maximum(prior - (whitened**2).sum(axis=0), 0)


@arguments.explained
def field(
    *,
    snapshots: ArrayLike | None = None,
    modes: int | None = None,
    held_out: float = 0.0,
    covariance: ArrayLike | None = None,
    kernel: str | None = None,
    length_scale: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Field:
    """A Gaussian field, from exactly one of `snapshots`, `covariance` and `kernel`.

    Args:
        snapshots: (samples, places), or (samples, rows, columns) for a grid. Their mean is the prior mean,
            and the leading modes of their sample covariance are the prior covariance. A place with a masked
            or missing value is left out, with a warning.
        modes: how many modes of the snapshots to keep; default: all.
        held_out: the share of the samples, the last ones, that is kept back to check the design on.
        covariance: the prior covariance of the places. It may be singular.
        kernel: "exponential", "matern32", "matern52" or "gaussian", of the distance over `length_scale`.
        length_scale: one number, or one for each coordinate.
        variance: the kernel's variance: one number, or one for each place; default: 1.
        positions: (places, coordinates). A kernel, `min_distance` and the map need them.
        mean: the prior mean with a covariance or a kernel; default: 0.
        names: of the places; default: the columns of a DataFrame, or x1, x2, ...

    >>> wall = field(positions=[0.0, 1.0], kernel="exponential", length_scale=2, variance=3)
    >>> wall.covariance.round(4).tolist()
    [[3.0, 1.8196], [1.8196, 3.0]]
    """
    given = {"snapshots": snapshots, "covariance": covariance, "kernel": kernel}
    if len(ways := [key for key, value in given.items() if value is not None]) != 1:
        raise InputError("Give a field exactly one of `snapshots`, `covariance` and `kernel`.")
    for key, value, needs in (
        ("modes", modes, ["snapshots"]),
        ("held_out", held_out or None, ["snapshots"]),
        ("length_scale", length_scale, ["kernel"]),
        ("variance", variance, ["kernel"]),
        ("mean", mean, ["covariance", "kernel"]),
    ):
        if value is not None and ways[0] not in needs:
            raise InputError(f"`{key}` goes with `{'` or `'.join(needs)}`, but the field has `{ways[0]}`.")
    if names is None and (columns := getattr(given[ways[0]], "columns", None)) is not None:
        names = list(columns)
    if snapshots is not None:
        return _from_snapshots(sampled.with_gaps(snapshots), modes, held_out, positions, names)
    source = _kernel(kernel, positions, length_scale, variance) if kernel else None
    source = source or covariances.checked_matrix(covariance)
    size = len(source.diagonal)
    if not source.diagonal.any():
        raise InputError("The field has no variance, so there is nothing for a sensor to find out.")
    nominal = np.full(size, np.nan) if mean is None else arrays.vector("mean", mean, size)
    return Field(place_names(names, size), nominal, source, _points(positions, size), np.arange(size))


def place_names(names: Sequence[Any] | None, size: int) -> tuple[str, ...]:
    """`size` distinct names: those given, or x1, x2, ..."""
    if names is not None and len(names) != size:
        raise InputError(f"`names` has {len(names):,} names for {size:,} places.")
    return base.distinct(
        "names", [f"x{at + 1}" for at in range(size)] if names is None else [*map(str, names)]
    )


def _points(positions: ArrayLike | None, size: int | None) -> Floats | None:
    if positions is None:
        return None
    points = arrays.numbers("positions", positions)
    points = arrays.matrix("positions", points[:, None] if points.ndim == 1 else points)
    if size not in (None, len(points)):
        raise InputError(
            f"`positions` has shape {points.shape}, but needs a row for each of the {size:,} places."
            + " Transpose it." * (points.shape[1] == size)
        )
    return points


def _kernel(name: str, positions: ArrayLike | None, length_scale: Any, variance: Any) -> Prior:
    if not isinstance(name, str) or name not in KERNELS:
        raise InputError(f"Unknown `kernel` {name!r}. {suggest(str(name), KERNELS)}")
    if (points := _points(positions, None)) is None or length_scale is None:
        raise InputError(
            "A `kernel` needs the `positions` of the places, and a `length_scale` in their unit."
        )
    scales = arrays.vector("length_scale", length_scale, points.shape[1], sign="positive")
    variances = arrays.vector("variance", 1 if variance is None else variance, len(points), sign="positive")
    return Kernel(name, (points - points.mean(axis=0)) / scales, variances)


def _from_snapshots(
    values: Floats, modes: int | None, held_out: float, positions: Any, names: Sequence[str] | None
) -> Field:
    if modes is not None and (
        isinstance(modes, bool) or not isinstance(modes, int | np.integer) or modes < 1
    ):
        raise InputError(f"`modes` must be a whole number of at least 1, not {modes!r}.")
    if arrays.vector("held_out", held_out, 1, sign="non-negative")[0] >= 1:
        raise InputError(f"`held_out` is {held_out:g}, but must be a share of the samples, such as 0.2.")
    grid, values = values.shape[1:], values.reshape(len(values), -1)
    if len(grid) > 1:  # x runs along the last axis, as in an image
        positions = np.moveaxis(np.indices(grid)[::-1], 0, -1) if positions is None else np.asarray(positions)
        positions = positions.reshape(values.shape[1], -1) if positions.shape[:-1] == grid else positions
    places, points = place_names(names, values.shape[1]), _points(positions, values.shape[1])
    samples, is_whole = sampled.complete(values)
    kept = np.flatnonzero(is_whole)
    data = Snapshots(values[np.ix_(samples, kept)], int(np.ceil(held_out * samples.sum() - 1e-9)))
    mean, source, share = sampled.decomposed(data.fitted, modes)

    count, lost = len(source.variances), [places[at] for at in np.flatnonzero(~is_whole)]
    slips = {
        f"{len(lost):,} of the {len(places):,} places have masked or missing values, and are left out: "
        f"{listed(lost, 6)}.": lost,
        f"{(~samples).sum():,} of the samples have no values, and are left out.": not samples.all(),
        f"`modes` is {modes}, but the snapshots have only {count}.": count < (modes or 0),
    }
    notes = [note for note, applies in slips.items() if applies]
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=4)
    if share < 1 - 1e-9:
        notes.append(
            f"The modes that are kept hold {100 * share:.4g}% of the snapshots' variance. The criteria and "
            "the standard deviations leave out the rest."
        )
    points = None if points is None else points[kept]
    return Field(tuple(places[at] for at in kept), mean, source, points, kept, data, tuple(notes))
