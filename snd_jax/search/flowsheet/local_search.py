"""Large neighbourhood search on a flowsheet: anneal one part of the design after another."""

from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Ints
from snd_jax.estimation.graph.network import ResistorNetwork
from snd_jax.execution.background import WAITING, in_background
from snd_jax.search.flowsheet import construction
from snd_jax.search.flowsheet.annealing import anneal, load
from snd_jax.search.flowsheet.model import GraphProblem
from snd_jax.search.flowsheet.neighbourhood import Distances, neighbourhood, smallest
from snd_jax.search.task import Task

# A plant of up to this many places is one neighbourhood; a larger one has neighbourhoods within these sizes.
WHOLE = 100
SMALLEST, LARGEST = 24, 80
# Rounds of annealing in each neighbourhood, for each of its edges.
ROUNDS_PER_EDGE = 3
# The least useful meters of the whole plant that join each neighbourhood, to pay for new ones in it.
SPARE = 8


class LocalSearch:
    """A current design, which each step changes in one neighbourhood. The pool checks each change."""

    def __init__(self, task: Task) -> None:
        self.pool, self.space = task.pool, task.space
        self.problem, self.rng = GraphProblem(task.space), np.random.default_rng(task.settings.seed)
        self.distances = Distances(self.problem)
        self.choices = self.problem.finest
        self.standing = np.inf, np.inf  # how badly the current design misses, and its value
        self._spare = self._worst = np.zeros(0, int)

    def _take_if_better(self, choices: Ints) -> None:
        values, misses = self.pool.score(self.space.masks(choices[None]))
        activity = self.problem.activity(choices)
        violation = np.maximum(
            np.maximum(activity - self.problem.upper, self.problem.lower - activity) - 1e-9, 0
        )
        standing = float(1e6 * misses[0] + violation.sum()), float(values[0, 0])
        if standing <= self.standing:
            self.choices, self.standing = choices, standing

    def _anneal(self, places: Ints, rounds_per_edge: float) -> None:
        area, places = neighbourhood(self.problem, self.distances, self.choices, places)
        start = np.where(places >= 0, self.choices[places], 0)
        best = anneal(area, start, 1 + int(rounds_per_edge * len(places)), self.rng)
        self.pool.evaluated += 1 + int(rounds_per_edge * len(places))
        if not np.array_equal(best, start):
            choices = self.choices.copy()
            choices[places[places >= 0]] = best[places >= 0]
            self._take_if_better(choices)

    def _construct(self) -> Iterator[object]:
        problem = self.problem
        if problem.objective is None:
            self._take_if_better((yield from construction.near_keys(problem, self.distances, self.pool)))
        else:
            self._take_if_better((yield from construction.reverse_greedy(problem, self.pool, self.rng)))
        yield WAITING  # a run that is out of time stops here, before it starts to compile
        yield from in_background(load)
        if problem.objective is None:
            # Give up what is not needed, starting far from the key streams.
            order = np.argsort(-self.distances.to_edges(problem.keys)[problem.edge], kind="stable")
            order = order[self.choices[order] > 0]
            for start in range(0, len(order), LARGEST):
                self._anneal(order[start : start + LARGEST], 0)
                yield None

    def _survey(self) -> None:
        """Find the meters that are missed least and, if the objective is the worst variance, its stream."""
        problem, objective = self.problem, self.problem.objective
        if objective is None:
            return
        harm = construction.harms(problem, self.choices, self.rng)[0]
        usage = self.space.totals(abs(problem.rows).sum(axis=0))
        relief = usage[self.choices, self.space.index] - usage
        ratio = np.where(relief > 0, harm / np.where(relief > 0, relief, 1), np.inf).min(axis=0)
        self._spare = smallest(ratio, 4 * SPARE)
        if objective.measure == "max":
            network = ResistorNetwork(problem.graph, problem.conductances(self.choices))
            noise = np.sqrt(network.conductance)[:, None] * self.rng.normal(size=(len(network.measured), 64))
            estimates = objective.weights * (network.responses(noise)[1][objective.keys] ** 2).mean(axis=1)
            likely = smallest(-estimates, 64)
            figures = objective.weights[likely] * network.variances(objective.keys[likely])
            self._worst = objective.keys[likely[smallest(-figures, 2)]]

    def _places(self) -> Ints:
        problem, rng = self.problem, self.rng
        if len(self.choices) <= WHOLE:
            return self.space.index
        # Centres are key streams, or meters of the design, which the keys depend on.
        meters = problem.edge[self.choices > 0]
        centres = problem.keys if rng.random() < 0.4 or not len(meters) else meters
        centres = self._worst if len(self._worst) and rng.random() < 0.7 else centres
        centre, size = int(rng.choice(centres)), int(rng.integers(SMALLEST, LARGEST))
        near = self.distances.nearest_places(centre, size, rng)
        return np.union1d(near, rng.permutation(self._spare)[:SPARE])

    def steps(self) -> Iterator[int | str]:
        """Improve the design for ever. Yields the number of steps since it last got better, or `WAITING`."""
        for step in self._construct():
            yield WAITING if step == WAITING else 0
        idle, surveyed = 0, None
        while True:
            if self.pool.best < self.standing[1] or (self.standing[0] > 0 and len(self.pool.masks)):
                self._take_if_better(self.space.choices(self.pool.masks[:1])[0])
            if (
                len(self.choices) > WHOLE
                and surveyed != self.standing
                and (len(self._worst) or self.rng.random() < 0.2 or surveyed is None)
            ):
                self._survey()
                surveyed = self.standing
            before = self.standing
            self._anneal(self._places(), ROUNDS_PER_EDGE)
            idle = 0 if self.standing < before else idle + 1
            yield idle
