"""Leave the best design with no sensor that it can do without."""

import numpy as np

from snd_jax.problem import prices_of, tolerance
from snd_jax.search.pool import MOST_TIES
from snd_jax.search.task import Steps, Task


def drop_idle_sensors(task: Task) -> Steps:
    """Drop each sensor whose absence keeps the design feasible and no worse, the dearest first.

    A search that ran to its end has met those designs already, unless they tie and were too many to keep.
    """
    pool, problem, objective = task.pool, task.problem, task.problem.objectives[0]
    is_priced = objective.traits.linear
    if pool.is_front or not len(pool.masks) or problem.constraints.is_counted:
        return
    if not is_priced and pool.tied <= MOST_TIES:
        return
    prices = prices_of(objective) if is_priced else problem.costs
    # A design that is proved the cheapest can do without nothing that has a price.
    pending = np.flatnonzero(pool.masks[0] & problem.free & ~(is_priced & pool.closed & (prices > 0)))
    pending, block = pending[np.argsort(-prices[pending], kind="stable")], min(task.batch_size, 256)
    while len(pending := pending[pool.masks[0, pending]]):
        best, dropped = pool.masks[0], np.arange(problem.size) == pending[:block, None]
        is_idle = problem.feasible(best & ~dropped)
        if not is_priced:
            values = pool.score(best & ~dropped[is_idle])[0][:, 0]
            is_idle[is_idle] = values <= pool.best + tolerance(objective, pool.best)
        # Sensors that are idle one by one may not be so together, so each leading run of them is tried.
        fewer = best & ~np.logical_or.accumulate(dropped[is_idle])
        pool.add_despite_ties(task.space.masks(task.space.choices(fewer)))
        is_idle &= not np.array_equal(best, pool.masks[0])
        pending = np.append(pending[:block][is_idle], pending[block:])
        yield None
