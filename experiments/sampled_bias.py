"""The bias of the sampled divergence by dimension, on products of densities whose divergence is known.

python experiments/sampled_bias.py
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from snd_jax.criteria.non_gaussian.divergence import Windowed, binned, windows
from snd_jax.criteria.non_gaussian.sampled import SAMPLES_IN_ONE_DIMENSION, SAMPLES_IN_SEVERAL
from snd_jax.execution.devices import select_device
from snd_jax.plants import Mixture, StudentT

# Each variable's density under the reference, and under the design.
PAIRS = {
    "Gaussian": (Mixture(1, 0, 1), Mixture(1, 0, 1.4)),
    "two modes": (Mixture([0.9, 0.1], [0, 3], 0.5), Mixture([0.7, 0.3], [0, 3], 0.7)),
    "heavy tails": (StudentT(3, 1), StudentT(3, 1.6)),
    "wide reference": (Mixture(1, 0, 1.5), Mixture(1, 0, 1)),
}
DIMENSIONS = (1, 2, 3, 4, 5, 6, 8)
SEEDS = 4


def exact(f: Any, g: Any) -> float:
    grid = np.sinh(np.linspace(-8, 8, 100_001))
    return np.trapezoid(np.exp(f.log_density(grid)) * (f.log_density(grid) - g.log_density(grid)), grid)


@jax.jit
def _in_one_dimension(own: Any, other: Any) -> Any:
    return binned(own).divergence(other).value


@jax.jit
def _in_several(frame: Windowed, own: Any, other: Any) -> Any:
    return dataclasses.replace(frame, moments=frame.windowed(own)).divergence(other).value


def estimate(f: Any, g: Any, dimension: int, seed: int) -> float:
    rng, count = (
        np.random.default_rng(seed),
        SAMPLES_IN_ONE_DIMENSION if dimension == 1 else SAMPLES_IN_SEVERAL,
    )
    own, points, other = (each.sample(rng, dimension * count).reshape(dimension, -1) for each in (f, f, g))
    return float(
        _in_one_dimension(own, other) if dimension == 1 else _in_several(windows(points, count), own, other)
    )


def main() -> None:
    select_device(None)
    print(f"| Variables | {' | '.join(PAIRS)} |\n{'|---' * (len(PAIRS) + 1)}|")
    for dimension in DIMENSIONS:
        cells = []
        for f, g in PAIRS.values():
            ratios = np.array([estimate(f, g, dimension, seed) for seed in range(SEEDS)]) / (
                dimension * exact(f, g)
            )
            cells.append(f"{100 * (ratios.mean() - 1):+.1f} ± {100 * ratios.std(ddof=1) / SEEDS**0.5:.1f}")
        print(f"| {dimension} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
