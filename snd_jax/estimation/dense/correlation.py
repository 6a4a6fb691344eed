"""Correlated noise as independent noise plus a few shared unknowns. Host code."""

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.kernels.dense.echelon import square_root

# An eigenvalue of the correlation matrix this small is zero: some combination of the readings has no noise.
SINGULAR = 1e-12


def split_noise(covariance: Floats) -> tuple[Floats, Floats]:
    """The sd of each reading's private noise, and its row over unit Gaussians that carry the rest.

    The correlation matrix is split into λI and a shared rest. On 0/1 masks this gives A_Sᵀ (R_SS)⁻¹ A_S
    exactly, and between them it stays convex. The larger λ, the tighter the bounds. Where a group of readings
    has a singular correlation, all their noise is shared, and they become exact readings of more unknowns.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    sd = np.sqrt(np.diag(covariance))
    safe = np.where(sd > 0, sd, 1.0)
    correlation = covariance / safe / safe[:, None]
    linked = (correlation != 0).sum(axis=1) > 1
    groups, least = connected_components(correlation != 0, directed=False)[1], np.ones(len(sd))
    for group in np.unique(groups[linked]):
        members = groups == group
        least[members] = np.linalg.eigvalsh(correlation[np.ix_(members, members)])[0]
    regular = linked & (least > SINGULAR)
    private = np.where(regular, 0.99 * least[regular].min(initial=1.0), ~linked)
    shared = square_root((correlation - np.diag(private)) * np.outer(linked, linked)).T
    return sd * np.sqrt(private), sd[:, None] * shared
