"""The schema of a config, and its errors in plain words."""

import dataclasses
import functools
import operator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from snd_jax.errors import InputError, suggest
from snd_jax.readers import read_catalogue
from snd_jax.search.registry import Settings
from snd_jax.study.catalogue import SensorTable
from snd_jax.study.tables.base import (
    CRITERIA,
    PLANTS,
    CriterionTable,
    Name,
    NonNegative,
    PlantTable,
    Table,
    folder,
)

FORMAT = 1

_TAGS = {
    key: [tag for table in tables for tag in get_args(table.model_fields[key].annotation)]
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
    count: Annotated[int, Field(ge=0)] | None = None
    budget: NonNegative | None = None
    installed: list[Name] = Field(default_factory=list)
    forbidden: list[Name] = Field(default_factory=list)
    per_place: Annotated[int, Field(ge=1, le=100)] = 1


def _several(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _sensors(value: Any, info: ValidationInfo) -> Any:
    return read_catalogue(folder(info) / value) if isinstance(value, str) else _several(value)


Criteria = Annotated[
    list[AnyCriterion], BeforeValidator(_several, json_schema_input_type=list[AnyCriterion] | AnyCriterion)
]
Sensors = Annotated[
    list[SensorTable], BeforeValidator(_sensors, json_schema_input_type=list[SensorTable] | str)
]


class Config(Table):
    """A sensor network design problem for snd_jax."""

    format: Literal[1] = 1
    title: str = ""
    plant: AnyPlant
    sensors: Sensors = Field(default_factory=list)
    objective: Annotated[Criteria, Field(min_length=1)]
    require: Criteria = Field(default_factory=list)
    limits: LimitsTable = Field(default_factory=LimitsTable)
    search: SearchTable = Field(default_factory=SearchTable)
    sweep: dict[str, Any] = Field(default_factory=dict)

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
    try:
        return Config.model_validate(data, context={"folder": base, "allow_code": allow_code})
    except ValidationError as failure:
        messages = list(dict.fromkeys(_plain(error, data) for error in failure.errors()))
        raise InputError("\n".join(messages[:5])) from None


def _plain(error: Any, data: Any) -> str:
    """One of pydantic's errors as `key.path: cause`, with the path as the user wrote it."""
    path = []
    for step in error["loc"]:
        inside = step in data if isinstance(data, dict) else isinstance(data, list) and isinstance(step, int)
        is_tag = isinstance(data, dict) and any(data.get(key) == step for key in _TAGS)
        if inside:
            path.append(str(step))
            data = data[step]
        elif not is_tag and not (isinstance(data, dict) and step == 0):
            path.append(str(step))
    context = error.get("ctx", {})
    key = context.get("discriminator", "").strip("'")
    match error["type"]:
        case "value_error":
            cause = str(context["error"])
        case "missing":
            cause = f"`{path.pop()}` is missing."
        case "union_tag_invalid":
            cause = f"unknown `{key}` {context['tag']!r}. {suggest(context['tag'], _TAGS[key])}"
        case "union_tag_not_found":
            cause = f"`{key}` is missing. It is one of: {', '.join(_TAGS[key])}."
        case "model_type" | "model_attributes_type" | "dict_type":
            cause = f"must be a table, not {error['input']!r:.60}."
        case _:
            cause = f"{error['msg'].replace('Input should', 'must')}, not {error['input']!r:.60}."
    if isinstance(data, dict) and isinstance(data.get("name"), str) and path:
        path[-1] += f" ({data['name']!r})"
    return f"{'.'.join(path)}: {cause}" if path else cause
