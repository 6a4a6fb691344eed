"""Covering inequalities a z ≥ 1 with a ≥ 0, and their strengthening as knapsack covers."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem import Problem, margins

# A cut is worth adding if the point misses it by this much.
VIOLATED = 1e-4
# Smaller coefficients are taken as met, since the solver would round them to zero.
NEGLIGIBLE = 1e-4
# One round of a separator starts on no further key or scenario after this many seconds.
ROUND_SECONDS = 0.8


class Cut(NamedTuple):
    """Σ coefficients × z[candidates] ≥ 1. With no candidates, it says that no design is feasible."""

    candidates: Ints
    coefficients: Floats

    def at(self, weights: Floats) -> float:
        return float(self.coefficients @ weights[self.candidates])


def as_matrix(cuts: Sequence[Cut], size: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(len(cut.candidates) for cut in cuts)])
    candidates, coefficients = (
        np.concatenate([np.zeros(0), *(cut[part] for cut in cuts)]) for part in (0, 1)
    )
    return sparse.csr_array((coefficients, candidates.astype(np.int64), starts), shape=(len(cuts), size))


def in_one_round(count: int, separate: Callable[[int], list[Cut]], rng: np.random.Generator) -> list[Cut]:
    """The cuts of `count` keys or scenarios, taken in random order for as long as one round may last."""
    deadline, cuts = time.perf_counter() + ROUND_SECONDS, []
    for number in rng.permutation(count).tolist():
        cuts += separate(number)
        if time.perf_counter() > deadline:
            break
    return cuts


class Covering:
    """Makes knapsack cover inequalities of an inequality (Carr, Fleischer, Leung and Phillips, 2000)."""

    def __init__(self, problem: Problem) -> None:
        self.installed, self.places = problem.installed, problem.places
        room = problem.constraints.vacancies[problem.places]
        self.purchasable: Bools = problem.free & (room > 0)
        self.alone: Bools = room == 1

    def cuts(self, candidates: Ints, coefficients: Floats, needed: float, weights: Floats) -> list[Cut]:
        """The forms of coefficients × z[candidates] ≥ needed that `weights` violates."""
        # Without the margin, a sum that meets the need exactly could leave round-off, which would be a cut.
        needed = margins.lowered(needed, margins.CUT)
        needed -= coefficients[self.installed[candidates]].sum()
        kept = self.purchasable[candidates] & (coefficients > 0)
        candidates, coefficients = candidates[kept], coefficients[kept]
        at, forms, seen = weights[candidates], [], -1
        for threshold in (np.inf, 0.99, 0.7, 0.4):
            if (count := int((at > threshold).sum())) > seen:
                forms.append(self._given(candidates, coefficients, needed, at > threshold))
                seen = count
        violated = [cut for cut in forms if cut is not None and cut.at(weights) < 1 - VIOLATED]
        deepest = min(violated, key=lambda cut: cut.at(weights), default=None)
        return [cut for cut in violated if cut is deepest or cut is forms[0]]

    def _given(self, candidates: Ints, coefficients: Floats, needed: float, taken: Bools) -> Cut | None:
        """What the other candidates must add even if those `taken` are bought; None if they need not."""
        places, alone = np.unique(self.places[candidates], return_inverse=True)[1], self.alone[candidates]
        # Where only one sensor fits, another adds only what it has over the one that it would replace.
        held = np.zeros(len(candidates))
        np.maximum.at(held, places[taken & alone], coefficients[taken & alone])
        needed -= held.sum() + coefficients[taken & ~alone].sum()
        rest = np.where(taken, 0, np.maximum(coefficients - held[places], 0))
        small = rest < NEGLIGIBLE * needed
        needed -= rest[small].sum()
        return Cut(candidates[~small], np.minimum(rest[~small] / needed, 1)) if needed > 0 else None
