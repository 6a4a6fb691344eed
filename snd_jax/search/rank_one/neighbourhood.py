"""Reduce the whole plant to what the sensors of a few dozen places can change. Host code."""

from typing import Any, NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.models import inverse_of
from snd_jax.estimation.updates.base import Fit, by_rank
from snd_jax.kernels.dense.echelon import triangular_root
from snd_jax.search import tuning
from snd_jax.search.rank_one.downdates import Blocks, Groups, Neighbourhood, Places
from snd_jax.search.rank_one.restated import Block, Restated

# A variance below this share of its group's level is taken as round-off.
NEGLIGIBLE = 1e-14


class Reduced(NamedTuple):
    area: Neighbourhood
    places: Ints  # the annealer has one more, last, for the channels that have no choice
    options: Ints  # (options, places): the number in the whole problem of each of the annealer's options
    start: Ints  # the present design, in the annealer's numbers

    def applied(self, choices: Ints, found: Ints) -> Ints:
        """The design `choices`, with what the annealer `found` at its places."""
        changed = choices.copy()
        changed[self.places] = self.options[found[:-1], np.arange(len(self.places))]
        return changed


def smallest(values: Floats, count: int) -> Ints:
    """The positions of the `count` smallest values, in no order."""
    return np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))


def _channels_at(block: Block, places: Ints) -> tuple[Ints, Ints]:
    """The channels of `places`, and the position in `places` of each."""
    first = block.table.first
    counts = first[places + 1] - first[places]
    position = np.repeat(np.arange(len(places)), counts)
    return first[places][position] + np.arange(len(position)) - (counts.cumsum() - counts)[position], position


def _some_options(problem: Restated, choices: Ints, places: Ints, rng: np.random.Generator) -> Ints:
    """The options at `places`. Of a long catalogue: the present one, the least, the finest and others."""
    valid, index = problem.space.valid[:, places], np.arange(len(places))
    number = np.arange(len(valid))[:, None]
    if len(valid) <= tuning.MAX_OPTIONS_PER_PLACE:
        return np.where(valid, number, 0)
    # Neighbours in price are likelier than distant options.
    order = np.where(valid, rng.random(valid.shape) * (4 + np.abs(number - choices[places])), np.inf)
    order[0], order[choices[places], index], order[problem.finest[places], index] = -3, -2, -1
    picked = np.argsort(order, axis=0)[: tuning.MAX_OPTIONS_PER_PLACE]
    return np.where(valid[picked, index], picked, 0)


def _affected(problem: Restated, block: Block, fit: Fit, gains: Floats, diagonal: Floats) -> Ints:
    """The keys that depend on the columns of `gains`: all that are summed, and the likeliest others."""
    keys = np.flatnonzero(gains[: len(block.group)].any(axis=1))
    is_summed = np.bincount(block.group)[block.group[keys]] > 1
    if len(single := keys[~is_summed]) > tuning.MAX_KEYS:
        reach = (gains[single] ** 2 / (diagonal + 1e-6 * diagonal.max() + 1e-100)).max(axis=1)
        reach += 0 if problem.form == "graph" else fit.variances(single)  # on a graph each would take a solve
        limits = np.abs(np.nan_to_num(problem.limit[block.group[single]], nan=1.0)) + 1e-300
        single = single[smallest(-block.weights[single] * reach / limits, tuning.MAX_KEYS)]
    return np.sort(np.append(keys[is_summed], single))


def _coupling(problem: Restated, block: Block, fit: Fit, information: Floats, channels: Ints) -> Floats:
    """For each channel, how far it checks `channels`, or matters to the same keys. It is 0 to about 1."""
    coupling = np.zeros(len(information))
    if len(channels):
        adjustments, gains = fit.responses(channels)
        variance, own = 1 / information[fit.taken], np.searchsorted(fit.taken, channels)
        coupling[fit.taken] = variance * (adjustments**2 @ variance[own])
        keys = _affected(problem, block, fit, gains, adjustments[own, np.arange(len(own))])
        if 0 < len(keys) <= tuning.MAX_KEYS:
            shares = fit.gains(keys) ** 2 * variance[:, None]
            coupling[fit.taken] += (shares / (shares.sum(axis=0) + 1e-300)).max(axis=1)
    return coupling


