"""Tables of events, with `impact`, `coverage` and `isolation`."""

import numpy as np

from tests.crosscheck.criteria import Measure
from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Plant

SHARE = 1
QUICK = [range(2)]


def _columns(readings, designs):
    """(design, reading, event): the impact at each reading, or inf if the design does not take it."""
    taken = designs[:, None] >> np.array([one.candidate for one in readings]) & 1
    return np.where(taken[:, :, None], [one.row for one in readings], np.inf)


def impact(draws, plant):
    def figures(plant, readings, designs):
        least = np.minimum(_columns(readings, designs).min(axis=1), plant.table["undetected"])
        return np.average(least, axis=1, weights=plant.table["weights"])[:, None]

    return Measure({"criterion": "impact"}, figures)


def coverage(draws, plant):
    times = draws.numbers.pick([1, 1, 2, 3])

    def figures(plant, readings, designs):
        return ((np.isfinite(_columns(readings, designs)).sum(axis=1) < times) @ plant.table["weights"])[
            :, None
        ]

    return Measure({"criterion": "coverage", "times": times}, figures)


def isolation(draws, plant):
    def figures(plant, readings, designs):
        seen = np.isfinite(_columns(readings, designs))
        alike = (seen[..., None] == seen[..., None, :]).all(axis=1)
        return 1.0 * np.triu(alike, 1).sum(axis=(1, 2))[:, None]

    return Measure({"criterion": "isolation"}, figures)


def draw(draws):
    places, events, rng = draws.shape.integers(6, 13), draws.shape.integers(5, 16), draws.numbers
    unit = 10.0 ** rng.pick([0, 0, -7, 8])

    def plant_in(scenario):
        impacts = rng.pick([1.0 * rng.integers(1, 6, (events, places)), rng.uniform(1, 9, (events, places))])
        impacts = np.where(rng.random(impacts.shape) < rng.uniform(0.2, 0.6), unit * impacts, np.inf)
        table = {
            "kind": "events",
            "table": impacts.tolist(),
            "undetected": (unit * rng.pick([4, 10, 10, 1e9]) * rng.integers(1, 3, events)).tolist(),
            "weights": rng.pick(
                [np.ones(events), rng.uniform(0, 2, events), 1.0 * np.arange(events)]
            ).tolist(),
        }
        return Plant(table, {f"x{number + 1}": column for number, column in enumerate(impacts.T)})

    return whole_config(draws, plant_in, measures=lambda *_: [impact, impact, coverage, isolation])
