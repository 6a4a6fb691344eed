"""The kinds of cut. A new kind is one module in this folder and one entry in `SEPARATORS`."""

from typing import Protocol

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.problem import Problem, Requirement
from snd_jax.search.cuts.cover import CoverCuts
from snd_jax.search.cuts.covering import Cut
from snd_jax.search.cuts.gains import GainCuts
from snd_jax.search.cuts.local_cover import LocalCoverCuts
from snd_jax.search.cuts.tangent import TangentCuts


class Separator(Protocol):
    """Finds inequalities that a point violates, and that every design keeps if it meets one requirement."""

    time_share: float
    """The share of the time that it may take. Past that it runs only where the others find nothing."""

    @staticmethod
    def applies(problem: Problem, requirement: Requirement) -> bool: ...

    def __init__(self, problem: Problem, requirement: Requirement) -> None: ...

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]: ...


SEPARATORS: tuple[type[Separator], ...] = (GainCuts, LocalCoverCuts, TangentCuts, CoverCuts)
