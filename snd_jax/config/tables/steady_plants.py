"""The plant kinds `flowsheet`, `balances` and `measurements`."""

import warnings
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
from snd_jax.plants.algebraic.components import component_balances
from snd_jax.plants.base import Plant
from snd_jax.plants.flowsheet import Flowsheet, Stream, flowsheet
from snd_jax.readers import read_streams

End = Annotated[Name | None, BeforeValidator(lambda value: None if value == "" else value)]


class StreamRow(Table):
    """One stream, and the meter that the stream table offers on it."""

    name: Name
    """A unique name, which is also the place of a sensor on this stream."""
    source: End = Field(None, alias="from")
    """The unit that the stream leaves; absent for a feed from the surroundings."""
    target: End = Field(None, alias="to")
    """The unit that the stream enters; absent for a product."""
    flow: float | None = None
    """The nominal flow, negative if it runs against the pipe as drawn. Percentages need it. Flows that do not
    balance get a warning."""
    cost: NonNegative | None = None
    """The price of a sensor here, for each sensor type that has no `cost`."""
    installation_cost: NonNegative | None = None
    """Added to the price of any sensor that is bought for this stream's flow."""
    installed: bool = False
    """`true` if a sensor is already on this stream."""
    percent: NonNegative | None = None
    """Offers a sensor named `meter` here, with this standard deviation in percent of the flow."""
    sd: NonNegative | None = None
    """In place of `percent`: the standard deviation in the flow's unit; 0 is an exact reading."""
    variance: NonNegative | None = None
    """In place of `percent`: the variance."""
    fractions: dict[str, NonNegative] = Field(default_factory=dict)
    """The nominal share of each of the plant's `components`, in any one unit per component."""

    @model_validator(mode="after")
    def _joins_something(self) -> "StreamRow":
        if self.source is None and self.target is None:
            raise InputError("the stream has neither `from` nor `to`. Give it a unit at one end at least.")
        return self


def _streams(value: Any, info: ValidationInfo) -> Any:
    return read_streams(folder(info) / file_name(value)) if isinstance(value, str) else value


@register
class FlowsheetTable(PlantTable):
    """Units joined by streams, with a mass balance at each unit. The places are the streams, then the
    tanks."""

    kind: Literal["flowsheet"]
    streams: Annotated[
        list[StreamRow], BeforeValidator(_streams, json_schema_input_type=list[StreamRow] | str)
    ]
    """A list of tables, or a file: a [stream table](input-files.md#stream-table) as CSV or xlsx, an EPANET
    network or an Aspen Plus report."""
    columns: dict[str, Name] = Field(default_factory=dict)
    """The header of the stream table that holds a key, such as `{ flow = "Winter flow" }`."""
    flow_unit: Name | None = None
    """The unit of every flow and `sd`, such as `"t/h"`. Figures in files are
    [converted](input-files.md#units-and-currency) to it; default: the first unit in the stream table."""
    closed: list[Name] = Field(default_factory=list)
    """Streams that carry no flow, such as a closed bypass. They are left out of the plant."""
    surroundings: list[Name] = Field(default_factory=list)
    """Named feeds and products: units that have no balance."""
    components: list[Name] = Field(default_factory=list)
    """Components that are balanced at every unit, as flow times fraction. Each adds the places
    `stream.component`. See [modelling a plant](modelling.md)."""
    splitters: list[Name] = Field(default_factory=list)
    """Units all of whose streams have one composition."""
    tanks: list[Name] = Field(default_factory=list)
    """Units with a hold-up, which is measured under the unit's name."""
    holdups: Figures | None = None
    """The nominal contents of each tank."""
    process_noise: Covariance | None = None
    """For the Kalman criteria: the covariance of one step's change in the streams, the tanks and then the
    other units."""
    dt: Positive = 1.0
    """The length of one step."""
    exact_junctions: bool = False
    """`true` keeps every unit that is not a tank exactly balanced in time; `process_noise` then leaves those
    units out."""

    def build(self) -> Plant:
        if not self.components and not self.splitters:
            return self._flowsheet()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The nominal values do not balance")  # they are reconciled
            sheet = self._flowsheet()
        return component_balances(
            sheet, self.components, [row.fractions for row in self.streams], self.splitters
        )

    def _flowsheet(self) -> Flowsheet:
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
    """Linear balances between variables, given as a matrix."""

    kind: Literal["balances"]
    matrix: Matrix
    """C in C x = 0, with one balance per row."""
    variables: list[Name] | None = None
    """The places: a name for each column; default: the header of the file, or x1, x2, ..."""
    nominal: Figures | None = None
    """The usual value of each variable, to which percentages refer."""

    def build(self) -> Plant:
        return linear.balances(self.matrix, self.variables, self.nominal)


@register
class MeasurementsTable(PlantTable):
    """Readings that are linear in some unknowns, given as a matrix."""

    kind: Literal["measurements"]
    rows: Matrix
    """What each place reads of the unknowns."""
    names: list[Name] | None = None
    """The places: a name for each row; default: the labels in the file, or y1, y2, ..."""
    unknowns: list[Name] | None = None
    """A name for each column; default: the header of the file, or x1, x2, ..."""
    prior: Covariance | None = None
    """The information matrix of the unknowns with no sensor."""

    def build(self) -> Plant:
        return linear.measurements(self.rows, self.names, self.prior, unknowns=self.unknowns)
