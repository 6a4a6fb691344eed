"""Building a plant from its equations, beside a null space of the same Jacobian by singular values."""

from collections.abc import Iterator
from functools import partial

from scipy.linalg import null_space
from timing import Comparison, timed

from snd_jax.plants import equations

EXCHANGERS = (80, 800)


def train(exchangers: int) -> tuple[list[str], dict[str, float]]:
    """One cold stream through exchangers in series, each with a hot stream of its own."""
    texts, nominal = [], {"F": 10.0, "T0": 20.0}
    for k in range(exchangers):
        outlet = 20.25 + k / 4
        nominal |= {f"T{k + 1}": outlet, f"hot{k}": outlet + 50, f"cooled{k}": outlet + 49.75}
        nominal |= {f"G{k}": 10.0, f"UA{k}": 0.05}
        duty = f"F * (T{k + 1} - T{k})"
        texts.append(f"{duty} = G{k} * (hot{k} - cooled{k})")
        texts.append(f"{duty} = UA{k} * lmtd(hot{k} - T{k + 1}, cooled{k} - T{k})")
    return texts, nominal


def run() -> Iterator[Comparison]:
    for exchangers in EXCHANGERS:
        ours, plant = timed(partial(equations, *train(exchangers)))
        peer, basis = timed(partial(null_space, plant.jacobian))
        yield Comparison(
            f"Parsing and linearising an exchanger train of {len(plant.places):,} variables",
            ours,
            peer,
            "SciPy's `null_space` alone",
            note=f"{len(plant.primaries):,} and {basis.shape[1]:,} unknowns",
        )
