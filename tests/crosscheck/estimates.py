"""The errors of the best linear estimates, for thousands of designs at once, in NumPy alone.

The product factorises an information matrix or eliminates a graph. This takes another way: a square-root
Kalman filter (Potter's) with an exactly diffuse start, which takes in one reading after another. Exact
readings need no special case. The most precise readings go first, so that no update subtracts nearly equal
numbers. Designs that agree on the readings so far share one filter.

A design is a whole number here, whose bit i says whether it has candidate i.
"""

from typing import NamedTuple

import numpy as np

# A row is known if less than this share of its length lies in the directions that nothing has read.
KNOWN = 1e-9
# An error below this share of the largest sd is the round-off of an exact value.
ROUND_OFF = 1e-13


class Reading(NamedTuple):
    row: np.ndarray
    sd: float
    candidate: int | None
    """None for a reading that every design has, which is how a prior is given."""


def as_masks(designs, size):
    return designs[:, None] >> np.arange(size) & 1 == 1


def _updated(unread, root, rank, row, sd):
    """The filters after one reading. `unread` projects on the directions that nothing has read."""
    fresh, spread = np.tensordot(row, unread, 1), np.tensordot(row, root, 1)
    length = (fresh**2).sum(axis=0)
    is_new = length > KNOWN**2 * (row @ row)
    gain = fresh * (is_new / np.where(is_new, length, 1))
    variance = (spread**2).sum(axis=0) + sd**2
    shrink = ~is_new / np.maximum(variance + sd * variance**0.5, 1e-300)
    root = root - (gain + np.einsum("ijb,jb->ib", root, spread) * shrink)[:, None] * spread
    root[:, rank[is_new], np.flatnonzero(is_new)] = sd * gain[:, is_new]
    return unread - gain[:, None] * fresh, root, rank + is_new


def errors(readings, keys, designs):
    """The covariance of the estimates of `keys` as E Eᵀ, and whether the design can estimate them all.

    E has the axes (design, key, source of noise).
    """
    size = keys.shape[1]
    filters = np.eye(size)[..., None], np.zeros((size, size, 1)), np.zeros(1, int)
    shared = np.zeros(len(designs), int)  # the filter of each design
    for row, sd, candidate in sorted(readings, key=lambda reading: reading.sd):
        count, takes = len(filters[2]), 1 if candidate is None else designs >> candidate & 1
        is_used = np.bincount(following := shared + count * takes, minlength=2 * count) > 0
        kept = (part[..., is_used[:count]] for part in filters)
        updated = _updated(*(part[..., is_used[count:]] for part in filters), row, sd)
        filters = tuple(np.concatenate(pair, axis=-1) for pair in zip(kept, updated, strict=True))
        shared = (np.cumsum(is_used) - 1)[following]
    lengths = np.linalg.norm(keys, axis=1)[:, None]
    unread, root = (np.tensordot(keys, part, 1) for part in filters[:2])
    is_estimable = (np.linalg.norm(unread, axis=1) <= KNOWN * lengths).all(axis=0)
    noise = ROUND_OFF * max(sd / np.linalg.norm(row) for row, sd, _ in readings if row.any())
    root *= (np.linalg.norm(root, axis=1) > noise * lengths)[:, None]
    return np.moveaxis(root, -1, 0)[shared], is_estimable[shared]


def variances(readings, keys, designs, lost=0):
    """The (design, key) variances after the worst loss of `lost` candidates, or inf if one is unknown."""
    if not lost:
        root, is_estimable = errors(readings, keys, designs)
        return np.where(is_estimable[:, None], (root**2).sum(axis=2), np.inf)
    fewer = designs & ~(1 << np.arange(int(designs.max()).bit_length() + 1))[:, None]
    is_needed = np.bincount(fewer.ravel()) > 0
    after = variances(readings, keys, np.flatnonzero(is_needed), lost - 1)
    return after[(np.cumsum(is_needed, dtype=np.int32) - 1)[fewer]].max(axis=0)
