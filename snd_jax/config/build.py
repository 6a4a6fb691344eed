"""From a checked config to its network and its problem."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from snd_jax.config import catalogue
from snd_jax.config.model import Config
from snd_jax.config.tables.base import CriterionTable
from snd_jax.errors import InputError, InputWarning, located
from snd_jax.plants.candidates import Network
from snd_jax.plants.state_space import Dynamic

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion
    from snd_jax.problem import Problem

T = TypeVar("T")

KEPT = 32
IN_TIME = ("multirate", "observability", "kalman")  # the criteria that look at a sensor's period


def _tables(config: Config) -> list[tuple[str, CriterionTable]]:
    """The objectives and then the requirements, each with its key."""
    return [
        (key if key == "objective" and len(tables) == 1 else f"{key}.{number}", table)
        for key, tables in (("objective", config.objective), ("require", config.require))
        for number, table in enumerate(tables)
    ]


class Builder:
    """Builds problems, and keeps what the runs of a sweep share: plants, candidates and criteria."""

    def __init__(self) -> None:
        self._kept: list[tuple[Any, Any]] = []

    def _once(self, key: Any, build: Callable[[], T]) -> T:
        for known, built in self._kept:
            if known == key:
                return built
        built = build()
        self._kept = [(key, built), *self._kept[:KEPT]]
        return built

    def network(self, config: Config) -> Network:
        """The plant and its candidates. For most plants this needs no JAX."""
        with located("plant"):
            plant = self._once(config.plant, config.plant.build)
        horizons = {table.sampling_horizon() for table in config.objective + config.require} - {None}
        if len(horizons) > 1 and any(sensor.sample_cost is not None for sensor in config.sensors):
            raise InputError("The criteria differ in `horizon`, so it is unclear which samples are paid for.")
        in_time = any(table.criterion in IN_TIME for table in config.objective + config.require)
        if not in_time and any(len(sensor.periods or ()) > 1 for sensor in config.sensors):
            message = (
                "`periods` makes no difference to these criteria. `multirate` weighs how often to sample."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        limits, horizon = config.limits, next(iter(horizons), None)

        def build() -> Network:
            streams = getattr(config.plant, "streams", [])
            network, installed = catalogue.network(plant, config.sensors, streams, limits.per_place, horizon)
            with located("limits.installed"):
                named = network.mask(limits.installed)
            # A sensor that both the stream table and [limits] install is one sensor.
            with located(
                "plant.streams: an installed meter needs its noise, or its type in limits.installed"
            ):
                extra = [name for name in installed if not named[network.matching(name)].any()]
                network.mask(extra)
            with located("limits"):
                network = network.restricted(extra + limits.installed, limits.forbidden)
            return catalogue.priced(network, config.sensors, streams)

        key = (plant, config.sensors, limits.installed, limits.forbidden, limits.per_place, horizon)
        return self._once(key, build)

    def checked(self, config: Config) -> Network:
        """The network, after those checks of the question that need no JAX."""
        network, count = self.network(config), config.limits.count
        if count is not None and count > (room := int((network.fullest() & ~network.installed).sum())):
            raise InputError(
                f"limits: `count` is {count}, but there is room for only {room} new sensors. Lower it, or "
                "raise `per_place`."
            )
        for where, table in _tables(config):
            plant: Any = network.plant
            with located(where):
                if table.criterion in IN_TIME and isinstance(plant, Dynamic):
                    plant = self._once((plant, "in time"), plant.dynamics)
                if (names := getattr(table, "of", None)) and hasattr(plant, "combinations"):
                    plant.combinations(names)
        return network

    def _criterion(self, table: CriterionTable, network: Network) -> "Criterion":
        return self._once((network, table.model_copy(update={"at_most": None})), lambda: table.build(network))

    def problem(self, config: Config) -> "Problem":
        """The problem, whose `model` is the network."""
        network = self.network(config)
        objectives = {}
        for number, (where, table) in enumerate(_tables(config)[: len(config.objective)]):
            repeated = sum(other.criterion == table.criterion for other in config.objective) > 1
            name = f"{table.criterion}.{number}" if repeated else table.criterion
            with located(where):
                objectives[name] = self._criterion(table, network)
        from snd_jax.problem import Problem, Requirement

        require = []
        for number, table in enumerate(config.require):
            with located(f"require.{number}"):
                name = f"require.{number} ({table.criterion})"
                limit: Any = table.at_most
                require.append(Requirement(self._criterion(table, network), limit, name=name))
        with located("limits"):
            return Problem(
                objectives,
                count=config.limits.count,
                costs=network.costs,
                budget=config.limits.budget,
                require=require,
                installed=network.installed,
                forbidden=network.forbidden,
                places=[candidate.place for candidate in network.candidates],
                per_place=network.per_place,
                kinds=[candidate.kind for candidate in network.candidates],
                model=network,
            )
