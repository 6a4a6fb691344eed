"""Destroy-and-repair search among a few dozen places, with simulated annealing. Compiled.

A round buys the best sensors at some related places, and then gives up sensors one at a time, always the one
that saves most for the variance that it adds. Raising the variance of channel i by Δ raises that of key j by
λⱼᵢ² / (1/Δ + Tᵢᵢ), and changes both the gains λ and T by rank one (see `estimation.updates.base.Fit`). Every
step only takes information away, so no weak prior is needed and an unobservable key is recognised as such.

A block is one linear Gaussian model, such as a scenario. A group is one figure that is minimised or limited:
a key's variance, a weighted sum of them, or a log determinant.
"""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.kernels.compiled import compiled, inner, is_compiled
from snd_jax.search.rank_one.downdates import (
    Blocks,
    Groups,
    Neighbourhood,
    Places,
    State,
    Workspace,
    change_option,
    copy_state,
    log_det_rise,
    score_losses,
    update_rate,
    variance_rise,
)

# The most places at which one round buys.
MOST_BOUGHT = 24
# A constraint, scaled to coefficients of at most 1, may be missed by this much.
SLACK = 1e-10
# When the worst of several figures is minimised, the others' slack is measured up to this share above it.
HEADROOM = 0.05


@inner
def _over(groups: Groups, group: int, level: float) -> float:
    """How far a level is over its limit, relatively. An objective must only be finite."""
    if not level < np.inf:
        return 1e3
    limit = groups.limit[group]
    return min(1e3, (level - limit) / (abs(limit) if groups.power[group] else 1.0)) if level > limit else 0.0


@inner
def _excess(area: Neighbourhood, state: State, work: Workspace) -> float:
    """Work out the levels after the worst loss. Returns how far they are over their limits."""
    excess = 0.0
    for group in range(state.level.shape[1]):
        state.level[1, group] = state.level[0, group]
    for block in range(len(state.active)):
        if area.blocks.sizes[2, block]:
            score_losses(area, state, work, block)
    for group in range(state.level.shape[1]):
        excess += _over(area.groups, group, state.level[1, group])
    return excess


@inner
def _passes_alone(
    area: Neighbourhood, state: State, work: Workspace, place: int, option: int, allowed: float
) -> bool:
    """Whether the limits allow a change if each of its channels is weakened alone, and nothing is lost."""
    blocks, rise, width, excess = area.blocks, work.rise[0], state.matrix.shape[2], 0.0
    for group in range(len(rise)):
        rise[group] = 0
    for block in range(len(state.active)):
        for channel in range(blocks.first[block, place], blocks.first[block, place + 1]):
            at, then = state.order[1, block, channel], blocks.variance[block, 0, option, channel]
            now = state.variance[block, at]
            if then > now:
                rate = update_rate(
                    state.matrix[block, at, at], blocks.matrix[block, channel, channel], now, then
                )
                for row in range(blocks.sizes[1, block]):
                    group, gain = blocks.group[block, row], state.matrix[block, width + row, at]
                    rise[group] += blocks.factors[0, block] * variance_rise(
                        rate, gain, now, area.groups.negligible[group]
                    )
    for group in range(len(rise)):
        excess += (
            _over(area.groups, group, state.level[0, group] + rise[group])
            if area.groups.power[group]
            else 0.0
        )
    return excess <= allowed


@inner
def _violation(places: Places, row: int, activity: float) -> float:
    miss = max(activity - places.bounds[1, row], places.bounds[0, row] - activity)
    return miss if miss > SLACK else 0.0


@inner
def _relief(places: Places, state: State, place: int, option: int) -> float:
    """By how much a change lessens the violation; NaN if further changes could not make up for it."""
    relief = 0.0
    for entry in range(places.entries[place], places.entries[place + 1]):
        row = places.row[entry]
        moved = state.activity[row] + places.usage[entry, option] - places.usage[entry, state.choices[place]]
        before, after = _violation(places, row, state.activity[row]), _violation(places, row, moved)
        if after > before and places.bounds[2 + int(moved > places.bounds[1, row]), row] == 0:
            return np.nan
        relief += before - after
    return relief


