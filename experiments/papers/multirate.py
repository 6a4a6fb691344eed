"""Kadu, Bhushan and Gudi: sensor networks for multirate systems.

The available text names three schedules of the quadruple tank, but lacks the table of their values. So the
references are from a separate NumPy calculation, with the assumptions that the bundled config lists.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from verdicts import Check

import snd_jax as snd

STORED = json.loads((Path(__file__).parents[2] / "tests" / "data" / "kalman.json").read_text())
# A row is four periods, the summed trace and the cost.
FRONT = np.array(STORED["quadruple-tank"])[::-1, 4:]
# Table 2: the periods, and the references for the summed trace and for its excess over the front, in %.
SCHEDULES = [
    ((0, 31, 27, 1), 57376.506473, 8.17),
    ((31, 14, 3, 1), 21607.088465, 0),
    ((1, 3, 3, 1), 5284.443090, 42.45),
]
# Table 1.
GENETIC = {"population": 1000, "generations": 100}


def _mask(problem: snd.Problem, periods: tuple[int, ...]) -> Any:
    return problem.model.mask([f"h{tank}@{period}" for tank, period in enumerate(periods, 1) if period])


def _shared(masks: Any, others: Any) -> int:
    return len({mask.tobytes() for mask in masks} & {mask.tobytes() for mask in others})


def checks(full: bool) -> Iterator[Check]:
    problem = snd.load_problem("quadruple-tank")
    result = snd.solve(problem, method="enumerate")
    front = result.front
    yield Check(
        "Pareto front of the 32⁴ schedules",
        "a plot only",
        f"{len(front.masks)} points, {result.status}",
        front.values.shape == FRONT.shape and np.allclose(front.values, FRONT, rtol=1e-9, atol=0),
        "proved by enumeration",
    )
    for periods, reference, known_excess in SCHEDULES:
        trace, cost = (float(objective(_mask(problem, periods))) for objective in problem.objectives)
        excess = abs(100 * (trace / front.values[front.values[:, 1] <= cost + 1e-6, 0].min() - 1))
        standing = f"{excess:.2f} % above the front" if excess > 1e-7 else "on the front"
        yield Check(
            f"Table 2, periods {' '.join(map(str, periods))}",
            "Pareto optimal",
            f"trace {trace:,.1f} at cost {cost:,.0f}: {standing}",
            abs(trace / reference - 1) < 1e-9 and abs(excess - known_excess) < 0.005,
            "differs: another schedule is better and no dearer" if known_excess else "reproduced",
        )
    cycle = problem.objectives[0].explain(_mask(problem, SCHEDULES[1][0]))["cycle_steps"]
    verdict = "differs: the sum includes the transient and less than one cycle"
    yield Check("periods 31 14 3 1, steps in a cycle", "fewer than 1000", f"{cycle}", cycle == 1302, verdict)

    for seed in range(5 if full else 1):
        found = _shared(snd.solve(problem, method="nsga2", seed=seed, **GENETIC).front.masks, front.masks)
        yield Check(
            f"NSGA-II, 1000 × 100 generations, seed {seed}",
            "very close to the front",
            f"{found} of {len(front.masks)} points",
            found >= 0.99 * len(front.masks),
        )

    longer = snd.load_problem("quadruple-tank", {"objective.0.horizon": 10_000})
    masks = snd.solve(longer, method="enumerate").front.masks
    counts = len(masks), _shared(masks, front.masks)
    ours = "{} points, {} of them shared".format(*counts)
    yield Check("the front at 10,000 steps", "unchanged", ours, counts == (532, 473), "nearly so")
