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
from snd_jax.errors import InputError, InputWarning
from snd_jax.plants import linear
from snd_jax.plants.algebraic.components import component_balances
from snd_jax.plants.base import Plant
from snd_jax.plants.flowsheet import Flowsheet, Stream, flowsheet
from snd_jax.plants.formulas.parser import zeroed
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
    tag: Name | None = None
    """The name under which the readings of its installed meter are recorded, such as `"FT-101"`."""
    percent: NonNegative | None = None
    """Offers a sensor named `meter` here, with this standard deviation in percent of the flow."""
    sd: NonNegative | None = None
    """In place of `percent`: the standard deviation in the flow's unit; 0 is an exact reading."""
    variance: NonNegative | None = None
    """In place of `percent`: the variance."""
    percent_of_range: NonNegative | None = None
    """In place of `percent`: the standard deviation in percent of the meter's `range`."""
    range: Positive | None = None
    """The meter's full scale, in the flow's unit."""
    fractions: dict[str, NonNegative] = Field(default_factory=dict)
    """The nominal share of each of the plant's `components`, in any one unit per component."""
    phases: dict[str, float] = Field(default_factory=dict)
    """The nominal flow of each of the plant's `phases`. One that is missing or 0 is known to be absent."""

    @model_validator(mode="before")
    @classmethod
    def _tagged_is_installed(cls, data: Any) -> Any:
        return {"installed": True} | data if isinstance(data, dict) and data.get("tag") else data

    @model_validator(mode="after")
    def _joins_something(self) -> "StreamRow":
        if self.source is None and self.target is None:
            raise InputError("the stream has neither `from` nor `to`. Give it a unit at one end at least.")
        return self


def _streams(value: Any, info: ValidationInfo) -> Any:
    return read_streams(folder(info) / file_name(value)) if isinstance(value, str) else value


def close_quantities(plant: dict[str, Any], gone: set[str]) -> set[str]:
    """Write 0 for the places of closed streams in the formulas of a [plant] table that is not yet checked.

    A quantity of nothing but such places is taken out. Returns the names of those.
    """
    zeros, dropped = gone | {f"{place}.flow" for place in gone}, set[str]()
    texts, by_stream = plant.get("quantities"), plant.get("stream_quantities")
    while isinstance(texts, dict):
        written = {
            name: zeroed(text, zeros) if isinstance(text, str) else text for name, text in texts.items()
        }
        plant["quantities"] = {name: text for name, text in written.items() if text is not None}
        dropped |= (names := written.keys() - plant["quantities"].keys())
        zeros |= names
        texts = plant["quantities"] if names else None
    if isinstance(by_stream, dict):
        lists = (plant.get(key) for key in ("components", "phases"))
        own = {
            "flow",
            *by_stream,
            *(str(name) for names in lists if isinstance(names, list) for name in names),
        }
        plant["stream_quantities"] = {
            name: (zeroed(text, zeros - own) or text) if isinstance(text, str) else text
            for name, text in by_stream.items()
        }
    return dropped


class SteadyPlantTable(PlantTable):
    """A plant at steady state. A subclass defines `_plant`."""

    quantities: dict[str, str] = Field(default_factory=dict)
    """A table of [quantities](modelling.md#quantities), such as `ratio = "a / b"`. Each is a further variable
    and place."""

    def _plant(self) -> Plant:
        raise TypeError(f"{type(self).__name__} must define `_plant`.")

    def build(self) -> Plant:
        try:
            return self._plant()
        except InputError as error:
            if str(error).startswith(("quantities.", "stream_quantities.")):
                raise InputError(f"plant.{error}") from None
            raise


@register
class FlowsheetTable(SteadyPlantTable):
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
    phases: list[Name] = Field(default_factory=list)
    """Further flows, such as water, each of which is [balanced as the flow is](modelling.md#phases). Each
    adds the places `stream.phase`."""
    stream_quantities: dict[str, str] = Field(default_factory=dict)
    """A table of formulas in `flow`, the phases and the components. Each adds the place `stream.name` on
    every stream where it is defined and can vary."""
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

    def _plant(self) -> Plant:
        if not self.phases and (row := next((row for row in self.streams if row.phases), None)):
            message = (
                f"The streams' `phases` are not used. List {next(iter(row.phases))!r} in `plant.phases`."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        is_reconciled = self.components or self.phases
        if not (is_reconciled or self.splitters or self.quantities or self.stream_quantities):
            return self._flowsheet()
        with warnings.catch_warnings():
            if is_reconciled:
                warnings.filterwarnings("ignore", "The nominal values do not balance")
            sheet = self._flowsheet()
        return component_balances(
            sheet,
            self.components,
            [row.fractions for row in self.streams],
            self.splitters,
            phases=self.phases,
            phase_flows=[row.phases for row in self.streams],
            quantities=self.quantities,
            stream_quantities=self.stream_quantities,
        )

    def _flowsheet(self) -> Flowsheet:
        return flowsheet(
            [Stream(row.name, row.source, row.target, row.flow, tag=row.tag) for row in self.streams],
            surroundings=self.surroundings,
            tanks=self.tanks,
            holdups=self.holdups,
            process_noise=self.process_noise,
            dt=self.dt,
            exact_junctions=self.exact_junctions,
        )


@register
class BalancesTable(SteadyPlantTable):
    """Linear balances between variables, given as a matrix."""

    kind: Literal["balances"]
    matrix: Matrix
    """C in C x = 0, with one balance per row."""
    variables: list[Name] | None = None
    """The places: a name for each column; default: the header of the file, or x1, x2, ..."""
    nominal: Figures | None = None
    """The usual value of each variable, to which percentages refer."""

    def _plant(self) -> Plant:
        return linear.balances(self.matrix, self.variables, self.nominal, quantities=self.quantities)


@register
class MeasurementsTable(SteadyPlantTable):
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
    nominal: Figures | None = None
    """The usual value of each unknown. Percentages need it, and so do quantities that are not linear."""

    def _plant(self) -> Plant:
        return linear.measurements(
            self.rows,
            self.names,
            self.prior,
            unknowns=self.unknowns,
            nominal=self.nominal,
            quantities=self.quantities,
        )
