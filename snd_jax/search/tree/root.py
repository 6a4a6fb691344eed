"""Solve the relaxation of the whole problem, for weights to round and a first bound.

Adam explores from several starts. If the surrogate is convex, the tree's own compiled step then refines the
weights and gives the bound, so that the root and the tree share one program.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.criteria.base import values_of
from snd_jax.execution.background import in_background
from snd_jax.execution.lanes import map_rows
from snd_jax.problem import Problem
from snd_jax.search.heuristics import greedy
from snd_jax.search.relaxation import adam
from snd_jax.search.relaxation.dual import Relaxation, relaxation_of
from snd_jax.search.relaxation.surrogate import surrogate_for
from snd_jax.search.task import Task
from snd_jax.search.tree import copies
from snd_jax.search.tree.bounds import convex_relaxation_for, relaxation_for
from snd_jax.search.tree.bounds.convex import ConvexBound
from snd_jax.search.tree.bounds.entropy import EntropyFactorisationBound
from snd_jax.search.tree.bounds.spectral import SpectralBound
from snd_jax.search.tree.entropy.choice import root_steps, roots_of, terms_of
from snd_jax.search.tree.nodes import decode, roots
from snd_jax.search.tree.visit import visit

STEPS, CALLS = 10, 12  # steps per compiled call, and the most calls
# The steps end once the bound is this close, relatively, to the relaxed value.
CLOSE = 1e-4
# The compiled relaxation holds the user's constraints as a dense table, of at most this many entries.
MOST_ROW_ENTRIES = 2**22


def _why_no_determinant_bound(problem: Problem) -> str | None:
    if not (terms := terms_of(problem)):
        return EntropyFactorisationBound.why_not_applicable(problem)
    count = problem.constraints.most_sensors()
    if problem.objectives[0].traits.convex and all(count >= term.prior.shape[1] for term in terms):
        return "a design can have as many readings as there are unknowns."
    return None


def root_bounds(problem: Problem) -> Iterator[tuple[str, str | None]]:
    """The name of each bound that `raise_root_bound` tries, and why it does not apply if it does not."""
    yield SpectralBound.name, SpectralBound.why_not_applicable(problem)
    reason = _why_no_determinant_bound(problem)
    is_chosen = reason is None and not any(term.is_large for term in terms_of(problem))
    yield roots_of(problem)[0].kind if is_chosen else EntropyFactorisationBound.name, reason


def raise_root_bound(task: Task) -> Iterator[str | None]:
    """Give the pool the bounds that count a design's readings. They need no compiling and no tree."""
    for term in terms_of(task.problem):
        is_read = term.readings.sum(axis=0)[task.problem.free].all()
        if (
            term.is_factor
            and is_read
            and not term.noise.any()
            and (task.problem.count or 0) > term.prior.shape[1]
        ):
            task.notes.append(
                f"The field has {term.prior.shape[1]} modes, so any more exact readings than that repeat "
                "each other. Give the readings some noise, or lower the count."
            )
            task.pool.raise_bound(np.inf)
            return
    if SpectralBound.applies(task.problem):
        task.pool.raise_bound((yield from in_background(lambda: SpectralBound(task).value)))
    if _why_no_determinant_bound(task.problem) is None:
        for bound in root_steps(task.problem):
            task.pool.raise_bound(bound)
            yield None


def relaxed_weights(task: Task, *, thorough: bool = True) -> Iterator[Floats]:
    """Ever better (options, places) weights; the pool gets their bound. Nothing if there is no gradient.

    Unless `thorough`, Adam is left out for a convex surrogate.
    """
    problem, space, pool = task.problem, task.space, task.pool
    if SpectralBound.applies(problem):
        pool.raise_bound(SpectralBound(task).value)
    if not thorough and (weights := _uncompiled_weights(task)) is not None:
        yield weights
        return
    if problem.constraints.given and len(problem.constraints.side_rows[1]) * problem.size > MOST_ROW_ENTRIES:
        return
    surrogate = convex_relaxation_for(task).surrogate
    proving = bool(surrogate.criteria)
    surrogate = surrogate if proving else surrogate_for(task, proving=False)
    if problem.objectives[0].traits.linear and not len(pool.masks):
        # A price has no gradient to follow until some design says how much may be spent.
        for _ in greedy.backward(task):
            pass
    if not surrogate.criteria:
        return
    relaxation = relaxation_of(task, surrogate, pool.best)
    relaxation = dataclasses.replace(relaxation, cutoff=np.float64(np.inf), steps=np.int64(STEPS))
    if proving and not thorough:
        starts = (space.valid / space.valid.sum(axis=0))[None]
    else:
        # A convex function has one minimum, so further starts only help the method along.
        count = min(task.settings.starts, 2) if proving and problem.size > 200 else task.settings.starts
        starts = adam.explore(task, relaxation, count)
    if proving:
        found = _refined(task, relaxation, starts)
    else:
        found = iter([starts[values_of(surrogate.criteria[0], space.spread(starts)).argmin()]])
    for weights in found:
        task.weights = space.spread(weights[None])[0]
        yield weights


def _uncompiled_weights(task: Task) -> Floats | None:
    """The root's weights under the tree's relaxation, if that spares compiling `visit`."""
    grouped = copies.merged(task)
    relaxation, valid = relaxation_for(grouped), grouped.space.valid
    if isinstance(relaxation, ConvexBound):
        return None
    nodes = relaxation.root(valid / valid.sum(axis=0), -np.inf)
    if nodes.bounds[0] == -np.inf:  # the root is not solved yet
        nodes = relaxation.split(nodes, np.inf).children
    task.pool.raise_bound(nodes.bounds.min())
    weights = decode(nodes.codes).sum(axis=0) + 1e-9 * valid
    weights /= weights.sum(axis=0)
    task.weights = grouped.space.spread(weights[None])[0]
    return weights if grouped is task else copies.separate_weights(task, task.weights)


def _refined(task: Task, relaxation: Relaxation, starts: Floats) -> Iterator[Floats]:
    nodes = roots(starts, task.space.valid, -np.inf, len(relaxation.limits.equal))
    best, lowest, bound = nodes.codes[0], np.inf, -np.inf
    for _ in range(CALLS):
        seen = map_rows(visit, (relaxation, np.ones(len(task.space.index))), nodes, relaxation.chunk())
        task.pool.evaluated += len(nodes.bounds) * STEPS
        curvature, multipliers = seen.children.curvature[:, 0], seen.children.multipliers[:, 0]
        nodes = nodes._replace(codes=seen.codes, curvature=curvature, multipliers=multipliers)
        if seen.value.min() < lowest:
            best, lowest = seen.codes[seen.value.argmin()], seen.value.min()
        earlier, bound = bound, max(bound, seen.bound.max())
        task.pool.raise_bound(bound)
        yield decode(best) / decode(best).sum(axis=0)
        if bound == np.inf:
            return
        if bound > -np.inf and (bound - earlier if relaxation.priced else lowest - bound) <= CLOSE * abs(
            bound
        ):
            return
