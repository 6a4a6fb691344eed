"""[limits], and the linear constraints on the mask that it stands for."""

import itertools
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from snd_jax.config.tables.base import Name, Names, NonNegative, Positive, Table
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.plants.candidates import Network
from snd_jax.plants.repeated import Repeated
from snd_jax.plants.spatial.field import Field as FieldPlant

if TYPE_CHECKING:
    from snd_jax.problem import Constraint

Count = Annotated[int, Field(ge=0, le=10**9)]
MOST_ROWS_PER_BUNDLE = 256


class GroupTable(Table):
    """A limit on the sensors in one area, or of some types."""

    name: Name | None = None
    """What messages call the group."""
    at: Names
    """Its places, or single candidates such as `"S1:coriolis"`."""
    at_least: Count | None = None
    """The fewest sensors there, installed ones included."""
    at_most: Count | None = None
    """The most sensors there, installed ones included."""
    budget: NonNegative | None = None
    """The most that the new sensors there may cost."""

    @model_validator(mode="after")
    def _limits_something(self) -> "GroupTable":
        if self.at_least is None and self.at_most is None and self.budget is None:
            raise InputError("a group needs `at_least`, `at_most` or `budget`.")
        if self.at_most is not None and (self.at_least or 0) > self.at_most:
            raise InputError(f"`at_least` is {self.at_least}, which is more than `at_most`, {self.at_most}.")
        return self


class LimitsTable(Table):
    """[limits]: how much may be bought, and what is already there."""

    count: Count | None = None
    """Buy exactly this many new sensors."""
    budget: NonNegative | None = None
    """The most that the new sensors may cost."""
    stages: Annotated[list[NonNegative], Field(min_length=1, max_length=20)] | None = None
    """The budget of each period, for [purchases in stages](limits-and-scenarios.md#stages). What is left
    carries over, and the objective is the mean over the stages."""
    installed: list[Name] = Field(default_factory=list)
    """Sensors that are there already, as `place`, `place:sensor` or `place@period`. They are free, and are
    not counted."""
    forbidden: list[Name] = Field(default_factory=list)
    """Places, or single candidates, that are not to be bought."""
    per_place: Annotated[int, Field(ge=1, le=100)] = 1
    """The most sensors at one place, installed ones included."""
    per_step: Annotated[int, Field(ge=1)] | None = None
    """The most new readings at one step of a [`schedule`](kalman.md#schedules), or at one of an `ode` plant's
    `times`."""
    replace: bool = False
    """`true` lets a new sensor take an installed one's place, where `per_place` leaves no room for both."""
    required: list[Name] = Field(default_factory=list)
    """Places, or single candidates, at which a sensor must be bought. It is paid for and counted."""
    together: list[Annotated[list[Name], Field(min_length=2)]] = Field(default_factory=list)
    """Lists of places, or of single candidates. Each list has a sensor at all of its entries, or at none."""
    groups: list[GroupTable] = Field(default_factory=list)
    """Limits by area, as a list of tables."""
    min_distance: Positive | None = None
    """For a field with `positions`: the least distance from a new sensor to any other."""


class Row(NamedTuple):
    """lower ≤ Σ coefficient × mask[candidate] ≤ upper, under the key that it comes from."""

    key: str
    coefficients: Mapping[int, float]
    lower: float = -np.inf
    upper: float = np.inf


def rows(limits: LimitsTable, network: Network) -> list[Row]:
    """What the limits ask beyond a count, a budget and one choice at each place. This loads no JAX."""
    return [
        *_required(limits.required, network),
        *_together(limits.together, network),
        *_groups(limits.groups, network),
        *_per_step(limits.per_step, network),
        *_bundles_at_places(network),
        *_replacements(limits.count, network),
    ]


def spacing(limits: LimitsTable, network: Network) -> list[Any]:
    """The constraint of `min_distance`, if it is set. This loads no JAX."""
    if limits.min_distance is None:
        return []
    with located("limits"):
        if not isinstance(field := network.plant, FieldPlant):
            raise InputError("`min_distance` needs a plant of kind `field`, with `positions`.")
        return [field.spacing(limits.min_distance, network.readings.at, network.owners, network.installed)]


def constraints(given: Sequence[Row], size: int) -> list["Constraint"]:
    """One named constraint for each key."""
    by_key = defaultdict(list)
    for row in given:
        by_key[row.key].append(row)
    return [_constraint(key, block, size) for key, block in by_key.items()]


def _constraint(key: str, block: Sequence[Row], size: int) -> "Constraint":
    from scipy import sparse

    from snd_jax.problem import Constraint

    entries = [figure for row in block for figure in row.coefficients.values()]
    columns = [candidate for row in block for candidate in row.coefficients]
    starts = np.cumsum([0, *(len(row.coefficients) for row in block)])
    matrix = sparse.csr_array((np.array(entries, float), np.array(columns, int), starts), (len(block), size))
    return Constraint(matrix, [row.lower for row in block], [row.upper for row in block], name=key)


def _members(network: Network, names: Sequence[str]) -> list[int]:
    """The candidates that any of the names could mean. A place with no sensor on offer has none."""
    found = [index for name in names if network.has_sensor(name) for index in network.matching(name)]
    return list(dict.fromkeys(found))


