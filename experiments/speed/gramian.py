"""The column's observability covariance matrices against a loop over SciPy's `solve_ivp`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.arrays import Floats
from snd_jax.plants.ode.models import HOLDUPS
from snd_jax.plants.ode.perturbations import _responses

HORIZON, SIZE = 100.0, 0.1
LIQUID = np.where(np.arange(1, 32) >= 17, 1.0, 0.6)
# SciPy's fastest method here by far is LSODA, once it is told that the Jacobian is tridiagonal.
BANDED = {"method": "LSODA", "lband": 1, "uband": 1}


def rates(_: float, x: Floats, alpha: float) -> Floats:
    below = x[1:]
    down = LIQUID * x[:-1] - (0.8 * alpha) * below / (1 + (alpha - 1) * below)
    net = np.empty(32)
    net[1:-1] = down[:-1] - down[1:]
    net[0], net[-1] = -down[0] - 0.2 * x[0], down[-1] - 0.2 * x[-1]
    net[16] += 0.2
    return net / HOLDUPS


def scipy_loop(steady: Floats, tolerance: float, panels: int = 12, **method: Any) -> Floats:
    """One `solve_ivp` per perturbation, sampled at Gauss nodes on panels that grow with time."""
    edges = np.append(0, np.geomspace(0.05, HORIZON, panels))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    times, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    solve = partial(
        solve_ivp, rates, (0, HORIZON), t_eval=times, rtol=tolerance, atol=tolerance / 10, **method
    )
    total = np.zeros((32, 33, 33))
    for size in (SIZE, -SIZE):
        runs = [solve(steady + 0.5 * e[:32], args=(1.6 * (1 + e[32]),)).y for e in size * np.eye(33)]
        responses = np.stack(runs, axis=1) - steady[:, None, None]
        total += (responses * weights) @ responses.mT
    return total / (2 * SIZE**2)


def run() -> Iterator[Comparison]:
    column = snd.plants.column()
    loop = partial(scipy_loop, column.steady_state)
    exact = loop(1e-13, panels=30, **BANDED)

    def ours() -> Floats:
        return snd.plants.observability_covariance(column, HORIZON, sizes=SIZE, full_matrix=True).matrices

    def error(matrices: Floats) -> float:
        return float(np.abs(matrices - exact).max() / np.abs(exact).max())

    first, matrices = timed(ours)
    seconds, reached = best_time(ours), error(matrices)
    assert reached < 1e-8, reached
    task = "column, 32 matrices of 33 × 33"
    for wanted, label, target in ((1e-8, "to 1e-8", 5), (1e-6, "to 1e-6", None)):
        # The peer gets the loosest tolerance that will do. Ours keeps its default, which does better.
        tolerance = next(t for t in 10 ** -np.arange(6, 13, 0.5) if error(loop(t, **BANDED)) <= wanted)
        peer = best_time(partial(loop, tolerance, **BANDED), 3)
        note = f"errors {reached:.0e} and {error(loop(tolerance, **BANDED)):.0e}"
        yield Comparison(f"{task}, {label}", seconds, peer, "banded LSODA loop", target, note)
    peer, theirs = timed(partial(loop, 1e-6, method="RK45"))
    yield Comparison(task, seconds, peer, "RK45 loop", note=f"errors {reached:.0e} and {error(theirs):.0e}")
    yield Comparison(f"{task}, first call", first, note="imports diffrax and compiles")

    starts = np.split(SIZE * np.stack([np.eye(33), -np.eye(33)]), [32], axis=2)  # states, and the parameter
    model = column.deviations([0])
    for horizon in (np.float64(HORIZON), np.float64(100 * HORIZON)):
        program = _responses.lower(model, *starts, horizon).compile()
        seconds, (outcome, *_) = timed(partial(program, model, *starts, horizon))
        memory = program.memory_analysis().temp_size_in_bytes
        note = f"{int(outcome.steps):,} steps in {memory / 2**20:.2f} MiB of working memory"
        yield Comparison(f"{task}, horizon {horizon:g}", seconds, note=note)

    settings = {"truth": {"alpha": 1.76}, "parameter_sd": 0.16, "state_sd": 0.01, "draws": 200}
    seconds = best_time(
        lambda: snd.plants.extended_kalman(column, np.eye(32)[5], 1e-4, **settings).estimates, 1
    )
    yield Comparison("column, extended Kalman filter", seconds, note="200 draws of 100 samples")
