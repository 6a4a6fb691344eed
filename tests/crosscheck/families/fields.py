"""Fields from a covariance of low or full rank, with their own criteria and `min_distance`."""

import numpy as np

from tests.crosscheck import criteria
from tests.crosscheck.criteria import Measure
from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Plant

SHARE = 1
QUICK = [range(2)]


def _log_dets(readings, designs):
    """log det of the covariance of each design's readings. The unknowns have a prior variance of 1."""
    offered = [reading for reading in readings if reading.candidate is not None]
    rows, noise = np.array([one.row for one in offered]), np.array([one.sd**2 for one in offered])
    taken = designs[:, None] >> np.array([one.candidate for one in offered]) & 1
    covariance = (rows @ rows.T + np.diag(noise)) * taken[:, :, None] * taken[:, None, :]
    return np.linalg.slogdet(covariance + np.eye(len(rows)) * (1 - taken[:, None, :]))[1][:, None]


def entropy(draws, plant):
    return Measure({"criterion": "entropy"}, lambda _, readings, designs: -_log_dets(readings, designs))


def d(draws, plant):
    """The log det of the posterior covariance, on the axes that have any prior variance."""

    def figures(plant, readings, designs):
        root = np.array(list(plant.rows.values()))
        noise = sum(
            (designs >> one.candidate & 1) * np.log(one.sd**2)
            for one in readings
            if one.candidate is not None
        )
        return np.linalg.slogdet(root.T @ root)[1] + noise[:, None] - _log_dets(readings, designs)

    return Measure({"criterion": "d"}, figures)


def draw(draws):
    places = draws.shape.integers(6, 13)
    rank, points = draws.shape.pick([3, 5, places, places]), draws.shape.random((places, 2))
    names = [f"x{number + 1}" for number in range(places)]

    def plant_in(scenario):
        root = draws.numbers.normal(size=(places, rank)) + 3 * np.eye(places, rank)
        table = {"kind": "field", "covariance": (root @ root.T).tolist(), "positions": points.tolist()}
        return Plant(table, dict(zip(names, root, strict=True)), prior=[(row, 1) for row in np.eye(rank)])

    def measures(plant, noise):
        # On its covariance, a field's variances are accurate only to a share of the prior's.
        if noise != "narrow":
            return [criteria.precision] + [criteria.weighted_variances] * bool(rank == 3)
        return [criteria.weighted_variances, entropy, entropy, d]

    def min_distance(limits):
        distance = draws.shape.uniform(0.1, 0.3)
        at = limits.at[:, [limits.places.index(name) for name in names if name in limits.places]]
        used = points[[name in limits.places for name in names]]
        close = at @ (np.linalg.norm(used[:, None] - used, axis=2) < distance) @ at.T
        close &= ~np.eye(len(at), dtype=bool) & ~np.outer(limits.installed, limits.installed)
        kept = ~(limits.masks @ close & limits.masks).any(axis=1)
        if draws.shape.chance(0.4) and kept.any():
            limits.table["min_distance"] = distance
            limits.narrow(kept)

    return whole_config(draws, plant_in, measures=measures, more_limits=min_distance)
