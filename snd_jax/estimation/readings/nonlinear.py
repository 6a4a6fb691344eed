"""Fits of readings under nonlinear equations f(x) = 0, by successive linearisation of each row.

A step has two parts. Newton's shortest correction closes the equations, and a linear fit then moves along
them. The variances and the tests are those of the linearisation at the row's solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.readings.fits import Fits
from snd_jax.estimation.readings.linear import Noise, Solution, best_primaries, fit_blocks, solve_augmented
from snd_jax.execution.chunks import chunk_size, retrying
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, pytree, static

# In each round, the steps that a row may take, and how far one may move a variable, as a share of its size.
# Only the rows that have not converged enter the next round, in which shorter steps break a cycle.
ROUNDS = ((8, 0.5), (12, 0.5), (30, 0.1), (150, 0.02))
# In sds: the largest move of a reading, and the largest Newton correction, of a row that has converged.
SETTLED, CLOSED = 1e-6, 1e-8
# The fit is damped by this multiple of the Newton correction (Levenberg and Marquardt). Where the equations
# do not yet hold, a variable that is not observable seems to be so, and would be sent far off.
DAMPING, LEAST_DAMPING = 1e-3, 1e-10

Points = Float[Array, "batch n"]
Outputs = Float[Array, "batch outputs"]
Function = Callable[[Array], Array]


@pytree
class _Model:
    """The outputs are x and then functions of it. They are in units of `scale`, and equations of `sizes`."""

    noise: Noise
    at: Int[Leaf, " meters"]
    nominal: Float[Leaf, " n"]
    scale: Float[Leaf, " outputs"]
    sizes: Float[Leaf, " equations"]
    independent: Int[Leaf, " dependents"]  # the equations that imply the rest
    order: Int[Leaf, " n"]  # the primaries, then the dependent variables
    residuals: Function = static()
    outputs: Function = static()

    def linearised(self, points: Points) -> tuple[Outputs, Float[Array, "batch outputs p"], Array]:
        """The outputs after Newton's correction, their slopes in the primaries, and the largest residual."""
        units, free = self.scale[: len(self.order)], len(self.order) - len(self.independent)

        def residuals(point: Array) -> tuple[Array, Array]:
            values = self.residuals(point * units) / self.sizes
            return values[self.independent], values

        def outputs(point: Array, tangents: Array) -> tuple[Array, Array]:
            values, derivative = jax.linearize(lambda x: self.outputs(x * units) / self.scale, point)
            return values, jax.vmap(derivative, 1, 1)(tangents)

        jacobians, values = jax.vmap(jax.jacfwd(residuals, has_aux=True))(points)
        table = jnp.broadcast_to(jnp.eye(free, free + 1), (len(points), free, free + 1))
        if len(self.independent):
            jacobians = jacobians[:, :, self.order]
            right = jnp.concatenate([jacobians[:, :, :free], values[:, self.independent, None]], axis=2)
            table = jnp.concatenate([table, -lapack.solve(jacobians[:, :, free:], right)], axis=1)
        # Where the primaries are a poor choice, the correction that holds them is far from the shortest.
        basis, correction = jnp.split(table[:, jnp.argsort(self.order)], [free], axis=2)
        correction -= basis @ lapack.solve(basis.mT @ basis, basis.mT @ correction)
        found, table = jax.vmap(outputs)(points, jnp.concatenate([basis, correction], axis=2))
        return found + table[:, :, free], table[:, :, :free], jnp.abs(values).max(axis=1, initial=0)

    def seen(self, readings: Array, weights: Array, outputs: Outputs, basis: Array) -> tuple[Array, Array]:
        """What the meters that are present read of the primaries, and their readings minus `outputs`."""
        units, present = self.scale[self.at], weights > 0
        rows = jnp.where(present[:, :, None], basis[:, self.at] * units[:, None], 0)
        return rows, jnp.where(present, readings - outputs[:, self.at] * units, 0)


class _State(NamedTuple):
    steps: Int[Array, ""]
    points: Points
    last: Points  # the latest at which the equations were defined
    move: Float[Array, "batch meters"]  # of the readings' values, that the last fit asked for
    share: Float[Array, " batch"]  # of that move that was taken
    done: Bool[Array, " batch"]
    closed: Outputs  # this and `basis` are the linearisation at `points`, once a row is done
    basis: Float[Array, "batch outputs p"]


def _step(model: _Model, readings: Array, weights: Array, stride: Array, state: _State) -> _State:
    closed, basis, misfit = model.linearised(state.points)
    size, factors = len(model.order), model.noise.factors(weights)
    correction = closed[:, :size] - state.points
    rows, errors = model.seen(readings, weights, closed, basis)
    rows, gap = rows * factors[:, :, None], jnp.abs(correction).max(axis=1)
    gamma = jnp.sqrt(LEAST_DAMPING + DAMPING * gap)
    metric, right = basis[:, :size].mT @ basis[:, :size], (errors * factors)[:, :, None]
    _, change = solve_augmented(model.noise, rows, factors, gamma, metric, right)
    along, move = (basis[:, :size] * change.mT).sum(axis=2), (rows * change.mT).sum(axis=2)

    # The moves shrink by a steady factor, or swing to and fro. A secant through the last two allows for it.
    before, shrunk = (state.move**2).sum(axis=1), (state.move * (state.move - move)).sum(axis=1)
    share = jnp.where(
        shrunk > 0, jnp.clip(state.share * before / shrunk, 0.05, jnp.where(gap < 1, 3, 1)), 1.0
    )
    step = correction + share[:, None] * along
    reach = stride * (jnp.maximum(jnp.abs(state.points), jnp.abs(model.nominal)) + 2)
    cut = 1 / jnp.maximum(jnp.abs(step / reach).max(axis=1), 1)

    # Round-off in a variable of many sds sets a floor under both tests.
    floor = 1e-13 * jnp.abs(state.points).max(axis=1)
    done = (jnp.abs(move).max(axis=1) <= SETTLED + floor) & (gap <= CLOSED + floor)
    done = state.done | (done & (misfit <= 1e3 * (CLOSED + floor)))
    defined = jnp.isfinite(step).all(axis=1, keepdims=True)
    points = jnp.where(defined, state.points + cut[:, None] * step, (state.points + state.last) / 2)
    return _State(
        state.steps + 1,
        jnp.where(done[:, None], state.points, points),
        jnp.where(defined, state.points, state.last),
        jnp.where(defined, move, 0),
        jnp.where(defined[:, 0], share * cut, 1),
        done,
        closed,
        basis,
    )


