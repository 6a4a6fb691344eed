"""Everything that can be bought for a plant, and the names by which users pick it."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError, listed, suggest
from snd_jax.plants.base import Plant

P = TypeVar("P", bound=Plant)

MOST_CANDIDATES = 500_000


@dataclass(frozen=True)
class Candidate:
    """One sensor of one type at one place, perhaps with a sampling period; or a bundle of readings."""

    place: str
    sensor: str
    variance: float
    cost: float = 1.0  # to install it, and for its samples within the horizon
    period: int | None = None
    noise: Any = None  # a noise model, if the noise is not Gaussian with mean zero
    failure_probability: float | None = None
    bias_sd: float | None = None  # in the units of the reading
    installed: bool = False
    forbidden: bool = False
    bundle: tuple["Candidate", ...] = ()  # a bundle's readings; `place` and `variance` are the first one's

    @property
    def places(self) -> tuple[str, ...]:
        """Every place that it reads."""
        return tuple(reading.place for reading in self.bundle) or (self.place,)

    @property
    def kind(self) -> tuple[str, int | None]:
        """Candidates of one kind at one place are copies of each other."""
        return self.sensor, self.period

    def spellings(self) -> list[str]:
        """Its names, shortest first. A bundle goes by its sensor's name where others go by their place."""
        names = self.sensor if self.bundle else self.place, f"{self.place}:{self.sensor}"
        periods = [""] if self.period is None else ["", f"@{self.period}"]
        return [name + period for name in names for period in periods]


