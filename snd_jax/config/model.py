"""The top-level table of a config, and its validation."""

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
from snd_jax.config.limits import LimitsTable
from snd_jax.config.messages import plain
from snd_jax.config.overrides import assigned
from snd_jax.config.scenarios import MOST_SCENARIOS, ScenarioTable, with_common_keys, with_files_read
from snd_jax.config.tables.base import (
    CRITERIA,
    PLANTS,
    CriterionTable,
    Name,
    PlantTable,
    Table,
    file_name,
    folder,
    meaning_of,
)
from snd_jax.errors import InputError, located
from snd_jax.readers import read_catalogue
from snd_jax.search.registry import Settings

FORMAT = 3
MOST_SHOWN = 5  # errors

_TAGS = {
    key: [tag for table in tables for tag in table.tags()]
    for key, tables in (("kind", PLANTS), ("criterion", CRITERIA))
}


class StartKey(Table):
    """The key of [search] that names sensors, and so is not among the settings."""

    start: list[Name] | None = None
    """A design to improve on, with its sensors named as for `--design`. Installed sensors need no naming."""


if TYPE_CHECKING:
    AnyPlant = PlantTable
    AnyCriterion = CriterionTable
    SearchTable = StartKey
else:
    AnyPlant = Annotated[functools.reduce(operator.or_, PLANTS), Field(discriminator="kind")]
    AnyCriterion = Annotated[functools.reduce(operator.or_, CRITERIA), Field(discriminator="criterion")]
    SearchTable = create_model(
        "SearchTable",
        __base__=StartKey,
        **{key.name: (key.type, key.default) for key in dataclasses.fields(Settings)},
    )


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


class ReportTable(Table):
    """[report]: how the results are shown. It changes no design."""

    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Show intervals at this level, such as 0.95, beside each standard deviation."""


class Config(Table):
    """A sensor network design problem for snd_jax."""

    format: Literal[3] = 3
    """The version of the config format. A config of format 1 or 2 is read too, and means what it did."""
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
    scenarios: Annotated[list[ScenarioTable], Field(max_length=MOST_SCENARIOS)] = Field(default_factory=list)
    """One `[[scenarios]]` table for each way in which the plant is run. One design serves them all."""
    search: SearchTable = Field(default_factory=SearchTable)
    """Which search runs, and its settings."""
    report: ReportTable = Field(default_factory=ReportTable)
    """How the results are shown."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """A list of values for each of some keys, named as for `--set`. Every combination is run. Keys that
    are named together, split by commas, [move together](experiments.md#keys-that-move-together)."""

    _notes: tuple[str, ...] = PrivateAttr(())
    _adopted: tuple[str, ...] = PrivateAttr(())
    _in_scenarios: tuple["Config", ...] = PrivateAttr(())

    @field_validator("search")
    @classmethod
    def _settings_in_range(cls, table: Table) -> Table:
        Settings(**table.model_dump(exclude={"start"}))
        return table

    @model_validator(mode="after")
    def _limits_in_their_place(self) -> "Config":
        for number, table in enumerate(self.require):
            if table.at_most is None:
                raise InputError(f"require.{number}: `at_most` is missing. A requirement needs its limit.")
        if any(table.at_most is not None for table in self.objective):
            raise InputError("objective: `at_most` belongs in a [[require]] table.")
        for number, table in enumerate(self.require):
            if table.over != "worst" and "over" in table.model_fields_set:
                raise InputError(
                    f"require.{number}: a requirement holds in every scenario, so it takes no `over`."
                )
        return self

    @model_validator(mode="after")
    def _stages_have_a_measure(self) -> "Config":
        if self.limits.stages and (
            len(self.objective) > 1 or meaning_of(self.objective[0].criterion).is_price
        ):
            raise InputError(
                "limits.stages: the budgets settle what is spent, so there must be one objective, and not a "
                'price. Minimise what each stage should improve, such as criterion = "precision".'
            )
        return self

    @model_validator(mode="after")
    def _scenarios_are_distinct(self) -> "Config":
        names = [scenario.name for scenario in self.scenarios]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"scenarios: two have the name {name!r}. Give each its own.")
        if names and not any(scenario.weight for scenario in self.scenarios):
            raise InputError("scenarios: every `weight` is 0. Give at least one a positive weight.")
        return self

    @property
    def in_scenarios(self) -> tuple["Config", ...]:
        """The config of each scenario."""
        return self._in_scenarios

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the rows and columns of the config's files that are not used, and on conversions."""
        return self._notes

    @property
    def adopted(self) -> tuple[str, ...]:
        """The keys of [plant] whose names were not given, but taken from the labels of a matrix file."""
        return self._adopted

    @property
    def settings(self) -> Settings:
        return Settings(**self.search.model_dump(exclude={"start"}))

    def resolved(self) -> dict[str, Any]:
        """The keys that were given, with every file read in, ready for JSON and for `validate`."""
        data: dict[str, Any] = {"format": FORMAT}
        data |= self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
        for written, config in zip(data.get("scenarios", []), self.in_scenarios, strict=True):
            if "set" in written:
                written["set"] = with_files_read(written["set"], config.resolved(), data)
        return data | {"objective": data["objective"][0]} if len(self.objective) == 1 else data