def reduced(problem: Restated, choices: Ints, places: Ints, rng: np.random.Generator) -> Reduced:
    """The neighbourhood of `places`. The sensors most coupled to them join in, and may be given up."""
    options, bases, fits, couplings = _some_options(problem, choices, places, rng), [], [], []
    is_outside = choices > 0
    is_outside[places] = False
    by_place = np.zeros(len(choices))
    for block in problem.blocks:
        (channels, position), table, base = (
            _channels_at(block, places),
            block.table,
            block.table.under(choices),
        )
        base[channels] = table.information[0, options[:, position], channels].max(axis=0)
        bases.append(base)
        fits.append(block.channels.fit(base))
        couplings.append(base * 0)
        if table.lost or is_outside.sum() > tuning.MAX_COUPLED:
            couplings[-1] = _coupling(problem, block, fits[-1], base, channels[base[channels] > 0])
            by_place = np.maximum(by_place, table.by_place(couplings[-1], np.maximum))
    outside = np.flatnonzero(
        is_outside & ((by_place > NEGLIGIBLE) | (is_outside.sum() <= tuning.MAX_COUPLED))
    )
    coupled = outside[smallest(-by_place[outside], tuning.MAX_COUPLED)]
    places, options = (
        np.append(places, coupled),
        np.hstack([options, _some_options(problem, choices, coupled, rng)]),
    )
    start = np.append((options == choices[places]).argmax(axis=0), 0)
    parts = [
        _part(problem, block, fit, base, coupling, places, options)
        for block, fit, base, coupling in zip(problem.blocks, fits, bases, couplings, strict=True)
    ]
    numbers, groups = _groups(problem, choices, places, parts)
    blocks = _stacked(problem, parts, numbers, places, options)
    is_predictable = not blocks.sizes[2].any() and np.diff(blocks.first).max() <= 1
    is_predictable &= not ((groups.power == 0) & ~np.isnan(groups.limit)).any()
    offers = _places(problem, choices, places, options, parts, rng)
    return Reduced(
        Neighbourhood(blocks, groups, offers, problem.is_priced, bool(is_predictable)), places, options, start
    )


class _Part(NamedTuple):
    """One block within a neighbourhood."""

    adjustments: Floats
    gains: Floats
    group: Ints  # of each row of gains
    levels: tuple[Ints, Floats]  # some groups, and what the block adds to their levels
    base: Floats
    variance: Floats
    place: Ints
    sensor: Ints


def _part(
    problem: Restated, block: Block, fit: Any, base: Floats, coupling: Floats, places: Ints, options: Ints
) -> _Part:
    table, (channels, position) = block.table, _channels_at(block, places)
    position, channels = position[base[channels] > 0], channels[base[channels] > 0]
    information = table.information[:, options[:, position], channels]
    if table.lost:  # sensors that stay as they are join in too if their loss would matter
        others = np.setdiff1d(np.flatnonzero(coupling > NEGLIGIBLE), channels)
        others = others[smallest(-coupling[others], tuning.MAX_COUPLED * 2)]
        held = (table.information[0][:, others] == base[others]).argmax(axis=0)
        staying = np.repeat(table.information[:, None, held, others], len(options), axis=1)
        channels, information = np.append(channels, others), np.concatenate([information, staying], axis=2)
        position = np.append(position, np.full(len(others), len(places)))
    adjustments, gains = fit.responses(channels)
    own, variance = np.searchsorted(fit.taken, channels), 1 / base[channels]
    adjustments = adjustments[own]
    keys = _affected(problem, block, fit, gains, np.diag(adjustments))
    rows, group, levels = _rows(
        problem, block, fit, keys, gains[keys] * np.sqrt(block.weights[keys])[:, None], variance
    )
    if block.reference is not None:
        residuals, square = fit.residuals(*block.reference)
        rows = triangular_root(residuals[own].T) if len(own) else rows
        group, levels = np.full(len(rows), block.log_group), (np.array([block.log_group]), np.array([square]))
    elif block.log_factor:
        level = (
            block.log_factor * fit.log_det()
            if block.log_factor > 0 and _is_compared(problem, block.log_group)
            else 0.0
        )
        levels = np.array([block.log_group]), np.array([level])
    _, first, sensor = np.unique(table.sensor[channels], return_index=True, return_inverse=True)
    after = inverse_of(information.ravel()).reshape(information.shape)
    return _Part(
        (adjustments + adjustments.T) / 2, rows, group, levels, variance, after, position, first[sensor]
    )


