"""What all tables of a config share: strict keys, matrices from files, and the two registries."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from snd_jax import arrays
from snd_jax.config.tables.matrix_files import from_file
from snd_jax.errors import InputError, suggest
from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


def folder(info: ValidationInfo) -> Path:
    """The config's folder, to which its paths are relative."""
    return (info.context or {}).get("folder", Path())


def code_allowed(info: ValidationInfo) -> bool:
    """Whether the user has passed --allow-code."""
    return (info.context or {}).get("allow_code", False)


def file_name(text: str) -> str:
    """`text`, unless TOML has read a Windows path's backslashes as escapes."""
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(
            f"{text!r} is not a file name. Write paths with forward slashes, or in single quotes."
        )
    return text


def _has_text(value: Any) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str | bool | dict)


def _matrix(value: Any, info: ValidationInfo) -> Any:
    return _numbers(value, info, "matrix")


def _numbers(value: Any, info: ValidationInfo, form: Literal["matrix", "list", "covariance"]) -> Any:
    if isinstance(value, str):
        if re.fullmatch(r"[-+\d\s.,;%$€£±\[\]]*", value):
            raise InputError(
                f'"{value}" is taken as a file name. Write numbers without quotes or units: 2, [1, 2].'
            )
        return from_file(file_name(value), folder(info), info.field_name or "", form)
    if isinstance(value, dict):
        raise InputError("must be a number or a list of numbers in order, not a table.")
    if _has_text(value):
        raise InputError("must hold numbers only, without quotes.")
    array = arrays.numbers(info.field_name or "value", value)
    if array.ndim > 2 or array.size == 0:
        raise InputError("must be a number, a list of numbers, a list of rows or a file name.")
    if form == "list" and array.ndim == 2 and min(array.shape) > 1:
        raise InputError(f"must be one number or one list, not a {array.shape[0]} × {array.shape[1]} matrix.")
    return (array.ravel() if form == "list" and array.ndim else array).tolist()


def _figures(value: Any, info: ValidationInfo) -> Any:
    return _numbers(value, info, "list")


def _covariance(value: Any, info: ValidationInfo) -> Any:
    return _numbers(value, info, "covariance")


def _name(value: Any) -> Any:
    return str(value) if type(value) is int else value


_NUMBER = {"type": "number"}
_LIST = {"type": "array", "items": _NUMBER}
_FLAT = [
    _NUMBER,
    _LIST,
    {"type": "string", "description": "file.csv, file.csv:header, file.npy, file.npz:name or file.mat:name"},
]
_ANY_SHAPE = WithJsonSchema({"anyOf": [*_FLAT, {"type": "array", "items": _LIST}]})

Matrix = Annotated[Any, PlainValidator(_matrix), _ANY_SHAPE]
"""Inline or in a file; held as nested lists."""
Covariance = Annotated[Any, PlainValidator(_covariance), _ANY_SHAPE]
"""A scalar, a diagonal or a matrix, inline or in a file; `arrays.covariance` expands it."""
Figures = Annotated[Any, PlainValidator(_figures), WithJsonSchema({"anyOf": _FLAT})]
"""One number or a list, inline or in a file; `arrays.vector` expands it."""
Name = Annotated[str, Field(min_length=1), BeforeValidator(_name, json_schema_input_type=str | int)]
Names = Annotated[list[Name], Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class UnknownKey(InputError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"unknown key {key!r}. {suggest(key, known)}")
        self.key, self.known = key, known


class Table(BaseModel):
    """A TOML table. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @classmethod
    @functools.cache
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def tags(cls) -> list[str]:
        """The values of `kind` or `criterion` that select this table."""
        fields = [cls.model_fields[key] for key in ("kind", "criterion") if key in cls.model_fields]
        return [tag for field in fields for tag in get_args(field.annotation)]

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, data: Any) -> Any:
        known = cls.known_keys()
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                raise UnknownKey(str(key), known)
        return data


class PlantTable(Table):
    """[plant]. A subclass narrows `kind` to a Literal, and adds its keys."""

    kind: str
    """How the plant is given."""
    needs_jax: ClassVar[bool] = False
    """Whether `build` computes with JAX, and so has to wait until the device is chosen."""
    has_noise: ClassVar[bool] = True
    """Whether its sensors must say how precise they are."""

    def build(self) -> Plant:
        raise TypeError(f"{type(self).__name__} must define `build`.")

    def own_sensors(self) -> list[dict[str, Any]]:
        """The `[[sensors]]` tables that are on offer if the config has none."""
        return []


@dataclass(frozen=True)
class Meaning:
    """What configs and reports need to know about a criterion without building it."""

    words: str = ""
    """What it measures, such as "total variance"; default: its name."""
    unit: str = ""
    """Its unit, or `currency`, or `sd` or `variance` for those of the variables of `of`."""
    definition: str = ""
    """A sentence that the report shows above a requirement."""
    infinite: str = "not estimable"
    """What an infinite value is called."""
    is_price: bool = False
    """Whether it adds up over the candidates, and is the same in every scenario."""
    in_time: bool = False
    """Whether it is of the plant's dynamics, and so looks at a sensor's period."""
    is_sd: bool = False
    """Whether each variable's figure is a standard deviation, from which an interval follows."""
    counts_bias: bool = False
    """Whether it takes the mean of a sensor's noise into account."""
    of_primaries: bool = False
    """Whether `of` defaults to an independent set of variables, and not to all of them."""


class CriterionTable(Table):
    """[objective] or [[require]]. A subclass narrows `criterion` to a Literal, and adds its keys."""

    criterion: str
    """The measure of a design. Lower is better."""
    at_most: Figures | None = None
    """In `[[require]]`: the limit. A criterion that takes the worst variable also takes one limit per
    variable of `of`."""
    over: Literal["mean", "worst"] = "mean"
    """For an objective with `[[scenarios]]`: their weighted mean, or the worst of them."""
    meaning: ClassVar[Meaning | dict[str, Meaning]]
    """Optional. A table that serves several criteria gives one for each."""

    def build(self, network: Network) -> "Criterion":
        raise TypeError(f"{type(self).__name__} must define `build`.")

    def sampling_horizon(self) -> int | None:
        """The number of steps over which samples are paid for, if this criterion has one."""
        return None


class InterestTable(CriterionTable):
    """A criterion with variables of interest."""

    of: Names | None = None
    """The variables of interest."""


PLANTS: list[type[PlantTable]] = []
CRITERIA: list[type[CriterionTable]] = []

T = TypeVar("T", bound=PlantTable | CriterionTable)


def register(table: type[T]) -> type[T]:
    """Make a plant kind or a criterion available to configs."""
    if issubclass(table, PlantTable):
        PLANTS.append(table)
    elif issubclass(table, CriterionTable):
        CRITERIA.append(table)
    return table


def meaning_of(criterion: str) -> Meaning:
    """What the registered table of a criterion states about it, or the defaults."""
    stated = next((vars(table).get("meaning") for table in CRITERIA if criterion in table.tags()), None)
    meaning = stated.get(criterion) if isinstance(stated, dict) else stated
    return meaning if isinstance(meaning, Meaning) else Meaning()
