"""The plant kind `field`, and the criteria `entropy` and `mutual_information`."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from snd_jax.arrays import Floats
from snd_jax.config.tables.base import (
    CriterionTable,
    Figures,
    Matrix,
    Meaning,
    Name,
    PlantTable,
    file_name,
    folder,
    register,
)
from snd_jax.config.tables.matrix_files import Numbers
from snd_jax.errors import InputError, listed, located
from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network
from snd_jax.plants.measurement import model_of
from snd_jax.plants.spatial.field import Field as FieldPlant
from snd_jax.plants.spatial.field import field
from snd_jax.readers import read_labelled
from snd_jax.readers.matrices.labels import Labelled
from snd_jax.readers.samples import read_with_gaps

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


def storable(values: Floats) -> Numbers:
    """Numbers as nested lists, with None for each gap, since JSON has neither NaN nor inf."""
    return Numbers(values, np.where(np.isfinite(values), values, np.array(None)).tolist())


def _with_gaps(value: Any) -> Any:
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim < 2 or not array.size:
        raise InputError("must be a file name, or a list of rows of numbers that are of equal length.")
    return storable(array)


WithGaps = Annotated[
    Any, PlainValidator(_with_gaps), WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array"}]})
]
"""A matrix that may have nan or inf. The table that it belongs to reads it, if it is in a file."""


def _in_order(key: str, matrix: Labelled, names: list[str] | None) -> Any:
    """The matrix with its places in the order of `names`, if it labels them with those."""
    labels = matrix.rows if key == "positions" else matrix.columns or (key == "covariance" and matrix.rows)
    if not labels or names is None or set(labels).isdisjoint(names):
        return matrix.values
    where = {label: at for at, label in enumerate(labels)}
    if missing := [name for name in names if name not in where]:
        raise InputError(f"it labels its places, but lacks {listed(missing, 6)}.")
    order = [where[name] for name in names]
    if key == "covariance" and matrix.values.shape == (len(labels),) * 2:
        rows = {label: at for at, label in enumerate(matrix.rows or ())}
        rows = rows if rows.keys() == where.keys() else where
        return matrix.values[np.ix_([rows[name] for name in names], order)]
    return matrix.values[order] if key == "positions" else matrix.values[:, order]


@register
class FieldTable(PlantTable):
    """One quantity at many places, with a Gaussian prior from one of `snapshots`, `covariance` and `kernel`.
    See [fields and events](fields-and-events.md)."""

    kind: Literal["field"]
    snapshots: WithGaps | None = None
    """A row for each sample and a column for each place. A place with a missing value is left out."""
    modes: Annotated[int, Field(ge=1)] | None = None
    """How many modes of the snapshots to keep; default: all."""
    held_out: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of the samples, the last ones, that is kept back to check the design on."""
    covariance: Matrix | None = None
    """The prior covariance of the places. It may be singular."""
    kernel: Literal["exponential", "matern32", "matern52", "gaussian"] | None = None
    """The prior covariance by distance: `exponential`, `matern32`, `matern52` or `gaussian`."""
    length_scale: Figures | None = None
    """The kernel's length scale: one number, or one for each coordinate."""
    variance: Figures | None = None
    """The kernel's variance: one number, or one for each place; default: 1."""
    positions: Matrix | None = None
    """A row of coordinates for each place. A kernel, `limits.min_distance` and the map need them."""
    mean: Figures | None = None
    """The prior mean with a covariance or a kernel, to which percentages refer."""
    names: list[Name] | None = None
    """The places; default: the labels in the files, or x1, x2, ..."""

    @model_validator(mode="before")
    @classmethod
    def _read_files(cls, data: Any, info: ValidationInfo) -> Any:
        """Files that label their places name them, and are matched to each other by those labels."""
        if not isinstance(data, dict):
            return data
        data = dict(data)
        for key in ("snapshots", "covariance", "positions"):
            if isinstance(data.get(key), str):
                with located(f"`{key}`"):
                    source = file_name(data[key]), folder(info)
                    if key == "snapshots":
                        matrix: Any = read_with_gaps(*source)
                    else:
                        matrix = read_labelled(*source, symmetric=key == "covariance")
                    labels = matrix.rows if key == "positions" else matrix.columns
                    if labels and labels[0] != "0":  # pandas numbers what has no names
                        data.setdefault("names", list(labels))
                    names = [*map(str, data["names"])] if isinstance(data.get("names"), list) else None
                    data[key] = _in_order(key, matrix, names)
        return data

    def build(self) -> Plant:
        return field(**{key: value for key, value in self if key != "kind"})


@register
class FieldInformation(CriterionTable):
    """For a field: minus the log det of the covariance of the readings, or minus their mutual information
    with the readings at all other places."""

    meaning: ClassVar = {
        "entropy": Meaning("−log det of the readings' covariance", infinite="singular"),
        "mutual_information": Meaning("−mutual information", "nats"),
    }

    criterion: Literal["entropy", "mutual_information"]

    def build(self, network: Network) -> "Criterion":
        network.plant_of(FieldPlant, "`field`")
        from snd_jax.criteria.fields.builders import entropy, mutual_information

        return (entropy if self.criterion == "entropy" else mutual_information)(model_of(network))
