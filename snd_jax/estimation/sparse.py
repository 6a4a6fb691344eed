"""What is observable and redundant in a large plant, from the sparse Jacobian of its equations. Host code.

The variables that are not measured are determined if their columns of the Jacobian are independent. So the
cheapest readings are those left over when the columns are chosen dearest first.
"""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.dense.markowitz import factorise, sparse_null_space
from snd_jax.plants.algebraic.linearised import LinearisedPlant


def classify_by_equations(
    plant: LinearisedPlant, installed: Ints, offered: Ints, prices: Floats
) -> tuple[Bools, Bools, Bools, Bools]:
    """Four masks. The readings are given by their places, and `prices` are those of the `offered` ones.

    They mark the `installed` readings that are redundant, the cheapest `offered` ones that determine all that
    can be, and the variables that are determined without and with those.
    """
    jacobian, meters = plant.jacobian, np.bincount(installed, minlength=len(plant.places))
    scale = np.where(np.abs(plant.nominal) > 0, np.abs(plant.nominal), 1.0)
    ranks = np.full(len(scale), -1.0 - 2 * prices.max(initial=0.0))
    barred = (meters == 0) & ~np.isin(np.arange(len(scale)), offered)
    ranks[offered], ranks[installed] = -prices, np.inf
    largest = (np.abs(jacobian) * scale).max(axis=1)
    pivots, is_checked = factorise(
        np.ascontiguousarray(jacobian.T) / np.where(largest > 0, largest, 1.0), ranks
    )
    needed = (meters[offered] == 0) & ~np.isin(offered, [pivot.row for pivot in pivots])

    def determined(unmeasured: Bools) -> Bools:
        found = ~unmeasured
        if unmeasured.all():
            return np.count_nonzero(plant.basis, axis=1) == 0
        if unmeasured.any():
            found[unmeasured] = ~sparse_null_space(jacobian[:, unmeasured], scale[unmeasured])[0].any(axis=1)
        return found

    return (is_checked | (meters > 1))[installed], needed, determined(meters == 0), determined(barred)
