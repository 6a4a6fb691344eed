"""Destroy-and-repair search in a neighbourhood of a few dozen edges, with simulated annealing. Compiled.

A round buys the best meter on some adjacent edges, and then gives up meters one at a time, always that with
the most gain for its harm. Raising edge i's conductance by Δ raises the variance of stream j by
λⱼᵢ² / (1/Δ + Tᵢᵢ), where λ holds the gains and T the transfer resistances, and changes both by rank one.
"""

from typing import Any, NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.compiled import compiled, inner

PRICE, SUM, MAX, LOG_DET = range(4)
# The most edges that one round buys.
MOST_BOUGHT = 24
# A constraint, scaled to coefficients of at most 1, may be missed by this much.
SLACK = 1e-10
# When the worst variance is the objective, the others' slack is measured up to this multiple of it.
HEADROOM = 1.05


class Neighbourhood(NamedTuple):
    """The edges with their best meters bought. Rows of gains form groups, each with a weighted sum."""

    matrix: Floats  # (edges + rows, edges): the transfer resistances, then the gains
    ends: Ints  # (2, edges), in the contracted graph
    distance: Floats  # (edges, edges), in units passed
    conductance: Floats  # (options, edges); NaN where there is no such option
    after_loss: Floats  # (options, edges): the same without the edge's best meter
    prices: Floats  # (options, edges)
    finest: Ints  # the option that `matrix` is for
    usage: Floats  # (constraints, options, edges)
    lower: Floats  # on the sum of each constraint's usage
    upper: Floats
    first_row: Ints  # of each group, and then the number of rows
    variance: Floats  # of each group
    weight: Floats
    limit: Floats  # on weight × variance; +inf for a group of the objective
    lost: Bools  # whether the group must meet its limit after the loss of any one meter
    objective: int


class _State(NamedTuple):
    matrix: Floats
    variance: Floats
    choices: Ints
    node: Ints  # (2, edges): the ends after further contraction
    activity: Floats  # of each constraint
    log_det: Floats  # one number
    column: Floats  # this and the rest are working space
    harms: Floats
    scores: Floats  # (options, edges); negative once a change is known to break a limit
    preference: Floats  # for giving up each edge
    room: Floats  # (2, constraints): whether giving up a meter can raise each sum, and can lower it


@inner
def _rate(area: Neighbourhood, state: _State, edge: int, conductance: float) -> float:
    """1 / (1/Δ + T) for a rise to `conductance`; +inf if a loop would lose its last meter."""
    rise = conductance - area.conductance[state.choices[edge], edge]
    if state.node[0, edge] == state.node[1, edge]:
        return rise
    return 1 / (1 / rise + max(state.matrix[edge, edge], 1e-14 * area.matrix[edge, edge], 1e-300))


@inner
def _increase(rate: float, square: float) -> float:
    """The rise of a variance. The gains of a loop are whole numbers, so a quarter tells them from zero."""
    if rate < np.inf:
        return rate * square
    return np.inf if square > 0.25 else 0.0


@inner
def _log_det_rise(area: Neighbourhood, state: _State, edge: int, option: int) -> float:
    now, then = area.conductance[state.choices[edge], edge], area.conductance[option, edge]
    rate = _rate(area, state, edge, then)
    if then == now:
        return 0.0
    return max(np.log(rate * (1 / now + 1 / (then - now))), 0.0)


@inner
def _change(area: Neighbourhood, state: _State, edge: int, option: int) -> None:
    """Move `edge` to an option that is no more precise."""
    matrix, column, edges = state.matrix, state.column, state.matrix.shape[1]
    now, then = area.conductance[state.choices[edge], edge], area.conductance[option, edge]
    if then > now:
        rate = _rate(area, state, edge, then)
        if area.objective == LOG_DET:
            state.log_det[0] += _log_det_rise(area, state, edge, option)
        for group in range(len(area.limit)):
            square = 0.0
            for row in range(area.first_row[group], area.first_row[group + 1]):
                square += matrix[edges + row, edge] * matrix[edges + row, edge]
            state.variance[group] += _increase(rate, square)
        first, second = state.node[0, edge], state.node[1, edge]
        if first != second:
            for other in range(edges):
                column[other] = matrix[edge, other]
            for row in range(len(matrix)):
                factor = rate * matrix[row, edge]
                if factor != 0 and (row >= edges or area.conductance[state.choices[row], row] < np.inf):
                    for other in range(edges):
                        matrix[row, other] -= factor * column[other]
        for other in range(edges if then == np.inf else 0):
            for end in range(2):
                if state.node[end, other] == first:
                    state.node[end, other] = second
    for row in range(len(state.activity)):
        state.activity[row] += area.usage[row, option, edge] - area.usage[row, state.choices[edge], edge]
    state.choices[edge] = option


