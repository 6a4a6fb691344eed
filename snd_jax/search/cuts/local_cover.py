"""Cover cuts for each key stream of a flowsheet, grown in its own neighbourhood. They scale to any plant."""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.flows import flows_of
from snd_jax.estimation.graph.forest import adjacency
from snd_jax.problem import Problem, Requirement
from snd_jax.search.cuts.covering import VIOLATED, Cut
from snd_jax.search.cuts.gains import GainCuts
from snd_jax.search.flowsheet.growth import SHORT, Surroundings, left_out

# A neighbourhood holds the units that the key's circulation passes, up to the second number, and is widened
# to the first.
NODES, MOST_NODES = 48, 128
MOST_KEYS = 64
# Designs are grown for a key until this many in a row have given no new violated cut, or this many in all.
PATIENCE, MOST_CHAINS = 2, 8


class LocalCoverCuts:
    time_share = np.inf

    @staticmethod
    def applies(problem: Problem, requirement: Requirement) -> bool:
        flows = flows_of(requirement.criterion)
        is_worst = flows is not None and flows.measure != "sum" and not flows.lost
        return is_worst and GainCuts.applies(problem, requirement)

    def __init__(self, problem: Problem, requirement: Requirement) -> None:
        self.gains, self.problem = GainCuts(problem, requirement), problem
        flows, graph = self.gains.flows, self.gains.flows.graph
        self.ends, self.joined = (
            np.stack([graph.source, graph.target]),
            adjacency(graph.source, graph.target, graph.nodes),
        )
        candidates = np.flatnonzero(self.gains.covering.purchasable)
        keys = np.stack([flows.variance, problem.places, flows.stream])
        self.candidates = candidates[np.lexsort(keys[:, candidates])]
        # A place with meters on several streams is taken to have room on each of them.
        self.place = np.unique(keys[1:], axis=1, return_inverse=True)[1].ravel()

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
        flows, problem = self.gains.flows, self.problem
        edges, ends = self._edges(int(flows.of[key]), carrying)
        local = np.full(self.ends.shape[1], -1)
        local[edges] = np.arange(len(edges))
        edge = local[flows.stream]
        limit = self.gains.limits[key]
        precision = limit / np.maximum(flows.variance, limit / SHORT)
        present, offered = problem.installed & (edge >= 0), self.candidates[edge[self.candidates] >= 0]
        installed = np.bincount(edge[present], precision[present], len(edges)).astype(np.float64)
        room = problem.constraints.vacancies[problem.places[offered]]
        area = Surroundings(ends, installed, edge[offered], precision[offered], self.place[offered], room)
        # A candidate that is left out takes every better one at its place with it, so their weights count.
        running = np.cumsum(weights[offered])
        first = np.flatnonzero(np.diff(area.place, prepend=-1))[
            np.cumsum(np.diff(area.place, prepend=-1) != 0) - 1
        ]
        at_least = np.where(room == 1, running - (running - weights[offered])[first], weights[offered])
        price, found, idle = problem.costs[offered] / (problem.costs.max() or 1.0), dict[bytes, Cut](), 0
        for chain in range(MOST_CHAINS):
            noise = rng.random((2, len(edges)))[:, area.edge]
            liking = at_least * (1 + (chain > 0) * noise[0]) + 1e-4 * (2 * noise[1] - price)
            if (needed := left_out(area, np.argsort(-liking, kind="stable"))) is None:
                break
            cut = Cut(offered[needed], np.ones(needed.sum()))
            is_new = cut.at(weights) < 1 - VIOLATED and found.setdefault(needed.tobytes(), cut) is cut
            if (idle := 0 if is_new else idle + 1) == PATIENCE:
                break
        return list(found.values())

    def __call__(self, weights: Floats, rng: np.random.Generator) -> list[Cut]:
        keys = np.sort(rng.permutation(len(self.gains.limits))[:MOST_KEYS])
        rows, cuts = self.gains.planes(weights, keys, 0, rng)[1], []
        for key, start, stop in zip(keys, rows.indptr, rows.indptr[1:], strict=False):
            carrying = self.gains.flows.stream[rows.indices[start:stop][np.argsort(-rows.data[start:stop])]]
            cuts += self._cuts(key, carrying, weights, rng)
        return cuts
