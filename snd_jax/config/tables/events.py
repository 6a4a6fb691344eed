"""The plant kind `events`, and the criteria `impact`, `coverage` and `isolation`."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from snd_jax.config.tables.base import (
    CriterionTable,
    Figures,
    Meaning,
    Name,
    PlantTable,
    file_name,
    folder,
    register,
)
from snd_jax.config.tables.fields import WithGaps, storable
from snd_jax.errors import InputError, located
from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network
from snd_jax.plants.spatial.events import Events, events, is_long_table
from snd_jax.readers.samples import read_with_gaps

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


@register
class EventsTable(PlantTable):
    """Events, such as leaks or faults, and the places at which a sensor detects each. Its sensors need no
    noise. See [fields and events](fields-and-events.md)."""

    has_noise: ClassVar[bool] = False

    kind: Literal["events"]
    table: WithGaps | None = None
    """The impact of each event when a sensor first detects it: a long table of event, sensor and impact, or a
    matrix with a row for each event, a column for each place, and inf where it is not detected."""
    seen: WithGaps | None = None
    """In place of `table`, for `coverage` and `isolation`: a matrix of 1 and 0, or a long table."""
    undetected: Figures | None = None
    """The impact of an event that no sensor detects: one number, or one for each event; default: the rows of
    a long table whose sensor is `undetected`."""
    weights: Figures | None = None
    """How much each event counts, such as its probability; default: a long table's column `weight`, or 1."""
    names: list[Name] | None = None
    """The places of a matrix; default: the header of the file, or x1, x2, ..."""
    event_names: list[Name] | None = None
    """The events of a matrix; default: the first column of the file, or e1, e2, ..."""

    @model_validator(mode="before")
    @classmethod
    def _as_matrix(cls, data: Any, info: ValidationInfo) -> Any:
        """A file or a long table becomes a matrix, with the names and the figures that came with it."""
        for key in ("table", "seen") if isinstance(data, dict) else ():
            if not isinstance(given := data.get(key), str) and not is_long_table(given):
                continue
            if isinstance(given, str):
                given = read_with_gaps(file_name(given), folder(info), long=True)
            with located(data[key] if isinstance(data[key], str) else f"`{key}`"):
                found = events(**{key: given}, names=data.get("names"), event_names=data.get("event_names"))
                if np.isnan(found.undetected).any() and not np.isnan(found.undetected).all():
                    if "undetected" not in data:
                        lacking = found.events[np.isnan(found.undetected).argmax()]
                        raise InputError(f"the event {lacking!r} has no row for `undetected`, as others do.")
                elif not np.isnan(found.undetected).any():
                    data = {"undetected": found.undetected.tolist()} | data
            if (found.weights != 1).any():
                data = {"weights": found.weights.tolist()} | data
            matrix = storable(found.table) if key == "table" else np.isfinite(found.table)
            data = data | {key: matrix, "names": list(found.places), "event_names": list(found.events)}
        return data

    def build(self) -> Plant:
        return events(**{key: value for key, value in self if key != "kind"})

    def own_sensors(self) -> list[dict[str, Any]]:
        return [{"name": "sensor"}]


def _candidates(network: Network) -> tuple[Any, tuple[str, ...]]:
    return network.at, tuple(map(network.label, range(len(network.candidates))))


@register
class ImpactTable(CriterionTable):
    """The weighted mean, over the events, of the least impact among the sensors."""

    meaning = Meaning("mean impact")

    criterion: Literal["impact"]
    undetected: Figures | None = None
    """The impact of an event that no sensor detects; default: the plant's."""
    weights: Figures | None = None
    """How much each event counts; default: the plant's."""

    def build(self, network: Network) -> "Criterion":
        plant = network.plant_of(Events, "`events`").with_figures(self.undetected, self.weights)
        from snd_jax.criteria.events.criteria import impact_of

        return impact_of(plant, *_candidates(network))


@register
class CoverageTable(CriterionTable):
    """The total weight of the events that fewer than `times` sensors see."""

    meaning = Meaning("weight of the events not covered")

    criterion: Literal["coverage"]
    times: Annotated[int, Field(ge=1)] = 1
    """How many sensors must see an event."""
    weights: Figures | None = None
    """How much each event counts; default: the plant's."""

    def build(self, network: Network) -> "Criterion":
        plant = network.plant_of(Events, "`events`").with_figures(None, self.weights)
        from snd_jax.criteria.events.criteria import coverage_of

        return coverage_of(plant, self.times, *_candidates(network))


@register
class IsolationTable(CriterionTable):
    """The number of pairs of events that the same sensors see, and that therefore look alike."""

    meaning = Meaning("pairs of events that look alike")

    criterion: Literal["isolation"]

    def build(self, network: Network) -> "Criterion":
        plant = network.plant_of(Events, "`events`")
        from snd_jax.criteria.events.criteria import isolation_of

        return isolation_of(plant, *_candidates(network))
