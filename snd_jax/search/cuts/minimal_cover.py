"""Cover cuts for any monotone requirement, grown in batches by the criterion's own kernel.

A failing design is grown until one more candidate of any kind would meet the requirement. Every feasible
design then buys one of the candidates that were left out. With a catalogue, a place counts as having only
the best of the sensors that were added there.
"""

import time

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import values_of
from snd_jax.problem import Problem, Requirement
from snd_jax.problem.dominance import Dominance
from snd_jax.search.cuts import scope
from snd_jax.search.cuts.graph.local_cover import LocalCoverCuts
from snd_jax.search.cuts.knapsack_cover import VIOLATED, Covering, Cut
from snd_jax.search.relaxation.surrogate import with_trait

CHAINS = 32
TIME_SHARE = 0.4
# Growth ends after this many calls of the kernel, or this many seconds. The cut then lists more candidates
# than it has to.
MOST_CALLS, SECONDS = 400, 1.0


class CoverCuts:
    name = "cover"

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        is_monotone = with_trait(requirement.criterion, "monotone") is not None
        return None if is_monotone else "an added sensor may make it worse, for all that is known"

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        criterion = with_trait(requirement.criterion, "monotone")
        assert criterion is not None
        self.criterion, self.ceiling, self.problem = criterion, requirement.ceiling, problem
        # Where covers can be grown without the kernel, these are only for the designs that those miss.
        is_dense = scope.why_not_on_graph(requirement.criterion) and scope.is_served(requirement)
        is_spare = is_dense or LocalCoverCuts.why_not_applicable(problem, requirement) is None
        self.time_share = 0.0 if is_spare else TIME_SHARE
        self.dominance = Dominance(problem, criterion)
        self.candidates = np.flatnonzero(Covering(problem).purchasable)
        self.chains = min(CHAINS, 4 * criterion.chunk(CHAINS), max(2**14 // problem.size, 2))

    def _fail(self, masks: Bools) -> Bools:
        return values_of(self.criterion, self.dominance.best_within(masks)) > self.ceiling

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        candidates, size = self.candidates, len(self.candidates)
        is_integer = np.isin(weights, (0, 1)).all()
        if not self._fail((weights > 0.999)[None])[0]:
            return []
        # The heaviest candidates join first, so that those left out weigh little. Then come the cheapest.
        price = self.problem.costs[candidates] / (self.problem.costs.max() or 1.0)
        noise = rng.random((2, self.chains, size)) * rng.random((2, self.chains, 1))
        priority = weights[candidates] * (1 + (not is_integer) * noise[0]) + 1e-3 * (3 * noise[1] - price)
        rank = np.argsort(np.argsort(-priority, axis=1), axis=1)
        masks = np.tile(self.problem.installed, (self.chains, 1))
        masks[:, candidates] = weights[candidates] > 0.999
        # Each chain tries a run of candidates, which doubles if the design still fails, and else halves.
        position, run = np.zeros(self.chains, int), np.full(self.chains, max(size // 8, 1))
        deadline = time.perf_counter() + SECONDS
        for _ in range(MOST_CALLS):
            if not len(active := np.flatnonzero(position < size)) or time.perf_counter() > deadline:
                break
            trial = masks[active]
            offset = rank[active] - position[active, None]
            trial[:, candidates] |= (offset >= 0) & (offset < run[active, None])
            fails = self._fail(trial)
            masks[active[fails]] = trial[fails]
            position[active] += np.where(fails, run[active], run[active] == 1)
            run[active] = np.where(fails, 2 * run[active], np.maximum(run[active] // 2, 1))
        left_out = [candidates[~mask] for mask in np.unique(masks[:, candidates], axis=0)]
        cuts = [Cut(chosen, np.ones(len(chosen))) for chosen in left_out]
        return [cut for cut in cuts if cut.at(weights) < 1 - VIOLATED]
