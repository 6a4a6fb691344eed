"""Cuts for a limit on the variances of any linear Gaussian model.

Take any disturbance u of the unknowns. By the Cauchy-Schwarz inequality, a key k·x has a variance of at least
(k·u)² / uᵀFu under the information F. So if its limit is L, the sensors must see enough of the disturbance:

    Σ (aᵢ·u)² / vᵢ over the readings taken  ≥  (k·u)² / L − what the prior sees.

A limit on a sum of variances gives the same, with one disturbance for each key. The left side is a sum over
places of what the option there sees, h. Grant each place some amount g for nothing, and let R > 0 be what is
then still needed. Every feasible design keeps the knapsack cover inequality

    Σ min(1, (h − g)₊ / R)  ≥  1.

Against the loss of sensors, h is taken after the losses that a chain has chosen. If s losses are left over,
let c(j) be the coefficient after j of them at that place. The least of max(c(j), j / (s + 1)) will then do:
either these j add up to more than s, or all those sensors can be lost together.
"""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.problem import Problem, Requirement
from snd_jax.search.cuts import scope
from snd_jax.search.cuts.options import Options

# The chains of one batch, and the most scenarios that are tried at a fractional point.
CHAINS, MOST_SCENARIOS = 24, 3
# The share of the chains that choose each lost sensor, and do not leave it over.
CHOSEN_LOSSES = 0.75
# At a whole point the keys are tried in turn, for at most this many seconds.
SECONDS = 0.5


class DisturbanceCut(NamedTuple):
    """Σ coefficients × shares ≥ 1 over the options, with the disturbance that it follows from."""

    coefficients: Floats
    part: int  # of the requirement's structure
    keys: Ints  # of that part's dense model
    disturbance: Floats  # (keys, unknowns), in the unknowns of that model


