"""The expected loss against a NumPy loop and a direct vmap, and the ten 24-stream proofs."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special
from timing import Comparison, best_time, timed

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.study.cases import load_study

CRITICAL = special.ndtri(0.975)
KEYS, PRICES = [0, 6, 23], np.array([80.0, 70.0, 80.0])  # case 2.10
DESIGNS, DRAWS = 128, 4096
LOOP_DESIGNS, VMAP_DESIGNS = 4, 16


def _unit_loss(xp: Any, erf: Any, variance: Any, bias: Any) -> Any:
    sd = xp.sqrt(variance)
    return sd * xp.exp(-(bias**2) / (2 * variance)) / (8 * np.pi) ** 0.5 + bias / 4 * erf(bias / sd / 2**0.5)


def _fit(xp: Any, rows: Any, keys: Any, mask: Any) -> tuple[Any, Any]:
    measured = rows * mask[:, None]
    inverse = xp.linalg.pinv(measured, 1e-10)
    return xp.diag(mask) - measured @ inverse, keys @ inverse


def numpy_loop(rows: Any, keys: Any, masks: Any, draws: Any) -> Any:
    """One fit per design, then rank-one updates draw by draw."""
    totals = np.zeros(len(masks))
    for index, mask in enumerate(masks):
        start = _fit(np, rows, keys, mask)
        for biases in draws:
            residual, gains = start
            while True:
                shares = residual.diagonal()
                squares = (
                    (residual @ biases) ** 2 * ((biases != 0) & (shares > 1e-9)) / np.maximum(shares, 1e-9)
                )
                if (top := squares.max()) <= CRITICAL**2:
                    break
                worst = np.argmax(squares >= top * (1 - 2e-9))
                row = residual[worst] / shares[worst]
                residual, gains = (
                    residual - np.outer(residual[worst], row),
                    gains - np.outer(gains[:, worst], row),
                )
            totals[index] += PRICES @ _unit_loss(np, special.erf, (gains**2).sum(axis=1), gains @ biases)
    return totals / len(draws)


@jax.jit
def dense_vmap(rows: Any, keys: Any, masks: Any, draws: Any) -> Any:
    """A vmap over draws on all sensors. It rebuilds one column a step, which beats a copy of R per draw."""
    size, depth = len(rows), len(rows) - rows.shape[1]

    def design(mask: Any) -> Any:
        residual, gains = _fit(jnp, rows, keys, mask)
        table = jnp.vstack([residual, gains])

        def draw(biases: Any) -> Any:
            def squares(state: Any) -> Any:
                shifts, shares = state[1][:size], state[2][:size]
                return jnp.where((biases != 0) & (shares > 1e-9), shifts**2 / shares, 0)

            def remove(state: Any) -> Any:
                done, shifts, shares, earlier = state
                worst = jnp.argmax(squares(state) >= squares(state).max() * (1 - 2e-9))
                root = jnp.sqrt(shares[worst])
                column = (table[:, worst] - earlier[:, worst] @ earlier) / root
                shifts = shifts - column * shifts[worst] / root
                return done + 1, shifts, shares - column**2, earlier.at[done].set(column)

            shares = jnp.concatenate([jnp.diag(residual), -(gains**2).sum(axis=1)])
            start = 0, table @ biases, shares, jnp.zeros((depth, len(table)))
            _, shifts, shares, _ = lax.while_loop(lambda s: squares(s).max() > CRITICAL**2, remove, start)
            return PRICES @ _unit_loss(jnp, lax.erf, -shares[size:], shifts[size:])

        return jax.vmap(draw)(draws).mean()

    return lax.map(design, masks)


def _per_draw() -> Iterator[Comparison]:
    network, rng = snd.load_problem("twenty-four-streams").model, np.random.default_rng(0)
    rows, sd = network.plant.rows, np.sqrt(network.variances)
    biases = (rng.random((DRAWS, 24)) < 0.1) * rng.normal(0, 4, (DRAWS, 24))
    masks = rng.random((DESIGNS, 24)) < 0.85
    masks[:, KEYS] = True
    loss = snd.criteria.loss(rows, sd**2, of=rows[KEYS], prices=PRICES, biases=biases)
    ours = best_time(lambda: loss(masks)) / (DESIGNS * DRAWS)
    for name, peer, count, target in (
        ("NumPy loop over draws", numpy_loop, LOOP_DESIGNS, 100),
        ("vmap of the dense form", dense_vmap, VMAP_DESIGNS, 5),
    ):
        arguments = rows / sd[:, None], rows[KEYS], masks[:count].astype(float), biases / sd
        np.testing.assert_allclose(peer(*arguments), loss(masks[:count]), rtol=1e-8)
        seconds = min(timed(lambda: peer(*arguments))[0] for _ in range(3))  # noqa: B023
        yield Comparison(
            "loss per design and draw, 24 streams", ours, seconds / (count * DRAWS), name, target
        )


def _proofs() -> Iterator[Comparison]:
    study, builder = load_study("twenty-four-streams"), Builder()
    for number, point in enumerate(study.points(), 1):
        problem = builder.problem(study.config(point))
        result = snd.solve(problem, method="exact", time_limit=120)
        note = f"{result.status}, {result.value:.1f} ± {result.standard_error:.1f}; the aim is 60 s"
        note += "; includes compiling" if number == 1 else ""
        yield Comparison(f"proof of 24-stream case 2.{number}, 10,000 draws", result.seconds, note=note)


def run() -> Iterator[Comparison]:
    yield from _per_draw()
    yield from _proofs()