def _is_compared(problem: Restated, group: int) -> bool:
    """Whether a group's level itself matters, and not only its changes."""
    return bool(problem.term[group] < 0 or (problem.term == problem.term[group]).sum() > 1)


def _rows(
    problem: Restated, block: Block, fit: Fit, keys: Ints, gains: Floats, variance: Floats
) -> tuple[Floats, Ints, tuple[Ints, Floats]]:
    """The rows of weighted gains and the group of each; then some groups, and this block's part of each."""
    sizes = np.bincount(block.group)
    is_single = sizes[block.group[keys]] == 1
    # A sum over scenarios may have one key in each, and then counts even where that key is not affected.
    listed = np.union1d(
        keys[is_single], np.flatnonzero(sizes[block.group] == 1)[: int(len(block.group) == 1)]
    )
    rows, group, numbers = [gains[is_single]], [block.group[keys[is_single]]], [block.group[listed]]
    levels = [block.weights[listed] * fit.variances(listed) if len(listed) else np.zeros(0)]
    for number in np.flatnonzero(sizes > 1):
        summed, members = gains[block.group[keys] == number], np.flatnonzero(block.group == number)
        # A sum of squares needs no more rows than there are channels.
        rows.append(triangular_root(summed) if len(summed) > summed.shape[1] > 0 else summed)
        group.append(np.full(len(rows[-1]), number))
        is_exact = _is_compared(problem, int(number)) or problem.form != "graph"
        level = block.weights[members] @ fit.variances(members) if is_exact else (summed**2 @ variance).sum()
        numbers.append(np.array([number]))
        levels.append(np.array([level]))
    return np.vstack(rows), np.concatenate(group), (np.concatenate(numbers), np.concatenate(levels))


def _groups(problem: Restated, choices: Ints, places: Ints, parts: list[_Part]) -> tuple[Ints, Groups]:
    """The numbers of the groups that take part, with those of one term together, and their figures."""
    numbers, levels = (
        np.concatenate(column) for column in zip(*(part.levels for part in parts), strict=True)
    )
    level = problem.offset + np.bincount(numbers, levels, len(problem.offset))
    for block in problem.blocks:
        if block.linear is not None:
            level[block.log_group] += np.delete(block.linear[choices, problem.space.index], places).sum()
    numbers = np.unique(numbers)
    numbers = numbers[np.argsort(problem.term[numbers], kind="stable")]
    power, level = problem.power[numbers], level[numbers]
    negligible = NEGLIGIBLE * np.where((power > 0) & (level < np.inf), np.abs(level), 1.0)
    return numbers, Groups(level, problem.limit[numbers], negligible, problem.term[numbers], power)


