"""Set up the criterion `unavailability`. Host code."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.availability.chances import ByDiagram, ByPatterns
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.bundles import checked_owners
from snd_jax.criteria.steady.structure import Structure, structure
from snd_jax.errors import InputError
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.base import labels
from snd_jax.plants.measurement import Rows, dense_arguments

# Up to this many places, every subset of them is examined once, and all designs are then exact.
MOST_IN_DIAGRAM = 16
SAMPLES, LEAST_SAMPLES = 2048, 64
MOST_DRAWS = 5_000_000  # samples × candidates
MOST_CANDIDATES = 1000


def unavailability(
    rows: Rows,
    failure_probability: ArrayLike,
    *,
    of: ArrayLike | Sequence[str] | None = None,
    prior: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    owners: ArrayLike | None = None,
    samples: int = SAMPLES,
    seed: int = 0,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """The largest chance, over the variables `of`, that one cannot be estimated while sensors are down.

    Each sensor is down independently with its `failure_probability`. `rows` is a plant or a matrix, as for
    `a_optimal`; the noise plays no part. A design that cannot estimate a variable even with every sensor up
    scores +inf. `owners` gives the candidate of each row, for bundles, which go down as a whole.

    With sensors on offer at up to 16 places, every value is exact. Otherwise `samples` failure patterns are
    examined for each design. That is exact for a design of up to log₂ `samples` sensors, and an unbiased
    estimate of each variable's chance for a larger one; `standard_error` then gives its error.

    >>> splitter = [[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]]
    >>> feed = unavailability(splitter, 0.1, of=[[1.0, 1.0]])
    >>> [round(float(value), 6) for value in feed([[1, 0, 0], [0, 1, 1], [1, 1, 1], [0, 1, 0]])]
    [0.1, 0.19, 0.019, inf]
    """
    require_precision(dtype)
    given = dense_arguments(rows, 1.0, {"of": of, "prior": prior, "names": names}, independent=False)
    readings = arrays.matrix("rows", given["rows"])
    unknowns = readings.shape[1]
    wanted = np.eye(unknowns) if given["of"] is None else arrays.matrix("of", given["of"], columns=unknowns)
    known = (
        None if given["prior"] is None else square_root(arrays.covariance("prior", given["prior"], unknowns))
    )
    numbers = np.arange(len(readings)) if owners is None else checked_owners(owners, len(readings))
    size = int(numbers.max()) + 1
    failure = arrays.vector("failure_probability", failure_probability, size, sign="non-negative")
    if failure.max() > 1:
        raise InputError(f"`failure_probability` is {failure.max():g}, but must lie between 0 and 1.")
    for key, value, least in (("samples", samples, LEAST_SAMPLES), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"`{key}` must be a whole number of at least {least}, not {value!r}.")
    if size > MOST_CANDIDATES:
        raise InputError(
            f"`unavailability` takes at most {MOST_CANDIDATES:,} candidates, not {size:,}. Design the plant "
            "a section at a time, or require `residual_precision`."
        )
    determined = on_device(structure(readings, wanted, numbers, known), dtype)
    shared = (
        failure,
        np.ones(len(wanted)),
        labels("names", given.get("names"), len(wanted), "x"),
        determined.undecided,
    )
    places = _alike(readings, numbers, size)
    if len(places) <= MOST_IN_DIAGRAM:
        return on_device(ByDiagram(*shared, *_diagram(determined, places, size)), dtype)
    if samples * size > MOST_DRAWS:
        raise InputError(f"`samples` × candidates is {samples * size:,}, and the limit is {MOST_DRAWS:,}.")
    draws = np.random.default_rng(seed).random((samples, size), np.float32)  # exact in either precision
    return on_device(ByPatterns(*shared, determined, *_listed_patterns(size, samples), draws), dtype)


def _alike(readings: Floats, owners: Ints, size: int) -> list[list[int]]:
    """The candidates, grouped by what they read: any one of a group stands in for the others."""
    groups = defaultdict(list)
    for candidate in range(size):
        groups[readings[owners == candidate].tobytes()].append(candidate)
    return list(groups.values())


def _estimable(determined: Structure, masks: Any) -> Any:
    return determined.estimable(masks)


def _diagram(determined: Structure, places: list[list[int]], size: int) -> tuple[Ints, Ints, Ints]:
    """The members, children and roots of `ByDiagram`: the table of all subsets, with equal halves merged."""
    masks = np.zeros((2 ** len(places), size), bool)
    masks[:, [group[0] for group in places]] = np.arange(len(masks))[:, None] >> np.arange(len(places)) & 1
    with jax.ensure_compile_time_eval():
        table = map_rows(_estimable, determined, masks, min(determined.chunk(), len(masks)))
    nodes, width, levels = (~np.asarray(table, bool)).T.ravel().astype(np.int64), 2, []
    for _ in places:
        pairs, nodes = np.unique(nodes[::2] * width + nodes[1::2], return_inverse=True)
        levels.append(np.array(np.divmod(pairs, width)))
        width = len(pairs)
    width = max(2, *(level.shape[1] for level in levels))
    children = np.array([np.pad(level, ((0, 0), (0, width - level.shape[1]))) for level in levels])
    most = max(map(len, places))
    return np.array([group + [size] * (most - len(group)) for group in places]), children, nodes


def _listed_patterns(size: int, samples: int) -> tuple[Bools, Ints, Ints]:
    """The tables of `ByPatterns`. Unless it can list every pattern, a design draws at least half of them."""
    orders, counts = [], []
    for sensors in range(size + 1):
        order, count = 0, 1
        room = samples if 2**sensors <= samples else samples // 2
        while order < sensors and count + math.comb(sensors, order + 1) <= room:
            order, count = order + 1, count + math.comb(sensors, order + 1)
        orders.append(order)
        counts.append(count)
    listed = np.zeros((max(orders) + 1, samples, size), bool)
    for order, table in enumerate(listed):
        # Patterns come in the order of their last failure, so that those of any design are the first ones.
        filled = 1
        for sensor in range(size):
            grown = table[:filled][table[:filled].sum(axis=1) < order][: samples - filled]
            grown[:, sensor] = True
            table[filled : filled + len(grown)] = grown
            if (filled := filled + len(grown)) == samples:
                break
    return listed, np.array(orders), np.array(counts)
