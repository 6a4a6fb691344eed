"""The kinds of cut. A new kind is one module in this folder and one entry in `SEPARATORS`."""

import re
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats
from snd_jax.problem import FINITE, Problem, Requirement
from snd_jax.search.cuts.disturbance.separator import DisturbanceCuts
from snd_jax.search.cuts.graph.gains import GainCuts
from snd_jax.search.cuts.graph.local_cover import LocalCoverCuts
from snd_jax.search.cuts.knapsack_cover import Cut, as_matrix
from snd_jax.search.cuts.minimal_cover import CoverCuts
from snd_jax.search.cuts.options import Options
from snd_jax.search.cuts.tangent import TangentCuts


class Separator(Protocol):
    """Finds inequalities that a point violates, and that every design keeps if it meets one requirement.

    A limit on the worst of several scenarios reaches it as a limit on each, unless it sets
    `reads_structure = True`. It may have a method `load`, for slow set-up that can run on a thread.
    """

    name: str
    """What the plan calls these cuts."""
    time_share: float
    """The share of the time that it may take. Past that it runs only where the others find nothing."""

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        """A clause about the requirement, such as "it is not convex", or None if the cuts apply."""

    def __init__(self, problem: Problem, requirement: Requirement) -> None: ...

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]: ...


# `DisturbanceCuts` differs from the others in that its points and cuts are over options, not candidates.
SEPARATORS: tuple[type[Separator] | type[DisturbanceCuts], ...] = (
    GainCuts,
    LocalCoverCuts,
    DisturbanceCuts,
    TangentCuts,
    CoverCuts,
)


def name_of(kind: Any) -> str:
    """The name of a kind of cut. One written for release 0.2.0 is named after its class."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind.__name__.removesuffix("Cuts"))
    return str(getattr(kind, "name", words.lower()))


def _why_not(kind: Any, problem: Problem, requirement: Requirement) -> str | None:
    if hasattr(kind, "applies"):  # as in release 0.2.0
        return None if kind.applies(problem, requirement) else "its `applies` says no"
    reason: str | None = kind.why_not_applicable(problem, requirement)
    return reason


def _scenarios(requirement: Requirement) -> list[Requirement]:
    """A limit on the worst of several scenarios, as a limit on each."""
    parts = requirement.criterion.worst_of() or ()
    limits = [Requirement(part, min(requirement.ceiling / factor, FINITE)) for part, factor in parts]
    return limits or [requirement]


def requirements_for(kind: Any, problem: Problem, requirement: Requirement) -> list[Requirement]:
    """The limits that this kind of cut takes on: the requirement itself, some of its scenarios, or none."""
    if getattr(kind, "reads_structure", False) and _why_not(kind, problem, requirement) is None:
        return [requirement]
    return [each for each in _scenarios(requirement) if _why_not(kind, problem, each) is None]


def why_not_applicable(kind: Any, problem: Problem, requirement: Requirement) -> str | None:
    """Why this kind of cut serves neither the requirement nor any of its scenarios, if that is so."""
    if requirements_for(kind, problem, requirement):
        return None
    return _why_not(kind, problem, _scenarios(requirement)[0])


class OnOptions:
    """A separator as the master problem calls it: with points and cuts over options."""

    def __init__(self, kind: Any, problem: Problem, requirement: Requirement, options: Options) -> None:
        self.name, self.options, self.is_dense = name_of(kind), options, issubclass(kind, DisturbanceCuts)
        self._separator = kind(options, requirement) if self.is_dense else kind(problem, requirement)
        self.time_share: float = self._separator.time_share

    def load(self) -> None:
        getattr(self._separator, "load", lambda: None)()

    def rows(self, shares: Floats, reduced: Floats, rng: np.random.Generator) -> sparse.csr_array:
        """Rows r for which r × shares is at least 1 in every feasible design, and less at this point."""
        count, size = self.options.members.shape
        if self.is_dense:
            cuts = self._separator(shares, reduced, rng)
            return sparse.csr_array(np.reshape([cut.coefficients for cut in cuts], (-1, count)))
        weights = shares @ self.options.members
        cuts = self._separator(np.where(weights < 1e-9, 0, np.where(weights > 1 - 1e-9, 1, weights)), rng)
        matrix = as_matrix(cuts, size)
        rows = sparse.csr_array(matrix @ self.options.members.T)
        # One option that meets a cut by itself needs a coefficient of no more than 1.
        return rows if (matrix.data < 0).any() else rows.minimum(1)


def _each(problem: Problem) -> Iterator[tuple[Any, Requirement]]:
    for kind in SEPARATORS:
        for requirement in problem.require:
            yield from ((kind, each) for each in requirements_for(kind, problem, requirement))


def has_dense_cuts(problem: Problem) -> bool:
    """Whether some requirement gets cuts from disturbances, which have a coefficient for most options."""
    return any(issubclass(kind, DisturbanceCuts) for kind, _ in _each(problem))


def separators_for(problem: Problem, options: Options) -> list[OnOptions]:
    """Every separator that applies, for each requirement."""
    return [OnOptions(kind, problem, requirement, options) for kind, requirement in _each(problem)]
