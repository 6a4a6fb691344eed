"""Shortcuts by LAPACK for large models whose rank is beyond doubt. Host code.

Each function gives None where a decision about rank would be needed, and leaves that to `coordinates.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from snd_jax.arrays import Bools, Floats

# The largest condition number, of a Cholesky factor with rows of like size, that is trusted for a change of
# coordinates, and for a design's value. The error of the value is about 1e-16 times its square.
MOST_CONDITION, MOST_CONDITION_OF_VALUES = 1e6, 2e3
# Beside the first, a pivot of the keys below the first share is zero, and one above the second is not.
SURELY_ZERO, SURELY_NONZERO = 1e-14, 1e-7


def inverse_root(rows: Floats, most_condition: float) -> Floats | None:
    """The upper triangle T for which `rows @ T` has orthonormal columns, if they are clearly independent."""
    if len(rows) < rows.shape[1]:
        return None
    gram = rows.T @ rows
    if not (sizes := np.sqrt(np.diag(gram))).all():
        return None
    upper, failed = lapack.dpotrf(gram / sizes / sizes[:, None], overwrite_a=True)
    if failed or np.diag(upper).min() * most_condition < 1:
        return None
    inverse = lapack.dtrtri(upper, overwrite_c=True)[0]
    return inverse / sizes[:, None] if np.linalg.norm(inverse, axis=1).max() < most_condition else None


def is_clearly_regular(rows: Floats) -> bool:
    """Whether the columns of `rows` are independent beyond doubt, whatever the rows' sizes."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return inverse_root(rows / np.where(lengths > 0, lengths, 1), MOST_CONDITION) is not None


def root_of_regular(rows: Floats, of: Floats) -> Floats | None:
    """X with XᵀX the covariance of `of`, if the unit-noise `rows` clearly determine every unknown."""
    if (root := inverse_root(rows, MOST_CONDITION)) is None:
        return None
    if (np.linalg.norm(root, axis=1) * np.linalg.norm(rows, axis=0)).max() > MOST_CONDITION_OF_VALUES:
        # A second pass removes the error of the first (CholeskyQR2).
        if (second := inverse_root(rows @ root, MOST_CONDITION_OF_VALUES)) is None:
            return None
        return (of @ root @ second).T
    return (of @ root).T


def root_by_pivoting(rows: Floats, of: Floats) -> tuple[Floats, Bools] | None:
    """That X for rows of any rank, and which of `of` are estimable, if every pivot is clearly zero or not."""
    rows = rows[rows.any(axis=1)]
    scale = np.abs(rows / np.linalg.norm(rows, axis=1, keepdims=True)).max(axis=0)
    scale[scale == 0] = 1
    lengths, keys = np.linalg.norm(rows / scale, axis=1), of / scale
    axes, triangle, order = linalg.qr((rows / scale / lengths[:, None]).T, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) >= SURELY_NONZERO).sum())
    moved = keys @ axes[:, :rank]
    missed = np.linalg.norm(keys - moved @ axes[:, :rank].T, axis=1) / (np.linalg.norm(keys, axis=1) + 1e-300)
    decisive = np.append(np.abs(np.diag(triangle)), missed)
    if ((decisive > SURELY_ZERO * len(scale)) & (decisive < SURELY_NONZERO)).any():
        return None
    reduced = (triangle[:rank] * lengths[order]).T[np.argsort(-lengths[order])]
    upper, columns = linalg.qr(reduced, mode="r", pivoting=True)
    return linalg.solve_triangular(upper[:rank], moved[:, columns].T, trans="T"), missed < SURELY_NONZERO


class Whitened(NamedTuple):
    rows: Floats  # the readings and then the prior, in coordinates where the keys depend on the last ones
    terms: Floats
    of: Floats  # the keys, in those last coordinates
    skip: int
    has_regular_prior: bool  # if so, the prior's information is a multiple of the identity


def whitened(rows: Floats, prior: Floats, of: Floats) -> Whitened | None:
    """Unit-noise `rows` in coordinates that make the prior the identity, or else the information of all."""
    both, size, skip = np.vstack([rows, prior]), rows.shape[1], 0
    scale = np.sqrt(np.einsum("rp,rp->p", both, both))
    if not scale.all():
        return None
    is_identity = of.shape == (size, size) and np.count_nonzero(of) == size and bool((np.diag(of) == 1).all())
    if not is_identity and inverse_root(of, MOST_CONDITION) is None:
        if len(prior) < size:  # a rotation would hide the zeros on which a singular design's keys depend
            return None
        lengths = np.linalg.norm(of / scale, axis=1, keepdims=True)
        axes, triangle, _ = linalg.qr((of / scale / np.where(lengths > 0, lengths, 1)).T, pivoting=True)
        pivots = np.abs(np.diag(triangle))
        if not pivots.any() or ((pivots > SURELY_ZERO * size) & (pivots < SURELY_NONZERO)).any():
            return None
        skip = size - int((pivots >= SURELY_NONZERO).sum())
        axes = axes[:, ::-1] / scale[:, None]
        both, of, scale = both @ axes, of @ axes, np.ones(size)
    root = inverse_root(both[len(rows) :], MOST_CONDITION)
    has_regular_prior = root is not None
    if root is None and (skip or (root := inverse_root(both, MOST_CONDITION)) is None):
        return None
    moved = both @ root
    unit = np.exp2(-np.round(np.log2(max(moved.max(), -moved.min()))))
    moved, root = moved * unit, root * unit
    # Round-off is in proportion to a whole row, and not to each of its entries.
    terms = np.outer(
        np.sqrt(np.einsum("rp,rp,p->r", both, both, scale**-2)), np.linalg.norm(root * scale[:, None], axis=0)
    )
    moved *= np.abs(moved) > SURELY_ZERO * terms
    keys = root if is_identity else of[:, skip:] @ root[skip:, skip:]
    return Whitened(moved, terms * (moved != 0), keys, skip, has_regular_prior)
