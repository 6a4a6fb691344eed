"""The steady-state criteria on a batch of masks, against the faster of stacked NumPy and plain JAX."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from instances import CRITERIA, gaussian_rows
from timing import Comparison, best_time, timed

from snd_jax.arrays import Bools, Floats

# Candidates, unknowns, the batch, and the least ratio that is promised for each criterion.
SIZES: list[tuple[int, int, int, dict[str, float | None]]] = [
    (8, 3, 2**20, {"d": 8, "a": 5, "kld": 5}),
    (24, 13, 2**17, {"d": 8, "a": 6, "kld": 6}),
    (100, 20, 2**16, {"d": 5, "a": 3, "kld": 3}),
    (300, 100, 2**9, {"d": 3, "a": 3, "kld": 3}),
    (34, 9, 2**16, {"e": 4}),
]


def peers(name: str, rows: Floats, designs: Bools) -> dict[str, Callable[[], Any]]:
    """Both form every information matrix by one product, and neither tests for singularity.

    The designs are turned into floats, and put on the device, before the clock starts.
    """
    size = rows.shape[1]
    outer = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    reference = np.linalg.inv(rows.T @ rows)
    offset = np.linalg.slogdet(reference)[1] + size

    def stacked(masks: Floats) -> Floats:
        matrices = (masks @ outer).reshape(-1, size, size)
        if name == "a":
            return np.trace(np.linalg.inv(matrices), axis1=1, axis2=2)
        if name == "e":
            return -np.linalg.eigvalsh(matrices)[:, 0]
        d = -np.linalg.slogdet(matrices)[1]
        return d if name == "d" else (masks @ (outer @ reference.ravel()) + d - offset) / 2

    def one(mask: jax.Array) -> jax.Array:
        if name == "e":
            return -jnp.linalg.eigvalsh((mask @ outer).reshape(size, size))[0]
        root = jnp.linalg.cholesky((mask @ outer).reshape(size, size))
        if name == "a":
            return (jax.scipy.linalg.solve_triangular(root, jnp.eye(size), lower=True) ** 2).sum()
        d = -2 * jnp.log(jnp.diag(root)).sum()
        return d if name == "d" else (mask @ (outer @ reference.ravel()) + d - offset) / 2

    return {
        "stacked NumPy": partial(stacked, 1.0 * designs),
        f"jit(vmap({'eigvalsh' if name == 'e' else 'cholesky'}))": partial(
            jax.jit(jax.vmap(one)), jnp.asarray(1.0 * designs)
        ),
    }


def run() -> Iterator[Comparison]:
    for candidates, unknowns, batch, targets in SIZES:
        rows, rng = gaussian_rows(candidates, unknowns), np.random.default_rng(1)
        # Enough sensors in every design, since NumPy's inverse refuses a singular one.
        order = rng.random((batch, candidates)).argsort(axis=1)
        masks = order < rng.integers(unknowns + 2, candidates + 1, (batch, 1))
        for name, target in targets.items():
            repeats = 15 if name in ("d", "a", "kld") and target else 3
            score = partial(CRITERIA[name](rows, 1.0), masks)
            first, values = timed(score)
            ours, times = best_time(score, repeats), {}
            for label, peer in peers(name, rows, masks).items():
                np.testing.assert_allclose(values, peer(), rtol=1e-6, atol=1e-8)
                times[label] = best_time(peer, repeats)
            faster = min(times, key=times.__getitem__)
            task = f"`{name}` per design, {candidates} × {unknowns}"
            note = f"compiles in {first - ours:.1f} s"
            yield Comparison(task, ours / batch, times[faster] / batch, faster, target, note)
