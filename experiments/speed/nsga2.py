"""`nsga2` against pymoo's NSGA-II, on a front that enumeration gives exactly."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from instances import gaussian_rows
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling
from pymoo.optimize import minimize
from timing import Comparison, timed

import snd_jax as snd
from snd_jax.arrays import Floats

CANDIDATES, UNKNOWNS, POPULATION, GENERATIONS, SEEDS = 22, 6, 100, 100, 5


class Peer(Problem):
    """Scored a generation at a time. Like ours, its front is taken from every design that it scored."""

    def __init__(self, rows: Floats, prices: Floats) -> None:
        super().__init__(n_var=len(rows), n_obj=2, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
        self.outer, self.prices, self.seen = np.einsum("ni,nj->nij", rows, rows), prices, list[Floats]()

    def _evaluate(self, masks: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = np.stack(
            [-np.linalg.slogdet(np.tensordot(masks, self.outer, 1))[1], masks @ self.prices], 1
        )
        out["G"] = UNKNOWNS - masks.sum(axis=1)
        self.seen.append(out["F"])

    def search(self, seed: int) -> Floats:
        operators = {
            "sampling": BinaryRandomSampling(),
            "crossover": TwoPointCrossover(),
            "mutation": BitflipMutation(),
        }
        minimize(self, NSGA2(POPULATION, **operators), ("n_eval", POPULATION * GENERATIONS), seed=seed)
        return np.vstack(self.seen)


def run() -> Iterator[Comparison]:
    rows, prices = gaussian_rows(CANDIDATES, UNKNOWNS), np.random.default_rng(1).uniform(1, 10, CANDIDATES)
    problem = snd.Problem([snd.criteria.d_optimal(rows, 1.0), snd.criteria.cost(prices)], costs=prices)
    known = snd.solve(problem, "enumerate").front.values

    def ours(seed: int) -> Floats:
        return snd.solve(
            problem, "nsga2", population=POPULATION, generations=GENERATIONS, seed=seed
        ).front.values

    def measure(search: Any) -> tuple[float, float]:
        runs = [timed(lambda seed=seed: search(seed)) for seed in range(SEEDS)]
        shares = [(np.abs(known[:, None] - found).max(axis=2) < 1e-7).any(axis=1).mean() for _, found in runs]
        return float(np.median([seconds for seconds, _ in runs])), float(np.mean(shares))

    first = timed(lambda: ours(0))[0]
    (seconds, share), (peer, peer_share) = (
        measure(ours),
        measure(lambda seed: Peer(rows, prices).search(seed)),
    )
    note = f"of {len(known)} points it finds {share:.1%} and pymoo {peer_share:.1%}, over {SEEDS} seeds"
    if share < peer_share:
        raise AssertionError(note)
    task = f"`nsga2`, {POPULATION * GENERATIONS:,} designs at {CANDIDATES} × {UNKNOWNS}"
    yield Comparison(task, seconds, peer, "pymoo", 1, f"{note}; compiles in {first - seconds:.1f} s")
