"""Shortcuts by LAPACK for large models whose rank is beyond doubt. Host code.

Each function gives None where a decision about rank would be needed, and leaves that to `coordinates.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from snd_jax.arrays import Floats

# The largest condition number, of a Cholesky factor with rows of like size, that is trusted for a change of
# coordinates, and for a design's value. The error of the value is about 1e-16 times its square.
MOST_CONDITION, MOST_CONDITION_OF_VALUES = 1e6, 2e3
# Beside the first, a pivot of the keys below the first share is zero, and one above the second is not.
SURELY_ZERO, SURELY_NONZERO = 1e-14, 1e-7


def inverse_root(rows: Floats, most_condition: float) -> Floats | None:
    """The upper triangle T for which `rows @ T` has orthonormal columns, if they are clearly independent."""
    gram = rows.T @ rows
    if len(rows) < len(gram) or not (sizes := np.sqrt(np.diag(gram))).all():
        return None
    upper, failed = lapack.dpotrf(gram / sizes / sizes[:, None], overwrite_a=True)
    if failed or np.diag(upper).min() * most_condition < 1:
        return None
    inverse = lapack.dtrtri(upper, overwrite_c=True)[0]
    return inverse / sizes[:, None] if np.linalg.norm(inverse, axis=1).max() < most_condition else None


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
    if root is None and (root := inverse_root(both, MOST_CONDITION)) is None:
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
