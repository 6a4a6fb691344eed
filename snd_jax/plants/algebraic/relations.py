"""Any steady-state plant as functions that JAX can trace and batch, before they are linearised."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.plants.algebraic.components import flow_balances
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.formulas.systems import Bilinear, Jacobian, System
from snd_jax.plants.linear import LinearPlant


@dataclass(frozen=True, eq=False)
class Relations:
    """A plant's residuals, variables and readings as functions of x, which has the shape `(..., variables)`.

    >>> from snd_jax.plants.linear import balances
    >>> tee = relations(balances([[1, -1, -1]], nominal=[4, 1, 3], quantities={"split": "x2 / x1"}))
    >>> tee.residuals([8.0, 2.0, 5.0]).tolist(), tee.values([8.0, 2.0, 5.0]).tolist()
    ([1.0], [8.0, 2.0, 5.0, 0.25])
    """

    plant: LinearPlant
    system: System

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the entries of x: the plant's variables without its quantities."""
        return self.plant.variables[
            : len(self.plant.variables) - len(self.plant.places) + len(self.plant.own_places)
        ]

    @property
    def nominal(self) -> Floats:
        """The nominal x, with NaN where it is not given."""
        plant, count = self.plant, len(self.plant.own_places)
        if self._reads_variables:
            return plant.nominal[:count]
        if np.isnan(plant.nominal[:count]).any():
            return np.full(len(self.variables), np.nan)
        return np.asarray(np.linalg.lstsq(plant.rows[:count], plant.nominal[:count])[0], np.float64)

    @property
    def equations(self) -> tuple[str, ...]:
        """What to call each residual. Some may follow from the others."""
        return self.system.names

    @property
    def sparsity(self) -> tuple[Ints, Ints]:
        """The rows and the columns of the entries of the residuals' Jacobian that can be other than 0."""
        return self.system.sparsity

    @property
    def is_linear(self) -> bool:
        """Whether the residuals and the quantities are all linear in x, perhaps with a constant."""
        formulas = self.plant.quantities.formulas if self.plant.quantities else ()
        return self.system.is_linear and all(formula.is_linear for formula in formulas)

    @property
    def _reads_variables(self) -> bool:
        return self.plant.places == self.plant.variables

    def linearised(self, x: Floats) -> tuple[Floats, Jacobian]:
        """The residuals and their Jacobian at one point, on the host, with limits taken at a 0/0."""
        return self.system.linearised(x, np.abs(x))

    def residuals(self, x: Any) -> Any:
        """The balances or equations, which are 0 where they hold."""
        return self.system.residuals(_floats(x))

    def values(self, x: Any) -> Any:
        """Each of the plant's `variables`: x, and then the quantities."""
        return self._with_quantities(_floats(x), _floats(x))

    def readings(self, x: Any) -> Any:
        """What a sensor without noise reads at each of the plant's `places`."""
        return self._with_quantities(self._own_readings(_floats(x)), _floats(x))

    def _own_readings(self, x: Any) -> Any:
        if self._reads_variables:
            return x
        return x @ self.plant.rows[: len(self.plant.own_places)].T.astype(x.dtype)

    def _with_quantities(self, first: Any, x: Any) -> Any:
        import jax.numpy as jnp

        if self.plant.quantities is None:
            return first
        inputs = x if self._reads_variables else jnp.concatenate([x, self._own_readings(x)], axis=-1)
        return jnp.concatenate([first, self.plant.quantities.traced(inputs)], axis=-1)


def relations(plant: LinearPlant) -> Relations:
    """The relations of a flowsheet, or of a plant of `equations`, `balances` or `measurements`."""
    if isinstance(plant, Flowsheet):
        return Relations(plant, flow_balances(plant))
    return Relations(plant, plant.system or Bilinear.of_matrix(np.zeros((0, 0)), ()))


def _floats(x: Any) -> Any:
    import jax.numpy as jnp

    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
