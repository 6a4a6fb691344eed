"""Find disturbances whose cuts a point violates, by growing many failing designs from it at once.

A cut is violated by a point if some design fails that holds all but a small share of the point's options. So
each chain starts from the options that the point has in full, and takes in its fractional ones while the key
still misses its limit. Those that the point lacks follow, the cheapest first, which keeps the cut sparse. The
disturbance is the one that the grown design sees least: the covariance of the unknowns with the key.
"""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem import margins
from snd_jax.search.cuts.disturbance import growth
from snd_jax.search.cuts.disturbance.model import ScenarioModel
from snd_jax.search.cuts.options import Options

# The most rank-one updates in one chain.
LONGEST = 320
# A chain's variance stays this far above the limit, which leaves room for the margins.
FLOOR = 1 + 10 * margins.ACCURACY
# The order of the options is worked out again this often: for those of the point, and for the others.
ROUNDS, LIFTING_ROUNDS = 3, 4
# The most options that a chain tries in one round of lifting.
LIFTED = 40
# The share of the chains that count each option in full, and so end in a cover.
COVERS = 0.3
# Options that see less than this share of what is still needed are not worth a step.
FAINT = 1e-3
# A coefficient below this is taken as met, and the others are scaled up to match.
NEGLIGIBLE = 2e-3
# A cut must be violated by this much, and lifting must leave this share of its violation.
VIOLATED, KEPT_VIOLATION = 1e-3, 0.3


class Found(NamedTuple):
    """The first axis runs over the chains. A chain that found no cut has a violation of 0."""

    coefficients: Floats
    violation: Floats
    disturbances: Floats
    reliance: Floats  # how much less the point would see if each place lost one more sensor


def _after(seen: Floats, losses: Ints) -> Floats:
    """What each option sees, in each chain, after that many losses at its place."""
    return (
        seen[0] if len(seen) == 1 else np.take_along_axis(seen, np.minimum(losses, len(seen) - 1)[None], 0)[0]
    )


def knapsack_covers(
    options: Options, seen: Floats, need: Floats, losses: Ints, held: Ints
) -> tuple[Floats, Bools]:
    """The coefficients of each chain's cut, and whether it has one. See `separator.py` for the formulas."""
    spare, losses = len(seen) - 1 - losses.sum(axis=1, keepdims=True), losses[:, options.place]
    granted = np.take_along_axis(_after(seen, losses), held, 1)
    rest = need - granted.sum(axis=1)
    coefficients, scale = np.ones(seen.shape[1:]), np.maximum(rest, 1e-100)[:, None]
    for further in range(len(seen)):
        excess = np.minimum(_after(seen, losses + further) - granted[:, options.place], scale) / scale
        coefficients = np.minimum(coefficients, np.maximum(excess, further / (spare + 1)))
    small = np.where(coefficients < NEGLIGIBLE, coefficients, 0)
    left = 1 - np.maximum.reduceat(small, options.first, axis=1).sum(axis=1)
    coefficients = np.minimum((coefficients - small) / np.maximum(left, 1e-100)[:, None], 1)
    return coefficients, (rest > margins.CUT) & (left > NEGLIGIBLE)


