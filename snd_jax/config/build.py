"""From a checked config to its network and its problem."""

import dataclasses
import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from snd_jax.arrays import Ints
from snd_jax.config import catalogue, cautions, limits, moments, scenarios
from snd_jax.config.model import Config
from snd_jax.config.tables.base import CriterionTable, meaning_of
from snd_jax.config.tables.noise import NoiseKeys
from snd_jax.errors import InputError, InputWarning, located
from snd_jax.plants.base import Plant, positions
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant
from snd_jax.plants.state_space import Dynamic

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion
    from snd_jax.problem import Problem, Requirement

T = TypeVar("T")

KEPT = 32


def _tables(config: Config) -> list[tuple[str, CriterionTable]]:
    """The objectives and then the requirements, each with its key."""
    return [
        (key if key == "objective" and len(tables) == 1 else f"{key}.{number}", table)
        for key, tables in (("objective", config.objective), ("require", config.require))
        for number, table in enumerate(tables)
    ]


@contextmanager
def _in_scenario(config: Config, number: int) -> Iterator[None]:
    """Name the scenario in errors and in warnings."""
    where = f"scenarios.{number} ({config.scenarios[number].name!r})"
    with warnings.catch_warnings(record=True) as caught, located(where):
        warnings.simplefilter("always")
        yield
    for warning in caught:
        warnings.warn(f"{where}: {warning.message}", warning.category, stacklevel=3)


def _horizon(config: Config) -> int | None:
    """The number of steps for which samples are paid."""
    horizons = {table.sampling_horizon() for table in config.objective + config.require} - {None}
    if len(horizons) > 1 and any(sensor.sample_cost is not None for sensor in config.sensors):
        raise InputError("The criteria differ in `horizon`, so it is unclear which samples are paid for.")
    return next(iter(horizons), None)


