"""`enumerate`: look at every design within the limits, in constant memory."""

import functools

import numpy as np

from snd_jax.problem import Problem
from snd_jax.problem.ranking import count_designs
from snd_jax.search.enumeration.scan import FEW_DESIGNS, Scan, share_out, tree_work
from snd_jax.search.task import Steps, Task
from snd_jax.search.tree.bounds.monotone import bound_with_all

__all__ = ["FEW_DESIGNS", "search", "tree_work", "why_not_applicable"]

MOST_DESIGNS = 1e13


def why_not_applicable(problem: Problem) -> str | None:
    if (size := count_designs(problem)) > MOST_DESIGNS:
        return f"{size:.2g} designs are too many; the limit is {MOST_DESIGNS:.0e}. Use `exact` or `relax`."
    return None


def search(task: Task) -> Steps:
    scan, position = Scan(task), 0
    # A position means nothing if another release numbered the designs differently; the designs found stand.
    numbering = np.array([scan.size, scan.depth, scan.stride])
    if np.array_equal(task.saved.get("numbering", ()), numbering):
        position = int(task.saved["position"])
    task.snapshot = lambda: {"position": position, "numbering": numbering}

    if scan.screen is not None and not task.pool.is_front:
        task.pool.raise_bound(bound_with_all(task.problem))  # all that is known if the search stops early
    walk = scan.advance if task.cluster is None else functools.partial(share_out, scan, task.cluster.workers)
    for position in walk(position, scan.size):  # noqa: B020 (the snapshot reads it)
        if position < scan.size:
            yield position / scan.size
    task.pool.raise_bound(np.inf)