def _required(names: Sequence[str], network: Network) -> Iterator[Row]:
    purchasable, installed = network.purchasable, network.installed
    for name, times in Counter(names).items():
        with located("limits.required"):
            matches = network.matching(name)
            offered = [index for index in matches if purchasable[index]]
            if len(offered) < times:
                if times > 1:
                    cause = (
                        f"is named {times} times, but only {len(offered)} can be bought. Raise `per_place`"
                    )
                elif installed[matches].any():
                    cause = "is installed already, and no other can be bought. Take it off the list"
                elif network.forbidden[matches].all():
                    cause = "is also in `limits.forbidden`. Take it off one list"
                else:
                    cause = "has no room beside the installed sensors. Set `replace`, or raise `per_place`"
                raise InputError(f"{name!r} {cause}.")
        yield Row(f"limits.required ({name!r})", dict.fromkeys(offered, 1.0), lower=times)


def _together(lists: Sequence[Sequence[str]], network: Network) -> Iterator[Row]:
    """A sensor at each entry implies one at the next, around the list."""
    for number, names in enumerate(lists):
        with located(key := f"limits.together.{number}"):
            members = [network.matching(name) for name in names]
        for here, following in zip(members, members[1:] + members[:1], strict=True):
            places = {network.candidates[index].place for index in here}
            most = min(len(here), network.per_place * len(places))
            coefficients = dict.fromkeys(here, 1.0)
            for index in following:
                coefficients[index] = coefficients.get(index, 0.0) - most
            yield Row(key, coefficients, upper=0)


def _groups(groups: Sequence[GroupTable], network: Network) -> Iterator[Row]:
    if not groups:
        return
    costs, staying = network.costs, network.installed & ~network.replaceable
    possible = network.installed | network.purchasable
    for number, group in enumerate(groups):
        with located(key := f"limits.groups.{number}" + f" ({group.name!r})" * (group.name is not None)):
            members = _members(network, group.at)
            if (
                group.at_most is not None
                and len(there := [at for at in members if staying[at]]) > group.at_most
            ):
                raise InputError(
                    f"`at_most` is {group.at_most}, but it counts the installed sensors, and there are "
                    f"{len(there)}: {listed(map(network.label, there))}."
                )
            if (room := int(possible[members].sum())) < (group.at_least or 0):
                raise InputError(
                    f"`at_least` is {group.at_least}, but only {room} sensors are on offer there."
                )
        if group.at_least is not None or group.at_most is not None:
            upper = np.inf if group.at_most is None else group.at_most
            yield Row(key, dict.fromkeys(members, 1.0), group.at_least or -np.inf, upper)
        if group.budget is not None:
            yield Row(key, {index: costs[index] for index in members}, upper=group.budget)


def _per_step(most: int | None, network: Network) -> Iterator[Row]:
    if most is None:
        return
    if not isinstance(network.plant, Repeated):
        raise InputError('limits: `per_step` needs criterion = "schedule", or an `ode` plant with `times`.')
    new = ~network.installed
    for members in np.split(np.arange(len(new)), len(network.plant.moments)):
        yield Row("limits.per_step", dict.fromkeys(members[new[members]].tolist(), 1.0), upper=most)


def _bundles_at_places(network: Network) -> Iterator[Row]:
    """A problem knows a bundle's first place. It takes up room at its other places too."""
    further = dict.fromkeys(place for candidate in network.candidates for place in candidate.places[1:])
    for place in further:
        if len(members := network.matching(place)) > network.per_place:
            yield Row("limits.per_place", dict.fromkeys(members, 1.0), upper=network.per_place)


def _one_place_filled(bundle: int, network: Network) -> Iterator[Row]:
    """An installed bundle stays on unless one of its places is full, and not merely all of them together.

    For each way to leave every place one sensor short, a design has the bundle or some further sensor there.
    """
    possible, short = network.installed | network.purchasable, network.per_place - 1
    places = [
        [index for index in network.matching(place) if possible[index] and index != bundle]
        for place in network.candidates[bundle].places
    ]
    places = [others for others in places if len(others) > short]
    if math.prod(math.comb(len(others), short) for others in places) > MOST_ROWS_PER_BUNDLE:
        message = (
            f"`replace` may take out the bundle {network.label(bundle)!r} before any one of its places is "
            "full, since they can be filled in too many ways. Offer fewer sensors there to prevent that."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return
    for further in itertools.product(*(itertools.combinations(at, len(at) - short) for at in places)):
        yield Row("limits.replace", dict.fromkeys([bundle, *itertools.chain(*further)], 1.0), lower=1)


def _replacements(count: int | None, network: Network) -> Iterator[Row]:
    """A replaceable sensor is a free, uncounted candidate that stays on unless others fill its place."""
    replaceable = np.flatnonzero(network.replaceable).tolist()
    for index in replaceable:
        others = dict.fromkeys(_members(network, network.candidates[index].places), 1.0)
        yield Row("limits.replace", others | {index: network.per_place}, lower=network.per_place)
        if network.candidates[index].bundle and network.per_place > 1:
            yield from _one_place_filled(index, network)
    if replaceable and count is not None:
        yield Row(
            "limits.count", dict.fromkeys(np.flatnonzero(~network.installed).tolist(), 1.0), count, count
        )