class Builder:
    """Builds problems, and keeps what the runs of a sweep share: plants, candidates and criteria."""

    def __init__(self) -> None:
        self._kept: list[tuple[Any, Any]] = []
        self._room = KEPT

    def _once(self, key: Any, build: Callable[[], T]) -> T:
        for index, (known, built) in enumerate(self._kept):
            if known == key:
                # Keep the newer key: comparing an object with itself is much quicker than with an equal one.
                self._kept = [(key, built), *self._kept[:index], *self._kept[index + 1 :]]
                return built
        built = build()
        self._kept = [(key, built), *self._kept[: self._room]]
        return built

    def _plant(self, config: Config) -> Plant:
        try:
            return self._once(config.plant, config.plant.build)
        except InputError as error:  # one that names an entry, such as plant.equations.0, is located already
            raise InputError(str(error) if str(error).startswith("plant.") else f"plant: {error}") from None

    def _offer(self, config: Config) -> catalogue.Offer:
        plant, streams = self._plant(config), getattr(config.plant, "streams", [])
        per_place, horizon = config.limits.per_place, _horizon(config)
        steps = moments.steps_of(config.objective + config.require)
        key = ("offer", plant, config.sensors, per_place, horizon, steps)

        def offer() -> catalogue.Offer:
            sensors = config.sensors or [catalogue.SensorTable(**keys) for keys in config.plant.own_sensors()]
            if not config.plant.has_noise:
                noise = set(NoiseKeys.model_fields)
                sensors = [
                    table if noise & table.model_fields_set else table.model_copy(update={"sd": 0.0})
                    for table in sensors
                ]
            once = catalogue.offer(moments.once(plant), sensors, streams, per_place, horizon)
            return moments.repeated(once, moments.stepped(plant, steps))

        return self._once(key, offer)

    def network(self, config: Config) -> Network:
        """The plant and its candidates, outside any scenario. For most plants this needs no JAX."""
        self._room = max(self._room, KEPT * len(config.scenarios) // 2)
        offer = self._offer(config)
        in_time = any(meaning_of(table.criterion).in_time for table in config.objective + config.require)
        if not in_time and any(len(sensor.periods or ()) > 1 for sensor in config.sensors):
            message = (
                "`periods` makes no difference to these criteria. `multirate` weighs how often to sample."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        installed = moments.at_every_moment(config.limits.installed, offer.network.plant)
        state = installed, config.limits.forbidden, config.limits.replace
        # Places that a file's labels have named keep the names that they have without labels, too.
        numbered = "x" if "variables" in config.adopted else "y" if "names" in config.adopted else ""
        return self._once(
            (offer, *state, numbered),
            lambda: dataclasses.replace(catalogue.equipped(offer, *state), numbered=numbered),
        )

    def _scenario(self, config: Config, number: int, network: Network) -> tuple[Network, Ints]:
        """A scenario's network, and the number of each of its candidates in the common `network`."""
        offer, common = self._offer(config.in_scenarios[number]), self._offer(config)
        return self._once((offer, network), lambda: scenarios.matched(offer, common, network))

    def notes(self, config: Config) -> list[str]:
        """What building the plant, or each scenario's, changed in the input: how far nominal values moved."""
        prefixes = [f"In scenario {scenario.name!r}: " for scenario in config.scenarios] or [""]
        return [
            prefix + note
            for prefix, case in zip(prefixes, config.in_scenarios or [config], strict=True)
            for note in getattr(self._plant(case), "notes", ())
        ] + self._cautions(config)

    def _cautions(self, config: Config) -> list[str]:
        networks = (self._offer(case).network for case in config.in_scenarios or [config])
        return cautions.uncounted_biases(config, networks)

    def checked(self, config: Config) -> Network:
        """The network, after those checks of the question that need no JAX."""
        network, count = self.network(config), config.limits.count
        if count is not None:
            free = network.per_place - network.held(network.installed & ~network.replaceable)
            offered = np.bincount(network.at[network.purchasable], minlength=len(free))
            if count > (room := int(np.minimum(free, offered).sum())):
                raise InputError(
                    f"limits: `count` is {count}, but there is room for only {room} new sensors. "
                    "Lower it, or raise `per_place`."
                )
        limits.rows(config.limits, network)
        limits.spacing(config.limits, network)
        with located("search.start"):
            network.mask(config.search.start or ())
        for message in self._cautions(config):
            warnings.warn(message, InputWarning, stacklevel=2)
        if len(config.scenarios) == 1:
            message = (
                "There is one scenario, and the design is for it alone. To design for the config as it "
                "stands too, add a second [[scenarios]] table with only a `name`."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        for number, case in enumerate(config.in_scenarios):
            with _in_scenario(config, number):
                plant = self._scenario(config, number, network)[0].plant
                self._check_variables(case, plant, scenarios.idle_requirements(config, number))
        if not config.scenarios:
            self._check_variables(config, network.plant)
        return network

    def _check_variables(self, config: Config, plant: Plant, idle: Container[str] = ()) -> None:
        for where, table in (entry for entry in _tables(config) if entry[0] not in idle):
            model: Any = plant
            with located(where):
                if meaning_of(table.criterion).in_time and isinstance(plant, Dynamic):
                    model = self._once((plant, "in time"), plant.dynamics)
                if (names := getattr(table, "of", None)) and isinstance(model, LinearPlant):
                    positions("of", names, model.variables + model.places)
                elif names and hasattr(model, "combinations"):
                    model.combinations(names)

    def _built(self, table: CriterionTable, network: Network, numbers: Ints, size: int) -> "Criterion":
        """The criterion of a network whose candidates have these `numbers` among the problem's `size`."""
        by_candidate = meaning_of(table.criterion).is_price or getattr(table, "takes_bundles", False)

        def build() -> "Criterion":
            criterion = table.build(network if by_candidate else network.readings)
            from snd_jax.criteria.bundles import bundled

            return bundled(criterion, numbers if by_candidate else numbers[network.owners], size=size)

        return self._once((network, table.model_copy(update={"at_most": None, "over": "mean"})), build)

    def _criteria(self, config: Config, position: int, network: Network) -> dict[str, "Criterion"]:
        """The criterion at `position` among the objectives and requirements, in each scenario by its name."""
        (where, table), size = _tables(config)[position], len(network.candidates)
        if not config.scenarios or meaning_of(table.criterion).is_price:
            with located(where):
                return {"": self._built(table, network, np.arange(size), size)}
        found = {}
        for number, case in enumerate(config.in_scenarios):
            with _in_scenario(config, number), located(where):
                if where in scenarios.idle_requirements(config, number):
                    continue
                table, (local, numbers) = _tables(case)[position][1], self._scenario(config, number, network)
                if meaning_of(table.criterion).of_primaries and getattr(table, "of", None) is None:
                    # Values are comparable only if they are of the same variables.
                    usual, here = (getattr(net.plant, "primaries", ()) for net in (network, local))
                    if usual != here and len(usual) == len(here) and set(usual) <= set(local.position):
                        table = table.model_copy(update={"of": list(usual)})
                found[config.scenarios[number].name] = self._built(table, local, numbers, size)
        return found

    def _objective(self, config: Config, number: int, network: Network) -> "Criterion":
        criteria = self._criteria(config, number, network)
        if "" in criteria:
            return criteria[""]
        from snd_jax.criteria.scenarios import mean, worst

        if config.objective[number].over == "worst":
            return worst(criteria)
        return mean(criteria, [scenario.weight for scenario in config.scenarios])

    def _requirement(self, config: Config, number: int, network: Network) -> "Requirement":
        """One requirement that holds in every scenario. If limits differ, it is of the worst ratio."""
        criteria = self._criteria(config, len(config.objective) + number, network)
        from snd_jax.criteria.scenarios import worst
        from snd_jax.problem import Requirement

        name = f"require.{number} ({config.require[number].criterion})"
        pairs = zip(config.scenarios, config.in_scenarios, strict=True)
        cases = [case for scenario, case in pairs if scenario.name in criteria or "" in criteria]
        at_most: list[Any] = [case.require[number].at_most for case in cases or [config]]
        unit = "%" if getattr(config.require[number], "percent", False) else ""
        with located(f"require.{number}"):
            if "" in criteria:
                return Requirement(criteria[""], min(at_most), name=name, unit=unit)
            if all(limit == at_most[0] for limit in at_most):
                return Requirement(worst(criteria), at_most[0], name=name, unit=unit)
            parts = [Requirement(*pair) for pair in zip(criteria.values(), at_most, strict=True)]
            if min(scales := [part.at_most for part in parts]) <= 0:
                raise InputError("`at_most` differs between the scenarios, so it must be positive in each.")
            ratios = {scenario: part.criterion for scenario, part in zip(criteria, parts, strict=True)}
            requirement = Requirement(worst(ratios, scales=scales), 1.0, name=name)
            requirement.relative = True
            return requirement

    def problem(self, config: Config) -> "Problem":
        """The problem, whose `model` is the network."""
        network = self.network(config)
        rows, spacing = limits.rows(config.limits, network), limits.spacing(config.limits, network)
        objectives = {}
        for number, table in enumerate(config.objective):
            repeated = sum(other.criterion == table.criterion for other in config.objective) > 1
            name = f"{table.criterion}.{number}" if repeated else table.criterion
            objectives[name] = self._objective(config, number, network)
        require = [self._requirement(config, number, network) for number in range(len(config.require))]
        from snd_jax.problem import Problem

        replaceable = network.replaceable
        kinds = zip((candidate.kind for candidate in network.candidates), replaceable.tolist(), strict=True)
        with located("limits"):
            problem = Problem(
                objectives,
                count=None if replaceable.any() else config.limits.count,  # or else it is among the rows
                costs=network.costs,
                budget=config.limits.budget,
                require=require,
                installed=network.installed & ~replaceable,
                forbidden=network.forbidden,
                places=[candidate.place for candidate in network.candidates],
                per_place=network.per_place,
                kinds=list(kinds),
                model=network,
                constraints=limits.constraints(rows, len(network.candidates)) + spacing,
            )
            if config.limits.stages is None:
                return problem
            from snd_jax.config.stages import staged

            return staged(problem, config.limits.stages)
