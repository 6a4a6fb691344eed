"""`exact` on Gaussian rows, against SCIP on the cone form of the trace criterion."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from instances import gaussian_problem, gaussian_rows
from timing import Comparison, timed

import snd_jax as snd
from snd_jax.arrays import Floats


def by_scip(rows: Floats, count: int) -> float:
    """The best linear unbiased estimator has gains G with rowsᵀ G = I, and trace Σ = Σ ‖Gᵢ‖² / mᵢ."""
    size, unknowns = rows.shape
    mask, gains, shares = cp.Variable(size, boolean=True), cp.Variable((size, unknowns)), cp.Variable(size)
    cones = cp.SOC(shares + mask, cp.hstack([2 * gains, (shares - mask)[:, None]]), axis=1)
    limits = [cones, rows.T @ gains == np.eye(unknowns), cp.sum(mask) == count]
    return cp.Problem(cp.Minimize(cp.sum(shares)), limits).solve(cp.SCIP)


def run() -> Iterator[Comparison]:
    for name, candidates, unknowns, count in [
        ("a", 40, 10, 15),
        ("d", 50, 12, 18),
        ("d", 100, 10, 15),
        ("d", 60, 15, 22),
    ]:
        problem = gaussian_problem(name, candidates, unknowns, count)
        first, again = snd.solve(problem, "exact"), snd.solve(problem, "exact")
        task = f"prove `{name}`, {candidates} × {unknowns} choose {count}"
        note = f"{again.status} at {again.value:.6f}; compiles in {first.seconds - again.seconds:.1f} s"
        if name == "a":
            seconds, value = timed(
                lambda size=(candidates, unknowns), k=count: by_scip(gaussian_rows(*size), k)
            )
            np.testing.assert_allclose(again.value, value, rtol=1e-3)
            yield Comparison(task, again.seconds, seconds, "SCIP through CVXPY", 20, note)
        else:
            yield Comparison(task, again.seconds, note=note)
