"""Setting up a filter's model: its units, its exact readings and its independent blocks. Host code."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.kalman.inputs import Inputs
from snd_jax.criteria.kalman.model import SCALING_STEPS, Model
from snd_jax.errors import InputError

# Where an exact reading needs a stand-in, that is this much more precise than the prediction that it meets.
NEARLY_EXACT = 1e4


def history(model: Model, mask: Bools) -> Iterator[tuple[Floats, Floats]]:
    """The predicted and the filtered covariance of one design at steps 1, 2, ..., without end."""
    filtered = model.P0
    for step in itertools.count(1):
        due = mask & (step % model.periods[model.clock] == 0)
        information = model.always + np.bincount(model.row, model.gain * due, len(model.rows))
        filtered = predicted = model.A @ filtered @ model.A.T + model.Q
        rows, variances = model.rows[information > 0], 1 / information[information > 0]
        if model.exact:
            variances += 1e-13 * rows**2 @ (1 + np.abs(np.diag(predicted)))
        for row, variance in zip(rows, variances, strict=True):
            shared = filtered @ row
            gain = shared / (variance + row @ shared)
            filtered = filtered - np.outer(gain, shared)
            filtered = filtered - np.outer(filtered @ row - gain * variance, gain)
        filtered = (filtered + filtered.T) / 2
        yield predicted, filtered


def most_information(model: Model) -> Floats:
    """What each row gets at a step when every candidate reads."""
    return model.always + np.bincount(model.row, model.gain, len(model.rows))


def row_variances(model: Model) -> Floats:
    """A scale for each row: the size of its terms after a few steps with no reading, squared."""
    spread, covariance = np.zeros(model.states), model.Q
    with np.errstate(all="ignore"):
        for _ in range(min(model.states, SCALING_STEPS)):
            spread = np.fmax(spread, np.diag(covariance))
            covariance = model.A @ covariance @ model.A.T + model.Q
        variances = model.rows**2 @ spread
    fallback = model.rows**2 @ np.where(np.diag(model.P0) > 0, np.diag(model.P0), 1.0)
    return np.where(
        np.isfinite(variances) & (variances > 0), variances, np.where(fallback > 0, fallback, 1.0)
    )


def softened(model: Model) -> Model:
    """The model with no reading more than `NEARLY_EXACT` times as precise as its prediction."""
    ceiling = NEARLY_EXACT / row_variances(model)
    always, gain = np.minimum(model.always, ceiling), np.minimum(model.gain, ceiling[model.row])
    return dataclasses.replace(model, always=always, gain=gain, exact=False)


def rescaled(model: Model) -> Model:
    """The same model with each state in units of about its own uncertainty, for the sake of pivoting."""
    plain = softened(model) if model.exact else model
    steps = history(dataclasses.replace(plain, P0=np.zeros_like(model.P0)), np.ones(len(model.row), bool))
    moved = model.rows * np.sqrt(most_information(plain))[:, None]
    spread, seen = np.zeros(model.states), np.zeros(model.states)
    with np.errstate(all="ignore"):
        for _ in range(min(model.states, SCALING_STEPS)):
            spread = np.diag(next(steps)[0])
            seen, moved = seen + (moved**2).sum(axis=0), moved @ model.A
        # A state that no noise reaches is as uncertain as its readings leave it.
        spread = np.where(spread > 0, spread, 1 / seen)
    usable = np.isfinite(spread) & (spread > 0)
    return model.in_units(np.exp2(np.round(np.log2(np.where(usable, spread, 1.0)) / 2)))


def best_design(inputs: Inputs) -> Bools:
    """The candidate with the most information per step at each place; every one if the noise is traced."""
    if arrays.is_traced(inputs.variances):
        return np.ones(inputs.size, bool)
    worst_first = np.argsort(-inputs.variances[: inputs.size] * inputs.periods, kind="stable")
    return np.isin(np.arange(inputs.size), list({inputs.places[k]: k for k in worst_first}.values()))


def model_of(inputs: Inputs, unmeasured_variance: float | None, dtype: np.dtype[Any]) -> Model:
    """The model of concrete inputs, with equal rows merged and the states rescaled."""
    size, exact = inputs.size, inputs.variances == 0
    rows, row = np.unique(inputs.rows + 0.0, axis=0, return_inverse=True)
    row, (periods, clock) = row.ravel(), np.unique(inputs.periods, return_inverse=True)
    plant = inputs.A, inputs.Q, inputs.P0, inputs.of, rows
    model = Model(*plant, np.zeros(len(rows)), periods, row[:size], clock, np.zeros(size), bool(exact.any()))
    # An exact reading gets a variance whose standard deviation is the round-off of its row.
    information = 1 / np.where(
        exact, float(np.finfo(dtype).eps) ** 2 * row_variances(model)[row], inputs.variances
    )
    always, gain = np.bincount(row[size:], information[size:], len(rows)).astype(float), information[:size]
    if unmeasured_variance is not None:
        weak = 1 / arrays.vector("unmeasured_variance", unmeasured_variance, 1, sign="positive")[0]
        if gain.min() < weak:
            raise InputError(
                f"`unmeasured_variance` is {1 / weak:g}, which is better than a sensor of variance "
                f"{1 / gain.min():g}. Raise it, or leave it out."
            )
        always += weak * np.bincount(model.row[best_design(inputs)], minlength=len(rows))
        gain = gain - weak
    return rescaled(dataclasses.replace(model, always=always, gain=gain))


def independent_blocks(model: Model) -> list[tuple[Model, Ints]]:
    """The parts that no coupling, noise or row joins, each with the numbers of its candidates.

    Their errors are independent, so each variance is the sum of theirs. Parts of no interest are dropped.
    """
    from scipy.sparse.csgraph import connected_components

    touched = (model.rows != 0).astype(float)
    joined = (model.A != 0) | (model.Q != 0) | (model.P0 != 0) | (touched.T @ touched > 0)
    count, parts = connected_components(joined, directed=False)
    found = []
    for states in (parts == part for part in range(count)):
        if model.of[:, states].any():
            square, rows = np.ix_(states, states), model.rows[:, states].any(axis=1)
            members = np.flatnonzero(rows[model.row])
            block = Model(
                *(model.A[square], model.Q[square], model.P0[square], model.of[:, states]),
                *(model.rows[np.ix_(rows, states)], model.always[rows], model.periods),
                *((np.cumsum(rows) - 1)[model.row[members]], model.clock[members], model.gain[members]),
                exact=model.exact and bool(rows.any()),
            )
            found.append((block, members))
    return found
