"""A first design on a flowsheet's graph: the meters near the keys, or reverse greedy from every meter."""

from collections.abc import Generator
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.graph.network import BLOCK, ResistorNetwork
from snd_jax.estimation.models import inverse_of
from snd_jax.search.pool import SolutionPool
from snd_jax.search.rank_one.restated import Block, Restated

# Gains are estimated from between these numbers of random vectors; larger plants get fewer.
FEWEST_VECTORS, MOST_VECTORS = 12, 128
# A pass of reverse greedy gives up this share of the meters that are still to go.
PASS_SHARE = 0.2
# Past this many key streams, a first design starts from every meter.
FEW_KEYS = 512


def near_keys(problem: Restated, pool: SolutionPool) -> Generator[None, None, Ints]:
    """The best meters within the least distance of each key stream that lets it meet its limit."""
    choices = np.zeros_like(problem.finest)
    is_few = all(len(block.channels.keys) <= FEW_KEYS for block in problem.blocks)
    for radius in (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if is_few else ():
        failing = []
        for block in problem.blocks:
            variances = block.channels.fit(block.table.under(choices)).variances(np.arange(len(block.group)))
            failing.append(
                block.channels.keys[: len(block.group)][
                    block.weights * variances > problem.limit[block.group]
                ]
            )
        if not any(map(len, failing)):
            if pool.score(problem.space.masks(choices[None]))[1][0] == 0:
                return choices
            failing = [block.channels.keys for block in problem.blocks]
        for block, keys in zip(problem.blocks, failing, strict=True):
            if len(keys):
                distance = block.table.by_place(
                    block.channels.from_edges(keys, radius + 1), np.minimum, np.inf
                )
                choices = np.where(distance <= radius + 0.5, problem.finest, choices)
        yield None
    return problem.finest.copy()


def _signs(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    return rng.integers(0, 2, (rows, columns), np.int8) * 2.0 - 1


def _rises_in(
    problem: Restated, block: Block, choices: Ints, rng: np.random.Generator
) -> tuple[Floats, ResistorNetwork]:
    """(options, channels): the rise in the block's part of the objective, estimated by random projection."""
    information, keys, edge = block.table.under(choices), block.channels.keys, block.channels.edge
    network = block.channels.fit(information).network
    edges, counted = len(network.measured), np.isnan(problem.limit[block.group])
    vectors = int(np.clip(BLOCK // 8 // edges, FEWEST_VECTORS, MOST_VECTORS))
    voltages, flows = network.responses(np.sqrt(network.conductance)[:, None] * _signs(rng, edges, vectors))
    now, then = inverse_of(information), inverse_of(block.table.information[0].ravel()).reshape(-1, len(edge))
    with np.errstate(divide="ignore", invalid="ignore"):
        rise = np.where(then == now, 0, then - now)
        rate = 1 / (1 / rise + np.minimum((voltages[edge] ** 2).mean(axis=1), 1 / now))
        if block.log_factor:
            costs = block.log_factor * np.log(rate * (1 / now + 1 / rise))
        else:
            weights = block.weights * counted
            if len(np.unique(block.group[counted])) > 1:  # the worst key counts most
                figures = weights * (flows[keys] ** 2).mean(axis=1)
                weights = weights / np.maximum(1.5 - figures / figures.max(), 1e-300)
            # The last column shows which meters no key depends on. A loop of those may lose its last meter.
            combinations = np.zeros((edges, vectors + 1))
            np.add.at(combinations[:, :-1], keys, np.sqrt(weights)[:, None] * _signs(rng, len(keys), vectors))
            combinations[keys, -1] = rng.integers(1, 2**30, len(keys))
            gains = network.gains(combinations)[edge]
            costs = rate * (gains[:, :-1] ** 2).mean(axis=1)
            costs = np.where(rate == np.inf, np.where(np.abs(gains[:, -1]) < 0.5, 0.0, np.inf), costs)
    return np.where(rise == 0, 0.0, np.where(rise > 0, np.maximum(costs, 0), np.inf)), network


def rises(problem: Restated, choices: Ints, rng: np.random.Generator) -> tuple[Floats, ResistorNetwork]:
    """The estimated rise in the objective if each place moved to each less precise option; else +inf.

    Also gives the first block's network.
    """
    found = [_rises_in(problem, block, choices, rng) for block in problem.blocks]
    total: Any = sum(
        block.table.by_place(costs) for block, (costs, _) in zip(problem.blocks, found, strict=True)
    )
    for block in problem.blocks:
        total += 0 if block.linear is None else block.linear - block.linear[choices, problem.space.index]
    offered = problem.space.valid & (np.arange(len(problem.space.valid))[:, None] != choices)
    return np.where(offered, total, np.inf), found[0][1]


def _apart(problem: Restated, network: ResistorNetwork, places: Ints, most: int) -> Bools:
    """In order, up to `most` places whose edges share no node but the ground, and so hardly interact."""
    table, edge = problem.blocks[0].table, problem.blocks[0].channels.edge
    edges = edge[np.minimum(table.first[places], len(edge) - 1)]
    taken, used, count = np.zeros(len(edges), bool), {-1}, 0
    for position, ends in enumerate(zip(*(end[edges].tolist() for end in network.ends), strict=True)):
        nodes = set(ends) - {0} if ends[0] != ends[1] else set()
        if used.isdisjoint(nodes):
            taken[position], count = True, count + 1
            used |= nodes
            if count == most:
                break
    return taken


def reverse_greedy(
    problem: Restated, pool: SolutionPool, rng: np.random.Generator
) -> Generator[None, None, Ints]:
    """From every meter, give up those missed least, many in each pass, until the constraints hold."""
    choices, index, share = problem.finest.copy(), problem.space.index, PASS_SHARE
    matrix, _, upper = problem.constraints
    # Passes can only be trusted to keep the keys observable in one block with one channel at each place.
    is_checked = (
        len(problem.blocks) > 1
        or not problem.blocks[0].table.is_simple
        or bool(problem.space.problem.require)
    )
    while share > 1e-3:
        over = np.maximum(problem.activity(choices) - upper - 1e-10, 0)
        if not over.any():
            break
        usage = problem.space.totals(matrix.T @ (1.0 * (over > 0)))
        relief = usage[choices, index] - usage
        rise, network = rises(problem, choices, rng)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(relief > 0, rise / relief, np.inf)
        option, ratio = ratio.argmin(axis=0), ratio.min(axis=0)
        order = np.argsort(ratio, kind="stable")[: (ratio < np.inf).sum()]
        if not len(order):
            break
        wanted = int(np.searchsorted(relief[option[order], order].cumsum(), share * over.sum())) + 1
        order = order[: 3 * wanted]
        order = order[_apart(problem, network, order, wanted)]
        order = order[: int(np.searchsorted(relief[option[order], order].cumsum(), share * over.sum())) + 1]
        moved = choices.copy()
        moved[order] = option[order]
        if is_checked and pool.score(problem.space.masks(moved[None]))[1][0] > 0:
            share /= 4
        else:
            choices = moved
        yield None
    return choices
