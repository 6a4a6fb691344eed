"""`schedule`: the filtered variances summed over a horizon, where each candidate is one reading at one step.

It is the filter of `multirate` with another rule for when a candidate is due, so it shares that filter's
careful forms, its gradient and its convexity in the mask.
"""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.kalman import host
from snd_jax.criteria.kalman.builders import CONVEX
from snd_jax.criteria.kalman.criterion import CHART_SERIES, FilteredVariance
from snd_jax.criteria.kalman.horizon import over_horizon
from snd_jax.criteria.kalman.inputs import Options, checked
from snd_jax.criteria.kalman.model import Model
from snd_jax.criteria.scheduling.adjoint import value_and_gradient
from snd_jax.criteria.scheduling.exchanges import exchange_values
from snd_jax.criteria.steady.graph.meters import packed_text
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import Leaf, on_device, pytree, require_precision
from snd_jax.plants.base import labels
from snd_jax.plants.candidates import MOST_CANDIDATES
from snd_jax.plants.state_space import step_counts

CHART_SENSORS = 60


@pytree
class Timetable(Model):
    """A model whose `periods` are the steps 1 to T, and whose candidates each read at their own step only."""

    def by_period(self, masks: Masks) -> Float[Array, "steps r batch"]:
        sensors = len(self.row) // len(self.periods)
        spread = (self.row[:sensors] == jnp.arange(len(self.rows))[:, None]) * self.gain[:sensors]
        return jnp.einsum("ri,bti->trb", spread, masks.reshape(len(masks), -1, sensors))

    def at_step(self, by_period: Float[Array, "steps r batch"], step: Any) -> Float[Array, "r batch"]:
        return self.always[:, None] + by_period[step - 1]


