"""The Kalman criteria against SciPy and against plain JAX, and the proofs of the published cases."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import solve_discrete_are
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.arrays import Floats
from snd_jax.config.tables.seeded import PROCESS_NOISE
from snd_jax.plants.seeded.matrices import gaussian_rows, stable_transition

PROOFS = [
    ("tank-network", 16000),
    ("tank-network", 20000),
    ("tennessee-eastman", 10000),
    ("tennessee-eastman", 20000),
]


def coupled_plant(states: int) -> tuple[Floats, Floats, Floats, Floats]:
    """A, C, Q and the variances of a dense plant with one candidate per state."""
    A, C = stable_transition(states, seed=states), gaussian_rows(states, states, seed=states)
    return A, C, PROCESS_NOISE * np.eye(states), np.ones(states)


def scipy_loop(A: Floats, C: Floats, Q: Floats, variances: Floats) -> Floats:
    """One design per row of `variances`, in which +inf means no sensor."""
    traces = []
    for variance in variances:
        rows, R = C[variance < np.inf], np.diag(variance[variance < np.inf])
        X = solve_discrete_are(A.T, rows.T, Q, R)
        traces.append(np.trace(X - X @ rows.T @ np.linalg.solve(rows @ X @ rows.T + R, rows @ X)))
    return np.array(traces)


@jax.jit
def vmapped_solve(A: Floats, C: Floats, Q: Floats, due: Floats, information: Floats) -> jax.Array:
    """The trace at each step from P0 = I. `due` is steps by rows, and `information` designs by rows."""

    def one(precisions: jax.Array) -> jax.Array:
        def step(P: jax.Array, reads: jax.Array) -> tuple[jax.Array, jax.Array]:
            X = A @ P @ A.T + Q
            P = jnp.linalg.solve(jnp.eye(len(A)) + X @ (C.T * (precisions * reads)) @ C, X)
            return P, jnp.trace(P)

        return lax.scan(step, jnp.eye(len(A)), due)[1]

    return jax.vmap(one)(information)


def against_scipy(
    task: str, criterion: snd.criteria.Criterion, masks: Floats, plant: tuple, target: float | None
) -> Comparison:
    np.testing.assert_allclose(criterion(masks[: len(plant[3])]), scipy_loop(*plant), rtol=1e-8)
    ours, peer = best_time(lambda: criterion(masks)), best_time(lambda: scipy_loop(*plant), 3)
    return Comparison(task, ours / len(masks), peer / len(plant[3]), "SciPy loop", target, "per design")


def steady_state() -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    for states, designs, target in ((12, 8192, 25), (50, 256, None)):
        A, C, Q, variance = coupled_plant(states)
        masks = rng.random((designs, states)) < 0.6
        masks[:, 0] = True
        plant = A, C, Q, np.where(masks[: designs // 16], variance, np.inf)
        criterion = snd.criteria.kalman(A, C, Q, variance)
        yield against_scipy(f"Kalman steady state, {states} states", criterion, masks, plant, target)

    problem = snd.load_problem("tank-network")
    model, choices = problem.model.plant.dynamics(), rng.integers(0, 3, (8192, 12))
    masks = (choices[:, :, None] == [1, 2]).reshape(len(choices), -1)
    plant = model.A, model.C, model.Q, np.array([1000.0, 5.0, 1.0])[choices[:512]]
    yield against_scipy("Kalman steady state, tank network", problem.objectives[0], masks, plant, 25)


def early_exit() -> Iterator[Comparison]:
    """The solver for concrete data, which stops early, against the scan for traced data."""
    A, C, Q, variance = coupled_plant(12)
    masks = np.random.default_rng(2).random((1024, 12)) < 0.6
    concrete = snd.criteria.kalman(A, C, Q, variance)
    scanned = jax.jit(lambda A: snd.criteria.kalman(A, C, Q, variance))(A)
    np.testing.assert_allclose(concrete(masks), scanned(masks), rtol=1e-9)
    ours, peer = (best_time(partial(criterion, masks)) / len(masks) for criterion in (concrete, scanned))
    yield Comparison("Kalman steady state, 12 states", ours, peer, "our fixed scan", note="per design")


def horizons() -> Iterator[Comparison]:
    rng = np.random.default_rng(1)
    A, C, Q, variance = coupled_plant(12)
    masks = rng.random((8192, 12)) < 0.6
    fifteen = snd.criteria.kalman(A, C, Q, variance, horizon=15, P0=1.0)
    plain = A, C, Q, np.ones((15, 12)), masks[:1024] / variance
    np.testing.assert_allclose(fifteen(masks[:1024]), vmapped_solve(*plain)[:, -1], rtol=1e-9)
    ours, peer = best_time(lambda: fifteen(masks)) / 8192, best_time(lambda: vmapped_solve(*plain)) / 1024
    yield Comparison("Kalman, 15 steps, 12 states", ours, peer, "vmap of solve", 10, "per design")

    A, C, Q, variance = coupled_plant(4)
    masks, periods = rng.random((4096, 4)) < 0.6, np.array([1, 3, 7, 20])
    summed = snd.criteria.multirate(A, C, Q, variance, periods, horizon=1000, P0=1.0)
    plain = A, C, Q, np.arange(1, 1001)[:, None] % periods == 0, masks[:512] / variance
    np.testing.assert_allclose(summed(masks[:512]), vmapped_solve(*plain).sum(axis=1), rtol=1e-9)
    ours, peer = best_time(lambda: summed(masks)) / 4096, best_time(lambda: vmapped_solve(*plain), 3) / 512
    yield Comparison("Multirate, 1000 steps, 4 coupled states", ours, peer, "vmap of solve", 10, "per design")


def proofs() -> Iterator[Comparison]:
    compiled = set()
    for case, budget in PROOFS:
        problem = snd.load_problem(case, {"limits.budget": budget})
        seconds, result = timed(lambda problem=problem: snd.solve(problem, method="exact", time_limit=70))
        performance = problem.objectives[0].explain(result.mask)["performance_percent"]
        note = f"{result.status}, performance {performance:.4f}, {result.evaluated:,} evaluations"
        state = "compiled already" if case in compiled else "with compilation"
        compiled.add(case)
        yield Comparison(f"`exact`, {case} at ${budget:,}, {state}", seconds, note=note)


def run() -> Iterator[Comparison]:
    yield from steady_state()
    yield from early_exit()
    yield from horizons()
    yield from proofs()