class Search:
    """One batch of chains at one point. `keys` has a row for each chain."""

    def __init__(
        self,
        model: ScenarioModel,
        tables: growth.Tables,
        options: Options,
        shares: Floats,
        keys: Ints,
        losses: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.tables, self.options, self.shares, self.rng = model, tables, options, shares, rng
        self.at_least = options.running(shares, downward=True)
        self.is_taken = (shares > 1e-9) & (options.rank > 0)
        count = len(keys)
        # With a threshold t, an option that the point has to x < t joins with the share x / t of its
        # information. The cut is then violated if the options that are refused weigh less than 1 − t.
        threshold = np.where(rng.random(count) < COVERS, 1e-9, rng.random(count))[:, None]
        share = np.where(self.at_least > 1e-9, np.minimum(self.at_least / threshold, 1), 1.0)
        longest = min(LONGEST, 1 + len(tables.direction))
        self.chains = growth.new_chains(tables, keys, losses, share, FLOOR, longest)
        spread = 0.5 * rng.random((count, 1)) * rng.normal(size=(count, len(options.first)))
        self.noise = np.exp(spread)[:, options.place]

    def _try(self, priority: Floats, most: int | None = None) -> None:
        """Let each chain try up to `most` options, in order of `priority`, where that is positive."""
        useful = np.flatnonzero((priority > 0).any(axis=0))
        priority = priority[:, useful]
        order = np.argsort(-priority, axis=1)[:, :most]
        order = np.where(np.take_along_axis(priority, order, 1) > 0, useful[order], -1)
        growth.grow(
            self.tables, self.chains, np.ascontiguousarray(order), np.empty(max(self.chains.gains.shape[1:]))
        )
        self.disturbances = self.model.disturbances(self.chains.combination)
        self.seen = self.model.seen(self.disturbances, self.chains.keys)[0]

    def _gains(self) -> Floats:
        """What each option that may still join would see, as a share of what its chain lacks; at most 1."""
        chains, place = self.chains, self.options.place
        seen, number = _after(self.seen, chains.losses[:, place]), np.arange(len(place))
        further = seen - np.take_along_axis(seen, chains.held, 1)[:, place]
        is_open = (number > chains.held[:, place]) & (number < chains.refused[:, place])
        lacking = np.maximum(1 - 1 / np.maximum(chains.variance, 1), 1e-9)
        return np.clip(is_open * further / lacking[:, None], 0, 1)

    def _cuts(self) -> tuple[Floats, Floats, Floats]:
        """The coefficients of each chain's cut, its violation and its disturbance."""
        chains, options, number = self.chains, self.options, np.arange(len(self.options))
        last = chains.held[:, options.place]
        is_whole = (chains.share >= 1) & ((number == last) | self.is_taken & (number < last))
        held = np.maximum.reduceat(
            np.where(is_whole, number, options.first[options.place]), options.first, axis=1
        )
        disturbances = self.model.hidden_from_exact_readings(
            np.nan_to_num(self.disturbances, posinf=0, neginf=0)
        )
        seen, need = self.model.seen(disturbances, chains.keys, proved=True)
        coefficients, is_cut = knapsack_covers(options, seen, need, chains.losses, held)
        return coefficients, np.where(is_cut, np.maximum(1 - coefficients @ self.shares, 0), 0), disturbances

    def _take_in_the_point(self) -> None:
        chains, options = self.chains, self.options
        is_loss = (options.rank == 0) & (chains.losses[:, options.place] > 0)
        self._try(2.0 * is_loss + (self.is_taken & (self.at_least > 1 - 1e-9)))
        # Some chains take the heaviest options first, and others those that see least for their weight.
        thrift = self.rng.random((len(chains.keys), 1))
        for number in range(ROUNDS + 1):
            gains = self._gains()
            priority = (self.is_taken & (gains > FAINT / 10)) * self.at_least * self.noise
            if not priority.any():
                return
            most = None if number >= ROUNDS - 1 else max(self.is_taken.sum() // ROUNDS, 1)
            self._try(priority / (0.1 + gains * chains.share) ** thrift, most)

    def _lift(self, is_violated: Bools, reduced: Floats) -> None:
        """Take in options that the point lacks, with a random share of what each chain has left to give."""
        chains, options = self.chains, self.options
        information = 1 / np.maximum(chains.variance, FLOOR)
        chains.floor[:] = 1 / (information + self.rng.random(len(information)) * (1 / FLOOR - information))
        price = options.prices - options.prices[options.first][options.place]
        appeal = (self.at_least <= 1e-9) * self.noise / (np.maximum(reduced, 0) + 0.2 * price + 1e-200)
        for _ in range(LIFTING_ROUNDS):
            gains, is_whole = self._gains(), np.take_along_axis(chains.share, chains.held, 1) >= 1
            is_open = (gains > FAINT) & (is_whole & is_violated[:, None])[:, options.place]
            if not (priority := is_open * appeal * np.sqrt(np.sqrt(gains))).any():
                return
            self._try(priority, LIFTED)

    @np.errstate(all="ignore")  # a chain whose numbers overflow gives no cut
    def run(self, reduced: Floats) -> Found:
        """`reduced` has the reduced cost of each option, which tells how soon the programme may want it."""
        self._take_in_the_point()
        losses = self.chains.losses[:, self.options.place]
        loss = (_after(self.seen, losses) - _after(self.seen, losses + 1)) * self.shares
        is_held = np.arange(len(self.options)) <= self.chains.held[:, self.options.place]
        reliance = np.nan_to_num(np.add.reduceat(loss * is_held, self.options.first, axis=1), posinf=0)
        coefficients, violation, disturbances = self._cuts()
        if (is_violated := violation > VIOLATED).any():
            self._lift(is_violated, reduced)
            lifted, left, moved = self._cuts()
            is_kept = is_violated & (left > np.maximum(KEPT_VIOLATION * violation, VIOLATED))
            coefficients[is_kept], disturbances[is_kept] = lifted[is_kept], moved[is_kept]
        return Found(coefficients, np.where(is_violated, violation, 0), disturbances, reliance)
