"""Singh and Hahn: sensors for parameter estimation, by observability covariance matrices.

The paper prints best locations, but no models or settings. So the references are from an independent SciPy
calculation with the bundled models, and each verdict says how that stands to the printed claim.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from verdicts import Check

import snd_jax as snd

FITTED = "only with settings chosen to fit"
PLUS, FINAL, LINEAR = {"directions": "plus"}, {"centring": "final"}, {"linearised": True}

# The case, its objective keys, the best stage, its measure, and the verdict.
COLUMN = [
    ("±10 %, 100 min (default)", {}, 6, 47.3754, "region reproduced; stage 8 has 85 % of the peak"),
    ("linearised, 100 min", LINEAR, 6, 55.6604, "region reproduced"),
    ("±10 %, 5 min", {"horizon": 5}, 29, 0.0849832, "differs: the answer depends on the unstated horizon"),
    ("−10 %, 100 min", {"directions": "minus"}, 4, 44.4889, "differs: it depends on the unstated step"),
    ("+15 %, 100 min", PLUS | {"sizes": 0.15}, 8, 55.7238, FITTED),
    ("±20 %, 1000 min", {"sizes": 0.2, "horizon": 1000}, 8, 394.684, FITTED),
    ("+10 %, 1000 min, final centring", PLUS | FINAL | {"horizon": 1000}, 8, 11.6395, FITTED),
]
# The case, the inlet pressure, the objective keys, what is printed, the best node, its measure, the verdict.
REACTOR = [
    ("linearised", 0.015, LINEAR, "near the inlet", 1, 8.88466, "reproduced"),
    ("±5 % (default)", 0.015, {}, "0.2 m", 1, 9.03327, "differs: without runaway the inlet is best"),
    ("±5 %, final centring", 0.015, FINAL, "0.2 m", 22, 0.0514206, FITTED),
    ("0.0175 atm, linearised", 0.0175, LINEAR, "near the inlet", 1, 9.04460, "reproduced"),
    ("0.0175 atm, ±5 %, which ignites", 0.0175, {}, "0.2 m", 22, 1406.13, FITTED),
]


def best(case: str, keys: dict[str, Any], **plant: Any) -> tuple[int, float]:
    """The best place, counted from 1, and its measure."""
    settings = {f"objective.{key}": value for key, value in ({"full_matrix": False} | keys).items()}
    result = snd.solve(snd.load_problem(case, settings | {"plant.settings": plant}))
    return int(result.mask.argmax()) + 1, -result.value


def method() -> Iterator[Check]:
    A, C = np.array([[-1, 2, 0], [0, -2, 1], [-0.5, 0, -3]]), np.array([[1.0, 0, 0], [0, 1, -1]])
    linear = snd.plants.ode(lambda x, p, u: A @ x, lambda x, p, u: C @ x, guess=np.zeros(3), parameters=[1])
    W = snd.plants.observability_covariance(linear, 30, full_matrix=True).matrices.sum(axis=0)[:3, :3]
    error = np.abs(W - solve_continuous_lyapunov(A.T, -C.T @ C)).max() / W.max()
    verdict = "reproduced, with the second index of eq. 3 corrected"
    yield Check(
        "eq. 3, stable linear plant", "the linear Gramian", f"agrees to {error:.0e}", error < 1e-8, verdict
    )

    product = snd.plants.ode(lambda x, p, u: p[0] * p[1] ** 2 - x, guess=[0], parameters=[1, 1])
    short, long = (snd.plants.observability_covariance(product, end, full_matrix=True) for end in (100, 1000))
    figures = short.matrices[0, 1, 1], long.matrices[0, 1, 1]
    yield Check(
        "eq. 3, parameter block",
        "integral to infinity",
        "{:.1f} at 100, {:.1f} at 1000".format(*figures),
        np.allclose(figures, (98.5, 998.5)),
        "wrong as printed: it grows with the horizon",
    )
    rank = snd.criteria.gramian(short).explain([1])["rank"]
    verdict = "unreliable: only the product can be identified"
    yield Check("rank test, dx/dt = p₁p₂² − x", "full rank: estimable", f"{rank} of 3", rank == 3, verdict)
    (criterion,) = snd.load_problem("column").objectives
    ranks = [criterion.explain(mask)["rank"] for mask in np.eye(32)]
    ours, passed = f"{min(ranks)} to {max(ranks)} of 33", (min(ranks), max(ranks)) == (9, 17)
    yield Check(
        "rank test, one column sensor", "full rank: estimable", ours, passed, "unreliable: none has it"
    )


def learning(draws: int) -> Iterator[Check]:
    column, masks = snd.plants.column(), np.eye(32)[[5, 7, 16]]
    for alpha, references in ((1.76, (10, 12)), (1.44, (10, 13))):
        settings = {"truth": {"alpha": alpha}, "parameter_sd": 0.16, "state_sd": 0.01, "draws": draws}
        times = snd.plants.extended_kalman(column, masks, 0.01**2, **settings).settling_time(0.016)[:, 0]
        yield Check(
            f"filter, α = {alpha}, {draws} draws: minutes to settle at stages 6, 8, 17",
            "faster at the best location",
            ", ".join("over 100" if time == np.inf else f"{time:g}" for time in times),
            np.allclose(times[:2], references, rtol=0, atol=2) and times[2] == np.inf,
            "reproduced qualitatively; the filter's settings are assumed",
        )


def checks(full: bool) -> Iterator[Check]:
    yield from method()
    for name, keys, stage, measure, verdict in COLUMN:
        place, value = best("column", keys)
        passed = place == stage and abs(value / measure - 1) < 1e-5
        yield Check(f"column, {name}", "8th tray", f"stage {place} ({value:.6g})", passed, verdict)
    yield from learning(200 if full else 100)
    for name, pressure, keys, printed, node, measure, verdict in REACTOR:
        place, value = best("reactor", keys, inlet_pressure=pressure)
        passed = place == node and abs(value / measure - 1) < 1e-3
        yield Check(f"reactor, {name}", printed, f"{place / 100:g} m ({value:.5g})", passed, verdict)
    for nodes, metres in ((50, 0.2), (200, 0.235), (400, 0.2425)) if full else ():
        place, _ = best("reactor", {}, inlet_pressure=0.0175, nodes=nodes)
        verdict = "depends on the grid: the limit is 0.25 m"
        item, passed = f"reactor, 0.0175 atm, {nodes} nodes", place == round(metres * nodes)
        yield Check(item, "0.2 m", f"{place / nodes:g} m", passed, verdict)
