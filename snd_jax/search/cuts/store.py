"""The cuts found so far. Only those that have lately been tight or violated are rows of the programme."""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats, Ints
from snd_jax.search.cuts.highs import Programme
from snd_jax.search.cuts.knapsack_cover import VIOLATED

# Past this many coefficients in all, the half of the cuts that have been idle longest is forgotten.
MOST_ENTRIES = 3_000_000
# A cut with less slack than this counts as tight.
TIGHT = 1e-3
# Of two cuts with a larger cosine than this between them, only the deeper is added in one round.
PARALLEL = 0.98


class CutStore:
    """The programme's rows are those that it had at first, and then the cuts listed in `active`."""

    def __init__(self, programme: Programme) -> None:
        self.programme, self._given, size = programme, programme.rows.shape[0], len(programme.prices)
        self._rows, self._lower, self._count = sparse.csr_array((0, size)), np.zeros(0), 0
        self._probe = np.random.default_rng(0).random(size)
        self._fingerprints = np.zeros(0)
        self._numbers, self._last_used, self.active = np.zeros((3, 0), np.int64)
        self.solves = 0
        """The number of solutions that have been noted, which serves as the clock."""

    def keep(self, rows: sparse.csr_array, lower: Floats) -> None:
        """Store those of the cuts `rows` × x ≥ `lower` that are new."""
        fingerprints, first = np.unique(np.round(rows @ self._probe - lower, 9), return_index=True)
        is_new = ~np.isin(fingerprints, self._fingerprints)
        if not len(new := first[is_new]):
            return
        if self._rows.nnz > MOST_ENTRIES:
            kept = self._last_used > np.median(self._last_used)
            kept[self.active] = True
            self._rows, self._lower, self._numbers = self._rows[kept], self._lower[kept], self._numbers[kept]
            self._fingerprints, self._last_used = self._fingerprints[kept], self._last_used[kept]
            self.active = (kept.cumsum() - 1)[self.active]
        self._rows, self._lower = (
            sparse.vstack([self._rows, rows[new]], "csr"),
            np.append(self._lower, lower[new]),
        )
        self._fingerprints = np.append(self._fingerprints, fingerprints[is_new])
        self._numbers = np.append(self._numbers, self._count + np.arange(len(new)))
        self._last_used = np.append(self._last_used, np.full(len(new), self.solves))
        self._count += len(new)

    def _activate(self, cuts: Ints) -> None:
        if len(cuts):
            self.programme.add_rows(self._rows[cuts], self._lower[cuts])
            self.active, self._last_used[cuts] = np.append(self.active, cuts), self.solves

    def add_violated(self, point: Floats, most: int | None = None) -> int:
        """Add to the programme the cuts that `point` violates, or the `most` deepest. Returns how many."""
        violation = self._lower - self._rows @ point
        violation[self.active] = 0
        cuts = np.flatnonzero(violation > VIOLATED)
        if most is not None and len(cuts) > 1:
            # Depth is the distance from the point to the cut, with each variable measured by its price.
            rows, prices = self._rows[cuts], self.programme.prices
            lengths = np.sqrt(rows.power(2) @ (1 / (prices + 0.01 * np.median(prices) + 1e-200))) + 1e-200
            deepest = np.argsort(-violation[cuts] / lengths, kind="stable")[: 4 * most]
            dense = rows[deepest].toarray()
            dense /= np.linalg.norm(dense, axis=1, keepdims=True) + 1e-200
            cuts = cuts[deepest][~(np.triu(dense @ dense.T, 1) > PARALLEL).any(axis=0)][:most]
        self._activate(cuts)
        return len(cuts)

    def note(self, point: Floats) -> None:
        """Record which of the programme's cuts are tight at one of its solutions."""
        slack = (self.programme.rows @ point - self.programme.row_lower)[self._given :]
        self.solves += 1
        self._last_used[self.active[slack < TIGHT]] = self.solves

    def retire(self, since: int, fewest: int = 1) -> None:
        """Take out of the programme the cuts that have been slack since that solve, if they are `fewest`."""
        kept = self._last_used[self.active] >= since
        if (~kept).sum() >= fewest:
            self.programme.keep_rows(np.append(np.ones(self._given, bool), kept))
            self.active = self.active[kept]

    def tight(self) -> Ints:
        """The cuts that the last solution rests on, by numbers that stay valid for `restore`."""
        return self._numbers[self.active[self._last_used[self.active] == self.solves]].astype(np.int32)

    def restore(self, numbers: Ints) -> None:
        """Put these cuts back into the programme, unless they have been forgotten."""
        cuts = np.flatnonzero(np.isin(self._numbers, numbers))
        self._last_used[cuts] = self.solves
        self._activate(np.setdiff1d(cuts, self.active))
