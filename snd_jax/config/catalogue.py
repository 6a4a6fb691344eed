"""From [[sensors]] tables and a stream table's own columns to the candidates of a plant."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from snd_jax import arrays
from snd_jax.config.tables.base import Figures, Name
from snd_jax.config.tables.noise import NoiseKeys
from snd_jax.config.tables.steady_plants import StreamRow
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.plants.base import Plant, positions
from snd_jax.plants.candidates import MOST_CANDIDATES, Candidate, Network

DEFAULT_NAME = "meter"
MOST_COST = 1e100

_POSITIVE = ("percent", "sd", "variance")


class SensorTable(NoiseKeys):
    """[[sensors]]: one sensor type. Each figure is one number, or one per place of `at`."""

    name: Name = DEFAULT_NAME
    """The name of this sensor type."""
    at: Annotated[list[Name], Field(min_length=1)] | None = None
    """The places where it fits; default: every place."""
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
        for key in (*_POSITIVE, "cost", "sample_cost", "failure_probability", "bias_sd", "bias_in_sds"):
            if (value := getattr(self, key)) is None:
                continue
            if isinstance(value, list) and len(value) != len(places):
                raise InputError(
                    f"`{key}` lists {len(value)}, but must be one number, or {len(places)}: one for each of "
                    f"{listed(places)}." + " `at` names other places." * (self.at is None)
                )
            for place, figure in zip(places, value if isinstance(value, list) else [value], strict=False):
                if figure < 0 or (figure == 0 and key in _POSITIVE):
                    sign, where = "positive" if key in _POSITIVE else "non-negative", f" at {place!r}"
                    raise InputError(
                        f"`{key}` must be {sign}, but is {figure:g}{where * isinstance(value, list)}."
                    )
                if figure > MOST_COST and key.endswith("cost"):
                    raise InputError(
                        f"`{key}` is {figure:g}, too large to add up. To bar a sensor, use `forbidden`."
                    )

    def candidates(self, plant: Plant, prices: dict[str, float], horizon: int | None) -> list[Candidate]:
        """One candidate per place and period. `prices` are the stream table's, for want of `cost`."""
        places = self.at or list(plant.places)
        nominal = plant.nominal[positions("at", places, plant.places)]
        self._check_figures(places)
        with np.errstate(over="ignore"):
            variances, models = self.noise(places, nominal)
        if not ((variances > 1e-300) & (variances < 1e300)).all():
            raise InputError("the noise is too small or too large to compute with. Change the units.")

        def figures(key: str, default: Any = None) -> list[Any]:
            value = getattr(self, key)
            if value is None:
                return [default] * len(places)
            return arrays.vector(key, value, len(places), sign="non-negative").tolist()

        costs, failures, biases = figures("cost", 1.0), figures("failure_probability"), figures("bias_sd")
        if self.cost is None and prices:
            costs = [prices.get(place, math.nan) for place in places]
        if self.bias_in_sds is not None:
            if self.bias_sd is not None:
                raise InputError("give `bias_sd` or `bias_in_sds`, not both.")
            biases = (np.array(figures("bias_in_sds")) * np.sqrt(variances)).tolist()
        if self.failure_probability is not None and max(failures) > 1:
            raise InputError(f"`failure_probability` is {max(failures):g}, but must lie between 0 and 1.")
        if self.sample_cost is not None and horizon is None:
            raise InputError("`sample_cost` is paid within a horizon, so a criterion must have a `horizon`.")
        periods: Sequence[int | None] = self.periods or (None,)
        per_sample = figures("sample_cost", 0.0)
        return [
            Candidate(
                place,
                self.name,
                float(variances[index]),
                cost=costs[index] + per_sample[index] * ((horizon or 0) // (period or 1)),
                period=period,
                noise=models[index],
                failure_probability=failures[index],
                bias_sd=biases[index],
            )
            for index, place in enumerate(places)
            for period in periods
        ]


def network(
    plant: Plant,
    sensors: Sequence[SensorTable],
    streams: Sequence[StreamRow],
    per_place: int,
    horizon: int | None,
) -> tuple[Network, list[str]]:
    """The plant's candidates in order of place, and the names of those that the stream table installs.

    Where the stream table has prices and leaves one out, that is NaN until `priced` has judged it.
    """
    prices = {row.name: row.cost for row in streams if row.cost is not None}
    tables = [
        (f"sensors.{number}" + f" ({table.name!r})" * ("name" in table.model_fields_set), table)
        for number, table in enumerate(sensors)
    ]
    installed = []
    for row in streams:
        noise = row.model_dump(include={"percent", "sd", "variance"}, exclude_none=True)
        if noise:
            tables.append((f"plant.streams: stream {row.name!r}", SensorTable(at=[row.name], **noise)))
        if row.installed:
            installed.append(f"{row.name}:{DEFAULT_NAME}" if noise else row.name)
    if not tables:
        raise InputError(
            "No sensor is on offer. Add a [[sensors]] table with `percent`, `sd` or `variance`, "
            "or such a column to the stream table."
        )

    if prices and all(table.cost is not None for _, table in tables):
        message = "The streams' `cost` is not used, because every sensor type has a `cost` of its own."
        warnings.warn(message, InputWarning, stacklevel=2)

    found: list[Candidate] = []
    blocks, seen = [], set[tuple[str, Any]]()
    for where, table in tables:
        with located(where):
            own = table.candidates(plant, prices, horizon)
            for candidate in own:
                if (candidate.place, candidate.kind) in seen:
                    raise InputError(
                        f"sensor {table.name!r} is offered twice at {candidate.place!r}. "
                        "Give each type its own `name`, and list each period once."
                    )
                seen.add((candidate.place, candidate.kind))
            if table.covariance is not None:
                if table.periods:
                    raise InputError("a sensor with a `covariance` cannot have `periods`.")
                blocks.append((len(found), arrays.covariance("covariance", table.covariance, len(own))))
        # A matrix of correlations says nothing about second copies, so those are not offered.
        found += own * (per_place if table.covariance is None else 1)
        if len(found) > MOST_CANDIDATES:
            raise InputError(
                f"There are more than {MOST_CANDIDATES} candidates (places × sensor types × periods × "
                "`per_place`). Offer fewer types or periods, or narrow them with `at`."
            )

    rank = {place: position for position, place in enumerate(plant.places)}
    order = sorted(range(len(found)), key=lambda index: rank[found[index].place])
    covariance = None
    if blocks:
        covariance = np.diag([candidate.variance for candidate in found])
        for start, block in blocks:
            covariance[start : start + len(block), start : start + len(block)] = block
        covariance = covariance[np.ix_(order, order)]
    return Network(plant, tuple(found[index] for index in order), covariance, per_place), installed


def priced(network: Network, sensors: Sequence[SensorTable], streams: Sequence[StreamRow]) -> Network:
    """The network, once every sensor that could be bought is known to have a price. The rest need none."""
    quoted = {table.name for table in sensors if table.cost is not None}
    on_offer = dict.fromkeys(
        network.candidates[index].sensor for index in np.flatnonzero(network.purchasable)
    )
    if quoted and set(on_offer) - quoted and all(row.cost is None for row in streams):
        names = listed(repr(name) for name in on_offer if name not in quoted)
        message = f"There is no `cost` for the sensor {names}, so it costs 1, although others have a price."
        warnings.warn(message, InputWarning, stacklevel=2)
    unknown = np.isnan([candidate.cost for candidate in network.candidates])
    if missing := [network.label(int(index)) for index in np.flatnonzero(unknown & network.purchasable)]:
        raise InputError(
            f"There is no `cost` for {listed(dict.fromkeys(missing), 6)}, although other streams have one. "
            "Fill it in, or list the place under `limits.forbidden`."
        )
    candidates = tuple(
        dataclasses.replace(candidate, cost=0.0) if blank else candidate
        for candidate, blank in zip(network.candidates, unknown, strict=True)
    )
    return dataclasses.replace(network, candidates=candidates)
