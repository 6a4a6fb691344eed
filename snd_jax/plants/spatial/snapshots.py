"""From snapshots of a field to its mean and its modes: proper orthogonal decomposition. Host code."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError
from snd_jax.plants.spatial.covariances import NEGLIGIBLE, Modes

# If the user holds no samples out, the modes are fitted again without this share of them, for the check.
CHECKED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Snapshots:
    values: Floats  # (samples, places), with no gaps
    held_out: int  # how many of the last samples took no part in the field

    @property
    def fitted(self) -> Floats:
        return self.values[: len(self.values) - self.held_out]

    def split(self) -> tuple[Floats, Floats]:
        """The samples to fit the modes to, and the later ones on which to check a reconstruction."""
        first = len(self.values) - (self.held_out or int(CHECKED_SHARE * len(self.values)))
        return self.values[:first], self.values[first:]


def with_gaps(given: Any) -> Floats:
    """Snapshots as floats, with NaN where a value is masked or missing. The first axis is the samples."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        is_masked = isinstance(given, np.ma.MaskedArray)
        values = given.astype(np.float64).filled(np.nan) if is_masked else np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "`snapshots` must be real numbers, in rows of equal length. Leave out any column of times."
        ) from None
    if values.ndim < 2 or not values.size:
        raise InputError(
            f"`snapshots` has shape {values.shape}, but needs a row for each sample and a column for each "
            "place."
        )
    values[np.isinf(values)] = np.nan
    return values


def complete(values: Floats) -> tuple[Bools, Bools]:
    """The samples that have any value, and the places that have a value in all of those."""
    present = ~np.isnan(values)
    samples = present.any(axis=1)
    places = present[samples].all(axis=0)
    if not places.any():
        raise InputError(
            "Every place of `snapshots` has a missing value. Fill the gaps, or leave out the samples that "
            "have most of them."
        )
    return np.asarray(samples), np.asarray(places)


def decomposed(values: Floats, most: int | None) -> tuple[Floats, Modes, float]:
    """The mean, the leading modes of the sample covariance, and their share of its trace."""
    if len(values) < 2:
        raise InputError(f"`snapshots` needs at least 2 samples to fit the modes to, but has {len(values)}.")
    mean = values.mean(axis=0)
    centred = (values - mean) / np.sqrt(len(values) - 1)
    reduced = centred
    if most is not None and 2 * most < len(values) < values.shape[1]:
        # The method of snapshots (Sirovich, 1987): the samples' small Gram matrix gives the leading subspace.
        reduced = np.linalg.eigh(centred @ centred.T)[1][:, -2 * most :].T @ centred
    _, sizes, shapes = np.linalg.svd(reduced, full_matrices=False)
    round_off = (1e-15 * np.linalg.norm(mean)) ** 2  # of taking the mean away
    count = int((sizes[:most] ** 2 > max(NEGLIGIBLE * sizes[0] ** 2, round_off)).sum())
    if not count:
        raise InputError("The `snapshots` are all the same, so there is nothing for a sensor to find out.")
    modes = Modes(np.ascontiguousarray(shapes[:count].T), sizes[:count] ** 2)
    return mean, modes, float(modes.variances.sum() / np.vdot(centred, centred))


def pivoted_qr(shapes: Floats, count: int, allowed: Bools) -> Bools:
    """The places that QR with column pivoting picks from mode shapes (Manohar and others, 2018).

    It picks one place for each mode. For more, it starts again on the places that are left.
    """
    from scipy.linalg import qr

    chosen = np.zeros(len(allowed), bool)
    while (missing := count - chosen.sum()) > 0 and len(left := np.flatnonzero(allowed & ~chosen)):
        pivots = qr(shapes[left].T, mode="r", pivoting=True)[1]
        chosen[left[pivots[: min(missing, shapes.shape[1])]]] = True
    return chosen
