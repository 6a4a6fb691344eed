"""Non-dominated points, the knee and the hypervolume, for objectives that are all minimised."""

from typing import Any

import numpy as np

from snd_jax.arrays import Floats, Ints

# A curve has a knee if some point has this much more of the whole gain than of the whole price.
LEAST_BULGE = 0.15


def levels(values: Floats, tolerances: Any) -> Ints:
    """Each column's values as ranks, where those within tolerance of their neighbour share one."""
    order = np.argsort(values, axis=0)
    ordered, slack = (
        np.take_along_axis(np.broadcast_to(a, values.shape), order, 0) for a in (values, tolerances)
    )
    steps = np.diff(ordered, axis=0, prepend=ordered[:1]) > slack
    ranks = np.empty(values.shape, np.int64)
    np.put_along_axis(ranks, order, steps.cumsum(axis=0), 0)
    return ranks


def non_dominated(values: Any) -> Ints:
    """The rows that no other row beats, in order of the first column; of equal rows, the first."""
    order = np.lexsort(values.T[::-1])
    if values.shape[1] == 2:
        second = values[order, 1]
        return order[np.append(True, second[1:] < np.minimum.accumulate(second)[:-1])[: len(order)]]
    kept = []
    while len(order):
        kept.append(order[0])
        order = order[(values[order] < values[order[0]]).any(axis=1)]
    return np.array(kept, np.int64)


def _distances(values: Any) -> Floats:
    """Each row's distance from the ideal point: the sum of its columns, each scaled to [0, 1]."""
    points = np.asarray(values, np.float64)
    span = np.ptp(points, axis=0)
    return ((points - points.min(axis=0)) / np.where(span > 0, span, 1)).sum(axis=1)


def knee(values: Any) -> int:
    """The row that bulges furthest towards the ideal point, with each column scaled to [0, 1]."""
    return int(_distances(values).argmin())


def has_knee(values: Any) -> bool:
    """Whether the rows bend enough for `knee` to be a better buy than those that are best in one way."""
    distances = _distances(values)
    return bool(distances.min() <= distances[np.argmin(values, axis=0)].min() - LEAST_BULGE)


def hypervolume(values: Any, reference: Any) -> float:
    """The volume that the rows dominate, up to the corner `reference`."""
    points, corner = np.asarray(values, np.float64), np.asarray(reference, np.float64)
    points = points[(points < corner).all(axis=1)]
    points = points[non_dominated(points)]
    widths = np.diff(points[:, 0], append=corner[0])
    if points.shape[1] == 2:
        return float(widths @ (corner[1] - points[:, 1]))
    slabs = (
        width * hypervolume(points[: end + 1, 1:], corner[1:]) for end, width in enumerate(widths) if width
    )
    return float(sum(slabs))