def migrated(data: dict[str, Any]) -> dict[str, Any]:
    """A config of any earlier format in the present one. Each format adds keys, and changes none."""
    version = data.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"format: {version} is newer than this release reads. Upgrade snd_jax.")
    return data | {"format": FORMAT} if type(version) is int and version in (1, 2) else data


def validate(data: dict[str, Any], base: Path, allow_code: bool) -> Config:
    """Check `data` and each of its scenarios, and read the files that they name, relative to `base`."""
    data = with_common_keys(migrated(data))
    config = _checked(data, base, allow_code)
    # A scenario's files are converted to the units of the rest.
    units = {"currency": config.currency, "plant.flow_unit": getattr(config.plant, "flow_unit", None)}
    common = {key: unit for key, unit in units.items() if unit} | {"scenarios": None}
    found = []
    for number, scenario in enumerate(config.scenarios):
        with located(f"scenarios.{number} ({scenario.name!r})"):
            try:
                written = assigned(data, common | scenario.set)
            except InputError:  # the key may lie inside a file, as "plant.streams.S1.flow" does
                read = config.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
                written = assigned(read, common | scenario.set)
            found.append(_checked(written, base, allow_code))
            if _question(found[-1]) != _question(config):
                raise InputError("`set` cannot change which criteria there are, or `over`.")
    config._in_scenarios = tuple(found)
    config._notes = tuple(dict.fromkeys(note for case in (config, *found) for note in case.notes))
    return config


def _question(config: Config) -> list[list[tuple[str, str]]]:
    return [
        [(table.criterion, table.over) for table in tables] for tables in (config.objective, config.require)
    ]


def _checked(data: dict[str, Any], base: Path, allow_code: bool) -> Config:
    """One config, without its scenarios' own."""
    data, notes = read_tables(data, base)
    try:
        config = Config.model_validate(data, context={"folder": base, "allow_code": allow_code})
    except ValidationError as failure:
        homes: dict[str, Sequence[type[Table]]] = {
            "": [Config],
            "limits": [LimitsTable],
            "search": [SearchTable],
            "report": [ReportTable],
            "sensors": [SensorTable],
            "plant": PLANTS,
            "objective": CRITERIA,
        }
        messages = list(dict.fromkeys(plain(error, data, _TAGS, homes) for error in failure.errors()))
        rest = [f"... and {len(messages) - MOST_SHOWN} more."] * (len(messages) > MOST_SHOWN)
        raise InputError("\n".join(messages[:MOST_SHOWN] + rest)) from None
    config._notes = notes
    return match_labels(config)
