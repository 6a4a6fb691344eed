"""A bound on a flowsheet's total or worst variance: Kelley's cutting planes, with gains bounded by the mask.

The keys are put in groups of neighbours, and each group's variance is a variable of a linear programme. The
planes are taken at a point that follows its solutions slowly, which keeps them from zigzagging.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from snd_jax.criteria.base import values_of
from snd_jax.criteria.flows import flows_of
from snd_jax.search.cuts.master import relaxation
from snd_jax.search.flowsheet.circulation import FAINT, Circulations
from snd_jax.search.flowsheet.forest import spanning_forest
from snd_jax.search.flowsheet.model import target
from snd_jax.search.task import Task

MOST_GROUPS = 512
# Keys per compiled call, and the most contracted nodes around each when they are few and when they are many.
BLOCK, MOST_NODES, FEWEST_NODES = 512, 160, 32
# The rounds end when this many of them together raise the bound by less than this share.
PATIENCE, STALLED = 6, 1e-3
# The share of the way to the programme's solution that each point goes.
STRIDE = 0.5
# Smaller coefficients are taken as if their sensors were bought, since the solver would round them to zero.
NEGLIGIBLE = 1e-6


def raise_variance_bound(task: Task) -> Iterator[None]:
    """Raise the pool's bound on the objective, which must be a sum or the worst of variances."""
    problem, pool, objective = task.problem, task.pool, task.problem.objectives[0]
    flows = flows_of(objective)
    assert flows is not None
    goal, graph, size = target(objective, flows, np.inf), flows.graph, problem.size
    power = 2 if flows.measure == "max_sd" else 1
    unit = float(values_of(objective, ~problem.forbidden[None])[0]) ** power
    if not 0 < unit < np.inf:
        return
    # In depth-first order, neighbours come together.
    inner = (graph.source > 0) & (graph.target > 0)
    near = np.argsort(_depth_first(spanning_forest(graph, inner).parent))[
        np.maximum(graph.source, graph.target)
    ]
    order, is_sum = np.argsort(near[goal.keys], kind="stable"), goal.measure == "sum"
    keys, groups = goal.keys[order], min(len(order), MOST_GROUPS) if is_sum else 1
    weights = goal.weights[order] * groups / unit
    group = np.arange(len(keys)) * groups // len(keys)
    # No key alone is worth a plane above the best design's value, or above what any estimable flow can have.
    highest = min(pool.best**power, 1e6 * unit)
    limits = np.minimum(highest / goal.weights[order], flows.variance.sum())

    programme = relaxation(problem, np.append(np.zeros(size), np.full(groups, 1 / groups)))
    programme.set_bounds(
        programme.lower, np.append(programme.upper[:size], np.full(groups, groups * highest / unit))
    )
    given, most = programme.rows.shape[0], int(np.clip(2**15 // len(keys), FEWEST_NODES, MOST_NODES))
    point = (programme.lower + programme.upper)[:size] / 2 if task.weights is None else task.weights.copy()
    bounds: list[float] = []
    while len(bounds) <= PATIENCE or bounds[-1] - bounds[-1 - PATIENCE] > STALLED * bounds[-1]:
        shorted = np.bincount(flows.stream, point > FAINT, len(graph.source)) == 0
        shorted[keys] = False
        at_point, blocks = Circulations(flows, point, shorted, np.arange(graph.nodes)), []
        for start in range(0, len(keys), BLOCK):
            block = slice(start, start + BLOCK)
            blocks.append(at_point.planes(keys[block], limits[block], is_limit=False, most=most))
            yield None
        constants, rows = (
            np.concatenate([part[0] for part in blocks]),
            sparse.vstack([part[1] for part in blocks]),
        )
        if is_sum:
            mixing = sparse.csr_array((weights, (group, np.arange(len(keys)))))
        else:
            worst = np.argsort(weights * (rows @ point - constants))[: MOST_GROUPS // 8]
            mixing = sparse.diags_array(weights, format="csr")[worst]
        constants, rows = mixing @ constants, sparse.csr_array(mixing @ rows)
        # A variance is never negative, so one sensor need not take off more than the constant.
        ceiling = np.repeat(np.maximum(constants, 0), np.diff(rows.indptr))
        small = rows.copy()
        small.data = rows.data * (rows.data < NEGLIGIBLE * np.maximum(ceiling, 1))
        rows.data = np.minimum(rows.data - small.data, ceiling)
        rows.eliminate_zeros()
        variables = sparse.eye_array(groups) if is_sum else np.ones((len(constants), 1))
        programme.add_rows(sparse.hstack([rows, variables], format="csr"), constants - small.sum(axis=1))
        solution = (yield from programme.in_background(programme.relaxed))[0]
        if not solution.points:
            return
        # The variables were capped at the best design's value, so the bound holds for the better designs.
        bounds.append(max(min(solution.bound * unit, highest), 0.0))
        pool.raise_bound(bounds[-1] ** (1 / power))
        pool.evaluated += 1
        slack = programme.rows @ solution.points[0] - programme.row_lower
        age = (len(slack) - np.arange(len(slack))) / len(constants)
        programme.keep_rows((np.arange(len(slack)) < given) | (slack < 1e-6) | (age < 4))
        point += STRIDE * (solution.points[0][:size] - point)


def _depth_first(parent: np.ndarray) -> np.ndarray:
    """The nodes of a forest in depth-first order."""
    nodes = len(parent)
    tree = sparse.csr_array(
        (np.ones(nodes), (parent % (nodes + 1), np.arange(nodes))), shape=(nodes + 1,) * 2
    )
    return sparse.csgraph.depth_first_order(tree, nodes, return_predecessors=False)[1:]
