"""A bound on a flowsheet's total or worst variance: Kelley's cutting planes, with gains bounded by the mask.

Each key's variance, or the worst of them, is a variable of a linear programme. The planes are taken at a
point that follows its solutions slowly, which keeps them from zigzagging.
"""

from collections.abc import Generator, Iterator

import numpy as np
from scipy import sparse

from snd_jax.arrays import Floats
from snd_jax.criteria.base import values_of
from snd_jax.criteria.structure import Part
from snd_jax.execution.background import in_background
from snd_jax.problem import margins
from snd_jax.search.cuts import scope
from snd_jax.search.cuts.graph import circulation
from snd_jax.search.cuts.highs import SolverError
from snd_jax.search.cuts.options import incidence
from snd_jax.search.cuts.relaxation import relaxation
from snd_jax.search.task import Task

# The most contracted nodes around each key, when the keys are few and when they are many.
MOST_NODES, FEWEST_NODES = 160, 48
# The rounds end when this many of them together raise the bound by less than this share.
PATIENCE, STALLED = 8, 1e-3
# The share of the way to the programme's solution that the point goes in a round.
STRIDE = 0.4
# A plane that has been slack for this many rounds is dropped.
LIFETIME = 4
# Smaller coefficients are taken as if their sensors were bought, since the solver would round them to zero.
NEGLIGIBLE = 1e-6


def _tightened(constants: Floats, rows: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
    """The planes var ≥ constant − row z, given that z is a mask and that no variance is negative."""
    ceiling, small = np.repeat(np.maximum(constants, 0), np.diff(rows.indptr)), rows.copy()
    small.data = rows.data * (rows.data < NEGLIGIBLE * np.maximum(ceiling, 1))
    rows.data = np.minimum(rows.data - small.data, ceiling)
    rows.eliminate_zeros()
    return margins.lowered(constants, margins.SUM) - small.sum(axis=1), rows


def _part_bounds(task: Task, part: Part, typical: float) -> Generator[float | str, None, None]:
    """Ever better bounds on the value of one scenario. `typical` is a value that sets the units."""
    problem, pool, model = task.problem, task.pool, part.graph
    assert model is not None
    size, keys, power = problem.size, len(model.keys), 2 if part.measure == "max_sd" else 1
    variables = sparse.eye_array(keys) if part.measure == "sum" else sparse.csr_array(np.ones((keys, 1)))
    count, least = variables.shape[1], scope.limit_on_variances(part, typical)
    # Only designs below `highest` matter.
    unit, highest = least / count, min(scope.limit_on_variances(part, pool.best), 1e6 * least)
    limits, owners = scope.stream_limits(part, highest), incidence(part.owners, size)
    programme = relaxation(problem, np.append(np.zeros(size), np.full(count, unit)), highest / unit)

    given, most = programme.rows.shape[0], int(np.clip(2**14 // keys, FEWEST_NODES, MOST_NODES))
    point = (programme.lower + programme.upper)[:size] / 2 if task.weights is None else task.weights.copy()
    scale, bounds = part.weights / unit, list[float]()
    while len(bounds) <= PATIENCE or bounds[-1] - bounds[-1 - PATIENCE] > STALLED * bounds[-1]:
        at_point = circulation.Circulations(model, owners @ point, model.keys, np.arange(model.graph.nodes))
        constants, rows = at_point.planes(model.keys, limits, is_limit=False, most=most)
        constants, rows = _tightened(
            scale * constants, sparse.csr_array(sparse.diags_array(scale) @ rows @ owners)
        )
        programme.add_rows(sparse.hstack([rows, variables], format="csr"), constants)
        solution = (yield from programme.in_background(programme.relaxed))[0]
        if not solution.points:
            return
        bounds.append(max(min(solution.bound, highest), 0.0))
        pool.evaluated += 1
        slack = programme.rows @ solution.points[0] - programme.row_lower
        number = np.arange(len(slack))
        programme.keep_rows((number < given) | (slack < 1e-6) | (number >= len(slack) - LIFETIME * keys))
        point += STRIDE * (solution.points[0][:size] - point)
        yield part.factor * bounds[-1] ** (1 / power)


def raise_variance_bound(task: Task) -> Iterator[str | None]:
    """Raise the pool's bound on the objective, if that is made of the variances of a flowsheet's streams.

    Scenarios are bounded apart, in turns, and the sum or the worst of their bounds is taken.
    """
    problem, objective = task.problem, task.problem.objectives[0]
    if scope.why_not_on_graph(objective):
        return
    least, structure = float(values_of(objective, problem.constraints.upper[None])[0]), objective.structure()
    if not 0 < least < np.inf:
        return
    yield from in_background(circulation.load)
    running = {number: _part_bounds(task, part, least) for number, part in enumerate(structure.parts)}
    bounds = np.zeros(len(running))
    try:
        while running:
            for number, steps in list(running.items()):
                while isinstance(step := next(steps, None), str):
                    yield step
                if step is None:
                    del running[number]
                else:
                    bounds[number] = max(bounds[number], step)
                    task.pool.raise_bound(bounds.max() if structure.is_worst else bounds.sum())
                    yield None
    except SolverError as error:
        task.notes.append(error.note)
    finally:
        for steps in running.values():
            steps.close()
