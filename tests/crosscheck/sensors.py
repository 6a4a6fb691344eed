"""Random [[sensors]]: catalogues, copies and bundles, with their noise and their prices."""

from typing import NamedTuple

import numpy as np

from tests.crosscheck.estimates import Reading

FEWEST, MOST = 12, 20  # candidates


class Candidate(NamedTuple):
    sensor: str
    places: tuple
    """One place, or the several of a bundle."""
    price: float

    @property
    def name(self):
        return f"{self.places[0]}:{self.sensor}"


def prices(rng, count):
    """Prices of one style, among them those that have led a solver astray."""
    whole, often = 1.0 * rng.integers(1, 60, count), rng.random(count) < 0.6
    styles = [
        whole,
        whole,
        1.0 * rng.integers(1, 4, count),  # many ties
        rng.uniform(0.1, 9, count).round(2),
        rng.uniform(0.1, 9, count) * 10.0 ** rng.integers(-9, 10),
        whole * often,  # some are free
        np.where(often, 10.0 ** rng.pick([7, 9, 12, 15]), whole),  # typed for "cannot be metered"
        10 ** rng.uniform(-10, 10, count),
        whole + 1e6,
    ]
    return rng.pick(styles).tolist()


class Catalogue:
    """The sensors on offer. `noise` is `narrow`, `wide` (seven decades) or `exact` (some sds are 0)."""

    def __init__(self, draws, plant, noise):
        shape = draws.shape
        self.noise, self.kinds = noise, plant.kinds or {None: list(plant.rows)}
        while True:
            self.per_place, self.tables = shape.pick([1, 1, 1, 2, 2, 3]), []
            for reads, places in self.kinds.items():
                for _ in range(shape.pick([1, 1, 2, 2, 3])):
                    table = {"name": f"type{len(self.tables)}"} | ({"reads": reads} if reads else {})
                    if shape.chance(0.5):
                        table["at"] = shape.some(places, shape.integers(2, len(places) + 1))
                    self.tables.append(table)
            for number in range(shape.pick([0, 0, 0, 0, 1, 2])):
                at = shape.some(list(plant.rows), shape.pick([2, 2, 3]))
                self.tables.append({"name": f"skid{number}", "at": at, "bundle": True})
            offers = [(table, places) for table in self.tables for places in self._offers(table)]
            covered = {place for _, places in offers for place in places}
            if FEWEST <= len(offers) * self.per_place <= MOST and len(covered) >= 0.6 * len(plant.rows):
                break
        self.candidates = []
        for (table, places), price in zip(offers, prices(draws.terms, len(offers)), strict=True):
            table["cost"] = price if "bundle" in table else [*table.get("cost", []), price]
            self.candidates += [Candidate(table["name"], places, price)] * self.per_place
        for table in self.tables:
            table["percent" if plant.nominal and shape.chance(0.5) else "sd"] = None
        for table, figures in zip(self.tables, self.noises(draws), strict=True):
            table.update(figures)

    def _places(self, table):
        return table.get("at") or self.kinds[table.get("reads")]

    def _offers(self, table):
        return [tuple(table["at"])] if "bundle" in table else [(place,) for place in self._places(table)]

    def noises(self, draws):
        """New noise for each table, as {`sd` or `percent`: a figure for each place}."""
        rng, found = draws.numbers, []
        is_round, odd_one = rng.chance(0.5), rng.pick(self.tables)
        for table in self.tables:
            count = len(self._places(table))
            figures = 1.0 * rng.integers(1, 5, count) if is_round else 10 ** rng.uniform(-0.5, 0.7, count)
            if self.noise == "wide" and not is_round:
                figures *= 10 ** rng.uniform(-5, 0, count)
            if self.noise != "narrow" and table is odd_one:
                figures[rng.integers(count, size=2)] = 0 if self.noise == "exact" else 1e-6
            found.append({"percent" if "percent" in table else "sd": figures.tolist()})
        return found

    def readings(self, plant, noises):
        """Every reading of the candidates and of the prior. A sensor on a line that is shut reads nothing."""
        sds = {}
        for table, noise in zip(self.tables, noises, strict=True):
            for place, figure in zip(self._places(table), noise.get("sd") or noise["percent"], strict=True):
                if place in plant.rows:
                    sds[table["name"], place] = figure * (1 if "sd" in noise else plant.nominal[place] / 100)
        return [Reading(row, sd, None) for row, sd in plant.prior] + [
            Reading(plant.rows[place], sds[candidate.sensor, place], number)
            for number, candidate in enumerate(self.candidates)
            for place in candidate.places
            if place in plant.rows
        ]
