"""Grow designs one option at a time for as long as their keys miss the limit. Compiled.

Each design is a chain of rank-one updates of one covariance S. With A the directions that it has added and W
their information, it keeps the factors L D Lᵀ of W⁻¹ + A S Aᵀ, so a trial costs the square of the chain's
length, whatever the size of the plant.
"""

import functools
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.kernels.compiled import compiled, inner


class Tables(NamedTuple):
    covariance: Floats  # of the directions and the keys; empty if it is to be worked out from `root`
    root: Floats
    start: Ints  # these three are `ScenarioModel.information` by compressed rows
    direction: Ints
    information: Floats
    place: Ints  # of each option
    first: Ints  # option of each place


class Chains(NamedTuple):
    """The first axis of every array runs over the chains."""

    keys: Ints  # whose variances are added up
    losses: Ints  # how many sensors are lost at each place
    share: Floats  # of each option's further information that is counted when it joins
    floor: Floats  # an option is refused if it would bring the variance down to this
    variance: Floats
    held: Ints  # the last option that joined at each place
    refused: Ints  # the first option at each place that may no longer join
    length: Ints
    steps: Ints  # the direction of each update
    lower: Floats  # the rows of L, end to end
    pivots: Floats  # 1 / D
    gains: Floats  # L⁻¹ A S for the keys
    combination: Floats  # for each key, of the directions and the key: its estimate's error


@inner
def _covariances(
    covariance: Floats, root: Floats, variable: int, others: Ints, count: int, found: Floats
) -> None:
    """The covariance of one variable with each of the first `count` of the `others`."""
    if len(covariance):
        for at in range(count):
            found[at] = covariance[variable, others[at]]
        return
    for at in range(count):
        total, first, second = 0.0, root[variable], root[others[at]]
        for unknown in range(len(first)):
            total += first[unknown] * second[unknown]
        found[at] = total


@inner
def _update(
    tables: Tables, chains: Chains, chain: int, step: int, direction: int, information: float, work: Floats
) -> float:
    """Write one more row of the factors. Returns how far the variance falls."""
    lower, pivots, steps, keys = (
        chains.lower[chain],
        chains.pivots[chain],
        chains.steps[chain],
        chains.keys[chain],
    )
    row, steps[step] = lower[step * (step + 1) // 2 :], direction
    _covariances(tables.covariance, tables.root, direction, steps, step + 1, row)
    _covariances(tables.covariance, tables.root, direction, keys, len(keys), work)
    for before in range(step):
        total, earlier = 0.0, lower[before * (before + 1) // 2 :]
        for at in range(before):
            total += earlier[at] * row[at]
        row[before] -= total
    variance, fall = row[step], 0.0
    for before in range(step):
        variance -= row[before] ** 2 * pivots[before]
        row[before] *= pivots[before]
    pivots[step] = 1 / (1 / information + max(variance, 0.0))
    for key in range(len(keys)):
        total, gains = work[key], chains.gains[chain, key]
        for at in range(step):
            total -= row[at] * gains[at]
        gains[step] = total
        fall += total**2 * pivots[step]
    return fall


@functools.partial(compiled, reorders=True)
def grow(tables: Tables, chains: Chains, order: Ints, work: Floats) -> None:
    """Let each chain try the options in its row of `order`, which ends at −1.

    Trying the first option of a place takes its lost sensors out.
    """
    count, most = len(tables.place), chains.steps.shape[1]
    for chain in range(len(order)):
        for option in order[chain]:
            if option < 0:
                break
            place = tables.place[option]
            is_loss, shift = option == tables.first[place], count * chains.losses[chain, place]
            if not is_loss and not chains.held[chain, place] < option < chains.refused[chain, place]:
                continue
            more, less = (
                (option, option + shift) if is_loss else (option + shift, chains.held[chain, place] + shift)
            )
            length, variance, is_refused = chains.length[chain], chains.variance[chain], False
            for entry in range(tables.start[more], tables.start[more + 1]):
                further = tables.information[entry]
                for other in range(tables.start[less], tables.start[less + 1]):
                    further -= tables.information[other] * (
                        tables.direction[other] == tables.direction[entry]
                    )
                if further > 0 and length < most:
                    further *= -1.0 if is_loss else chains.share[chain, option]
                    variance -= _update(tables, chains, chain, length, tables.direction[entry], further, work)
                    length += 1
                if is_refused := length == most or not (is_loss or variance > chains.floor[chain]):
                    break
            if is_refused:
                chains.refused[chain, place] = option
            else:
                chains.length[chain], chains.variance[chain], chains.held[chain, place] = (
                    length,
                    variance,
                    option,
                )

        for key in range(chains.keys.shape[1]):
            combination = chains.combination[chain, key]
            for variable in range(len(combination)):
                combination[variable] = variable == chains.keys[chain, key]
            for step in range(chains.length[chain]):
                work[step] = chains.gains[chain, key, step] * chains.pivots[chain, step]
            for step in range(chains.length[chain] - 1, -1, -1):
                weight, row = work[step], chains.lower[chain, step * (step + 1) // 2 :]
                combination[chains.steps[chain, step]] -= weight
                for before in range(step):
                    work[before] -= row[before] * weight


def new_chains(tables: Tables, keys: Ints, losses: Ints, share: Floats, floor: float, longest: int) -> Chains:
    """Chains that hold the first option of every place, with room for `longest` updates."""
    (count, width), ends = keys.shape, np.append(tables.first[1:], len(tables.place))
    return Chains(
        keys,
        losses,
        share,
        np.full(count, floor),
        (tables.root[keys] ** 2).sum(axis=(1, 2)),
        np.tile(tables.first, (count, 1)),
        np.tile(ends, (count, 1)),
        np.zeros(count, np.int64),
        np.empty((count, longest), np.int64),
        np.empty((count, longest * (longest + 1) // 2)),
        np.empty((count, longest)),
        np.empty((count, width, longest)),
        np.empty((count, width, len(tables.root))),
    )
