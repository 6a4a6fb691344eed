"""What a design does for each stream of a flowsheet, as `explain` reports it. Host code."""

from collections import defaultdict
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Details
from snd_jax.criteria.gross_errors.details import thresholds
from snd_jax.criteria.steady.graph.details import information_of, parallel_of
from snd_jax.criteria.steady.graph.meters import Meters
from snd_jax.estimation.graph.circuit import Circuit, reconciled, rounded
from snd_jax.plants.graph import StreamGraph


def _look_alikes(graph: StreamGraph, metered: Ints, names: list[str]) -> list[str]:
    """The groups of sensors whose biases leave the same pattern in the adjustments.

    They are the sensors that join the same two groups of units, once the unmeasured streams have merged
    theirs. Several sensors on one stream lie in series. `metered` is the stream of each sensor.
    """
    counts = np.bincount(metered, minlength=graph.size)
    label = graph.components(counts == 0)
    groups = defaultdict[Any, list[str]](list)
    for stream in metered.tolist():
        ends = frozenset((label[graph.source[stream]], label[graph.target[stream]]))
        if counts[stream] + len(ends) == 3:
            groups[ends if len(ends) == 2 else stream].append(names[stream])
    return [" ~ ".join(group) for group in groups.values() if len(group) > 1]


def _variance_of_discrepancy(
    meters: Meters, circuit: Circuit, mask: Bools, information: Floats, parallel: Floats
) -> Floats:
    """For each stream, the largest variance of a reading minus the estimate from all the other readings."""
    stream, gain, sensors = np.asarray(meters.stream), np.asarray(circuit.gain), np.flatnonzero(mask)
    sensors = sensors[np.argsort(-gain[sensors], kind="stable")]
    at, is_best = stream[sensors], np.zeros(meters.size, bool)
    is_best[sensors[np.unique(at, return_index=True)[1]]] = True
    # Taking the best sensor's information from the stream's could cancel, so the others' is summed anew.
    without_best = information_of(meters, circuit, mask & ~is_best)
    left = np.where(is_best[sensors], without_best[at], information[at] - gain[sensors])
    largest = np.zeros(circuit.streams)
    np.maximum.at(largest, at, rounded(1 / gain[sensors] + reconciled(left, parallel[at])))
    return np.asarray(largest * np.asarray(circuit.unit))


def describe(
    meters: Meters, circuit: Circuit, mask: Bools, title: str, figures: Floats, omega: Floats | None = None
) -> Details:
    """A row for each key, with its entry of `figures` under `title`, and then for every other place."""
    graph, names, stream = meters.graph, meters.names("streams"), np.asarray(meters.stream)
    information = information_of(meters, circuit, mask)
    parallel, measured = parallel_of(circuit, information), np.isin(np.arange(graph.size), stream[mask])
    sd = np.sqrt(rounded(reconciled(information, parallel)) * np.asarray(circuit.unit))
    freedom = int(mask.sum()) - graph.freedom(np.ones(graph.size, bool)) + graph.freedom(~measured)
    threshold = (thresholds(freedom) if omega is None else omega)[freedom]
    detectable = threshold * np.sqrt(_variance_of_discrepancy(meters, circuit, mask, information, parallel))

    of_key = dict(zip(np.asarray(meters.keys).tolist(), figures.tolist(), strict=True))
    variables = [
        {
            "name": names[place],
            "key": place in of_key,
            "measured": bool(measured[place]),
            "redundant": bool(measured[place] and detectable[place] < np.inf),
            "observable": bool(sd[place] < np.inf),
            "sd": float(sd[place]),
            "detectable_bias": float(detectable[place]) if measured[place] else None,
            title: of_key.get(place),
        }
        for place in dict.fromkeys([*of_key, *stream.tolist()])
    ]
    return {
        "of": [names[key] for key in of_key],
        "variables": variables,
        "not_estimable": [names[key] for key in of_key if sd[key] == np.inf],
        "degrees_of_redundancy": freedom,
        "indistinguishable_biases": _look_alikes(graph, stream[mask], names),
    }
