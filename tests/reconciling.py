"""Data reconciliation and serial elimination written the plain way, and the bundled plants to try them on."""

import functools
import json
from pathlib import Path

import numpy as np

from snd_jax.config.build import Builder
from snd_jax.study.cases import load_study

REFERENCE = json.loads((Path(__file__).parent / "data" / "gross-errors.json").read_text())


@functools.cache
def network(size):
    study = load_study({7: "seven-streams", 24: "twenty-four-streams"}[size])
    return Builder().network(study.config({}))


def example(size, keys):
    """The arguments of a criterion on a bundled plant. Streams count from 1."""
    plant, names = network(size).plant, [f"S{key}" for key in keys]
    return {
        "rows": plant.rows,
        "variance": network(size).variances,
        "of": plant.combinations(names),
        "names": names,
        "places": plant.places,
    }


def design(size, streams):
    return np.isin(np.arange(1, size + 1), streams)


def every_design(size):
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)


def reconcile(plant, mask):
    """G, R and each key's sd, by the pseudo-inverse."""
    rows = plant["rows"] * (mask / np.sqrt(plant["variance"]))[:, None]
    inverse = np.linalg.pinv(rows, rcond=1e-10)
    gains = plant["of"] @ inverse
    observable = np.abs(plant["of"] - gains @ rows).max(axis=1) < 1e-8
    return gains, np.diag(mask) - rows @ inverse, np.where(observable, np.linalg.norm(gains, axis=1), np.inf)


def eliminate(plant, mask, bias, rule):
    """Each key's sd and bias once the measurement test passes, fitting again after every removal."""
    mask, scaled = mask.copy(), bias / np.sqrt(plant["variance"])
    while True:
        gains, residual, sd = reconcile(plant, mask)
        shares = np.diag(residual)
        eligible = (shares > 1e-9) & ((bias != 0) | (rule == "blind"))
        statistics = eligible * np.abs(residual @ scaled) / np.sqrt(np.where(eligible, shares, 1))
        if statistics.max() <= 1.959964:
            return sd, gains @ scaled
        mask[np.argmax(statistics >= statistics.max() * (1 - 1e-9))] = False
