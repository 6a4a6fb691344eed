"""The plant kind `state_space`, and the criteria `kalman`, `multirate` and `observability`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snd_jax.config.tables.base import (
    Covariance,
    CriterionTable,
    Figures,
    InterestTable,
    Matrix,
    Name,
    PlantTable,
    Positive,
    register,
)
from snd_jax.errors import InputError
from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network
from snd_jax.plants.state_space import Dynamic, StateSpace, state_space

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


@register
class StateSpaceTable(PlantTable):
    kind: Literal["state_space"]
    A: Matrix
    C: Matrix | None = None
    Q: Covariance
    dt: Positive = 1.0
    continuous: bool = False
    states: list[Name] | None = None
    names: list[Name] | None = None
    nominal: Figures | None = None
    B: Matrix | None = None
    D: Matrix | None = None
    inputs: list[Name] | None = None
    input_noise: Covariance | None = None

    def build(self) -> Plant:
        return state_space(**self.model_dump(exclude={"kind"}))


def _dynamics(network: Network) -> StateSpace:
    if not isinstance(network.plant, Dynamic):
        raise InputError("This criterion needs a plant of kind `state_space`, `flowsheet` or `ode`.")
    return network.plant.dynamics()


def _periods(network: Network) -> list[int]:
    return [candidate.period or 1 for candidate in network.candidates]


class FilterTable(InterestTable):
    """The keys that `kalman` and `multirate` share."""

    horizon: Annotated[int, Field(ge=1)] | None = None
    P0: Covariance | None = None
    weights: Figures | None = None
    worst: bool = False

    def sampling_horizon(self) -> int | None:
        return self.horizon

    def arguments(self, network: Network, plant: StateSpace) -> dict[str, Any]:
        names = self.of or plant.interest or plant.states
        return self.model_dump(include={"horizon", "P0", "weights", "worst"}) | {
            "A": plant.A,
            "C": plant.C[network.at],
            "Q": plant.Q,
            "variance": network.independent_variances(),
            "of": plant.combinations(names),
            "names": names,
            "free": plant.free,
            "places": network.at.tolist(),
        }


@register
class KalmanTable(FilterTable):
    criterion: Literal["kalman"]
    average: bool = False
    unmeasured_variance: Positive | None = None

    def build(self, network: Network) -> "Criterion":
        plant = _dynamics(network)
        if max(_periods(network)) > 1:
            raise InputError("`kalman` reads every sensor at every step. With `periods`, use `multirate`.")
        arguments = self.arguments(network, plant)
        if self.unmeasured_variance is not None:
            if network.per_place > 1:
                raise InputError("`unmeasured_variance` stands in for one sensor, so `per_place` must be 1.")
            if len(bare := np.delete(plant.C, network.at, axis=0)):
                rows, variances = plant.free or (bare[:0], [])
                weak = np.full(len(bare), self.unmeasured_variance)
                arguments["free"] = np.vstack([rows, bare]), np.append(variances, weak)
        from snd_jax.criteria.kalman.builders import kalman

        return kalman(average=self.average, unmeasured_variance=self.unmeasured_variance, **arguments)


@register
class MultirateTable(FilterTable):
    criterion: Literal["multirate"]

    def build(self, network: Network) -> "Criterion":
        arguments = self.arguments(network, _dynamics(network))
        from snd_jax.criteria.kalman.builders import multirate

        return multirate(periods=_periods(network), **arguments)


@register
class ObservabilityTable(CriterionTable):
    criterion: Literal["observability"]

    def build(self, network: Network) -> "Criterion":
        plant = _dynamics(network)
        from snd_jax.criteria.kalman.observability import observability

        free = None if plant.free is None else plant.free[0]
        return observability(plant.A, plant.C[network.at], _periods(network), free=free, names=plant.states)
