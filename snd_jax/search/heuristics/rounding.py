"""From relaxed weights to designs within the limits. Weights are (options, places), on the host."""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem.space import Space
from snd_jax.search.ranking import ranking, size_of

# Every option keeps this much chance, so that a rounding can take what the relaxation overlooked.
LEAST_WEIGHT = 1e-3


def repair(space: Space, choices: Ints, liking: Floats, *, fill: bool) -> Ints:
    """Change one place at a time until each design fits, giving up as little `liking` as possible.

    `liking` is (designs, options, places). With `fill`, what is left of a budget is then spent.
    """
    choices, active = choices.copy(), np.arange(len(choices))
    fill = fill and space.problem.budget is not None and space.problem.count is None
    while len(active):
        own = choices[active]
        count, cost = (table[own, space.index][:, None, :] for table in (space.counts, space.costs))
        counts, costs = count.sum(axis=2, keepdims=True), cost.sum(axis=2, keepdims=True)
        now, then = (
            space.excess(counts, costs),
            space.excess(counts - count + space.counts, costs - cost + space.costs),
        )
        useful = then < now - 1e-13
        if fill:
            useful |= (now == 0) & (then == 0) & (np.arange(len(space.valid))[:, None] > own[:, None, :])
        gain = liking[active] - np.take_along_axis(liking[active], own[:, None, :], axis=1)
        gain = np.where(useful & space.valid, gain, -np.inf).reshape(len(active), -1)
        moves = gain.max(axis=1) > -np.inf
        option, place = np.divmod(gain.argmax(axis=1)[moves], len(space.index))
        active = active[moves]
        choices[active, place] = option
    return choices


def _liking(space: Space, weights: Floats) -> Floats:
    return np.where(space.valid, np.log(weights + LEAST_WEIGHT), -1e9)


def plain(space: Space, weights: Floats, *, fill: bool) -> Ints:
    """One design: the heaviest options that fit. Under a count, that is the top weights."""
    return repair(space, weights.argmax(axis=0)[None], _liking(space, weights)[None], fill=fill)


def randomised(space: Space, weights: Floats, count: int, rng: np.random.Generator, *, fill: bool) -> Ints:
    """Designs that take each option about as often as its weight."""
    liking = _liking(space, weights) + rng.gumbel(size=(count, *weights.shape))
    return repair(space, liking.argmax(axis=1), liking, fill=fill)


def undecided(space: Space, weights: Floats, around: Ints, most: int) -> tuple[Ints, bool]:
    """All designs that keep the choices `around`, except where the weights are least sure of them.

    As many options are let in as keeps the designs within `most`. Also says whether that was all of them.
    """
    order = np.argsort(-np.where(space.valid, weights, -1), axis=None, kind="stable")[: space.valid.sum()]

    def allowed(taken: int) -> Bools:
        table = np.zeros_like(space.valid)
        table.flat[order[:taken]] = table[around, space.index] = True
        return table

    low, high = 0, len(order)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if size_of(space, allowed(middle)) <= most else (low, middle - 1)
    ranks = ranking(space, allowed(low))
    return ranks.choices(np.arange(ranks.size)), low == len(order)
