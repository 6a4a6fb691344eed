"""A first design: the meters near the key streams, or reverse greedy from every meter."""

from collections.abc import Generator

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.graph.network import BLOCK, ResistorNetwork
from snd_jax.search.flowsheet.model import GraphProblem, Target
from snd_jax.search.flowsheet.neighbourhood import Distances
from snd_jax.search.pool import SolutionPool

# Harms are estimated from between these numbers of random vectors; larger plants get fewer.
FEWEST_VECTORS, MOST_VECTORS = 12, 128
# A pass of reverse greedy gives up this share of the meters that are still to go.
PASS_SHARE = 0.2
# Past this many key streams, a first design starts from every meter.
FEW_KEYS = 512


def near_keys(problem: GraphProblem, distances: Distances, pool: SolutionPool) -> Generator[None, None, Ints]:
    """The best meters within the least distance of each key stream that lets it meet its limit."""
    choices, rng = np.zeros_like(problem.finest), np.random.default_rng(0)
    for radius in (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if len(problem.keys) <= FEW_KEYS else ():
        network = ResistorNetwork(problem.graph, problem.conductances(choices))
        estimable, failing = network.estimable(rng), []
        for target in problem.targets:
            fails = ~estimable[target.keys]
            if target.measure == "max":
                fails |= target.weights * network.variances(target.keys) > target.limit
            failing.append(target.keys[fails])
        keys = np.concatenate(failing)
        if not len(keys):
            if pool.score(problem.space.masks(choices[None]))[1][0] == 0:
                return choices
            keys = problem.keys
        near = distances.to_edges(keys, radius + 1)[problem.edge] <= radius + 0.5
        choices[near] = problem.finest[near]
        yield None
    return problem.finest.copy()


def sensitivities(
    network: ResistorNetwork, target: Target, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Estimates, by random projection, of each edge's resistance and of its weighted sum of squared gains."""
    edges = len(network.measured)
    vectors = int(np.clip(BLOCK // 8 // edges, FEWEST_VECTORS, MOST_VECTORS))
    voltages, flows = network.responses(np.sqrt(network.conductance)[:, None] * _signs(rng, edges, vectors))
    resistance, weights = (voltages**2).mean(axis=1), target.weights
    if target.measure == "log_det":
        return resistance, np.zeros(edges)
    if target.measure == "max":
        figures = weights * (flows[target.keys] ** 2).mean(axis=1)
        weights = weights / np.maximum(1.5 * figures.max() - figures, 1e-300)
    combinations = np.zeros((edges, vectors))
    combinations[target.keys] = np.sqrt(weights)[:, None] * _signs(rng, len(weights), vectors)
    return resistance, (network.gains(combinations) ** 2).mean(axis=1)


def _signs(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    return rng.integers(0, 2, (rows, columns), np.int8) * 2.0 - 1


def harms(problem: GraphProblem, choices: Ints, rng: np.random.Generator) -> tuple[Floats, ResistorNetwork]:
    """The estimated harm to the objective of moving each place to each less precise option; else +inf."""
    target, network = problem.targets[0], ResistorNetwork(problem.graph, problem.conductances(choices))
    resistance, squares = (figure[problem.edge] for figure in sensitivities(network, target, rng))
    now = problem.conductance[choices, problem.space.index]
    with np.errstate(divide="ignore", invalid="ignore"):
        rise = problem.conductance - now
        rate = 1 / (1 / rise + np.minimum(resistance, 1 / now))
        harm = np.log(rate * (1 / now + 1 / rise)) if target.measure == "log_det" else rate * squares
    if target.measure != "log_det":
        # A loop may lose its last meter if no key stream depends on it.
        combination = np.zeros((len(network.measured), 1))
        combination[problem.keys, 0] = rng.integers(1, 2**30, len(problem.keys))
        idle = np.abs(network.gains(combination)[problem.edge, 0]) < 0.5
        harm = np.where(rate == np.inf, np.where(idle, 0.0, np.inf), harm)
    offered = problem.space.valid & (np.arange(len(rise))[:, None] != choices) & (rise >= 0)
    return np.where(offered, np.where(rise == 0, 0.0, np.maximum(harm, 0)), np.inf), network


def _apart(network: ResistorNetwork, edges: Ints, most: int) -> Bools:
    """In order, up to `most` edges that share no node but the ground. They hardly affect each other."""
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
    problem: GraphProblem, pool: SolutionPool, rng: np.random.Generator
) -> Generator[None, None, Ints]:
    """From every meter, give up those missed least, many in each pass, until the constraints hold."""
    choices, index, share = problem.finest.copy(), problem.space.index, PASS_SHARE
    while share > 1e-3:
        over = np.maximum(problem.activity(choices) - problem.upper - 1e-10, 0)
        if not over.any():
            break
        usage = problem.space.totals(problem.rows.T @ (1.0 * (over > 0)))
        relief = usage[choices, index] - usage
        harm, network = harms(problem, choices, rng)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(relief > 0, harm / relief, np.inf)
        option, ratio = ratio.argmin(axis=0), ratio.min(axis=0)
        order = np.argsort(ratio, kind="stable")[: (ratio < np.inf).sum()]
        if not len(order):
            break
        wanted = int(np.searchsorted(relief[option[order], order].cumsum(), share * over.sum())) + 1
        order = order[: 3 * wanted]
        order = order[_apart(network, problem.edge[order], wanted)]
        order = order[: int(np.searchsorted(relief[option[order], order].cumsum(), share * over.sum())) + 1]
        moved = choices.copy()
        moved[order] = option[order]
        if len(problem.targets) > 1 and pool.score(problem.space.masks(moved[None]))[1][0] > 0:
            share /= 4
        else:
            choices = moved
        yield None
    return choices
