"""Set up the criterion `unavailability`. Host code."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.availability.chances import ByDiagram, ByPatterns
from snd_jax.criteria.availability.diagrams import from_every_subset, from_flowsheet
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.bundles import checked_owners
from snd_jax.errors import InputError
from snd_jax.estimation.dense.estimability import estimability
from snd_jax.kernels.dense.echelon import square_root
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.base import labels, positions
from snd_jax.plants.measurement import Rows, as_model, dense_arguments, names_in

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

    Every value is exact if sensors are on offer at up to 16 places, or if the plant is a flowsheet whose
    decision diagram is small enough; `traits.sampled` is then false. Otherwise `samples` failure patterns are
    examined for each design. That is exact for a design of up to log₂ `samples` sensors. For a larger one it
    is an unbiased estimate of each variable's chance, and `standard_error` gives its error.

    >>> splitter = [[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]]
    >>> feed = unavailability(splitter, 0.1, of=[[1.0, 1.0]])
    >>> [round(float(value), 6) for value in feed([[1, 0, 0], [0, 1, 1], [1, 1, 1], [0, 1, 0]])]
    [0.1, 0.19, 0.019, inf]
    """
    require_precision(dtype)
    model = as_model(rows)
    count = len(arrays.matrix("rows", rows) if model is None else model.at)
    numbers = np.arange(count) if owners is None else checked_owners(owners, count)
    size = int(numbers.max()) + 1
    failure = arrays.vector("failure_probability", failure_probability, size, sign="non-negative")
    if failure.max() > 1:
        raise InputError(f"`failure_probability` is {failure.max():g}, but must lie between 0 and 1.")
    for key, value, least in (("samples", samples, LEAST_SAMPLES), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"`{key}` must be a whole number of at least {least}, not {value!r}.")

    is_by_name = names is None and (of is None or names_in(of) is not None)
    if model and model.graph and is_by_name and prior is None and np.array_equal(numbers, np.arange(count)):
        streams = tuple(model.of_interest(names_in(of), independent=False))
        if diagram := from_flowsheet(model.graph, model.at, positions("of", streams, model.plant.places)):
            return on_device(ByDiagram(failure, np.ones(len(streams)), streams, False, *diagram), dtype)
    if size > MOST_CANDIDATES:
        raise InputError(
            f"`unavailability` takes at most {MOST_CANDIDATES:,} candidates on this plant, not {size:,}. "
            "Name fewer variables in `of`, design a section at a time, or require `residual_precision`."
        )
    given = dense_arguments(rows, 1.0, {"of": of, "prior": prior, "names": names}, independent=False)
    readings, prior = arrays.matrix("rows", given["rows"]), given["prior"]
    unknowns = readings.shape[1]
    wanted = np.eye(unknowns) if given["of"] is None else arrays.matrix("of", given["of"], columns=unknowns)
    known = None if prior is None else square_root(arrays.covariance("prior", prior, unknowns))
    determined = on_device(estimability(readings, wanted, numbers, known), dtype)
    shared = (
        failure,
        np.ones(len(wanted)),
        labels("names", given.get("names"), len(wanted), "x"),
        determined.undecided,
    )
    places = _alike(readings, numbers, size)
    if len(places) <= MOST_IN_DIAGRAM:
        return on_device(ByDiagram(*shared, *from_every_subset(determined, places, size)), dtype)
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
