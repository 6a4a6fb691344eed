"""An ODE plant in scaled deviations, as compiled code takes it. Traced code."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from snd_jax.kernels.pytree import Leaf, pytree, static

if TYPE_CHECKING:
    from snd_jax.kernels.integrate import Accuracy

Equations = Callable[[Array, Array, Array], Any]


def as_vector(value: Any) -> Array:
    """What a user's function returned, as a vector of floats."""
    return jnp.atleast_1d(jnp.asarray(value, float))


@pytree
class Deviations:
    """The model in scaled deviations from its starting point, with the parameters of interest free."""

    state: Float[Leaf, " n"]
    state_scales: Float[Leaf, " n"]
    values: Float[Leaf, " parameters"]
    moves: Float[Leaf, "parameters q"]  # the change in every parameter per scaled unit of a free one
    inputs: Float[Leaf, " inputs"]
    nominal: Float[Leaf, " places"]
    accuracy: "Accuracy"
    f: Equations = static()
    h: Equations = static()

    def _point(self, state: Array, parameters: Array) -> tuple[Array, Array, Array]:
        moved = (self.moves * parameters).sum(axis=1)
        return self.state + self.state_scales * state, self.values + moved, self.inputs

    def rates(self, state: Array, parameters: Array) -> Float[Array, " n"]:
        return as_vector(self.f(*self._point(state, parameters))) * (1 / self.state_scales)

    def readings(self, state: Array, parameters: Array) -> Float[Array, " places"]:
        return as_vector(self.h(*self._point(state, parameters))) - self.nominal


@pytree
class Transient:
    """The nominal run and a run's departure from it, as one state of twice the length.

    The two share their steps, so the errors of integration cancel in the departure. Its readings are those of
    the run less the nominal ones at the same time.
    """

    model: Deviations
    linear: bool = static()  # whether the departure follows the sensitivity equations

    @property
    def accuracy(self) -> "Accuracy":
        return self.model.accuracy

    @property
    def nominal(self) -> Float[Array, " places"]:
        return self.model.nominal

    def _both(self, function: Callable[..., Array], state: Array, parameters: Array) -> tuple[Array, Array]:
        (nominal, departure), unchanged = jnp.split(state, 2), jnp.zeros_like(parameters)
        if self.linear:
            return jax.jvp(function, (nominal, unchanged), (departure, parameters))
        values = jax.vmap(function)(
            jnp.stack([nominal, nominal + departure]), jnp.stack([unchanged, parameters])
        )
        return values[0], values[1] - values[0]

    def rates(self, state: Array, parameters: Array) -> Float[Array, " twice"]:
        return jnp.concatenate(self._both(self.model.rates, state, parameters))

    def readings(self, state: Array, parameters: Array) -> Float[Array, " places"]:
        return self._both(self.model.readings, state, parameters)[1]
