"""The variance of every stream under one design, as `explain` reports it. Host code."""

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Details
from snd_jax.criteria.steady.graph.meters import Meters
from snd_jax.estimation.graph.circuit import SHORT, Circuit, in_parallel, reconciled, rounded
from snd_jax.kernels.graph.plan import plan


def information_of(meters: Meters, circuit: Circuit, weights: Floats | Bools) -> Floats:
    """The information of each stream's own meters, in the circuit's unit."""
    readings = weights * np.asarray(circuit.gain)
    return np.asarray(
        np.bincount(np.asarray(meters.stream), readings, circuit.streams) + 1 / SHORT, np.float64
    )


def parallel_of(circuit: Circuit, information: Floats) -> Floats:
    """The conductance between each stream's ends through the rest of the network, in the circuit's unit."""
    program = plan(*np.asarray(circuit.ends)).all_parallel
    return np.asarray(in_parallel(program.on_host, 1 / information[:, None])[:, 0])


def variances_of(meters: Meters, circuit: Circuit, weights: Floats | Bools) -> Floats:
    """The variance of every reconciled flow; +inf where it is not observable."""
    information = information_of(meters, circuit, weights)
    variances = rounded(reconciled(information, parallel_of(circuit, information)))
    return np.asarray(variances * np.asarray(circuit.unit))


def describe(meters: Meters, circuit: Circuit, mask: Bools) -> Details:
    names, variances = meters.names("keys"), variances_of(meters, circuit, mask)[np.asarray(meters.keys)]
    figures = list(zip(names, variances.tolist(), strict=True))
    return {
        "of": names,
        "variables": [
            {"name": name, "sd": variance**0.5, "variance": variance} for name, variance in figures
        ],
        "not_estimable": [name for name, variance in figures if variance == np.inf],
    }
