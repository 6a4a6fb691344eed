"""A neighbourhood of the plant, and how its figures change when a sensor is given up. Compiled by Numba."""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.compiled import inner

# A channel is no longer redundant once its Tᵢᵢ has fallen to this share of what it was.
NOT_REDUNDANT = 1e-11
# What the loss of a channel that is not redundant adds to a log determinant. It stands for +inf, and cancels
# against the same loss in a block of the unknowns that are of no interest.
SINGULAR = 1e3


class Blocks(NamedTuple):
    """Each block with the most information that any option offers. The arrays are padded."""

    matrix: (
        Floats  # (blocks, channels + rows, channels): T, then the rows of gains times their weights' roots
    )
    sizes: Ints  # (3, blocks): the number of channels, of rows of gains, and of sensors that may be lost
    first: Ints  # (blocks, places + 1): the first channel of each place
    base: Floats  # (blocks, channels): the variances that `matrix` is for
    variance: Floats  # (blocks, losses + 1, options, channels); +inf if the option does not read the channel
    place: Ints  # (blocks, channels)
    sensor: Ints  # (blocks, channels): one label for the channels that are lost together
    group: Ints  # (blocks, rows + 1): of each row of gains, and last of the log determinant
    factors: Floats  # (2, blocks): on the rise of a variance, and on that of the log determinant
    linear: Floats  # (blocks, options, places): added to the log determinant's group


class Groups(NamedTuple):
    level: Floats  # with the most information, and without the linear terms
    limit: Floats  # NaN for a group of the objective
    negligible: Floats  # a variance that is only round-off
    term: Ints  # the objective adds up the worst group of each term; a term's groups are adjacent
    power: Floats  # to which the objective raises the level; 0 marks a logarithm, which is taken as it is


class Places(NamedTuple):
    prices: Floats  # (options, places); all 0 unless the objective is a price
    below: Bools  # (places, options, options): whether the second option reads nothing better than the first
    best: Ints  # (places, options): the options that are below no other, repeated to fill each row
    distance: Floats  # (centres, places)
    entries: Ints  # (places + 1): where each place starts in `row` and `usage`
    row: Ints  # the constraint of each entry
    usage: Floats  # (entries, options)
    bounds: (
        Floats  # (4, constraints): lower, upper, and whether giving up a sensor can raise or lower the sum
    )


class Neighbourhood(NamedTuple):
    blocks: Blocks
    groups: Groups
    places: Places
    is_priced: bool
    is_predictable: bool  # whether `_passes_alone` is exact: no sensor is lost, and none has two channels


class State(NamedTuple):
    matrix: Floats  # the channels that are still read come first
    variance: Floats  # (blocks, channels), in that order too
    order: Ints  # (2, blocks, channels): the channel at each position, and the position of each channel
    active: Ints  # the number of channels that each block still reads
    level: Floats  # (2, groups): as things stand, and after the worst loss
    choices: Ints
    activity: Floats  # of each constraint


class Workspace(NamedTuple):
    rise: Floats  # (2, groups)
    by_channel: Floats  # (blocks + 1, channels)
    small: Floats  # (channels + rows, channels), for the channels that are lost together
    lists: Ints  # (4, channels + losses)
    moves: Floats  # (3, options, places): what each change saves, what it costs, and whether it is ruled out
    preference: Floats  # for giving up the sensors of each place


@inner
def update_rate(diagonal: float, first: float, now: float, then: float) -> float:
    """1 / (1/Δ + Tᵢᵢ). It is +inf if a channel that is not redundant is given up."""
    return then - now if diagonal <= NOT_REDUNDANT * first else 1 / (1 / (then - now) + diagonal)


@inner
def variance_rise(rate: float, gain: float, now: float, negligible: float) -> float:
    if rate < np.inf:
        return rate * gain * gain
    return np.inf if gain * gain * now > negligible else 0.0


@inner
def log_det_rise(rate: float, now: float, then: float) -> float:
    return SINGULAR if rate == np.inf else np.log(rate * (1 / now + 1 / (then - now)))


@inner
def copy_state(source: State, target: State) -> None:
    channels = source.matrix.shape[2]
    for block in range(len(source.active)):
        active = target.active[block] = source.active[block]
        for row in range(source.matrix.shape[1]):
            for column in range(active if row < active or row >= channels else 0):
                target.matrix[block, row, column] = source.matrix[block, row, column]
        for column in range(channels):
            target.variance[block, column] = source.variance[block, column]
            target.order[0, block, column] = source.order[0, block, column]
            target.order[1, block, column] = source.order[1, block, column]
    for group in range(source.level.shape[1]):
        target.level[0, group], target.level[1, group] = source.level[0, group], source.level[1, group]
    for place in range(len(source.choices)):
        target.choices[place] = source.choices[place]
    for row in range(len(source.activity)):
        target.activity[row] = source.activity[row]


