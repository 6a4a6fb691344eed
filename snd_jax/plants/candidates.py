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

MOST_CANDIDATES = 20_000


@dataclass(frozen=True)
class Candidate:
    """One sensor of one type at one place, perhaps with a sampling period."""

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

    @property
    def kind(self) -> tuple[str, int | None]:
        """Candidates of one kind at one place are copies of each other."""
        return self.sensor, self.period

    def spellings(self) -> list[str]:
        """Every name that could mean this candidate, shortest first."""
        periods = [""] if self.period is None else ["", f"@{self.period}"]
        return [self.place + sensor + period for sensor in ("", f":{self.sensor}") for period in periods]


@dataclass(frozen=True, eq=False)
class Network:
    """A plant with its candidates: all that a criterion in a config is built from."""

    plant: Plant
    candidates: tuple[Candidate, ...]
    covariance: Floats | None = None  # of the candidates' noise, if any of it is correlated
    per_place: int = 1

    def plant_of(self, kind: type[P], wanted: str) -> P:
        """The plant, which must be a `kind`; `wanted` says which plant kinds those are."""
        if not isinstance(self.plant, kind):
            raise InputError(f"This criterion needs a plant of kind {wanted}.")
        return self.plant

    @cached_property
    def at(self) -> Ints:
        """Each candidate's place, as a position in `plant.places`."""
        index = {place: position for position, place in enumerate(self.plant.places)}
        return np.array([index[candidate.place] for candidate in self.candidates])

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
        held = np.bincount(self.at, self.installed)[self.at]
        return ~self.installed & ~self.forbidden & (held < self.per_place)

    @property
    def costs(self) -> Floats:
        """What each candidate adds to the bill; an installed one is free."""
        return np.array([0.0 if candidate.installed else candidate.cost for candidate in self.candidates])

    def fullest(self) -> Bools:
        """The design with no count or budget: every place filled with its most precise, fastest sensors."""
        mask, held = np.zeros(len(self.candidates), bool), defaultdict[str, int](int)

        def rank(index: int) -> tuple[bool, float, int]:
            candidate = self.candidates[index]
            return not candidate.installed, candidate.variance, candidate.period or 1

        for index in sorted(np.flatnonzero(~self.forbidden).tolist(), key=rank):
            mask[index] = held[self.candidates[index].place] < self.per_place
            held[self.candidates[index].place] += 1
        return mask

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for index, candidate in enumerate(self.candidates):
            for spelling in candidate.spellings():
                found[spelling].append(index)
        return dict(found)

    @property
    def _places(self) -> list[str]:
        """Those that have a candidate."""
        return list(dict.fromkeys(candidate.place for candidate in self.candidates))

    def _is_one_kind(self, indices: Sequence[int]) -> bool:
        return len({(self.candidates[index].place, self.candidates[index].kind) for index in indices}) == 1

    def label(self, index: int) -> str:
        """The shortest name that means this candidate alone, with its period if it has one."""
        candidate = self.candidates[index]
        spellings = candidate.spellings() if candidate.period is None else candidate.spellings()[1::2]
        return next((name for name in spellings if self._is_one_kind(self._by_spelling[name])), spellings[-1])

    def matching(self, name: str) -> list[int]:
        """The candidates that `place`, `place:sensor`, `place@period` or `place:sensor@period` could mean."""
        if name not in self._by_spelling:
            if name in self.plant.places:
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
        """The design with the installed sensors and the named ones. A repeated name takes another copy."""
        named = np.zeros(len(self.candidates), bool)
        for name in names:
            indices = self.matching(name)
            present = [index for index in indices if self.candidates[index].installed and not named[index]]
            if not present and not self._is_one_kind(indices):
                choices = listed(dict.fromkeys(self.label(index) for index in indices))
                raise InputError(f"{name!r} has several candidates. Say which: {choices}.")
            unused = present or [index for index in indices if not named[index]]
            if not unused:
                raise InputError(f"{name!r} is named too often: `limits.per_place` is {self.per_place}.")
            named[unused[0]] = True
        return named | self.installed

    def parse(self, design: str) -> Bools:
        """The mask of comma-separated names. A name may itself hold a comma."""
        pieces, names = design.split(","), []
        while pieces:
            joined = [",".join(pieces[:end]).strip() for end in range(min(len(pieces), 8), 0, -1)]
            names.append(next((name for name in joined if name in self._by_spelling), joined[-1]))
            pieces = pieces[names[-1].count(",") + 1 :]
        return self.mask([name for name in names if name])

    def restricted(self, installed: Sequence[str], forbidden: Sequence[str]) -> "Network":
        """This network with the named sensors already there, and others not to be bought."""
        present = self.mask(installed)
        barred = np.zeros_like(present)
        for name in forbidden:
            if name not in self.plant.places or name in self._by_spelling:
                barred[self.matching(name)] = True
        if both := [self.label(int(index)) for index in np.flatnonzero(present & barred)]:
            raise InputError(f"{listed(both)} is both installed and forbidden. Take it off one list.")
        for place in np.flatnonzero(np.bincount(self.at[present]) > self.per_place):
            raise InputError(
                f"{self.plant.places[place]!r} has more installed sensors than `per_place`, {self.per_place}."
            )
        candidates = tuple(
            dataclasses.replace(candidate, installed=bool(on), forbidden=bool(off))
            for candidate, on, off in zip(self.candidates, present, barred, strict=True)
        )
        return dataclasses.replace(self, candidates=candidates)
