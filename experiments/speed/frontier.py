"""How far `exact` gets in a minute, compiling included, on Gaussian rows."""

from collections.abc import Iterator

from instances import gaussian_problem
from timing import Comparison

import snd_jax as snd

SECONDS = 60
SIZES = [(72, 18, 27), (80, 20, 30), (100, 20, 25)]


def run() -> Iterator[Comparison]:
    for candidates, unknowns, count in SIZES:
        result = snd.solve(gaussian_problem("d", candidates, unknowns, count), "exact", time_limit=SECONDS)
        outcome = "proved" if result.status == "optimal" else f"gap {result.gap:.3f}"
        task = f"`exact` for up to a minute, `d`, {candidates} × {unknowns} choose {count}"
        yield Comparison(
            task, result.seconds, note=f"{outcome} at {result.value:.4f}; {result.evaluated:,} evaluated"
        )
