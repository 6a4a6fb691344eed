"""From relaxed weights to designs within the limits. Weights are (options, places), on the host."""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem.ranking import ranking, size_of
from snd_jax.problem.space import Space

# Every option keeps this much chance, so that a rounding can take what the relaxation overlooked.
LEAST_WEIGHT = 1e-3


def _preference(space: Space, weights: Floats) -> Floats:
    return np.where(space.valid, np.log(weights + LEAST_WEIGHT), -1e9)


def plain(space: Space, weights: Floats, *, fill: bool) -> Ints:
    """One design: the heaviest options that fit. Under a count, that is the top weights."""
    return space.repair(weights.argmax(axis=0)[None], _preference(space, weights)[None], fill=fill)


def randomised(space: Space, weights: Floats, count: int, rng: np.random.Generator, *, fill: bool) -> Ints:
    """Designs that take each option about as often as its weight."""
    preference = _preference(space, weights) + rng.gumbel(size=(count, *weights.shape))
    return space.repair(preference.argmax(axis=1), preference, fill=fill)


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