@inner
def _value(area: Neighbourhood, state: State, weights: Floats) -> float:
    """The objective. `weights` gets what a unit rise of each group's level counts for in picking a change."""
    groups, total, start = area.groups, 0.0, 0
    for place in range(len(state.choices)):
        total += area.places.prices[state.choices[place], place]
    while start < len(weights):
        stop, worst, mean = start, -np.inf, 0.0
        while stop < len(weights) and groups.term[stop] == groups.term[start]:
            level, power = state.level[1, stop], groups.power[stop]
            weights[stop] = np.sqrt(max(level, 1e-300)) if power == 0.5 else level
            worst, mean, stop = max(worst, weights[stop]), mean + weights[stop], stop + 1
        for group in range(start, stop):
            level, limit, power = state.level[1, group], groups.limit[group], groups.power[group]
            room = HEADROOM * (abs(worst) if power else 1.0) + 1e-300
            if np.isnan(limit):
                slope = 0.5 / weights[group] if power == 0.5 else 1.0
                weights[group] = slope * room / (worst + room - weights[group]) if stop > start + 1 else slope
            else:  # under a price, a change costs the share of each limit's slack that it uses
                weights[group] = area.is_priced / max(limit - level, 1e-9 * abs(limit) + 1e-300)
        if np.isnan(groups.limit[start]):
            total += worst + (1e-3 * mean / (stop - start) if stop > start + 1 else 0.0)
        start = stop
    return total


@inner
def _rank_changes(area: Neighbourhood, state: State, work: Workspace, is_violated: bool) -> None:
    """Put a score for each change into `work.moves[0]`, which is 0 if it is of no use."""
    blocks, places, weights, moves = area.blocks, area.places, work.rise[1], work.moves
    width, lowest = state.matrix.shape[2], 0.0
    for block in range(len(state.active)):
        squares, active = work.by_channel[block], state.active[block]
        for at in range(active):
            squares[at] = 0
        for row in range(blocks.sizes[1, block]):
            weight = blocks.factors[0, block] * weights[blocks.group[block, row]]
            if weight != 0:
                for at in range(active):
                    squares[at] += weight * state.matrix[block, width + row, at] ** 2
    for place in range(len(state.choices)):
        held = state.choices[place]
        for option in range(moves.shape[1]):
            moves[0, option, place] = cost = 0.0
            if option == held or moves[2, option, place] or not places.below[place, held, option]:
                continue
            relief = _relief(places, state, place, option)
            saving = relief if is_violated else places.prices[held, place] - places.prices[option, place]
            if np.isnan(relief) or (saving <= 0 and (is_violated or area.is_priced)):
                continue
            for block in range(len(state.active)):
                on_log_det = weights[blocks.group[block, -1]] if blocks.factors[1, block] != 0 else 0.0
                cost += on_log_det * (blocks.linear[block, option, place] - blocks.linear[block, held, place])
                for channel in range(blocks.first[block, place], blocks.first[block, place + 1]):
                    at, then = state.order[1, block, channel], blocks.variance[block, 0, option, channel]
                    now = state.variance[block, at]
                    if then > now:
                        rate = update_rate(
                            state.matrix[block, at, at], blocks.matrix[block, channel, channel], now, then
                        )
                        cost += (
                            rate * work.by_channel[block, at] if rate < np.inf else 0.0
                        )  # the limits see to that
                        if on_log_det != 0:
                            cost += on_log_det * blocks.factors[1, block] * log_det_rise(rate, now, then)
            if not is_violated and not area.is_priced:  # only a change that lowers the objective is of use
                saving, cost = -cost if relief == 0 else 0.0, 1.0
            moves[0, option, place], moves[1, option, place] = max(saving, 0.0), cost
            lowest = min(lowest, cost / saving) if saving > 0 else lowest
    floor = 1e-9 if area.is_priced else 1e-200 - 1e-3 * lowest
    for option in range(moves.shape[1]):
        for place in range(len(state.choices)):
            saving = moves[0, option, place]
            if saving > 0:
                cost = max(moves[1, option, place] - lowest * saving, 0.0)
                moves[0, option, place] = saving * work.preference[place] / (cost + floor)


@inner
def _repair(area: Neighbourhood, state: State, spare: State, work: Workspace) -> tuple[float, float, float]:
    """Give up sensors until the constraints hold and nothing more is gained.

    Returns how badly the design misses the limits and constraints, its value, and the last change in that.
    """
    moves, options, places = work.moves, work.moves.shape[1], len(state.choices)
    for option in range(options):
        for place in range(places):
            moves[2, option, place] = 0
    excess, change = _excess(area, state, work), 0.0
    value, violation = _value(area, state, work.rise[1]), 0.0
    for _ in range(options * places):
        violation = 0.0
        for row in range(len(state.activity)):
            violation += _violation(area.places, row, state.activity[row])
        _rank_changes(area, state, work, violation > 0)
        is_saved = False
        while True:
            option, place = options - 1, places - 1
            for row in range(options):
                for column in range(places):
                    if moves[0, row, column] > moves[0, option, place]:
                        option, place = row, column
            if not moves[0, option, place] > 0:
                return violation + excess, value, change
            if _passes_alone(area, state, work, place, option, excess * (1 + 1e-12)):
                if not (area.is_predictable or is_saved):
                    copy_state(state, spare)
                    is_saved = True
                change_option(area, state, work, place, option)
                after = _excess(area, state, work)
                if after <= excess * (1 + 1e-12) or area.is_predictable:
                    break
                copy_state(spare, state)
            moves[0, option, place], moves[2, option, place] = 0, 1
        before, excess, value = value, after, _value(area, state, work.rise[1])
        change = abs(value - before)
    return violation + excess, value, change