@inner
def _excess(area: Neighbourhood, state: _State, edge: int, option: int) -> float:
    """How far the groups would be over their limits, relatively, after a change."""
    matrix, edges, excess = state.matrix, state.matrix.shape[1], 0.0
    now, then = area.conductance[state.choices[edge], edge], area.conductance[option, edge]
    rate = _rate(area, state, edge, then) if then > now else 0.0
    moves = rate if state.node[0, edge] != state.node[1, edge] else 0.0
    for group in range(len(area.limit)):
        square, worst, gain = 0.0, 0.0, 0.0
        for row in range(area.first_row[group], area.first_row[group + 1]):
            gain = matrix[edges + row, edge]
            square += gain * gain
        for other in range(edges if area.lost[group] else 0):
            held = option if other == edge else state.choices[other]
            if area.conductance[held, other] < np.inf:
                shift = moves * matrix[edge, other]
                resistance = matrix[other, other] - shift * matrix[edge, other]
                is_loop = resistance < 1e-13 * area.matrix[other, other]
                is_loop |= state.node[0, other] == state.node[1, other]
                rise = area.after_loss[held, other] - area.conductance[held, other]
                remaining = matrix[edges + area.first_row[group], other] - shift * gain
                worst = max(
                    worst, _increase(rise if is_loop else 1 / (1 / rise + resistance), remaining * remaining)
                )
        variance = state.variance[group] + _increase(rate, square) + worst
        if area.weight[group] * variance > area.limit[group] or variance == np.inf:
            excess += min(1e3, area.weight[group] * variance / min(area.limit[group], 1e300) - 1)
    return excess


@inner
def _violation(area: Neighbourhood, row: int, activity: float) -> float:
    miss = max(activity - area.upper[row], area.lower[row] - activity)
    return miss if miss > SLACK else 0.0


@inner
def _value(area: Neighbourhood, state: _State) -> float:
    total, worst = state.log_det[0], 0.0
    for edge in range(len(state.choices)):
        total += area.prices[state.choices[edge], edge]
    for group in range(len(area.limit)):
        if area.limit[group] == np.inf and area.objective != LOG_DET:
            total += area.weight[group] * state.variance[group]
            worst = max(worst, area.weight[group] * state.variance[group])
    return worst + 1e-3 * total / len(area.limit) if area.objective == MAX else total


@inner
def _harms(area: Neighbourhood, state: _State, value: float) -> None:
    """Per unit of rate, each edge's harm: to the objective or, under a price, the slack that it uses up."""
    harms, edges, ceiling = state.harms, len(state.harms), HEADROOM * value
    for edge in range(edges):
        harms[edge] = 0
    for group in range(len(area.limit)):
        used, weight = area.weight[group] * state.variance[group], area.weight[group]
        if area.objective != PRICE and area.limit[group] < np.inf:
            continue
        if area.objective != SUM:
            most = ceiling if area.objective == MAX else area.limit[group]
            weight /= max(most - used, 1e-9 * most)
        for row in range(area.first_row[group], area.first_row[group + 1]):
            for edge in range(edges):
                harms[edge] += weight * state.matrix[edges + row, edge] * state.matrix[edges + row, edge]


@inner
def _relief(area: Neighbourhood, state: _State, edge: int, option: int) -> float:
    """By how much a change lessens the violation; NaN if further changes could not make up for it."""
    relief = 0.0
    for row in range(len(state.activity)):
        activity = state.activity[row]
        moved = activity + area.usage[row, option, edge] - area.usage[row, state.choices[edge], edge]
        before, after = _violation(area, row, activity), _violation(area, row, moved)
        if after > before and state.room[int(moved > area.upper[row]), row] == 0:
            return np.nan
        relief += before - after
    return relief


@inner
def _repair(area: Neighbourhood, state: _State) -> tuple[float, float, float]:
    """Give up meters until the constraints hold and nothing more is gained.

    Returns how badly the design misses the limits and constraints, its value, and the last change in that.
    """
    options, edges = area.conductance.shape
    harms, scores, value, change = state.harms, state.scores, _value(area, state), 0.0
    for edge in range(edges):
        for option in range(options):
            scores[option, edge] = 0
    steps = 0
    while True:
        violation, allowed, steps = 0.0, _excess(area, state, edges - 1, state.choices[edges - 1]), steps + 1
        for row in range(len(state.activity)):
            violation += _violation(area, row, state.activity[row])
        if (violation == 0 and area.objective != PRICE) or steps > options * edges:
            return violation + allowed, value, change
        _harms(area, state, value)
        for edge in range(edges):
            held = state.choices[edge]
            for option in range(options):
                scores[option, edge], then = min(scores[option, edge], 0.0), area.conductance[option, edge]
                if option == held or scores[option, edge] < 0 or not then >= area.conductance[held, edge]:
                    continue
                relief = _relief(area, state, edge, option)
                gain = relief if violation > 0 else area.prices[held, edge] - area.prices[option, edge]
                if gain > 0 and not np.isnan(relief):
                    rate = _rate(area, state, edge, then) if then > area.conductance[held, edge] else 0.0
                    harm = rate * harms[edge] if rate < np.inf else 0.0  # `_excess` sees to loops
                    if area.objective == LOG_DET:
                        harm = _log_det_rise(area, state, edge, option)
                    floor = 1e-9 if area.objective == PRICE else 1e-200
                    scores[option, edge] = gain * state.preference[edge] / (harm + floor)
        while True:
            option, edge = options - 1, edges - 1
            for row in range(options):
                for column in range(edges):
                    if scores[row, column] > scores[option, edge]:
                        option, edge = row, column
            if not scores[option, edge] > 0:
                return violation + allowed, value, change
            if _excess(area, state, edge, option) <= allowed * (1 + 1e-12):
                break
            scores[option, edge] = -1
        _change(area, state, edge, option)
        before, value = value, _value(area, state)
        change = abs(value - before)


