"""The variables of the master problem. An option is one way to equip a place, and a design takes one at each.

The options of a place are in order of price. Each but the first has a variable that means "this option or a
dearer one", so that a branch splits the place's catalogue in two. An inequality over options can say more
than one over candidates, such as "two sensors here, of any kind".
"""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.problem import Problem, margins, prices_of
from snd_jax.problem.rows import Constraint, stacked, tightened
from snd_jax.problem.space import Space

# An option is compared with at most this many cheaper ones at its place, to see if one of them is as good.
MOST_COMPARED = 64
# An exact reading's information, where only its size matters. Sums and squares of it stay finite.
EXACT = 1e150


def incidence(labels: Ints, count: int, values: Floats | None = None) -> sparse.csr_array:
    """A matrix with the entry (i, labels[i]) for each i. A label of `count` or more has no entry."""
    kept = np.flatnonzero(labels < count)
    entries = np.ones(len(kept)) if values is None else values[kept]
    return sparse.csr_array((entries, (kept, labels[kept])), shape=(len(labels), count))


def _listed(space: Space) -> tuple[sparse.csr_array, Ints]:
    """The candidates of each option that the constraints allow, with those installed beside it.

    Also the number of its place, plus 1. If nothing at all can be bought, one empty option has the number 0.
    """
    problem, size = space.problem, space.problem.size
    members = space.members.swapaxes(0, 1)[space.valid.T]
    place = np.append(problem.places, -1)[space.members.min(axis=(0, 2))][np.nonzero(space.valid.T)[0]]
    bought = sum(incidence(column, size) for column in members.T)
    # A place where nothing can be bought has one option, its installed sensors.
    full = np.setdiff1d(problem.places[problem.installed], place)
    bought, place = sparse.vstack([bought, sparse.csr_array((len(full), size))]), np.append(place, full) + 1
    installed = incidence(
        problem.places + 1, problem.places.max() + 2, problem.installed.astype(float)
    ).T.tocsr()
    held = sparse.csr_array(bought + installed[place])
    held.eliminate_zeros()
    lower, upper = problem.constraints.propagate() or (problem.installed, ~problem.forbidden)
    fits = _within(held, place, problem.places, lower, upper)
    return held[fits], place[fits]


def _within(members: sparse.csr_array, place: Ints, places: Ints, on: Bools, possible: Bools) -> Bools:
    """The options that have all of `on` at their place, and no more than `possible`.

    At a place with no such option there is no design, so every option may as well stand.
    """
    needed = np.bincount(places + 1, on)[place]
    fits = (members @ (1.0 * ~possible) == 0) & (members @ (1.0 * on) == needed)
    return fits | ~np.isin(place, place[fits])  # type: ignore[no-any-return]


def information(part: Part, size: int) -> sparse.csr_array:
    """The information that each candidate gives on each direction that the part's model reads."""
    assert part.model.directions is not None
    labels, amounts = part.model.directions
    readings = incidence(labels, labels.max(initial=0) + 1, np.minimum(amounts, EXACT))
    return sparse.csr_array(incidence(part.owners, size).T @ readings)


def _dominated(problem: Problem, members: sparse.csr_array, place: Ints) -> Bools:
    """The options whose place has a cheaper one that reads as much, and takes no more of the budget."""
    is_dominated, merits = np.zeros(len(place), bool), [sparse.csr_array(-problem.costs[:, None])]
    if problem.constraints.given or problem.constraints.is_counted or np.bincount(place).max() <= 2:
        return is_dominated
    for requirement in problem.require:
        parts = requirement.criterion.structure().parts if requirement.criterion.traits.monotone else ()
        if not parts or any(part.lost or part.measure is None or not part.model.directions for part in parts):
            return is_dominated
        merits += [information(part, problem.size) for part in parts]
    merit = members @ sparse.hstack(merits, format="csr")
    for lag in range(1, min(np.bincount(place).max(), MOST_COMPARED + 1)):
        later = lag + np.flatnonzero(place[lag:] == place[:-lag])
        is_dominated[later] |= (merit[later] > merit[later - lag]).sum(axis=1) == 0
    return is_dominated