def _stacked(problem: Restated, parts: list[_Part], numbers: Ints, places: Ints, options: Ints) -> Blocks:
    count, local = len(parts), np.zeros(len(problem.limit), np.int64)
    local[numbers] = np.arange(len(numbers))
    lost = [block.table.lost for block in problem.blocks]
    sizes = np.array([[len(part.base) for part in parts], [len(part.gains) for part in parts], lost])
    width, rows, losses = max(sizes[0].max(), 1), sizes[1].max(), sizes[2].max()
    blocks = Blocks(
        np.zeros((count, width + rows, width)),
        sizes,
        np.array([np.searchsorted(part.place, np.arange(len(places) + 2)) for part in parts]),
        np.ones((count, width)),
        np.full((count, losses + 1, len(options), width), np.inf),
        np.zeros((count, width), np.int64),
        np.zeros((count, width), np.int64),
        np.zeros((count, rows + 1), np.int64),
        np.array([[-1.0 if block.reference else 1.0, block.log_factor] for block in problem.blocks]).T.copy(),
        np.zeros((count, len(options), len(places) + 1)),
    )
    for number, (block, part) in enumerate(zip(problem.blocks, parts, strict=True)):
        size, height = len(part.base), len(part.gains)
        blocks.matrix[number, :size, :size] = part.adjustments
        blocks.matrix[number, width : width + height, :size] = part.gains
        blocks.variance[number, : len(part.variance), :, :size] = part.variance
        blocks.base[number, :size], blocks.place[number, :size] = part.base, part.place
        blocks.sensor[number, :size] = part.sensor
        blocks.group[number, :height], blocks.group[number, -1] = local[part.group], local[block.log_group]
        if block.linear is not None:
            blocks.linear[number, :, :-1] = block.linear[options, places]
    return blocks


def _places(
    problem: Restated,
    choices: Ints,
    places: Ints,
    options: Ints,
    parts: list[_Part],
    rng: np.random.Generator,
) -> Places:
    count, number = len(places) + 1, np.arange(len(options))
    is_offered: Bools = np.pad(options > 0, ((0, 0), (0, 1))) | (number[:, None] == 0)
    better, closeness, shares = np.zeros((len(options), len(options), count)), np.zeros((count, count)), []
    for part in parts:
        at, variance = 1.0 * (part.place[:, None] == np.arange(count)), part.variance[0]
        is_offered &= (variance < part.base * (1 - 1e-12)) @ at == 0
        better += (variance[None] < variance[:, None] * (1 - 1e-12)) @ at
        root = np.sqrt(np.maximum(np.diag(part.adjustments), 0) + 1e-12 / part.base)
        closeness += at.T @ (part.adjustments / root / root[:, None]) ** 2 @ at
        shares.append((part.gains**2 * part.base @ at)[np.bincount(part.group)[part.group] == 1])
    below = (better.transpose(2, 0, 1) == 0) & is_offered.T[:, None, :] & is_offered.T[:, :, None]
    is_best = is_offered.T & ~(below.mT & ~below).any(axis=2)
    best = np.argsort(~is_best + rng.random(is_best.shape) / 2, axis=1)
    best = np.take_along_axis(best, number % is_best.sum(axis=1, keepdims=True), axis=1)
    # A round buys around one place, or around one key. Keys get about a third of the rounds.
    keys = np.vstack(shares)
    centres = np.vstack(
        [closeness + np.eye(count), keys[rng.integers(len(keys) or 1, size=count // 2 * bool(len(keys)))]]
    )
    distance = by_rank(centres + 1e-30 * rng.random(centres.shape))

    involved, usage = problem.usage(problem.space.members[options, places])
    present = usage[:, (options == choices[places]).argmax(axis=0), np.arange(len(places))].sum(axis=1)
    lower, upper = (
        bound[involved] - problem.activity(choices)[involved] + present for bound in problem.constraints[1:]
    )
    matters = (usage.min(axis=1).sum(axis=1) < lower) | (usage.max(axis=1).sum(axis=1) > upper)
    usage = np.pad(usage[matters], ((0, 0), (0, 0), (0, 1)))
    steps = (usage - usage[:, None, best[:, 0], np.arange(count)]) * is_offered
    bounds = np.array(
        [lower[matters], upper[matters], (steps > 0).any(axis=(1, 2)), (steps < 0).any(axis=(1, 2))]
    )
    place, row = np.nonzero(usage.any(axis=1).T)
    entries, prices = (
        np.searchsorted(place, np.arange(count + 1)),
        np.pad(problem.prices[options, places], ((0, 0), (0, 1))),
    )
    arrays = prices, below, best, distance, entries, row, usage[row, :, place], bounds
    return Places._make(map(np.ascontiguousarray, arrays))
