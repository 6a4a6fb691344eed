"""Turn the solution pool of a finished or stopped search into its result."""

import warnings
from typing import Any

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import ProofWarning
from snd_jax.execution import trials
from snd_jax.problem import FINITE, Front, Result, Status
from snd_jax.problem.notes import Note
from snd_jax.search import pareto
from snd_jax.search.pool import MOST_TIES, RUNNERS_UP, SolutionPool
from snd_jax.search.task import Task

_REFUTED = (
    "A design was found below a bound that the search took as proved, so no bound or proof is claimed. "
    "If a criterion of your own declares that it is convex or monotone, check that. "
    "Otherwise this is a fault in snd_jax."
)
_STOPPED = {
    "time_limit": "Stopped at the time limit.",
    "gap": "Stopped on reaching the gap asked for.",
    "interrupt": "Interrupted; this is the best so far.",
}


def _front(pool: SolutionPool) -> Front:
    worst, span = pool.values.max(axis=0), np.ptp(pool.values, axis=0)
    reference = worst + 0.1 * np.where(span > 0, span, np.where(worst != 0, np.abs(worst), 1))
    volume = pareto.hypervolume(pool.values, reference)
    return Front(pool.masks, pool.values, pareto.knee(pool.values), reference, volume)


def _doubts(task: Task) -> list[str]:
    """Why the criteria cannot vouch for a proof about the best designs, if they cannot."""
    if task.is_contradictory:
        return []
    problem, pool = task.problem, task.pool
    best = pool.masks if pool.is_front else pool.masks[:1]
    # Nearly singular designs cannot win, unless a finite value is all that is asked or they lie on a front.
    # Asked about no design, a criterion answers for those too.
    lenient = [pool.is_front] * len(problem.objectives) + [
        limit.at_most >= FINITE for limit in problem.require
    ]
    doubts = []
    for criterion, is_lenient in zip(problem.criteria, lenient, strict=True):
        doubts += [criterion.why_unproved(best), criterion.why_unproved(best[:0]) if is_lenient else None]
    return list(dict.fromkeys(filter(None, doubts)))


def conclude(task: Task, stopped: Any, seconds: float, history: Floats) -> Result:
    pool, objective, notes = task.pool, task.problem.objectives[0], list(task.notes)
    doubts = _doubts(task)
    is_sure = pool.sure and not doubts
    found, proved = bool(len(pool.masks)), pool.closed and is_sure
    status: Status = ("optimal" if proved else "feasible") if found else "infeasible" if proved else "unknown"
    front = _front(pool) if found and pool.is_front else None
    winner = front.knee if front else 0
    mask = pool.masks[winner] if found else None
    value = float(pool.values[winner, 0]) if found else np.inf
    bound = value if proved else min(pool.bound, value)

    notes += [note for note in trials.notes() if note not in notes]
    if stopped:
        notes.append(Note(_STOPPED[stopped], "stopped"))
    notes += [Note(doubt, "unproved") for doubt in doubts]
    is_screened = task.settings.precision == "float32" or task.is_sampled
    is_refuted = pool.is_refuted or not (pool.sure or is_screened)  # a checkpoint stores only `sure`
    if is_refuted:
        notes.append(Note(_REFUTED, "unproved"))
        warnings.warn(_REFUTED, ProofWarning, stacklevel=2)
    elif not pool.sure:
        cause = "in float32" if task.settings.precision == "float32" else "on a part of the draws"
        notes.append(Note(f"Designs were screened {cause}, so nothing is claimed as proved.", "unproved"))
    if pool.tied > MOST_TIES:
        notes.append(Note(f"Only the first {MOST_TIES} ties are listed; there may be more.", "ties"))
    rest = slice(0, 0) if front else slice(pool.tied, None)
    standard_error = indistinct = None
    if mask is not None and objective.traits.sampled:
        standard_error = float(objective.standard_error(mask[None])[0])
        others = pool.masks[rest]
        errors = objective.difference_error(others, mask) if len(others) else np.zeros(0)
        indistinct = others[pool.values[rest, 0] - value <= 2 * errors]
    if proved and task.is_sampled:
        notes.append(Note("The proof holds for the draws used.", "draws"))
    return Result(
        status=status,
        mask=mask,
        value=value,
        bound=bound if np.isfinite(bound) and is_sure and not pool.is_front else None,
        cost=None if mask is None else float(mask @ task.problem.costs),
        evaluated=pool.evaluated,
        seconds=seconds,
        method=task.settings.method,
        ties=pool.masks[1 : max(pool.tied, 1)],
        runners_up=pool.masks[rest][:RUNNERS_UP],
        runner_up_values=pool.values[rest, 0][:RUNNERS_UP],
        notes=tuple(notes),
        stopped=stopped,
        weights=task.weights,
        standard_error=standard_error,
        indistinct=indistinct,
        front=front,
        history=np.where([False, False, bool(doubts) or is_refuted], -np.inf, history),
        chosen=[] if mask is None else task.problem.labels(mask),
        problem=task.problem,
        plan=task.plan,
    )