@compiled
def _anneal(
    area: Neighbourhood,
    states: tuple[State, State, State],
    work: Workspace,
    designs: Ints,
    draws: Floats,
    heat: float,
) -> None:
    """The rows of `designs` are the best design, the current one and the one on trial."""
    (fullest, state, spare), best, current, trial = states, designs[0], designs[1], designs[2]
    places, rounds, typical, preference = len(best), len(draws), 0.0, work.preference
    least = now = np.inf, np.inf
    for number in range(rounds):
        draw = draws[number]
        centre, spread = int(draw[0] * len(area.places.distance)), draw[2] * draw[2]
        for place in range(places):
            trial[place] = current[place]
            preference[place] = (
                ((1e-9 + draw[6 + place]) / (1 - draw[6 + place])) ** spread if number else 1.0
            )
        # The first round buys nothing, so that it only gives up what is not needed.
        for _ in range(int(np.exp(np.log(MOST_BOUGHT) * draw[1])) if number else 0):
            nearest, distance, pick = -1, np.inf, int(draw[5] * area.places.best.shape[1])
            for place in range(places):
                far = area.places.distance[centre, place] + 2 * draw[6 + places + place]
                if trial[place] != area.places.best[place, pick] and far < distance:
                    nearest, distance = place, far
            if nearest >= 0:
                trial[nearest] = area.places.best[nearest, pick]
                preference[nearest] *= 1e-4 if draw[3] < 0.5 else 1.0
        copy_state(fullest, state)
        for place in range(places):
            change_option(area, state, work, place, trial[place])
        miss, value, change = _repair(area, state, spare, work)
        if change < np.inf:
            typical = change if typical == 0 else typical * (max(change, 1e-3 * typical) / typical) ** 0.1
        leeway = -heat * typical * (1 - number / rounds) * np.log(1 - draw[4])
        if miss < now[0] or (miss == now[0] and value <= now[1] + leeway):
            now = miss, value
            is_best = miss < least[0] or (miss == least[0] and value <= least[1])
            least = now if is_best else least
            for place in range(places):
                current[place] = state.choices[place]
                best[place] = current[place] if is_best else best[place]


def anneal(area: Neighbourhood, start: Ints, rounds: int, rng: np.random.Generator) -> Ints:
    """The best choices met in `rounds` rounds from `start`: the least violation, and then the least value."""
    (count, height, width), places, blocks = area.blocks.matrix.shape, len(start), area.blocks
    levels, losses = np.tile(area.groups.level, (2, 1)), blocks.variance.shape[1]
    order, activity = np.tile(np.arange(width), (2, count, 1)), np.zeros(area.places.bounds.shape[1])
    fullest = State(
        blocks.matrix, blocks.base, order, blocks.sizes[0].copy(), levels, np.full(places, -1), activity
    )
    state, spare = (State._make(array.copy() for array in fullest) for _ in range(2))
    tables = np.zeros(levels.shape), np.zeros((count + 1, width)), np.zeros((height, width))
    lists, moves = np.zeros((4, width + losses + 1), np.int64), np.zeros((3, *area.places.prices.shape))
    work, states = Workspace(*tables, lists, moves, np.zeros(places)), (fullest, state, spare)
    designs = np.tile(start, (3, 1))
    _anneal(area, states, work, designs, rng.random((rounds, 6 + 2 * places)), 0.5 * rng.random() ** 2)
    return designs[0]


def is_loaded_quickly() -> bool:
    return is_compiled(_anneal)


def load() -> None:
    """Compile the loops, or read them from the cache, by annealing a single place that reads nothing."""

    def zeros(*shape: int) -> Ints:
        return np.zeros(shape, np.int64)

    cube, table, none = np.zeros((1, 1, 1)), np.zeros((1, 1)), np.zeros(0)
    channels = zeros(3, 1), zeros(1, 2), table, np.zeros((1, 1, 1, 1)), zeros(1, 1), zeros(1, 1), zeros(1, 1)
    blocks = Blocks(cube, *channels, np.zeros((2, 1)), cube)
    places = Places(table, cube > 0, zeros(1, 1), table, zeros(2), zeros(0), table[:0], np.zeros((4, 0)))
    area = Neighbourhood(blocks, Groups(none, none, none, zeros(0), none), places, True, True)
    anneal(area, zeros(1), 1, np.random.default_rng(0))