@inner
def _weaken(
    area: Neighbourhood, state: State, work: Workspace, block: int, channel: int, then: float
) -> None:
    """Raise the variance of one channel to `then`."""
    blocks, matrix, column = area.blocks, state.matrix[block], work.by_channel[-1]
    at, active, rows, width = (
        state.order[1, block, channel],
        state.active[block],
        blocks.sizes[1, block],
        len(column),
    )
    now = state.variance[block, at]
    rate = update_rate(matrix[at, at], blocks.matrix[block, channel, channel], now, then)
    if blocks.factors[1, block] != 0:
        state.level[0, blocks.group[block, -1]] += blocks.factors[1, block] * log_det_rise(rate, now, then)
    for row in range(rows):
        group = blocks.group[block, row]
        rise = variance_rise(rate, matrix[width + row, at], now, area.groups.negligible[group])
        state.level[0, group] += blocks.factors[0, block] * rise
    if matrix[at, at] > NOT_REDUNDANT * blocks.matrix[block, channel, channel]:
        for other in range(active):
            column[other] = matrix[at, other]
        for index in range(active + rows):
            row = index if index < active else index - active + width
            factor = rate * matrix[row, at]
            if factor != 0:
                for other in range(active):
                    matrix[row, other] -= factor * column[other]
    state.variance[block, at] = then
    if then == np.inf:  # the last channel that is still read takes its position
        last = state.active[block] = active - 1
        for other in range(active):
            matrix[at, other] = matrix[last, other]
        for index in range(active + rows):
            row = index if index < active else index - active + width
            matrix[row, at] = matrix[row, last]
        moved = state.order[0, block, at] = state.order[0, block, last]
        state.variance[block, at], state.variance[block, last] = state.variance[block, last], np.inf
        state.order[1, block, moved], state.order[1, block, channel] = at, last


@inner
def change_option(area: Neighbourhood, state: State, work: Workspace, place: int, option: int) -> None:
    """Move `place` to an option that reads nothing better."""
    blocks, places, held = area.blocks, area.places, state.choices[place]
    for block in range(len(state.active)):
        for channel in range(blocks.first[block, place], blocks.first[block, place + 1]):
            then = blocks.variance[block, 0, option, channel]
            if then > state.variance[block, state.order[1, block, channel]]:
                _weaken(area, state, work, block, channel, then)
        if blocks.factors[1, block] != 0:
            before = blocks.linear[block, held, place] if held >= 0 else 0.0
            state.level[0, blocks.group[block, -1]] += blocks.linear[block, option, place] - before
    for entry in range(places.entries[place], places.entries[place + 1]):
        before = places.usage[entry, held] if held >= 0 else 0.0
        state.activity[places.row[entry]] += places.usage[entry, option] - before
    state.choices[place] = option


@inner
def _lose_together(area: Neighbourhood, state: State, work: Workspace, block: int, count: int) -> None:
    """Raise the levels after a loss to what losing the sensors `work.lists[1, :count]` gives."""
    blocks, small, members, times, size = area.blocks, work.small, work.lists[2], work.lists[3], 0
    rows, width = blocks.sizes[1, block], state.matrix.shape[2]
    for at in range(state.active[block]):
        members[size], times[size] = at, 0
        for index in range(count):
            times[size] += blocks.sensor[block, state.order[0, block, at]] == work.lists[1, index]
        size += times[size] > 0
    for row in range(size + rows):
        for column in range(size):
            small[row, column] = state.matrix[
                block, members[row] if row < size else width + row - size, members[column]
            ]
    for row in range(rows):
        work.rise[1, blocks.group[block, row]] = 0
    for index in range(size):
        channel, now = state.order[0, block, members[index]], state.variance[block, members[index]]
        then = blocks.variance[block, times[index], state.choices[blocks.place[block, channel]], channel]
        rate = update_rate(small[index, index], blocks.matrix[block, channel, channel], now, then)
        for row in range(rows):
            group = blocks.group[block, row]
            work.rise[1, group] += variance_rise(
                rate, small[size + row, index], now, area.groups.negligible[group]
            )
        if small[index, index] > NOT_REDUNDANT * blocks.matrix[block, channel, channel]:
            for row in range(index + 1, size + rows):
                for column in range(index + 1, size):
                    small[row, column] -= rate * small[row, index] * small[index, column]
    for row in range(rows):
        group = blocks.group[block, row]
        state.level[1, group] = max(state.level[1, group], state.level[0, group] + work.rise[1, group])


@inner
def score_losses(area: Neighbourhood, state: State, work: Workspace, block: int) -> None:
    """Raise the levels after a loss to the worst that this block's losses give."""
    blocks, rates, sensors, picks, count = area.blocks, work.by_channel[-1], work.lists[0], work.lists[1], 0
    active, lost, width = state.active[block], blocks.sizes[2, block], state.matrix.shape[2]
    for at in range(active):
        channel = state.order[0, block, at]
        then = blocks.variance[block, 1, state.choices[blocks.place[block, channel]], channel]
        first = blocks.matrix[block, channel, channel]
        rates[at] = update_rate(state.matrix[block, at, at], first, state.variance[block, at], then)
        # A label is that of the sensor's first channel, so another one marks a sensor with several.
        label = blocks.sensor[block, channel]
        is_new = lost > 1 or label != channel
        for index in range(count if is_new else 0):
            is_new &= sensors[index] != label
        sensors[count] = label
        count += is_new
    for row in range(blocks.sizes[1, block]):
        group, worst = blocks.group[block, row], 0.0
        for at in range(active):
            gain = state.matrix[block, width + row, at]
            worst = max(
                worst,
                variance_rise(rates[at], gain, state.variance[block, at], area.groups.negligible[group]),
            )
        state.level[1, group] = state.level[0, group] + worst
    # Every choice of `lost` of those sensors. A channel with copies may lose several, so choices may repeat.
    for index in range(lost):
        sensors[-1 - index] = 0
    while count:
        for index in range(lost):
            picks[index] = sensors[sensors[-1 - index]]
        _lose_together(area, state, work, block, lost)
        index = 0
        while index < lost and sensors[-1 - index] == count - 1:
            index += 1
        if index == lost:
            return
        sensors[-1 - index] += 1
        for earlier in range(index):
            sensors[-1 - earlier] = sensors[-1 - index]
