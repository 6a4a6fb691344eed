"""From [[sensors]] tables and a stream table's own columns to the candidates of a plant."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from snd_jax import arrays
from snd_jax.errors import InputError, located
from snd_jax.plants.base import Plant, positions
from snd_jax.plants.candidates import MOST_CANDIDATES, Candidate, Network
from snd_jax.study.tables.base import Figures, Name
from snd_jax.study.tables.noise import NoiseKeys
from snd_jax.study.tables.steady_plants import StreamRow

DEFAULT_NAME = "meter"


class SensorTable(NoiseKeys):
    """[[sensors]]: one sensor type. Each figure is one number, or one per place of `at`."""

    name: Name = DEFAULT_NAME
    at: Annotated[list[Name], Field(min_length=1)] | None = None
    cost: Figures | None = None
    periods: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    sample_cost: Figures | None = None
    failure_probability: Figures | None = None
    bias_sd: Figures | None = None
    bias_in_sds: Figures | None = None

    def candidates(self, plant: Plant, prices: dict[str, float], horizon: int | None) -> list[Candidate]:
        """One candidate per place and period. `prices` are the stream table's, for want of `cost`."""
        places = self.at or list(plant.places)
        variances, models = self.noise(places, plant.nominal[positions("at", places, plant.places)])
        if not ((variances > 1e-300) & (variances < 1e300)).all():
            raise InputError("the noise is too small or too large to compute with. Change the units.")

        def figures(key: str, default: Any = None) -> list[Any]:
            value = getattr(self, key)
            if value is None:
                return [default] * len(places)
            return arrays.vector(key, value, len(places), sign="non-negative").tolist()

        costs, failures, biases = figures("cost", 1.0), figures("failure_probability"), figures("bias_sd")
        if self.cost is None and prices:
            if missing := [place for place in places if place not in prices]:
                raise InputError(
                    f"{missing[0]!r} has no `cost`, although other streams have one. Fill it in."
                )
            costs = [prices[place] for place in places]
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
    """The plant's candidates in order of place, and the names of those that the stream table installs."""
    priced = any(row.cost is not None for row in streams)
    prices = {
        row.name: row.cost or 0.0 for row in streams if row.cost is not None or (priced and row.installed)
    }
    tables = [(f"sensors.{number}", table) for number, table in enumerate(sensors)]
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
