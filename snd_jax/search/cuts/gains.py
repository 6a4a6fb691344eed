"""Cuts for limits on a flowsheet's variances, from the relaxation with gains bounded by the mask."""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.flows import FlowVariances, flows_of
from snd_jax.problem import Problem, Requirement, margins
from snd_jax.search.cuts.covering import Covering, Cut
from snd_jax.search.flowsheet.circulation import FAINT, Circulations

# The most contracted nodes around a key, and the most keys that are separated at one point.
MOST_NODES, MOST_KEYS = 160, 256
# This many of the violated keys are separated again with a forest that grows from their own stream.
ROOTED = 6
# Against the loss of sensors, this many choices of lost sensors are tried for each key.
LOSSES = 3


def variance_limits(flows: FlowVariances, limit: float) -> Floats:
    """The most variance that each key stream can have if its weighted variance is at most `limit`.

    No estimable stream has a variance over the sum of all. That is the limit of a stream with no weight.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(limit / np.asarray(flows.weights, np.float64), 2 * flows.variance.sum() + 1e-300)


class GainCuts:
    """For `precision`, `residual_precision`, `g` and `a` on a flowsheet."""

    time_share = np.inf

    @staticmethod
    def applies(problem: Problem, requirement: Requirement) -> bool:
        flows = flows_of(requirement.criterion)
        return flows is not None and flows.measure != "log_det" and requirement.ceiling > 0

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        flows = flows_of(requirement.criterion)
        assert flows is not None
        self.flows, self.covering = flows, Covering(problem)
        self.limit = (
            min(requirement.ceiling, 1e150) ** 2 if flows.measure == "max_sd" else requirement.ceiling
        )
        self.limits = variance_limits(flows, self.limit)

    def planes(
        self, weights: Floats, keys: Ints, root: int, rng: np.random.Generator, is_limit: bool = True
    ) -> tuple[Floats, sparse.csr_array]:
        """Planes below the variances of `keys`. Flow through unmeasured streams is routed towards `root`."""
        flows, streams = self.flows, self.flows.of[keys]
        shorted = np.bincount(flows.stream, weights > FAINT, len(flows.graph.source)) == 0
        shorted[streams] = False
        order = rng.permutation(flows.graph.nodes)
        order = order[np.lexsort((order != 0, order != root))]
        at_point = Circulations(flows, weights, shorted, np.argsort(order))
        return at_point.planes(streams, self.limits[keys], is_limit=is_limit, most=MOST_NODES)

    def _separate(
        self, weights: Floats, keys: Ints, root: int, rng: np.random.Generator, lost: Ints | None = None
    ) -> list[tuple[list[Cut], Ints]]:
        """For each key, its violated cuts, and the candidates that its circulation leans on most."""
        # A design that survives the loss of k sensors has k + 1 on every cycle, so each counts for less.
        share = 1 / (1 + self.flows.lost) if lost is None else 1.0
        point = weights * share
        point[[] if lost is None else lost] = 0
        constants, rows = self.planes(point, keys, root, rng)
        found = []
        for needed, start, stop in zip(
            margins.lowered(constants, margins.CUT) - self.limits[keys],
            rows.indptr,
            rows.indptr[1:],
            strict=False,
        ):
            candidates, coefficients = rows.indices[start:stop], rows.data[start:stop]
            if lost is not None:
                coefficients = np.where(np.isin(candidates, lost), 0, coefficients)
            coefficients = np.minimum(coefficients, share * needed)
            cuts = self.covering.cuts(candidates, coefficients, needed, weights) if needed > 0 else []
            reliance = coefficients * weights[candidates]
            found.append((cuts, candidates[np.argsort(-reliance)[: min((reliance > 0).sum(), 2 * LOSSES)]]))
        return found

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        keys = np.sort(rng.permutation(len(self.limits))[:MOST_KEYS])
        found = self._separate(weights, keys, 0, rng)
        violated = [key for key, (cuts, _) in zip(keys, found, strict=True) if cuts]
        for key, (_, relied_on) in zip(keys, found[:] if self.flows.lost else [], strict=False):
            for attempt in range(min(LOSSES, len(relied_on))):
                lost = (rng.permutation(relied_on) if attempt else relied_on)[: self.flows.lost]
                found += self._separate(weights, np.array([key]), 0, rng, lost)
        for key in rng.permutation(violated)[:ROOTED]:
            root = int(
                self.flows.graph.source[self.flows.of[key]] or self.flows.graph.target[self.flows.of[key]]
            )
            found += self._separate(weights, np.array([key]), root, rng)
        cuts = [cut for cuts, _ in found for cut in cuts]
        if self.flows.measure == "sum" and not self.flows.lost:
            constants, rows = self.planes(weights, np.arange(len(self.limits)), 0, rng, is_limit=False)
            total, needed = (
                self.flows.weights @ rows,
                self.flows.weights @ margins.lowered(constants, margins.CUT) - self.limit,
            )
            cuts += self.covering.cuts(np.arange(len(total)), total, float(needed), weights)
        return cuts
