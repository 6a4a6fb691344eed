"""`snd compare` over seeded families of problems: how often each method is optimal, and how far off it is.

python experiments/relaxed_vs_exact.py [--seeds N]
"""

import argparse
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from instances import gaussian_problem, gaussian_rows
from scipy.linalg import null_space

import snd_jax as snd
from snd_jax.execution.devices import select_device
from snd_jax.search.comparison import Row, compare
from snd_jax.search.registry import Settings


def catalogue(seed: int) -> snd.Problem:
    """Three grades of sensor at each of 16 places, under a budget."""
    rows, rng = np.repeat(gaussian_rows(16, 6, seed), 3, axis=0), np.random.default_rng(seed)
    prices = np.outer(rng.uniform(1, 2, 16), [1, 2, 4]).ravel()
    criterion = snd.criteria.a_optimal(rows, np.tile([4, 1.5, 1], 16))
    return snd.Problem(criterion, costs=prices, budget=24, places=np.arange(48) // 3)


def flowsheet(seed: int) -> snd.Problem:
    """A ring of 15 units with 12 random pipes across it; the meters' sds span a factor of 30."""
    rng = np.random.default_rng(seed)
    ends = [(k, (k + 1) % 16) for k in range(16)] + [rng.choice(16, 2, replace=False) for _ in range(12)]
    rows = null_space([[1 * (unit == to) - (unit == start) for start, to in ends] for unit in range(15)])
    return snd.Problem(snd.criteria.a_optimal(rows, 900 ** rng.random(28), of=rows), count=16)


FAMILIES: dict[str, Callable[[int], snd.Problem]] = {
    "`d`, Gaussian 40 × 10 choose 14": lambda seed: gaussian_problem("d", 40, 10, 14, seed),
    "`e`, Gaussian 24 × 5 choose 8": lambda seed: gaussian_problem("e", 24, 5, 8, seed),
    "`a`, catalogue under a budget": catalogue,
    "`a`, 28 streams choose 16": flowsheet,
}


def summary(rows: list[Row]) -> str:
    gaps = np.array([np.inf if row.gap is None else row.gap for row in rows])
    return f"{(gaps == 0).mean():.0%} ({np.median(gaps):.2g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    select_device(None)
    print(
        f"The share of {seeds} problems in which a method reaches the proved optimum, and its median gap.\n"
    )
    for number, (name, family) in enumerate(FAMILIES.items()):
        by_method = defaultdict(list)
        for seed in range(seeds):
            for row in compare(family(seed), Settings(seed=seed)).rows:
                by_method[row.method].append(row)
        if number == 0:
            print(f"| problems | {' | '.join(by_method)} |\n" + "|---" * (len(by_method) + 1) + "|")
        print(f"| {name} | {' | '.join(map(summary, by_method.values()))} |", flush=True)


if __name__ == "__main__":
    main()
