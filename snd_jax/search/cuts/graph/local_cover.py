"""Cover cuts for each key stream of a flowsheet, grown in its own neighbourhood. They scale to any plant."""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.estimation.graph.forest import adjacency
from snd_jax.problem import Problem, Requirement
from snd_jax.search.cuts.graph.gains import GainCuts, ScenarioGains
from snd_jax.search.cuts.knapsack_cover import VIOLATED, Cut, in_one_round

# A neighbourhood holds the units that the key's circulation passes, up to the second number, and is widened
# to the first.
NODES, MOST_NODES = 48, 128
MOST_KEYS = 64
# Designs are grown for a key until this many in a row have given no new violated cut, or this many in all.
PATIENCE, MOST_CHAINS = 2, 8
# Where a place offers more meters than this, designs are grown from a sample of about this many.
MOST_GRADES = 12


def _running(figures: Floats | Bools, place: Ints) -> Floats:
    """The sum of each figure and those before it at its place. The meters of a place stand together."""
    running, is_first = np.cumsum(1.0 * figures), np.diff(place, prepend=-1) != 0
    return running - (running - figures)[np.flatnonzero(is_first)[np.cumsum(is_first) - 1]]


def _sample(place: Ints, weights: Floats, rng: np.random.Generator) -> Bools:
    """The meters to grow from: those of the point, the best of each place, and a random few of the rest."""
    is_best = np.diff(place, prepend=-1) != 0
    return (weights > 0) | is_best | (rng.random(len(place)) * np.bincount(place)[place] < MOST_GRADES)


class _ScenarioCovers:
    """The covers of one scenario. A meter is all that one candidate reads of one stream."""

    def __init__(self, problem: Problem, part: Part, ceiling: float) -> None:
        self.gains, self.problem = ScenarioGains(problem, part, ceiling), problem
        model, graph = self.gains.model, self.gains.model.graph
        self.ends = np.stack([graph.source, graph.target])
        self.joined = adjacency(graph.source, graph.target, graph.nodes)
        is_read = part.owners < problem.size
        pairs, meter = np.unique(
            np.stack([part.owners, model.stream])[:, is_read], axis=1, return_inverse=True
        )
        self.owner, self.stream = pairs
        self.information = np.bincount(meter.ravel(), model.directions.information[is_read], len(self.owner))
        offered = np.flatnonzero(self.gains.covering.purchasable[self.owner])
        keys = np.stack([-self.information, problem.places[self.owner], self.stream])
        self.offered = offered[np.lexsort(keys[:, offered])]
        # A place with meters on several streams is taken to have room on each of them.
        self.place = np.unique(
            np.stack([problem.places[self.owner], self.stream]), axis=1, return_inverse=True
        )[1].ravel()

    def _edges(self, key: int, carrying: Ints) -> tuple[Ints, Ints]:
        """The streams of a neighbourhood, the key first, and their ends. `carrying` are in order of flow."""
        listed = self.ends[:, np.append(key, carrying)].T.ravel()
        nodes = np.append(listed[np.sort(np.unique(listed, return_index=True)[1])][:MOST_NODES], 0)
        inside = np.isin(np.arange(self.joined.shape[0]), nodes)
        while (count := inside.sum()) < NODES:
            ring = np.flatnonzero((self.joined[:, 1:] @ inside[1:] > 0) & ~inside)
            inside[ring[: NODES - count]] = True
            if not len(ring):
                break
        edges = np.flatnonzero(inside[self.ends].all(axis=0))
        edges = np.append(key, edges[edges != key])
        # The nodes with the fewest streams are numbered last, and so are eliminated first.
        nodes, ends = np.unique(self.ends[:, edges], return_inverse=True)
        degree = np.bincount(ends.ravel())
        degree[ends[:, 0]] += 2 * len(edges)
        return edges, np.argsort(np.argsort(-degree, kind="stable"))[ends]

    def _cuts(self, key: int, carrying: Ints, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        # Numba takes a second to load, which only a search should pay.
        from snd_jax.search.cuts.graph.growth import SHORT, Neighbourhood, left_out

        problem, (edges, ends) = self.problem, self._edges(int(self.gains.model.keys[key]), carrying)
        local = np.full(self.ends.shape[1], -1)
        local[edges] = np.arange(len(edges))
        edge, limit = local[self.stream], self.gains.limits[key]
        with np.errstate(over="ignore"):
            information = np.minimum(limit * self.information, SHORT)
        present, offered = problem.installed[self.owner] & (edge >= 0), self.offered[edge[self.offered] >= 0]
        installed = np.bincount(edge[present], information[present], len(edges)).astype(np.float64)
        every, offered = offered, offered[_sample(self.place[offered], weights[self.owner[offered]], rng)]
        owners = self.owner[offered]
        room, held = problem.constraints.vacancies[problem.places[owners]], weights[owners]
        area = Neighbourhood(ends, installed, edge[offered], information[offered], self.place[offered], room)
        # A meter that is left out takes every better one at its place with it, so their weights count.
        at_least = np.where(room == 1, _running(held, area.place), held)
        price, found, idle = problem.costs[owners] / (problem.costs.max() or 1.0), dict[bytes, Cut](), 0
        for chain in range(MOST_CHAINS):
            noise = rng.random((2, len(edges)))[:, area.edge]
            priority = at_least * (1 + (chain > 0) * noise[0]) + 1e-4 * (2 * noise[1] - price)
            if (needed := left_out(area, np.argsort(-priority, kind="stable"))) is None:
                break
            # A meter outside the sample adds nothing if better ones that joined already fill its place.
            has_joined = np.isin(every, offered[~needed])
            is_spare = (
                _running(has_joined, self.place[every])
                >= problem.constraints.vacancies[problem.places[self.owner[every]]]
            )
            candidates = np.unique(self.owner[every[~(has_joined | is_spare)]])
            cut = Cut(candidates, np.ones(len(candidates)))
            is_new = cut.at(weights) < 1 - VIOLATED and found.setdefault(needed.tobytes(), cut) is cut
            if (idle := 0 if is_new else idle + 1) == PATIENCE:
                break
        return list(found.values())

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        keys = np.sort(rng.permutation(len(self.gains.limits))[:MOST_KEYS])
        rows = self.gains.planes(self.gains.per_reading(weights), keys, 0, rng)[1]

        def separate(number: int) -> list[Cut]:
            span = slice(*rows.indptr[number : number + 2])
            carrying = self.gains.model.stream[rows.indices[span][np.argsort(-rows.data[span])]]
            return self._cuts(keys[number], carrying, weights, rng)

        return in_one_round(len(keys), separate, rng)


class LocalCoverCuts:
    name = "local cover"
    time_share = np.inf
    reads_structure = True

    @staticmethod
    def why_not_applicable(problem: Problem, requirement: Requirement) -> str | None:
        if reason := GainCuts.why_not_applicable(problem, requirement):
            return reason
        structure = requirement.criterion.structure()
        if not structure.is_worst or any(part.measure == "sum" for part in structure.parts):
            return "it limits a sum, and these cuts take one key stream at a time"
        return "it counts the loss of sensors" if any(part.lost for part in structure.parts) else None

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        parts = requirement.criterion.structure().parts
        self.scenarios = [_ScenarioCovers(problem, part, requirement.ceiling) for part in parts]

    def load(self) -> None:
        from snd_jax.search.cuts.graph import circulation, growth

        circulation.load()
        growth.load()

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        return in_one_round(len(self.scenarios), lambda number: self.scenarios[number](weights, rng), rng)
