"""Where a place holds only some of its candidates, the best of them stand for all. Host code."""

import numpy as np

from snd_jax.arrays import Bools
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.structure import Structure
from snd_jax.problem.problem import Problem


class Dominance:
    """The order among the sensors of each place, as far as a monotone criterion knows it."""

    def __init__(self, problem: Problem, criterion: Criterion) -> None:
        # Where every place has room for all its candidates, their order does not matter.
        is_crowded = np.bincount(problem.places, ~problem.forbidden).max() > problem.per_place
        structure = criterion.structure() if criterion.traits.monotone else Structure(problem.size)
        self.is_known = bool(structure.parts)
        ranked = structure.dominance() if is_crowded else None
        labels, ranks = (np.arange(problem.size), np.zeros(problem.size)) if ranked is None else ranked
        order = np.flatnonzero(problem.free)
        keys = np.stack([problem.costs, -ranks, labels, problem.places])
        self._order = order = order[np.lexsort(keys[:, order])]
        is_first = np.diff(keys[2:, order], prepend=-1).any(axis=0)
        self._first = np.flatnonzero(is_first)[is_first.cumsum() - 1]
        self._room = problem.constraints.vacancies[problem.places[order]]

    def best_within(self, masks: Bools) -> Bools:
        """For each of `masks`, a mask that no design within it beats. It keeps the best that fit a place."""
        held = masks[:, self._order]
        before = held.cumsum(axis=1, dtype=np.int32) - held
        best = masks.copy()
        best[:, self._order] = held & (before - before[:, self._first] < self._room)
        return best


def best_possible(problem: Problem, criterion: Criterion) -> Bools:
    """A mask that no design beats under a monotone criterion. It may break the constraints."""
    return Dominance(problem, criterion).best_within(problem.constraints.upper[None])[0]
