"""The plant kind `random`."""

import functools
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from snd_jax.config.tables.base import PlantTable, register
from snd_jax.config.tables.steady_plants import FlowsheetTable
from snd_jax.errors import InputError
from snd_jax.plants.base import MOST_PLACES, Plant
from snd_jax.plants.flowsheet import MOST_STREAMS
from snd_jax.plants.linear import measurements
from snd_jax.plants.seeded import matrices
from snd_jax.plants.seeded.sites import site
from snd_jax.plants.state_space import state_space

PROCESS_NOISE = 0.1
MOST_ENTRIES = 20_000_000

stream_table = functools.lru_cache(maxsize=4)(site)


@register
class RandomTable(PlantTable):
    """A made-up plant for [experiments](experiments.md#random-plants), which depends on these keys alone. It
    offers sensors of its own, unless the config has `[[sensors]]`."""

    kind: Literal["random"]
    family: Literal["gaussian", "correlated", "flowsheet", "state_space"] = "gaussian"
    """What the plant is like."""
    candidates: Annotated[int, Field(ge=1, le=MOST_STREAMS)]
    """The number of places, which for a flowsheet are its streams."""
    unknowns: Annotated[int, Field(ge=1, le=MOST_STREAMS)] | None = None
    """The number of unknowns, independent flows or states; default: half of `candidates`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Picks one plant of the family."""
    correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.9
    """For `correlated`: the correlation between the rows of neighbouring places."""

    @property
    def _unknowns(self) -> int:
        return self.unknowns or max(self.candidates // 2, 1)

    @model_validator(mode="after")
    def _fits_in_memory(self) -> "RandomTable":
        rows, columns = self.candidates, self._unknowns
        if self.family != "flowsheet" and (columns > MOST_PLACES or rows * columns > MOST_ENTRIES):
            raise InputError(
                f"{rows:,} `candidates` by {columns:,} `unknowns` is too large. The limits are "
                f"{MOST_PLACES:,} unknowns and {MOST_ENTRIES:,} entries."
            )
        return self

    def _streams(self) -> list[dict[str, Any]]:
        return stream_table(self.candidates, self.seed, self.unknowns)

    def build(self) -> Plant:
        shape = self.candidates, self._unknowns
        if self.family == "flowsheet":
            return FlowsheetTable.model_validate({"kind": "flowsheet", "streams": self._streams()}).build()
        if self.family == "correlated":
            return measurements(matrices.correlated_rows(*shape, self.seed, self.correlation))
        rows = matrices.gaussian_rows(*shape, self.seed)
        if self.family == "state_space":
            return state_space(matrices.stable_transition(self._unknowns, self.seed), rows, PROCESS_NOISE)
        return measurements(rows)

    def own_sensors(self) -> list[dict[str, Any]]:
        if self.family == "flowsheet":
            return [{key: [row[key] for row in self._streams()] for key in ("sd", "cost")}]
        return [{"variance": 1.0, "cost": matrices.prices(self.candidates, self.seed).tolist()}]
