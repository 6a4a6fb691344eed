"""Split nodes on one candidate, for the bounds that work on the candidates' weights and not on the options'.

The linear constraints then fix what they decide in each child. Their rows stay sparse.
"""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats
from snd_jax.problem import margins
from snd_jax.problem.constraints import Constraints
from snd_jax.problem.space import Space
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, Split
from snd_jax.search.tree.branching import Pseudocosts
from snd_jax.search.tree.nodes import Nodes, encode

# The most passes over the constraints, each of which uses what the last one fixed.
PASSES = 2


class Propagation:
    def __init__(self, constraints: Constraints) -> None:
        rows = constraints.linear()
        limits = np.concatenate([rows.ub, -rows.lb])
        matrix = sparse.vstack([rows.A, -rows.A], format="csr")[limits < np.inf]
        self.limits = margins.raised(limits[limits < np.inf], margins.ROW, abs(matrix).sum(axis=1))
        self.positive, self.negative = matrix.maximum(0), matrix.minimum(0)
        self.largest = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
        self.matrix = matrix

    def __call__(self, on: Bools, possible: Bools) -> tuple[Bools, Bools, Bools]:
        """The candidates that must be on and that may be on, and which nodes may still hold a design."""
        on, possible, fits = on.copy(), possible.copy(), np.ones(len(on), bool)
        for _ in range(PASSES):
            room = self.limits - (self.positive @ on.T + self.negative @ possible.T).T
            fits &= (room >= 0).all(axis=1) & (on <= possible).all(axis=1)
            node, row = np.nonzero((room < self.largest) & fits[:, None])
            entries = self.matrix[row].tocoo()
            where = node[entries.row], entries.col
            forced = (np.abs(entries.data) > room[node, row][entries.row]) & (possible & ~on)[where]
            if not forced.any():
                break
            barred, needed = forced & (entries.data > 0), forced & (entries.data < 0)
            possible[where[0][barred], where[1][barred]] = False
            on[where[0][needed], where[1][needed]] = True
        return on, possible, fits & (on <= possible).all(axis=1)


class OnCandidates:
    def __init__(self, space: Space) -> None:
        self.space, self.propagation = space, Propagation(space.problem.constraints)
        self.pseudocosts = Pseudocosts(space.problem.size)

    def codes(self, x: Floats, allowed: Bools) -> np.ndarray:
        """Each option gets the least weight among its candidates, and the empty one what is left."""
        space = self.space
        weights = np.pad(x, ((0, 0), (0, 1)), constant_values=1)[:, space.members].min(axis=3) * (
            space.counts > 0
        )
        weights += (space.counts == 0) * np.maximum(1 - (weights * allowed).sum(axis=1, keepdims=True), 0)
        return encode(weights, allowed)

    def split(self, nodes: Nodes, bounds: Floats, x: Floats, scores: Floats, cutoff: float) -> Split:
        """The first child lacks a candidate and the second has it. A node with one design is its first child.

        `bounds` is (batch, 2, n): on each node's designs without each candidate, and with it. `x` has the
        relaxed weights, and `scores` says how much a split on each candidate promises.
        """
        self.pseudocosts.learn(
            nodes, np.minimum(np.maximum(bounds.min(axis=1).max(axis=1), nodes.bounds), cutoff)
        )
        may_lack, may_have = np.moveaxis((bounds <= cutoff) & (bounds < np.inf), 1, 0)
        on, possible, fits = self.propagation(~may_lack, may_have)
        free, node = possible & ~on, np.arange(len(x))
        candidate = np.where(free, (scores + 1e-9) * self.pseudocosts.scores(), -1).argmax(axis=1)
        is_split, on, possible = free.any(axis=1), on.repeat(2, axis=0), possible.repeat(2, axis=0)
        possible[2 * node[is_split], candidate[is_split]] = False
        on[2 * node[is_split] + 1, candidate[is_split]] = True
        on, possible, is_open = self.propagation(on, possible)

        twice = Nodes(*(array.repeat(2, axis=0) for array in nodes))
        allowed = NodeBatch(self.space, twice.codes > 0, is_open).after(Bounds(np.zeros(0), on, ~possible))
        widths, weight = allowed.sum(axis=1), x[node, candidate]
        is_open &= np.stack([fits, fits & is_split], axis=1).ravel() & widths.all(axis=1)
        without, having = np.moveaxis(bounds.repeat(2, axis=0), 1, 0)
        least = np.minimum(np.where(on, np.inf, without), np.where(possible, having, np.inf)).max(axis=1)
        children = twice._replace(
            codes=self.codes(x.repeat(2, axis=0), allowed),
            bounds=np.where(is_open, np.maximum(least, twice.bounds), np.inf),
            sides=(2 * candidate[:, None] + np.arange(2)).ravel().astype(np.int32),
            barred=np.stack([weight, 1 - weight], axis=1).ravel(),
        )
        sizes, fractionality = (
            np.log2(np.maximum(widths, 1)).sum(axis=1),
            (np.minimum(x, 1 - x) * free).sum(axis=1),
        )
        return Split(children, sizes, np.ones(len(sizes), bool), fractionality.repeat(2))
