"""Seeded flowsheets of awkward shapes."""

import warnings

import numpy as np

from snd_jax import InputWarning
from snd_jax.plants.flowsheet import Stream, flowsheet


def random_flowsheet(seed, units, streams):
    """Random ends, so that there may be parallel streams, bridges, tanks and parts with no way outside."""
    rng = np.random.default_rng(seed)
    names = [None, *(f"U{number}" for number in range(units))]
    ends = [rng.choice(units + 1, 2, replace=False) for _ in range(streams)]
    degrees = np.bincount(np.ravel(ends), minlength=units + 1)
    rows = [Stream(f"S{number}", names[a], names[b]) for number, (a, b) in enumerate(ends)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return flowsheet(rows, tanks=[names[node] for node in range(1, units + 1) if degrees[node] == 1])
