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
    Meaning,
    Name,
    Names,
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
    """A linear dynamic model. See [Kalman filtering](kalman.md)."""

    kind: Literal["state_space"]
    A: Matrix
    """The state matrix."""
    C: Matrix | None = None
    """What each place reads of the states; default: each state."""
    Q: Covariance
    """The process noise: a covariance per step, or an intensity if `continuous`."""
    dt: Positive = 1.0
    """The length of one step."""
    continuous: bool = False
    """`true` if the model is dx/dt = A x + w, which is discretised exactly with the step `dt`."""
    states: list[Name] | None = None
    """A name for each state; default: x1, x2, ..."""
    names: list[Name] | None = None
    """A name for each place; default: y1, y2, ..."""
    nominal: Figures | None = None
    """The usual reading at each place, to which percentages refer."""
    B: Matrix | None = None
    """The gains of unknown inputs on the states. The inputs become states that follow a random walk."""
    D: Matrix | None = None
    """The gains of the unknown inputs on the readings."""
    inputs: list[Name] | None = None
    """A name for each unknown input."""
    input_noise: Covariance | None = None
    """The covariance of the unknown inputs' random walk."""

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

    of: Names | None = None
    """The variables whose variances count; default: the states, or the places of a flowsheet."""

    horizon: Annotated[int, Field(ge=1)] | None = None
    """The number of steps; default: the steady state."""
    P0: Covariance | None = None
    """The covariance of the states at step 0; default: the process noise."""
    weights: Figures | None = None
    """A factor on the variance of each variable of `of`; default: 1."""
    worst: bool = False
    """Take the largest weighted variance, not the sum."""

    def sampling_horizon(self) -> int | None:
        return self.horizon

    def arguments(self, network: Network, plant: StateSpace) -> dict[str, Any]:
        names = self.of or plant.interest or plant.states
        return self.model_dump(include={"horizon", "P0", "weights", "worst"}) | {
            "A": plant.A,
            "C": plant.C[network.at],
            "Q": plant.Q,
            "variance": network.variances if network.covariance is None else None,
            "covariance": network.covariance,
            "of": plant.combinations(names),
            "names": names,
            "free": plant.free,
            "places": network.at.tolist(),
        }


@register
class KalmanTable(FilterTable):
    """The sum of the filtered variances, in the steady state or at the horizon."""

    meaning = Meaning("filtered variance", "variance", in_time=True)

    criterion: Literal["kalman"]
    average: bool = False
    """Take the mean over the horizon, not its last step."""
    unmeasured_variance: Positive | None = None
    """The variance of a stand-in reading at each place with no sensor; default: no reading."""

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
    """The sum of the filtered variances over steps 1 to `horizon`, with each sensor read at its period. With
    no horizon, it is their mean per step in the periodic steady state."""

    meaning = Meaning("summed variance", "variance", in_time=True)

    criterion: Literal["multirate"]

    def build(self, network: Network) -> "Criterion":
        arguments = self.arguments(network, _dynamics(network))
        from snd_jax.criteria.kalman.builders import multirate

        return multirate(periods=_periods(network), **arguments)


@register
class ObservabilityTable(CriterionTable):
    """The number of states less the observability rank. Require `at_most = 0`."""

    meaning = Meaning(in_time=True)

    criterion: Literal["observability"]

    def build(self, network: Network) -> "Criterion":
        plant = _dynamics(network)
        from snd_jax.criteria.kalman.observability import observability

        free = None if plant.free is None else plant.free[0]
        return observability(
            plant.A if plant.generator is None else plant.generator,
            plant.C[network.at],
            _periods(network),
            continuous=plant.generator is not None,
            dt=plant.dt,
            free=free,
            names=plant.states,
        )
