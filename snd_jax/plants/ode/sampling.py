"""An ODE plant that is sampled at given times: its sensitivities, and its predictions under a prior."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed
from snd_jax.execution.lanes import map_lanes
from snd_jax.kernels.integrate import FINISHED, explained, integrate
from snd_jax.plants.base import MOST_PLACES
from snd_jax.plants.linear import LinearPlant
from snd_jax.plants.ode.deviations import Deviations, Transient
from snd_jax.plants.repeated import repeated_places
from snd_jax.plants.seeded.draws import Draws

OdePlant = Any  # its module imports this one

# Runs share their steps, so they are integrated this many at a time.
RUNS = 256
MOST_NUMBERS = 2**27  # draws × places
_PRIOR = 6  # the purpose of the draws


def _readings(shared: tuple[Any, Array, Array], changes: Float[Array, "runs q"]) -> tuple[Array, ...]:
    """Each run's readings at each time, and how the integration up to that time ended."""
    model, times, start = shared

    def advance(carry: tuple[Array, Array, Array], span: Array) -> tuple[Any, tuple[Array, ...]]:
        states, step, failed = carry
        horizon = jnp.where(failed, 0, span)
        outcome, _ = integrate(
            model.rates, states, changes, horizon, accuracy=model.accuracy, first_step=step
        )
        readings = jax.vmap(model.readings)(outcome.states, changes)
        after = outcome.states, outcome.step, failed | (outcome.status != FINISHED)
        return after, (readings, outcome.status, outcome.time, outcome.culprit)

    first = jnp.broadcast_to(start, (len(changes), len(start))), 1e-6 * times[-1], jnp.array(False)
    return lax.scan(advance, first, jnp.diff(times, prepend=0))[1]


def _simulated(plant: OdePlant, model: Deviations | Transient, times: Floats, changes: Floats) -> Floats:
    """(runs, times × places): `model.readings` for each row of changes in the scaled parameters."""
    together = min(len(changes), RUNS)
    parts = np.pad(changes, ((0, -len(changes) % together), (0, 0)), "edge").reshape(
        -1, together, changes.shape[1]
    )
    is_linear = isinstance(model, Transient)
    start, found = np.zeros(len(plant.states) * (1 + is_linear)), []
    for part, (readings, status, time, culprit) in zip(
        parts, map_lanes(_readings, (model, times, start), list(parts)), strict=True
    ):
        wrong = ~np.isfinite(readings).all(axis=2)
        for at in np.flatnonzero((status != FINISHED) | wrong.any(axis=1))[:1]:
            run = culprit[at] if status[at] != FINISHED else wrong[at].argmax()
            values = plant.values if isinstance(model, Transient) else plant.values + model.moves @ part[run]
            named = listed(
                f"{name} = {value:.4g}" for name, value in zip(plant.parameters, values, strict=True)
            )
            fault = f"has a reading that is not finite at time {times[at]:g}."
            if status[at] != FINISHED:
                fault = explained(status[at], time[at] + np.append(0, times)[at], plant.stiff)
            remedy = " Narrow the prior, or use `lognormal` to keep the parameters' signs." * (not is_linear)
            raise InputError(f"The run with {named} {fault}{remedy}")
        found.append(readings.swapaxes(0, 1).reshape(together, -1))
    return np.vstack(found)[: len(changes)]


@dataclass(frozen=True, eq=False)
class SampledPlant(LinearPlant):
    """Its place t·n + i is place i of the ODE at time t, and its unknowns are the parameters.

    `rows` are the sensitivities at the nominal parameters, so a steady-state criterion of this plant is one
    of the Fisher information.
    """

    once: OdePlant
    moments: tuple[str, ...]
    times: Floats
    parameter_sd: Floats | None  # of each of `variables`
    lognormal: bool

    def predictions(self, draws: int = 2000, seed: int = 0) -> Floats:
        """`(draws, places)`: the readings without noise, for parameters that are drawn from the prior."""
        if self.parameter_sd is None:
            raise InputError("Predictions need a prior. Give the plant `parameter_sd`.")
        for name, value, least, most in (
            ("draws", draws, 1, MOST_NUMBERS // len(self.places)),
            ("seed", seed, 0, 2**63 - 1),
        ):
            if not isinstance(value, int | np.integer) or not least <= value <= most:
                raise InputError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
        plant, free = self.once, self.once.free(self.variables)
        normal, means = Draws(seed, _PRIOR).normal(draws, len(free)), plant.values[free]
        changes = self.parameter_sd * normal
        if self.lognormal:
            spread = np.log1p((self.parameter_sd / means) ** 2)
            changes = means * np.expm1(np.sqrt(spread) * normal - spread / 2)
        moved = _simulated(plant, plant.deviations(free), self.times, changes / plant.parameter_scales[free])
        return moved + np.tile(plant.nominal, len(self.times))


def sampled(plant: OdePlant, times: Any, parameter_sd: Any, lognormal: bool) -> SampledPlant:
    """See `OdePlant.sampled`."""
    when = arrays.vector("times", times, max(arrays.numbers("times", times).size, 1), sign="non-negative")
    moments = tuple(f"{time:.10g}" for time in when)
    if (np.diff(when) <= 0).any() or len(set(moments)) < len(moments):
        raise InputError("`times` must rise, with each time listed once.")
    if len(when) * len(plant.places) > MOST_PLACES:
        raise InputError(
            f"{len(plant.places)} places at {len(when)} `times` are more than {MOST_PLACES:,}. "
            "Offer fewer times."
        )
    free, sds = np.array(plant.free(None)), None
    if parameter_sd is not None:
        sds = arrays.vector("parameter_sd", parameter_sd, len(free), sign="non-negative")
        if not sds.any():
            raise InputError("Every `parameter_sd` is 0, so there is nothing to learn.")
        free, sds = free[sds > 0], sds[sds > 0]
    names = tuple(plant.parameters[index] for index in free)
    if lognormal and not plant.values[free].all():
        raise InputError(
            f"`lognormal` needs nominal values other than 0, which {listed(names)} do not all have."
        )
    model = plant.deviations(free.tolist())
    slopes = _simulated(plant, Transient(model, linear=True), when, np.eye(len(free)))
    # What is left of a sensitivity that is zero would otherwise make its parameter look estimable.
    by_place = np.abs(slopes).reshape(len(free), len(when), -1).max(axis=(0, 1))
    slopes = np.where(np.abs(slopes) > 1e-13 * np.tile(by_place, len(when)), slopes, 0)
    places = repeated_places(plant.places, moments)
    rows, prior = slopes.T / plant.parameter_scales[free], None if sds is None else np.diag(sds**-2.0)
    linear = places, np.tile(plant.nominal, len(when)), rows, names, np.eye(len(free)), names, prior
    return SampledPlant(*linear, plant, moments, when, sds, lognormal)
