"""Rank-one updates on many candidates and large Kalman filters, beside the NumPy that a user would write."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from scipy import linalg
from timing import Comparison, best_time, timed, with_fresh_memory

import snd_jax as snd


def modes(count: int, unknowns: int) -> np.ndarray:
    """Smooth random functions on a square grid of about `count` points, with orthogonal columns."""
    rng, grid = np.random.default_rng(unknowns), np.linspace(0, 1, round(count**0.5))
    points = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 1, 2)
    centres, waves = rng.random((unknowns, 2)), 6 * rng.normal(size=(unknowns, 2))
    bumps = np.exp(-((points - centres) ** 2).sum(axis=2) / 0.15) * np.cos((points * waves).sum(axis=2))
    return np.linalg.qr(bumps)[0] * count**0.5


def value(rows: np.ndarray, chosen: list[int], prior: float) -> float:
    """`a` if there is a prior, and else `d`."""
    information = prior * np.eye(rows.shape[1]) + rows[chosen].T @ rows[chosen]
    return np.trace(np.linalg.inv(information)) if prior else -np.linalg.slogdet(information)[1]


def greedy(rows: np.ndarray, costs: np.ndarray, budget: float, prior: float) -> list[int]:
    """Keep rows · S, and update it by rank one."""
    spread, chosen = rows / (prior or 1e-7), list[int]()
    while (fits := costs <= budget - costs[chosen].sum()).any():
        variances = np.einsum("np,np->n", spread, rows)
        gains = (
            (np.einsum("np,np->n", spread, spread) / (1 + variances) if prior else variances) * fits / costs
        )
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        spread -= np.outer(rows @ spread[best], spread[best] / (1 + variances[best]))
    return chosen


def exchanged(rows: np.ndarray, costs: np.ndarray, budget: float, prior: float) -> list[int]:
    """Greedy, and then Fedorov's best exchange until none helps."""
    chosen = greedy(rows, costs, budget, prior)
    while True:
        spread = rows @ np.linalg.inv(prior * np.eye(rows.shape[1]) + rows[chosen].T @ rows[chosen])
        variances, shared = np.einsum("np,np->n", spread, rows), spread[chosen] @ rows.T
        kept, grown = 1 - variances[chosen, None], 1 + variances
        gains = kept * grown + shared**2 - 1
        if prior:
            squares, mixed = np.einsum("np,np->n", spread, spread), spread[chosen] @ spread.T
            gains = (kept * squares - grown * squares[chosen, None] + 2 * shared * mixed) / (gains + 1)
            gains[costs - costs[chosen, None] > budget - costs[chosen].sum()] = 0
        gains[:, chosen] = 0
        out, into = divmod(int(gains.argmax()), len(rows))
        if gains[out, into] < 1e-9:
            return chosen
        chosen[out] = into


def many(count: int, unknowns: int, sensors: int, prior: float, seconds: float) -> list[Comparison]:
    """In a new process, so that our time includes JAX's compiling."""
    jax.config.update("jax_enable_x64", True)
    rows = modes(count, unknowns)
    costs = np.random.default_rng(0).uniform(0.5, 1.5, len(rows)) if prior else np.ones(len(rows))
    if prior:
        problem = snd.Problem(snd.criteria.a_optimal(rows, 1.0, prior=prior), costs=costs, budget=sensors)
    else:
        problem = snd.Problem(snd.criteria.d_optimal(rows, 1.0), count=sensors)
    task = f"{len(rows):,} × {unknowns}, " + (
        "`a` with a prior and a budget" if prior else f"`d`, choose {sensors}"
    )
    result = snd.solve(problem, time_limit=seconds)
    peer, chosen = timed(partial(exchanged, rows, costs, sensors, prior))
    theirs = value(rows, chosen, prior)
    level = result.history[result.history[:, 1] <= theirs + 1e-9 * abs(theirs), 0]
    bound = "none" if result.bound is None else f"{result.bound:.6g}"
    note = f"{result.value:.6g} against {theirs:.6g} in {seconds:g} s, with a bound of {bound}"
    note += "" if len(level) else "; the peer's value was not reached"
    ours, theirs = (
        best_time(work, 2)
        for work in (partial(snd.solve, problem, "greedy"), partial(greedy, rows, costs, sensors, prior))
    )
    return [
        Comparison(
            f"{task}: as good as the peer",
            level[0] if len(level) else result.seconds,
            peer,
            "NumPy greedy and exchanges",
            note=note,
        ),
        Comparison(f"{task}: `greedy`", ours, theirs, "NumPy rank-one greedy", 1),
    ]


def chain(masses: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lightly damped masses on springs, with random forces. Any position or velocity can be measured."""
    springs, identity = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1), np.eye(masses)
    A = linalg.expm(
        0.5 * np.block([[0 * identity, identity], [-springs - 0.01 * identity, -0.05 * identity]])
    )
    return A, np.eye(2 * masses), np.diag(np.repeat([1e-6, 0.01], masses))


def ranked_greedy(A: np.ndarray, C: np.ndarray, Q: np.ndarray, count: int) -> np.ndarray:
    """Each step ranks the sensors, of variance 0.01, from one Riccati and one Lyapunov solve by doubling."""
    mask, identity = np.zeros(len(C), bool), np.eye(len(A))
    for _ in range(count):
        information = C[mask].T @ C[mask] / 0.01
        step, dual, predicted = A.T, information, Q
        while np.abs(step).max() > 1e-4:
            moved, shrunk = np.hsplit(
                np.linalg.solve(identity + dual @ predicted, np.hstack([step, dual])), 2
            )
            step, dual, predicted = (
                step @ moved,
                dual + step @ shrunk @ step.T,
                predicted + step.T @ predicted @ moved,
            )
        filtered = np.linalg.solve(identity + predicted @ information, predicted)
        loop, metric = (identity - filtered @ information) @ A, identity
        while np.abs(loop).max() > 1e-3:
            loop, metric = loop @ loop, metric + loop.T @ metric @ loop
        shared = C @ filtered
        mask[
            ((shared @ metric * shared).sum(axis=1) / (0.01 + (shared * C).sum(axis=1)) * ~mask).argmax()
        ] = True
    return mask


def filters(masses: int, seconds: float) -> Comparison:
    jax.config.update("jax_enable_x64", True)
    A, C, Q = chain(masses)
    criterion = snd.criteria.kalman(A, C, Q, 0.01)
    result = snd.solve(snd.Problem(criterion, count=10), time_limit=seconds)
    peer, mask = timed(partial(ranked_greedy, A, C, Q, 10))
    first = result.history[np.isfinite(result.history[:, 1]), 0][0]
    note = f"{result.value:.6g} against {float(criterion(mask)):.6g} in {seconds:g} s"
    return Comparison(
        f"Kalman, {2 * masses} states, choose 10: first design", first, peer, "NumPy ranked greedy", note=note
    )


def run() -> Iterator[Comparison]:
    for case in [
        (5000, 20, 20, 0, 5),
        (50_000, 20, 20, 0, 5),
        (50_000, 20, 20, 0.1, 5),
        (50_000, 50, 100, 0, 20),
        (500_000, 20, 20, 0, 20),
    ]:
        yield from with_fresh_memory(many, *case)
    for masses, seconds in [(20, 5), (200, 20)]:
        yield with_fresh_memory(filters, masses, seconds)
