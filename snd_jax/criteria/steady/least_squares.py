"""The `a` and `d` criteria written out in NumPy, for bounds that work on the rows themselves. Host code."""

from typing import NamedTuple

from snd_jax.arrays import Floats, Ints


class LeastSquares(NamedTuple):
    """With F = priorᵀ prior + Σ mask[owner] row rowᵀ, the value is offset − log det F.

    If there is a `root`, it is trace(rootᵀ F⁻¹ root) instead.
    """

    rows: Floats  # of unit noise, in well-conditioned coordinates
    owners: Ints  # the candidate of each row
    prior: Floats  # rows too; there may be none
    offset: float
    root: Floats | None