@pytree
class Schedule(FilteredVariance):
    smooth: Model | None  # for exchanges, if a reading is so precise that dropping it would cancel all digits
    text: Leaf  # the sensors' names

    @property
    def _sensors(self) -> list[str]:
        return list(json.loads(np.asarray(self.text).tobytes()))

    def structure(self) -> Structure:
        steps = range(1, (self.horizon or 0) + 1)
        names = tuple(f"{sensor}@{step}" for step in steps for sensor in self._sensors)
        return Structure(self.size, names, reason="its candidates are readings at single steps")

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        solver = self.filter
        if self.worst or solver.growing or solver.sharp or solver.model.exact:
            return super()._plane(weights, soft)
        return value_and_gradient(solver.model, self.weights, weights)

    def swaps(self) -> Callable[[Any, Masks, Array], Array] | None:
        return None if self.worst else _swaps

    def _history(self, taken: Bools) -> Floats:
        """The variances of interest at each step, by the filter of `kalman` taken one step at a time."""
        model, sensors = self.filter.model.on_host(), taken.shape[1]
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        first = {key: fields[key][:sensors] for key in ("row", "clock", "gain")}
        step, variances = Model(**fields | first), []
        with np.errstate(all="ignore"):
            for due in taken:
                step = dataclasses.replace(step, P0=next(host.history(step, due))[1])
                variances.append((model.of @ step.P0 * model.of).sum(axis=1))
        return np.array(variances)

    def explain(self, mask: ArrayLike) -> Details:
        """Each variance as a mean over the steps, a picture of the schedule, and the variances over time."""
        chosen, sensors = one_mask(mask, self.size), self._sensors
        taken, means = chosen.reshape(-1, len(sensors)), self._scored(self.filter, chosen[None])[0]
        steps, history = list(range(1, len(taken) + 1)), self._history(taken)[:, :CHART_SERIES]
        read = {name: np.zeros(len(taken), bool) for name in sensors}
        for name, column in zip(sensors, taken.T, strict=True):
            read[name] |= column
        shown = [name for name in read if read[name].any() or len(read) <= CHART_SENSORS // 2][:CHART_SENSORS]
        timetable = {"title": "Schedule", "x_label": "step", "y_label": "sensor read", "marks": True}
        variances = {"title": "Variances over time", "x_label": "step", "y_label": "filtered variance"}
        return {
            "of": list(self.names),
            "not_estimable": [name for name, mean in zip(self.names, means, strict=True) if mean == np.inf],
            "notes": ["Variances are means over the horizon."],
            "variables": [
                {"name": name, "sd": mean**0.5, "variance": mean}
                for name, mean in zip(self.names, means.tolist(), strict=True)
            ],
            "charts": [
                timetable | {"x": steps, "series": {name: read[name].astype(int).tolist() for name in shown}},
                variances
                | {"x": steps, "series": dict(zip(self.names, history.T.tolist(), strict=False))}
                | {"log_y": bool((history > 0).all())},
            ],
        }


def _swaps(criterion: Schedule, masks: Masks, leaving: Array) -> Array:
    model = criterion.smooth or criterion.filter.model
    values = jax.vmap(exchange_values, (None, None, 0, 0))(model, criterion.weights, masks, leaving)
    if criterion.smooth is None:
        return values
    return (
        values
        + (criterion.score(masks) - value_and_gradient(model, criterion.weights, masks)[0])[:, None, None]
    )


def schedule(
    A: ArrayLike,
    C: ArrayLike,
    Q: ArrayLike,
    variance: ArrayLike | None = None,
    horizon: int = 20,
    P0: ArrayLike | None = None,
    *,
    sensors: Sequence[str] | None = None,
    **options: Any,
) -> Criterion:
    """Σₜ trace Pₜ over the steps 1 to `horizon`, where candidate t·n + i reads row i of C at step t + 1.

    Pₜ is a Kalman filter's covariance after the readings of step t, from `P0` at step 0; default: Q. The
    value is convex in the mask, so the relaxation gives a bound. `sensors` names the n rows of C. The other
    keyword arguments are those of `kalman`, such as `of`, `weights` and `covariance`.

    To read at most k sensors at a step, make each step a place of the problem:

    >>> import snd_jax as snd
    >>> two_walks = schedule(np.eye(2), np.eye(2), [1.0, 0.4], 0.1, horizon=3)
    >>> snd.solve(snd.Problem(two_walks, places=np.arange(6) // 2, per_place=1)).chosen
    ['y1@1', 'y2@2', 'y1@3']
    """
    inputs = checked(A, C, Q, variance, 1, cast(Options, options | {"P0": P0}))
    steps, size = int(step_counts("horizon", horizon, 1)[0]), inputs.size
    if inputs.traced:
        raise InputError("`schedule` needs a plant that is not traced. Build it outside jit, vmap and grad.")
    if steps * size > MOST_CANDIDATES:
        raise InputError(
            f"{size} sensors at {steps:,} steps are more than {MOST_CANDIDATES:,} candidates. "
            "Shorten `horizon`."
        )
    names = labels("sensors", None, size, "y") if sensors is None else list(sensors)
    if len(names) != size:
        raise InputError(f"`sensors` has {len(names)} names for {size} rows of `C`.")
    once = host.model_of(inputs, None, require_precision(options.get("dtype")))
    plant = once.A, once.Q, once.P0, once.of, once.rows, once.always
    due = np.arange(1, steps + 1), np.tile(once.row, steps), np.repeat(np.arange(steps), size)
    model = Timetable(*plant, *due, np.tile(once.gain, steps), once.exact)
    # What a schedule hides changes from step to step, so no hidden mode is set aside.
    solver = dataclasses.replace(over_horizon(once, steps, average=True), model=model, detectability=None)
    # Any weight above zero buys all of an exact reading, so the value jumps there.
    exact = np.tile(inputs.variances[:size] == 0, steps)
    built = Schedule(
        filter=solver,
        weights=inputs.weights,
        best=np.ones(steps * size, bool),
        exact=exact if exact.any() else None,
        names=inputs.names,
        worst=bool(options.get("worst")),
        horizon=steps,
        multirate=True,
        declared=Traits(monotone=True) if exact.any() else CONVEX,
        smooth=host.softened(model) if solver.sharp or once.exact else None,
        text=packed_text(names),
    )
    return on_device(built, options.get("dtype"))
