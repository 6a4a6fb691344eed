"""The schema of a config."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from snd_jax.config.catalogue import SensorTable
from snd_jax.config.files import read_tables
from snd_jax.config.labels import match_labels
from snd_jax.config.messages import plain
from snd_jax.config.tables.base import (
    CRITERIA,
    PLANTS,
    CriterionTable,
    Name,
    NonNegative,
    PlantTable,
    Table,
    file_name,
    folder,
)
from snd_jax.errors import InputError
from snd_jax.readers import read_catalogue
from snd_jax.search.registry import Settings

FORMAT = 1
MOST_SHOWN = 5  # errors

_TAGS = {
    key: [tag for table in tables for tag in table.tags()]
    for key, tables in (("kind", PLANTS), ("criterion", CRITERIA))
}

if TYPE_CHECKING:
    AnyPlant = PlantTable
    AnyCriterion = CriterionTable
    SearchTable = Table
else:
    AnyPlant = Annotated[functools.reduce(operator.or_, PLANTS), Field(discriminator="kind")]
    AnyCriterion = Annotated[functools.reduce(operator.or_, CRITERIA), Field(discriminator="criterion")]
    SearchTable = create_model(
        "SearchTable",
        __base__=Table,
        **{key.name: (key.type, key.default) for key in dataclasses.fields(Settings)},
    )


class LimitsTable(Table):
    """[limits]: how much may be bought, and what is already there."""

    count: Annotated[int, Field(ge=0)] | None = None
    """Buy exactly this many new sensors."""
    budget: NonNegative | None = None
    """The most that the new sensors may cost."""
    installed: list[Name] = Field(default_factory=list)
    """Sensors that are there already, as `place`, `place:sensor` or `place@period`. They are free, and are
    not counted."""
    forbidden: list[Name] = Field(default_factory=list)
    """Places, or single candidates, that are not to be bought."""
    per_place: Annotated[int, Field(ge=1, le=100)] = 1
    """The most sensors at one place, installed ones included."""


def _several(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _criteria(value: Any, info: ValidationInfo) -> Any:
    for entry in value if isinstance(value, list) else [value]:
        if isinstance(entry, str):
            heading = f"[[{info.field_name}]]" if isinstance(value, list) else f"[{info.field_name}]"
            raise InputError(f'must be a table. Write {heading}, and criterion = "{entry}" below it.')
    return _several(value)


def _sensors(value: Any, info: ValidationInfo) -> Any:
    return read_catalogue(folder(info) / file_name(value)) if isinstance(value, str) else _several(value)


Criteria = Annotated[
    list[AnyCriterion], BeforeValidator(_criteria, json_schema_input_type=list[AnyCriterion] | AnyCriterion)
]
Sensors = Annotated[
    list[SensorTable], BeforeValidator(_sensors, json_schema_input_type=list[SensorTable] | SensorTable | str)
]


class Config(Table):
    """A sensor network design problem for snd_jax."""

    format: Literal[1] = 1
    """The version of the config format; default: the newest."""
    title: str = ""
    """The heading of the report."""
    currency: Name | None = None
    """The currency of every price and budget, such as `"EUR"` or `"kEUR"`; default: the one that the
    catalogue or the stream table states."""
    plant: AnyPlant
    """What is to be measured. `kind` selects its keys."""
    sensors: Sensors = Field(default_factory=list)
    """One `[[sensors]]` table per sensor type on offer, or a [catalogue
    file](input-files.md#sensor-catalogue) as CSV or xlsx."""
    objective: Annotated[Criteria, Field(min_length=1)]
    """The criterion to minimise. Two or more `[[objective]]` tables ask for the Pareto front."""
    require: Criteria = Field(default_factory=list)
    """One `[[require]]` table per further criterion, each with its limit `at_most`."""
    limits: LimitsTable = Field(default_factory=LimitsTable)
    """How much may be bought, and what is already there."""
    search: SearchTable = Field(default_factory=SearchTable)
    """Which search runs, and its settings."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """A list of values for each of some keys, named as for `--set`. Every combination is run."""

    _notes: tuple[str, ...] = PrivateAttr(())

    @field_validator("search")
    @classmethod
    def _settings_in_range(cls, table: Table) -> Table:
        Settings(**table.model_dump())
        return table

    @model_validator(mode="after")
    def _limits_in_their_place(self) -> "Config":
        for number, table in enumerate(self.require):
            if table.at_most is None:
                raise InputError(f"require.{number}: `at_most` is missing. A requirement needs its limit.")
        if any(table.at_most is not None for table in self.objective):
            raise InputError("objective: `at_most` belongs in a [[require]] table.")
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the rows and columns of the config's files that are not used, and on conversions."""
        return self._notes

    @property
    def settings(self) -> Settings:
        return Settings(**self.search.model_dump())

    def resolved(self) -> dict[str, Any]:
        """The keys that were given, with every file read in, ready for JSON and for `validate`."""
        data: dict[str, Any] = {"format": FORMAT}
        data |= self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
        return data | {"objective": data["objective"][0]} if len(self.objective) == 1 else data


def validate(data: dict[str, Any], base: Path, allow_code: bool) -> Config:
    """Check `data` and read the files that it names, relative to `base`."""
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"format: {data['format']} is newer than this release reads. Upgrade snd_jax.")
    data, notes = read_tables(data, base)
    try:
        config = Config.model_validate(data, context={"folder": base, "allow_code": allow_code})
    except ValidationError as failure:
        homes: dict[str, Sequence[type[Table]]] = {
            "": [Config],
            "limits": [LimitsTable],
            "search": [SearchTable],
            "sensors": [SensorTable],
            "plant": PLANTS,
            "objective": CRITERIA,
        }
        messages = list(dict.fromkeys(plain(error, data, _TAGS, homes) for error in failure.errors()))
        rest = [f"... and {len(messages) - MOST_SHOWN} more."] * (len(messages) > MOST_SHOWN)
        raise InputError("\n".join(messages[:MOST_SHOWN] + rest)) from None
    config._notes = notes
    return match_labels(config)