class Options:
    """With `keep_ties`, no option is left out for having a cheaper one that is as good."""

    def __init__(self, space: Space, *, keep_ties: bool = False) -> None:
        self.space, problem = space, space.problem
        members, place = _listed(space)
        prices = members @ prices_of(problem.objectives[0])
        kept = np.lexsort((prices, place))
        kept = kept if keep_ties else kept[~_dominated(problem, members[kept], place[kept])]
        self.members: sparse.csr_array = members[kept]
        """The candidates of each option, installed ones included."""
        self.prices: Floats = prices[kept]
        self._numbered = place[kept]
        self.first, self.place = np.unique(place[kept], return_index=True, return_inverse=True)[1:]
        """The first option of each place, and the place of each option."""
        self.rank: Ints = np.arange(len(kept)) - self.first[self.place]
        """The number of cheaper options at the same place."""
        self.variables = np.flatnonzero(self.rank)
        """The option of each variable."""
        picks = sparse.eye_array(len(kept), format="csr")
        self._rises = sparse.csr_array((picks[self.variables] - picks[self.variables - 1]).T)

    def __len__(self) -> int:
        return len(self.place)

    def linear(self, figures: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
        """Sums of a figure per option, one for each row, as coefficients of the variables and a constant."""
        rows = sparse.csr_array(figures @ self._rises)
        rows.eliminate_zeros()
        return rows, figures @ (1.0 * (self.rank == 0))

    def shares(self, point: Floats) -> Floats:
        """The share of each option at a point of the variables. Those of a place add up to 1."""
        return np.maximum((self.rank == 0) + self._rises @ point, 0)

    def weights(self, point: Floats) -> Floats:
        """The relaxed mask at a point of the variables."""
        return np.minimum(self.shares(point) @ self.members, 1)

    def running(self, figures: Floats | Bools, *, downward: bool = False) -> Floats:
        """For each option, the sum of `figures` over it and the cheaper ones at its place, or the dearer."""
        table, step = np.zeros((len(self.first), self.rank.max() + 1)), -1 if downward else 1
        table[self.place, self.rank] = figures
        return table[:, ::step].cumsum(axis=1)[:, ::step][self.place, self.rank]

    def per_option(self, figures: Floats) -> Floats:
        """A figure per variable as one per option, with 0 for the first of each place."""
        return np.bincount(self.variables, figures, len(self)).astype(np.float64)

    def between(self, on: Bools, possible: Bools) -> tuple[Floats, Floats]:
        """Bounds on the variables that admit every design with all of `on` and no more than `possible`."""
        fits = _within(self.members, self._numbered, self.space.problem.places, on, possible)
        lower, upper = self.running(fits) - fits == 0, self.running(fits, downward=True) > 0
        return lower[self.variables].astype(np.float64), upper[self.variables].astype(np.float64)

    def decided(self, lower: Floats, upper: Floats) -> tuple[Bools, Bools]:
        """The candidates that every design between these bounds has, and those that none has."""
        is_open = (self.rank == 0) + self.per_option(upper) > np.append(self.per_option(lower)[1:], 0)
        places = self.space.problem.places + 1
        holders, choices = (
            is_open @ self.members,
            np.bincount(self._numbered, is_open, places.max() + 1)[places],
        )
        return (holders == choices) & (holders > 0), holders == 0

    def point(self, mask: Bools) -> Floats:
        """The variables of a design. At a place whose option was left out, they are only near it."""
        ordered = self.space.masks(self.space.choices(mask[None]))[0]
        return self.between(ordered, ordered)[0]

    def constraints(self) -> Constraint:
        """Rows over the variables: the problem's own constraints, and the order within each place."""
        problem = self.space.problem
        given, possible = problem.constraints.linear(), self.members.sum(axis=0) > 0
        given = stacked([given, tightened(given, problem.installed, possible)], problem.size)
        figures = sparse.csr_array(given.A @ self.members.T)
        rows, constants = self.linear(figures)
        round_off = margins.ROW * abs(figures).sum(axis=1)
        round_off *= (round_off > 0.1) | (abs(figures - figures.rint()).sum(axis=1) > 0)
        # The options already keep the rows that lie within one place, which can be left out.
        is_local = np.diff((abs(given.A) @ incidence(problem.places, problem.size)).indptr) <= 1
        least, most = (side(axis=1).toarray().ravel() for side in (figures.min, figures.max))
        kept = ~is_local | (least < given.lb) | (most > given.ub)
        low, high = given.lb - constants - round_off, given.ub - constants + round_off
        order = self._rises[self.variables[self.rank[self.variables] > 1] - 1]
        ordered = Constraint(order, np.zeros(order.shape[0]), np.full(order.shape[0], np.inf))
        return stacked([Constraint(rows[kept], low[kept], high[kept]), ordered], len(self.variables))
