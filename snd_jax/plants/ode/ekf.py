"""An extended Kalman filter that learns a plant's parameters, run for many designs and noise draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed
from snd_jax.execution.chunks import chunk_size
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.dense.exponential import exponentials
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.plants.ode.deviations import Deviations
from snd_jax.plants.ode.plant import OdePlant, place_numbers

MOST_NUMBERS = 2**27


@dataclass(frozen=True, eq=False)
class Learning:
    """The filter's estimates after each sample. Leading axes are those of the masks."""

    parameters: tuple[str, ...]
    truth: Floats
    prior_sd: Floats
    times: Floats
    estimates: Float[np.ndarray, "... draws steps q"]
    variances: Float[np.ndarray, "... draws steps q"]  # as the filter believes them

    @property
    def rms_error(self) -> Float[np.ndarray, "... steps q"]:
        """The root mean square error over the draws."""
        return np.sqrt(((self.estimates - self.truth) ** 2).mean(axis=-3))

    @property
    def standard_error(self) -> Float[np.ndarray, "... steps q"]:
        """The Monte Carlo standard error of `rms_error`; NaN for a single draw."""
        squares = (self.estimates - self.truth) ** 2
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sqrt(squares.var(axis=-3) / (squares.shape[-3] - 1)) / (2 * self.rms_error)

    def settling_time(self, threshold: Any) -> Float[np.ndarray, "... q"]:
        """The time from which `rms_error` stays below `threshold`; inf if it ends above."""
        below = self.rms_error < arrays.vector("threshold", threshold, len(self.truth), sign="non-negative")
        lasting = np.cumprod(np.flip(below, axis=-2), axis=-2).sum(axis=-2)
        return np.append(self.times, np.inf)[len(self.times) - lasting]


@pytree
class _Trial:
    """In scaled deviations, as `model` is."""

    model: Deviations
    truth: Float[Leaf, " q"]
    prior: Float[Leaf, " z"]  # variances
    dt: Float[Leaf, ""]
    noise: Float[Leaf, ""]  # 1, or 0 for exact readings
    seed: Int[Leaf, ""]
    at: Int[Leaf, " n"]
    variances: Float[Leaf, " n"]
    steps: int = static()


def _filters(trial: _Trial, batch: tuple[Int[Array, "batch sensors"], Int[Array, " batch"]]) -> Any:
    """One filter per row of candidate numbers (−1 for none) and draw number."""
    from snd_jax.kernels.integrate import FINISHED, integrate

    model, (sensors, draws), size = trial.model, batch, len(trial.model.state)

    def rates(point: Array) -> Array:
        return jnp.pad(model.rates(point[:size], point[size:]), (0, len(trial.truth)))

    def read(point: Array, chosen: Array) -> Array:
        return model.readings(point[:size], point[size:])[trial.at[chosen]]

    def correct(point: Array, P: Array, chosen: Array, draw: Array, actual: Array, step: Array) -> Any:
        # The noise belongs to the draw, the step and the candidate, so designs share it.
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(trial.seed), draw), step)
        noise = jax.vmap(lambda candidate: jax.random.normal(jax.random.fold_in(key, candidate)))(chosen)
        weights = jnp.where(chosen >= 0, trial.variances[chosen] ** -0.5, 0)
        innovations = weights * (read(actual, chosen) - read(point, chosen)) + trial.noise * noise
        H = weights[:, None] * jax.jacrev(read)(point, chosen)

        def take(state: tuple[Array, Array], reading: tuple[Array, Array]) -> Any:
            """One reading at a time needs no factorisation. P's second change is that of Joseph's form."""
            (shift, P), (row, innovation) = state, reading
            shared = P @ row
            gain = shared / (1 + row @ shared)
            P = P - jnp.outer(gain, shared)
            return (shift + gain * (innovation - row @ shift), P - jnp.outer(P @ row - gain, gain)), None

        shift, P = lax.scan(take, (jnp.zeros_like(point), P), (H, innovations))[0]
        return point + shift, (P + P.T) / 2

    def sample(carry: Any, step: Array) -> Any:
        points, P, first_step, sound = carry
        flow = exponentials(jax.vmap(jax.jacfwd(rates))(points[1:]) * trial.dt)
        outcome, _ = integrate(
            model.rates,
            points[:, :size],
            points[:, size:],
            trial.dt,
            # After a failure nothing more is wanted, so no more time is spent.
            accuracy=replace(model.accuracy, max_steps=jnp.where(sound, model.accuracy.max_steps, 1)),
            first_step=first_step,
        )
        points = points.at[:, :size].set(outcome.states)
        corrected, P = jax.vmap(correct, (0, 0, 0, 0, None, None))(
            points[1:], flow @ P @ flow.mT, sensors, draws, points[0], step
        )
        failed = outcome.status != FINISHED
        faults = (
            jnp.where(outcome.culprit == 0, -1, outcome.culprit == 1 + jnp.arange(len(draws)))
            * outcome.status
        )
        outputs = corrected[:, size:], jnp.diagonal(P, axis1=1, axis2=2)[:, size:], faults * sound
        return (points.at[1:].set(corrected), P, outcome.step, sound & ~failed), outputs

    # Row 0 is the plant itself, which is integrated along with the filters.
    points = jnp.zeros((1 + len(draws), len(trial.prior))).at[0, size:].set(trial.truth)
    P = jnp.broadcast_to(jnp.diag(trial.prior), (len(draws), len(trial.prior), len(trial.prior)))
    _, outputs = lax.scan(sample, (points, P, 1e-3 * trial.dt, jnp.array(True)), jnp.arange(trial.steps))
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, 1), outputs)


