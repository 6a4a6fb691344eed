"""List the designs of small nodes, which are scored and not split further."""

import numpy as np

from snd_jax.arrays import Bools, Ints
from snd_jax.problem.options import row_of
from snd_jax.problem.space import Space

# A node with at most 2 to this power designs is a leaf.
LEAF_BITS = 4


def designs_in(space: Space, allowed: Bools) -> Ints:
    """The choices of the designs in some leaves, without those outside the count or the budget."""
    widths = allowed.sum(axis=1, dtype=np.int16)
    sizes = widths.prod(axis=1, dtype=np.int64)
    node = np.repeat(np.arange(len(sizes)), sizes)
    rank = np.arange(len(node)) - np.repeat(sizes.cumsum() - sizes, sizes)
    firsts, resources = allowed.argmax(axis=1), space.problem.constraints.resources()
    rows = [row_of(space.totals(figures), limit, equal) for figures, limit, equal in resources]
    usages = [space.total(row.table, firsts)[node] for row in rows]
    moves = []
    for places in np.argsort(-widths, axis=1, kind="stable")[:, :LEAF_BITS].T:
        leaf = np.arange(len(places))
        options = np.argsort(~allowed[leaf, :, places], axis=1, kind="stable")
        rank, digit = np.divmod(rank, widths[leaf, places][node])
        place, option = places[node], options[node, digit]
        for used, row in zip(usages, rows, strict=True):
            used += row.table[option, place] - row.table[options[node, 0], place]
        moves.append((place, option))
    fits = np.ones(len(node), bool)
    for used, row in zip(usages, rows, strict=True):
        fits &= row.excess(used) < 1e-9
    choices = firsts[node[fits]]
    for place, option in moves:
        choices[np.arange(len(choices)), place[fits]] = option[fits]
    return choices
