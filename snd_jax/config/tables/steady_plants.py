"""The plant kinds `flowsheet`, `balances` and `measurements`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from snd_jax.config.tables.base import (
    Covariance,
    Figures,
    Matrix,
    Name,
    NonNegative,
    PlantTable,
    Positive,
    Table,
    file_name,
    folder,
    register,
)
from snd_jax.errors import InputError
from snd_jax.plants import linear
from snd_jax.plants.base import Plant
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.readers import read_streams

End = Annotated[Name | None, BeforeValidator(lambda value: None if value == "" else value)]


class StreamRow(Table):
    """One stream, and the meter that the stream table offers on it."""

    name: Name
    source: End = Field(None, alias="from")
    target: End = Field(None, alias="to")
    flow: float | None = None
    cost: NonNegative | None = None
    installed: bool = False
    percent: Positive | None = None
    sd: Positive | None = None
    variance: Positive | None = None

    @model_validator(mode="after")
    def _joins_something(self) -> "StreamRow":
        if self.source is None and self.target is None:
            raise InputError("the stream has neither `from` nor `to`. Give it a unit at one end at least.")
        return self


def _streams(value: Any, info: ValidationInfo) -> Any:
    return read_streams(folder(info) / file_name(value)) if isinstance(value, str) else value


@register
class FlowsheetTable(PlantTable):
    kind: Literal["flowsheet"]
    streams: Annotated[
        list[StreamRow], BeforeValidator(_streams, json_schema_input_type=list[StreamRow] | str)
    ]
    surroundings: list[Name] = Field(default_factory=list)
    tanks: list[Name] = Field(default_factory=list)
    holdups: Figures | None = None
    process_noise: Covariance | None = None
    dt: Positive = 1.0
    exact_junctions: bool = False

    def build(self) -> Plant:
        return flowsheet(
            [Stream(row.name, row.source, row.target, row.flow) for row in self.streams],
            surroundings=self.surroundings,
            tanks=self.tanks,
            holdups=self.holdups,
            process_noise=self.process_noise,
            dt=self.dt,
            exact_junctions=self.exact_junctions,
        )


@register
class BalancesTable(PlantTable):
    kind: Literal["balances"]
    matrix: Matrix
    variables: list[Name] | None = None
    nominal: Figures | None = None

    def build(self) -> Plant:
        return linear.balances(self.matrix, self.variables, self.nominal)


@register
class MeasurementsTable(PlantTable):
    kind: Literal["measurements"]
    rows: Matrix
    names: list[Name] | None = None
    prior: Covariance | None = None

    def build(self) -> Plant:
        return linear.measurements(self.rows, self.names, self.prior)
