"""`relax` on Gaussian rows: its bound against CVXPY, and its design against random roundings with swaps."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from instances import gaussian_problem, gaussian_rows
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.arrays import Floats

ROUNDINGS, CLOSE = 300, 0.02


def relaxed_by_cvxpy(rows: Floats, count: int) -> tuple[float, Floats]:
    weights = cp.Variable(len(rows), bounds=[0, 1])
    volume = cp.log_det(rows.T @ cp.diag(weights) @ rows)
    return -cp.Problem(cp.Maximize(volume), [cp.sum(weights) == count]).solve(cp.SCS), weights.value


def best_of_roundings(rows: Floats, weights: Floats, count: int) -> float:
    """The best log det Σ that steepest swap descent reaches from designs drawn by their weights."""
    rng, chances, best = np.random.default_rng(0), weights.clip(1e-9), np.inf
    for _ in range(ROUNDINGS):
        chosen = rng.choice(len(rows), count, replace=False, p=chances / chances.sum())
        while True:
            information = rows[chosen].T @ rows[chosen]
            solved = rows @ np.linalg.inv(information)
            leverage = (solved * rows).sum(axis=1)
            ratios = np.outer(1 - leverage[chosen], 1 + leverage) + (solved[chosen] @ rows.T) ** 2
            ratios[:, chosen] = 0
            if ratios.max() < 1 + 1e-9:
                break
            leaving, entering = np.unravel_index(ratios.argmax(), ratios.shape)
            chosen[leaving] = entering
        best = min(best, -np.linalg.slogdet(information)[1])
    return best


def compare(candidates: int, unknowns: int, count: int) -> Iterator[Comparison]:
    rows, problem = gaussian_rows(candidates, unknowns), gaussian_problem("d", candidates, unknowns, count)
    size = f"{candidates} × {unknowns} choose {count}"
    optimum, weights = relaxed_by_cvxpy(rows, count)
    peer = best_time(lambda: relaxed_by_cvxpy(rows, count), repeats=2)
    first, *results = (snd.solve(problem, "relax") for _ in range(4))
    reached = min(run.history[run.history[:, 2] >= optimum - CLOSE, 0].min(initial=np.inf) for run in results)
    note = f"bound {first.bound:.4f}; CVXPY's optimum {optimum:.4f}"
    yield Comparison(
        f"`relax` to within {CLOSE} of the relaxed optimum, {size}", reached, peer, "CVXPY with SCS", 1, note
    )

    seconds, value = timed(lambda: best_of_roundings(rows, weights, count))
    if first.value > value + CLOSE:
        raise AssertionError(f"{size}: `relax` found {first.value}, and plain roundings {value}.")
    ours = min(run.seconds for run in results)
    note = f"design {first.value:.4f}; the peer's {value:.4f}; compiles in {first.seconds - ours:.1f} s"
    yield Comparison(
        f"`relax` to a design, {size}",
        ours,
        peer + seconds,
        f"CVXPY, then {ROUNDINGS} swap descents",
        None,
        note,
    )


def run() -> Iterator[Comparison]:
    yield from compare(100, 20, 25)
    yield from compare(300, 30, 45)
