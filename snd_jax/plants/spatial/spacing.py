"""A least distance between sensors, as linear constraints with one row for each candidate. Host code.

The row of candidate i is M zᵢ + Σ zⱼ ≤ M, over the candidates j that are too close to it. If i is bought, it
bars them all. If it is not, the row must hold anyway, so M is the most of them that a design can have.
"""

from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError

# By dimension: the most points that are closer than d to a centre, and at least d from each other.
MOST_AROUND = {1: 2, 2: 5, 3: 12}
MOST_ENTRIES = 50_000_000


def spacing_rows(points: Floats, distance: Any, owners: Ints, installed: Bools) -> tuple[Any, Floats]:
    """The sparse A and the limits b of A z ≤ b. Reading r is at `points[r]` and belongs to `owners[r]`.

    Two installed sensors may be as close as they are, and so may the readings of one candidate.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    # Places on a grid whose step is the distance are far enough apart, whatever the round-off.
    reach = arrays.vector("min_distance", distance, 1, sign="positive")[0] * (1 - 1e-9)
    tree, size = KDTree(points), len(installed)
    if tree.count_neighbors(tree, reach) > MOST_ENTRIES:
        raise InputError(
            f"`min_distance` bars more than {MOST_ENTRIES // 2:,} pairs of places. Use a coarser grid."
        )
    first, second = owners[tree.query_pairs(reach, output_type="ndarray")].T
    barred = (first != second) & ~(installed[first] & installed[second])
    close = sparse.csr_array((barred[barred], (first[barred], second[barred])), (size, size))
    close = (close + close.T).astype(np.float64)
    room = MOST_AROUND.get(points.shape[1], size) * np.bincount(owners, minlength=size) + close @ installed
    most = np.minimum(close.sum(axis=1), room)
    return sparse.csr_array(close + sparse.diags_array(most))[most > 0], most[most > 0]
