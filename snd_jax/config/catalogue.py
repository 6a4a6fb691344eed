"""From [[sensors]] tables and the columns of a stream table to the candidates of a plant."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.config.correlations import noise_covariance
from snd_jax.config.tables.base import Covariance, Figures, Name, Names
from snd_jax.config.tables.noise import NoiseKeys
from snd_jax.config.tables.steady_plants import StreamRow
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.plants.algebraic.components import FLOW, ComponentPlant
from snd_jax.plants.base import Plant, distinct, positions
from snd_jax.plants.candidates import MOST_CANDIDATES, Candidate, Network
from snd_jax.plants.linear import IMBALANCE

DEFAULT_NAME = "meter"
MOST_COST = 1e100
MOST_CORRELATED = 20_000

_NOISE = ("percent", "sd", "variance", "percent_of_range")
_PRICES = ("cost", "sample_cost")
_FIGURES = (*_NOISE, "range", *_PRICES, "failure_probability", "bias_sd", "bias_in_sds")


class SensorTable(NoiseKeys):
    """[[sensors]]: one sensor type. Each figure is one number, or one per place of `at`."""

    name: Name = DEFAULT_NAME
    """The name of this sensor type."""
    at: Names | None = None
    """The places where it fits; default: every place of what it `reads`, but no `quantities`."""
    reads: Name | Names | None = None
    """The component, phase or stream quantity that it reads. Its places are then `stream.name`; default: the
    flow. A list makes a [bundle](modelling.md#bundles) on each stream."""
    percent_of_range: Figures | None = None
    """In place of `percent`: the standard deviation of a reading, in percent of `range`."""
    range: Figures | None = None
    """The sensor's full scale, in the reading's unit."""
    correlation: Covariance | None = None
    """The correlations of the readings at the places of `at`, beside their `sd` or `percent`. A file may hold
    only one triangle of the matrix."""
    bundle: bool = False
    """`true` makes it a [bundle](modelling.md#bundles): one price for a reading at each place of `at`."""
    cost: Figures | None = None
    """The price of one sensor; default: the stream's `cost`, or 1."""
    periods: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    """The sampling periods on offer, in steps. Each is a candidate."""
    sample_cost: Figures | None = None
    """The price of one sample, paid for each sample within the criterion's `horizon`; default: 0."""
    failure_probability: Figures | None = None
    """The chance that a sensor of this type has [failed](gross-errors.md#keys); default: the criterion's."""
    bias_sd: Figures | None = None
    """The standard deviation of a failed sensor's bias, in the reading's unit; default: the criterion's."""
    bias_in_sds: Figures | None = None
    """In place of `bias_sd`: the bias's standard deviation as a multiple of the noise's."""

    def _check_figures(self, places: list[str]) -> None:
        """Name the place of a wrong figure, which is more use than its position in the list."""
        for key in _FIGURES:
            if (value := getattr(self, key)) is None:
                continue
            if isinstance(value, list) and self.bundle and key.endswith("cost"):
                raise InputError(f"`{key}` must be one number, because a `bundle` has one price.")
            if isinstance(value, list) and len(value) != len(places):
                raise InputError(
                    f"`{key}` lists {len(value)}, but must be one number, or {len(places)}: one for each of "
                    f"{listed(places)}." + " `at` names other places." * (self.at is None)
                )
            for place, figure in zip(places, value if isinstance(value, list) else [value], strict=False):
                if figure < 0:
                    where = f" at {place!r}" * isinstance(value, list)
                    raise InputError(f"`{key}` must be non-negative, but is {figure:g}{where}.")
                if figure > MOST_COST and key.endswith("cost"):
                    raise InputError(
                        f"`{key}` is {figure:g}, too large to add up. To bar a sensor, use `forbidden`."
                    )

    def places(self, plant: Plant) -> list[str]:
        """Where it fits. With `reads`, `at` may name a stream for that component's place on it."""
        if not isinstance(plant, ComponentPlant):
            if self.reads not in (None, FLOW):
                raise InputError(
                    f"`reads` is {self.reads!r}, but the plant has no components. List it in a flowsheet's "
                    "`components`, `phases` or `stream_quantities`, or name the places in `at`."
                )
            return self.at or list(getattr(plant, "own_places", plant.places))
        if isinstance(self.reads, list):
            return [place for table in self.by_stream(plant) for place in table.at or ()]
        reads = _property(plant, self.reads)
        usual = plant.places_of(reads)
        if self.at is None or reads is None:
            return self.at or list(usual)
        known = {*usual, *plant.absent}
        places = [f"{name}.{reads}" if f"{name}.{reads}" in known else name for name in self.at]
        for place in places:
            if place not in known and place in plant.places:
                raise InputError(f"`at` names {place!r}, but the sensor `reads` {self.reads!r}.")
        return places

    def by_stream(self, plant: Plant) -> list["SensorTable"]:
        """If it `reads` a list, one bundle for each stream. Otherwise only itself."""
        if not isinstance(self.reads, list) or not isinstance(plant, ComponentPlant):
            return [self]
        if not self.bundle:
            raise InputError(
                "`reads` is a list, which needs `bundle = true`: one purchase then takes all these readings "
                "on a stream. To sell them separately, give each its own [[sensors]] table."
            )
        reads = [_property(plant, name) for name in distinct("reads", self.reads)]
        on = {
            stream.name: [stream.name if name is None else f"{stream.name}.{name}" for name in reads]
            for stream in plant.flowsheet.streams
        }
        streams = self.at or [stream for stream, places in on.items() if not plant.absent.issuperset(places)]
        if len(set(streams)) < len(streams) or not on.keys() >= set(streams):
            with located("with a list in `reads`, `at` takes streams"):
                positions("at", streams, list(on))
        prices: Any = {key: value for key in _PRICES if isinstance(value := getattr(self, key), list)}
        self.model_construct(at=streams, **prices)._check_figures(streams)
        return [
            self.model_copy(
                update={"at": on[stream], "reads": None} | {key: prices[key][number] for key in prices}
            )
            for number, stream in enumerate(streams)
        ]

    def noise(self, places: list[str], nominal: Floats) -> tuple[Floats, list[Any]]:
        if self.percent_of_range is None and self.range is None:
            return super().noise(places, nominal)
        if self.percent_of_range is None or self.range is None:
            raise InputError(
                "`percent_of_range` and `range` go together: the accuracy in percent of the full scale, and "
                "that scale in the reading's unit."
            )
        if others := [f"`{key}`" for key in NoiseKeys.model_fields if getattr(self, key) is not None]:
            raise InputError(f"give the noise with exactly one of `percent_of_range`, {listed(others)}.")
        spans = arrays.vector("range", self.range, len(places), sign="positive")
        if beyond := [places[index] for index in np.flatnonzero(np.abs(nominal) > spans * (1 + IMBALANCE))]:
            warnings.warn(
                f"The nominal value at {listed(beyond, 6)} is above the `range` of the sensor {self.name!r}. "
                "Unless that range starts above 0, the sensor cannot read there: narrow its `at`.",
                InputWarning,
                stacklevel=2,
            )
        sd = arrays.vector("percent_of_range", self.percent_of_range, len(places)) / 100 * spans
        return NoiseKeys.model_construct(sd=sd).noise(places, nominal)

    def _only_at(self, places: list[str], kept: list[int]) -> "SensorTable":
        """The table for some of its `places`."""
        update: dict[str, Any] = {"at": [places[index] for index in kept], "reads": None}
        for key in (*_FIGURES, "mixture", "recorded"):
            if isinstance(value := getattr(self, key), list) and len(value) == len(places):
                update[key] = [value[index] for index in kept]
        for key in ("covariance", "correlation"):
            if (value := getattr(self, key)) is not None:
                update[key] = arrays.covariance(key, value, len(places))[np.ix_(kept, kept)]
        return self.model_copy(update=update)

    def where_present(self, plant: Plant) -> list["SensorTable"]:
        """`by_stream`, without the places that the plant is known to lack, as in a scenario with no water."""
        tables, absent = [], getattr(plant, "absent", frozenset[str]())
        for table in self.by_stream(plant):
            places = table.places(plant) if absent else []
            if absent.isdisjoint(places):
                tables.append(table)
                continue
            table._check_figures(places)
            warnings.warn(
                f"The sensor {self.name!r} has nothing to read at "
                f"{listed((place for place in places if place in absent), 6)}, which is absent or constant.",
                InputWarning,
                stacklevel=2,
            )
            if kept := [index for index, place in enumerate(places) if place not in absent]:
                tables.append(table._only_at(places, kept))
        return tables

    def candidates(
        self, plant: Plant, position: Mapping[str, int], horizon: int | None, price: float
    ) -> list[Candidate]:
        """One candidate for each place and period, or for a bundle one for each period.

        `position` numbers the plant's places. `price` stands in for a missing `cost`.
        """
        places = self.places(plant)
        if len(set(places)) < len(places) or not all(place in position for place in places):
            positions("at", places, plant.places)  # says which name is wrong
        self._check_figures(places)
        with np.errstate(over="ignore"):
            variances, models = self.noise(places, plant.nominal[[position[place] for place in places]])

        def figures(key: str, default: Any = None) -> list[Any]:
            value = getattr(self, key)
            if value is None:
                return [default] * len(places)
            return arrays.vector(key, value, len(places), sign="non-negative").tolist()

        costs, failures, biases = figures("cost", price), figures("failure_probability"), figures("bias_sd")
        if self.bias_in_sds is not None:
            if self.bias_sd is not None:
                raise InputError("give `bias_sd` or `bias_in_sds`, not both.")
            biases = (np.array(figures("bias_in_sds")) * np.sqrt(variances)).tolist()
        if self.failure_probability is not None and max(failures) > 1:
            raise InputError(f"`failure_probability` is {max(failures):g}, but must lie between 0 and 1.")
        if self.sample_cost is not None and horizon is None:
            raise InputError("`sample_cost` is paid within a horizon, so a criterion must have a `horizon`.")
        periods: Sequence[int | None] = self.periods or (None,)
        columns = places, variances.tolist(), costs, figures("sample_cost", 0.0), models, failures, biases
        readings = [
            Candidate(
                place,
                self.name,
                variance,
                cost=cost + per_sample * ((horizon or 0) // (period or 1)),
                period=period,
                noise=model,
                failure_probability=failure,
                bias_sd=bias,
            )
            for place, variance, cost, per_sample, model, failure, bias in zip(*columns, strict=True)
            for period in periods
        ]
        if not self.bundle or len(places) == 1:
            return readings
        bundles = [tuple(readings[number :: len(periods)]) for number in range(len(periods))]
        return [dataclasses.replace(bundle[0], bundle=bundle) for bundle in bundles]


@dataclass(frozen=True, eq=False)
class Offer:
    """A plant's candidates in order of place, before any is installed or given a stream's price."""

    network: Network
    quoted: Bools  # the candidates whose sensor type has a `cost`
    streams: Sequence[StreamRow]
    has_catalogue: bool


def _property(plant: ComponentPlant, reads: str | None) -> str | None:
    """`reads` after checking it, with None for the flow."""
    if reads is not None and reads not in plant.properties:
        if reads == FLOW:
            return None
        plant.places_of(reads)  # says what is wrong
    return reads


def _has_meter(row: StreamRow) -> bool:
    return any(getattr(row, key) is not None for key in _NOISE)


def _default_price(streams: Sequence[StreamRow]) -> float:
    """That of a sensor with no `cost`: 1, unless the stream table has prices."""
    return float(all(row.cost is None and row.installation_cost is None for row in streams))


def _stream_meters(streams: Sequence[StreamRow]) -> list[SensorTable]:
    """The meters that the stream table describes, as one table for each way to give the noise."""
    ways = defaultdict[str, list[StreamRow]](list)
    for row in streams:
        given = [key for key in _NOISE if getattr(row, key) is not None]
        with located(f"plant.streams: stream {row.name!r}"):
            if len(given) > 1:
                raise InputError(f"give the noise with exactly one of {listed(f'`{key}`' for key in given)}.")
            if row.percent_of_range is not None and row.range is None:
                raise InputError("`percent_of_range` needs `range`, the meter's full scale.")
        for key in given:
            ways[key].append(row)
    tables = []
    for key in filter(ways.get, _NOISE):
        keys = (key, "range") if key == "percent_of_range" else (key,)
        noise: Any = {key: [getattr(row, key) for row in ways[keys[0]]] for key in keys}
        tables.append(SensorTable.model_construct(at=[row.name for row in ways[key]], **noise))
    return tables


def offer(
    plant: Plant,
    sensors: Sequence[SensorTable],
    streams: Sequence[StreamRow],
    per_place: int,
    horizon: int | None,
) -> Offer:
    """The candidates of the [[sensors]] tables and of the stream table."""
    if isinstance(plant, ComponentPlant) and plant.phases:
        streams = [row.model_copy(update={"name": plant.meter_place(row.name)}) for row in streams]
    written = [
        (f"sensors.{number}" + f" ({table.name!r})" * ("name" in table.model_fields_set), table)
        for number, table in enumerate(sensors)
    ]
    tables = []
    for where, table in written + [("plant.streams", table) for table in _stream_meters(streams)]:
        with located(where):
            tables += [(where, part) for part in table.where_present(plant)]
    if not tables:
        raise InputError(
            "No sensor is on offer. Add a [[sensors]] table with `percent`, `sd` or `variance`, "
            "or such a column to the stream table."
        )
    position = {place: number for number, place in enumerate(plant.places)}
    price = _default_price(streams)
    found: list[Candidate] = []
    quoted: list[bool] = []
    blocks, seen = [], set[tuple[str, Any]]()
    for where, table in tables:
        with located(where):
            offered = table.candidates(plant, position, horizon, price)
            for candidate in offered:
                if (candidate.place, candidate.kind) in seen:
                    raise InputError(
                        f"sensor {table.name!r} is offered twice at {candidate.place!r}. "
                        "Give each type its own `name`, and list each period once."
                    )
                seen.add((candidate.place, candidate.kind))
            block = noise_covariance(table.covariance, table.correlation, offered)
            if block is not None:
                blocks.append((len(found), block))
        # A matrix of correlations says nothing about second copies, so those are not offered.
        found += offered * (per_place if block is None else 1)
        quoted += [table.cost is not None] * (len(found) - len(quoted))
        if len(found) > MOST_CANDIDATES:
            raise InputError(
                f"There are more than {MOST_CANDIDATES:,} candidates (places × sensor types × periods × "
                "`per_place`). Offer fewer types or periods, or narrow them with `at`."
            )
    order = np.argsort([position[candidate.place] for candidate in found], kind="stable")
    covariance = _covariance(Network(plant, tuple(found)), blocks, order) if blocks else None
    network = Network(plant, tuple(found[index] for index in order), covariance, per_place)
    return Offer(network, np.array(quoted)[order], streams, bool(sensors))


def _covariance(unsorted: Network, blocks: list[tuple[int, Floats]], order: Ints) -> Floats:
    """The readings' covariance, with the candidates in `order`. Each block comes with its first one."""
    if len(unsorted.owners) > MOST_CORRELATED:
        raise InputError(f"With a `covariance`, at most {MOST_CORRELATED:,} readings can be on offer.")
    covariance = np.diag(unsorted.readings.variances)
    for first, block in blocks:
        start = np.searchsorted(unsorted.owners, first)
        covariance[start : start + len(block), start : start + len(block)] = block
    readings = np.argsort(np.argsort(order)[unsorted.owners], kind="stable")
    return covariance[np.ix_(readings, readings)]


def equipped(offer: Offer, installed: Sequence[str], forbidden: Sequence[str], replace: bool) -> Network:
    """The network with its installed and forbidden sensors, and a price for all that can be bought."""
    network = offer.network
    with located("limits.installed"):
        named = network.mask(installed)
    in_table = [
        f"{row.name}:{DEFAULT_NAME}" if _has_meter(row) else row.name
        for row in offer.streams
        if row.installed
    ]
    with located("plant.streams: an installed meter needs its noise, or its type in limits.installed"):
        # A sensor that both the stream table and [limits] install is one sensor.
        extra = [name for name in in_table if not named[network.matching(name)].any()]
        network.mask(extra)
    with located("limits"):
        network = network.restricted([*extra, *installed], forbidden)
    return _priced(dataclasses.replace(network, replace=replace), offer)


def _priced(network: Network, offer: Offer) -> Network:
    """Add the stream table's prices. A sensor that cannot be bought needs no price."""
    prices = {row.name: row.cost for row in offer.streams if row.cost is not None}
    fitting = {row.name: row.installation_cost for row in offer.streams if row.installation_cost is not None}
    if prices and offer.quoted.all():
        message = "The streams' `cost` is not used, because every sensor type has a `cost` of its own."
        warnings.warn(message, InputWarning, stacklevel=2)
    candidates = network.candidates
    if not fitting and (offer.quoted.all() or not (prices or offer.quoted.any() or network.installed.any())):
        return network  # every price is settled
    listed_price = np.array([not candidate.bundle and candidate.place in prices for candidate in candidates])
    unpriced, purchasable = ~offer.quoted & ~listed_price, network.purchasable

    # An entry with no price for a sensor that is installed describes that sensor, and offers no second one.
    described = {(candidate.place, candidate.kind) for candidate in candidates if candidate.installed}
    if prices:  # a gap in a column of prices may be an oversight, and is reported
        described = set()
    elif unpriced.all():  # everything costs 1, so only a stream table beside a catalogue merely describes
        rows = {row.name for row in offer.streams if _has_meter(row)}
        described &= {(name, (DEFAULT_NAME, None)) for name in rows if offer.has_catalogue}
    copies = np.array([(candidate.place, candidate.kind) in described for candidate in candidates])
    not_on_offer = unpriced & purchasable & copies

    lacking = np.flatnonzero(unpriced & purchasable & ~copies).tolist()
    if lacking and prices:
        raise InputError(
            f"There is no `cost` for {listed(dict.fromkeys(map(network.label, lacking)), 6)}, although other "
            "streams have one. Fill it in, or list the place under `limits.forbidden`."
        )
    if lacking and offer.quoted.any():
        names = listed(dict.fromkeys(repr(candidates[index].sensor) for index in lacking))
        message = f"There is no `cost` for the sensor {names}, "
        message += f"so it costs {_default_price(offer.streams):g}, although others have a price."
        warnings.warn(message, InputWarning, stacklevel=2)

    def completed(candidate: Candidate, is_quoted: bool, is_withdrawn: bool) -> Candidate:
        added = sum(fitting.get(place, 0.0) for place in candidate.places) if fitting else 0.0
        added += 0.0 if is_quoted or candidate.bundle else prices.get(candidate.place, 0.0)
        if not added and not is_withdrawn:
            return candidate
        return dataclasses.replace(
            candidate, cost=candidate.cost + added, forbidden=candidate.forbidden or is_withdrawn
        )

    priced = tuple(map(completed, candidates, offer.quoted.tolist(), not_on_offer.tolist()))
    return dataclasses.replace(network, candidates=priced)
