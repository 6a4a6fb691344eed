"""Cuts for limits on a flowsheet's variances, from the relaxation that bounds each gain by a weight."""

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.problem import Problem, Requirement, margins
from snd_jax.search.cuts import scope
from snd_jax.search.cuts.knapsack_cover import Covering, Cut, in_one_round

# The most contracted nodes around a key, and the most keys that are separated at one point.
MOST_NODES, MOST_KEYS = 160, 256
# This many of the violated keys are separated again with a forest that grows from their own stream.
ROOTED = 6
# Against the loss of sensors, this many choices of lost sensors are tried for each key.
LOSSES = 3


class ScenarioGains:
    """The cuts of one scenario. Its planes are over sensors, each of which may take several readings."""

    def __init__(self, problem: Problem, part: Part, ceiling: float) -> None:
        assert part.graph is not None
        self.part, self.model, self.covering = part, part.graph, Covering(problem)
        self.limit = scope.limit_on_variances(part, ceiling)
        self.limits = scope.stream_limits(part, self.limit)
        self.sensors = scope.sensors_of(part)
        self.owners = np.zeros(self.sensors.max() + 1, np.int64)
        """The candidate of each sensor."""
        self.owners[self.sensors] = part.owners

    def per_reading(self, weights: Floats) -> Floats:
        """The weight of each reading, which is that of its candidate."""
        return np.append(weights, 0.0)[self.part.owners]

    def planes(
        self, weights: Floats, keys: Ints, root: int, rng: np.random.Generator, is_limit: bool = True
    ) -> tuple[Floats, sparse.csr_array]:
        """Planes below the variances of `keys`, over the readings, which have these `weights`.

        Flow through unmeasured streams is routed towards `root`.
        """
        # Numba takes a second to load, which only a search should pay.
        from snd_jax.search.cuts.graph.circulation import Circulations

        order = rng.permutation(self.model.graph.nodes)
        order = order[np.lexsort((order != 0, order != root))]
        streams = self.model.keys[keys]
        at_point = Circulations(self.model, weights, streams, np.argsort(order))
        constants, rows = at_point.planes(streams, self.limits[keys], is_limit=is_limit, most=MOST_NODES)
        return margins.lowered(constants, margins.CUT), rows

    def _cuts(self, owners: Ints, coefficients: Floats, needed: float, weights: Floats) -> list[Cut]:
        candidates, totals = _summed(owners, coefficients)
        is_bought = candidates < len(weights)
        return self.covering.cuts(candidates[is_bought], totals[is_bought], needed, weights)

    def _separate(
        self, weights: Floats, keys: Ints, root: int, rng: np.random.Generator, lost: Ints | None = None
    ) -> list[tuple[list[Cut], Ints]]:
        """For each key, its violated cuts, and the sensors that its circulation relies on most."""
        # A design that survives the loss of k sensors has k + 1 on every cycle, so each counts for less.
        share = 1 / (1 + self.part.lost) if lost is None else 1.0
        point, held = self.per_reading(weights) * share, np.append(weights, 0.0)
        if lost is not None:
            point[np.isin(self.sensors, lost)] = 0
        constants, rows = self.planes(point, keys, root, rng)
        found = []
        for needed, start, stop in zip(
            constants - self.limits[keys], rows.indptr, rows.indptr[1:], strict=False
        ):
            sensors, coefficients = _summed(self.sensors[rows.indices[start:stop]], rows.data[start:stop])
            if lost is not None:
                coefficients = np.where(np.isin(sensors, lost), 0, coefficients)
            coefficients = np.minimum(coefficients, share * needed)
            cuts = self._cuts(self.owners[sensors], coefficients, needed, weights) if needed > 0 else []
            reliance = coefficients * held[self.owners[sensors]]
            found.append((cuts, sensors[np.argsort(-reliance)[: min((reliance > 0).sum(), 2 * LOSSES)]]))
        return found

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        part, graph = self.part, self.model.graph
        keys = np.sort(rng.permutation(len(self.limits))[:MOST_KEYS])
        found = self._separate(weights, keys, 0, rng)
        violated = [key for key, (cuts, _) in zip(keys, found, strict=True) if cuts]
        for key, (_, relied_on) in zip(keys, found[:] if part.lost else [], strict=False):
            for attempt in range(min(LOSSES, len(relied_on))):
                lost = (rng.permutation(relied_on) if attempt else relied_on)[: part.lost]
                found += self._separate(weights, np.array([key]), 0, rng, lost)
        for key in rng.permutation(violated)[:ROOTED]:
            root = int(graph.source[self.model.keys[key]] or graph.target[self.model.keys[key]])
            found += self._separate(weights, np.array([key]), root, rng)
        cuts = [cut for cuts, _ in found for cut in cuts]
        if part.measure == "sum" and not part.lost:
            every = np.arange(len(self.limits))
            constants, rows = self.planes(self.per_reading(weights), every, 0, rng, is_limit=False)
            cuts += self._cuts(
                part.owners, part.weights @ rows, float(part.weights @ constants - self.limit), weights
            )
        return cuts


def _summed(labels: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The distinct labels, and the sum of the values of each."""
    distinct, position = np.unique(labels, return_inverse=True)
    return distinct, np.bincount(position, values, len(distinct)).astype(np.float64)


class GainCuts:
    """For `precision`, `residual_precision`, `g` and `a` on a flowsheet."""

    name = "bounded gains"
    time_share = np.inf
    reads_structure = True

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        return scope.why_not_on_graph(requirement.criterion) or scope.why_not_positive(requirement.ceiling)

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        parts = requirement.criterion.structure().parts
        self.scenarios = [ScenarioGains(problem, part, requirement.ceiling) for part in parts]

    def load(self) -> None:
        from snd_jax.search.cuts.graph import circulation

        circulation.load()

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        return in_one_round(len(self.scenarios), lambda number: self.scenarios[number](weights, rng), rng)
