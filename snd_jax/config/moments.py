"""Offer each sensor at every step of a `schedule`, or at every one of an `ode` plant's `times`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from snd_jax.config.catalogue import Offer
from snd_jax.config.tables.base import CriterionTable
from snd_jax.config.tables.schedule import ScheduleTable
from snd_jax.errors import InputError, listed
from snd_jax.plants.base import MOST_PLACES, Plant
from snd_jax.plants.candidates import MOST_CANDIDATES, Candidate
from snd_jax.plants.repeated import Repeated, RepeatedNetwork, Stepped, repeated_places
from snd_jax.plants.state_space import Dynamic


def steps_of(tables: Sequence[CriterionTable]) -> int | None:
    """The horizon of the `schedule` criteria, if there are any."""
    horizons = {table.horizon for table in tables if isinstance(table, ScheduleTable)}
    others = {table.criterion for table in tables} - {"schedule", "cost", "count"}
    if len(horizons) > 1:
        raise InputError("The `schedule` criteria differ in `horizon`. Give them all the same.")
    if horizons and others:
        raise InputError(
            "With `schedule` a candidate is one reading at one step, so it goes only with `cost`, `count` "
            f"and another `schedule`, and not with {listed(f'`{name}`' for name in sorted(others))}."
        )
    return next(iter(horizons), None)


def stepped(plant: Plant, steps: int | None) -> Plant:
    """The plant at each of the `steps`, if there are any."""
    if steps is None:
        return plant
    if not isinstance(plant, Dynamic):
        raise InputError(
            "`schedule` needs a plant of kind `state_space`, `flowsheet`, or `ode` with no `times`."
        )
    _require_few(len(plant.places), steps)
    moments = tuple(str(step + 1) for step in range(steps))
    return Stepped(repeated_places(plant.places, moments), np.tile(plant.nominal, steps), plant, moments)


def _require_few(sensors: int, moments: int) -> None:
    if sensors * moments > MOST_CANDIDATES:
        raise InputError(
            f"{sensors:,} sensors at {moments:,} steps or times are more than {MOST_CANDIDATES:,} "
            "candidates. Shorten the `horizon`, or offer fewer."
        )


def once(plant: Plant) -> Plant:
    """The plant whose places the [[sensors]] tables name."""
    return plant.once if isinstance(plant, Repeated) else plant


def repeated(offer: Offer, plant: Any) -> Offer:
    """The offer for `once(plant)`, at each of the plant's moments. A price is then that of one reading."""
    if not isinstance(plant, Repeated):
        return offer
    network, moments = offer.network, plant.moments
    _require_few(len(network.owners), len(moments))
    if any(candidate.period for candidate in network.candidates):
        raise InputError("Each reading is chosen by itself here, so a sensor cannot have `periods`.")
    covariance = network.covariance
    if covariance is not None:
        if len(covariance) * len(moments) > MOST_PLACES:
            raise InputError(f"With a `covariance`, at most {MOST_PLACES:,} readings can be on offer in all.")
        covariance = np.kron(np.eye(len(moments)), covariance).astype(np.float64)

    def at(candidate: Candidate, moment: str) -> Candidate:
        bundle = tuple(at(reading, moment) for reading in candidate.bundle)
        return dataclasses.replace(candidate, place=f"{candidate.place}@{moment}", bundle=bundle)

    candidates = tuple(at(candidate, moment) for moment in moments for candidate in network.candidates)
    streams = [row.model_copy(update={"name": f"{row.name}@{t}"}) for t in moments for row in offer.streams]
    whole = RepeatedNetwork(plant, candidates, covariance, network.per_place)  # type: ignore[arg-type]
    return dataclasses.replace(
        offer, network=whole, quoted=np.tile(offer.quoted, len(moments)), streams=streams
    )


def at_every_moment(names: Sequence[str], plant: Plant) -> list[str]:
    """`limits.installed`, in which a sensor that is named with no moment is read at all of them."""
    if not isinstance(plant, Repeated):
        return list(names)
    timeless = [
        name
        for name in names
        if name.rpartition("@")[2].partition(":")[0] not in plant.moments or "@" not in name
    ]
    return [*repeated_places(timeless, plant.moments), *(name for name in names if name not in timeless)]
