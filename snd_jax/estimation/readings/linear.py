"""Fits of readings that are linear in some unknowns, by the augmented system of least squares.

With A the meters' rows and R the correlation of their noise, both in units of each meter's sd,

    [ γR   A  ] [ d / γ ]   [ y ]
    [ Aᵀ  −γI ] [   x   ] = [ 0 ]

gives the unknowns x and the scores d (Saunders, 1995). It squares no condition number, and R may be singular,
as it is for an exact reading. The tiny γ keeps it regular where the readings leave some unknowns open.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.readings.fits import EXACT, Fits, distinct_rows
from snd_jax.execution.chunks import chunk_size, retrying
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, pytree

GAMMA = 1e-8
# A variable is not observable if the readings miss more than this share of its row.
UNOBSERVED = 1e-7
# A column of A is scaled up by at most 1 / this, since one of mere round-off must stay small.
LEAST_COLUMN = 1e-4
# Rows with the same meters present share one factorisation in blocks of this many, unless it is very cheap.
BLOCK, CHEAP_SIZE = 32, 16


@pytree
class Noise:
    scale: Float[Leaf, " meters"]  # the sd, or for an exact meter a typical one
    correlation: Float[Leaf, "meters meters"]  # zero in the row and column of an exact meter

    @classmethod
    def of(cls, covariance: Floats, typical: Floats) -> "Noise":
        """`covariance` may be just its diagonal. `typical` is the scale of the meters that are exact."""
        matrix = np.diag(covariance) if covariance.ndim == 1 else covariance
        scale = np.where(np.diag(matrix) > 0, np.sqrt(np.diag(matrix)), typical)
        return cls(scale, matrix / scale / scale[:, None])

    def factors(self, weights: Float[Array, "batch meters"]) -> Float[Array, "batch meters"]:
        """What brings each reading to units of its sd; 0 if it is missing."""
        return jnp.sqrt(weights) / self.scale


class Solution(NamedTuple):
    """`Fits` for blocks of rows. The figures that do not depend on the readings are given once a block."""

    values: Float[Array, "batch block variables"]
    variances: Float[Array, "batch variables"]
    scores: Float[Array, "batch block meters"]
    information: Float[Array, "batch meters"]
    statistic: Float[Array, "batch block"]
    freedom: Float[Array, " batch"]


def solve_augmented(
    noise: Noise,
    rows: Float[Array, "batch meters p"],
    factors: Float[Array, "batch meters"],
    gamma: Float[Array, " batch"],
    metric: Float[Array, "*#batch p p"],
    right: Float[Array, "batch meters k"],
) -> tuple[Float[Array, "batch meters k"], Float[Array, "batch p k"]]:
    """The scores and the unknowns for each column of `right`. It and `rows` are in units of the sds.

    `metric` takes the place of I.
    """
    meters, unknowns = rows.shape[1:]
    present, gamma = factors > 0, gamma[:, None, None]
    correlation = noise.correlation * (present[:, :, None] & present[:, None, :])
    correlation += jnp.eye(meters) * jnp.where(present, EXACT, 1.0)[:, None, :]
    system = jnp.block([[gamma * correlation, rows], [rows.mT, -gamma * metric]])
    solved = lapack.solve(system, jnp.pad(right, ((0, 0), (0, unknowns), (0, 0))))
    return gamma * solved[:, :meters], solved[:, meters:]


def fit_blocks(
    noise: Noise,
    rows: Float[Array, "batch meters p"],
    variables: Float[Array, "batch variables p"],
    weights: Float[Array, "batch meters"],
    readings: Float[Array, "batch block meters"],
) -> Solution:
    """The fit of each block of `readings`, which are 0 where their weight is."""
    factors = noise.factors(weights)
    rows, readings = rows * factors[:, :, None], readings * factors[:, None, :]
    lengths = jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), LEAST_COLUMN)
    rows, variables = rows / lengths, variables / lengths
    identity = jnp.eye(rows.shape[1]) * (factors > 0)[:, None, :]
    gamma, metric = jnp.full(len(rows), GAMMA), jnp.eye(rows.shape[2])
    omega, inverse = solve_augmented(noise, rows, factors, gamma, metric, identity)

    gains = variables @ inverse
    size = (variables**2).sum(axis=-1)
    observable = ((variables - gains @ rows) ** 2).sum(axis=-1) <= UNOBSERVED**2 * size
    variances = (gains @ noise.correlation * gains).sum(axis=-1)
    variances = jnp.where(variances > 1e-20 * size, variances, 0)

    # Ω R Ω equals Ω, and squares the round-off that stands for zero in the row of an unchecked reading.
    spread = omega @ noise.correlation
    information = ((spread + EXACT * omega) * omega).sum(axis=-1)
    checked = information > jnp.maximum(jnp.diagonal(omega, axis1=1, axis2=2) / 2, 1e-18)
    scores = readings @ omega.mT * checked[:, None, :]
    return Solution(
        jnp.where(observable[:, None, :], readings @ gains.mT, jnp.nan),
        jnp.where(observable, variances, jnp.nan),
        scores * factors[:, None, :],
        information * checked * factors**2,
        ((scores @ noise.correlation + EXACT * scores) * scores).sum(axis=-1),
        jnp.trace(spread, axis1=1, axis2=2),
    )


def best_primaries(scaled: Floats) -> Ints:
    """As many of the rows as there are columns, of which the others are small combinations: pivoted QR."""
    return scipy.linalg.qr(scaled.T, mode="r", pivoting=True)[1][: scaled.shape[1]].astype(np.int64)


@pytree
class _Model:
    noise: Noise
    rows: Float[Leaf, "meters p"]
    variables: Float[Leaf, "variables p"]


def _kernel(model: _Model, batch: tuple[Array, Array]) -> Solution:
    return fit_blocks(model.noise, model.rows[None], model.variables[None], *batch)


class LinearFitter:
    """The `Fitter` of meters that read `rows` x, for the variables `variables` x."""

    def __init__(self, rows: Floats, variables: Floats, covariance: Floats) -> None:
        sd = np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance))
        lengths = np.linalg.norm(rows, axis=1)
        noisy = (sd > 0) & (lengths > 0)
        typical = np.median(sd[noisy] / lengths[noisy]) if noisy.any() else 1.0
        noise = Noise.of(covariance, typical * np.where(lengths > 0, lengths, 1.0))
        # The new unknowns are the most precise readings, and then whatever no meter reads.
        axes = np.vstack([rows / noise.scale[:, None], np.eye(rows.shape[1]) / typical])
        preference = np.where(np.arange(len(axes)) < len(rows), 1.0, 1e-9)
        change = np.linalg.inv(axes[best_primaries(axes * preference[:, None])])
        self._model = _Model(noise, _product(rows, change), _product(variables, change))

    def __call__(self, readings: Floats, weights: Floats) -> Fits:
        patterns, pattern = distinct_rows(weights)
        size = sum(self._model.rows.shape)
        length = BLOCK if size > CHEAP_SIZE and len(pattern) >= 4 * len(patterns) else 1
        counts = np.bincount(pattern)
        blocks = -(-counts // length)
        place = np.empty_like(pattern)
        place[np.argsort(pattern, kind="stable")] = np.arange(len(pattern)) + np.repeat(
            length * (np.cumsum(blocks) - blocks) - (np.cumsum(counts) - counts), counts
        )
        block, slot = np.divmod(place, length)
        stacked = np.zeros((blocks.sum(), length, readings.shape[1]))
        stacked[block, slot] = np.where(weights > 0, readings, 0.0)
        batch = np.repeat(patterns, blocks, axis=0), stacked
        footprint = 3 * (size + length) * (size + len(self._model.variables))
        found = retrying(lambda: map_rows(_kernel, self._model, batch, chunk_size(footprint)))
        return Fits(
            found.values[block, slot],
            found.variances[block],
            found.scores[block, slot],
            found.information[block],
            found.statistic[block, slot],
            np.rint(found.freedom[block]).astype(np.int64),
            np.ones(len(pattern), bool),
        )


def _product(left: Floats, right: Floats) -> Floats:
    """`left` @ `right`, with exact zeros where the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > 1e-13 * (np.abs(left) @ np.abs(right)), product, 0.0)