@inner
def _reset(area: Neighbourhood, state: _State, choices: Ints) -> None:
    """Make `state` the design `choices`, starting from the best meters."""
    edges = len(choices)
    for row in range(len(area.matrix)):
        for edge in range(edges):
            state.matrix[row, edge] = area.matrix[row, edge]
    for group in range(len(area.limit)):
        state.variance[group] = area.variance[group]
    for row in range(len(state.activity)):
        state.activity[row] = 0
        for edge in range(edges):
            state.activity[row] += area.usage[row, area.finest[edge], edge]
    state.log_det[0] = 0
    for edge in range(edges):
        state.choices[edge] = area.finest[edge]
        state.node[0, edge], state.node[1, edge] = area.ends[0, edge], area.ends[1, edge]
    for edge in range(edges):
        if choices[edge] != area.finest[edge]:
            _change(area, state, edge, choices[edge])


@compiled
def _anneal(area: Neighbourhood, state: _State, designs: Ints, draws: Floats, temperature: float) -> None:
    """The rows of `designs` are the best design, the current one and the one on trial."""
    best, current, trial, preference = designs[0], designs[1], designs[2], state.preference
    edges, rounds, typical = len(best), len(draws), 0.0
    least = now = np.inf, np.inf
    for number in range(rounds):
        draw = draws[number]
        centre, count, spread = (
            int(draw[0] * edges),
            int(np.exp(np.log(MOST_BOUGHT) * draw[1])),
            draw[2] * draw[2],
        )
        for edge in range(edges):
            trial[edge] = current[edge]
            preference[edge] = ((1e-9 + draw[5 + edge]) / (1 - draw[5 + edge])) ** spread if number else 1.0
        # The first round buys nothing, so that it only gives up what is not needed.
        for _ in range(count if number else 0):
            nearest, distance = -1, np.inf
            for edge in range(edges):
                far = area.distance[centre, edge] + 2 * draw[5 + edges + edge]
                if trial[edge] != area.finest[edge] and far < distance:
                    nearest, distance = edge, far
            if nearest >= 0:
                trial[nearest] = area.finest[nearest]
                preference[nearest] *= 1e-4 if draw[3] < 0.5 else 1.0
        _reset(area, state, trial)
        miss, value, change = _repair(area, state)
        typical = change if typical == 0 else typical * (max(change, 1e-3 * typical) / typical) ** 0.1
        found = miss, value
        leeway = -temperature * typical * (1 - number / rounds) * np.log(1 - draw[4])
        if found[0] < now[0] or (found[0] == now[0] and found[1] <= now[1] + leeway):
            now = found
            is_best = found[0] < least[0] or (found[0] == least[0] and found[1] <= least[1])
            least = found if is_best else least
            for edge in range(edges):
                current[edge] = state.choices[edge]
                best[edge] = current[edge] if is_best else best[edge]


def load() -> None:
    """Compile the loops, or read them from the cache, by annealing a single edge."""
    table, row, none, one = np.ones((1, 1)), np.zeros(1, np.int64), np.zeros(0), np.zeros((2, 1), np.int64)
    groups = row, none, none, none, np.zeros(0, bool)
    area = Neighbourhood(
        table, one, table, table, table, table, row, np.zeros((0, 1, 1)), none, none, *groups, PRICE
    )
    anneal(area, row, 1, np.random.default_rng(0))


def anneal(area: Neighbourhood, start: Ints, rounds: int, rng: np.random.Generator) -> Ints:
    """The best choices met in `rounds` rounds from `start`: the least violation, and then the least value."""
    designs, edges = np.tile(start, (3, 1)), len(start)
    steps = area.usage - np.take_along_axis(area.usage, area.finest[None, None], axis=1)
    steps = np.where(np.isnan(area.conductance), 0, steps)
    room = 1.0 * np.stack([(steps > 0).any(axis=(1, 2)), (steps < 0).any(axis=(1, 2))])
    copies = [array.copy() for array in (area.matrix, area.variance, area.finest, area.ends, area.lower)]
    shapes: tuple[Any, ...] = 1, edges, edges, area.conductance.shape, edges
    state = _State._make([*copies, *map(np.zeros, shapes), room])
    _anneal(area, state, designs, rng.random((rounds, 5 + 2 * edges)), 0.5 * rng.random() ** 2)
    return designs[0]
