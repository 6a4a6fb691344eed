"""The plant kind `equations`."""

from typing import Annotated, Literal

from pydantic import Field

from snd_jax.config.tables.base import register
from snd_jax.config.tables.steady_plants import SteadyPlantTable
from snd_jax.plants.algebraic.equations import from_text
from snd_jax.plants.base import Plant


@register
class EquationsTable(SteadyPlantTable):
    """Any steady-state equations, linearised at the nominal values. Every variable is a place. See
    [modelling a plant](modelling.md#equations)."""

    kind: Literal["equations"]
    nominal: Annotated[dict[str, float], Field(min_length=1)]
    """A table of the variables and their usual values, which are reconciled if the equations do not hold."""
    equations: Annotated[list[str], Field(min_length=1)]
    """The equations as text, such as `"F * cp * (T2 - T1) = Q"`."""
    constants: dict[str, float] = Field(default_factory=dict)
    """A table of named numbers that are known exactly."""

    def _plant(self) -> Plant:
        return from_text(self.equations, self.nominal, self.constants, self.quantities, "plant.equations")