def extended_kalman(
    plant: OdePlant,
    masks: Any,
    variance: Any,
    *,
    truth: Mapping[str, float],
    parameter_sd: Any,
    state_sd: Any = 0.0,
    dt: float = 1.0,
    steps: int = 100,
    draws: int = 50,
    seed: int = 0,
    at: Any = None,
) -> Learning:
    """How fast each design of `masks` learns the parameters named in `truth`.

    The plant starts at its steady state or at `initial`, with those parameters changed to their true values,
    and has no process noise. The filter starts at the nominal point. Its mean follows the nonlinear model,
    and its covariance follows exp(J dt), with J the Jacobian at the latest estimate.

    Args:
        masks: designs, of shape (..., candidates).
        variance: of one sample of each candidate.
        parameter_sd, state_sd: the standard deviations with which the filter starts.
        dt, steps: the sampling interval, and the number of samples.
        draws: noise sequences, shared by all designs. With 0 there is one run, whose readings are exact.
        at: each candidate's place, as a number; default: one candidate per place.

    >>> import snd_jax as snd
    >>> lag = snd.plants.ode(lambda x, p, u: p - x, guess=[0.0], parameters={"gain": 1.0})
    >>> run = extended_kalman(lag, [1], 0.01, truth={"gain": 1.5}, parameter_sd=1.0, steps=20, draws=0)
    >>> run.settling_time(0.002).tolist()
    [4.0]
    """
    if not isinstance(plant, OdePlant):
        raise InputError("`plant` must come from snd.plants.ode.")
    if not isinstance(truth, Mapping):
        raise InputError("`truth` must map the name of each unknown parameter to its true value.")
    for key, value, least in (("steps", steps, 1), ("draws", draws, 0), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or not least <= value < 2**63:
            raise InputError(f"`{key}` must be a whole number, at least {least}, not {value!r}.")
    free, places = plant.free(list(truth), "truth"), place_numbers(at, len(plant.places))
    designs = arrays.numbers("masks", masks)
    if designs.shape[-1:] != places.shape or not designs.size or not np.isin(designs, (0, 1)).all():
        raise InputError(
            f"`masks` must be zeros and ones with a last axis of {len(places)}, one per candidate."
        )
    flat, runs = designs.reshape(-1, len(places)).astype(bool), max(draws, 1)
    if len(flat) * runs * steps * len(free) > MOST_NUMBERS:
        raise InputError("The filter's results would not fit in memory. Use fewer designs, draws or steps.")
    true = arrays.vector("truth", list(truth.values()), len(free))
    prior_sd = arrays.vector("parameter_sd", parameter_sd, len(free), sign="positive")
    sds = np.concatenate(
        [arrays.vector("state_sd", state_sd, len(plant.states), sign="non-negative"), prior_sd]
    )
    interval, scales = arrays.vector("dt", dt, 1, sign="positive")[0], plant.parameter_scales[free]
    trial = _Trial(
        plant.deviations(free),
        (true - plant.values[free]) / scales,
        (sds / plant.scales(free)) ** 2,
        interval,
        np.float64(draws > 0),
        np.int64(seed),
        places,
        arrays.vector("variance", variance, len(places), sign="positive"),
        int(steps),
    )

    sensors = np.argsort(~flat, axis=1, kind="stable")[:, : max(flat.sum(axis=1).max(), 1)]
    sensors = np.where(np.take_along_axis(flat, sensors, axis=1), sensors, -1)
    batch = np.repeat(sensors, runs, axis=0), np.tile(np.arange(runs), len(flat))
    means, variances, faults = map_rows(_filters, trial, batch, chunk_size(max(6 * len(sds) ** 2, 2**11)))
    _require_finished(plant, faults, np.isfinite(means + variances).all(axis=2), batch[0], places, interval)
    shape = (*designs.shape[:-1], runs, steps, len(free))
    return Learning(
        tuple(truth),
        true,
        prior_sd,
        interval * np.arange(1, steps + 1),
        (plant.values[free] + means * scales).reshape(shape),
        (variances * scales**2).reshape(shape),
    )


def _require_finished(plant: OdePlant, faults: Any, finite: Any, sensors: Any, at: Any, dt: float) -> None:
    """`faults` holds the integrator's status by row and step; it is negative if the plant itself failed."""
    from snd_jax.kernels.integrate import OUT_OF_STEPS

    for step, row in np.argwhere(((faults != 0) | ~finite).T):
        time = f"by time {(step + 1) * dt:g}"
        if abs(faults[row, step]) == OUT_OF_STEPS:
            raise InputError(f"The filter ran out of `max_steps` {time}. Raise it, or set `stiff`.")
        if faults[row, step] < 0:
            raise InputError(f"With the parameters of `truth`, the plant blew up or left its model {time}.")
        design = listed(plant.places[at[sensor]] for sensor in sensors[row] if sensor >= 0)
        raise InputError(
            f"The filter that reads {design or 'nothing'} diverged {time}: its estimate left the range in "
            "which the model holds. Try a smaller `parameter_sd` or `state_sd`."
        )