class _Scenario:
    """The search in one part, which learns which keys give cuts and which places they rely on."""

    def __init__(self, options: Options, part: Part, number: int, ceiling: float) -> None:
        # Numba takes a second to load, which only a search should pay.
        from snd_jax.search.cuts.disturbance.growth import Tables
        from snd_jax.search.cuts.disturbance.model import ScenarioModel

        self.options, self.number = options, number
        self.model = model = ScenarioModel(options, part, ceiling)
        rows = model.information
        indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self.tables = Tables(model.covariance, model.root, *indices, rows.data, options.place, options.first)
        self.has_sum = part.measure == "sum" and len(model.keys) > 1 and scope.takes_whole_sum(part)
        self.success = np.ones(len(model.keys))
        """A running mean of the violation that each key's chains have found."""
        self._reliance: dict[int, Floats] = {}

    def _losses(self, keys: Ints, rng: np.random.Generator) -> Ints:
        """For each chain, how many sensors are lost at each place. They are drawn by reliance."""
        losses = np.zeros((len(keys), len(self.options.first)), np.int64)
        for chain, key in enumerate(keys.tolist() if self.model.lost else []):
            for _ in range(rng.binomial(self.model.lost, CHOSEN_LOSSES) * (key in self._reliance)):
                losses[chain, (self._reliance[key] * rng.exponential(size=losses.shape[1])).argmax()] += 1
        return losses

    def _search(
        self, keys: Ints, losses: Ints, shares: Floats, reduced: Floats, rng: np.random.Generator
    ) -> tuple[list[DisturbanceCut], Floats, Floats]:
        """The violated cuts of one chain for each row of `keys`; and each chain's violation and reliance."""
        from snd_jax.search.cuts.disturbance.search import Search

        search = Search(self.model, self.tables, self.options, shares, self.model.keys[keys], losses, rng)
        found = search.run(reduced)
        cuts = [
            DisturbanceCut(found.coefficients[chain], self.number, keys[chain], found.disturbances[chain])
            for chain in np.flatnonzero(found.violation)
        ]
        return cuts, found.violation, np.maximum(found.reliance, 0) + 1e-200

    def _learning(
        self, keys: Ints, shares: Floats, reduced: Floats, rng: np.random.Generator
    ) -> list[DisturbanceCut]:
        """The cuts for `keys`, with losses drawn from what earlier points relied on."""
        labels = keys[:, 0] if keys.shape[1] == 1 else np.full(len(keys), -1)
        losses = self._losses(labels, rng)
        cuts, violation, reliance = self._search(keys, losses, shares, reduced, rng)
        for chain in np.flatnonzero(losses.sum(axis=1) < self.model.lost):
            earlier = 0.2 * self._reliance.get(labels[chain], 0)
            self._reliance[labels[chain]] = reliance[chain] / reliance[chain].sum() + earlier
        if keys.shape[1] == 1:
            np.multiply.at(self.success, labels, 0.9)
            np.add.at(self.success, labels, 0.1 * violation)
        return cuts

    def thorough(
        self, keys: Ints, shares: Floats, reduced: Floats, rng: np.random.Generator
    ) -> list[DisturbanceCut]:
        """The cuts for single keys. Each chain loses one sensor after another, drawn by its reliance."""
        losses = np.zeros((len(keys), len(self.options.first)), np.int64)
        for _lost in range(self.model.lost + 1):
            cuts, _, reliance = self._search(keys[:, None], losses, shares, reduced, rng)
            if cuts:
                break
            losses[np.arange(len(keys)), (reliance * rng.exponential(size=losses.shape)).argmax(axis=1)] += 1
        return cuts

    def sample(self, shares: Floats, reduced: Floats, rng: np.random.Generator) -> list[DisturbanceCut]:
        """The cuts of one batch, whose keys are drawn by their past success."""
        count, odds = len(self.success), self.success + 0.1 * self.success.mean() + 1e-3
        keys = rng.choice(count, CHAINS, p=odds / odds.sum())
        if 2 * count <= CHAINS:
            keys[:count] = np.arange(count)
        cuts = self._learning(keys[:, None], shares, reduced, rng)
        if self.has_sum:
            cuts += self._learning(
                np.tile(np.arange(count), (max(4 * CHAINS // (count + 4), 2), 1)), shares, reduced, rng
            )
        return cuts


class DisturbanceCuts:
    name = "disturbance"
    time_share = np.inf
    reads_structure = True

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        if scope.why_not_on_graph(requirement.criterion) is None:
            return "the cuts on its flowsheet's graph do the same more quickly"
        return scope.why_not_dense(requirement.criterion) or scope.why_not_positive(requirement.ceiling)

    def __init__(self, options: Options, requirement: Requirement) -> None:
        self.options, self.requirement = options, requirement

    @cached_property
    def _scenarios(self) -> list[_Scenario]:
        parts = self.requirement.criterion.structure().parts
        return [
            _Scenario(self.options, part, number, self.requirement.ceiling)
            for number, part in enumerate(parts)
            if part.weights.any()
        ]

    def load(self) -> None:
        """Factor the models, and compile the loop by running one chain."""
        cheapest = 1.0 * (self.options.rank == 0)
        for scenario in self._scenarios[:1]:
            scenario.thorough(np.zeros(1, np.int64), cheapest, 0 * cheapest, np.random.default_rng(0))

    def __call__(self, shares: Floats, reduced: Floats, rng: np.random.Generator) -> list[DisturbanceCut]:
        """The cuts that these shares of the options violate. `reduced` has the options' reduced costs."""
        deadline, scenarios = time.perf_counter() + SECONDS, self._scenarios
        order = np.argsort([-(each.success.max() + 0.01) * rng.exponential() for each in scenarios])
        is_whole, cuts = bool(np.isin(shares, (0, 1)).all()), list[DisturbanceCut]()
        for turn, number in enumerate(order):
            if turn < MOST_SCENARIOS or (is_whole and not cuts):
                cuts += scenarios[number].sample(shares, reduced, rng)
            if time.perf_counter() > deadline:
                return cuts
        # A design that fails should not slip through for want of the right key or the right loss.
        for scenario in scenarios if is_whole else []:
            keys = np.tile(rng.permutation(len(scenario.success)), 1 + 4 * scenario.model.lost**2)
            for start in range(0, len(keys), CHAINS):
                if cuts or time.perf_counter() > deadline:
                    return cuts
                cuts = scenario.thorough(keys[start : start + CHAINS], shares, reduced, rng)
        return cuts
