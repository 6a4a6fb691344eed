"""Large neighbourhood search: build a first design, and then improve one part of it after another."""

import itertools
from collections.abc import Generator, Iterator

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.execution.background import WAITING, in_background
from snd_jax.execution.chunks import chunk_size
from snd_jax.search import tuning
from snd_jax.search.rank_one import exchanges, greedy
from snd_jax.search.rank_one.restated import Restated
from snd_jax.search.task import Task

Standing = tuple[float, float]
"""How badly a design misses the requirements and the constraints, and its value."""


class LocalSearch:
    """A current design, which each step changes in one neighbourhood. The pool checks each change."""

    def __init__(self, task: Task, *, on_graph: bool = True) -> None:
        self.task, self.pool, self.space = task, task.pool, task.space
        self.problem, self.rng = (
            Restated(task.space, on_graph=on_graph),
            np.random.default_rng(task.settings.seed),
        )
        self.choices = np.zeros(len(self.space.index), np.int64)
        self.standing: Standing = np.inf, np.inf
        self._spare = self._worst = self._promising = np.zeros(0, int)
        self._surveyed: Standing | None = None

    def _judged(self, choices: Ints) -> Standing:
        masks = self.space.masks(choices[None])
        values, misses = self.pool.score(masks)
        fits = self.space.problem.constraints.satisfied(masks)[0]
        return float(1e6 * misses[0] + (0 if fits else self.problem.violation(choices))), float(values[0, 0])

    def _take_if_better(self, choices: Ints) -> float:
        """Returns the design's value, or +inf if it is not feasible."""
        is_known = self.standing[0] < np.inf and np.array_equal(choices, self.choices)
        if (standing := self.standing if is_known else self._judged(choices)) <= self.standing:
            self.choices, self.standing = choices, standing
        return np.inf if standing[0] else standing[1]

    def _annealed(self, choices: Ints, places: Ints, rounds_per_place: float) -> Ints:
        from snd_jax.search.rank_one.annealing import anneal  # Numba takes a while to import
        from snd_jax.search.rank_one.neighbourhood import reduced

        found = reduced(self.problem, choices, places, self.rng)
        channels, rows, _ = found.area.blocks.sizes
        affordable = tuning.ANNEALING_WORK / (channels**2 * (channels / 3 + rows) + 1e4).sum()
        rounds = 1 + int(min(rounds_per_place * len(found.start), affordable))
        self.pool.evaluated += rounds
        return found.applied(choices, anneal(found.area, found.start, rounds, self.rng))

    def _without_spare_sensors(self, choices: Ints) -> Iterator[object]:
        """Give up what is not needed, some places at a time, starting far from the keys."""
        from snd_jax.search.rank_one.annealing import load

        yield WAITING  # a run that is out of time stops here, before it starts to compile
        yield from in_background(load)
        order, block = np.flatnonzero(choices), self.problem.blocks[0]
        if self.problem.form == "graph":
            distance = block.table.by_place(block.channels.from_edges(block.channels.keys), np.minimum)
            order = order[np.argsort(-distance[order], kind="stable")]
        most = tuning.LARGEST_NEIGHBOURHOOD if self.problem.form == "graph" else tuning.MAX_PLACES_TO_PRUNE
        for start in range(0, len(order), most):
            choices = self._annealed(choices, order[start : start + most], 0)
            if self.problem.form == "graph" or start + most >= len(order):
                self._take_if_better(choices)
                choices = self.choices
            yield None

    def construct(self) -> Iterator[object]:
        """Build a first design by greedy steps. Yields `WAITING` while it waits for a compiler."""
        problem, choices = self.problem, self.choices
        if problem.form == "graph":
            from snd_jax.search.rank_one import construction

            if problem.is_priced:
                self._take_if_better((yield from construction.near_keys(problem, self.pool)))
            else:
                self._take_if_better((yield from construction.reverse_greedy(problem, self.pool, self.rng)))
        else:
            # Greedy steps do not see the loss of a sensor, so tighter limits stand in for it.
            for tightening in tuning.TIGHTENINGS if self.space.problem.require else (1.0,):
                choices = yield from greedy.forward(problem, choices, tightening=tightening)
                self._take_if_better(choices)
                if self.standing[0] < 1e-3 or problem.violation(choices):
                    break
            if self.standing[0] > 0 and (mask := self._repaired()) is not None:
                self._take_if_better(self.space.choices(mask[None])[0])
            if self.standing[0] > 0 and len(self.choices) <= tuning.MAX_PLACES_FROM_FULLEST:
                self._take_if_better(problem.finest)
        if problem.form != "filter" and (problem.is_priced or self.standing[0] > 0):
            yield from self._without_spare_sensors(self.choices)

    def _repaired(self) -> np.ndarray | None:
        """The nearest design within the linear constraints, whose lower sides greedy steps do not see."""
        constraints = self.space.problem.constraints
        return constraints.repair(self.space.masks(self.choices[None])[0]) if constraints.given else None

    def _survey(self) -> None:
        """Find the places worth adding to any neighbourhood, and the keys that decide the worst variance."""
        from snd_jax.search.rank_one.neighbourhood import smallest

        problem, block = self.problem, self.problem.blocks[0]
        if problem.form != "graph":
            weights = np.where(np.isnan(problem.limit), 1.0, 1 / np.maximum(np.abs(problem.limit), 1e-300))
            posteriors = greedy.posteriors_of(problem, self.choices, weights)
            gains = greedy.option_gains(problem, self.choices, posteriors, weights)
            gains = gains / (self.space.costs[1:] + 1e-3 * self.space.costs.mean() + 1e-300)
            self._promising = smallest(-gains.max(axis=0), 8 * tuning.SPARE)
            figures = block.weights * posteriors[0].key_variances[: len(block.group)] * weights[block.group]
        elif not problem.is_priced:
            from snd_jax.search.rank_one.construction import rises

            rise, network = rises(problem, self.choices, self.rng)
            usage = self.space.totals(abs(problem.constraints[0]).sum(axis=0))
            relief = usage[self.choices, self.space.index] - usage
            ratio = np.where(relief > 0, rise / np.where(relief > 0, relief, 1), np.inf).min(axis=0)
            self._spare, figures = smallest(ratio, 4 * tuning.SPARE), np.zeros(len(block.group))
            if self._minimises_worst:
                noise = np.sqrt(network.conductance)[:, None] * self.rng.normal(
                    size=(len(network.measured), 64)
                )
                estimates = block.weights * (network.responses(noise)[1][block.channels.keys] ** 2).mean(
                    axis=1
                )
                likely = smallest(-estimates, 64)
                figures[likely] = block.weights[likely] * network.variances(block.channels.keys[likely])
        if self._minimises_worst:
            self._worst = smallest(-figures * np.isnan(problem.limit[block.group]), 2)

    @property
    def _minimises_worst(self) -> bool:
        groups = np.unique(self.problem.blocks[0].group)
        return bool(np.isnan(self.problem.limit[groups]).sum() > 1)

    def _places(self) -> Ints:
        """The places of the next neighbourhood: those near a key or a sensor, and a few from anywhere."""
        from snd_jax.search.rank_one.neighbourhood import smallest

        rng, blocks = self.rng, [block for block in self.problem.blocks if block.log_factor >= 0]
        if max(len(block.table.place) for block in blocks) <= tuning.WHOLE:
            return self.space.index
        if self._surveyed != self.standing and (
            len(self._worst) or rng.random() < 0.2 or self._surveyed is None
        ):
            self._survey()
            self._surveyed = self.standing
        block = blocks[int(rng.integers(len(blocks)))]
        sensors, keys = (
            np.flatnonzero(np.append(self.choices, 0)[block.table.place]),
            len(block.channels.keys),
        )
        is_key = keys > 0 and (rng.random() < 0.4 or not len(sensors))  # an entropy has no keys
        choices = keys if is_key else sensors if len(sensors) else len(block.table.place)
        centre = int(rng.choice(choices))
        if len(self._worst) and rng.random() < 0.7:
            block, centre, is_key = blocks[0], int(rng.choice(self._worst)), True
        distance: Floats = block.channels.distances(centre, is_key, block.table.best)
        distance = block.table.by_place(distance, np.minimum, np.inf)
        size = int(rng.integers(tuning.SMALLEST_NEIGHBOURHOOD, tuning.LARGEST_NEIGHBOURHOOD))
        near = smallest(distance + rng.random(len(distance)), size)
        others = [
            rng.permutation(self._spare)[: tuning.SPARE],
            rng.permutation(self._promising)[: 2 * tuning.SPARE],
        ]
        return np.unique(np.concatenate([near, *others]))

    def _perturbed(self, most: int) -> Generator[None, None, Ints]:
        """Give up at most `most` random sensors, and buy others greedily with random preferences."""
        held, choices = np.flatnonzero(self.choices), self.choices.copy()
        dropped = self.rng.permutation(held)[: int((most + 1) ** self.rng.random())]
        choices[dropped], preference = 0, self.rng.lognormal(0, 0.3 * self.rng.random() ** 2, len(choices))
        preference[dropped] = 1e-3
        return (yield from greedy.forward(self.problem, choices, preference=preference))

    def _rounded(self) -> Ints:
        """A fresh design: a random rounding of the relaxation, annealed among its heaviest places."""
        from snd_jax.search.rank_one.neighbourhood import smallest

        assert self.task.weights is not None
        held, weights = int((self.choices > 0).sum()), self.space.totals(self.task.weights)
        places = smallest(-weights.max(axis=0), min(2 * held + tuning.LARGEST_NEIGHBOURHOOD, 5 * held))
        places = places[weights.max(axis=0)[places] > 0]
        keys = np.log(weights.max(axis=0)[places]) + self.rng.gumbel(size=len(places))
        choices, taken = np.zeros_like(self.choices), places[smallest(-keys, held)]
        choices[taken] = weights[:, taken].argmax(axis=0)
        return self._annealed(choices, places, tuning.ROUNDS_PER_PLACE)

    def _exchange(self, designs: list[Ints]) -> Iterator[None]:
        """Descend by exchanges from each of `designs`, for as long as one of them may become the best."""
        values, best = np.full(len(designs), np.inf), self.standing[1]
        start = np.array(designs)
        for moved in itertools.chain([start], exchanges.descend(self.problem, start, self.rng)):
            before, values = values, np.array([self._take_if_better(choices) for choices in moved])
            yield None
            # The gains of successive passes shrink about geometrically.
            if not (values < np.inf).any() or (values - tuning.HOPE * (before - values) > best).all():
                return

    def _step(self, number: int) -> Iterator[None]:
        problem, held = self.problem, int((self.choices > 0).sum())
        has_exchanges = len(self.choices) > tuning.WHOLE and held and not exchanges.why_no_exchanges(problem)
        if problem.form == "filter":
            self._take_if_better((yield from self._perturbed(1 if number < 2 * held else 3)))
        elif has_exchanges and not number:
            yield from self._exchange([self.choices])
        elif has_exchanges and number % tuning.ANNEAL_EVERY:
            designs, is_rounded = (
                [],
                self.task.weights is not None and self.rng.random() < tuning.ROUNDED_SHARE,
            )
            for _ in range(min(self.task.settings.starts, chunk_size(8 * held * len(self.choices)))):
                designs.append(
                    self._rounded()
                    if is_rounded
                    else (yield from self._perturbed(min(held, tuning.MAX_PERTURBED)))
                )
                yield None
            yield from self._exchange(designs)
        else:
            self._take_if_better(self._annealed(self.choices, self._places(), tuning.ROUNDS_PER_PLACE))

    def steps(self) -> Iterator[int | str]:
        """Improve the design for ever. Yields the number of steps since it last got better, or `WAITING`."""
        for step in self.construct():
            yield WAITING if step == WAITING else 0
        idle = number = 0
        while True:
            if len(self.pool.masks) and (self.pool.best < self.standing[1] or self.standing[0] > 0):
                self._take_if_better(self.space.choices(self.pool.masks[:1])[0])
            if number == 1 and self.problem.form != "filter":
                from snd_jax.search.rank_one.annealing import load

                yield from in_background(load)
            before = self.standing
            for _ in self._step(number):
                yield idle
            idle, number = 0 if self.standing < before else idle + 1, number + 1
            yield idle