def _kernel(
    shared: tuple[_Model, Array, Array], batch: tuple[Array, Array, Points]
) -> tuple[Solution, Array, Points]:
    (model, most, stride), (readings, weights, start) = shared, batch
    count, free = len(start), len(model.order) - len(model.independent)
    linearisation = jnp.zeros((count, len(model.scale))), jnp.zeros((count, len(model.scale), free))
    unset = jnp.zeros_like(readings), jnp.ones(count), jnp.zeros(count, bool)
    state = lax.while_loop(
        lambda state: (state.steps < most) & ~state.done.all(),
        lambda state: _step(model, readings, weights, stride, state),
        _State(jnp.int32(0), start, start, *unset, *linearisation),
    )
    rows, errors = model.seen(readings, weights, state.closed, state.basis)
    found = fit_blocks(model.noise, rows, state.basis * model.scale[:, None], weights, errors[:, None, :])
    values = found.values + (state.closed * model.scale)[:, None, :]
    # Where a reading is out of the equations' reach, only the damping has brought the steps to a halt.
    left = jnp.abs(found.values[:, 0, model.at]) * model.noise.factors(weights)
    return found._replace(values=values), state.done & ~(left > 1e4 * SETTLED).any(axis=1), state.last


class NonlinearFitter:
    """The `Fitter` of meters that read the outputs `at`, under `residuals`(x) = 0.

    `outputs`(x) is x followed by any functions of it. Every row starts where they are `nominal`. There the
    residuals have this `jacobian`, and the columns of `basis` are the changes of the outputs that it allows.
    """

    def __init__(
        self,
        residuals: Function,
        outputs: Function,
        nominal: Floats,
        jacobian: Floats,
        basis: Floats,
        at: Ints,
        covariance: Floats,
    ) -> None:
        sd, size = np.sqrt(covariance if covariance.ndim == 1 else np.diag(covariance)), jacobian.shape[1]
        scale = _scale(nominal, np.pad(jacobian, ((0, 0), (0, len(nominal) - size))), at, sd)
        preference = np.where(np.isin(np.arange(len(nominal)), at), 1.0, 1e-3)
        primaries = best_primaries((basis * (preference / scale)[:, None])[:size])
        dependents, scaled = np.setdiff1d(np.arange(size), primaries), jacobian * scale[:size]
        sizes = np.abs(scaled).max(axis=1)
        sizes[sizes == 0] = 1.0
        independent = np.sort(best_primaries((scaled / sizes[:, None])[:, dependents]))
        noise, order = Noise.of(covariance, scale[at]), np.concatenate([primaries, dependents])
        start = (nominal / scale)[:size]
        self._model = _Model(noise, at, start, scale, sizes, independent, order, residuals, outputs)

    def __call__(self, readings: Floats, weights: Floats) -> Fits:
        model, count = self._model, len(readings)
        unknown, unchecked = np.full((count, len(model.scale)), np.nan), np.zeros(readings.shape)
        fits = Fits(
            unknown,
            unknown.copy(),
            unchecked,
            unchecked.copy(),
            np.full(count, np.nan),
            np.zeros(count, np.int64),
            np.zeros(count, bool),
        )
        rows, readings = np.arange(count), np.where(weights > 0, readings, 0.0)
        points = np.tile(model.nominal, (count, 1))
        for most, stride in ROUNDS:
            found, done, points = self._round(most, stride, (readings[rows], weights[rows], points))
            values, variances, scores, information, statistic, freedom = (array[done] for array in found)
            figures = values[:, 0], variances, scores[:, 0], information, statistic[:, 0], np.rint(freedom)
            fits.put(rows[done], Fits._make((*figures, done[done])))
            rows, points = rows[~done], points[~done]
            if not len(rows):
                break
        return fits

    def _round(
        self, most: int, stride: float, batch: tuple[Floats, Floats, Floats]
    ) -> tuple[Solution, Bools, Floats]:
        footprint = 4 * (len(self._model.scale) + len(self._model.at)) ** 2
        return retrying(
            lambda: map_rows(
                _kernel, (self._model, np.int32(most), np.float64(stride)), batch, chunk_size(footprint)
            )
        )


def _scale(nominal: Floats, jacobian: Floats, at: Ints, sd: Floats) -> Floats:
    """A variable's sd if it is read, or else what it would be with a typical meter."""
    known = (sd > 0) & (nominal[at] != 0)
    scale = np.abs(nominal) * (np.median(sd[known] / np.abs(nominal[at[known]])) if known.any() else 0.01)
    scale[at[sd > 0]] = sd[sd > 0]
    # For a variable that is 0, it is the change that matches the other terms of an equation.
    terms = np.abs(jacobian * scale).max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        matching = np.where((jacobian != 0) & (terms > 0), terms / np.abs(jacobian), np.inf).min(
            axis=0, initial=np.inf
        )
    return np.where(scale > 0, scale, np.where(np.isfinite(matching), matching, 1.0))