@dataclass(frozen=True, eq=False)
class Network:
    """A plant with its candidates: all that a criterion in a config is built from."""

    plant: Plant
    candidates: tuple[Candidate, ...]
    covariance: Floats | None = None  # of the readings' noise, if any of it is correlated
    per_place: int = 1
    replace: bool = False  # whether a new sensor may take an installed one's place
    numbered: str = ""  # if "x", the places also go by x1, x2, ..., unless one has such a name

    def plant_of(self, kind: type[P], wanted: str) -> P:
        """The plant, which must be a `kind`; `wanted` says which plant kinds those are."""
        if not isinstance(self.plant, kind):
            rest = ", with no `components`, `phases` or quantities" * hasattr(self.plant, "flowsheet")
            raise InputError(f"This criterion needs a plant of kind {wanted}{rest}.")
        return self.plant

    @cached_property
    def position(self) -> dict[str, int]:
        """Where each place stands in `plant.places`."""
        return {place: position for position, place in enumerate(self.plant.places)}

    @cached_property
    def at(self) -> Ints:
        """Each candidate's place, as a position in `plant.places`. For a bundle it is the first."""
        return np.array([self.position[candidate.place] for candidate in self.candidates])

    @cached_property
    def owners(self) -> Ints:
        """The candidate that takes each of `readings`."""
        taken = [len(candidate.bundle) or 1 for candidate in self.candidates]
        return np.repeat(np.arange(len(taken)), taken)

    @cached_property
    def readings(self) -> "Network":
        """This network with each bundle split into its readings, of which the first bears the price."""
        if not any(candidate.bundle for candidate in self.candidates):
            return self
        readings = tuple(
            dataclasses.replace(
                reading,
                cost=0.0 if number else candidate.cost,
                installed=candidate.installed,
                forbidden=candidate.forbidden,
            )
            for candidate in self.candidates
            for number, reading in enumerate(candidate.bundle or [candidate])
        )
        return dataclasses.replace(self, candidates=readings)

    def held(self, mask: Bools) -> Ints:
        """The number of sensors that a design has at each place. A bundle counts at all of its places."""
        return np.bincount(self.readings.at[mask[self.owners]], minlength=len(self.plant.places))

    def touching(self, places: Bools) -> Bools:
        """The candidates that read any of the marked places."""
        return np.bincount(self.owners[places[self.readings.at]], minlength=len(self.candidates)) > 0

    @property
    def variances(self) -> Floats:
        return np.array([candidate.variance for candidate in self.candidates])

    def independent_variances(self) -> Floats:
        """The variances, for a criterion that cannot take correlated noise."""
        if self.covariance is not None:
            raise InputError("This criterion needs independent noise, but a sensor has a `covariance`.")
        return self.variances

    @property
    def installed(self) -> Bools:
        return np.array([candidate.installed for candidate in self.candidates])

    @property
    def forbidden(self) -> Bools:
        return np.array([candidate.forbidden for candidate in self.candidates])

    @property
    def purchasable(self) -> Bools:
        """The candidates that are neither installed nor forbidden, and whose place has room for another."""
        installed = self.installed
        full = (self.held(installed) >= self.per_place) & (not self.replace)
        return ~installed & ~self.forbidden & ~self.touching(full)

    @property
    def replaceable(self) -> Bools:
        """The installed sensors whose place a new one may take."""
        installed = self.installed
        if not self.replace:
            return np.zeros_like(installed)
        offered = self.held(self.purchasable)
        return installed & self.touching((offered > 0) & (offered + self.held(installed) > self.per_place))

    @property
    def costs(self) -> Floats:
        """What each candidate adds to the bill; an installed one is free."""
        return np.array([0.0 if candidate.installed else candidate.cost for candidate in self.candidates])

    def fullest(self) -> Bools:
        """The design with no count or budget: every place filled with its most precise, fastest sensors."""
        mask, held = np.zeros(len(self.candidates), bool), defaultdict[str, int](int)

        def rank(index: int) -> tuple[bool, float, int]:
            candidate = self.candidates[index]
            return self.replace or not candidate.installed, candidate.variance, candidate.period or 1

        for index in sorted(np.flatnonzero(~self.forbidden).tolist(), key=rank):
            places = self.candidates[index].places
            mask[index] = fits = all(held[place] < self.per_place for place in places)
            for place in places:
                held[place] += fits
        return mask

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for index, candidate in enumerate(self.candidates):
            spellings = candidate.spellings()
            if candidate.bundle:  # it is also found at each of its places, and its name hides no place
                spellings = [name for name in spellings if name not in self.position]
                spellings += [
                    *candidate.places,
                    *(f"{place}:{candidate.sensor}" for place in candidate.places[1:]),
                ]
            for spelling in spellings:
                found[spelling].append(index)
        numbers = {place: f"{self.numbered}{at + 1}" for place, at in self.position.items() if self.numbered}
        if numbers and self.position.keys().isdisjoint(numbers.values()):
            for index, candidate in enumerate(self.candidates):
                for spelling in dataclasses.replace(candidate, place=numbers[candidate.place]).spellings():
                    found[spelling] += [index] * (not candidate.bundle)
        return {spelling: indices for spelling, indices in found.items() if indices}

    @property
    def _places(self) -> list[str]:
        """Those that have a candidate."""
        return list(dict.fromkeys(place for candidate in self.candidates for place in candidate.places))

    def _one_kind(self, indices: Sequence[int]) -> Sequence[int]:
        """The copies of one candidate that a name with these matches means, or none if it is ambiguous.

        A place means a sensor of its own rather than a bundle that also reads it.
        """
        if len(indices) < 2:
            return indices
        meant = [index for index in indices if not self.candidates[index].bundle] or indices
        kinds = {(self.candidates[index].place, self.candidates[index].kind) for index in meant}
        return meant if len(kinds) == 1 else []

    def label(self, index: int) -> str:
        """The shortest name that means this candidate alone, with its period if it has one."""
        candidate = self.candidates[index]
        spellings = candidate.spellings() if candidate.period is None else candidate.spellings()[1::2]
        clear = (name for name in spellings if index in self._one_kind(self._by_spelling.get(name, [])))
        return next(clear, spellings[-1])

    def has_sensor(self, name: str) -> bool:
        """False only for a place of the plant at which no sensor is on offer."""
        return name in self._by_spelling or name not in self.position

    def matching(self, name: str) -> list[int]:
        """The candidates that `place`, `place:sensor`, `place@period` or `place:sensor@period` could mean."""
        if name not in self._by_spelling:
            if name in self.position:
                raise InputError(f"{name!r} has no sensor on offer. Add it to a sensor's `at`.")
            place = max(
                (place for place in self._places if name.startswith((f"{place}:", f"{place}@"))),
                key=len,
                default=None,
            )
            if place is None:
                raise InputError(f"{name!r} is not a place with a sensor. {suggest(name, self._places)}")
            offers = dict.fromkeys(
                self.candidates[index].spellings()[-1] for index in self._by_spelling[place]
            )
            raise InputError(f"{name!r} is not on offer. At {place!r} there is: {listed(offers)}.")
        return self._by_spelling[name]

    def mask(self, names: Sequence[str]) -> Bools:
        """The design with the installed sensors and the named ones. A repeated name takes another copy.

        With `replace`, a new sensor at a full place takes that of the least precise installed one.
        """
        named = np.zeros(len(self.candidates), bool)
        for name in names:
            indices = self.matching(name)
            present = [index for index in indices if self.candidates[index].installed and not named[index]]
            if not present and not self._one_kind(indices):
                choices = listed(dict.fromkeys(self.label(index) for index in indices))
                raise InputError(f"{name!r} has several candidates. Say which: {choices}.")
            unused = present or [index for index in self._one_kind(indices) if not named[index]]
            if not unused:
                raise InputError(f"{name!r} is named too often: `limits.per_place` is {self.per_place}.")
            named[unused[0]] = True
        design = named | self.installed
        if self.replace:
            held, old = self.held(design), np.flatnonzero(self.replaceable)
            for index in old[np.argsort(-self.variances[old], kind="stable")]:
                places = [self.position[place] for place in self.candidates[index].places]
                if (held[places] > self.per_place).any():
                    design[index] = False
                    held[places] -= 1
        return design

    def parse(self, design: str) -> Bools:
        """The mask of comma-separated names."""
        return self.mask(self.names_in(design))

    def names_in(self, design: str) -> list[str]:
        """Split comma-separated names. A name may itself hold a comma."""
        pieces, names, start = design.split(","), [], 0
        while start < len(pieces):
            joined = [",".join(pieces[start : start + length]).strip() for length in range(8, 0, -1)]
            names.append(next((name for name in joined if name in self._by_spelling), joined[-1]))
            start += names[-1].count(",") + 1
        return [name for name in names if name]

    def restricted(self, installed: Sequence[str], forbidden: Sequence[str]) -> "Network":
        """This network with the named sensors already there, and others not to be bought."""
        present = self.mask(installed)
        barred = np.zeros_like(present)
        for name in forbidden:
            if self.has_sensor(name):
                barred[self.matching(name)] = True
        if both := [self.label(int(index)) for index in np.flatnonzero(present & barred)]:
            raise InputError(f"{listed(both)} is both installed and forbidden. Take it off one list.")
        for place in np.flatnonzero(self.held(present) > self.per_place):
            raise InputError(
                f"{self.plant.places[place]!r} has more installed sensors than `per_place`, {self.per_place}."
            )
        candidates = tuple(
            dataclasses.replace(candidate, installed=on, forbidden=off) if on or off else candidate
            for candidate, on, off in zip(self.candidates, present.tolist(), barred.tolist(), strict=True)
        )
        return dataclasses.replace(self, candidates=candidates)
